"""The default's model of a target: its prior and its fast posterior, against quadrature and NUTS."""

import numpy as np
import pyro
import pytest
import torch
from pyro.infer import MCMC, NUTS, Predictive
from scipy.special import log_expit, logsumexp, softmax
from scipy.stats import beta, dirichlet

from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.robust.logits import Logits
from ppl_doubletree.robust.model import SiteMisfit, target_model
from ppl_doubletree.robust.offsets import learn_offsets
from ppl_doubletree.robust.posterior import MixPosterior, pooled_with_labelled
from ppl_doubletree.robust.prior import MixPrior
from ppl_doubletree.robust.recipe import RECIPE
from tests.helpers import assert_close

FLAT, USUAL = torch.ones(3, dtype=torch.float64), torch.tensor([0.5, 0.3, 0.2], dtype=torch.float64)
PRIOR, NONE = MixPrior.around(USUAL, FLAT, 1.0, RECIPE), SiteMisfit(0, 1, 0, 0)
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


def densities(prior):
    """Each kind's log density on the grid, from SciPy's. With three causes, an outbreak leaves a Beta to the others."""
    found = []
    for concentration, outbreak in zip(prior.concentration.numpy(), prior.outbreak.numpy() > 0, strict=True):
        if not outbreak.any():
            found.append(dirichlet.logpdf(GRID.T, concentration))
            continue
        left, rest = GRID[:, ~outbreak].sum(1), concentration[~outbreak]
        inner = beta.logpdf(GRID[:, ~outbreak][:, 0] / left, *rest) - np.log(left)
        found.append(beta.logpdf(1 - left, prior.shape, prior.shape) + inner)
    return np.array(found)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_the_log_likelihoods_are_sums_of_bernoulli_terms(dtype, tolerance):
    rng = np.random.default_rng(0)
    profile, weight, shift = rng.normal(0, 4, (3, 2, 45)), np.log(rng.dirichlet([1, 1], 3)), rng.normal(0, 2, (7, 45))
    signs = rng.integers(-1, 2, (7, 1, 1, 45))
    expected = logsumexp((log_expit(signs * (profile + shift[:, None, None])) * abs(signs)).sum(3) + weight, axis=2)
    logits = Logits(*(torch.tensor(array, dtype=dtype) for array in (profile, weight, shift)))
    assert_close(logits.log_likelihood(torch.tensor(signs[:, 0, 0], dtype=torch.int8)), expected, tolerance)


def test_the_priors_density_and_its_conjugate_updates_match_quadrature():
    each, counts = densities(PRIOR), torch.tensor([60.0, 25, 40]).double()
    for place in (500, 9000, 25_000):
        expected = logsumexp(each[:, place] + PRIOR.weight.log().numpy())
        assert_close(PRIOR.log_prob(torch.tensor(GRID[place])), expected)
    joint, counts = each + np.log(GRID) @ counts.numpy(), counts.expand(len(each), -1)
    assert_close(PRIOR.log_evidence(counts), logsumexp(joint, axis=1) + 2 * np.log(0.004), 1e-4)
    assert_close(PRIOR.mean(counts), softmax(joint, axis=1) @ GRID, 1e-5)
    contrast = np.array([[1.0, -1, 0], [0, 1, -1]])
    for weights, found in zip(softmax(joint, axis=1), PRIOR.log_covariance(counts).numpy(), strict=True):
        exact = np.cov(contrast @ np.log(GRID).T, aweights=weights, ddof=0)
        assert_close(contrast @ found @ contrast.T, exact, 0.03 * exact.max())  # 1 / a for the trigamma function


@pytest.mark.parametrize(("mix", "error"), [([0.5, 0.3, 0.2], 0), ([0.1, 0.2, 0.7], 0), ([0.1, 0.2, 0.7], 0.02)])
def test_the_chance_of_each_kind_and_the_deaths_shares_match_quadrature(mix, error):
    scores, labelled, misfit = (
        gaussian_scores(300, mix, 0, 1.5),
        torch.tensor([3.0, 0, 1]).double(),
        SiteMisfit(0, 1, error, 0),
    )
    found, chance = MixPosterior.of(scores, PRIOR, misfit.power(300), labelled), scores.exp().numpy()
    data = misfit.power(300) * np.log(chance @ GRID.T).sum(0) + np.log(GRID) @ labelled.numpy()
    joint = softmax(densities(PRIOR) + PRIOR.weight.log().numpy()[:, None] + data)
    assert_close(found.chance, joint.sum(1), 0.02)
    assert_close(found.chance @ found.mix, joint.sum(0) @ GRID, 0.005)
    assert_close(found.chance @ found.shares, joint.sum(0) @ (GRID * (1 / (GRID @ chance.T) @ chance)) / 300, 0.005)


@pytest.mark.parametrize("prior", [MixPrior.plain(FLAT), PRIOR])
def test_with_no_misfit_the_csmf_is_the_exact_posterior(prior):
    scores = gaussian_scores(400, [0.4, 0.3, 0.3], 0)
    mean, known, unknown, transfer = MixPosterior.of(scores, prior, 1.0, 0 * FLAT).csmf(NONE)
    joint = densities(prior) + prior.weight.log().numpy()[:, None] + np.log(scores.exp().numpy() @ GRID.T).sum(0)
    weights = softmax(joint).sum(0)
    exact = np.cov(GRID.T, aweights=weights, ddof=0)
    assert_close(mean, weights @ GRID, 0.003)
    np.testing.assert_allclose(unknown.diag(), exact.diagonal(), rtol=0.1)
    assert (known.diag().numpy() < 0.5 * exact.diagonal()).all()
    assert_close(transfer, np.zeros((3, 3)))


def test_a_misfit_widens_the_causes_that_are_hard_to_recognise_and_labelled_deaths_see_past_it():
    rng = np.random.default_rng(0)
    signal, cause = np.array([6.0, 0.8, 0.8]), rng.integers(3, size=900)
    scores = torch.tensor(signal * (signal * np.eye(3)[cause] + rng.normal(size=(900, 3))) - signal**2 / 2)
    misfit = SiteMisfit(0, 1, 0.03, 0.2)
    mean, _, _, transfer = MixPosterior.of(scores, MixPrior.plain(FLAT), misfit.power(900), 0 * FLAT).csmf(misfit)
    assert transfer[0, 0] < 0.05 * transfer[1, 1]
    assert_close(transfer.sum(1), np.zeros(3))
    pooled, left = pooled_with_labelled(mean, transfer, torch.tensor([100.0, 160, 40]).double())
    assert_close(pooled, [mean[0], 0.53, 0.13], 0.03)
    assert left[1, 1] < 0.53 * 0.47 / 300 < 0.1 * transfer[1, 1]  # less than the labelled deaths' own variance


@pytest.mark.slow
def test_the_offsets_and_the_shares_agree_with_nuts_on_the_pyro_program():
    logits, answers = drawn(300, 10, [0.6, 0.3, 0.1], np.array([2.0, -1.5, 0.5, 0, 0, 0, 0, 0, 0, 0]))
    scores, misfit = 0.8 * logits.log_likelihood(answers), SiteMisfit(0.3, 1.25, 0.005, 0.05)
    prior, power = MixPrior.around(USUAL, FLAT, 0.05, RECIPE), misfit.power(300)

    def solved(sharpened):
        return MixPosterior.of(sharpened, prior, power, 0 * FLAT)

    def mix(sharpened):
        return (found := solved(sharpened)).chance @ found.mix

    variance, sharpened = torch.full((10,), 0.3**2).double(), 1.25 * scores
    offset, _ = learn_offsets(logits, answers, sharpened, variance, 1, power, mix, rounds=15)
    found, given = solved(logits.offset_by(offset).log_likelihood(answers)), (scores, logits, answers, prior, misfit)
    with seeded(0, torch.device("cpu")):
        # The trades are noise that nothing is observed through, so they are drawn afterwards.
        sampler = MCMC(
            NUTS(pyro.poutine.block(target_model, hide=["traded"]), max_tree_depth=4), 200, 80, disable_progbar=True
        )
        sampler.run(*given)
        draws = sampler.get_samples()
        shares = Predictive(target_model, draws)(*given)["shares"].view(-1, 3)
    assert ((offset - draws["offset"].mean(0)).abs() < 0.6 * draws["offset"].std(0)).all()
    # The offsets are held at their mode, so their own doubt is left out of the shares.
    assert ((found.chance @ found.shares - shares.mean(0)).abs() < 0.6 * shares.std(0)).all()
    assert ((solved(sharpened).chance @ solved(sharpened).shares - shares.mean(0)).abs() > shares.std(0)).any()
    sd = (found.chance @ found.covariance(misfit).diagonal(dim1=1, dim2=2)).sqrt()
    np.testing.assert_allclose(sd, shares.std(0), rtol=0.25)


def test_the_program_scales_the_likelihood_and_not_the_priors():
    logits, answers = drawn(20, 5, [0.5, 0.3, 0.2])
    scores, model = logits.log_likelihood(answers), pyro.condition(target_model, {"mix": FLAT / 3})
    given = scores, logits, answers, MixPrior.plain(FLAT), SiteMisfit(0, 2, 0.15, 0)
    total = pyro.poutine.trace(model).get_trace(*given).log_prob_sum(lambda name, _: name != "traded")
    assert_close(total, np.log(2) + 0.25 * (2 * scores).exp().mean(1).log().sum())
