"""Other answer codes, patterns of columns, ids that repeat, and advice that is right when it is followed."""

import re
import shlex
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppl_doubletree import Deaths, InputError, read_deaths
from ppl_doubletree.readers.patterns import covering, matching

ANSWERS = np.random.default_rng(0).integers(2, size=(40, 4))


def coded(yes="1", no="0", **more):
    return pd.DataFrame(np.where(ANSWERS, yes, no), columns=list("abcd")).assign(**more)


def refusal(read, *given, **options):
    with pytest.raises(InputError) as raised:
        read(*given, **options)
    return str(raised.value)


def last_advice(message):
    """The flags that end a message, as keyword arguments."""
    words = shlex.split(message.rpartition("give ")[2].removesuffix("."))
    return {flag[2:].replace("-", "_"): value for flag, value in zip(words[::2], words[1::2], strict=True)}


@pytest.mark.parametrize(("name", "yes"), [("one_two.csv", "1"), ("oui_non.csv", "oui")])
def test_other_codes_are_read_as_the_message_advises(cases, name, yes):
    message = refusal(read_deaths, cases / name)
    assert not re.search("--(missing-values|ignore|covariate)", message)
    expected = pd.read_csv(cases / name, dtype=str).iloc[:, 3:] == yes
    assert (read_deaths(cases / name, **last_advice(message)).answers == expected.to_numpy()).all()


@pytest.mark.parametrize(
    "frame",
    [
        coded("1", "2").head(2),
        coded("A", "B"),
        coded("2", "0"),
        coded("1", "5"),
        coded("1", "2", a=["9", *"12" * 19, "9"]),
        coded(d=np.where(ANSWERS[:, 3], 1, 2)),
        pd.concat([coded(), coded("1", "2")]),
        pd.concat([coded(), coded("Sim", "Não")]),
    ],
)
def test_a_code_for_yes_or_no_is_never_offered_as_missing(frame):
    message = refusal(Deaths.from_frame, frame)
    assert "--yes" in message and "--no" in message and "--missing-values" not in message


def test_survey_weights_are_offered_as_weights(cases):
    assert "give --weight-column weight." in refusal(read_deaths, cases / "weights.csv")
    for name, values in {"pweight": [1, 2], "w": [1, 1, 1, 0.5], "n": range(10, 50)}.items():
        message = refusal(Deaths.from_frame, coded(**{name: np.resize(values, 40)}))
        assert f"give --weight-column {name}." in message and "--missing-values" not in message
    assert "--weight" not in refusal(Deaths.from_frame, coded("1", "2").rename(columns={"a": "weight_loss"}))


def test_neither_a_row_of_totals_nor_a_slip_is_offered_as_missing():
    totals = pd.concat([coded(), pd.DataFrame([ANSWERS.sum(0)], columns=list("abcd"))])
    slip = coded("yes", "no")
    slip.iloc[3, 1] = "no."
    for frame, words in [(totals, "totals"), (slip, "Mend the cell")]:
        message = refusal(Deaths.from_frame, frame)
        assert words in message and "--" not in message


@pytest.mark.parametrize("code", ["2", "9", "NSP"])
def test_a_third_code_is_offered_as_missing(code):
    frame = coded()
    frame.iloc[::4, :2] = code
    assert f"give --missing-values {code}." in refusal(Deaths.from_frame, frame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing_values": 2}, "after --missing-values 2, it has 1,239 yes answers and not one no"),
        ({"yes": "1,2"}, "not one no"),
        ({"no": "1,2"}, "not one yes"),
        ({"yes": 2}, "also hold 1"),
        ({"no": 2, "missing_values": 2.0}, "'2' is given to both --no and --missing-values"),
        ({"no": ""}, "--blank"),
        ({"no": [2, "s99=2"]}, "--no: there is no column 's99'"),
        ({"no": [2, "cause=2"]}, "not a symptom"),
    ],
)
def test_codes_that_cannot_be_right_are_refused(cases, options, message):
    assert message in refusal(read_deaths, cases / "one_two.csv", **options)


def test_a_file_that_has_no_no_itself_is_warned_of():
    assert "--blank missing" not in refusal(Deaths.from_frame, coded("1", ""))
    for frame, options in [(coded("1", "NA"), {}), (coded("Y", ""), {"blank": "missing"})]:
        assert any("Warning" in note and "not one no" in note for note in Deaths.from_frame(frame, **options).notes)
    assert not any("Warning" in note for note in Deaths.from_frame(coded("Y", "")).notes)


def test_codes_for_one_file_or_column(read):
    usual, reverse, one_two = (coded(*codes).to_csv(index=False) for codes in ("10", "01", "12"))
    both = np.tile(ANSWERS, (2, 1))
    assert (read({"a.csv": usual, "b.csv": one_two}, no=2).answers == both).all()
    assert (read({"a.csv": usual, "in/b.csv": reverse}, yes="b.csv=0", no="in/b.csv=1").answers == both).all()
    mixed = coded(d=np.where(ANSWERS[:, 3], 2, 1))
    for scope in ("D", "d*"):
        assert (Deaths.from_frame(mixed, yes=f"{scope}=2", no=f"{scope}=1").answers == ANSWERS).all()
    assert "also hold 1" in refusal(Deaths.from_frame, mixed, yes="d=2")


def test_a_forms_export_is_read_with_the_one_flag_advised(cases):
    path, symptoms = cases / "wide_export.csv", tuple(f"s{number}" for number in range(12))
    advice = last_advice(refusal(read_deaths, path))
    assert advice == {"ignore": "SubmissionDate,meta-*"}
    for options in (advice, {"symptoms": "s*"}, {"symptoms": ["s?", "s1?"]}, {"symptoms": "*", "ignore": "sub*,*-*"}):
        deaths = read_deaths(path, **options)
        assert deaths.symptoms == symptoms and deaths.domains[0] == "A" and deaths.ids[0] == "A0"


@pytest.mark.parametrize(
    "names",
    [
        ["start", "Name, first", "cost $", "q[1]", "a_note"],
        [f"{letter}{letter}xyz" for letter in "efghijklmnopqrstuvwxyz"],
    ],
)
def test_the_flag_works_whatever_the_names(names):
    frame = coded(**dict.fromkeys(names, np.array([f"text {row}" for row in range(40)])))
    assert Deaths.from_frame(frame, **last_advice(refusal(Deaths.from_frame, frame))).symptoms == tuple("abcd")


def test_a_pattern_spares_columns_with_a_role(read):
    deaths = read("site,sex,start,a,b / x,f,noon,1,0", ignore="s*", covariates="sex")
    assert (deaths.domains[0], list(deaths.covariates), deaths.symptoms) == ("x", ["sex"], ("a", "b"))
    assert read("s1,S2,x / 1,0,1", symptoms="s*").symptoms == ("s1", "S2")
    assert read("fever?,fevers,a / x,1,0", ignore="fever?").symptoms == ("fevers", "a")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ignore": "x*"}, "--ignore: no column matches 'x*'"),
        ({"ignore": "s*"}, "--ignore: no column matches 's*'"),
        ({"symptoms": "a,x*"}, "--symptoms: no column matches 'x*'"),
        ({"symptoms": "x*"}, "Check --symptoms"),
        ({"symptoms": "a,site"}, "column of ids, domains or causes"),
        ({"symptoms": "a,b", "ignore": "b"}, "both --ignore and --symptoms"),
    ],
)
def test_a_pattern_is_honoured_or_refused(read, options, message):
    assert message in refusal(read, "site,a,b / x,1,0", **options)


@given(st.lists(st.text("ab_1", min_size=1, max_size=4), min_size=2, unique=True), st.text("ab_*?", max_size=5))
def test_patterns_agree_with_fnmatch(names, pattern):
    assert matching(pattern, names) == {name for name in names if fnmatchcase(name, pattern)}
    entries = covering(names[::2], names[1::2])
    assert {name for name in names for entry in entries if fnmatchcase(name, entry)} == set(names[::2])


def test_ids_may_repeat_across_domains(cases):
    deaths = read_deaths(cases / "ids_sources.csv", cases / "ids_target.csv")
    assert deaths.ids[0] == deaths.ids[180] == "d1"
    assert "by domain and id" in deaths.notes[-1]


def test_deaths_that_are_there_twice():
    frame = coded(id=range(40))
    assert "--ignore" not in refusal(Deaths.from_frame, pd.concat([frame, frame]))
    assert "count twice" in Deaths.from_frame(pd.concat([frame.assign(site="x"), frame.assign(site="y")])).notes[-1]


def test_reading_reports_its_progress(cases):
    lines = []
    read_deaths(cases / "ids_target.csv", progress=lines.append)
    assert lines == [f"Reading {cases / 'ids_target.csv'}{end}" for end in ("", ": 100 deaths")]
