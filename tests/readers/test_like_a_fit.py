"""New deaths are read as a fit's deaths were, and a note says where they were not."""

from types import SimpleNamespace

import pandas as pd
import pytest

from ppl_doubletree import InputError, Tree
from ppl_doubletree.data.layout import Layout


def fit_of(deaths):
    trees = Tree.star("a"), Tree.star("b")
    layout = Layout(*trees, tuple(sorted(deaths.symptoms)), questions=deaths.questions, reading=deaths.reading)
    return SimpleNamespace(layout=layout)


def warnings_on(fit, deaths):
    return " ".join(note for note in fit.layout.code(deaths).notes if "Warning: " in note)


@pytest.mark.parametrize(
    ("options", "answers", "flag"),
    [
        ({"yes": "f=0", "no": "f=1"}, [[0, 0], [1, -1]], "--yes f=0"),
        ({"yes": 0, "no": 1}, [[0, 1], [1, -1]], "--yes 0"),
        ({"blank": "no"}, [[1, 0], [0, 0]], "--blank no"),
        ({"missing_values": "g=0"}, [[1, -1], [0, -1]], "--missing-values g=0"),
    ],
)
def test_codes_are_remembered_and_their_lack_is_a_warning(read, options, answers, flag):
    fit, new = fit_of(read("f,g / 1,0 / 0, / 0,1", **options)), {"b.csv": "f,g / 1,0 / 0,"}
    for deaths in (read(new, like=fit), read(new, like=fit, **options), read(new, **options)):
        assert deaths.answers.tolist() == answers and not warnings_on(fit, deaths)
    assert flag in warnings_on(fit, read(new))


def test_a_codebooks_codes_and_units_are_remembered_too(read):
    rows = {"column": ["f", "ill"], "kind": ["yes/no", "ordinal"], "choices": ["0=yes|1=no", ""], "unit": ["", "u"]}
    fit = fit_of(read("f,ill,u / 1,2,weeks / 0,3,days", codebook=pd.DataFrame(rows)))
    same = read("f,ill,u / 1,2,weeks", like=fit)
    assert same.answers[0, 0] == 0 and same.responses.ill[0] == 14 and not warnings_on(fit, same)
    assert "'f', 'ill' were read otherwise" in warnings_on(fit, read("f,ill / 1,2", ordinal="ill"))


def test_given_codes_replace_the_fits(read):
    fit = fit_of(read("f,g / 1,0 / 0,1", yes=0, no=1))
    deaths = read("f,g / 1,2", like=fit, yes=1, no=2)
    assert deaths.answers.tolist() == [[1, 0]] and "--yes 0" in warnings_on(fit, deaths)


def test_one_files_codes_are_not_anothers(read):
    fit = fit_of(read({"a.csv": "f,g / 1,0", "b.csv": "f,g / 1,0"}, yes="b.csv=0", no="b.csv=1"))
    new = read({"c.csv": "f,g / 1,0"}, like=fit)
    assert new.answers.tolist() == [[1, 0]] and not warnings_on(fit, new)
    alone = fit_of(read({"b.csv": "f,g / 1,0"}, yes="b.csv=0", no="b.csv=1"))
    assert "--yes b.csv=0" in warnings_on(alone, read({"c.csv": "f,g / 1,0"}, like=alone))


def test_the_fits_blank_settles_a_doubt_but_yields_to_evidence(read):
    fit = fit_of(read("f,g / 1, / ,1", blank="no"))
    assert read("f,g / 1,", like=fit).answers.tolist() == [[1, 0]]
    written_out = fit.layout.code(read("f,g / 0,", like=fit))
    assert written_out.answers.tolist() == [[0, -1]] and "was no in the fit's" in written_out.notes[-1]


def test_columns_are_remembered_and_need_not_all_be_there(read):
    options = {"id_column": "n", "domain_column": "area", "cause_column": "cod", "ignore": "site,when"}
    text = "n,area,site,cod,when,age,f,g / 7,x,s,a,noon,999,1,9 / 8,x,s,a,noon,30,0,0"
    fit = fit_of(read(text, covariates="age", missing_values=["age=999", "g=9"], **options))
    deaths = read(text, like=fit)
    assert deaths.ids[0] == "7" and deaths.domains[0] == "x" and deaths.covariates.age.isna().tolist() == [True, False]
    assert "--id-column n" in deaths.notes[-1] and "--missing-values g=9" in deaths.notes[-1]
    plain = read("id,site,f,device / 1,s,0,tablet", like=fit)
    assert plain.domains[0] == "s" and "Left out as unknown to the fit: 'device'" in " ".join(plain.notes)
    with pytest.raises(InputError, match="must be a Fit"):
        read(text, like="fit.nc")


def test_one_new_death_is_coded_as_it_was_among_the_fitted(read):
    header = "cause,f,place,pulse,signs,ill,ill_unit"
    rows = [f"x,{n % 2},{'abc'[n % 3]},{80 + n % 24},{['chest pain', 'rash; itch'][n % 2]},{n},days" for n in range(48)]
    fitted = read(" / ".join([header, *rows]), categorical="place", ordinal="pulse,ill", multiple="signs")
    fit = fit_of(fitted)
    for row in (8, 19):  # pulses of 88 and 99, which alone would pass for codes
        new = fit.layout.code(read(f"{header} / {rows[row]}", like=fit))
        assert new.symptoms == fitted.symptoms and (new.answers[0] == fitted.answers[row]).all()
    unseen = fit.layout.code(read("f,place / 1,boat", like=fit))
    assert unseen.answers.tolist() == [[1, -1, -1]] and "'boat' (1 time)" in unseen.notes[-1]
