from dataclasses import replace

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import ppl_doubletree as dt
from examples import measurement
from ppl_doubletree.robust.members import FittedModel
from tests.helpers import assert_close, assert_same_results, make_deaths, make_model, quiet_fit

QUICK = {"restarts": 1, "tolerance": 1e-4}
TRUE = make_deaths(360, signal=0.6, follow_ups=3, classes=1, hide=())
HIDDEN = np.asarray(TRUE.domains == "d0")


def with_marker(level):
    """A measurement around each death's `level`, which one death in five lacks."""
    rng = np.random.default_rng(0)
    marker = np.where(rng.random(len(TRUE)) < 0.2, np.nan, rng.normal(level, 0.8))
    return replace(TRUE, covariates=TRUE.covariates.assign(marker=marker)).hide("d0")


def top_cause(fit):
    return np.mean(fit.assignments().cause1 == np.asarray(TRUE.causes[HIDDEN]))


def test_a_term_counts_in_full_where_the_classes_do_not_and_a_saved_fit_predicts(tmp_path):
    deaths, how = with_marker(2.5 * TRUE.causes.codes), {"n_classes": 1, "covariates": ["sex"]}
    fit, plain = (
        quiet_fit(make_model("robust", likelihoods=terms, **how), deaths, **QUICK) for terms in ([measurement.TERM], [])
    )
    tuning = fit.diagnostics["calibration"]
    assert tuning["latent_class_weight"] < 0.5 and tuning["term_weight"] > 0.8
    assert top_cause(fit) > max(0.8, top_cause(plain) + 0.15)
    fit.save(tmp_path / "fit.nc")
    assert_same_results(
        dt.load(tmp_path / "fit.nc", likelihoods=[measurement.TERM]).predict(deaths.take(HIDDEN)), fit, 1e-4
    )


def test_a_term_that_does_not_travel_between_sites_is_given_little_weight():
    deaths = with_marker(2.5 * ((TRUE.causes.codes + (TRUE.domains.codes > 1)) % 3))
    deaths = deaths.take(np.asarray(deaths.domains != "d3"))
    fit = quiet_fit(make_model("robust", n_classes=1, likelihoods=[measurement.TERM]), deaths, **QUICK)
    assert fit.diagnostics["calibration"]["term_weight"] < 0.1 and any("did little" in text for text in fit.warnings)


class ByClass(dt.Likelihood):
    columns = ("age",)

    def priors(self, one):
        return {"usual": ("cause class", dist.Normal(50 * one, 20))}

    def log_prob(self, values, data):
        return dist.Normal(values["usual"], 10).log_prob(data.columns["age"][:, None, None])


def test_a_terms_evidence_is_its_density_given_the_answers():
    problem = make_model("robust", likelihoods=[ByClass()]).problem(make_deaths(12, 3, missing=0))
    rng, deaths = np.random.default_rng(0), problem.observations
    profile, usual = torch.tensor(rng.normal(size=(3, 2, 3))), torch.tensor(rng.normal(50, 10, (3, 2)))
    weight = torch.tensor(rng.dirichlet([1, 1], (3, 4)))
    found = FittedModel(problem.spec, profile, weight.log(), {"usual": (usual, usual)}).term_evidence(deaths, 1)
    answers = weight[:, 1] * (deaths.answers[:, None, None] * profile).sigmoid().prod(3)
    age = dist.Normal(usual, 10).log_prob(deaths.covariates[:, :, None]).exp()
    assert_close(found.exp(), (answers * age).sum(2) / answers.sum(2))


@pytest.mark.slow
def test_a_term_of_the_classes_runs_with_two_of_them():
    fit = quiet_fit(make_model("robust", likelihoods=[ByClass()]), make_deaths(200), **QUICK)
    assert_close(fit.probabilities().sum(axis=1), np.ones(50))
