"""CAVI's own family as a guide for SVI. None of Pyro's autoguides has its Dirichlets, or its spike and slab."""

from __future__ import annotations

from collections.abc import Mapping

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints

from ppl_doubletree.model.prior_trace import Model, PriorTrace
from ppl_doubletree.model.randomness import redirected
from ppl_doubletree.model.spec import Observations, Spec

_PRIOR_DRAWS = 15
_COLD_SCALE = 0.1
_SUREST_LOGIT = 8.0  # beyond it, an indicator's gradient would be too faint to bring it back


class _Fractions:
    """A Dirichlet factor, or a Beta. The ELBO is far steeper in its mean than in its total, so they are apart."""

    def __init__(self, concentration: Tensor, beta: bool) -> None:
        parts = concentration.contiguous(), concentration.sum(-1, keepdim=True)
        self.parameters, self._beta = [part.log().requires_grad_() for part in parts], beta

    def distribution(self, logit: Tensor, log_total: Tensor) -> dist.TorchDistribution:
        concentration = logit.softmax(-1) * log_total.exp()
        return dist.Beta(concentration[..., 0], concentration[..., 1]) if self._beta else dist.Dirichlet(concentration)


class _Gaussian:
    """Independent Gaussians, mapped to the site's support. Means move in steps of `unit`."""

    def __init__(self, mean: Tensor, sd: Tensor, unit: Tensor, transform: Transform | None) -> None:
        self.parameters = [part.contiguous().requires_grad_() for part in (mean / unit, sd.log())]
        self._unit, self._transform = unit, transform

    def distribution(self, scaled_mean: Tensor, log_sd: Tensor) -> dist.TorchDistribution:
        normal = dist.Normal(scaled_mean * self._unit, log_sd.exp())
        return normal if self._transform is None else dist.TransformedDistribution(normal, [self._transform])


class MeanFieldGuide:
    """CAVI's family for the parameters: Dirichlets, Betas, independent Gaussians, and a spike and slab.

    `start` has the starting distribution of any sites. The others start cold, near the medians of their priors.
    The factor of "stick_increment" is q(alpha | s = 1), and `slab_logit` gives q(s).
    """

    def __init__(
        self, model: Model, spec: Spec, observations: Observations, start: Mapping[str, dist.TorchDistribution]
    ) -> None:
        runs = [PriorTrace(model, spec, observations) for _ in range(_PRIOR_DRAWS)]
        self.factors = {
            name: _factor(prior.support, torch.stack([run.values[name] for run in runs]), start.get(name))
            for name, prior in runs[0].latent.items()
        }
        slab = start["slab"].logits if "slab" in start else torch.zeros_like(runs[0].values["slab"])
        self.slab_logit = slab.clamp(-_SUREST_LOGIT, _SUREST_LOGIT).contiguous().requires_grad_()
        self.log_densities: dict[str, Tensor] = {}

    def parameters(self) -> list[Tensor]:
        return [self.slab_logit, *(part for factor in self.factors.values() for part in factor.parameters)]

    def distributions(self) -> dict[str, dist.TorchDistribution]:
        """The factors, detached."""
        return {
            name: factor.distribution(*(part.detach() for part in factor.parameters))
            for name, factor in self.factors.items()
        }

    @redirected()
    def sample(self) -> dict[str, Tensor]:
        return {name: factor.sample() for name, factor in self.distributions().items()}

    def __call__(self) -> None:
        """Draw the continuous sites, and keep each one's log density, element by element.

        It is taken at detached parameters, which drops pure noise from the gradient (Roeder, Wu and Duvenaud 2017).
        """
        for name, detached in self.distributions().items():
            factor = self.factors[name].distribution(*self.factors[name].parameters)
            with redirected():
                value = factor.rsample()
            self.log_densities[name] = detached.log_prob(value)
            pyro.sample(name, dist.Delta(value, self.log_densities[name].sum(), event_dim=value.dim()))


def _factor(
    support: constraints.Constraint, draws: Tensor, start: dist.TorchDistribution | None
) -> _Fractions | _Gaussian:
    if isinstance(start, dist.Delta):  # CAVI's point estimate
        one = torch.ones_like(start.v)
        return _Gaussian(biject_to(support).inv(start.v), _COLD_SCALE * one, one, biject_to(support))
    if support is constraints.simplex:
        return _Fractions(torch.ones_like(draws[0]) if start is None else start.concentration, beta=False)
    if support is constraints.unit_interval:
        known = isinstance(start, dist.Beta) and start.batch_shape == draws.shape[1:]
        parts = [start.concentration1, start.concentration0] if start and known else [torch.ones_like(draws[0])] * 2
        return _Fractions(torch.stack(parts, dim=-1), beta=True)
    transform = biject_to(support)
    free = transform.inv(draws)
    median = free.sort(0).values[(len(free) - 1) // 2]  # torch.median is not deterministic on CUDA
    unit = (free - median).abs().mean(0).clamp(1e-6, 1)
    if free is draws and isinstance(start, dist.Normal) and start.batch_shape == median.shape:
        return _Gaussian(start.loc, start.scale, unit, None)
    return _Gaussian(median, _COLD_SCALE * unit, unit, None if free is draws else transform)
