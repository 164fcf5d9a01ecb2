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
    point = torch.addcmul(logit.variance, logit.mean, logit.mean).sqrt_().clamp_(min=1e-6)
    half = torch.tanh(point / 2)
    # log sigmoid(psi) - psi / 2, where sigmoid(psi) = (1 + tanh(psi / 2)) / 2.
    level = (half + 1).mul_(0.5).log_().sub_(point, alpha=0.5)
    return Tangent(level, half.div_(point).mul_(0.5))
