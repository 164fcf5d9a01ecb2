"""The second stage under the cut: the CSMFs given each draw of the profiles and class weights, and their mixture."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, einsum

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.intervals.linear_response import dirichlet_covariance
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.updates.assignments import assign_jointly, with_limits, with_terms
from ppl_doubletree.ep.answers import AnswerRows
from ppl_doubletree.ep.loop import LOOK_EVERY
from ppl_doubletree.ep.parameters import Parameters
from ppl_doubletree.ep.weights import StickRows
from ppl_doubletree.model.spec import Observations, Spec

ByCause = Float[Tensor, "draw cause death"]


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


def likelihoods(spec: Spec, chunks: list[Chunk], drawn: Parameters) -> ByCause:
    """p(answers | cause), with the class summed out, up to a factor for each death."""
    parts = []
    for chunk in chunks:
        scores = AnswerRows(spec, chunk).exact(drawn).add_(StickRows(spec, chunk).exact(drawn))
        scores = with_terms(spec, chunk, with_limits(spec, chunk, scores))
        parts.append(assign_jointly(scores).responsibility.sum(3)[:, 0])
    return torch.cat(parts, dim=-1)


def collapsed(
    likelihood: ByCause, known: Float[Tensor, "cause"], start: Float[Tensor, "cause"], tolerance: float, most: int
) -> tuple[ByCause, float]:
    """The shares r at which each is proportional to its likelihood times `known` + n - r; and the last change in n."""
    share, counts = _normalised(likelihood * start[:, None]), (start - known)[:, None]
    for count in range(1, most + 1):
        before, counts = counts, share.sum(2, keepdim=True)
        share = _normalised(torch.sub(counts + known[:, None], share, out=share).mul_(likelihood))
        if count % LOOK_EVERY == 0 or count == most:
            change = float((counts - before).abs().sum(1).mean()) / (2 * likelihood.shape[2])
            if change <= tolerance:
                break
    return share, change


def fractions_covariance(share: ByCause, known: Float[Tensor, "cause"]) -> Float[Tensor, "draw cause cause"]:
    """The Dirichlet's own covariance, and that of the counts n by linear response (Giordano et al. 2018).

    A tilt h of the log fractions moves n by V (h + n' / (known + n)), where V = diag(n) - r r' and n' is that move.
    """
    concentration = share.sum(2) + known
    total = concentration.sum(1)[:, None, None]
    V = torch.diag_embed(share.sum(2)) - share @ share.mT
    feedback = torch.diag_embed(torch.ones_like(concentration)) - V / concentration[:, None]
    counts = torch.linalg.solve_ex(feedback, V).result
    return dirichlet_covariance(concentration) + (counts + counts.mT) / (2 * total * (total + 1))


def mixture(
    spec: Spec,
    deaths: Observations,
    draws: Parameters,
    known: Float[Tensor, "domain stratum cause"] | None,
    start: Float[Tensor, "domain stratum cause"],
    tolerance: float,
    most: int,
) -> Mixture:
    """Of unlabelled `deaths`. `known` is the prior plus the other deaths' counts, and `start` a guess that adds theirs.

    Without `known`, the fractions are held at the `start`.
    """
    n_draws, probability = len(draws.profile), start.new_zeros(len(deaths.cause), spec.n_causes)
    concentration, within, change = start.repeat(n_draws, 1, 1, 1), dirichlet_covariance(start), 0.0
    population = deaths.domain * spec.n_strata + deaths.stratum
    for place in population.unique().tolist():
        rows, (domain, stratum) = (population == place).nonzero()[:, 0], divmod(place, spec.n_strata)
        batch = _draws_at_a_time(spec, len(rows), n_draws)
        chunks = make_chunks(spec, [deaths.take(rows)], batch)
        total, spread = start.new_zeros(()), start.new_zeros(())
        for some in (slice(first, first + batch) for first in range(0, n_draws, batch)):
            likelihood = likelihoods(spec, chunks, Parameters(*(part[some] for part in draws)))
            if known is None:
                share = _normalised(likelihood * start[domain, stratum, :, None])
            else:
                share, last = collapsed(likelihood, known[domain, stratum], start[domain, stratum], tolerance, most)
                concentration[some, domain, stratum], change = share.sum(2) + known[domain, stratum], max(change, last)
                spread = spread + fractions_covariance(share, known[domain, stratum]).sum(0)
            total = total + share.sum(0)
        probability[rows[torch.cat([chunk.rows.flatten() for chunk in chunks])]] = total.T / n_draws
        if known is not None:
            within[domain, stratum] = spread / n_draws
    return Mixture(probability, concentration, within, change)


def _draws_at_a_time(spec: Spec, n_deaths: int, n_draws: int) -> int:
    each = spec.n_causes * spec.n_classes * max(n_deaths, 4 * spec.n_symptoms)
    return min(max(spec.plan.chunk_elements // (2 * each), 1), n_draws)


def _normalised(weights: ByCause) -> ByCause:
    return weights.div_(weights.sum(1, keepdim=True))
