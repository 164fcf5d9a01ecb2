"""Sampling the model's parameters, so that the rest of it can ignore the plates that Pyro's tools put around it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import ExitStack
from copy import copy
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.runtime import get_plates
from torch import Tensor

from ppl_doubletree.errors import InputError
from ppl_doubletree.model.axes import known_axes, site_shape
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.terms import terms_of

_PLURALS = {"stratum": "strata", "class": "classes"}


def enclosing_plates() -> tuple[int, ...]:
    """The shape that the plates around this point give to a single number."""
    sizes = {frame.dim: frame.size for frame in get_plates() if frame.dim is not None}
    return tuple(sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0))


def by_draw(value: Tensor, shape: tuple[int, ...], n_draws: int) -> Tensor:
    """A site's value with one leading axis, however Pyro's tools have padded it."""
    leading = value.shape[: max(value.dim() - len(shape), 0)]
    return value.expand(leading + shape).reshape(math.prod(leading), *shape).expand(n_draws, *shape)


class _Deterministic(dist.MaskedDistribution):
    """What `pyro.deterministic` samples, but with zeros of the value's dtype: `TraceEnum_ELBO` cannot mix two."""

    def log_prob(self, value: Tensor) -> Tensor:
        return super().log_prob(value).to(value.dtype)


class Sites:
    """One run's sites. Each value has the axes of `known_axes` after one of draws, which has length 1 in a plain run.

    `draw` indexes that axis, and is shaped like the enclosing plates, so that it broadcasts with the deaths.
    """

    def __init__(self, spec: Spec, priors: Mapping[str, dist.TorchDistribution] | None) -> None:
        self.spec, self.unused_priors = spec, dict(priors or {})
        self._batch = enclosing_plates()
        self.draw = torch.arange(math.prod(self._batch), device=spec.device).view(self._batch)
        self._plates: dict[tuple[str, int], pyro.plate] = {}

    def sample(self, name: str, prior: dist.TorchDistribution, known: Tensor | None = None) -> Tensor:
        """Sample a site inside a plate for each of its leading axes, with the user's prior if there is one."""
        plated, shape = known_axes().get(name, "").partition("|")[0].split(), site_shape(self.spec, name)
        if name in self.unused_priors:
            new = self.unused_priors.pop(name)
            if math.prod(shape):
                prior = _replacement(self.spec, name, prior, new, shape)
                plated = plated[: len(shape) - prior.event_dim]
        with ExitStack() as stack:
            for dim, axis in enumerate(plated, start=-len(plated)):
                stack.enter_context(self._plate(axis, dim))
            value = pyro.sample(name, prior, obs=known if math.prod(shape) else prior.mean.new_zeros(shape))
        if plated and math.prod(value.shape[: -len(shape) - max(len(self._batch) - len(plated), 0)]) > 1:
            if self.spec.n_classes == 1:  # nothing depends on the indicators
                return value.new_zeros(self.draw.numel(), *shape)
            raise InputError(
                f"Pyro cannot enumerate the site {name!r}, because unlabelled deaths tie all its entries together. Use "
                'dt.marginal_model, which sums it out. Or fix it: the indicators by pooling="complete" or "none", '
                "domain_groups or slab_indicators; the numbers of classes by n_classes; either by pyro.condition."
            )
        return by_draw(value, shape, self.draw.numel())

    def normal(self, name: str, sd: Tensor, mean: Tensor | None = None) -> Tensor:
        """Independent normals, by default around 0."""
        sd = sd.expand(site_shape(self.spec, name))
        prior = dist.Normal(torch.zeros_like(sd) if mean is None else mean, sd)
        return self.sample(name, prior.to_event(len(known_axes()[name].partition("|")[2].split())))

    def record(self, name: str, value: Tensor) -> Tensor:
        """A deterministic site. If it is conditioned on, the model goes on with the given value."""
        shape = site_shape(self.spec, name)
        value = value.reshape(self._batch + shape)
        point = _Deterministic(dist.Delta(value, event_dim=len(shape)), False)
        return by_draw(pyro.sample(name, point, obs=value, infer={"_deterministic": True}), shape, self.draw.numel())

    def in_plates(self, value: Tensor) -> Tensor:
        """A parameter of a distribution, laid out for a site with a plate on each of its axes."""
        return value.reshape(self._batch[: 1 - value.dim()] + value.shape[1:])

    def _plate(self, axis: str, dim: int) -> pyro.plate:
        if (axis, dim) not in self._plates:
            name = _PLURALS.get(axis, f"{axis}s")
            self._plates[axis, dim] = pyro.plate(name, self.spec.sizes[axis], dim=dim, device=str(self.spec.device))
        return self._plates[axis, dim]


def normal_priors(spec: Spec) -> dict[str, tuple[Tensor, Tensor]]:
    """The built-in mean and sd of each Gaussian site, which broadcast to its shape."""
    sds = {
        "stick_increment": spec.domain_tree.node_variance(spec.variances.stick).sqrt()[:, None, None],
        "profile_increment": spec.cause_tree.node_variance(spec.variances.profile).sqrt()[:, None, None],
    }
    for term in terms_of(spec):
        sds |= term.sample(lambda _, sd: sd)
    priors = {name: (torch.zeros_like(sd), sd) for name, sd in sds.items()}
    if (table := spec.stand_ins.get("profile_increment")) is not None:
        priors["profile_increment"] = table.mean, table.variance.sqrt()
    return priors


def over_shape(spec: Spec, name: str, prior: Any, shape: tuple[int, ...], event_dim: int) -> dist.TorchDistribution:
    """A prior for a site of this shape, whose last `event_dim` axes are one event, whatever its own `to_event` was.

    If the prior itself ties more axes together, the whole site is one event.
    """
    if not isinstance(prior, dist.torch_distribution.TorchDistributionMixin):
        raise InputError(f"The prior of {name} must be a distribution from pyro.distributions, not {prior!r}.")
    while isinstance(prior, dist.Independent):
        prior = prior.base_dist
    prior = _moved(prior, spec.csmf_prior)
    whole, own_event = tuple(prior.shape()), tuple(prior.event_shape)
    fits = all(size in (1, wanted) for size, wanted in zip(whole[::-1], shape[::-1], strict=False))
    if own_event != (last := tuple(shape[max(len(shape) - len(own_event), 0) :])):
        raise InputError(f"The prior of {name} needs the event shape {last}, not {own_event}.")
    if not fits or (len(whole) > len(shape) and not enclosing_plates()):
        raise InputError(f"The prior of {name} has the shape {whole}, which does not broadcast to {tuple(shape)}.")
    event_dim = len(shape) if prior.event_dim > event_dim else event_dim
    repeated = shape[len(shape) - event_dim : len(shape) - prior.event_dim]
    return prior.expand(torch.broadcast_shapes(prior.batch_shape, repeated)).to_event(len(repeated))


def _moved(prior: Any, like: Tensor) -> Any:
    """A copy on the fit's device and in its precision. One that is made from plain numbers is in float32 on the CPU."""
    moved = copy(prior)
    for name, part in vars(prior).items():
        if isinstance(part, Tensor):
            vars(moved)[name] = part.to(like if part.is_floating_point() else like.device)
        elif isinstance(part, torch.distributions.Distribution):
            vars(moved)[name] = _moved(part, like)
    return moved


def _replacement(spec: Spec, name: str, prior: Any, new: Any, shape: tuple[int, ...]) -> dist.TorchDistribution:
    replaced = over_shape(spec, name, new, shape, prior.event_dim)
    support = getattr(replaced.support, "base_constraint", replaced.support)
    if isinstance(prior, dist.Dirichlet) and support is not dist.constraints.simplex:
        raise InputError(f"The prior of {name} must be over fractions that sum to 1, as a Dirichlet is, not {new!r}.")
    return replaced
