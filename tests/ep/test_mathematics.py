"""Each formula of EP against quadrature, autograd, dense algebra or enumeration."""

from itertools import product

import numpy as np
import pytest
import torch
from scipy import special
from torch.nn.functional import logsigmoid, pad

from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.updates.profiles import prior_variance
from ppl_doubletree.cavi.updates.symptom_effects import shared_prior
from ppl_doubletree.ep import collapsed, logistic, posterior
from ppl_doubletree.ep.answers import AnswerRows, AnswerSites
from ppl_doubletree.ep.parameters import Parameters, means_and_variances
from ppl_doubletree.ep.spread import ProfileSpread
from ppl_doubletree.ep.weights import StickRows, StickSites
from ppl_doubletree.model.diffusion import Moments
from tests.helpers import VARIANTS, assert_close, make_deaths, make_model, random_state


@pytest.mark.parametrize(("variance", "tolerance"), [(0.1, 0.002), (0.5, 0.03), (1.0, 0.1)])
def test_the_closed_forms_agree_with_quadrature(variance, tolerance):
    points, weights = (torch.tensor(part) for part in np.polynomial.hermite_e.hermegauss(60))
    mean = torch.linspace(-9, 9, 37, dtype=torch.float64, requires_grad=True)
    chances, weights = (mean[:, None] + variance**0.5 * points).sigmoid(), weights / weights.sum()
    slope, exact = torch.autograd.grad((chances @ weights).sum(), mean)[0], (chances @ weights).detach()
    logit = Moments(mean.detach(), torch.full_like(mean, variance))
    assert_close(logistic.predictive(logit), exact.logit(), tolerance)
    assert_close((logistic.information(exact, variance) / slope).log(), np.zeros(37), tolerance)
    for found, each in zip(logistic.left_out(logit), (chances, 1 - chances), strict=True):
        assert_close(found, -(each.detach().reciprocal() @ weights).log())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_sticks_beta_distribution_has_its_logits_mean_and_variance(dtype):
    grid = torch.tensor(list(product([-12, -4, 0, 1.5, 12], [1e-6, 0.01, 0.5, 8, 100])), dtype=dtype)
    yes, no = (part.double().numpy() for part in logistic.as_beta(Moments(*grid.T)))
    assert_close(special.digamma(yes) - special.digamma(no), grid[:, 0], 1e-4)
    assert_close((special.polygamma(1, yes) + special.polygamma(1, no)) / grid[:, 1].numpy(), np.ones(25), 1e-4)


def unlabelled_chunk(variant, n=96):
    problem = make_model("paper", **VARIANTS[variant]).problem(make_deaths(n, 4, follow_ups=1))
    state = random_state(problem.spec)
    return problem.spec, state, make_chunks(problem.spec, [problem.observations])[-1]


@pytest.mark.parametrize(("variant", "n"), [("uneven", 96), ("offsets", 400), ("everything", 96)])
def test_the_sites_are_the_derivatives_of_the_deaths_mixtures(variant, n):
    spec, state, chunk = unlabelled_chunk(variant, n)
    assert chunk.uniform == (variant == "offsets")
    mean = means_and_variances(spec, state)[0]
    certain = Parameters(*map(torch.zeros_like, mean))

    def scores(values):
        return AnswerRows(spec, chunk).exact(values) + StickRows(spec, chunk).exact(values)

    share = scores(mean).flatten(2, 3).softmax(2).view_as(scores(mean))
    answers, sticks = (kind(spec, chunk, mean, certain).evidence(share) for kind in (AnswerSites, StickSites))
    sites, shifts = answers.sites, mean.cause_effect.shape[-1]
    explained = (sites.cross * mean.shared_effect[:, None, None]).sum(-1)
    explained += (sites.cross[..., :shifts] * mean.cause_effect[:, :, None]).sum(-1)
    by_weights = (sticks.sites.cross * mean.weight_effect[:, None, :, :, : sticks.sites.cross.shape[-1]]).sum(-1)
    for name, evidence, others in (("profile", answers, explained), ("stick", sticks, by_weights)):
        centre, step = getattr(mean, name), 1e-4

        def total(value, name=name):
            return scores(mean._replace(**{name: value})).logsumexp((2, 3)).sum()

        moves = step * torch.eye(centre.numel(), dtype=centre.dtype).view(-1, *centre.shape)
        up, down = (torch.stack([total(centre + sign * move) for move in moves]).view_as(centre) for sign in (1, -1))
        slope = evidence.sites.linear - evidence.sites.precision * centre - others
        assert_close(slope, (up - down) / (2 * step), 1e-6, name)
        assert_close(evidence.sites.precision - evidence.lost, (2 * total(centre) - up - down) / step**2, 1e-3, name)


def test_the_answers_scores_are_the_likelihood():
    spec, state, chunk = unlabelled_chunk("base")
    mean, signs = means_and_variances(spec, state)[0], chunk.answers[0, 0].double()
    expected = (logsigmoid(mean.profile[0, :, :, None] * signs) * signs.abs()).sum(-1)
    assert_close(AnswerRows(spec, chunk).exact(mean)[0, 0], expected)


def test_the_spread_is_that_of_one_dense_gaussian():
    spec, state, chunk = unlabelled_chunk("offsets")
    share = torch.rand(1, 1, 3, 2, chunk.rows.shape[-1], generator=torch.Generator().manual_seed(0)).double() / 3
    evidence = AnswerSites(spec, chunk, *means_and_variances(spec, state)).evidence(share)
    sites, tree = posterior.observed(evidence), spec.cause_tree
    prior = prior_variance(spec, state)
    state = state._replace(profile_sigma2=posterior.leaf_variance(tree, prior, sites.precision))
    spread = ProfileSpread(spec, state, sites)

    # The first symptom's six profiles, then its offsets.
    leaves = torch.kron((tree.ancestry * prior.flatten()) @ tree.ancestry.T, torch.eye(2).double())
    cross = sites.cross[0, :, :, 0].flatten(0, 1)
    precision = torch.block_diag(
        leaves.inverse() + sites.precision[0, :, :, 0].flatten().diag(),
        sites.gram[0, 0] + shared_prior(spec, state).flatten().reciprocal().diag(),
    )
    precision[:6, 6:], precision[6:, :6] = cross, cross.T
    covariance, paths = precision.inverse(), spec.domain_tree.ancestry[:, 1:]
    assert_close(spread.profile_variance()[:, :, 0].flatten(), covariance.diagonal()[:6])
    assert_close(spread.effect_variances()["reporting_offset"][:, 0], (paths @ covariance[6:, 6:] @ paths.T).diagonal())
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = spread.draws(10_000)
    drawn = torch.cat([draws.profile[..., 0].flatten(1), draws.shared_effect[:, 0]], dim=1)
    scale = covariance.diagonal().sqrt()
    assert_close(drawn.T.cov() / scale / scale[:, None], covariance / scale / scale[:, None], 0.05)


@pytest.mark.parametrize(("n_causes", "n_classes", "n"), [(3, 1, 8), (2, 3, 6)])
def test_the_collapsed_fractions_agree_with_a_sum_over_every_assignment(n_causes, n_classes, n):
    generator, known = torch.Generator().manual_seed(0), torch.tensor([1.0, 2.0, 1.5]).double()[:n_causes]
    likelihood = (1.5 * torch.randn(1, n_causes, n_classes, n, generator=generator).double()).exp()
    yes, no = 0.5 + 2 * torch.rand(2, n_causes, n_classes - 1, generator=generator).double()
    cells = torch.tensor(list(product(range(n_causes * n_classes), repeat=n)))
    marked = torch.nn.functional.one_hot(cells).double().unflatten(2, (n_causes, n_classes))
    sizes = marked.sum(1)
    counts, later = sizes.sum(2) + known, sizes.flip(2).cumsum(2).flip(2)[..., 1:]
    of_sticks = (yes + sizes[..., :-1]).lgamma() + (no + later).lgamma() - (yes + no + sizes[..., :-1] + later).lgamma()
    of_answers = torch.einsum("anck,ckn->a", marked, likelihood[0].log())
    weight = (counts.lgamma().sum(1) + of_sticks.sum((1, 2)) + of_answers).softmax(0)
    total = float(counts[0].sum())
    mean = weight @ counts / total
    square = (counts.T * weight @ counts + (weight @ counts).diag()) / (total * (total + 1))

    urn = collapsed.Urn(known[:, None], yes[..., None], no[..., None])
    share, change = collapsed.collapsed(likelihood, urn, 1e-10, 500)
    assert change <= 1e-10
    by_mean_field, exact = share[0], torch.einsum("a,anck->ckn", weight, marked)
    for _ in range(200):
        size = by_mean_field.sum(2)
        rest = size.flip(1).cumsum(1).flip(1)[:, 1:]
        whole = (yes + no + size[:, :-1] + rest).digamma()
        stops, passes = (yes + size[:, :-1]).digamma() - whole, ((no + rest).digamma() - whole).cumsum(1)
        log_weight = (size.sum(1) + known).digamma()[:, None] + pad(stops, (0, 1)) + pad(passes, (1, 0))
        by_mean_field = (likelihood[0].log() + log_weight[..., None]).flatten(0, 1).softmax(0).view_as(exact)
    assert (share[0] - exact).abs().mean() < (by_mean_field - exact).abs().mean() / 3
    sd = collapsed.fractions_covariance(share, urn)[0].diagonal().sqrt()
    assert_close(sd / (square.diagonal() - mean**2).sqrt(), np.ones(n_causes), 0.05)
