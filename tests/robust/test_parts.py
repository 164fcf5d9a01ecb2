import re
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from sklearn.linear_model import LogisticRegression

from ppl_doubletree.model.conditional import conditional_model, regressors
from ppl_doubletree.model.spec import Observations
from ppl_doubletree.robust.folds import HeldOut, _partition
from ppl_doubletree.robust.recipe import RECIPE
from ppl_doubletree.robust.regression import fit_regression
from ppl_doubletree.robust.tuning import stack
from tests.helpers import assert_close, deaths_of, make_deaths, make_model


def gaussian_deaths(n, mix, seed):
    """Causes, and the exact log-likelihoods of a noisy measurement of them."""
    rng = np.random.default_rng(seed)
    cause = rng.choice(len(mix), n, p=mix)
    seen = np.eye(len(mix))[cause] + rng.normal(size=(n, len(mix)))
    return torch.tensor(cause), torch.tensor(seen)


def test_the_regression_is_the_mode_of_its_pyro_model():
    problem = make_model("robust", covariates=["age"]).problem(make_deaths(301, hide=(), signal=0.7))
    found = fit_regression(problem.spec, problem.observations)

    def slope(coefficients):
        point = coefficients.T.clone().requires_grad_()
        model = pyro.condition(conditional_model, {"coefficients": point})
        trace = pyro.poutine.trace(model).get_trace(problem.spec, problem.observations, found.centre, found.prior_sd)
        return float(torch.autograd.grad(trace.log_prob_sum(), point)[0].abs().max())

    assert slope(found.coefficients) < 0.1 < 5 < slope(found.coefficients * 0)


def test_with_equal_cause_mixes_the_regression_is_scikit_learns():
    problem = make_model("robust").problem(make_deaths(240, hide=(), signal=0.7))
    found = fit_regression(problem.spec, problem.observations)
    scaled = (regressors(problem.observations, found.centre) * found.prior_sd).numpy()
    other = LogisticRegression(C=1, fit_intercept=False, tol=1e-10).fit(scaled, problem.observations.cause)
    assert_close(found.log_likelihood(problem.observations).softmax(1), other.predict_proba(scaled), 3e-3)


def test_a_symptom_that_marks_a_site_is_held_tight_and_not_taken_for_its_commonest_cause():
    rng = np.random.default_rng(0)
    domains = np.repeat(["d0", "d1"], 600)
    causes = np.where(rng.random(1200) < np.where(domains == "d0", 0.9, 0.1), "a", "b")
    answers = np.stack([domains == "d0", rng.random(1200) < np.where(causes == "a", 0.7, 0.3)], 1).astype(np.int8)
    problem = make_model("robust").problem(deaths_of(answers, domains.tolist(), causes.tolist()))
    found = fit_regression(problem.spec, problem.observations)
    marker, true_sign = (found.coefficients[:2, 0] - found.coefficients[:2, 1]).tolist()
    assert abs(marker) < 0.1 and true_sign > 1
    assert found.prior_sd[0] < found.prior_sd[1]


def units(scales):
    """Three held-out units, whose members are the true log-likelihoods times a scale, noise (None), or absent (0)."""
    found, noise = [], torch.tensor(np.random.default_rng(9).normal(size=(1500, 3)))
    for seed in range(3):
        cause, seen = gaussian_deaths(1500, np.ones(3) / 3, seed)
        members = torch.stack([noise if scale is None else seen * scale for scale in scales], -1)
        found.append(HeldOut(members, Observations(*[cause] * 5), None, torch.ones(1, 1, 3), None, seed, None, None))
    return found


@pytest.mark.parametrize(
    ("scales", "expected", "tolerance"),
    [((1, None, None), [1, 0, 0], 0), ((4, 0, 0), [0.25, 0, 0], 0.03), ((None, 2, 2), [0, 0.25, 0.25], 0.04)],
)
def test_stacking_undoes_overconfidence_and_leaves_a_right_model_alone(scales, expected, tolerance):
    assert_close(stack(units(scales)), expected, tolerance)


@pytest.mark.parametrize(
    ("sizes", "by_domain", "folds"),
    [
        ([50] * 3, True, 3),
        ([50, 50], True, 2),
        ([50] * 20, True, 3),
        ([900, 30, 30, 5], True, 2),
        ([900, 30], False, 3),
        ([30], False, 0),
    ],
)
def test_domains_are_held_out_whole_where_two_can_be(sizes, by_domain, folds):
    domain = np.repeat(np.arange(len(sizes)), sizes)
    _, fold, found = _partition(domain, np.random.default_rng(0))
    assert (found, fold.max() + 1) == (by_domain, folds)
    assert all(len(set(fold[domain == n])) == 1 for n in range(len(sizes))) == (by_domain or not folds)


def test_the_manual_gives_the_recipe_as_it_is():
    page = (Path(__file__).parents[2] / "docs/robust.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \|[^|]*\| ([\d.]+) \|", page, re.MULTILINE)
    assert {name: float(value) for name, value in rows} == pytest.approx(RECIPE._asdict(), rel=1e-3)
