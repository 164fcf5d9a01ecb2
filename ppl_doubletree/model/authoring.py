"""What the author of a prior needs, as `dt.priors`. `docs/extending.md` has examples."""

from __future__ import annotations

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ppl_doubletree.errors import InputError
from ppl_doubletree.model.axes import known_axes, site_axes
from ppl_doubletree.model.sites import normal_priors, over_shape
from ppl_doubletree.model.spec import Spec

__all__ = ["built_in", "labels", "sample", "shape"]


def shape(spec: Spec, of: str) -> torch.Size:
    """The shape of a built-in site, or of some axes.

    Args:
        spec: The first argument of a model.
        of: A site, such as "profile_increment", or axes, such as "domain cause".

    Returns:
        The shape.

    Examples:
        >>> dt.priors.shape(model.problem(deaths).spec, "domain cause")
        torch.Size([6, 8])
    """
    return torch.Size(spec.sizes[axis] for axis in _axes(spec, of))


def labels(spec: Spec, axis: str) -> tuple[Any, ...]:
    """The names along an axis.

    Args:
        spec: The first argument of a model.
        axis: Its name, such as "domain".

    Returns:
        The names, in the order of the model's tensors.

    Examples:
        >>> dt.priors.labels(model.problem(deaths).spec, "cause")[:2]
        ('Malaria', 'Pneumonia')
    """
    _check_axes(spec, [axis])
    return spec.labels[axis] if axis in spec.labels else tuple(range(1, spec.sizes[axis] + 1))


def built_in(spec: Spec, site: str) -> dist.Normal:
    """The built-in prior of a Gaussian site, to build on.

    Args:
        spec: The first argument of a model.
        site: Its name, such as "profile_increment".

    Returns:
        A normal distribution whose `loc` and `scale` have the site's shape.

    Examples:
        >>> float(dt.priors.built_in(model.problem(deaths).spec, "profile_increment").scale.max())
        1.5
    """
    priors = normal_priors(spec)
    if site not in priors:
        raise InputError(f"This model has no Gaussian site {site!r}. Choose from: {', '.join(priors)}.")
    mean, sd = (part.expand(shape(spec, site)) for part in priors[site])
    return dist.Normal(mean, sd)


def sample(spec: Spec, name: str, prior: dist.TorchDistribution, axes: str = "") -> Tensor:
    """Add a site to a model. The fit labels its axes.

    Args:
        spec: The first argument of a model.
        name: The new site's name.
        prior: Its distribution, which is repeated over the axes.
        axes: As in `shape`. They include those of the prior's own events, such as a Dirichlet's last.

    Returns:
        The site's value, on the fit's device.

    Examples:
        >>> import pyro.distributions as dist
        >>> dt.priors.sample(model.problem(deaths).spec, "scale", dist.HalfNormal(1.0), "cause").shape
        torch.Size([8])
    """
    whole = over_shape(spec, name, prior, shape(spec, axes), len(_axes(spec, axes)))
    infer: Any = {"axes": _axes(spec, axes)}
    return pyro.sample(name, whole, infer=infer)


def _axes(spec: Spec, of: str) -> tuple[str, ...]:
    axes = site_axes(of) if of in known_axes() else spec.likelihood_axes.get(of, tuple(of.split()))
    _check_axes(spec, axes)
    return axes


def _check_axes(spec: Spec, axes: Any) -> None:
    if unknown := [axis for axis in axes if axis not in spec.sizes]:
        raise InputError(f"There is no site or axis {unknown[0]!r}. The axes are: {', '.join(spec.sizes)}.")
