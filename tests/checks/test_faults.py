"""Faults in labels, columns and interviews, on the invented files of tests/cases.

The target of clean.csv truly has 40% Malaria and 15% Maternal.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import ppl_doubletree as dt
from ppl_doubletree.checks.columns import coded_alike, far_values, learn_ranges, other_units
from ppl_doubletree.checks.labels import resolve_labels
from ppl_doubletree.data.interviews import without_all_no
from ppl_doubletree.data.rules import Rule
from ppl_doubletree.report.page import fit_report
from tests.checks.test_cases import CASES, fitted, read
from tests.cli.test_commands import run  # noqa: F401
from tests.helpers import assert_close, deaths_of, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::ppl_doubletree.errors.FitWarning")


@cache
def clean(preset="robust"):
    return fitted(read("clean"), preset)


def share(fit, cause, domain="Target"):
    return fit.csmf().set_index(["domain", "cause"]).loc[domain, cause]


def said(result, *words):
    return any(all(word in text for word in words) for text in result.warnings)


def with_column(**by_domain):
    """Deaths with the column x. Those of the domain t are unlabelled."""
    domains = [name for name, values in by_domain.items() for _ in values]
    column = pd.Series([value for values in by_domain.values() for value in values])
    column = column.astype(float if pd.api.types.is_numeric_dtype(column) else "category")
    causes = [None if name == "t" else "c" for name in domains]
    return deaths_of(np.zeros((len(domains), 1)), domains, causes, {"x": column})


def test_a_class_called_none_stays_a_cause_where_it_is_the_commonest():
    deaths = read("class_called_none")
    fit = fitted(deaths)
    assert fit.tables.labelled_count.sel(domain="B", cause="none") == 46 and not fit.warnings
    assert fit.tables.labelled_count.sum() == deaths.labelled.sum()


def test_an_age_of_999_is_named_by_predict_and_by_a_rule():
    fit = fitted(read("age_train", covariates="age"), covariates="age")
    assert not fit.warnings
    assert said(fit.predict(read("age_999_target", covariates="age")), "'age' has 999 for 30 deaths", "age=999")
    coded, missing = (
        fitted(read("age_999_rule", covariates="age", missing_values=codes), "robust", rule_out="Maternal:age>55")
        for codes in ([], "age=999")
    )
    assert said(coded, "'age' has 999") and not missing.warnings
    assert_close(share(missing, "Maternal")["mean"], 0.155, 0.02)


AGES = list(range(15, 91)) * 2


@pytest.mark.parametrize(
    ("source", "target", "named"),
    [
        ([*AGES, 999], AGES, "999"),
        (AGES, [*AGES, *[99] * 30], "99"),
        (AGES, [*AGES, -1], "-1"),
        (AGES, [999] * 3, "999"),
        (AGES, [12 * age for age in AGES], "324"),
        ([1, 2], [0, 1], "0"),
        ([1, 2], [1, 2, 9], "9"),
        (AGES, [*AGES, 98, 99, 104, 12], None),
        ([2018, 2019], [2020, 2021], None),
        ([0, 0, 1, 2, 3, 5, 7, 14, 21, 30, 60, 90], [0, 1, 2, 3, 7, 10, 14, 30, 120, 180], None),
    ],
)
def test_far_numbers(source, target, named):
    deaths = with_column(s=source, t=target)
    found = list(far_values(deaths, ["x"], learn_ranges(deaths, ["x"])))
    assert [f"x={named}." in text for text in found] == ([True] if named else [])


@pytest.mark.parametrize(
    ("usual", "other", "found"),
    [(AGES, [12 * age for age in AGES], True), ([1, 2], [0, 1], True), (AGES, [0, 1, 4], False)],
)
def test_a_source_in_other_units_is_named(usual, other, found):
    deaths = with_column(a=usual, b=other, c=usual)
    assert ["in 'b'" in text for text in other_units(deaths, "x", deaths.labelled)] == [True] * found


def test_an_evaluation_gives_the_same_warnings():
    deaths = read("age_train", covariates="age")
    east = np.flatnonzero(deaths.domains == "East")
    deaths.answers[east[:20]], deaths.covariates.loc[east[:5], "age"] = 0, 999
    deaths.covariates["sex"] = np.arange(len(deaths)) % 2 + (deaths.domains == "East") * 1.0
    model = dt.DoubleTree(preset="two-stage", n_classes=1, covariates="age", strata="sex")
    found = dt.evaluate(model, deaths, baselines=False, resamples=0, jobs=1, restarts=1, tolerance=1e-4)
    assert (
        said(found, "'age' has 999 for 5 deaths") and said(found, "no to everything") and said(found, "'sex' runs from")
    )


def test_a_code_among_the_weights_is_named():
    deaths = read("weights", covariates="weight")
    deaths.covariates.loc[deaths.covariates.index[-2:], "weight"] = 999
    assert said(fitted(deaths, weight_column="weight"), "is 999 for 2 deaths")


@pytest.mark.parametrize("option", [{"rule_out": "Maternal:sex!=female"}, {"covariates": "sex"}, {"strata": "sex"}])
def test_a_column_that_the_target_codes_otherwise_is_refused(option):
    deaths = read("sex_words_sources", "sex_letters_target", covariates="sex")
    with pytest.raises(dt.InputError, match="'F', 'M' in 'Target', but 'female', 'male' in"):
        fitted(deaths, **option)
    labelled = replace(deaths, causes=deaths.causes.fillna("Malaria"))
    with pytest.raises(dt.InputError, match="Recode it alike"):
        dt.evaluate(dt.DoubleTree(**option), labelled)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"a": ["woman", "man"], "b": ["female", "male"], "t": ["female", "male"]}, "recode them alike"),
        ({"a": ["female", "male"], "t": ["female", "male", "male", "fem"]}, "'fem' for 1 death"),
        ({"a": ["female", "male"], "t": ["female"]}, None),
        ({"a": ["Ash", "Elm"], "b": ["Oak", "Yew"], "t": ["Fir", "Pine"]}, None),
    ],
)
def test_other_spellings_are_named_and_a_domains_own_districts_are_not(columns, words):
    assert [words in text for text in coded_alike(with_column(**columns), "x", False)] == ([True] if words else [])


def test_a_rule_reads_numerals_in_a_category_and_dates():
    numbers, levels = with_column(t=[1, 2, 7]), with_column(t=["1", "2", "7"])
    for deaths in (numbers, levels):
        for known in ((), (("x", ("1", "2", "7")),)):
            assert Rule.parse("c:x=2").applies(deaths, known).tolist() == [False, True, False]
            assert Rule.parse("c:x>1").applies(deaths, known).tolist() == [False, True, True]
    dates = with_column(t=["2019-12-31", "2020-01-01", "2020-02-01 08:00:00"])
    assert Rule.parse("c:x>=2020-01-01").applies(dates, ()).tolist() == [False, True, True]
    with pytest.raises(dt.InputError, match="holds dates"):
        Rule.parse("c:x>=2020").applies(dates, ())


def test_a_covariate_of_dates_is_a_number_of_days_or_is_refused():
    deaths = read("age_train", covariates="age")
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(deaths.covariates.age, "D")

    def dated(form):
        return replace(deaths, covariates=pd.DataFrame({"age": pd.Categorical(days.dt.strftime(form))}))

    by_date, by_number = (fitted(given, covariates="age") for given in (dated("%Y-%m-%d"), deaths))
    assert_close(by_date.effects().covariate_effect_mean, by_number.effects().covariate_effect_mean, 1e-6)
    assert any("a number of days" in note for note in by_date.notes)
    assert said(by_date.predict(dated("1904-%m-%d")), "'age' has 1904-", "usual 2020-")
    for form in ("%d/%m/%Y", "%d-%b-%y", "%d%b%Y"):
        with pytest.raises(dt.InputError, match="year-month-day"):
            fitted(dated(form), covariates="age")


def test_a_cause_with_two_spellings_is_named():
    deaths = read("cause_two_spellings")
    assert said(fitted(deaths), "'Diarrheal diseases'", "'Diarrhoeal diseases'", "look alike")
    assert not resolve_labels(deaths, None, ["Diarrheal diseases"]).findings


@pytest.mark.parametrize(
    ("first", "second", "alike"),
    [
        ("Leukaemia", "Leukemia", True),
        ("Road traffic", "RoadTraffic", True),
        ("Cancer, lung", "Lung cancer", True),
        ("Diarrhoea", "Diarrhoeal diseases", True),
        ("Pnuemonia", "Pneumonia", True),
        ("Hepatitis B", "Hepatitis C", False),
        ("Type 1 diabetes", "Type 2 diabetes", False),
        ("Lung cancer", "Liver cancer", False),
        ("Communicable", "Non-communicable", False),
    ],
)
def test_labels_that_look_alike(first, second, alike):
    causes = [first] * 5 + ["Other"] * 20 + [second] * 5
    for domains, apart in ((["a"] * 15 + ["b"] * 15, True), (["a"] * 30, False)):
        assert bool(resolve_labels(deaths_of(np.zeros((30, 1)), domains, causes), None).findings) == (alike and apart)


def test_interviews_written_as_all_no_are_counted_and_can_be_left_out():
    new = read("all_zero_rows_target")
    count = (new.answers == 0).all(1).sum()  # a few more than the 40 have no yes by chance
    assert 40 <= count < 45 and not clean().warnings
    assert said(clean().predict(new), f"{count} deaths in 'Target' answered no to everything", "--skip-all-no")
    held = clean().predict(without_all_no(new))
    assert not held.warnings and len(held.assignments()) == len(new) - count
    assert_close(share(held, "Malaria")["mean"], 0.28, 0.03)


@pytest.mark.parametrize("domain", ["East", "Target"])
def test_a_fit_finds_them_in_a_source_too(domain):
    deaths = read("clean")
    deaths.answers[np.flatnonzero(deaths.domains == domain)[:20]] = 0
    assert said(fitted(deaths), f"deaths in '{domain}' answered no")


@pytest.mark.parametrize("preset", ["robust", "two-stage"])
def test_later_deaths_at_a_labelled_site_are_tested_as_a_fit_tests_them(preset):
    fit, new = clean(preset), read("outbreak_at_source_site")
    whole, alone = fit.predict(new), fit.predict(new, alone=True)
    together = fitted(read("clean", "outbreak_at_source_site"), preset)
    assert said(whole, together.warnings[0], "--alone") and not alone.warnings
    assert whole.layout.selected == together.layout.selected == ("East",)
    assert_close(share(whole, "Malaria", "East"), share(together, "Malaria", "East"), 0.03)
    malaria = share(alone, "Malaria", "East")
    assert malaria.lower < 0.7 < malaria.upper and malaria["mean"] > 0.6
    assert "East (120 unlabelled deaths)" in repr(alone)
    assert said(fit.predict(new, keep_csmf=True), "do not answer as the labelled deaths there did")
    with pytest.raises(dt.InputError, match="Leave out --keep-csmf"):
        fit.predict(new, keep_csmf=True, alone=True)


def test_later_deaths_like_a_sites_own_are_pooled_with_them():
    deaths = read("clean")
    later = np.asarray(deaths.domains == "East") & (np.arange(len(deaths)) % 2 == 0)
    result = fitted(deaths.take(~later)).predict(deaths.take(later))
    assert not result.warnings and not result.layout.selected and any("--alone" in note for note in result.notes)


def test_a_stratum_with_no_deaths_has_no_estimate():
    deaths = read("empty_stratum", covariates=["sex", "year"])
    fit = fitted(deaths, "robust", strata=["sex", "year"])
    frame = pd.read_csv(CASES / "empty_stratum.csv")
    counts = frame.groupby(["site", "sex=" + frame.sex + ", year=" + frame.year.astype(str)]).size()
    for result in (fit, fit.predict(deaths.take(~deaths.labelled))):
        table = result.csmf(by_stratum=True).set_index(["domain", "stratum"])
        assert (table.n_deaths == counts.reindex(table.index, fill_value=0)).all() and (table.n_deaths == 0).any()
        assert ((table.n_deaths == 0) == table[["mean", "sd", "lower", "upper"]].isna().T).all(axis=None)


@pytest.mark.parametrize(
    ("preset", "method"),
    [("robust", "cavi"), *(pytest.param("two-stage", name, marks=pytest.mark.slow) for name in ("ep", "gibbs"))],
)
def test_a_cause_that_no_death_of_a_stratum_can_have_gets_exactly_0(preset, method):
    deaths = read("men_stratum_ruled_out", covariates="sex")
    model = dt.DoubleTree(preset=preset, strata="sex", rule_out="Maternal:sex=male")
    fit = quiet_fit(model, deaths, method=method, **({"warmup": 30, "draws": 30} if method == "gibbs" else {}))
    again = fit.predict(deaths.take(~deaths.labelled))
    assert_close(again.probabilities(), fit.probabilities(), 0.01)
    for result in (fit, again):
        table = result.csmf(by_stratum=True)
        men = table.query("stratum == 'sex=male' and cause == 'Maternal'")
        assert (men[["mean", "sd", "lower", "upper"]] == 0).all(axis=None)
        assert_close(table.groupby(["domain", "stratum"])["mean"].sum(), np.ones(len(men) * 2), 1e-6)
        mixed = table.groupby(["domain", "cause"]).apply(lambda rows: np.average(rows["mean"], weights=rows.n_deaths))
        assert_close(result.csmf()["mean"], mixed, 1e-6)


def test_the_other_causes_then_have_the_dirichlet_posterior_without_it():
    deaths = read("men_stratum_ruled_out", covariates="sex")
    deaths = deaths.take(np.asarray((deaths.domains != "East") | (deaths.covariates.sex == "male")))
    table = fitted(deaths, rule_out="Maternal:sex=male").csmf().query("domain == 'East'")
    counts = pd.Series(deaths.causes[deaths.domains == "East"]).value_counts()[table.cause]
    concentration = counts + (counts.index != "Maternal")
    mean = concentration / concentration.sum()
    assert_close(table["mean"], mean)
    assert_close(table.sd, np.sqrt(mean * (1 - mean) / (concentration.sum() + 1)), 1e-6)


@pytest.mark.parametrize("labelled", [0, 3])
def test_with_too_few_labelled_deaths_the_answers_are_checked_against_the_physicians_table(labelled, tmp_path):
    deaths = read("clean")
    table = pd.DataFrame(deaths.answers, columns=deaths.symptoms).groupby(deaths.causes).mean().round(1)
    table = table.rename_axis("cause")
    few = deaths.take(~deaths.labelled | (np.arange(len(deaths)) < labelled))
    fitted(few, profile_prior=table.drop(columns="rash")).save(tmp_path / "fit.nc")
    fit, new = dt.load(tmp_path / "fit.nc"), deaths.take(~deaths.labelled)
    assert not fit.warnings and any("'rash'" in note for note in fit.notes)
    assert said(fit.predict(replace(new, answers=1 - new.answers)), "the profile prior's", "seem to be swapped")
    if not labelled:
        page = fit_report(fit)
        assert "No death has a known cause" in page and "5 causes by 13 symptoms" in page


def test_the_mends_that_the_warnings_name_work_on_the_command_line(run):  # noqa: F811
    clean().save("fit.nc")
    for name, flag, deaths in (
        ("all_zero_rows_target", "--skip-all-no", "Target (79 unlabelled deaths)"),
        ("outbreak_at_source_site", "--alone", "East (120 unlabelled deaths)"),
    ):
        assert any(flag in text for text in clean().predict(read(name)).warnings)
        printed = run(f"predict fit.nc {CASES / name}.csv --out new {flag}").out
        assert deaths in printed and "Warning" not in printed
