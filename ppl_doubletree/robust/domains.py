"""What every rule for a target shares: its labelled deaths, its strata, and its place in the summary."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, einsum

from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Observations, marks
from ppl_doubletree.model.summary import PosteriorSummary, weights_by_size
from ppl_doubletree.robust.mixes import shares

_LEAST_SHAPE = 0.1  # of a Beta. Below it, more variance gives a shorter interval


class Fractions(NamedTuple):
    """A domain's CSMFs, and each stratum's prior over causes for one more death."""

    mean: Float[Tensor, "population cause"]
    raw_covariance: Float[Tensor, "population cause cause"]
    covariance: Float[Tensor, "population cause cause"]
    prior: Float[Tensor, "stratum cause"]


def with_fractions(summary: PosteriorSummary, domain: int, found: Fractions) -> PosteriorSummary:
    rows = {"csmf_mean": found.mean, "csmf_raw_covariance": found.raw_covariance, "csmf_covariance": found.covariance}
    return replace(summary, **{name: getattr(summary, name).select_scatter(rows[name], 0, domain) for name in rows})


@dataclass(frozen=True)
class Domain:
    """One domain's unlabelled deaths, by their strata, beside the counts of the labelled ones.

    `sources` counts those that show the usual mix, and `labelled` those that are a random sample of this domain.
    `selected` are its labelled deaths, if they are not.
    """

    problem: Problem
    number: int
    stratum: Int[Tensor, "death"]
    sources: Float[Tensor, "domain stratum cause"]
    labelled: Float[Tensor, "stratum cause"]
    selected: Float[Tensor, "stratum cause"]

    @classmethod
    def of(cls, problem: Problem, deaths: Observations, counts: Float[Tensor, "domain stratum cause"]) -> Domain:
        number, selected = int(deaths.domain[0]), problem.spec.selected
        # Selected deaths say nothing of a mix of causes, their own domain's or the usual one.
        random = counts if selected is None else counts * ~selected[:, None, None]
        sources = random if bool(random.any()) else counts
        return cls(problem, number, deaths.stratum, sources, random[number], (counts - random)[number])

    @cached_property
    def n_sources(self) -> float:
        """The effective number, where their sizes differ."""
        return float(1 / shares(self.sources.sum((1, 2))).square().sum())

    @cached_property
    def has_selected(self) -> bool:
        return self.problem.spec.selected is not None and bool(self.selected.any())

    def by_stratum(self, by_death: Float[Tensor, "death cause"]) -> list[tuple[int, Float[Tensor, "_ cause"]]]:
        count = self.problem.spec.n_strata
        return [(n, by_death if count == 1 else by_death[self.stratum == n]) for n in range(count)]

    def what_was_left(
        self, usual: Float[Tensor, "cause"], found: Float[Tensor, "cause"], stratum: int, deaths: int
    ) -> Float[Tensor, "cause"]:
        """The unlabelled deaths' prior mix, if each cause has its own chance of being selected for a label.

        The `usual` mix holds for all the deaths, and those chances follow from the mix `found` among the unlabelled.
        """
        left = (deaths + 1) * found
        return shares(usual * left / (left + self.selected[stratum]))

    def fractions(self, strata: Sequence[tuple[Tensor, ...]]) -> Fractions:
        """From each stratum's CSMF and prior, and its covariances: with the causes taken as known; with them unknown
        but the model right; and what a shift adds to that."""
        spec, (mean, prior, known, unknown, transfer) = self.problem.spec, map(torch.stack, zip(*strata, strict=True))
        sizes = marks(self.stratum, spec.n_strata, mean.dtype).sum(0) + self.labelled.sum(1)
        weights = weights_by_size(spec, sizes.expand(spec.n_domains, -1))[self.number]
        known, unknown = (einsum("ps,scd->pcd", weights**2, by_stratum) for by_stratum in (known, unknown))
        # The strata of a domain share its way of reporting, so their transfer errors do not average out.
        total = unknown + einsum("ps,scd->pcd", weights, transfer) * self.problem.options.transfer_error
        return Fractions(weights @ mean, known, _limited(weights @ mean, total, unknown), prior)


def _limited(
    mean: Float[Tensor, "*batch cause"], covariance: Float[Tensor, "*batch cause cause"], least: Tensor
) -> Float[Tensor, "*batch cause cause"]:
    """Scaled down, though not below the covariance `least`, to what Beta intervals can show. Rows still sum to zero."""
    most = mean * (1 - mean) / (1 + _LEAST_SHAPE / torch.minimum(mean, 1 - mean))
    most = torch.maximum(most, least.diagonal(dim1=-2, dim2=-1))
    scale = (most / covariance.diagonal(dim1=-2, dim2=-1)).nan_to_num(1.0).clamp(max=1).sqrt()
    onto = torch.diag_embed(scale) - mean[..., None] * scale[..., None, :]
    return onto @ covariance @ onto.mT
