"""A family of CSMF estimators that runs from the Bayesian fixed point to one step from a fixed cause mix."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.linear_response import dirichlet_covariance

_SOURCE_SHARE = 0.75  # of the mix that is shrunk towards; the rest is the prior's mean
_MOST_STEPS = 500
_STEPS_BETWEEN_CHECKS = 5
_TOLERANCE = 1e-5


class Rule(NamedTuple):
    """`shrinkage` pulls the deaths' prior towards a fixed mix, and `sharpness` multiplies their log-likelihoods."""

    shrinkage: float
    sharpness: float


BAYES = Rule(0, 1)
RULES = (BAYES, *(Rule(shrinkage, sharpness) for shrinkage in (0.25, 0.5, 0.75, 1) for sharpness in (1, 2)))


class Estimate(NamedTuple):
    """The expected causes of the unlabelled deaths, the pseudo-deaths beside them, and each death's prior."""

    counts: Float[Tensor, "mix cause"]
    pseudo_counts: Float[Tensor, "cause"]
    prior: Float[Tensor, "mix cause"]

    @property
    def mean(self) -> Float[Tensor, "mix cause"]:
        return shares(self.counts + self.pseudo_counts)


def shares(counts: Float[Tensor, "*batch cause"]) -> Float[Tensor, "*batch cause"]:
    return counts / counts.sum(-1, keepdim=True)


def smoothed_mix(counts: Float[Tensor, "*batch cause"]) -> Float[Tensor, "*batch cause"]:
    return shares(counts + 0.5)


def estimate(
    rule: Rule,
    log_likelihood: Float[Tensor, "death cause"],
    copies: Float[Tensor, "mix death"],
    source_mix: Float[Tensor, "cause"],
    dirichlet: Float[Tensor, "cause"],
    labelled: Float[Tensor, "cause"] | float = 0.0,
) -> Estimate:
    """Iterate the rule to its fixed point, for each of several resamplings of the same deaths."""
    if rule.shrinkage:
        dirichlet = torch.lerp(dirichlet, dirichlet.sum() * source_mix, _SOURCE_SHARE)
    pseudo_counts, likelihood = dirichlet + labelled, _likelihood(rule.sharpness * log_likelihood)
    prior = centre = shares(pseudo_counts).expand(len(copies), -1)
    for step in range(_MOST_STEPS):
        counts = prior * (copies / (prior @ likelihood.T) @ likelihood)
        prior, before = torch.lerp(shares(counts + pseudo_counts), centre, rule.shrinkage), prior
        if step % _STEPS_BETWEEN_CHECKS == 0 and float((prior - before).abs().max()) < _TOLERANCE:
            break
    return Estimate(counts, pseudo_counts, prior)


def covariances(
    rule: Rule, log_likelihood: Float[Tensor, "death cause"], found: Estimate
) -> tuple[Float[Tensor, "cause cause"], Float[Tensor, "cause cause"]]:
    """Of the first mix's CSMF: with the causes taken as known, and by linear response with them unknown."""
    concentration, assigned = (
        found.counts[0] + found.pseudo_counts,
        posterior(rule.sharpness * log_likelihood, found.prior[0]),
    )
    known, total = dirichlet_covariance(concentration), concentration.sum()
    missing = (1 - rule.shrinkage) * (assigned.sum(0).diag() - assigned.T @ assigned)
    return known, known @ torch.linalg.solve(concentration.diag() - missing, known) * total * (total + 1)


def posterior(
    log_likelihood: Float[Tensor, "death cause"], prior: Float[Tensor, "*#death cause"]
) -> Float[Tensor, "death cause"]:
    return shares(_likelihood(log_likelihood).mul_(prior))


def total_variation(first: Float[Tensor, "*batch cause"], second: Float[Tensor, "cause"]) -> Float[Tensor, "*batch"]:
    return (first - second).abs().sum(-1) / 2


def _likelihood(log_likelihood: Float[Tensor, "death cause"]) -> Float[Tensor, "death cause"]:
    return (log_likelihood - log_likelihood.amax(1, keepdim=True)).clamp_(min=-60).exp_()
