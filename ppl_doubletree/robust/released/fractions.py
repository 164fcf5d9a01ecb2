"""Format 2's CSMF: a power posterior, under a prior whose strength the deaths choose."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.robust.mixes import iterate_mix, likelihood, shares

STRENGTHS = (1.25, 5.0, 20.0, 80.0, 320.0, 1280.0)  # in deaths: how like the sources' mix the target's may be
_OUTBREAK_SHARE, _OUTBREAK_STRENGTH = 0.4, 40.0
_OUTBREAK_ODDS = 2.0  # of all outbreaks together, against one of the `STRENGTHS`
_USUAL_STRENGTH = 20.0
_PLAIN_DEATHS = 5.0  # the weight of `csmf_prior` beside them, if it is 1 for each cause
_EVEN_SHARE = 0.5  # of the mix that a shifted target is shrunk towards, with one source
_SMOOTHING = 0.5  # pseudo-deaths a cause in a shifted target's reported CSMF


class Dirichlets(NamedTuple):
    """A mixture of them."""

    concentration: Float[Tensor, "prior cause"]
    weight: Float[Tensor, "prior"]

    @classmethod
    def one(cls, concentration: Float[Tensor, "cause"]) -> Dirichlets:
        return cls(concentration[None], concentration.new_ones(1))


class Trust(NamedTuple):
    """How far a population's likelihood is believed. However many its `deaths`, they are worth under 1 / `error`."""

    deaths: float
    error: float

    @property
    def power(self) -> float:
        return 1 / (1 + self.deaths * self.error)

    @property
    def worth(self) -> float:
        return self.deaths * self.power

    @property
    def shrinkage(self) -> float:
        """The part of a usual prior's pull that is owed to the shift."""
        return (1 - self.power) * _USUAL_STRENGTH / (_USUAL_STRENGTH + self.worth)

    @property
    def sharpness(self) -> float:
        """Shrinkage blurs the deaths' causes towards the prior, which a sharper likelihood partly undoes."""
        return 1 + self.shrinkage


class Estimate(NamedTuple):
    """Under each prior: its posterior `chance`, the population's `mix`, and the unlabelled deaths' expected causes."""

    chance: Float[Tensor, "prior"]
    mix: Float[Tensor, "prior cause"]
    counts: Float[Tensor, "prior cause"]
    pseudo_counts: Float[Tensor, "prior cause"]

    @property
    def prior(self) -> Float[Tensor, "cause"]:
        """For one more death."""
        return self.chance @ self.mix

    @property
    def means(self) -> Float[Tensor, "prior cause"]:
        return shares(self.counts + self.pseudo_counts)

    @property
    def mean(self) -> Float[Tensor, "cause"]:
        return self.chance @ self.means


def csmf_priors(
    dirichlet: Float[Tensor, "cause"], source_mix: Float[Tensor, "cause"], n_sources: float, trust: Trust
) -> Dirichlets:
    """From nearly flat to tight around the sources' mix, which a few unlike sources say less about; and outbreaks."""
    n_causes = len(dirichlet)
    centre = torch.lerp(source_mix, shares(dirichlet), (1 - trust.power) * _EVEN_SHARE / n_sources**0.5)
    usual = dirichlet.new_tensor(STRENGTHS)[:, None] * centre
    outbreaks = _OUTBREAK_STRENGTH * torch.lerp(centre, torch.ones_like(centre).diag(), _OUTBREAK_SHARE)
    odds = dirichlet.new_tensor([1.0] * len(STRENGTHS) + [_OUTBREAK_ODDS / n_causes] * n_causes)
    return Dirichlets(dirichlet * min(_PLAIN_DEATHS / n_causes, 1) + torch.cat([usual, outbreaks]), shares(odds))


def estimate(
    log_likelihood: Float[Tensor, "death cause"],
    mixture: Dirichlets,
    power: float,
    labelled: Float[Tensor, "cause"] | float = 0.0,
    start: Estimate | None = None,
) -> Estimate:
    """Each prior's mode in the logits of the CSMF, by EM, and Laplace's approximation to its evidence."""
    priors = mixture.concentration
    chance, known = likelihood(log_likelihood), priors + labelled
    first = shares(known) if start is None else start.mix
    mix, counts = iterate_mix(chance, first, lambda counts: shares(power * counts + known))
    evidence = power * (mix @ chance.T).log_().sum(1) + (known * mix.log() - priors * shares(priors).log()).sum(1)
    assigned = torch.empty_like(chance)  # filled in place: `shares` would hold three of these at a large fit's peak
    for row, mode in enumerate(mix):
        torch.mul(chance, mode, out=assigned).div_(assigned.sum(1, keepdim=True))
        # Of a Hessian in C - 1 free logits. The prior's constant is approximated in the same way, so the errors cancel.
        curvature = (known[row].diag() + power * (assigned.T @ assigned)).logdet()
        curvature -= (known[row].sum() + power * len(chance)).log()
        evidence[row] -= (curvature - priors[row].log().sum() + priors[row].sum().log()) / 2
    # Where the likelihood is discounted, the prior has done its work in `mix`, and the deaths' own causes are reported.
    smoothing = torch.minimum(_SMOOTHING * priors.shape[1] * shares(priors), priors)
    return Estimate(
        (evidence + mixture.weight.log()).softmax(0), mix, counts, torch.lerp(smoothing, priors, power) + labelled
    )
