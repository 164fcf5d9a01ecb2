"""The chance of a death's cause and class before its answers are read, without the death's own part in it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.class_weights import (
    WeightQuadratic,
    class_design,
    collect_evidence,
    death_sticks,
)
from ppl_doubletree.ep import logistic
from ppl_doubletree.ep.answers import ByClass
from ppl_doubletree.ep.parameters import Parameters
from ppl_doubletree.model.diffusion import Moments
from ppl_doubletree.model.spec import Spec

ByStick = Float[Tensor, "batch block candidate stick #death"]


class StickEvidence(NamedTuple):
    """As `AnswerEvidence`, for the sticks."""

    sites: WeightQuadratic
    lost: Float[Tensor, "batch domain cause stick"]


def log_fractions(spec: Spec, state: State, chunk: Chunk, share: ByClass) -> ByClass:
    """log (d + n - r) / (the same, summed over the causes), with the CSMF integrated out (Asuncion et al. 2009)."""
    counted = (spec.from_csmf(chunk) & (chunk.rows >= 0))[:, :, None, None]  # padding looks up zeros

    def look_up(table: Float[Tensor, "batch domain stratum cause"]) -> ByClass:
        return chunk.look_up(table.flatten(1, 2).mT[:, :, None])

    others = (look_up(state.csmf) - share.sum(3, keepdim=True)).maximum(look_up(spec.csmf_prior[None]))
    total = look_up(state.csmf.sum(-1, keepdim=True).expand_as(state.csmf)) - share.sum((2, 3), keepdim=True)
    return torch.where(counted, (others / total.maximum(others)).log_(), 0)


def cause_counts(spec: Spec, chunk: Chunk, share: ByClass) -> Float[Tensor, "batch domain stratum cause"]:
    """n, the expected number of deaths of each cause."""
    by_cause = share.sum(3, keepdim=True) * spec.from_csmf(chunk)[:, :, None, None]
    return chunk.tally(by_cause, spec.n_domains * spec.n_strata)[:, :, 0].mT.unflatten(1, (spec.n_domains, -1))


class StickRows:
    """One chunk's sticks. A class says no to the sticks before its own, and yes to that."""

    def __init__(self, spec: Spec, chunk: Chunk) -> None:
        self._spec, self._chunk, signs = spec, chunk, chunk.pick(class_design(spec, 1))
        self._yes, self._no = signs.clamp(min=0), (-signs).clamp(min=0)

    def exact(self, drawn: Parameters) -> ByClass:
        """log lambda."""
        return self._total(self._logits(drawn))

    def _logits(self, values: Parameters, power: int = 1) -> ByStick:
        if not self._spec.weight_effects:
            return self._chunk.look_up(values.stick.permute(0, 2, 3, 1))
        return death_sticks(self._chunk, self._chunk.covariates**power, values.stick, values.weight_effect)

    def _total(self, logit: ByStick) -> ByClass:
        yes, no = logistic.log_chances(logit)
        unused = self._spec.log_class_used.view(1, self._spec.n_causes, -1, 1)
        return self._yes @ yes + self._no @ no + self._chunk.pick(unused)


class StickSites(StickRows):
    """The same under a Gaussian posterior."""

    def __init__(self, spec: Spec, chunk: Chunk, mean: Parameters, variance: Parameters) -> None:
        super().__init__(spec, chunk)
        self._logit = Moments(self._logits(mean), self._logits(variance, power=2))
        self._chance = logistic.predictive(self._logit).sigmoid()

    def left_out(self, share: ByClass) -> ByClass:
        """log E lambda, after moving each logit back by the death's own pull: its slope times the variance."""
        mean, variance = self._logit
        yes, no = self._counts(share)
        slope = yes - (yes + no) * self._chance
        return self._total(logistic.predictive(Moments(mean - variance * slope, variance)))

    def evidence(self, share: ByClass) -> StickEvidence:
        """The precision that is lost is the variance of the slope over the death's cause and class."""
        chance, (yes, no) = self._chance, self._counts(share)
        slope = yes - (yes + no) * chance
        precision = (yes + no) * logistic.information(chance, self._logit.variance)
        lost = yes * (1 - chance) ** 2 + no * chance**2 - slope**2
        return StickEvidence(
            collect_evidence(self._spec, self._chunk, precision, slope + precision * self._logit.mean),
            self._chunk.tally(lost, self._spec.n_domains).permute(0, 3, 1, 2),
        )

    def _counts(self, share: ByClass) -> tuple[ByStick, ByStick]:
        return self._yes.mT @ share, self._no.mT @ share
