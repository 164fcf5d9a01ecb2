"""The answers' log-likelihoods under a fitted model, with any further offsets."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float, Int8
from torch import Tensor
from torch.nn.functional import pad

_CACHE_ELEMENTS = 2**17


class Logits(NamedTuple):
    """The generative model at its sources' estimates. A death's logits are `profile` plus its own `shift`."""

    profile: Float[Tensor, "cause klass symptom"]
    log_weight: Float[Tensor, "cause klass"]
    shift: Float[Tensor, "death symptom"]

    def by_class(self, answers: Int8[Tensor, "death symptom"]) -> Float[Tensor, "death cause klass"]:
        """log P(class, answers | cause)."""
        logit, yes = self.profile.flatten(0, 1), (answers > 0).to(self.profile.dtype)
        # The normalisers are multiplied in groups that are too small to overflow, to save logarithms.
        group = 32 if logit.dtype == torch.float64 else 2
        odds, factors = (
            pad(table, (0, -table.shape[1] % group)) for table in (logit.exp(), self.shift.exp() * (answers != 0))
        )
        total = torch.cat(
            [
                torch.addcmul(odds.new_ones(()), rows[:, None], odds).unflatten(2, (-1, group)).prod(3).log().sum(2)
                for rows in factors.split(max(_CACHE_ELEMENTS // odds.numel(), 1))
            ]
        )
        scores = yes @ logit.T + (yes * self.shift).sum(1, keepdim=True) - total
        return scores.unflatten(1, self.log_weight.shape) + self.log_weight

    def log_likelihood(self, answers: Int8[Tensor, "death symptom"]) -> Float[Tensor, "death cause"]:
        return self.by_class(answers).logsumexp(2)

    def offset_by(self, offset: Float[Tensor, "*#death symptom"]) -> Logits:
        return self._replace(shift=self.shift + offset)
