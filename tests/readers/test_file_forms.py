"""Each ordinary form of a file gives the deaths of the clean one."""

import bz2
import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata

from ppl_doubletree import Deaths, InputError, read_deaths, read_tree
from ppl_doubletree.readers.formats import rows

IHD = "IHD\u2013Acute"
CLEAN = f"""id,site,cause,fever,cough,chest pain
007,São Paulo,{IHD},1,0,
008,NA,Stroke,0,,1
9,NA,,0,1,0
"""
FRAME = pd.read_csv(io.StringIO(CLEAN), dtype={"id": str}, keep_default_na=False, na_values=[""])


def assert_clean(deaths):
    assert deaths.ids.tolist() == ["007", "008", "9"]
    assert list(deaths.domains) == ["São Paulo", "NA", "NA"]
    assert list(deaths.causes[:2]) == [IHD, "Stroke"]
    assert deaths.labelled.tolist() == [True, True, False]
    assert [name.lower() for name in deaths.symptoms] == ["fever", "cough", "chest pain"]
    assert deaths.answers.tolist() == [[1, 0, -1], [0, -1, 1], [0, 1, 0]]
    assert deaths.answers.dtype == np.int8


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(zipfile.ZipInfo(name), text)
    return buffer.getvalue()


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]},
    **{f"separator {sign!r}": CLEAN.replace(",", sign) for sign in ";\t|"},
    **{f"ending {end!r}": CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", "\n\n"]},
    "no last ending": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped(deaths=CLEAN),
    "title": "Deaths by site, 2024\n\n" + CLEAN,
    "padded title": "Deaths,,,,,\n,,,,,\n" + CLEAN,
    "labels above the names": "Number,Place,Diagnosis,Had fever?,Coughed?,Pain?\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "empty rows": CLEAN.replace("\n008", "\n,,,,,\n  \n008") + ",,,,,\n",
    "comma after each row": CLEAN.replace("\n", ",\n").replace("pain,", "pain"),
    "spaces": CLEAN.replace(",", " , ").replace("o P", "o\xa0 P"),
    "header case": CLEAN.replace("id,site,cause,fever", "ID,Site,CAUSE,Fever"),
    "decomposed accents": CLEAN.replace("ã", "a\u0303"),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "pandas index": FRAME.to_csv(),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "write.table": FRAME.to_csv(sep=" ", quoting=2, na_rep="NA", index_label=False),
}


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "deaths.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(file, form):
    assert_clean(read_deaths(file(FORMS[form])))


def as_r(frame):
    factors = {name: frame[name].astype(object).astype("category") for name in frame.select_dtypes(exclude="number")}
    return frame.assign(**factors)


WRITERS = {
    "deaths.xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "deaths.parquet": lambda frame, path: frame.to_parquet(path),
    "deaths.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "deaths.rds": lambda frame, path: rdata.write_rds(path, as_r(frame)),
    "deaths.RData": lambda frame, path: rdata.write_rda(path, {"va": as_r(frame), "seed": 1}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_typed_formats(tmp_path, name):
    WRITERS[name](FRAME.rename(columns={"chest pain": "pain"}), tmp_path / name)
    frame = read_deaths(tmp_path / name).to_frame()
    assert_clean(Deaths.from_frame(frame.rename(columns={"pain": "chest pain"})))


@pytest.mark.parametrize("name", WRITERS)
def test_trees_in_typed_formats(tmp_path, name):
    edges = pd.DataFrame({"parent": ["all", "all"], "child": ["NA", "São Paulo"], "length": [0.5, 2]})
    WRITERS[name](edges, tmp_path / name)
    tree = read_tree(tmp_path / name)
    assert (tree.nodes, tree.lengths) == (("all", "NA", "São Paulo"), (1, 0.5, 2))


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](FRAME.rename(columns={"chest pain": "pain"}), path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=f"{name} cannot be read"):
        read_deaths(path)


@pytest.mark.parametrize(
    "frame",
    [FRAME, FRAME.set_index("id"), FRAME.set_index("id").rename_axis(None), FRAME.convert_dtypes(), as_r(FRAME)],
)
def test_frames(frame):
    assert_clean(Deaths.from_frame(frame))


def test_long_numeric_ids_keep_every_digit():
    frame = pd.DataFrame({"id": [2**60 + 1, 2**60 + 2], "a": [1.0, 0.0]})
    assert Deaths.from_frame(frame).ids.tolist() == [str(2**60 + 1), str(2**60 + 2)]


def test_stata_value_labels_outrank_their_codes(tmp_path):
    frame = pd.DataFrame({"fever": [1, 2, 8]})
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"fever": {1: "Yes", 2: "No", 8: "Don't know"}})
    assert read_deaths(tmp_path / "a.dta").answers.ravel().tolist() == [1, 0, -1]


def test_excel_sheets_and_shown_zeros(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("2023")
    sheet.append(["id", "a", "b"])
    sheet.append([7, True, False])
    sheet["A2"].number_format = "000"
    book.save(path)
    deaths = read_deaths(path)
    assert (deaths.ids.tolist(), deaths.answers.tolist()) == (["007"], [[1, 0]])

    book.copy_worksheet(sheet)["A2"] = "x"
    book.save(path)
    with pytest.raises(InputError, match=r"several sheets.*--sheet"):
        read_deaths(path)
    assert read_deaths(path, sheet="2023 copy").ids.tolist() == ["x"]


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("deaths.xlsx", "openpyxl", "excel"), ("deaths.parquet", "pyarrow.parquet", "parquet")],
)
def test_an_absent_extra_gives_the_install_command(tmp_path, monkeypatch, name, module, extra):
    WRITERS[name](FRAME, tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        read_deaths(tmp_path / name)


@pytest.mark.parametrize(("site", "page"), [("Москва", "cp1251"), ("Łódź", "cp1250"), (IHD, "mac_roman")])
def test_another_code_page_is_asked_for(file, site, page):
    path = file(f"site,a\n{site},1\n".encode(page))
    with pytest.raises(InputError, match=f"{page} gives '{site}'.*--encoding"):
        read_deaths(path)
    assert list(read_deaths(path, encoding=page).domains) == [site]


@pytest.mark.parametrize("form", ["clean", "utf-8-sig", "utf-16", "cp1252"])
def test_an_encoding_given_for_one_file_does_not_garble_a_unicode_one(file, form):
    assert_clean(read_deaths(file(FORMS[form]), encoding="cp1252"))


def test_notes_say_how_the_file_was_read(file):
    text = "My title\n" + CLEAN.replace(",", ";") + ";;;;;\n"
    notes = "\n".join(read_deaths(file(text.encode("cp1252"))).notes)
    for part in ["3 deaths and 3 symptoms", "Windows-1252", "semicolons", "'My title'", "1 empty row", "3 yes", "4 no"]:
        assert part in notes


FAULTS = [
    ("", "is empty"),
    ("\ufeff\n,,\n", "is empty"),
    ("\u200b\n", "is empty"),
    ("id,a\n", "no deaths"),
    ("1,0,1\n0,0,1\n", "no header"),
    ("id,site,cause\n1,x,y\n", "no symptom columns"),
    (CLEAN + "10,NA,Stroke,1", "row 5 has 4 cells, but the header has 6"),
    (CLEAN + "10,NA,Injury, other,1,0,1", "row 5 has 7 cells"),
    (CLEAN + CLEAN, "row 5.* repeats the header"),
    ('id,cause,a\n1,"x,1\n2,y,0\n3,z",1\n', "row 2: a quote"),
    ("id,,a\n1,,1\n2,5,0\n", "row 3, column 2 holds a value"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
    (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as xlsx"),
    (gzip.compress(CLEAN.encode())[:-12], "cannot be read"),
    (zipped(a=CLEAN, b=CLEAN), "Unpack it"),
    (CLEAN.encode("utf-8-sig") + b"10,\xe9,,1,1,1\n", "row 5 is not valid"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_faults_are_named(file, content, message):
    with pytest.raises(InputError, match=f"deaths.csv.*{message}"):
        read_deaths(file(content))


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(InputError, match="There is no file"):
        read_deaths(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_deaths(tmp_path)


def test_blocks_join_up_and_keep_their_row_numbers(file, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_CELLS", 30)
    answers = np.random.default_rng(0).integers(-1, 2, (200, 4))
    frame = pd.DataFrame(answers, columns=list("abcd")).replace(-1, np.nan).rename_axis("id")
    assert (read_deaths(file(frame.to_csv())).answers == answers).all()
    assert (Deaths.from_frame(frame).answers == answers).all()
    frame.loc[150, "c"] = 9
    with pytest.raises(InputError, match="row 152, column 'c'"):
        read_deaths(file(frame.to_csv()))
    with pytest.raises(InputError, match="row 151, column 'c'"):
        Deaths.from_frame(frame)


def test_a_frame_of_answers_alone_keeps_a_death_with_none():
    deaths = Deaths.from_frame(pd.DataFrame([[1, 0], [np.nan, np.nan], [0, 1]]))
    assert deaths.answers.tolist() == [[1, 0], [-1, -1], [0, 1]]
    assert len(Deaths.from_frame(FRAME.reindex([0, 7, 1]))) == 2


@pytest.mark.parametrize("given", [None, [], io.StringIO(CLEAN), FRAME])
def test_arguments_that_are_not_paths(given):
    with pytest.raises(InputError, match="file"):
        read_deaths(given)
