"""Answers, the empty cell, labels, covariates and several files."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ppl_doubletree import Deaths, InputError, read_deaths


def said(deaths):
    return "\n".join(deaths.notes)


@pytest.mark.parametrize("pair", ["1,0", "1.0,0.0", "1.00E+00,0E+00", "y,n", "Yes,NO", "TRUE,false"])
@pytest.mark.parametrize("missing", ["", ".", "-", "NA", "dk", "Ref", "Don't know", "don\u2019t know"])
def test_spellings_of_answers(read, pair, missing):
    assert read(f"a,b,c / {pair},{missing}").answers.tolist() == [[1, 0, -1]]


def test_who_2012_reads_empty_as_no_in_every_column(read):
    deaths = read("ID,a,b,c / d1,Y,,. / d2,,,Y")
    assert deaths.answers.tolist() == [[1, 0, -1], [0, 0, 1]]
    assert "2 yes ('Y'), 1 missing ('.'). 3 empty cells read as no" in said(deaths)


def test_one_written_no_decides_for_the_whole_file(read):
    deaths = read("id,a,b / 1,y, / 2,,n")
    assert deaths.answers.tolist() == [[1, -1], [-1, 0]]
    assert "2 empty cells read as missing" in said(deaths)


def test_blank_overrides(read):
    assert read("a,b,c / Y,,.", blank="missing").answers.tolist() == [[1, -1, -1]]
    assert read("a,b,c / 1,,0", blank="no").answers.tolist() == [[1, 0, 0]]
    with pytest.raises(InputError, match="--blank takes no, missing"):
        read("a,b / 1,0", blank="zero")


@pytest.mark.parametrize(
    "files",
    [
        "id,a,b / 1,1, / 2,,1",
        "id,a,b / 1,,",
        "a,b,c" + " / Y,," * 30 + " / Y,N,",
        {"train.csv": "a,b / y,n / y,", "a.csv": "a,b / y,"},
    ],
)
def test_an_ambiguous_empty_cell_is_asked_about(read, files):
    with pytest.raises(InputError, match=r"^a\.csv.*--blank no or --blank missing"):
        read(files)


def test_each_file_has_its_own_empty_cell(read):
    assert read({"a.csv": "a,b,c / 1,0,", "b.csv": "a,b,c / Y,,."}).answers.tolist() == [[1, 0, -1], [1, 0, -1]]
    files = {"a.csv": "a,b,c / 1,0,", "in/b.csv": "a,b,c / 1,,"}
    assert read(files, blank="b.csv=no").answers.tolist() == [[1, 0, -1], [1, 0, 0]]


def test_a_file_without_any_answer_follows_the_others(read):
    assert read({"a.csv": "id,a,b / 1,Y,", "b.csv": "id,a,b / 2,,"}).answers[1].tolist() == [0, 0]
    assert read({"a.csv": "id,a,b / 1,1,0", "b.csv": "id,a,b / 2,,"}).answers[1].tolist() == [-1, -1]


def test_nulls_are_the_empty_cell_unless_empty_text_is():
    assert Deaths.from_frame(pd.DataFrame({"a": ["Y", None, "."], "id": [1, 2, 3]})).answers.T.tolist() == [[1, 0, -1]]
    frame = pd.DataFrame({"a": ["Y", "", None], "never": np.nan, "id": [1, 2, 3]})
    assert Deaths.from_frame(frame).answers.T.tolist() == [[1, 0, -1], [0, 0, 0]]


@pytest.mark.parametrize("value", ["9", "99", "-1", "0.5", "1.5", "10", "maybe"])
def test_other_values_are_never_guessed(read, value):
    text = f"id,a,b / 1,1,0 / 2,0,{value}"
    message = f"a.csv, row 3, column 'b': '{value}'.*--missing-values.*--ignore.*--covariate"
    with pytest.raises(InputError, match=message):
        read(text)
    assert read(text, missing_values=value).answers[1].tolist() == [0, -1]
    assert read(text, ignore="B").symptoms == ("a",)


def test_lists_with_commas(read):
    deaths = read('a,b,c,d,"e, f" / 9.0,99,x,x,x', missing_values=["9,99"], ignore=["c, d", "e, f"])
    assert deaths.answers.tolist() == [[-1, -1]]


def test_a_missing_code_spares_ages_and_cause_numbers(read):
    text = "cause,age,a,b / 9,9,9,1 / 1,99,0,0"
    deaths = read(text, covariates=["age"], missing_values=[9])
    assert (list(deaths.causes), deaths.covariates["age"].tolist()) == (["9", "1"], [9, 99])
    assert '--missing-values "age=9"' in said(deaths)
    deaths = read(text, covariates=["age"], missing_values=["a=9", "age=99", "cause=9"])
    assert deaths.labelled.tolist() == [False, True]
    assert deaths.covariates["age"].isna().tolist() == [False, True]
    assert deaths.answers.tolist() == [[-1, 1], [0, 0]]


def test_covariates_stay_raw(read):
    deaths = read("Age;sex;a / 61,5;F;1 / NA;f;0 / 3;;1 / 4;F;1 / 5;M;0", covariates=["age", "sex"])
    np.testing.assert_array_equal(deaths.covariates["Age"], [61.5, np.nan, 3, 4, 5])
    assert list(deaths.covariates["sex"].cat.categories) == ["F", "M"]
    assert deaths.covariates["sex"].cat.codes.tolist() == [0, 0, -1, 0, 1]


def test_labels_are_merged_by_case_and_spaces(read):
    deaths = read("site,cause,a / Dar,Road traffic,1 / DAR ,road  traffic,0 / Dar,NA,1 / AP,Road-traffic,1")
    assert list(deaths.domains) == ["Dar", "Dar", "Dar", "AP"]
    assert list(deaths.causes.categories) == ["Road traffic", "Road-traffic"]
    assert deaths.causes.codes.tolist() == [0, 0, -1, 1]
    assert "'DAR' as 'Dar'" in said(deaths)
    assert "'Road traffic', 'Road-traffic' look alike" in said(deaths)


def test_named_columns(read):
    deaths = read("Key,Region,gs,a / k,North,TB,1", id_column="key", domain_column="region", cause_column="GS")
    assert deaths.to_frame().to_numpy().tolist() == [["k", "North", "TB", 1]]


def test_files_are_matched_by_column_name(read):
    deaths = read({"train.csv": "site,cause,a,b,c / AP,TB,1,0,1", "in/Pemba.v2.tsv": "d\tB\tA / y\ty\tn"})
    assert deaths.symptoms == ("a", "b", "c", "d")
    assert deaths.answers.tolist() == [[1, 0, 1, -1], [0, 1, -1, 1]]
    assert deaths.ids.tolist() == ["train:1", "Pemba.v2:1"]
    assert (list(deaths.domains), deaths.labelled.tolist()) == (["AP", "Pemba.v2"], [True, False])
    assert "train.csv: It lacks 1 symptom of the other files, read as missing for all its deaths: 'd'" in said(deaths)


def test_files_of_one_name_stay_different_domains(read):
    assert list(read({"AP/va.csv": "a,b / 1,0", "UP/va.csv": "a,b / 1,0"}).domains) == ["AP/va", "UP/va"]


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ("id,a / 1,1 / 2,0 / 1,0", {}, "a.csv, row 4: the id '1' is a duplicate of that in a.csv, row 2"),
        ({"a.csv": "id,site,a / 1,x,1", "b.csv": "id,site,a / 1,X,0"}, {}, "b.csv, row 2.*a.csv, row 2.*--ignore id"),
        ("id,a,A  / 1,1,0", {}, "columns 2 and 3 are both called 'A'"),
        ("id,a / 1,1 / ,0", {}, "row 3, column 'id': the id is empty"),
        ("site,a / x,1 / ,0", {}, "row 3, column 'site': the domain is empty"),
        ("site,domain,a / x,y,1", {}, "--domain-column"),
        ("fever,a / 1,1", {"ignore": "fevr"}, "--ignore: there is no column 'fevr' in a.csv. The nearest is 'fever'"),
        ("site,a / x,1", {"cause_column": "cod"}, "--cause-column: there is no column 'cod'"),
        ("age,a / 1,1", {"ignore": "age", "covariates": "Age"}, "both --covariate and --ignore"),
        ("age,a / 1,1 / 5,0 / ten,1", {"covariates": "age"}, "row 4, column 'age': 'ten' is not a number"),
        ('pay,a / "1,200",1 / 5,0', {"covariates": "pay"}, "decimals or thousands"),
        ({"a.csv": "a,b / 1,0", "b.csv": "c,d / 1,0"}, {}, "shares no symptom"),
        ("a,b / 1,0", {"encoding": "klingon"}, "no encoding 'klingon'"),
        ("gs,a / TB,1", {"cause_column": "cod"}, "--cause-column: there is no column 'cod'"),
        ("agee,a / 61,1", {"covariates": "age"}, "'agee'"),
    ],
)
def test_faults_are_named(read, files, options, message):
    with pytest.raises(InputError, match=message):
        read(files, **options)


def test_a_file_given_twice(read):
    read("a,b / 1,0")
    with pytest.raises(InputError, match="given twice"):
        read_deaths("a.csv", Path("a.csv").resolve())


@given(
    arrays(np.int8, (6, 3), elements=st.integers(-1, 1)),
    st.lists(st.text("ab,;\"'é=0", min_size=1), min_size=6, max_size=6),
)
def test_the_clean_layout_reads_back(tmp_path_factory, answers, names):
    deaths = Deaths(
        ids=np.array([f"{name}{row}" for row, name in enumerate(names)], dtype=object),
        domains=pd.Categorical(names),
        causes=pd.Categorical([None, *(f"c{name}" for name in names[1:])]),
        symptoms=("x", "y", "z"),
        answers=answers,
        covariates=pd.DataFrame({"age": [0.1, np.nan, 3, 4, 5, 6]}),
    )
    path = tmp_path_factory.mktemp("clean") / "deaths.csv"
    deaths.to_frame().to_csv(path, index=False)
    options = {"covariates": "age", "blank": "missing"}
    for again in read_deaths(path, **options), Deaths.from_frame(deaths.to_frame(), **options):
        pd.testing.assert_frame_equal(again.to_frame(), deaths.to_frame())
        assert (again.answers == answers).all()


def test_reading_needs_no_torch_and_its_flags_no_pandas():
    code = (
        "import sys, ppl_doubletree.cli.inputs; print('pandas' in sys.modules);"
        "from ppl_doubletree import datasets, read_deaths, read_tree; print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["False", "False"]
