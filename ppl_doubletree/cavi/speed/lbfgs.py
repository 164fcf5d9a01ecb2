"""L-BFGS's direction for a batch of problems. Unlike `torch.optim.LBFGS`, it never waits for the device."""

from collections.abc import Callable, Iterable

import torch
from jaxtyping import Float
from torch import Tensor

MEMORY = 10
RETREAT = 0.3  # the factor on the length of a step after one that was discarded

Flat = Float[Tensor, "batch parameter"]


def direction(
    force: Flat, pairs: Iterable[tuple[Flat, Flat]], precondition: Callable[[Flat], Flat], first_step: float
) -> Flat:
    """The two-loop recursion. Each of the `pairs`, the newest first, is a move and the force that it took away."""
    found, history, least = force.clone(), [], torch.finfo(force.dtype).tiny ** 0.5
    for moved, change in pairs:
        curvature = dot(moved, change)
        weight = torch.where(curvature > least, 1 / curvature, 0)
        amount = weight * dot(moved, found)
        found.addcmul_(amount, change, value=-1)
        history.append((moved, change, weight, amount))
    scale: Tensor | float = first_step
    if history:
        _, change, weight, _ = history[0]
        inverse = weight * dot(change, precondition(change))
        scale = torch.where(inverse > 0, 1 / inverse, first_step)
    found = precondition(found) * scale
    for moved, change, weight, amount in reversed(history):
        found.addcmul_(amount - weight * dot(change, found), moved)
    return found


def next_length(length: Float[Tensor, "batch 1"], kept: Tensor) -> Float[Tensor, "batch 1"]:
    return torch.where(kept.view(-1, 1), (length / RETREAT).clamp(max=1), length * RETREAT)


def dot(first: Flat, second: Flat) -> Float[Tensor, "batch 1"]:
    return torch.linalg.vecdot(first, second)[:, None]
