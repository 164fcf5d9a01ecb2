"""A target's reporting offsets, by coordinate ascent along with its mix of causes."""

from __future__ import annotations

from collections.abc import Callable

import torch
from jaxtyping import Float, Int8
from torch import Tensor

from ppl_doubletree.robust.logits import Logits

# From log-likelihoods to each death's prior over causes.
Priors = Callable[[Float[Tensor, "death cause"]], Float[Tensor, "#death cause"]]

_ROUNDS, _NEWTON_STEPS = 3, 3
_LARGEST_STEP = 1.5
_LIKELIEST = 6  # the causes and classes of a death that its expected answers are taken from


def learn_offsets(
    logits: Logits,
    answers: Int8[Tensor, "death symptom"],
    scores: Float[Tensor, "death cause"],
    variance: Float[Tensor, "symptom"],
    degrees: float,
    power: float,
    priors: Priors,
    weight: float = 1.0,
    rounds: int = _ROUNDS,
) -> tuple[Float[Tensor, "symptom"], Float[Tensor, "symptom"]]:
    """The offsets' mode under a Student's t with this squared scale, and their variances given the causes.

    They move the deaths' `scores` by `weight` times their effect on the log-likelihoods of the `logits`.
    """
    asked, yeses = (answers != 0).to(variance.dtype), (answers > 0).sum(0)
    offset, precision = torch.zeros_like(variance), 1 / variance
    for number in range(rounds):
        by_class = logits.offset_by(offset).by_class(answers)
        if not number:
            others = scores - weight * by_class.logsumexp(2)
        scores = others + weight * by_class.logsumexp(2)
        by_cell = (scores + priors(scores).log())[..., None] + by_class.log_softmax(2)
        likeliest, cell = by_cell.flatten(1).topk(min(_LIKELIEST, logits.log_weight.numel()))
        share, logit = likeliest.softmax(1)[:, None], logits.profile.flatten(0, 1)[cell].add_(logits.shift[:, None])
        for _ in range(_NEWTON_STEPS):
            yes = (share @ (logit + offset).sigmoid_())[:, 0] * asked
            prior = (degrees + 1) / (degrees * variance + offset**2)
            precision = power * (yes - yes**2).sum(0) + prior
            step = (power * (yeses - yes.sum(0)) - prior * offset) / precision
            offset = offset + step.clamp(-_LARGEST_STEP, _LARGEST_STEP)
    return offset, 1 / precision
