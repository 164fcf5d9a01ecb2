"""A model's marginalised posterior as a density on one unconstrained vector."""

from __future__ import annotations

from collections.abc import Mapping

import pyro
import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import biject_to

from ppl_doubletree.model.marginal import CombinationWeights, Marginal
from ppl_doubletree.model.prior_trace import Model, PriorTrace
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.sampling.compiled import compiled

_DRAWS_AT_ONCE = 200
_WORTH_COMPILING = 400


class Density:
    """log p(continuous parameters, known causes, answers), with the Jacobian of the map to the parameters."""

    def __init__(self, model: Model, spec: Spec, observations: Observations) -> None:
        self._run = lambda values: PriorTrace(model, spec, observations, values)
        self._marginal = Marginal(spec, observations)
        latent = self._run({}).latent
        self._transforms = {name: biject_to(prior.support) for name, prior in latent.items()}
        self._shapes = {name: self._transforms[name].inverse_shape(prior.shape()) for name, prior in latent.items()}
        self._sizes = [torch.Size(shape).numel() for shape in self._shapes.values()]

    def unconstrain(self, values: Mapping[str, Tensor]) -> Float[Tensor, "parameter"]:
        return torch.cat([transform.inv(values[name]).flatten() for name, transform in self._transforms.items()])

    def __call__(self, point: Float[Tensor, "parameter"]) -> Float[Tensor, ""]:
        return self._evaluate(point)[0]

    def with_gradient(self, point: Float[Tensor, "parameter"]) -> tuple[Float[Tensor, ""], Float[Tensor, "parameter"]]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = self(point)
            return value.detach(), torch.autograd.grad(value, point)[0]

    def complete(self, points: Float[Tensor, "draw parameter"], names: list[str]) -> dict[str, Tensor]:
        """At each point: the named sites, the log density "lp", and an exact draw of "slab" and "class_count"."""

        def evaluate(point: Tensor) -> tuple[Tensor, ...]:
            log_density, prior, terms = self._evaluate(point)
            return *terms, log_density, *(prior.values[name] for name in names)

        parts = []
        with torch.no_grad():
            fast = compiled(evaluate, points[0], points[-1]) if len(points) > _WORTH_COMPILING else evaluate
            for some in points.split(_DRAWS_AT_ONCE):
                combinations, states, *rest = map(torch.stack, zip(*map(fast, some), strict=True))
                parts.append([*self._marginal.draw(CombinationWeights(combinations, states)), *rest])
        return dict(zip(["slab", "class_count", "lp", *names], map(torch.cat, zip(*parts, strict=True)), strict=True))

    def _evaluate(self, point: Float[Tensor, "parameter"]) -> tuple[Tensor, PriorTrace, CombinationWeights]:
        values, jacobians = {}, []
        for (name, transform), part in zip(self._transforms.items(), point.split(self._sizes), strict=True):
            free = part.view(self._shapes[name])
            values[name] = transform(free)
            if values[name] is not free:
                jacobians.append(transform.log_abs_det_jacobian(free, values[name]).sum())
        # A Gaussian guide calls this from a model of its own, which must not take these sites for its own.
        with pyro.validation_enabled(False), pyro.poutine.block():
            prior = self._run(values)
            terms = self._marginal(prior)
            return sum(jacobians, prior.log_density() + terms.log_likelihood()), prior, terms
