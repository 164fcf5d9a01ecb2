from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import ppl_doubletree as dt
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
    assert_same_results(
        fitted(), fitted(preset="two-stage", conditional=True, shrink_csmf=True, transfer_error=True), 0
    )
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
    robust, plain = (quiet_fit(make_model(preset), deaths) for preset in ("robust", "two-stage"))
    tuned = robust.diagnostics["calibration"]
    assert (tuned["latent_class_weight"], tuned["regression_weight"], tuned["shrinkage"]) == (1, 0, 0)
    assert_close(robust.csmf()["mean"], plain.csmf()["mean"], 0.002)
    np.testing.assert_allclose(robust.csmf().sd, plain.csmf().sd, rtol=0.15)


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


@pytest.mark.parametrize(("n", "words"), [(240, "random folds"), (30, "could not be tuned")])
def test_with_one_source_the_fit_says_that_transfer_error_is_unknown(n, words):
    with pytest.warns(dt.FitWarning, match=words):
        fit = make_model("robust").fit(make_deaths(n, domains=("d0", "d1")), restarts=1)
    assert np.isfinite(fit.csmf().sd).all()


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


def test_a_site_unlike_any_in_tuning_is_not_shrunk_towards_the_sources():
    deaths = misreported()
    extreme = deaths.take(np.asarray(deaths.causes == "a"))
    with pytest.warns(dt.FitWarning, match="further from the sources"):
        table = fitted().predict(replace(extreme, domains=pd.Categorical(["new"] * len(extreme)))).csmf()
    assert table.query("domain == 'new' and cause == 'a'")["mean"].item() > 0.7
