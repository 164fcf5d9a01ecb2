"""The answers: their scores for a death that is left out, and their evidence about the profiles and effects."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, einsum

from ppl_doubletree.cavi.chunks import Chunk, block_product
from ppl_doubletree.cavi.updates.symptom_effects import Answers, EffectQuadratic, Logits, death_logits
from ppl_doubletree.ep import logistic
from ppl_doubletree.ep.parameters import Parameters
from ppl_doubletree.model.diffusion import Moments
from ppl_doubletree.model.spec import Spec

ByClass = Float[Tensor, "batch block candidate klass death"]


class AnswerEvidence(NamedTuple):
    """The sum of the deaths' Gaussian sites, were their classes known; and the precision lost because they are not."""

    sites: EffectQuadratic
    lost: Float[Tensor, "batch cause klass symptom"]


class AnswerRows:
    """One chunk's answers against rows of logits. A row serves one death, or a block of deaths that are alike."""

    def __init__(self, spec: Spec, chunk: Chunk) -> None:
        if not spec.has_symptom_effects:
            no_features = chunk.weight.new_zeros(1, len(chunk.candidates), 1, 0, 1)
            chunk = chunk._replace(uniform=True, cached_features=no_features)
        self._chunk = chunk._replace(cached_design=chunk.design())
        self._answers = Answers(spec, self._chunk)

    def exact(self, drawn: Parameters) -> ByClass:
        """log p(answers | cause, class)."""
        return self._total(*logistic.log_chances(self._logits(drawn)))

    def _logits(self, values: Parameters, power: int = 1) -> Logits:
        design = self._answers.design**power
        return death_logits(self._chunk, design, values.profile, values.shared_effect, values.cause_effect)

    def _total(self, yes: Logits, no: Logits) -> ByClass:
        return self._answers.total(yes - no, (yes + no) / 2)


class AnswerSites(AnswerRows):
    """The same under a Gaussian posterior."""

    def __init__(self, spec: Spec, chunk: Chunk, mean: Parameters, variance: Parameters) -> None:
        super().__init__(spec, chunk)
        self._logit = Moments(self._logits(mean), self._logits(variance, power=2))
        self._predictive, self._n_terms = logistic.predictive(self._logit), mean.cause_effect.shape[-1]

    def unseen(self) -> ByClass:
        """log p(answers | cause, class), for a death that has had no part in that class's profile."""
        return self._total(*logistic.log_chances(self._predictive))

    def left_out(self) -> ByClass:
        """The same for a death that has counted wholly in that class, had it been left out."""
        return self._total(*logistic.left_out(self._logit))

    def evidence(self, share: ByClass) -> AnswerEvidence:
        """An answer x with the share r has the slope r (x - p) and the precision r p (1 - p) - r (1 - r) (x - p)^2.

        These are the first two derivatives of the log of the death's mixture (Minka 2001).
        """
        chance = self._predictive.sigmoid()
        yes, no = self._counts(share)
        precision = (yes + no) * logistic.information(chance, self._logit.variance)
        linear = torch.addcmul(yes - (yes + no) * chance, precision, self._logit.mean)
        yes, no = self._counts(share * (1 - share))
        lost = yes * (1 - chance) ** 2 + no * chance**2
        return AnswerEvidence(self._about_parameters(precision, linear), self._by_class(lost))

    def _counts(self, share: ByClass) -> tuple[Logits, Logits]:
        """Each row's yeses and noes, with each death counted by its share."""
        design = self._chunk.design()
        if self._chunk.uniform:
            sums = block_product(share, design).movedim(-1, 2)[..., None]
        else:
            sums = design.mT[:, :, :, None, None] * share[:, :, None]
        signed, asked = sums.chunk(2, dim=2)
        return (asked + signed) / 2, (asked - signed) / 2

    def _by_class(self, values: Logits) -> Float[Tensor, "batch cause klass symptom"]:
        return self._chunk.pool(values.sum(-1).movedim(2, -1))

    def _about_parameters(self, precision: Logits, linear: Logits) -> EffectQuadratic:
        """From sites on the rows' logits to a quadratic form in the profiles and the effects."""
        pool, features = self._chunk.pool, self._answers.design
        covariates = features[:, :, 0, : self._n_terms]
        by_cause = einsum("btjckn,btpn->btjcpn", precision, covariates)
        return EffectQuadratic(
            precision=self._by_class(precision),
            linear=self._by_class(linear),
            cross=pool(einsum("btjckn,btjfn->btckjf", precision, features)),
            gram=einsum("btjfn,btjgn->bjfg", features * precision.sum((3, 4))[:, :, :, None], features),
            shared_linear=einsum("btjckn,btjfn->bjf", linear, features),
            tree_gram=pool(einsum("btjcpn,btjfn->btcjpf", by_cause, features)),
            tree_linear=pool(einsum("btjckn,btpn->btcjp", linear, covariates)),
        )
