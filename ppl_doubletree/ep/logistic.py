"""A yes or a no whose logit is Gaussian, with mean m and variance v. Symptoms and sticks are both of this kind."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ppl_doubletree.model.diffusion import Moments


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
