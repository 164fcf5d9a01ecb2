"""Where SVI and NUTS start: CAVI's solution, and coordinates in which the posterior is nearly a standard Gaussian."""

from __future__ import annotations

from collections.abc import Mapping

import pyro.distributions as dist
import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.state import State
from ppl_doubletree.model.devices import eigh
from ppl_doubletree.model.generative import generative_model
from ppl_doubletree.model.prior_trace import Model
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.sampling.compiled import compiled
from ppl_doubletree.sampling.density import Density
from ppl_doubletree.sampling.guides import MeanFieldGuide

_START_DRAWS = 50
_CURVATURE_GRADIENTS, _MOST_POINTS = 2000, 8
_LEAST_CURVATURE = 1e-3


def cavi_factors(spec: Spec, state: State) -> dict[str, dist.TorchDistribution]:
    """A batch of one CAVI state, as distributions over the generative model's sites."""
    member = state.map(lambda field: field[0])
    means, variances = state.effects(spec, "mean"), state.effects(spec, "sigma2")
    gaussians = {
        "stick_increment": (member.stick_mean, member.stick_sigma2),
        "profile_increment": (member.profile_mean, member.profile_sigma2),
        **{name: (means[name][0], variances[name][0]) for name in means},
    }
    return {
        "csmf": dist.Dirichlet(member.csmf),
        "slab_rate": dist.Beta(member.slab_rate[..., 0], member.slab_rate[..., 1]),
        "slab": dist.Bernoulli(logits=member.slab_logit),
        **{name: dist.Normal(mean, variance.sqrt()) for name, (mean, variance) in gaussians.items()},
    }


class Whitened:
    """The marginalised posterior, in coordinates that are centred on `start` and scaled by its mean curvature there.

    If `dense`, and the parameters are few enough, they are also rotated: a node's increment trades off against its
    children's, so their posterior is a narrow ridge.
    """

    def __init__(
        self,
        model: Model,
        spec: Spec,
        observations: Observations,
        start: Mapping[str, dist.TorchDistribution],
        dense: bool = True,
    ) -> None:
        self.density, self.evaluations = Density(model, spec, observations), 0
        guide = MeanFieldGuide(model, spec, observations, start)
        points = torch.stack([self.density.unconstrain(guide.sample()) for _ in range(_START_DRAWS)])
        self.centre, self._scale = points.mean(0), points.std(0)
        self._fast = compiled(self.density.with_gradient, points[0], points[1])
        self._rotation: Tensor | None = None
        # Whether the scale needs no more tuning: a changed prior can lie far from where the curvature was taken.
        self.measured = len(self.centre) <= spec.plan.dense_parameters and model is generative_model
        if len(self.centre) <= spec.plan.dense_parameters:
            count = min(max(_CURVATURE_GRADIENTS // len(self.centre), 1), _MOST_POINTS)
            curvature = torch.stack([self._curvature(point) for point in points[:count]]).mean(0)
            spread = curvature.diagonal().rsqrt()
            self._scale = self._scale * spread
            if dense:
                values, vectors = eigh(curvature * spread * spread[:, None])
                self._rotation = vectors * values.rsqrt() @ vectors.T

    def to_point(self, whitened: Float[Tensor, "*draw parameter"]) -> Float[Tensor, "*draw parameter"]:
        rotated = whitened if self._rotation is None else whitened @ self._rotation
        return torch.addcmul(self.centre, rotated, self._scale)

    def potential(self, whitened: Float[Tensor, "parameter"]) -> Float[Tensor, ""]:
        """Minus the log density of `to_point(whitened)`. It can be differentiated once."""
        self.evaluations += 1
        value, gradient = self._fast(self.to_point(whitened.detach()))
        gradient = gradient * self._scale if self._rotation is None else self._rotation @ (gradient * self._scale)
        return -value - (whitened - whitened.detach()) @ gradient  # the second term is zero, and carries the gradient

    def log_jacobian(self) -> Float[Tensor, ""]:
        return self._scale.log().sum() + (0 if self._rotation is None else self._rotation.logdet())

    def _curvature(self, point: Float[Tensor, "parameter"]) -> Float[Tensor, "parameter parameter"]:
        """The Hessian by differences of gradients, with its eigenvalues made positive."""
        step, gradient = torch.finfo(point.dtype).eps ** (1 / 6), self._fast(point)[1]
        rows = torch.stack([gradient - self._fast(point + move)[1] for move in (step * self._scale).diag()])
        hessian = rows * self._scale / step
        values, vectors = eigh((hessian + hessian.T) / 2)
        return vectors * values.abs().clamp(min=_LEAST_CURVATURE) @ vectors.T
