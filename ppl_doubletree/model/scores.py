"""log p(Y = c, Z = k, X) for many deaths at once, under every choice of the discrete parameters that they can see."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from ppl_doubletree.model.answers import each_answer, shared_weights, signs_and_mask
from ppl_doubletree.model.spec import IMPOSSIBLE, Observations, Spec
from ppl_doubletree.model.sticks import log_class_weights
from ppl_doubletree.model.terms import terms_of

_BLOCKS_PER_CAUSE = 4


class Scores:
    """Deaths in rows, each row scored under one cause.

    `positions` are the deaths' places in the input, and -1 for padding. Where they have one row, all causes share it.
    Methods take `values`, which hold the generative model's sites by name.
    """

    def __init__(
        self, spec: Spec, observations: Observations, cause: Int[Tensor, "row"], positions: Int[Tensor, "#row death"]
    ) -> None:
        self._spec, self.cause, self.positions = spec, cause, positions
        self.weight = (positions >= 0).to(spec.dtype)
        self._deaths = observations.take(positions)
        answers, self.domain, stratum = self._deaths[:3]
        self.cell = (cause[:, None] * spec.n_domains + self.domain).flatten()
        self._shape = (len(cause), positions.shape[1])
        self._fraction = ((self.domain * spec.n_strata + stratum) * spec.n_causes + cause[:, None]).flatten()
        if spec.has_symptom_effects:
            self._signs = answers.to(spec.dtype)
        else:
            self._design = signs_and_mask(answers, spec.dtype).mT.contiguous()

    @classmethod
    def labelled(cls, spec: Spec, observations: Observations, drawn: Int[Tensor, "death"] | None = None) -> Scores:
        """The labelled deaths, or else all under their `drawn` causes, in blocks that share a cause."""
        causes = observations.cause if drawn is None else drawn
        by_cause = [(causes == cause).nonzero()[:, 0] for cause in range(spec.n_causes)]
        width = sum(map(len, by_cause)) // (_BLOCKS_PER_CAUSE * spec.n_causes) + 1
        blocks = [torch.nn.functional.pad(rows, (0, -len(rows) % width), value=-1).view(-1, width) for rows in by_cause]
        positions = torch.cat(blocks)
        return cls(spec, observations, causes[positions[:, 0]], positions)

    @classmethod
    def under_every_cause(cls, spec: Spec, observations: Observations, positions: Int[Tensor, "death"]) -> Scores:
        return cls(spec, observations, torch.arange(spec.n_causes, device=spec.device), positions[None])

    def without_weights(self, values: Mapping[str, Tensor]) -> Float[Tensor, "klass row death"]:
        """log pi_c + log p(X | c, k), with any likelihood terms."""
        log_csmf = values["csmf"].log().flatten().index_select(0, self._fraction).view(self._shape)
        if self._spec.selected is not None:
            log_csmf = log_csmf * self._spec.from_csmf(self._deaths)
        if self._spec.allowed is not None:
            log_csmf = (
                log_csmf
                + self._spec.log_allowed(self._deaths.cause).take_along_dim(self.cause[:, None, None], 2)[..., 0]
            )
        scores = self._answers(values).transpose(0, 1).contiguous() + log_csmf
        if not self._spec.likelihoods:
            return scores
        table = self._spec.likelihood_scores(values, self._deaths)
        return scores + table.take_along_dim(self.cause[:, None, None, None], dim=2)[:, :, 0].permute(2, 0, 1)

    def log_weights(
        self,
        values: Mapping[str, Tensor],
        stick_logit: Float[Tensor, "pattern cause*domain stick"],
        class_used: Bool[Tensor, "option cause klass"],
        chance: Float[Tensor, "pattern cause*domain"] | None = None,
    ) -> Float[Tensor, "klass option #pattern row death"]:
        """log lambda for each number of classes and pattern of indicators, or its mean over patterns by `chance`."""
        per_death = self._spec.weight_effects
        if per_death:
            stick_logit = stick_logit.index_select(1, self.cell) + self._shift(values, on_sticks=True).flatten(0, 1)
            chance = chance if chance is None else chance.index_select(1, self.cell)
        used = class_used.repeat_interleave(self._spec.n_domains, 1)
        used = used.index_select(1, self.cell) if per_death else used
        table = log_class_weights(stick_logit, used[:, None]).clamp(min=IMPOSSIBLE).permute(3, 0, 1, 2)
        if chance is not None:
            table = (table * chance).sum(2, keepdim=True)
        if not per_death:
            table = table.gather(3, self.cell.expand(*table.shape[:3], -1))
        return table.contiguous().unflatten(3, self._shape)

    def given(self, values: Mapping[str, Tensor]) -> Float[Tensor, "klass row death"]:
        """log p(Y = c, Z = k, X) where the `stick_logit` and the `class_count` are among the values."""
        n_classes = values["profile_logit"].shape[1]
        used = torch.arange(n_classes, device=self._spec.device) < values["class_count"][None, :, None]
        weights = self.log_weights(values, values["stick_logit"].flatten(0, 1)[None], used)
        return weights[:, 0, 0] + self.without_weights(values)

    def _answers(self, values: Mapping[str, Tensor]) -> Float[Tensor, "row klass death"]:
        spec, logit = self._spec, values["profile_logit"]
        if not spec.has_symptom_effects:
            weights = shared_weights(logit).index_select(0, self.cause)
            return weights @ (self._design[0] if len(self._design) == 1 else self._design)
        logit = logit.index_select(0, self.cause)[:, :, None] + self._shift(values, on_sticks=False)[:, None]
        return each_answer(logit, self._signs[:, None]).sum(-1)

    def _shift(self, values: Mapping[str, Tensor], on_sticks: bool) -> Float[Tensor, "#row death logit"]:
        first, *others = (
            term.shift(values[term.name][None], 0, self.cause[:, None], self._deaths)
            for term in terms_of(self._spec, on_sticks)
        )
        return sum(others, first)
