"""Error values, formulas and merged cells."""

import zipfile

import openpyxl
import pytest

from ppl_doubletree import InputError, read_deaths, read_tree

HEADER = ["id", "site", "cause", "age", "a", "b"]
ROWS = [HEADER, ["x", "Dar", "TB", 40, 1, 0], ["y", "Dar", "AIDS", 50, 0, 1]]


@pytest.fixture
def book(tmp_path):
    def write(rows=ROWS, merged=(), xml=(), **cells):
        """`xml` has replacements, which make what other programs write."""
        made, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
        for row in rows:
            made.active.append(row)
        for cell, value in cells.items():
            made.active[cell] = value
        for cell_range in merged:
            made.active.merge_cells(cell_range)
        made.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode().replace("<v></v>", "<v />") for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for old, new in xml:
                assert any(old in text for text in parts.values())
                parts = {name: text.replace(old, new) for name, text in parts.items()}
            for name, text in parts.items():
                archive.writestr(name, text)
        return path

    return write


def test_the_cases(cases):
    with pytest.raises(InputError, match=r"column 'cause' \(cell C2\) holds the spreadsheet error #REF!"):
        read_deaths(cases / "error_cells.xlsx")
    with pytest.raises(InputError, match=r"cell E2\) is a formula with no saved value"):
        read_deaths(cases / "unsaved_formulas.xlsx")
    assert list(read_deaths(cases / "merged_cause.xlsx").causes) == ["TB", "TB", "AIDS"]


@pytest.mark.parametrize("cell", ["A3", "B3", "C3", "D3", "F3", "F1"])
@pytest.mark.parametrize(("value", "words"), [("#DIV/0!", "spreadsheet error #DIV/0!"), ("=1+0", "no saved value")])
def test_a_faulty_cell_is_named_in_any_column_that_is_used(book, cell, value, words):
    with pytest.raises(InputError, match=f"cell {cell}.*{words}") as raised:
        read_deaths(book(**{cell: value}), covariates="age")
    assert "--" not in str(raised.value)


def test_faulty_cells_do_no_harm_in_a_column_left_out(book):
    assert read_deaths(book(D2="#REF!", D3="=1+0"), ignore="age").answers.tolist() == [[1, 0], [0, 1]]


def test_not_available_is_missing_but_is_no_domain(book):
    deaths = read_deaths(book(C2="#N/A", E2="#N/A"), ignore="age")
    assert not deaths.labelled[0] and deaths.answers[0, 0] == -1
    with pytest.raises(InputError, match="cell B2"):
        read_deaths(book(B2="#N/A"), ignore="age")


@pytest.mark.parametrize("error", ["#REF!", "#NAME?", "#¡VALOR!", "#ЗНАЧ!", "Err:502", "########", "#NULL!"])
def test_an_error_value_saved_as_text(read, error):
    text = f"cause,a,b / TB,1,0 / {error},0,1"
    with pytest.raises(InputError, match="row 3, column 'cause' holds the spreadsheet error"):
        read(text)
    assert read(text, missing_values=error).labelled.tolist() == [True, False]


def test_names_that_only_start_like_errors(read):
    assert read("id,cause,a / #1,#other,1 / #2!,Errors,0").ids.tolist() == ["#1", "#2!"]


def test_saved_values_of_formulas_are_read(book):
    xml = [
        ('<c r="C2"><f>X</f><v /></c>', '<c r="C2" t="str"><f>X</f><v></v></c>'),
        ("<f>Y</f><v />", "<f>Y</f><v>0</v>"),
    ]
    deaths = read_deaths(book(C2="=X", E2="=Y", xml=xml), ignore="age")
    assert not deaths.labelled[0] and deaths.answers[0].tolist() == [0, 0]


def test_the_zero_that_stands_in_for_an_uncalculated_formula(book):
    zero, calculated = ("<f>Y</f><v />", "<f>Y</f><v>0</v>"), (' fullCalcOnLoad="1"', "")
    with pytest.raises(InputError, match=r"cell E2.*no saved value"):
        read_deaths(book(E2="=Y", xml=[zero]), ignore="age")
    assert read_deaths(book(E2="=Y", xml=[zero, calculated]), ignore="age").answers[0].tolist() == [0, 0]


def test_merged_titles_headers_and_values(book):
    rows = [["Deaths"], ["id", "site", "Answers"], [None, None, "a", "b"], ["x", "Dar", 1], ["y"], ["z", "AP", 0, 1]]
    deaths = read_deaths(book(rows, ["A1:D1", "A2:A3", "B2:B3", "C2:D2", "B4:B5", "C4:D5"]))
    assert deaths.to_frame().drop(columns="cause").to_numpy().tolist() == [
        ["x", "Dar", 1, 1],
        ["y", "Dar", 1, 1],
        ["z", "AP", 0, 1],
    ]


def test_trees(book):
    rows = [["country", "site"], ["India", "AP"], [None, "UP"], ["Tanzania", "Dar"], [None, "Pemba"]]
    assert {("India", "UP"), ("Tanzania", "Pemba")} < set(read_tree(book(rows, ["A2:A3", "A4:A5"])).edges)
    with pytest.raises(InputError, match=r"cell A3.*#REF!"):
        read_tree(book(rows, A3="#REF!"))
