"""Laplace's method for logits with Gaussian priors. `counts` has the yeses less the noes, and then their sum."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from ppl_doubletree.cavi.updates.divergences import wide
from ppl_doubletree.ep.posterior import leaf_variance
from ppl_doubletree.model.answers import each_answer
from ppl_doubletree.model.diffusion import Moments, Quadratic, log_evidence, path_sum, solve, upward
from ppl_doubletree.model.spec import TreeTensors

STEPS = 3  # of Newton's method, from a fair start
_LONGEST_STEP = 2.0


def tangent(counts: Tensor, logit: Tensor) -> Quadratic:
    """The log likelihood, to second order at `logit`."""
    (signed, asked), chance = counts.chunk(2, dim=-1), logit.sigmoid()
    precision = asked * chance * (1 - chance)
    return Quadratic(precision, (signed + asked) / 2 - asked * chance + precision * logit)


def apart(prior: Moments, counts: Tensor, start: Tensor, steps: int = STEPS) -> Moments:
    """The posterior of logits whose priors are independent."""

    def mode(sites: Quadratic) -> Tensor:
        return (prior.mean + prior.variance * sites.linear) / (1 + prior.variance * sites.precision)

    logit, sites = _newton(mode, counts, start, steps)
    return Moments(logit, 1 / (1 / prior.variance + sites.precision))


def evidence_apart(prior: Moments, counts: Tensor, start: Tensor) -> Tensor:
    """Their log evidence, summed over the last axis."""
    logit, variance = apart(prior, counts, start)
    log_prior = ((variance / prior.variance).log() - (logit - prior.mean) ** 2 / prior.variance) / 2
    return (_log_likelihood(counts, logit) + log_prior).sum(-1, dtype=wide(logit))


def on_tree(tree: TreeTensors, prior: Tensor, counts: Tensor, start: Tensor, steps: int = STEPS) -> Moments:
    """The posterior of a tree's leaves, where its increments have these `prior` variances."""
    logit, sites = _newton(partial(_leaves, tree, prior), counts, start, steps)
    return Moments(logit, leaf_variance(tree, prior, sites.precision)[:, tree.leaves])


def evidence_on_tree(tree: TreeTensors, prior: Tensor, counts: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """Their mode, and their log evidence summed over the leaves and the last axis."""
    logit, sites = _newton(partial(_leaves, tree, prior), counts, start, STEPS)
    rest = _log_likelihood(counts, logit) - logit * (sites.linear - sites.precision * logit / 2)
    return logit, (log_evidence(upward(tree, prior, sites)) + rest.sum(1)).sum(-1, dtype=wide(rest))


def _newton(mode: Callable[[Quadratic], Tensor], counts: Tensor, logit: Tensor, steps: int) -> tuple[Tensor, Quadratic]:
    for _ in range(steps):
        sites = tangent(counts, logit)
        logit = mode(sites).clamp(logit - _LONGEST_STEP, logit + _LONGEST_STEP)
    return logit, sites


def _leaves(tree: TreeTensors, prior: Tensor, sites: Quadratic) -> Tensor:
    return path_sum(tree, solve(tree, prior, sites) * prior)


def _log_likelihood(counts: Tensor, logit: Tensor) -> Tensor:
    signed, asked = counts.chunk(2, dim=-1)
    return each_answer(logit, signed, asked=asked)
