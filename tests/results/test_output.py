import csv
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppl_doubletree as dt
from ppl_doubletree.cli import console
from ppl_doubletree.results import output
from ppl_doubletree.results.output import FIT_FILES, write_fit, write_table
from ppl_doubletree.results.output_folder import OutputFolder
from tests.report import small_fits
from tests.results.full_disk import files_limited_to


def written(fit, out, **options):
    with OutputFolder(out, FIT_FILES) as folder:
        write_fit(fit, folder, **options)
    return {path.name for path in out.iterdir()}


def earlier_results(out):
    for name in FIT_FILES:
        (out / name).write_bytes(b"old")
    return {out / name: b"old" for name in FIT_FILES}


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_a_table_has_these_bytes(tmp_path):
    columns = {"id": ["007", "-5", None], "=x": ["a\N{EN DASH}b", 'c,"d"', "@e"], "n": [-1, 2, 3]}
    write_table(pd.DataFrame({**columns, "p": [-0.25, np.nan, 1e-310], "q": [1e-310, 1 / 3, 1.0]}), tmp_path / "t.csv")
    text = 'id,\'=x,n,p,q\n007,a\N{EN DASH}b,-1,-0.25,0\n\'-5,"c,""d""",2,,0.333333333333\n,\'@e,3,0,1\n'
    assert (tmp_path / "t.csv").read_bytes() == b"\xef\xbb\xbf" + text.encode()
    assert list(pd.read_csv(tmp_path / "t.csv").columns) == ["id", "'=x", "n", "p", "q"]


@given(st.lists(st.text("=+-@\t\r\n '\",;%a", min_size=1, max_size=4), min_size=1, max_size=30))
def test_text_is_never_a_formula_and_can_be_recovered(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("table") / "t.csv"
    write_table(pd.DataFrame({texts[0]: texts, "number": 1}), path)
    cells = [row[0] for row in rows_of(path)]
    assert not any(cell[0] in "\t\r" or cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
    assert [re.sub(r"^'(?='*([\t\r]|\s*[=+@-]))", "", cell) for cell in cells] == [texts[0], *texts]


def test_the_files_hold_the_fit(tmp_path):
    fit = small_fits.usual()
    assert written(fit, tmp_path, level=0.5) == set(FIT_FILES) - {"csmf_by_stratum.csv"}
    for name, table in {
        "csmf.csv": fit.csmf(0.5),
        "csmf_groups.csv": fit.csmf(0.5, rolled_up=True),
        "assignments.csv": fit.assignments(),
        "dissimilarity.csv": fit.dissimilarity(),
    }.items():
        read = pd.read_csv(tmp_path / name, dtype={"id": str}, keep_default_na=False).replace("^'", "", regex=True)
        pd.testing.assert_frame_equal(read, table, check_dtype=False, rtol=1e-10)
    read = pd.read_csv(tmp_path / "probabilities.csv", dtype={"id": str})
    assert list(read.columns[:2]) == ["id", "domain"]
    assert list(read.id[:2]) == ["002", "005"]
    assert set(read.domain) == {small_fits.TARGET}
    np.testing.assert_allclose(read.iloc[:, 2:], fit.probabilities(), rtol=1e-10)
    np.testing.assert_allclose(read["id (cause)"], fit.probabilities()["id"], rtol=1e-10)
    assert dt.load(tmp_path / "fit.nc") == fit


def test_writing_in_parts_changes_nothing(tmp_path, monkeypatch):
    names = written(small_fits.usual(), tmp_path / "whole")
    monkeypatch.setattr(output, "_CELLS_AT_ONCE", 30)
    written(small_fits.usual(), tmp_path / "parts")
    for name in names - {"fit.nc"}:
        assert (tmp_path / "whole" / name).read_bytes() == (tmp_path / "parts" / name).read_bytes()


@pytest.mark.parametrize(
    ("error", "raised"), [(MemoryError(), dt.InputError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_a_finished_fit_outlives_a_failure_in_its_tables(tmp_path, monkeypatch, caplog, error, raised):
    earlier = earlier_results(tmp_path)

    def fail(*_):
        raise error

    monkeypatch.setattr(output, "_write_parts", fail)
    with pytest.raises(raised) as caught:
        written(small_fits.bare(), tmp_path)
    (rescued,) = set(tmp_path.iterdir()) - set(earlier)
    assert str(rescued) in f"{caught.value} {caplog.text}"
    assert dt.load(rescued) == small_fits.bare()
    assert {path: path.read_bytes() for path in earlier} == earlier


def test_a_disk_too_full_for_the_fit_leaves_nothing_behind(tmp_path):
    fit, earlier = small_fits.bare(), earlier_results(tmp_path)
    with files_limited_to(20_000), pytest.raises(dt.InputError, match="free space"):
        written(fit, tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == earlier


def test_a_table_longer_than_a_sheet_is_warned_of(tmp_path, capsys):
    for name, rows in {"fits.csv": 1_048_576, "long.csv": 1_048_577}.items():
        (tmp_path / name).write_bytes(b"1\n" * rows)
    console.written(sorted(tmp_path.iterdir()))
    warning = capsys.readouterr().err
    assert "long.csv has more than the 1,048,576 rows" in warning and "fits.csv" not in warning


def test_strata_and_two_causes(tmp_path):
    assert written(small_fits.uneven(), tmp_path) == set(FIT_FILES) - {"csmf_groups.csv"}
    assert rows_of(tmp_path / "csmf_by_stratum.csv")[0][:3] == ["domain", "stratum", "cause"]
    assert rows_of(tmp_path / "probabilities.csv")[0] == ["id", "domain", "a", "domain (cause)"]
    assert {tuple(row[-3:-1]) for row in rows_of(tmp_path / "assignments.csv")[1:]} == {("", "")}


@pytest.mark.parametrize("name", ["probabilities.csv", "assignments.csv", "dissimilarity.csv"])
def test_with_nothing_to_report_a_table_keeps_its_header(tmp_path, name):
    written(small_fits.bare(), tmp_path)
    (header,) = rows_of(tmp_path / name)
    assert header[0] in ("id", "cause")
