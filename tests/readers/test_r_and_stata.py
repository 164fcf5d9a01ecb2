"""Files that R, haven and Stata write. Those in r/ come from R itself, by r/write.R."""

import bz2
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
from rdata.parser._xdr import ParserXDR

from ppl_doubletree import InputError, read_deaths

R = Path(__file__).parent / "r"
WORKSPACE = R / "workspace.RData"
FRAMES = (
    "plain haven text_codes tagged spss spss_range sjlabelled read_spss read_dta factors data_table row_names latin1"
)


def assert_plain(deaths):
    assert deaths.ids.tolist() == ["a", "b", "c"]
    assert list(deaths.domains) == ["São Paulo", "NA", "NA"]
    assert list(deaths.causes[:2]) == ["TB", "Stroke"] and not deaths.labelled[2]
    assert deaths.symptoms == ("fever", "cough")
    assert deaths.answers.tolist() == [[0, 1], [1, 0], [-1, 0]]


@pytest.mark.parametrize("frame", FRAMES.split())
def test_each_kind_of_r_data_frame(frame):
    assert_plain(read_deaths(WORKSPACE, sheet=frame))


@pytest.mark.parametrize("name", ["ascii.rds", "ascii.RData", "version_2.rds", "native.rds", "haven.dta"])
def test_each_way_to_save_one(name):
    assert_plain(read_deaths(R / name))


def test_reversed_value_labels_and_text_serialisation(cases):
    assert read_deaths(cases / "value_labels.rds").answers.ravel().tolist() == [0, 1, 0]
    assert len(read_deaths(cases / "ascii.rds")) == 3


def test_spss_missing_codes_are_not_empty_cells():
    assert_plain(read_deaths(WORKSPACE, sheet="spss", blank="no"))


def test_odd_r_columns_are_never_dropped_or_garbled():
    with pytest.raises(InputError, match="columns 4 and 6 are both called 'fever'"):
        read_deaths(WORKSPACE, sheet="twice")
    with pytest.raises(InputError, match="--ignore visits,scores"):
        read_deaths(WORKSPACE, sheet="nested")
    assert_plain(read_deaths(WORKSPACE, sheet="nested", ignore="visits,scores"))
    assert read_deaths(WORKSPACE, sheet="long_ids").ids.tolist() == ["9007199254740993", "2", "3"]


def test_repeated_texts_are_parsed_once(tmp_path, monkeypatch):
    answers = np.random.default_rng(0).integers(-1, 2, (100, 10))
    frame = pd.DataFrame(np.array(["no", "yes", None])[answers], columns=list("abcdefghij"), dtype="string[python]")
    frame = frame.assign(id=pd.array(["é" * row for row in range(1, 101)], dtype="string[python]"))
    rdata.write_rda(tmp_path / "a.rda", {"va": frame})
    parse, calls = ParserXDR.parse_R_object, []
    monkeypatch.setattr(ParserXDR, "parse_R_object", lambda *given, **how: calls.append(1) or parse(*given, **how))
    deaths = read_deaths(tmp_path / "a.rda")
    assert (deaths.answers == answers).all() and deaths.ids.tolist() == frame.id.tolist()
    assert len(calls) < answers.size / 4


@pytest.mark.parametrize("level", range(1, 10))
def test_bzip2_at_any_level(tmp_path, level):
    for content in (b"fever,cough\n0,1\n1,0\nNA,0\n", (R / "native.rds").read_bytes()):
        (tmp_path / "a").write_bytes(bz2.compress(content, level))
        assert read_deaths(tmp_path / "a").answers.tolist() == [[0, 1], [1, 0], [-1, 0]]


def test_stata_codes_may_share_a_label(cases):
    deaths = read_deaths(cases / "repeated_labels.dta", missing_values="8,9")
    assert list(deaths.causes) == ["Malaria", "Other", "Other"]
    assert deaths.answers.tolist() == [[1, 0], [0, 1], [-1, -1]]


def test_an_option_may_name_a_label_or_its_code(tmp_path):
    path = tmp_path / "a.dta"
    labels = {"a": {1: "Oui", 2: "Non", 8: "NSP"}, "b": {1: "no", 2: "yes"}, "cause": {1: "TB", 99: "Not found"}}
    frame = pd.DataFrame({"cause": [1, 99, 1], "a": [1, 2, 8], "b": [1, 2, 1]})
    frame.to_stata(path, write_index=False, value_labels=labels)
    for yes, no, missing in [(1, 2, [8, "cause=99"]), ("oui", "non", ["nsp", "not found"])]:
        deaths = read_deaths(path, yes=yes, no=no, missing_values=missing)
        assert deaths.answers.T.tolist() == [[1, 0, -1], [0, 1, 0]]
        assert deaths.labelled.tolist() == [True, False, True]


def test_an_old_stata_files_code_page_is_asked_for(cases):
    with pytest.raises(InputError, match=r"cp1251 gives 'Москва'.*--encoding"):
        read_deaths(cases / "cp1251.dta")
    assert read_deaths(cases / "cp1251.dta", encoding="cp1251").domains[0] == "Москва"


@pytest.mark.parametrize(
    ("version", "text", "page", "given"),
    [
        (114, "Москва", "cp1251", "cp1251"),
        (117, "Москва", "utf-8", None),
        (117, "IHD\u2013Acute", "cp1252", None),
        (118, "Москва", "cp1251", "cp1251"),
        (118, "Москва", "utf-8", "cp1251"),
    ],
)
def test_stata_texts_and_labels_in_any_code_page(tmp_path, version, text, page, given):
    path, raw = tmp_path / "a.dta", text.encode(page)
    stand_in = "Q" * len(raw)
    frame = pd.DataFrame({"id": [stand_in], "site": [stand_in], "cause": [1], "a": [1]})
    long_text = {"convert_strl": ["id"]} if version > 114 else {}
    frame.to_stata(path, write_index=False, version=version, value_labels={"cause": {1: stand_in}}, **long_text)
    path.write_bytes(path.read_bytes().replace(stand_in.encode(), raw))
    assert read_deaths(path, encoding=given).to_frame().to_numpy().tolist() == [[text, text, text, 1]]


@pytest.mark.parametrize(
    ("kind", "first_missing"), [("i1", 101), ("<i2", 32741), ("<f4", 2.0**127), ("<f8", 2.0**1023)]
)
def test_only_statas_plain_missing_value_is_an_empty_cell(tmp_path, kind, first_missing):
    path, marks = tmp_path / "a.dta", np.array([1, 71, 72, 73], dtype=kind)
    labels = {"fever": {1: "yes", 2147483622: "don't know"}}
    pd.DataFrame({"id": list("abcd"), "fever": marks}).to_stata(path, write_index=False, value_labels=labels)
    step = first_missing / 4096 if "f" in kind else 1
    content = path.read_bytes()
    for row, mark, code in zip(b"bcd", marks[1:], np.array(first_missing + step * np.arange(3), kind), strict=True):
        content = content.replace(bytes([row]) + mark.tobytes(), bytes([row]) + code.tobytes())
    path.write_bytes(content)  # now yes, ., .a and .b
    for options in ({}, {"blank": "no"}):
        assert read_deaths(path, **options).answers.ravel().tolist() == [1, 0, -1, -1]
    assert read_deaths(path, no=".b", blank="missing").answers.ravel().tolist() == [1, -1, -1, 0]


def test_havens_tagged_missing_values_are_no_empty_cells():
    assert read_deaths(WORKSPACE, sheet="tagged", blank="no").answers[2, 0] == -1
