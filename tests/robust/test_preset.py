from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import ppl_doubletree as dt
from ppl_doubletree.options import PRESETS
from ppl_doubletree.report.page import fit_report
from ppl_doubletree.results.confusion import confused_pairs
from ppl_doubletree.robust import layer
from ppl_doubletree.robust.recipe import RECIPE
from tests.helpers import assert_close, assert_same_results, make_deaths, make_model, quiet_fit


@cache
def misreported():
    """Sites that report each symptom in their own way, and questions asked twice."""
    deaths = dt.simulate(
        1,
        cause_tree=dt.Tree.star("abcdefgh"),
        symptoms=20,
        n_deaths=250,
        csmf_prior=4.0,
        profile_variance=0.5,
        reporting_offsets=True,
        effect_variance=0.5,
    ).deaths
    twice = (*deaths.symptoms, *(f"{name} again" for name in deaths.symptoms[:10]))
    return replace(deaths, symptoms=twice, answers=np.hstack([deaths.answers, deaths.answers[:, :10]]))


@cache
def fitted(**options):
    deaths = misreported()
    return quiet_fit(dt.DoubleTree(**options), deaths.hide(deaths.domains.categories[0]))


def test_robust_is_the_default_for_cavi_and_only_a_set_of_options():
    assert fitted().options.preset == "robust" and dt.DoubleTree().options_for("nuts").preset == "paper"
    assert_same_results(fitted(), fitted(preset="two-stage", **PRESETS["robust"]), 0)
    assert_same_results(
        fitted(conditional=False, shrink_csmf=False, transfer_error=False), fitted(preset="two-stage"), 0
    )
    with pytest.raises(dt.InputError, match="not a posterior"):
        dt.DoubleTree(preset="robust").fit(misreported(), method="nuts")


def test_where_the_model_is_wrong_robust_beats_two_stage_and_its_intervals_hold():
    how = {"presets": ["robust", "two-stage"], "baselines": False, "resamples": 0, "jobs": 1, "restarts": 1}
    robust, plain = dt.evaluate(dt.DoubleTree(), misreported(), **how).summary().itertuples()
    assert robust.csmf_accuracy > plain.csmf_accuracy and robust.log_loss < plain.log_loss
    assert robust.coverage > 0.85 > plain.coverage


def test_where_the_model_is_right_robust_is_the_bayesian_answer():
    deaths = make_deaths(1200, 16, signal=1.0)
    robust, plain = quiet_fit(make_model("robust"), deaths), quiet_fit(make_model("two-stage"), deaths, method="ep")
    tuned = robust.diagnostics["calibration"]
    assert (tuned["latent_class_weight"], tuned["dependence_weight"], tuned["regression_weight"]) == (1, 0, 0)
    assert robust.diagnostics["shift"]["d0"]["shift"] == 0
    assert_close(robust.csmf()["mean"], plain.csmf()["mean"], 0.002)
    np.testing.assert_allclose(robust.csmf().sd, plain.csmf().sd, rtol=0.15)


def test_a_fit_saves_its_recipe_and_predicts_by_that(monkeypatch):
    fit = fitted()
    deaths, other = misreported().take(np.asarray(misreported().domains == fit.targets[0])), {"common_error": 0.5}
    assert fit.diagnostics["recipe"] == RECIPE._asdict() and len(RECIPE) <= 12
    monkeypatch.setattr(layer, "RECIPE", RECIPE._replace(**other))
    assert_same_results(fit.predict(deaths.hide(fit.targets[0])), fit, 1e-4)
    altered = replace(fit, diagnostics=fit.diagnostics | {"recipe": RECIPE._asdict() | other})
    assert (altered.predict(deaths).csmf().sd - fit.csmf().sd).max() > 0.01


def test_transfer_error_widens_the_targets_intervals_and_changes_nothing_else():
    wide, narrow = fitted().csmf(), fitted(transfer_error=False).csmf()
    target = wide.domain == fitted().targets[0]
    assert (wide.sd[target] > 1.2 * narrow.sd[target]).all()
    assert_close(wide["mean"], narrow["mean"])
    assert_close(wide.sd[~target], narrow.sd[~target])


def test_the_order_of_rows_and_columns_and_the_precision_do_not_matter():
    deaths = misreported().hide(fitted().targets[0])
    rng = np.random.default_rng(0)
    columns = rng.permutation(len(deaths.symptoms))
    shuffled = replace(
        deaths, symptoms=tuple(np.array(deaths.symptoms)[columns].tolist()), answers=deaths.answers[:, columns]
    )
    assert_same_results(fitted(), quiet_fit(dt.DoubleTree(), shuffled.take(rng.permutation(len(deaths)))), 1e-9)
    assert_close(fitted().csmf()["mean"], quiet_fit(dt.DoubleTree(), deaths, dtype="float32").csmf()["mean"], 1e-3)


def test_labelled_deaths_in_the_target_narrow_its_intervals():
    deaths, target = misreported(), fitted().targets[0]
    partly = quiet_fit(dt.DoubleTree(), deaths.hide((deaths.domains == target) & (np.arange(len(deaths)) % 2 == 0)))
    before, after = (fit.csmf().set_index("domain").loc[target] for fit in (fitted(), partly))
    assert after.sd.mean() < 0.7 * before.sd.mean()
    assert after["mean"].sum() == pytest.approx(1)


def test_with_too_few_labelled_deaths_the_fit_says_so():
    with pytest.warns(dt.FitWarning, match="could not be tuned"):
        fit = make_model("robust").fit(make_deaths(30, domains=("d0", "d1")), restarts=1)
    assert np.isfinite(fit.csmf().sd).all()


def test_without_the_conditional_term_there_is_no_regression():
    fit = fitted(conditional=False)
    assert fit.diagnostics["calibration"]["regression_weight"] == 0
    assert fit.diagnostics["calibration"]["dependence_weight"] > 0.5
    assert "regression.coefficients" not in fit.groups["calibration"]


def test_the_profiles_and_the_distances_are_those_of_the_classes_alone():
    plain = fitted(preset="two-stage")
    assert_close(fitted().tables.profile, plain.tables.profile)
    assert_close(fitted().dissimilarity().distance, plain.dissimilarity().distance)
    assert "dependence_effect_mean" in fitted().effects() and "csmf" in fitted().to_arviz().posterior


def test_a_model_that_is_asked_for_every_parent_gives_them_to_pyro():
    assert dt.DoubleTree(dependence="all").problem(misreported()).spec.dependence is not None
    assert not dt.DoubleTree(reporting_offsets=False).options.adapt


@pytest.mark.parametrize(
    ("options", "data"),
    [
        ({}, {"hide": ()}),
        ({"n_classes": 1}, {"hide": ("d0", "d1")}),
        ({"n_classes": "sparse", "max_classes": 2}, {"causes": ("a", "b")}),
        ({"n_classes": "auto", "max_classes": 2, "cause_tree": None}, {"causes": ("a",)}),
        ({"covariates": ["age"], "strata": ["sex"], "dependence": 1, "reporting_offsets": True}, {"missing": 0.6}),
        ({"cut": False}, {"missing": 1.0}),
    ],
)
def test_odd_shapes_give_fractions_and_a_fit_that_loads(options, data, tmp_path):
    fit = quiet_fit(make_model("robust", **options), make_deaths(160, **data), tolerance=1e-6)
    table = fit.csmf()
    assert_close(table.groupby("domain")["mean"].sum(), np.ones(4))
    assert ((table.lower <= table["mean"]) & (table["mean"] <= table.upper)).all()
    assert_close(fit.probabilities().sum(axis=1), np.ones(len(fit.probabilities())))
    fit.save(tmp_path / "fit.nc")
    assert dt.load(tmp_path / "fit.nc") == fit


@cache
def one_source():
    """A fit to one site, and more deaths like its own."""
    causes = dt.Tree.star("abcde")
    deaths = dt.simulate(2, cause_tree=causes, symptoms=25, n_deaths=500, n_classes=1, csmf_prior=20.0).deaths
    first = np.arange(len(deaths)) % 2 == 0
    deaths = replace(deaths, domains=pd.Categorical(np.where(first, "source", "target")))
    return quiet_fit(dt.DoubleTree(), deaths.take(first)), deaths.take(~first)


def test_an_outbreak_with_ordinary_reporting_is_believed():
    fit, deaths = one_source()
    surge = deaths.take(np.asarray(deaths.causes == "a") | (np.arange(len(deaths)) % 6 == 0))
    found, truth = fit.predict(surge), np.mean(surge.causes == "a")
    row = found.csmf().query("domain == 'target' and cause == 'a'").iloc[0]
    assert truth > 0.5 and row.lower < truth < row.upper and abs(row["mean"] - truth) < 0.03
    assert found.diagnostics["shift"]["target"]["ratio"] < 2
    assert "taken at face value" in fit_report(found)


def test_with_one_source_a_change_in_reporting_is_measured_learned_and_reported():
    fit, deaths = one_source()
    answers, changed = deaths.answers.copy(), np.argsort(abs((deaths.answers == 1).mean(0) - 0.4))[:3]
    answers[::3, changed] = answers[1::3, changed] = 1
    names = {deaths.symptoms[column] for column in changed}
    plain, found = fit.predict(deaths), fit.predict(replace(deaths, answers=answers))
    seen = found.diagnostics["shift"]["target"]
    assert seen["ratio"] > 20 and seen["worth"] < 0.1 * len(deaths)
    assert {row["symptom"] for row in seen["symptoms"][:3]} == names
    assert set(found.effects().reporting_offset_mean.sel(domain="target").to_series().nlargest(3).index) == names
    before, after = (each.csmf().query("domain == 'target'").sd.mean() for each in (plain, found))
    assert after > before
    assert f"differ most are {seen['symptoms'][0]['symptom']} (" in fit_report(found)
    kept = found.predict(replace(deaths, answers=answers).take(np.arange(5)), keep_csmf=True)
    assert_close(kept.probabilities(), found.probabilities()[:5])


def test_the_report_gives_the_sum_of_two_causes_that_the_answers_cannot_tell_apart():
    fit, deaths = one_source()
    assert "cannot tell" not in fit_report(fit.predict(deaths))
    frame = make_deaths(900, 16, hide=(), signal=2.0).to_frame().astype({"cause": str})
    frame.loc[(frame.cause == "a") & (np.random.default_rng(0).random(len(frame)) < 0.5), "cause"] = "a twin"
    twins = quiet_fit(dt.DoubleTree(), dt.Deaths.from_frame(frame, covariates=["age", "sex"]).hide("d0"), restarts=1)
    ((first, second, mean, lower, upper),) = confused_pairs(twins, "d0")
    alone = twins.csmf().query("domain == 'd0' and cause == 'a'").iloc[0]
    assert (first, second) == ("a", "a twin") and lower < mean < upper
    assert lower < frame[frame.domain == "d0"].cause.isin([first, second]).mean() < upper
    assert upper - lower < 0.6 * (alone.upper - alone.lower)
    assert f"cannot tell a from a twin. Together they have {mean:.1%}" in fit_report(twins)


def test_vague_profiles_that_dilute_a_dominant_cause_get_a_warning():
    csmf = np.full((2, 12), 1 / 12)
    csmf[1] = 0.2 * csmf[1] + 0.8 * np.eye(12)[0]
    trees = {"domain_tree": dt.Tree.star(["source", "target"]), "cause_tree": dt.Tree.star("abcdefghijkl")}
    how = {"n_deaths": {"source": 36, "target": 300}, "symptoms": 60, "n_classes": 1, "truth": {"csmf": csmf}}
    deaths = dt.simulate(0, **trees, **how, profile_variance={"root": 1.0, "other": 0.5}).deaths
    fit = quiet_fit(dt.DoubleTree(**trees, n_classes=1), deaths.hide("target"))
    assert fit.csmf().query("domain == 'target'")["mean"].max() < 0.7
    assert any("even mix" in text for text in fit.warnings)
    assert not any("even mix" in text for text in one_source()[0].predict(one_source()[1]).warnings)
