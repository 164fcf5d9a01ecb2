"""A Gaussian factor for unknowns that have no closed form, fitted by natural-gradient steps on its ELBO.

The expectations are means over one fixed set of draws, as in Giordano, Ingram and Broderick (2024), so a step can be
tested and the fit ends. The draws have exactly the normal's first two moments, so a Gaussian target is met exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.special import ndtri
from torch import Tensor

from ppl_doubletree.model.devices import eigh

Points = Float[Tensor, "draw unknown"]
LogDensity = Callable[[Points], Float[Tensor, "draw"]]

_FIRST_SD = 0.3
_LEAST_CURVATURE = 0.2  # relative to the present precision, which limits how fast the factor can widen
_SHORTEST_STEP = 1e-4


class Gaussian(NamedTuple):
    """`scale` is a square root of the covariance or, for independent unknowns, their sds."""

    mean: Float[Tensor, "unknown"]
    scale: Float[Tensor, "unknown *unknown"]
    log_determinant: Float[Tensor, ""]

    @property
    def full(self) -> bool:
        return self.scale.dim() == 2

    def points(self, noise: Points) -> Points:
        return self.mean + (noise @ self.scale.T if self.full else noise * self.scale)

    def draw(self, count: int, generator: np.random.Generator) -> Points:
        return self.points(self.mean.new_tensor(generator.standard_normal((count, len(self.mean)))))

    def widened(self, by: Float[Tensor, "unknown unknown"]) -> Gaussian:
        """With the covariance I + `by` in place of I for its noise, where that is wider."""
        values, vectors = eigh(by)
        return self._replace(scale=self.scale @ (vectors * (1 + values.clamp(min=0)).sqrt()))


class GaussianFactor:
    """`q`, and the `noise` that stands for it: so many `pairs` of opposite draws. A `full` one needs a pair an unknown.

    Where it is `pinned`, only the covariance is fitted.
    """

    def __init__(self, mean: Float[Tensor, "unknown"], full: bool, pairs: int, seed: int, pinned: bool = False) -> None:
        size, generator = len(mean), np.random.default_rng([seed, 5])
        if full:
            half = np.linalg.qr(generator.standard_normal((pairs, size)))[0] * pairs**0.5
        else:  # each unknown takes the same quantiles of the normal, in an order of its own
            quantiles = ndtri((np.arange(pairs) + 0.5) / (2 * pairs))
            half = generator.permuted(np.tile(quantiles[:, None] / np.mean(quantiles**2) ** 0.5, size), axis=0)
            half *= generator.choice([-1, 1], half.shape)
        self.noise = mean.new_tensor(np.concatenate([half, -half]) if size else np.zeros((1, 0)))
        sd = torch.full_like(mean, _FIRST_SD)
        self.q, self._pinned, self._length = Gaussian(mean, sd.diag() if full else sd, sd.log().sum()), pinned, 1.0
        self.elbo, self.remaining = mean.new_zeros(()), np.inf

    @property
    def points(self) -> Points:
        return self.q.points(self.noise)

    def ascend(self, log_density: LogDensity, most_steps: int, tolerance: float) -> None:
        """Step until `remaining`, the ELBO's predicted gain for each unknown, is below the tolerance."""
        self.elbo, slopes = self._evaluate(log_density, self.q)
        self.remaining = 0.0 if bool(self.elbo.isfinite()) else np.inf
        move = self._newton(slopes) if len(self.q.mean) and not self.remaining else None
        for _ in range(most_steps):
            if move is None or self.remaining < tolerance:
                break
            trial = move(self._length)
            elbo, slopes = self._evaluate(log_density, trial)
            if bool((elbo > self.elbo) & elbo.isfinite()):
                self.q, self.elbo, self._length = trial, elbo, min(1.5 * self._length, 1.0)
                move = self._newton(slopes)
            elif self._length > _SHORTEST_STEP:
                self._length /= 3
            else:  # a kink, or rounding, hides any further gain
                self.remaining, self._length = 0.0, 1.0

    def _evaluate(self, log_density: LogDensity, q: Gaussian) -> tuple[Tensor, Points]:
        """The ELBO, which is NaN unless its gradient is finite too, and the density's gradient at each point."""
        with torch.enable_grad():
            points = q.points(self.noise).requires_grad_()
            values = log_density(points)
            (slopes,) = torch.autograd.grad(values.sum() + 0 * points.sum(), points)
        entropy = q.log_determinant + len(q.mean) * (1 + np.log(2 * np.pi)) / 2
        return values.detach().mean() + entropy + 0 * slopes.sum(), slopes

    def _newton(self, slopes: Points) -> Callable[[float], Gaussian]:
        """The step, as a function of its length. Stein's identity gives the mean curvature from the gradients."""
        q, noise = self.q, self.noise
        if q.full:
            slopes = slopes @ q.scale
            curvature, axes = eigh((slopes.T @ noise + noise.T @ slopes) / (-2 * len(noise)))
            force, scale = slopes.mean(0) @ axes, q.scale @ axes
        else:
            slopes = slopes * q.scale
            curvature, force, scale = -(slopes * noise).mean(0), slopes.mean(0), q.scale
        curvature = curvature.clamp(min=_LEAST_CURVATURE)
        pull = force / curvature * (not self._pinned)
        self.remaining = float((force * pull + curvature - 1 - curvature.log()).mean()) / 2

        def move(length: float) -> Gaussian:
            narrowing, shift = curvature ** (-length / 2), scale @ pull if q.full else scale * pull
            narrowed = scale * narrowing @ axes.T if q.full else scale * narrowing
            return Gaussian(q.mean + length * shift, narrowed, q.log_determinant + narrowing.log().sum())

        return move
