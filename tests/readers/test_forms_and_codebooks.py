"""Raw exports, read by their XLSForm, by inference or by a codebook."""

import re

import numpy as np
import pandas as pd
import pytest

from ppl_doubletree import Deaths, InputError, read_deaths
from ppl_doubletree.results.output import write_table
from ppl_doubletree.workflows.simulate import demo
from ppl_doubletree.workflows.simulate.raw import RawExport, invent_export
from tests.helpers import deaths_of
from tests.readers.test_kinds import frame_of, notes, responses

FIELDS = ("type", "name", "label", "relevant", "constraint", "calculation")
SURVEY = [
    ("begin_group", "ill", ""),
    ("select_one yn", "Id1", "(Id1) Was there **fever**?"),
    ("select_one unit", "id2_units", "How long did it last?"),
    ("integer", "Id2_a", "For how many days, if a baby?"),
    ("integer", "Id3", "Days", "selected(${id2_units}, '4')", ".<31 or .=77"),
    ("integer", "Id4", "Months", "selected(${id2_units}, '2')"),
    ("select_multiple signs or_other", "signs", "Which signs?"),
    ("select_one yn", "rash", "A rash at birth?"),
    ("integer", "age", "How old was (s)he?", "", "(. > 11 and . <= 120) or . = 88 or . = 999"),
    ("end_group", "", ""),
    ("select_one staff", "Id5", "[Name of the interviewer]"),
    ("select_one staff", "village", "Where?"),
    ("calculate", "ageInYears", "", "", "", "int((${died} - ${born}) div 365.25)"),
    ("begin repeat", "visits", ""),
    ("integer", "visit", "Days before death"),
    ("end repeat", "", ""),
]
CHOICES = {
    "yn": [("1", "Oui", "Yes"), ("2", "Non", "No"), ("9", "NSP", "Doesn't know")],
    "unit": [("4", "Jours", "Days"), ("2", "Mois", "Months")],
    "signs": [("cp", "Douleur", "Chest pain"), ("rash", "Éruption", "Rash, red"), ("0", "Aucun", "None")],
    "staff": [("1", "", "Abelo Fictor"), ("2", "", "Brisa Nobodi")],
}
EXPORT = {
    "ill/Id1": ["1", "2", "9", "1"],
    "ill/id2_units": ["4", "", "4", "2"],
    "ill/Id2_a": ["", "3", "", ""],
    "ill/Id3": ["5", "", "77", ""],
    "ill/Id4": ["", "", "", "2"],
    "ill/signs": ["cp rash", "0", "", "other"],
    "ill/signs/rash": ["1", "0", "", "0"],
    "ill/rash": ["2", "2", "1", ""],
    "ill/age": ["88", "999", "30", "40"],
    "Id5": ["1", "2", "1", "2"],
    "village": ["1", "2", "1", "2"],
    "ageInYears": ["", "61", "", ""],
    "_uuid": list("wxyz"),
    "cause": list("abab"),
}


@pytest.fixture(scope="module")
def form(tmp_path_factory):
    path = tmp_path_factory.mktemp("form") / "form.xlsx"
    survey = pd.DataFrame(dict(zip(FIELDS, row, strict=False)) for row in SURVEY)
    choices = [(name, *choice) for name, listed in CHOICES.items() for choice in listed]
    choices = pd.DataFrame(choices, columns=["list name", "name", "label::French (fr)", "label::English (en)"])
    RawExport(pd.DataFrame(), {"survey": survey, "choices": choices}).write_form(path)
    return path


@pytest.fixture(scope="module")
def invented(tmp_path_factory):
    """The invented export of 400 deaths whose answers are noise, and its form."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("invented") / "form.xlsx"
    answers = rng.choice([1, 0, -1], (400, len(demo.SYMPTOMS)), p=[0.4, 0.55, 0.05])
    causes = rng.choice(demo.CAUSE_TREE.leaves, 400).tolist()
    deaths = deaths_of(answers, rng.choice(["x", "y"], 400).tolist(), causes, symptoms=demo.SYMPTOMS)
    raw = invent_export(deaths, "y")
    raw.write_form(path)
    return deaths, raw.export, path


def assert_same(one, other):
    assert one.symptoms == other.symptoms and one.questions == other.questions
    assert (one.answers == other.answers).all()


@pytest.mark.parametrize("between", "/-:.")
def test_a_form_gives_kinds_choices_and_labels(form, between):
    export = pd.DataFrame(EXPORT).rename(columns=lambda name: name.replace("/", between))
    deaths = Deaths.from_frame(export, form=form)
    assert deaths.symptoms[:2] == ("Id1", "rash") and deaths.answers[:, :2].T.tolist() == [[1, 0, -1, 1], [0, 0, 1, -1]]
    assert {name: responses(deaths, name) for name in deaths.responses} == {
        "Id2_a": [None, 3, None, None],
        "signs": ["Chest pain; Rash, red", "", None, "Other"],
        "age": [88, None, 30, 40],
        "ageInYears": [None, 61, None, None],
        "Id3": [5, None, None, 60],
    }
    titles = {question.name: question.title for question in deaths.questions}
    assert titles["Id1"] == "Was there fever?" and titles["Id3"] == "How long did it last? (in days)"
    assert "Fictor" not in repr(deaths.reading) + notes(deaths)


def test_an_export_may_hold_labels_in_place_of_codes(form):
    labelled = {"ill/Id1": ["Yes", "No", "Doesn't know", "Yes"], "ill/id2_units": ["Days", "", "Days", "Months"]}
    labelled["ill/signs"] = ["Chest pain Rash, red", "None", "", "Other"]
    assert_same(*(Deaths.from_frame(pd.DataFrame(export), form=form) for export in (EXPORT, EXPORT | labelled)))


def test_flags_outrank_the_form_and_may_name_the_groups(form):
    options = {"ordinal": "ill/age=35", "ignore": "ill/sig*", "id_column": "_uuid", "covariates": "Id2_a"}
    deaths = Deaths.from_frame(pd.DataFrame(EXPORT), form=form, missing_values="ill/Id1=2", **options)
    assert next(each for each in deaths.questions if each.name == "age").cuts == (35,)
    assert "signs" not in deaths.responses and deaths.ids[0] == "w" and deaths.answers[1, 0] == -1
    assert deaths.covariates.Id2_a[1] == 3


def test_exports_of_different_servers_join(form, tmp_path):
    pd.DataFrame(EXPORT).to_csv(tmp_path / "a.csv", index=False)
    pd.DataFrame(EXPORT).rename(columns=lambda name: name.replace("/", "-").lower()).to_csv(tmp_path / "b.csv")
    deaths = read_deaths(tmp_path / "a.csv", tmp_path / "b.csv", form=form)
    assert (deaths.answers[:4] == deaths.answers[4:]).all() and deaths.answers.shape[1] > 5


def test_a_wrong_form_is_refused(form, tmp_path):
    pd.DataFrame(EXPORT).to_excel(tmp_path / "export.xlsx")
    pd.DataFrame(EXPORT).to_csv(tmp_path / "export.csv")
    wrong = {
        form: "no column of the form",
        tmp_path / "export.xlsx": "no XLSForm",
        tmp_path / "export.csv": "not an xl",
    }
    for path, message in wrong.items():
        with pytest.raises(InputError, match=message):
            Deaths.from_frame(frame_of(fever=[1, 0]), form=path)


def test_the_invented_export_holds_the_answers_that_it_was_made_from(invented):
    source, export, form = invented
    deaths = Deaths.from_frame(export, form=form)
    named = {question.label: question.name for question in deaths.questions}
    columns = [named[f"Was this present: {name.replace('_', ' ')}?"] for name in source.symptoms]
    assert (deaths.answers_to(columns, slice(None)) == source.answers).all()
    assert max(name.count("-") for name in export) == 5 and (deaths.ids == source.ids).all()


def test_inference_finds_what_the_form_says(invented):
    _, export, form = invented
    told, inferred = Deaths.from_frame(export, form=form), Deaths.from_frame(export, kinds="auto")
    assert list(told.responses) == list(inferred.responses) and (told.narratives == inferred.narratives).all()
    kinds = [
        {each.name: each.kind for each in deaths.questions if each.kind != "yes/no"} for deaths in (told, inferred)
    ]
    assert kinds[0] == kinds[1]
    pd.testing.assert_frame_equal(told.responses.select_dtypes(float), inferred.responses.select_dtypes(float))
    pd.testing.assert_frame_equal(told.responses.isna(), inferred.responses.isna())
    for deaths in (told, inferred):
        assert {"abelo", "fictor"} <= deaths.private_words
        assert not re.search(
            "Abelo|Fictor|Nowhere|uuid:|collect:", repr([deaths.reading, deaths.questions, deaths.notes])
        )


@pytest.mark.parametrize("how", ["form", "kinds"])
def test_a_written_codebook_reads_the_same_and_can_be_edited(invented, tmp_path, how):
    _, export, form = invented
    first, path = Deaths.from_frame(export, **{how: {"form": form, "kinds": "auto"}[how]}), tmp_path / "codebook.csv"
    write_table(first.codebook(), path)
    again = Deaths.from_frame(export, codebook=path)
    assert_same(first, again)
    assert again.reading.codebook == first.reading.codebook
    edited = first.codebook().set_index("column")
    edited.loc["age_adult", "cuts"], edited.loc["sex", "kind"] = "40 | 60", "ignore"
    questions = {each.name: each for each in Deaths.from_frame(export, codebook=edited).questions}
    assert questions["age_adult"].cuts == (40, 60) and "sex" not in questions


def test_any_text_survives_a_codebook(tmp_path):
    frame = frame_of(12, size_=["<=3", "a|b", "=x", "-\\-"], q=[0, 1, -9])
    first = Deaths.from_frame(frame, kinds="auto")
    write_table(first.codebook(), tmp_path / "codebook.csv")
    assert Deaths.from_frame(frame, codebook=tmp_path / "codebook.csv").reading.codebook == first.reading.codebook


@pytest.mark.parametrize(
    ("name", "values", "kind", "says"),
    [
        ("q", [0, 1, 1, 8, 9], "yes/no", "codes for a missing answer: 8, 9"),
        ("q", [1, 2, 2, 9], "categorical", "could be codes or counts"),
        ("q", ["oui", "non"], "categorical", ""),
        ("q", ["yes", "no", "sometimes"], "categorical", ""),
        ("q", ["at home", "at work", "on the way"], "categorical", ""),
        ("q", ["often", "never"], "ordinal", ""),
        ("q", range(20), "ordinal", ""),
        ("days", [0, 1, 99], "ordinal", "99 (20)"),
        ("q", ["a b", "a", "b c", "c", "b"], "multiple", ""),
        ("q", [f"case {n}: " + "she was ill for long " * 3 for n in range(60)], "text", "taken for a narrative"),
        ("q", ["Abelo Fictor", "Brisa Nobodi", "Abelo Nobodi"], "personal", "look like names"),
        ("q", ["jo", "al", "jo", "ed"], "personal", "one domain alone"),
        ("q", range(1000, 1060), "personal", "identifiers"),
        ("q", ["0712345678", "0798765432"], "personal", "identifiers"),
        ("interviewer", ["jo", "al", "ed"], "personal", "identifiers"),
        ("q", ["2020-01-31", "2020-02-01", "1/2/2020"], "ignore", "dates"),
        ("q", [45351, 45352, 45400], "ignore", "dates"),
        ("sex_of_deceased", ["f", "m", "m"], "categorical", ""),
        ("physician_cause", ["a", "b", "c"], "ignore", "causes of death"),
        ("weight", [0.5, 1.5, 2], "ignore", "--weight-column"),
    ],
)
def test_each_inference_and_its_note(name, values, kind, says):
    deaths = Deaths.from_frame(frame_of(60, site=["x", "y"], **{name: values}).pipe(shuffled, says), kinds="auto")
    assert deaths.codebook().set_index("column").kind[name] == kind and says in notes(deaths)


def shuffled(frame, says):
    """The sites take turns, which would put some short lists of values in one site each."""
    return frame if "domain" in says else frame.assign(site=np.random.default_rng(0).permutation(frame.site))


def test_kinds_are_inferred_over_all_files_together(read):
    deaths = read(
        {"a.csv": "cause,f,n / " + " / ".join(f"x,{n % 2},{n % 12}" for n in range(40)), "b.csv": "f,n / 0,1"},
        kinds="auto",
    )
    assert responses(deaths, "n")[-1] == 1 and deaths.questions[0].kind == "ordinal"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("column,sort / a,text", "is no codebook"),
        ("column,kind,cut / a,ordinal,3", "The nearest is 'cuts'"),
        ("column,kind / a,number", "row 2: 'number' is not a kind"),
        ("column,kind / a,text / A,ignore", "row 3: 'A' has a row already"),
        ("column,kind,cuts / a,categorical,3", "only an ordinal column"),
        ("column,kind,choices / a,yes/no,1=oui", "1=yes | 2=no"),
        ("column,kind,unit / a,ordinal,u", "'u', which is absent"),
    ],
)
def test_a_faulty_codebook_is_refused(read, tmp_path, rows, message):
    (tmp_path / "book.csv").write_text(rows.replace(" / ", "\n"))
    with pytest.raises(InputError, match=re.escape(message)):
        read("a,b / 1,0 / 0,1", codebook="book.csv")
