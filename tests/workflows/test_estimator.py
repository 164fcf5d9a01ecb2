"""Whole fits, as a user asks for them."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ppl_doubletree import ConvergenceWarning, DoubleTree, FitWarning, InputError, Tree
from tests.helpers import (
    VARIANTS,
    assert_close,
    assert_same_results,
    deaths_of,
    make_deaths,
    make_model,
    quiet_fit,
)

PRESETS = pytest.mark.parametrize("preset", ["paper", "two-stage"])
# Fixed variances converge in few sweeps.
FIXED = {"stick_variance": 2.0, "profile_variance": 2.0, "effect_variance": 0.5}


def assert_sound(fit):
    for name, table in fit.tables.data_vars.items():
        assert np.isfinite(table).all(), name
    assert_close(fit.tables.probability.sum("cause"), np.ones(fit.tables.sizes["death"]))
    csmf = fit.csmf()
    assert_close(csmf.groupby("domain")["mean"].sum(), np.ones(len(fit.layout.domains)))
    assert ((csmf.lower >= 0) & (csmf.lower <= csmf["mean"]) & (csmf["mean"] <= csmf.upper)).all()
    for trace in np.split(fit.elbo().to_numpy(), np.cumsum(fit.diagnostics["stage_sweeps"])[:-1]):
        assert (np.diff(trace) >= -1e-8).all()


@PRESETS
def test_hidden_causes_are_recovered_in_input_order(preset):
    truth = make_deaths(240, 20, hide=())
    fit = make_model(preset).fit(truth.hide("d0"), restarts=2)
    assert_sound(fit)
    hidden = np.asarray(truth.domains == "d0")
    assert list(fit.probabilities().index) == list(truth.ids[hidden])
    assert (fit.assignments().cause1 == np.asarray(truth.causes)[hidden]).mean() > 0.9
    assert fit.diagnostics["converged"]
    assert fit.warnings == ()


@pytest.mark.parametrize(("preset", "variant"), [("paper", "base"), ("two-stage", "everything")])
def test_neither_a_second_run_nor_a_shuffle_changes_the_results(preset, variant):
    model, deaths = make_model(preset, **VARIANTS[variant]), make_deaths(72, 5, follow_ups=2)
    rng = np.random.default_rng(0)
    columns = rng.permutation(5)
    shuffled = replace(deaths, answers=deaths.answers[:, columns], symptoms=[deaths.symptoms[j] for j in columns])
    first, again, other = (
        quiet_fit(model, own, seed=3, max_sweeps=20) for own in (deaths, deaths, shuffled.take(rng.permutation(72)))
    )
    assert first == again
    assert first.layout == other.layout
    assert_same_results(first, other, 1e-10)
    assert_close(first.tables.profile, other.tables.profile, 1e-10)
    assert first.elbo()[0] != quiet_fit(model, deaths, seed=4, max_sweeps=1, correct_intervals=False).elbo()[0]


@PRESETS
@pytest.mark.parametrize("n_symptoms", [6, 2000])
def test_degenerate_answers_give_finite_results(preset, n_symptoms):
    deaths = make_deaths(36, n_symptoms)
    answers = deaths.answers.copy()
    answers[:, 0], answers[:, 1], answers[:, 2] = -1, 1, 0
    answers[:2] = -1  # one labelled death and one unlabelled
    fit = quiet_fit(make_model(preset), replace(deaths, answers=answers), restarts=1, max_sweeps=25)
    assert_sound(fit)
    assert_close(fit.profiles()[..., 0], np.full((3, 2), 0.5))
    assert fit.profiles()[..., 1].min() > 0.5 > fit.profiles()[..., 2].max()


@PRESETS
@pytest.mark.parametrize(
    "scenario", ["none hidden", "several hidden", "one domain", "one cause", "one class", "empty leaf", "two deaths"]
)
def test_each_labelling_scenario(preset, scenario):
    deaths = {
        "none hidden": make_deaths(48, hide=()),
        "several hidden": make_deaths(48, hide=("d0", "d2")),
        "one domain": make_deaths(48, domains=("only",)).hide(np.arange(48) > 30),
        "one cause": make_deaths(48, causes=("only",)),
        "one class": make_deaths(48),
        "empty leaf": make_deaths(48, domains=("d0", "d1")),
        "two deaths": deaths_of([[1], [0]], ["d1", "d0"], ["a", None]),
    }[scenario]
    trees = {"one domain": {"domain_tree": None}, "one cause": {"cause_tree": None}, "one class": {"n_classes": 1}}
    fit = quiet_fit(make_model(preset, **trees.get(scenario, {})), deaths, max_sweeps=25)
    assert_sound(fit)
    assert fit.targets == [name for name in fit.layout.domains if name in deaths.domains[~deaths.labelled]]
    assert len(fit.assignments()) == (~deaths.labelled).sum()
    if scenario == "empty leaf":
        assert_close(fit.csmf().query("domain == 'd3'")["mean"], [1 / 3] * 3)


def test_only_without_the_cut_do_unlabelled_deaths_move_the_profiles():
    deaths = make_deaths()
    alone = quiet_fit(make_model("two-stage", **FIXED), deaths.take(deaths.labelled))
    cut, full = (quiet_fit(make_model(preset, **FIXED), deaths) for preset in ("two-stage", "paper"))
    assert_close(cut.tables.profile, alone.tables.profile, 1e-10)
    assert abs(full.tables.profile - alone.tables.profile).max() > 0.01


def test_extensions_that_are_switched_off_change_nothing():
    deaths = make_deaths(48)
    base = quiet_fit(make_model("two-stage", **FIXED), replace(deaths, covariates=pd.DataFrame()), max_sweeps=13)
    one_stratum = replace(deaths, covariates=deaths.covariates.assign(year=2010.0))
    for options in (
        {"covariates": ["age", "sex"], "symptom_effects": "none", "weight_effects": False},
        {"symptom_effects": "tree", "strata": ["year"], "dependence": 0, "reporting_offsets": False},
        {"n_classes": {"a": 2, "b": 2}},
    ):
        fit = quiet_fit(make_model("two-stage", **FIXED, **options), one_stratum, max_sweeps=13)
        assert_same_results(fit, base, 1e-10)
        assert_close(fit.elbo(), base.elbo())


def test_effects_with_a_vanishing_prior_give_the_base_model():
    deaths = make_deaths(72, 6, follow_ups=1, classes=1)
    options = {**VARIANTS["everything"], **FIXED, "n_classes": 1, "strata": []}
    base = quiet_fit(make_model("two-stage", n_classes=1, **FIXED), deaths, tolerance=1e-13)
    fit = quiet_fit(make_model("two-stage", **{**options, "effect_variance": 1e-12}), deaths, tolerance=1e-13)
    assert_same_results(fit, base, 1e-4)
    assert_close(fit.elbo().iloc[-1], base.elbo().iloc[-1], 1e-4)


@pytest.mark.parametrize(
    ("preset", "options"),
    [
        ("paper", {}),
        ("two-stage", {"reporting_offsets": True, "strata": ["sex"]}),
        ("two-stage", {"n_classes": "sparse", "max_classes": 2}),
        ("two-stage", {"n_classes": "auto", "max_classes": 2}),
    ],
)
def test_fit_many_gives_what_fit_gives(preset, options, monkeypatch):
    from ppl_doubletree.workflows import estimator

    sizes, run_cavi = [], estimator.run_cavi
    monkeypatch.setattr(estimator, "run_cavi", lambda batch, *rest: sizes.append(len(batch)) or run_cavi(batch, *rest))
    two = options.get("n_classes") is None
    datasets = [make_deaths(144, 12, seed=1, classes=2), make_deaths(108, 12, seed=2, classes=2 if two else 1)]
    datasets[1] = datasets[1].hide("d2")
    model, settings = make_model(preset, **FIXED, **options), {"restarts": 2, "tolerance": 1e-11}
    many = model.fit_many(datasets, **settings)
    assert sizes == [2]
    for deaths, batched in zip(datasets, many, strict=True):
        alone = model.fit(deaths, **settings)
        assert list(batched.tables.class_count) == list(alone.tables.class_count)
        assert_same_results(batched, alone, 1e-4)


def test_fit_many_keeps_unlike_data_sets_apart_and_in_order():
    model = make_model("two-stage", n_classes=1)
    datasets = [make_deaths(24, 3), make_deaths(24, 3, hide=()), make_deaths(24, 4)]
    assert model.fit_many(datasets, tolerance=1e-3) == [model.fit(deaths, tolerance=1e-3) for deaths in datasets]
    assert model.fit_many([]) == []


@pytest.mark.parametrize(
    ("options", "groups"),
    [
        ({"pooling": "complete"}, [["d0", "d1", "d2", "d3"]]),
        ({"pooling": "none"}, [["d0"], ["d1"], ["d2"], ["d3"]]),
        ({"domain_groups": [["d0", "d1"], ["d2", "d3"]]}, [["d0", "d1"], ["d2", "d3"]]),
        ({"pooling": "complete", "slab_indicators": {"south": True}}, [["d0", "d1", "d3"], ["d2"]]),
    ],
)
def test_domains_share_class_weights_exactly_as_told(options, groups):
    fit = quiet_fit(make_model("two-stage", **FIXED, **options), make_deaths(), tolerance=1e-4)
    for table in (fit.class_weights().sel(cause="a", **{"class": 1}).to_pandas(), fit.domain_groups().loc["a"]):
        assert sorted(sorted(own.index) for _, own in table.groupby(table.round(12))) == groups


def test_adaptive_pooling_joins_like_siblings_and_parts_unlike_domains():
    rng = np.random.default_rng(0)
    domains = np.repeat(["d0", "d1", "d2", "d3"], 150)
    second = rng.random(600) < np.where(np.isin(domains, ["d0", "d1"]), 0.9, 0.2)
    deaths = deaths_of(rng.random((600, 10)) < np.where(second, 0.9, 0.1)[:, None], domains.tolist(), ["a"] * 600)
    fit = quiet_fit(make_model("two-stage", cause_tree=None, **FIXED), deaths)
    groups, weights = fit.domain_groups().loc["a"], fit.class_weights().sel(cause="a")
    assert groups.d0 == groups.d1 not in (groups.d2, groups.d3)
    larger = weights.isel({"class": weights.sel(domain="d0").values.argmax()}).sortby("domain")
    assert_close(larger, second.reshape(4, -1).mean(1), 0.03)


def test_priors_and_fixed_variances_reach_the_fit():
    options = {"csmf_prior": {"a": 11}, "slab_prior": (1e-2, 1e4), "stick_variance": 0.7}
    fit = quiet_fit(make_model("two-stage", profile_variance={"group": 0.3}, **options), make_deaths(), tolerance=1e-4)
    assert_close(fit.csmf().query("domain == 'd1'")["mean"], np.array([21, 11, 11]) / 43)
    assert fit.slab_probabilities().drop(columns="world").max().max() < 1e-3
    assert_close(fit.tables.stick_variance, [0.7] * 3)
    variance = fit.tables.profile_variance.to_pandas()
    assert variance["group"] == pytest.approx(0.3)
    assert abs(variance[["root", "other"]] - 2.25).min() > 0.01


@pytest.mark.parametrize("true_classes", [1, 2])
def test_auto_chooses_k_by_elbo_plus_log_k_factorial(true_classes):
    deaths = make_deaths(240, 12, classes=true_classes)
    fit = quiet_fit(make_model("two-stage", n_classes="auto", max_classes=3, **FIXED), deaths)
    evidence = fit.diagnostics["class_evidence"]
    assert fit.tables.sizes["class"] == int(max(evidence, key=evidence.get)) == true_classes
    three = quiet_fit(make_model("two-stage", n_classes=3, **FIXED), deaths)
    assert evidence["3"] == pytest.approx(three.elbo()[three.diagnostics["stage_sweeps"][0] - 1] + math.log(6))


def test_sparse_finds_each_causes_number_of_classes():
    fit = quiet_fit(make_model("two-stage", n_classes="sparse", **FIXED), make_deaths(600, 20, classes=(2, 1, 3)))
    assert fit.class_counts().idxmax(axis=1).to_dict() == {"a": 2, "b": 1, "c": 3}
    assert_close(fit.class_counts().sum(axis=1), np.ones(3))
    assert fit.profiles().notnull().all("symptom").sum("class").values.tolist() == [2, 1, 3]
    assert_close(fit.class_weights().sum("class"), np.ones((3, 4)))


def test_effects_are_recovered_under_their_own_names():
    deaths = make_deaths(1200, 5, classes=1, signal=0.5, hide=(), follow_ups=0)
    answers, rng = deaths.answers.copy(), np.random.default_rng(1)
    answers[:, 1] = rng.random(1200) < np.where(deaths.domains == "d2", 0.9, 0.5)
    answers[:, 2] = rng.random(1200) < 0.8
    answers[:, 3] = rng.random(1200) < np.where(answers[:, 2], 0.5, 0.12)
    model = make_model("two-stage", n_classes=1, covariates="age", reporting_offsets=True, dependence=1, **FIXED)
    effects = quiet_fit(model, replace(deaths, answers=answers), tolerance=1e-6).effects()
    assert_close(effects.covariate_effect_mean.sel(cause="a", term="age"), [1, 0, 0, 0, 0], 0.25)
    offsets = effects.reporting_offset_mean.sel(symptom="s0001").to_pandas()
    assert_close(offsets["d2"] - offsets.drop("d2"), [math.log(9)] * 3, 0.6)
    link = effects.sel(symptom="s0003").isel(slot=0)
    assert link.parent == "s0002"
    assert_close(link.dependence_effect_mean, 2, 0.5)


def test_each_stratum_has_its_own_csmf_and_the_domain_mixes_them():
    deaths = make_deaths(hide=())
    fit = quiet_fit(make_model("two-stage", n_classes=1, strata="sex"), deaths, tolerance=1e-3)
    counts = pd.crosstab(deaths.covariates.sex[deaths.domains == "d1"].values, deaths.causes[deaths.domains == "d1"])
    shares = (counts + 0.5).div((counts + 0.5).sum(axis=1), axis=0)
    assert_close(fit.csmf(by_stratum=True).query("domain == 'd1'")["mean"], shares.to_numpy().ravel())
    assert_close(fit.csmf().query("domain == 'd1'")["mean"], counts.sum(axis=1) @ shares / 30)


def test_a_cause_with_no_labelled_death_is_named():
    with pytest.warns(FitWarning, match="No labelled death has the cause b. .*cannot be trusted") as caught:
        fit = make_model("two-stage", **FIXED).fit(make_deaths(48, causes=("a", "c")), tolerance=1e-4)
    assert fit.warnings == tuple(str(warning.message) for warning in caught)
    assert caught[0].filename == __file__
    assert_sound(fit)


def test_a_fit_that_has_not_converged_says_so():
    with pytest.warns(ConvergenceWarning, match="after 3 sweeps.*--max-sweeps"):
        fit = make_model("two-stage").fit(make_deaths(48), max_sweeps=3)
    assert not fit.diagnostics["converged"]
    assert len(fit.elbo()) == 6


def test_missing_covariates_are_counted():
    deaths = make_deaths(48, 3)
    deaths.covariates.loc[:2, "age"] = np.nan
    with pytest.warns(FitWarning, match="age is missing for 3 deaths"):
        assert_sound(make_model("two-stage", n_classes=1, covariates="age").fit(deaths, tolerance=1e-3))


def test_a_site_that_captures_a_profile_gets_the_drift_warning():
    """Only the target asks ten more questions, and most of its deaths say yes to them all, whatever the cause."""
    deaths = make_deaths(240, 4, classes=1, signal=1, domains=("d0", "d1"))
    rng = np.random.default_rng(0)
    own_way = rng.random((240, 10)) < np.where(rng.random(240) < 0.8, 0.95, 0.05)[:, None]
    own_way = np.where(deaths.labelled[:, None], -1, own_way)
    deaths = deaths_of(np.hstack([deaths.answers, own_way]), deaths.domains, deaths.causes)
    with pytest.warns(FitWarning, match="CSMF of d0 has drifted.*reports symptoms in its own way"):
        make_model("paper", n_classes=1, **FIXED).fit(deaths)
    unshared, starved = quiet_fit(make_model("two-stage", n_classes=1, **FIXED), deaths).warnings
    assert "has 10 that they lack" in unshared and "starved" in starved


def test_progress_and_uncorrected_intervals():
    lines = []
    model, deaths = make_model("two-stage", **FIXED), make_deaths(48)
    fit = quiet_fit(model, deaths, progress=lines.append, correct_intervals=False, tolerance=1e-4)
    assert {line.partition(":")[0] for line in lines} >= {"Learning profiles", "Assigning causes"}
    assert fit.csmf().equals(fit.csmf(raw=True))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DoubleTree("sites.nwk"), "domain_tree must be a Tree"),
        (lambda: make_model("paper").fit(make_deaths().to_frame()), "Deaths.from_frame"),
        (lambda: make_model("paper").fit(make_deaths().hide(np.ones(120, bool))), "No death has a cause"),
        (lambda: make_model("paper").fit(make_deaths(), model=print), "no site 'csmf'"),
        (lambda: make_model("paper", cause_tree=Tree.star("ab")).fit(make_deaths()), "cause 'c' is not a leaf"),
        (lambda: make_model("paper", covariates="height").fit(make_deaths()), "no covariate 'height'"),
        (lambda: make_model("paper").fit(make_deaths(), sweeps=3), "no option 'sweeps'"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
