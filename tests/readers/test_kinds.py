"""Answers that are not yes or no, named by flags; and columns that are no answers."""

import re

import numpy as np
import pandas as pd
import pytest
import rdata

from ppl_doubletree import Deaths, InputError, read_deaths


def frame_of(size=0, **columns):
    """Labelled deaths with one symptom. Each column is repeated to `size`."""
    size = size or len(next(iter(columns.values())))
    given = {name: np.resize(np.array(values, dtype=object), size) for name, values in columns.items()}
    return pd.DataFrame({"cause": np.resize(["a", "b"], size), "cough": np.resize([1, 0, 0], size), **given})


def responses(deaths, name):
    return [None if pd.isna(value) else value for value in deaths.responses[name]]


def notes(deaths):
    return "\n".join(deaths.notes)


def test_a_category_is_one_answer():
    place = ["home", "Home ", "ward", "road", "Doesn't know", "REF", "", "9", "home"]
    deaths = Deaths.from_frame(frame_of(place=place), categorical="pl*", missing_values=9)
    assert responses(deaths, "place") == ["home", "home", "ward", "road", None, None, None, None, "home"]
    assert deaths.symptoms == ("cough", "place#1: home", "place#2: road")
    assert deaths.answers[:5, 1:].tolist() == [[1, -1], [1, -1], [0, 0], [0, 1], [-1, -1]]


@pytest.mark.parametrize("ordinal", [{"days": [3, 7]}, "days=3,7", ["d*=3, 7"]])
def test_cut_points_can_be_given(ordinal):
    deaths = Deaths.from_frame(frame_of(days=[1, 3, "7,5", "dk"]), ordinal=ordinal)
    assert deaths.questions[0].levels == ("under 3", "3 to under 7", "7 or more")
    assert deaths.questions[0].level_codes(deaths.answers[:, 1:]).tolist() == [0, 1, 2, -1]


def test_words_are_ordered_by_a_scale_a_flag_or_the_file_and_never_by_guess():
    def levels(frame, ordinal="pain"):
        return Deaths.from_frame(frame, ordinal=ordinal).questions[0].levels

    assert levels(frame_of(pain=["Severe", "mild", "none", "dk"])) == ("none", "mild", "Severe")
    odd = frame_of(pain=["sharp", "dull, deep", "sharp"])
    assert levels(odd, {"pain": ["dull, deep", "sharp"]}) == ("dull, deep", "sharp")
    assert levels(odd.astype({"pain": pd.CategoricalDtype(["sharp", "dull, deep"], True)})) == ("sharp", "dull, deep")
    with pytest.raises(InputError, match="order is not known"):
        levels(odd)


@pytest.mark.parametrize(
    ("name", "others", "missing"),
    [
        ("fever_days", range(80, 88), {88, 99, 998, 999}),
        ("howLong", [1, 2], {88, 99, 998, 999}),
        ("age", [30, 45], {998, 999}),
        ("ageInYears", range(70, 88), {998, 999}),
        ("age_months", range(1, 12), {88, 99, 998, 999}),
        ("pulse", [84, 86, 90, 96, 102], {998, 999}),
        ("q17", [1, 2, 30], {88, 99, 998, 999}),
    ],
)
def test_codes_for_dont_know_among_numbers(name, others, missing):
    values = [*others, 88, 99, 998, 999]
    deaths = Deaths.from_frame(frame_of(**{name: values}), ordinal=name)
    assert responses(deaths, name) == [None if value in missing else value for value in values]
    for code in (88, 99, 998, 999):
        start = "Read as codes" if code in missing else "Kept as real"
        assert any(note.startswith(start) and f"{code} (1)" in note and name in note for note in deaths.notes)


def test_a_heap_at_an_age_of_99_is_kept_with_a_warning_until_a_flag_settles_it():
    frame = frame_of(age=[*range(20, 95), *[99] * 12])
    assert "Warning: Kept as real numbers" in notes(Deaths.from_frame(frame, ordinal="age"))
    settled = Deaths.from_frame(frame, ordinal="age", missing_values="age=99")
    assert settled.responses.age.max() == 94 and "Warning" not in notes(settled)


def test_a_missing_code_of_the_symptoms_may_be_a_real_number():
    deaths = Deaths.from_frame(frame_of(days=[8, 9, 10, 777]), ordinal="days", missing_values=[9, 777])
    assert responses(deaths, "days") == [8, 9, 10, None]


def test_a_duration_is_read_with_its_unit():
    frame = frame_of(ill=[2, 2, 99, 5, 0], ill_unit=["days", "Months", "months", "dk", ""])
    deaths = Deaths.from_frame(frame, ordinal="ill*")
    assert responses(deaths, "ill") == [2, 60, None, None, 0] and "1 death with a number but no unit" in notes(deaths)
    with pytest.raises(InputError, match="row 2, column 'ill_unit': 'moons' is not a unit"):
        Deaths.from_frame(frame.replace("Months", "moons"), ordinal="ill")


@pytest.mark.parametrize("between", [" ", ";", ", ", "|"])
def test_each_choice_is_a_yes_or_a_no(between):
    signs = [f"fever{between}rash", "Fever", "none", "don't know", "", f"rash{between}dk", "fever"]
    deaths = Deaths.from_frame(frame_of(signs=signs), multiple="signs")
    assert deaths.symptoms[1:] == ("signs#1: fever", "signs#2: rash")
    assert deaths.answers[:6, 1:].tolist() == [[1, 1], [1, 0], [0, 0], [-1, -1], [-1, -1], [0, 1]]
    assert '--blank "signs=no"' in notes(deaths)
    none = Deaths.from_frame(frame_of(signs=signs), multiple="signs", blank="signs=no")
    assert none.answers[3:5, 1:].tolist() == [[-1, -1], [0, 0]]


def test_choices_may_have_spaces_where_punctuation_parts_them():
    deaths = Deaths.from_frame(frame_of(signs=["chest pain; rash", "chest pain"]), multiple="signs")
    assert deaths.questions[0].levels == ("chest pain", "rash")


def test_one_comma_does_not_make_lists_into_choices():
    deaths = Deaths.from_frame(frame_of(signs=["itch rash", "itch", "rash, chest pain"]), multiple="signs")
    assert set(deaths.questions[0].levels) == {"itch", "rash", "chest pain"}


def test_thousands_are_never_taken_for_decimals():
    assert responses(Deaths.from_frame(frame_of(g=["3 400", "950"]), ordinal="g"), "g") == [3400, 950]
    assert responses(Deaths.from_frame(frame_of(g=["3.400", "999"]), ordinal="g"), "g") == [3.4, None]
    with pytest.raises(InputError, match="could mark decimals or thousands"):
        Deaths.from_frame(frame_of(g=["3.400", "950"]), ordinal="g")


def test_an_age_with_a_unit_is_still_an_age():
    deaths = Deaths.from_frame(frame_of(age=[88, 999, 2], age_unit=["years", "years", "days"]), ordinal="age")
    assert responses(deaths, "age") == [88 * 365, None, 2]


@pytest.mark.parametrize("kind", ["categorical", "ordinal", "multiple", "text"])
def test_no_flag_makes_a_feature_of_an_identifier(kind):
    frame = frame_of(national_id=[123, 456], note_=[1, 2])
    assert "national_id" not in str(Deaths.from_frame(frame, **{kind: "n*"}).questions)
    with pytest.raises(InputError, match="seems to hold names"):
        Deaths.from_frame(frame, **{kind: "national_id"})


def test_a_second_coding_of_the_causes_gets_a_warning():
    deaths = Deaths.from_frame(frame_of(60, code=[11, 12, 13, 12], q=[1, 2, 3]), kinds="auto")
    assert "'code' all but gives the cause" in notes(deaths) and "'q' all but" not in notes(deaths)


def test_narratives_are_joined_and_are_no_symptoms():
    frame = frame_of(story=["He fell.", "", "NA"], more=["It hurt.", "Fever.", ""], name=["Abelo Fictor", "", ""])
    deaths = Deaths.from_frame(frame, text=["story", "more", "na*"])
    assert deaths.narratives.tolist() == ["He fell. It hurt.", "Fever.", ""] and deaths.symptoms == ("cough",)
    assert deaths.private_words == {"abelo", "fictor"}


def test_files_are_joined_by_question(read):
    files = {"a.csv": "cause,place,days / x,home,1 / y,ward,9", "b.csv": "PLACE,signs / Ward,a b / boat,"}
    deaths = read(files, categorical="place", ordinal="days", multiple="signs")
    assert responses(deaths, "place") == ["home", "Ward", "Ward", "boat"]
    assert responses(deaths, "days") == [1, 9, None, None] and responses(deaths, "signs") == [None, None, "a; b", None]
    assert "b.csv: It lacks 1 question of the other files: 'days'." in deaths.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ordinal": "days", "ignore": "who"}, "row 2, column 'days': '3 days' is not a number"),
        ({"categorical": "who", "ignore": "days"}, "30 different values in 30 answers"),
        ({"ordinal": "days=7,3"}, "numbers that rise"),
        ({"categorical": "days", "multiple": "days", "ignore": "who"}, "both --categorical and --multiple"),
        ({"categorical": "d*", "multiple": "*s", "ignore": "who"}, "both --categorical and --multiple"),
        ({"categorical": "days,cause", "ignore": "who"}, "'cause' is the column of ids, domains or causes"),
        ({"text": "story", "ignore": "who,days"}, "--text: there is no column 'story'"),
        ({"categorical": "days", "yes": "days=1", "ignore": "who"}, "has no yes and no"),
        ({"kinds": "guess"}, "--kinds takes auto"),
        ({"ignore": "who"}, "--ordinal"),
    ],
)
def test_refusals(options, message):
    frame = frame_of(30, days=[1, "3 days", 5, 9], who=[f"p{number}" for number in range(30)])
    with pytest.raises(InputError, match=re.escape(message)):
        Deaths.from_frame(frame, **options)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("remarks", ["", "no", "ok", "call back"]),
        ("q9", ["", "", "the daughter answered for the widow"]),
        ("q9", [*[""] * 39, "came back twice"]),
        ("Name", ["Abelo Fictor", "Brisa Nobodi"]),
    ],
)
def test_a_column_of_remarks_is_left_out_with_a_note(name, values):
    deaths = Deaths.from_frame(frame_of(40, **{name: values}))
    assert deaths.symptoms == ("cough",) and f"--text): {name!r}" in notes(deaths) and values[-1] not in notes(deaths)
    assert "14 yes ('1'), 26 no ('0'). No answer is empty" in notes(deaths)


@pytest.mark.parametrize("values", [["at home", "on the way"], [1, 0, 1, 0, "not sure about this one"]])
def test_levels_and_stray_cells_are_not_taken_for_remarks(values):
    with pytest.raises(InputError, match="is not a yes, a no"):
        Deaths.from_frame(frame_of(40, q9=values))


def test_advice_on_a_raw_export_names_no_age_as_weights_and_no_number_as_yes():
    frame = frame_of(5, ageweeks=[2504.52, 3.5, 1.25], phone=[12345678912], started=["Mon Mar 26"], q1=[1, 2], q2=[8])
    with pytest.raises(InputError, match="--kinds auto") as refusal:
        Deaths.from_frame(frame)
    assert "--weight-column" not in str(refusal.value) and "12345678912" not in str(refusal.value)
    assert len(Deaths.from_frame(frame, kinds="auto")) == 5


def test_a_declared_category_is_a_category(tmp_path):
    frame = frame_of(6, zone=[1, 2, 7]).astype({"zone": int}).astype({"zone": "category"})
    frame.astype({"zone": str}).astype({"zone": "category"}).to_stata(tmp_path / "a.dta", write_index=False)
    rdata.write_rds(tmp_path / "a.rds", frame.astype({"zone": str, "cause": object}).astype({"zone": "category"}))
    files = [read_deaths(tmp_path / name, covariates="zone") for name in ("a.dta", "a.rds")]
    for deaths in (Deaths.from_frame(frame, covariates="zone"), *files):
        assert list(deaths.covariates.zone.cat.categories) == ["1", "2", "7"] and "'zone' a category" in notes(deaths)
    assert Deaths.from_frame(frame.astype({"zone": int}), covariates="zone").covariates.zone.dtype == float
