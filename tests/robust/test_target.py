"""A target's CSMF, offsets and profiles, against quadrature and NUTS on their Pyro program."""

import numpy as np
import pyro
import pytest
import torch
from pyro.infer import MCMC, NUTS
from scipy.special import log_expit, logsumexp, softmax
from scipy.stats import dirichlet

from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.model.target import Dirichlets, Logits, target_model
from ppl_doubletree.robust import adaptation, fractions, intervals
from ppl_doubletree.robust.fractions import Trust
from tests.helpers import assert_close

FLAT = torch.ones(3, dtype=torch.float64)
PLAIN = Dirichlets.one(FLAT)
STEPS = np.arange(0.002, 1, 0.004)
GRID = np.array([(a, b, 1 - a - b) for a in STEPS for b in STEPS if a + b < 0.999])


def gaussian_scores(n, mix, seed, signal=1.0):
    """The exact log-likelihoods of a noisy measurement of the cause."""
    rng = np.random.default_rng(seed)
    return torch.tensor(signal * (signal * np.eye(3)[rng.choice(3, n, p=mix)] + rng.normal(size=(n, 3))))


def drawn(n, n_symptoms, mix, offset=0.0, profile_error=0.0, seed=0):
    """The sources' estimates of a model with one class a cause, and answers from the true one."""
    rng = np.random.default_rng(seed)
    profile = rng.normal(0, 1.2, (len(mix), 1, n_symptoms))
    logit = (profile + profile_error * rng.normal(size=profile.shape))[rng.choice(len(mix), n, p=mix), 0] + offset
    answers = torch.tensor(np.where(rng.logistic(size=logit.shape) < logit, 1, -1) * (rng.random(logit.shape) > 0.1))
    zeros = torch.zeros(n, n_symptoms).double()
    return Logits(torch.tensor(profile), torch.zeros(len(mix), 1).double(), zeros), answers.to(torch.int8)


def nuts(*arguments, **options):
    with seeded(0, torch.device("cpu")):
        sampler = MCMC(NUTS(target_model, max_tree_depth=4), 200, 80, disable_progbar=True)
        sampler.run(*arguments, **options)
    return sampler.get_samples()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_the_log_likelihoods_are_sums_of_bernoulli_terms(dtype, tolerance):
    rng = np.random.default_rng(0)
    profile, weight, shift = rng.normal(0, 4, (3, 2, 45)), np.log(rng.dirichlet([1, 1], 3)), rng.normal(0, 2, (7, 45))
    signs = rng.integers(-1, 2, (7, 1, 1, 45))
    expected = logsumexp((log_expit(signs * (profile + shift[:, None, None])) * abs(signs)).sum(3) + weight, axis=2)
    logits = Logits(*(torch.tensor(array, dtype=dtype) for array in (profile, weight, shift)))
    assert_close(logits.log_likelihood(torch.tensor(signs[:, 0, 0], dtype=torch.int8)), expected, tolerance)


@pytest.mark.parametrize(("mix", "power"), [([0.5, 0.3, 0.2], 1.0), ([0.1, 0.2, 0.7], 1.0), ([0.1, 0.2, 0.7], 0.15)])
def test_the_power_posterior_and_the_chance_of_each_prior_match_quadrature(mix, power):
    scores, source = gaussian_scores(300, mix, 0, 1.5), torch.tensor([0.5, 0.3, 0.2]).double()
    priors, labelled = fractions.csmf_priors(FLAT, source, 4, Trust(300, 0)), torch.tensor([3.0, 0, 1]).double()
    found = fractions.estimate(scores, priors, power, labelled)
    data = power * np.log(scores.exp().numpy() @ GRID.T).sum(0) + np.log(GRID) @ labelled.numpy()
    densities = np.array([dirichlet.logpdf(GRID.T, prior) for prior in priors.concentration.numpy()])
    joint = softmax(densities + priors.weight.log().numpy()[:, None] + data)
    # Laplace's method errs as Stirling's formula does, by up to 1 / 12a in the log for each parameter a.
    likely, bound = joint.sum(1) > 1e-6, float((1 / (12 * priors.concentration)).sum(1).max())
    assert_close(found.chance.log()[likely], np.log(joint.sum(1)[likely]), bound)
    assert_close(found.prior, joint.sum(0) @ GRID, 0.01)


def test_with_no_shift_the_covariance_is_the_posteriors():
    scores = gaussian_scores(400, [0.5, 0.3, 0.2], 0)
    found = fractions.estimate(scores, PLAIN, 1.0)
    spread = intervals.spread(scores, found, FLAT, FLAT * 1e9, Trust(400, 0), 3)
    exact = np.cov(GRID.T, aweights=softmax(np.log(scores.exp().numpy() @ GRID.T).sum(0)), ddof=0)
    np.testing.assert_allclose(spread.unknown, exact, rtol=0.1)
    assert (spread.known.diag().numpy() < 0.5 * exact.diagonal()).all()
    assert_close(spread.transfer, np.zeros((3, 3)), 1e-8)


def test_a_shift_widens_the_causes_that_are_hard_to_recognise():
    rng = np.random.default_rng(0)
    signal, cause = np.array([6.0, 0.8, 0.8]), rng.integers(3, size=900)
    scores = torch.tensor(signal * (signal * np.eye(3)[cause] + rng.normal(size=(900, 3))) - signal**2 / 2)
    trust = Trust(900, 0.03)
    found = fractions.estimate(scores, PLAIN, trust.power)
    transfer = intervals.spread(scores, found, FLAT, FLAT * 1000, trust, 3).transfer
    assert transfer[0, 0] < 0.05 * transfer[1, 1]
    assert_close(transfer.sum(1), np.zeros(3))


def test_the_offsets_and_the_csmf_agree_with_nuts():
    offset = np.array([2.0, -1.5, 0.5, 0, 0, 0, 0, 0, 0, 0])
    logits, answers = drawn(300, 10, [0.6, 0.3, 0.1], offset)
    priors, sd, power = (
        Dirichlets(torch.stack([FLAT, 4 * FLAT]), FLAT[:2] / 2),
        torch.full((10,), 0.4).double(),
        0.5,
    )

    def prior(scores):
        return fractions.estimate(scores, priors, power).prior

    found, _ = adaptation.learn_offsets(logits, answers, sd**2, power, prior, rounds=15)
    draws = nuts(logits, answers, priors, power, offset_sd=sd)
    assert ((found - draws["offset"].mean(0)).abs() < 0.6 * draws["offset"].std(0)).all()
    exact = draws["csmf"].mean(0)
    assert_close(prior(logits.offset_by(found).log_likelihood(answers)), exact, 0.025)
    assert (prior(logits.log_likelihood(answers)) - exact).abs().max() > 0.05


@pytest.mark.slow
def test_learning_the_profiles_from_the_target_agrees_with_nuts():
    logits, answers = drawn(200, 16, [0.85, 0.1, 0.05], profile_error=0.9, seed=1)
    sd = torch.full_like(logits.profile, 0.9)

    def prior(scores):
        return fractions.estimate(scores, PLAIN, 1.0).prior

    exact = nuts(logits, answers, PLAIN, 1.0, profile_sd=sd)["csmf"].mean(0)
    learned = prior(adaptation.with_learned_profiles(logits, answers, sd**2, prior))
    assert_close(learned, exact, 0.025)
    assert (prior(logits.log_likelihood(answers)) - exact).abs().max() > 0.04


def test_the_program_scales_the_likelihood_and_not_the_priors():
    logits, answers = drawn(20, 5, [0.5, 0.3, 0.2])
    model = pyro.condition(target_model, {"csmf": FLAT / 3})
    total = pyro.poutine.trace(model).get_trace(logits, answers, PLAIN, 0.25).log_prob_sum()
    assert_close(total, np.log(2) + 0.25 * (logits.log_likelihood(answers).exp().mean(1)).log().sum())
