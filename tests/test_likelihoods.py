"""Likelihood terms, through the two in examples/."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from scipy.special import logit, polygamma

import ppl_doubletree as dt
from examples import measurement, missingness
from ppl_doubletree.report.page import fit_report
from tests.helpers import assert_close, assert_same_results, make_deaths, make_model, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::ppl_doubletree.errors.FitWarning")
EXAMPLES = pytest.mark.parametrize("example", [measurement, missingness], ids=["measurement", "missingness"])
QUICK = {"restarts": 1, "tolerance": 1e-6}


def target(fit):
    return fit.csmf().query("domain == 'target'")


class ByClass(dt.Likelihood):
    columns = ("age",)

    def priors(self, one):
        return {"usual_age": ("cause class", dist.Normal(50 * one, 20))}

    def log_prob(self, values, data):
        return dist.Normal(values["usual_age"], 10).log_prob(data.columns["age"][:, None, None])


@EXAMPLES
def test_an_example_recovers_its_truth_and_improves_the_csmf(example):
    gains = []
    for seed in range(3):
        deaths = example.simulate(seed)
        truth = pd.Series(deaths.causes[deaths.domains == "target"]).value_counts(normalize=True, sort=False)
        plain, fit = (
            dt.DoubleTree(n_classes=1, preset="two-stage", likelihoods=terms).fit(deaths.hide("target"), **QUICK)
            for terms in ([], [example.TERM])
        )
        for name, value in example.TRUTH.items():
            assert_close(fit.effects()[f"{name}_mean"], value, 0.25 if example is measurement else 0.15, name)
        gains.append(np.subtract(*(dt.metrics.csmf_accuracy(target(own)["mean"], truth) for own in (fit, plain))))
        assert target(fit).sd.mean() < target(plain).sd.mean()
        first_stage = fit.elbo()[: fit.diagnostics["stage_sweeps"][0]]
        assert fit.diagnostics["converged"] and first_stage.diff().min() > -1e-8
    assert np.mean(gains) > 0.01


@EXAMPLES
@pytest.mark.slow
def test_cavi_and_svi_agree_with_nuts(example):
    model = dt.DoubleTree(n_classes=1, preset="paper", likelihoods=[example.TERM])
    deaths = example.simulate(0, 150).hide("target")
    nuts = model.fit(deaths, method="nuts", chains=1, warmup=30, draws=200, max_tree_depth=3, **QUICK)
    cavi = model.fit(deaths, **QUICK)
    assert_close(target(cavi).sd / target(nuts).sd, np.ones(3), 0.25)  # an sd from 200 draws errs by about 7%
    for fit in (cavi, model.fit(deaths, method="svi", steps=60, draws=100, **QUICK)):
        assert_close(target(fit)["mean"], target(nuts)["mean"], 0.02)
        for name in example.TRUTH:
            mean, sd = (nuts.effects()[f"{name}_{part}"] for part in ("mean", "sd"))
            assert np.abs((fit.effects()[f"{name}_mean"] - mean) / sd).max() < 1


@EXAMPLES
def test_with_every_cause_known_the_sds_are_the_textbooks(example):
    deaths = example.simulate(0, 150)
    fit = dt.DoubleTree(n_classes=1, likelihoods=[example.TERM]).fit(deaths, **QUICK)
    effects = fit.effects()
    if example is measurement:
        measured = deaths.covariates.marker.notna().groupby(deaths.causes.codes).sum().to_numpy()
        ratio = effects.level_sd / (effects.spread_mean.item() / np.sqrt(measured))
    else:  # on the logit scale, where the factor is Gaussian. The posterior is a Beta
        mean, size = effects.unanswered_mean, np.bincount(deaths.causes.codes)[:, None] + 2
        exact = np.sqrt(polygamma(1, mean * size) + polygamma(1, (1 - mean) * size))
        ratio = logit(fit.groups["new_sites"].unanswered).std(["chain", "draw"]) / exact
    assert_close(ratio, np.ones(ratio.shape), 0.15)


def test_the_closed_form_is_where_the_gradient_steps_lead():
    class Unsolved(missingness.Missingness):
        update = dt.Likelihood.update

    deaths = missingness.simulate(0, 80).hide("target")
    fits = [
        dt.DoubleTree(preset="paper", likelihoods=term).fit(deaths, **QUICK) for term in (missingness.TERM, Unsolved())
    ]
    assert_same_results(*fits, 1e-4)


@pytest.mark.parametrize("settings", [{}, {"method": "svi", "steps": 15, "draws": 20}], ids=["cavi", "svi"])
def test_a_fit_is_saved_without_its_code_and_predicts_once_it_is_given_again(settings, tmp_path):
    deaths = make_deaths(120, 5)
    deaths = replace(
        deaths, covariates=deaths.covariates.assign(age=deaths.covariates.age + 15 * (np.arange(120) // 4 % 3))
    )
    model = make_model("two-stage", covariates=["sex"], likelihoods=[ByClass()])
    fit, new = quiet_fit(model, deaths, **settings, **QUICK), deaths.take(~deaths.labelled)
    assert fit.effects().usual_age_mean.dims == ("cause", "class")
    assert_close(fit.effects().usual_age_mean.mean("class"), [50, 65, 80], 6)
    fit.save(tmp_path / "fit.nc")
    bare = dt.load(tmp_path / "fit.nc")
    assert bare == fit and "ByClass(age)" in str(fit)
    with pytest.raises(dt.InputError, match=r"ByClass\(age\).*likelihoods="):
        bare.predict(new)
    loaded = dt.load(tmp_path / "fit.nc", likelihoods=[ByClass()])
    assert_close(loaded.predict(new).probabilities(), fit.probabilities(), 5e-3)
    older = replace(new, covariates=new.covariates.assign(age=new.covariates.age + 40))
    assert np.abs(loaded.predict(older).probabilities() - fit.probabilities()).max().max() > 0.05
    if settings:
        assert "usual_age" in loaded.to_arviz(deaths).posterior and "ByClass(age)" in fit_report(fit)


def faulty(**parts):
    return [type("Faulty", (ByClass,), parts)()]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihoods": [ByClass]}, "instances of subclasses"),
        ({"likelihoods": [ByClass()], "n_classes": "sparse"}, "as a number"),
        ({"likelihoods": [ByClass(), ByClass()]}, "already has something called 'usual_age'"),
        ({"likelihoods": faulty(columns=("sex",))}, "holds text"),
        ({"likelihoods": faulty(columns=("weight",))}, "no covariate 'weight'"),
        ({"likelihoods": faulty(priors=lambda _, one: {"x": ("class", dist.Normal(one, 1))})}, "axes of 'x'"),
        ({"likelihoods": faulty(priors=lambda _, one: {"x": ("", dist.Poisson(one))})}, "one real number"),
        ({"likelihoods": faulty(log_prob=lambda _, values, data: data.columns["age"])}, "must have the axes"),
        ({"likelihoods": faulty(log_prob=lambda _, v, data: (-data.columns["age"]).log()[:, None, None])}, "death i0"),
        ({"likelihoods": faulty(update=lambda _, data, weight: {"usual_age": weight.sum(0)})}, "lowered the ELBO"),
    ],
)
def test_a_term_that_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(dt.InputError, match=message):
        dt.DoubleTree(**options).fit(make_deaths(48, 3), **QUICK)
