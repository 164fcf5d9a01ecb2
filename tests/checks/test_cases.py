"""The invented files of tests/cases, whose target T truly has Pneumonia 56%, Maternal 31% and Injury 13%."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppl_doubletree as dt
from tests.cli.test_commands import run  # noqa: F401
from tests.helpers import assert_close, quiet_fit
from validation.labels import INJURIES

CASES = Path(__file__).parents[1] / "cases"
TRUTH = pd.Series({"Injury": 0.13, "Maternal": 0.31, "Pneumonia": 0.56})
pytestmark = pytest.mark.filterwarnings("ignore::ppl_doubletree.errors.FitWarning")


def read(*names, **how):
    return dt.read_deaths(*(CASES / f"{name}.csv" for name in names), **how)


def fitted(deaths, preset="two-stage", **options):
    return quiet_fit(dt.DoubleTree(preset=preset, **options), deaths, tolerance=1e-6, restarts=1)


@cache
def clean():
    return fitted(read("only_injuries_labelled").hide("T"))


def target(fit):
    return fit.csmf().query("domain == 'T'").set_index("cause")


@pytest.mark.parametrize("preset", ["robust", "two-stage", "paper"])
def test_labelled_injuries_count_only_as_themselves(preset):
    deaths = read("only_injuries_labelled")
    fit = fitted(deaths, preset)
    assert fit.layout.selected == ("T",) and "13 labelled deaths in T are not a random sample" in fit.warnings[0]
    assert_close(target(fit)["mean"], TRUTH, 0.06)
    assert ((target(fit).lower < TRUTH) & (target(fit).upper > TRUTH)).all()
    again = fit.predict(deaths.take(~deaths.labelled))
    assert_close(target(again)["mean"], target(fit)["mean"], 2e-3)


def test_the_user_can_say_how_deaths_were_labelled():
    deaths = read("only_injuries_labelled")
    pooled, apart = (fitted(deaths, labelled=how) for how in ("random", "selected"))
    assert not pooled.layout.selected and "pools them all the same" in pooled.warnings[0]
    assert not apart.warnings and any("only as themselves" in note for note in apart.notes)
    assert pooled.probabilities().Injury.sum() > 1.5 * apart.probabilities().Injury.sum()


@pytest.mark.parametrize(("name", "word", "count"), [("undetermined", "Undetermined", 30), ("unknown", "Unknown", 100)])
@pytest.mark.parametrize("respelt", [None, "zz top"])
def test_a_word_for_no_cause_is_no_cause(name, word, count, respelt):
    deaths = read(name)
    if respelt:
        deaths, word = replace(deaths, causes=deaths.causes.rename_categories({word: respelt})), respelt
    fit = fitted(deaths)
    assert_close(target(fit)["mean"], target(clean())["mean"])
    assert f"its {count} deaths in 'T' count as unlabelled" in fit.warnings[0] and "--keep-label" in fit.warnings[0]
    assert word in fitted(deaths, keep_labels=[word]).layout.causes


def test_swapped_codes_are_named_by_fit_and_by_predict(tmp_path):
    deaths = read("target_reversed")
    clean().save(tmp_path / "fit.nc")
    saved, new = dt.load(tmp_path / "fit.nc"), deaths.take(~deaths.labelled)
    for fit in (
        fitted(deaths),
        saved.predict(new),
        replace(saved, groups={"state": saved.groups["state"]}).predict(new),
    ):
        for words in ("answers in T fit no mix of causes", "'s10' (88% yes", "seem to be swapped"):
            assert words in fit.warnings[0]
    assert not clean().warnings


def test_renamed_items_are_counted_and_matched():
    deaths = read("sources", "target_renamed_items")
    for fit in (fitted(deaths), clean().predict(read("target_renamed_items"))):
        for words in ("shares 1 of", "has 11 that they lack", "'grp-s1' for 's1'", "'grp-s5' for 's5'"):
            assert words in fit.warnings[0]


def test_empty_interviews_are_counted_and_marked():
    fit = fitted(read("empty_interviews"))
    assert "3 unlabelled deaths had no answers: 'T97', 'T98', 'T99'" in fit.warnings[0]
    table = fit.assignments()
    assert table.columns[-1] == "n_answers" and table.n_answers.tolist() == [12] * 97 + [0] * 3


@pytest.mark.parametrize("preset", ["robust", "paper"])
def test_a_man_is_never_given_a_maternal_death_once_it_is_ruled_out(preset):
    deaths = read("men_and_maternal", covariates=["sex"])
    men = (deaths.covariates.sex == "male")[~deaths.labelled].to_numpy()
    free, ruled = (fitted(deaths, preset, rule_out=rules) for rules in ([], ["maternal:Sex=MALE"]))
    assert free.probabilities().Maternal[men].max() > 0.2
    assert any("--rule-out 'Maternal:sex=male'" in note for note in free.notes)
    for fit in (ruled, ruled.predict(deaths.take(~deaths.labelled))):
        assert fit.probabilities().Maternal[men].max() == 0 < fit.probabilities().Maternal[~men].min()
        assert not any("--rule-out" in note for note in fit.notes)


def test_the_flags_reach_the_fit_and_the_prediction(run, tmp_path):  # noqa: F811
    frame = pd.read_csv(CASES / "weights.csv").assign(sex=pd.read_csv(CASES / "men_and_maternal.csv").sex)
    frame.to_csv(tmp_path / "all.csv", index=False)
    frame[frame.site == "T"].to_csv(tmp_path / "new.csv", index=False)
    flags = "--weight-column Weight --rule-out Maternal:sex=male --labelled selected --preset two-stage --restarts 1"
    run(f"fit {tmp_path}/all.csv --out {tmp_path}/fit {flags}")
    run(f"predict {tmp_path}/fit/fit.nc {tmp_path}/new.csv --out {tmp_path}/new")
    fit, again = (dt.load(tmp_path / name / "fit.nc") for name in ("fit", "new"))
    assert (fit.options.weight_column, fit.options.rule_out) == ("weight", ("Maternal:sex=male",))
    assert_close(target(again)["mean"], target(fit)["mean"], 1e-3)
    assert np.abs(target(fit)["mean"] - target(clean())["mean"]).max() > 0.005
    assert fit.profiles().symptom.values.tolist() == [f"s{number}" for number in range(12)]


@pytest.mark.slow
def test_on_phmrc_labelled_injuries_do_not_swamp_mexico(phmrc_folder):
    deaths = dt.read_deaths(phmrc_folder / "deaths.csv")
    injury, mexico = np.isin(deaths.causes, INJURIES), np.asarray(deaths.domains == "Mexico")
    model = dt.DoubleTree(*(dt.read_tree(phmrc_folder / f"{kind}_tree.csv") for kind in ("domain", "cause")), 1)
    fit = model.fit(deaths.hide(mexico & ~injury))
    mean = fit.csmf().query("domain == 'Mexico'").set_index("cause")["mean"]
    truth = pd.Series(deaths.causes[mexico]).value_counts(normalize=True)[mean.index]
    assert fit.layout.selected == ("Mexico",) and dt.metrics.csmf_accuracy(mean, truth) > 0.746
