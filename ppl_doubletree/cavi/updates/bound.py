"""The quadratic lower bound on the log sigmoid (Jaakkola and Jordan 2000)."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.model.diffusion import Moments


class Tangent(NamedTuple):
    """The bound at its best tuning parameter: E log sigmoid(sign * x) >= sign * E[x] / 2 + level."""

    level: Float[Tensor, "*shape"]
    curvature: Float[Tensor, "*shape"]


def tangent(logit: Moments) -> Tangent:
    """Step 2: set psi (or phi) to sqrt(E[x^2]). The curvature is 2 g(psi)."""
    half = torch.addcmul(logit.variance, logit.mean, logit.mean).sqrt_().mul_(0.5).clamp_(min=5e-7)
    slope = half.tanh()
    # log sigmoid(psi) - psi / 2, where sigmoid(psi) = (1 + tanh(psi / 2)) / 2.
    level = torch.add(slope.new_full((), 0.5), slope, alpha=0.5).log_().sub_(half)
    return Tangent(level, slope.div_(half).mul_(0.25))
