"""The second stage under the cut: the CSMFs given each draw of the profiles, and their mixture."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, einsum

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.intervals.linear_response import dirichlet_covariance
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.updates.assignments import assign_jointly, with_limits, with_terms
from ppl_doubletree.ep.answers import AnswerRows
from ppl_doubletree.ep.collapsed import ByCell, Urn, collapsed, fractions_covariance, normalised
from ppl_doubletree.ep.parameters import Parameters
from ppl_doubletree.ep.weights import StickRows
from ppl_doubletree.model.spec import Observations, Spec


class Mixture(NamedTuple):
    """Over the draws. `within` is the mean of the CSMFs' covariance given a draw."""

    probability: Float[Tensor, "unlabelled cause"]
    concentration: Float[Tensor, "draw domain stratum cause"]
    within: Float[Tensor, "domain stratum cause cause"]
    change: float

    def covariance(self, weights: Float[Tensor, "domain population stratum"]) -> Tensor:
        """The law of total variance, for each population that is reported."""
        fractions = self.concentration / self.concentration.sum(-1, keepdim=True)
        between = weights @ (fractions - fractions.mean(0))
        scatter = einsum("bgpc,bgpd->gpcd", between, between) / len(between)
        return einsum("gps,gscd->gpcd", weights**2, self.within) + scatter


def likelihoods(spec: Spec, chunks: list[Chunk], drawn: Parameters, by_class: bool) -> ByCell:
    """p(answers | cause, class), up to a factor for each death; or else with the drawn class weights, as one class."""
    parts = []
    for chunk in chunks:
        weights = spec.log_class_used.view(spec.n_causes, -1, 1) if by_class else StickRows(spec, chunk).exact(drawn)
        scores = with_terms(spec, chunk, with_limits(spec, chunk, AnswerRows(spec, chunk).exact(drawn).add_(weights)))
        joint = assign_jointly(scores).responsibility[:, 0]
        parts.append(joint if by_class else joint.sum(2, keepdim=True))
    return torch.cat(parts, dim=-1)


def mixture(
    spec: Spec,
    deaths: Observations,
    draws: Parameters,
    urns: Mapping[tuple[int, int], Urn] | None,
    saved: Float[Tensor, "domain stratum cause"],
    tolerance: float,
    most: int,
) -> Mixture:
    """Of unlabelled `deaths`, with an urn for each of their domains and strata. If it has no sticks, they are drawn.

    The other populations keep their `saved` concentrations. Without `urns`, all do.
    """
    n_draws, probability = len(draws.profile), saved.new_zeros(len(deaths.cause), spec.n_causes)
    concentration, within, change = saved.repeat(n_draws, 1, 1, 1), dirichlet_covariance(saved), 0.0
    population = deaths.domain * spec.n_strata + deaths.stratum
    for place in population.unique().tolist():
        rows, (domain, stratum) = (population == place).nonzero()[:, 0], divmod(place, spec.n_strata)
        batch, urn = _draws_at_a_time(spec, len(rows), n_draws), urns and urns[domain, stratum]
        chunks = make_chunks(spec, [deaths.take(rows)], batch)
        total, spread = saved.new_zeros(()), saved.new_zeros(())
        for some in (slice(first, first + batch) for first in range(0, n_draws, batch)):
            drawn = Parameters(*(part[some] for part in draws))
            if urn:
                share, last = collapsed(likelihoods(spec, chunks, drawn, urn.yes.numel() > 0), urn, tolerance, most)
                concentration[some, domain, stratum], change = share.sum((2, 3)) + urn.causes.T, max(change, last)
                spread = spread + fractions_covariance(share, urn).sum(0)
            else:
                share = normalised(likelihoods(spec, chunks, drawn, False) * saved[domain, stratum, :, None, None])
            total = total + share.sum((0, 2))
        probability[rows[torch.cat([chunk.rows.flatten() for chunk in chunks])]] = total.T / n_draws
        if urn:
            within[domain, stratum] = spread / n_draws
    return Mixture(probability, concentration, within, change)


def _draws_at_a_time(spec: Spec, n_deaths: int, n_draws: int) -> int:
    each = spec.n_causes * spec.n_classes * max(n_deaths, 4 * spec.n_symptoms)
    return min(max(spec.plan.chunk_elements // (2 * each), 1), n_draws)
