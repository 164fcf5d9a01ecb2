"""A yes or a no whose logit is Gaussian, with mean m and variance v. Symptoms and sticks are both of this kind."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ppl_doubletree.model.diffusion import Moments

_FARTHEST, _LEAST_VARIANCE, _BETA_STEPS = 12.0, 1e-6, 10


def predictive(logit: Moments) -> Tensor:
    """The logit u of the chance of a yes, E sigmoid(x).

    It solves u = m + v (1/2 - sigmoid(u)), which is right to first order in v, and for any v in both tails.
    This is one step towards that root, from where it would be if the sigmoid were a straight line.
    """
    mean, variance = logit
    return torch.addcmul(mean, variance, (mean / (2 + variance / 2)).tanh_(), value=-0.5)


def log_chances(logit: Tensor) -> tuple[Tensor, Tensor]:
    """Of a yes and of a no."""
    yes = logsigmoid(logit)
    return yes, yes - logit


def left_out(logit: Moments) -> tuple[Tensor, Tensor]:
    """The log chance of a yes that is already in the posterior, had it been left out; and the same for a no.

    That chance is 1 / E[1 / sigmoid(x)] (Gelfand, Dey and Chang 1992), which is sigmoid(m - v / 2) for a Gaussian.
    """
    mean, variance = logit
    return logsigmoid(mean - variance / 2), logsigmoid(-mean - variance / 2)


def information(chance: Tensor, variance: Tensor) -> Tensor:
    """The precision that one answer adds: the derivative in m of the `predictive` chance of a yes."""
    spread = chance * (1 - chance)
    return spread / (1 + variance * spread)


def as_beta(logit: Moments) -> tuple[Tensor, Tensor]:
    """The beta distribution of the chance whose logit has this mean and variance, by Newton's method in the logs."""
    mean, variance = logit.mean.clamp(-_FARTHEST, _FARTHEST), logit.variance.clamp(min=_LEAST_VARIANCE)
    yes, no = ((1 + (sign * mean).exp()) / variance + 0.5 for sign in (1, -1))
    for _ in range(_BETA_STEPS):
        total = yes.polygamma(1) + no.polygamma(1)
        errors = yes.digamma() - no.digamma() - mean, (total / variance).log()
        (a, c), (b, d) = ((x * x.polygamma(1), x * x.polygamma(2) / total) for x in (yes, no))
        moves = (d * errors[0] + b * errors[1], a * errors[1] - c * errors[0])
        yes, no = (x * (-move / (a * d + b * c)).clamp(-1, 1).exp() for x, move in zip((yes, no), moves, strict=True))
    return yes, no
