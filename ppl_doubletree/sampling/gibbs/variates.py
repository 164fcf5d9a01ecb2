"""Random numbers in batches: Pólya-Gamma, gamma, Dirichlet, normal and categorical.

The noise is made in single precision, which on a CPU is several times faster.
"""

from __future__ import annotations

import math
from functools import cache

import torch
from jaxtyping import Float, Int
from torch import Tensor

from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.randomness import from_seed

# A new value is mean + OVERRELAXATION * (old - mean) + noise, which leaves a Gaussian conditional as it is (Adler
# 1981). Landing on the far side of the mean nearly doubles the pace of the slowest directions.
OVERRELAXATION = -0.8
FRESH_SHARE = math.sqrt(1 - OVERRELAXATION**2)  # the noise's sd, over the conditional's

_TERMS = 2  # of the Pólya-Gamma series that are drawn one by one
_GRID, _GRID_MIDDLE, _GRID_TERMS = 2**13, 10.0, 1000
_WORTH_VECTORISING = 2000


def normal(like: Tensor) -> Tensor:
    return from_seed(torch.randn, like.shape, dtype=torch.float32, device=like.device).to(like.dtype)


def uniform(like: Tensor) -> Tensor:
    """In (0, 1]."""
    return (1 - from_seed(torch.rand, like.shape, dtype=torch.float32, device=like.device)).to(like.dtype)


def categorical(weights: Float[Tensor, "*batch choice draw"]) -> Int[Tensor, "*batch 1 draw"]:
    """Indices along the last axis but one, in proportion to the weights. A weight of zero is never drawn."""
    running = weights.cumsum(-2)
    total = running[..., -1:, :]
    return running.lt_(total * uniform(total)).sum(-2, keepdim=True).long()


def dirichlet(concentration: Float[Tensor, "*batch part"]) -> Float[Tensor, "*batch part"]:
    return _normalised(from_seed(torch._standard_gamma, concentration))


def overrelaxed_dirichlet(concentration: Float[Tensor, "*batch part"], before: Tensor) -> Float[Tensor, "*batch part"]:
    """A step from `before` that leaves the Dirichlet as it is.

    Times a gamma total, its parts are independent gammas. Their cube roots are nearly normal, so each takes an
    overrelaxed step with a Metropolis test. A part with a concentration under 1 is drawn afresh.
    """
    fresh = from_seed(torch._standard_gamma, concentration)
    old = before * from_seed(torch._standard_gamma, concentration.sum(-1, keepdim=True))
    mode = (concentration.clamp(min=1) - 1 / 3) ** (1 / 3)
    start = old.pow(1 / 3).div_(mode).sub_(1)
    end = normal(start).mul_(mode.pow(-1.5) * (FRESH_SHARE / 3)).add_(start, alpha=OVERRELAXATION)
    both = torch.stack([start, end])
    excess = (both.log1p() - both).mul_(3).addcmul_(both.square(), 1.5 - both)  # log gamma less log normal
    accepted = uniform(start).log_() <= (excess[1] - excess[0]) * mode**3
    return _normalised(torch.where(concentration < 1, fresh, torch.where(accepted, (mode * (1 + end)) ** 3, old)))


def _normalised(parts: Float[Tensor, "*batch part"]) -> Float[Tensor, "*batch part"]:
    return parts.div_(parts.sum(-1, keepdim=True)).clamp_(min=torch.finfo(parts.dtype).tiny)


def gamma(shape: Tensor) -> Tensor:
    """Gamma(shape, 1), for shapes of at least 1.

    A CPU draws gammas one at a time. So all get one try of Marsaglia and Tsang's (2000) method at once, and only
    those that it rejects are left to torch.
    """
    if shape.device.type != "cpu" or shape.numel() < _WORTH_VECTORISING:
        return from_seed(torch._standard_gamma, shape)
    base, noise = shape - 1 / 3, normal(shape)
    step = (noise * base.rsqrt()).div_(3)
    growth = (step + 3).mul_(step).add_(3).mul_(step)  # (1 + step)^3 - 1
    log_chance = step.log1p_().mul_(3).sub_(growth).mul_(base).addcmul_(noise, noise, value=0.5)
    rejected = uniform(shape).log_().le(log_chance).logical_not_().nonzero(as_tuple=True)
    return base.addcmul_(base, growth).index_put_(rejected, from_seed(torch._standard_gamma, shape[rejected]))


def polya_gamma(count: Tensor, tilt: Tensor) -> Tensor:
    """PG(count, tilt), for whole counts and tensors of one shape. A count of zero gives zero.

    It is the sum over k of w_k Gamma(count), with w_k = 2 / ((2k - 1)^2 pi^2 + tilt^2) (Polson, Scott and Windle
    2013). The first terms are drawn, and the rest is a shifted gamma with the same mean, variance and skewness.
    """
    scales, shapes, mean = gamma_terms(count.float().clamp(min=1), tilt.float().abs().clamp_(min=1e-4))
    return gamma(shapes).sub_(shapes).mul_(scales).sum(0).add_(mean).to(count.dtype) * count.sign()


def gamma_terms(
    count: Tensor, tilt: Tensor
) -> tuple[Float[Tensor, "term *shape"], Float[Tensor, "term *shape"], Tensor]:
    """The scales and shapes of the gammas that stand for PG(count, tilt), and its exact mean. Both must be positive."""
    poles, rest = _series(count.device)
    place = (tilt / (tilt + _GRID_MIDDLE)).mul_(_GRID).long().clamp_(0, _GRID - 1)
    rest_scale, rest_shape = (column.index_select(0, place.flatten()).view(place.shape) for column in rest)
    scales = torch.cat([2 / (poles.view(-1, *[1] * tilt.dim()) + tilt * tilt), rest_scale[None]])
    return scales, torch.stack([*[count] * _TERMS, count * rest_shape]), (tilt / 2).tanh_().div_(tilt).mul_(count / 2)


def logit_evidence(signed: Tensor, asked: Tensor, logit: Tensor) -> Quadratic:
    """Given a Pólya-Gamma draw, `asked` answers whose yeses less noes are `signed` are Gaussian in their logit."""
    return Quadratic(polya_gamma(asked, logit), signed / 2)


@cache
@torch.inference_mode(False)
def _series(device: torch.device) -> tuple[Float[Tensor, "term"], Float[Tensor, "2 grid"]]:
    """(2k - 1)^2 pi^2 for the first terms; and, on a grid of tilts, the rest's scale and its shape for each count."""
    place = (torch.arange(_GRID, dtype=torch.float64, device="cpu") + 0.5) / _GRID
    tilt = _GRID_MIDDLE * place / (1 - place)
    poles = ((2 * torch.arange(_GRID_TERMS, dtype=torch.float64, device="cpu") + 1) * math.pi) ** 2
    weights = (2 / (poles[_TERMS:] + part[:, None] ** 2) for part in tilt.split(64))
    second, third = torch.cat([torch.stack([(rest**2).sum(1), (rest**3).sum(1)]) for rest in weights], dim=1)
    return poles[:_TERMS].float().to(device), torch.stack([third / second, second**3 / third**2]).float().to(device)
