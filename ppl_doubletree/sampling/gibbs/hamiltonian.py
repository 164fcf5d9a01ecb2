"""Hamiltonian Monte Carlo for a batch of chains, on a target that changes between its moves.

Pyro's kernels take one chain at a time and one Metropolis test. So this takes Pyro's integrator, and tests each chain.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import torch
from jaxtyping import Float
from pyro.ops.integrator import velocity_verlet
from torch import Tensor

from ppl_doubletree.sampling.gibbs.variates import normal, uniform

Point = Float[Tensor, "chain unknown"]
WithGradient = Callable[[Point], tuple[Float[Tensor, "chain"], Point]]
Tuning = Literal["scale and step", "step", "nothing"]

_PATH, _MOST_STEPS = 2.0, 24  # a path is about so many sds long: past a quarter turn, which overrelaxes
_TARGET_ACCEPTANCE, _LONGEST_STEP = 0.8, 1.0  # from 2 the integrator is unstable, and some chains' scales are smaller
_FIRST_WINDOW, _LONGEST_WINDOW = 4, 64  # moves, from which the scale is learned anew
_MOST_DENSE = 500  # unknowns, beyond which the scale has no correlations
_MOST_RESCALING = 20.0


@dataclass
class Hamiltonian:
    """The chains move in coordinates u, with point = u @ `scale` if that is a matrix and u * `scale` otherwise.

    `secants` has, for each move since the scale last changed, how far u and its gradient went. `accepted` sums each
    chain's chance of acceptance over the `moves` since the tuning ended.
    """

    point: Point
    scale: Tensor
    step: float
    accepted: Float[Tensor, "chain"]
    moves: int = 0
    window: int = _FIRST_WINDOW
    tuned: int = 0
    secants: list[Float[Tensor, "2 chain unknown"]] = field(default_factory=list)

    @classmethod
    def at(cls, point: Point) -> Hamiltonian:
        ones = point.new_ones(point.shape[1])
        return cls(point, ones.diag() if len(ones) <= _MOST_DENSE else ones, 0.1, point.new_zeros(len(point)))

    def move(self, log_density: WithGradient, tuning: Tuning) -> None:
        dense, values = self.scale.dim() == 2, list[Tensor]()

        def to_point(shift: Point) -> Point:
            return self.point + (shift @ self.scale if dense else shift * self.scale)

        def slope(shift: Point) -> Point:
            value, gradient = log_density(to_point(shift))
            values.append(value)
            return -(gradient @ self.scale.T if dense else gradient * self.scale)

        def potential(position: dict[str, Point]) -> Tensor:
            """It has the potential's gradient, which is all that the integrator reads."""
            return (position["u"] * slope(position["u"].detach())).sum()

        start, momentum = torch.zeros_like(self.point), normal(self.point)
        count = min(math.ceil(_PATH / self.step), _MOST_STEPS)
        steps = min(self.step, _PATH / count) * (0.7 + 0.5 * uniform(start[:, :1]))
        first = slope(start)
        with torch.enable_grad():
            path = velocity_verlet({"u": start}, {"u": momentum}, potential, lambda r: r, steps, count, {"u": first})
        shift, left, last = (part["u"] for part in path[:3])
        gain = (values[-1] - values[0]).to(start.dtype) + ((momentum - left) * (momentum + left)).sum(1) / 2
        chance = gain.nan_to_num(-math.inf, -math.inf).clamp(max=0).exp()
        self.point = torch.where((uniform(chance) <= chance)[:, None], to_point(shift), self.point)
        if tuning == "nothing":
            self.accepted, self.moves = self.accepted + chance, self.moves + 1
            return
        self.tuned += 1
        self.step *= math.exp(2 * (float(chance.mean()) - _TARGET_ACCEPTANCE) / math.sqrt(self.tuned))
        self.step = min(max(self.step, 1e-8), _LONGEST_STEP)
        if tuning == "scale and step":
            self.secants.append((torch.stack([shift, last - first]) * chance[:, None]).nan_to_num(0, 0, 0))
            if len(self.secants) == self.window:
                self._rescale()

    def _rescale(self) -> None:
        """Find coordinates in which the moves and the changes of the gradient have the same covariance.

        For a Gaussian target, those whiten it. Both ends of a move see the same counts, so this is the scale of the
        conditional, which the spread of the draws would overstate.
        """
        moves, changes = torch.cat(self.secants, dim=1).cpu().double()
        ratio = (moves.square().sum(0) / changes.square().sum(0)).nan_to_num(1.0) ** 0.25
        ratio = ratio.clamp(1 / _MOST_RESCALING, _MOST_RESCALING)
        if self.scale.dim() == 1:
            self.scale = ratio.to(self.scale) * self.scale
        else:
            moves, changes = moves / ratio, changes * ratio
            ridge = (moves.square().mean() + 1e-30) * torch.eye(len(ratio), dtype=ratio.dtype, device=ratio.device)
            root = _power(changes.T @ changes + ridge, 0.5)
            turn = torch.linalg.solve(root, _power(root @ (moves.T @ moves + ridge) @ root, 0.25)).T
            self.scale = (turn * ratio).to(self.scale) @ self.scale
        self.secants, self.window, self.tuned = [], min(2 * self.window, _LONGEST_WINDOW), 0
        self.step = min(4 * self.step, len(ratio) ** -0.25)


def _power(matrix: Float[Tensor, "size size"], exponent: float) -> Float[Tensor, "size size"]:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=1e-14 * values[-1]) ** exponent @ vectors.T
