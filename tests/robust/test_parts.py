import numpy as np
import pyro
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from sklearn.linear_model import LogisticRegression

from ppl_doubletree.model.conditional import conditional_model, regressors
from ppl_doubletree.robust import fractions
from ppl_doubletree.robust.folds import HeldOut, _partition
from ppl_doubletree.robust.fractions import BAYES, RULES, Rule
from ppl_doubletree.robust.regression import fit_regression
from ppl_doubletree.robust.tuning import choose_rules, stack
from tests.helpers import assert_close, deaths_of, make_deaths, make_model

FLAT, EVEN = torch.ones(3, dtype=torch.float64), torch.full((3,), 1 / 3, dtype=torch.float64)


def gaussian_deaths(n, mix, seed, shift=0.0):
    """Causes, and the exact log-likelihoods of a noisy measurement of them, whose first coordinate may be biased."""
    rng = np.random.default_rng(seed)
    cause = rng.choice(len(mix), n, p=mix)
    seen = np.eye(len(mix))[cause] + rng.normal(size=(n, len(mix))) + shift * np.eye(len(mix))[seed % len(mix)]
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


def test_the_bayesian_rule_and_its_covariance_match_an_optimiser_and_a_grid():
    _, scores = gaussian_deaths(400, [0.5, 0.3, 0.2], 0)
    found = fractions.estimate(BAYES, scores, torch.ones(1, 400).double(), EVEN, FLAT)

    def loss(logits):
        log_mix = logits - logsumexp(logits)
        return -logsumexp(scores.numpy() + log_mix, axis=1).sum() - log_mix.sum()

    assert_close(found.mean[0], softmax(minimize(loss, np.zeros(3)).x), 2e-4)
    steps = np.linspace(0.005, 0.995, 100)
    grid = np.array([(a, b, 1 - a - b) for a in steps for b in steps if a + b < 0.999])
    weights = softmax(np.log(scores.exp().numpy() @ grid.T).sum(0))
    known, unknown = fractions.covariances(BAYES, scores, found)
    exact = np.cov(grid.T, aweights=weights, ddof=0)
    np.testing.assert_allclose(unknown, exact, rtol=0.1)
    assert (known.diag().numpy() < 0.5 * exact.diagonal()).all()


def test_full_shrinkage_is_one_step_from_the_fixed_mix_and_copies_are_repeated_deaths():
    _, scores = gaussian_deaths(50, [0.5, 0.3, 0.2], 1)
    copies, source = np.random.default_rng(0).integers(3, size=50), np.array([0.6, 0.3, 0.1])
    found = fractions.estimate(Rule(1, 2), scores, torch.tensor(copies[None]).double(), torch.tensor(source), FLAT)
    centre = 0.75 * source + 0.25 / 3
    counts = softmax(2 * np.repeat(scores.numpy(), copies, 0) + np.log(centre), axis=1).sum(0)
    assert_close(found.mean[0], (counts + 3 * centre) / (copies.sum() + 3))


def units(first_scale, second_scale, n_causes=3, shift=0.0):
    mix = np.full(n_causes, 1 / n_causes)
    drawn = [gaussian_deaths(1500, mix, seed, shift) for seed in range(3)]
    noise = torch.tensor(np.random.default_rng(9).normal(size=(1500, n_causes)))
    members = [[noise if scale is None else seen * scale for scale in (first_scale, second_scale)] for _, seen in drawn]
    return [
        HeldOut(torch.stack(own, -1), cause, torch.tensor(mix * 3000))
        for own, (cause, _) in zip(members, drawn, strict=True)
    ]


@pytest.mark.parametrize(
    ("scales", "expected", "tolerance"),
    [((1, None), [1, 0], 0), ((4, None), [0.25, 0], 0.03), ((None, 2), [0, 0.5], 0.04)],
)
def test_stacking_undoes_overconfidence_and_leaves_a_right_model_alone(scales, expected, tolerance):
    assert_close(stack(units(*scales)), expected, tolerance)


def test_shrinkage_and_transfer_error_appear_only_where_sites_report_differently():
    weights, prior, every = torch.tensor([1.0, 0.0]).double(), torch.ones(10).double(), range(len(RULES))
    right, wrong = (choose_rules(units(1, None, 10, shift), weights, prior, every, 0) for shift in (0, 1.5))
    assert RULES[int(right.best)] == BAYES and RULES[int(wrong.best)].shrinkage > 0
    assert right.error[0] < 0.002 and wrong.error[int(wrong.best)] > 0.02


@pytest.mark.parametrize(
    ("sizes", "by_domain", "folds"),
    [
        ([50] * 3, True, 3),
        ([50, 50], True, 2),
        ([50] * 20, True, 6),
        ([900, 30, 30, 5], True, 2),
        ([900, 30], False, 5),
        ([30], False, 0),
    ],
)
def test_domains_are_held_out_whole_where_two_can_be(sizes, by_domain, folds):
    domain = np.repeat(np.arange(len(sizes)), sizes)
    _, fold, found = _partition(domain, np.random.default_rng(0))
    assert (found, fold.max() + 1) == (by_domain, folds)
    assert all(len(set(fold[domain == own])) == 1 for own in range(len(sizes))) == (by_domain or not folds)
