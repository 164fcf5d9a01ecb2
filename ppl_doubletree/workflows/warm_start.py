"""Starting CAVI from an earlier fit, or from given values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ppl_doubletree.cavi.schedule.starts import Start
from ppl_doubletree.cavi.state import State, blank_state
from ppl_doubletree.cavi.updates.summed_indicators import separate, settled
from ppl_doubletree.errors import InputError
from ppl_doubletree.model.axes import axis_labels
from ppl_doubletree.model.diffusion import Quadratic, path_sum, solve
from ppl_doubletree.model.packing import unpack
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Spec, TreeTensors
from ppl_doubletree.workflows.fit import Fit

_AXES = {
    "profile_logit_mean": ("cause", "class", "symptom"),
    "stick_logit_mean": ("domain", "cause", "stick"),
    "slab_probability": ("domain_node", "cause"),
    "csmf_mean": ("domain", "cause"),
}
_FIRM = 1e4  # the precision with which given leaf values are spread over a tree's increments


def warm_start(problem: Problem, given: Fit | xr.Dataset | Mapping[str, xr.DataArray]) -> Start:
    """A fit with the same layout gives its whole state. Otherwise values are matched by name, as far as they go."""
    values = given.tables if isinstance(given, Fit) else given
    if not isinstance(values, Mapping) or not isinstance(values.get("profile_logit_mean"), xr.DataArray):
        raise InputError(f"start must be a Fit, or labelled arrays named {', '.join(_AXES)}; the first is required.")
    spec, n_classes = problem.spec, values["profile_logit_mean"].sizes.get("class")
    if problem.options.n_classes == "auto" and n_classes:
        spec = spec.with_classes(n_classes)
    if n_classes != spec.n_classes:
        raise InputError(f"The start has {n_classes} classes and the model has {spec.n_classes}. Make them equal.")
    probability = torch.eye(spec.n_classes, dtype=spec.dtype, device=spec.device)[spec.class_count - 1]
    if spec.class_count_prior is not None:
        if not isinstance(given, Fit) or given.options.n_classes != "sparse" or not problem.has_layout(given.layout):
            raise InputError('With n_classes="sparse", start from a sparse fit with the same trees and symptoms.')
        spec = replace(spec, class_count=unpack(given.tables, "class_count", spec).long())
        probability = unpack(given.tables, "class_count_probability", spec)

    state = blank_state(spec, 1)
    saved = saved_state(given, spec) if isinstance(given, Fit) and problem.has_layout(given.layout) else None
    if saved is not None and all(old.shape == new.shape for old, new in zip(separate(saved), state, strict=True)):
        state = saved.with_taus(spec.feasible(saved.taus))
        state = separate(state) if spec.slab_patterns is None else settled(spec, state)
    else:
        state = _from_values(problem, spec, state, values)
    return Start(replace(spec, class_count=spec.class_count[None]), state, probability[None])


def saved_state(fit: Fit, spec: Spec) -> State:
    return unpack(fit.groups["state"], "state", spec, State)


def _from_values(problem: Problem, spec: Spec, state: State, values: Mapping) -> State:
    labels = axis_labels(problem.layout, spec.n_classes)

    def read(name: str, default: Tensor) -> Tensor:
        if name not in values:
            return default
        array = values[name].isel(stratum=0, missing_dims="ignore")
        if set(array.dims) != set(_AXES[name]):
            raise InputError(f"The start's {name} needs the dimensions {', '.join(_AXES[name])}.")
        for axis in _AXES[name]:
            if len(labels[axis]) and not np.isin(labels[axis], array[axis].values).any():
                raise InputError(f"The start's {name} shares no {axis} with the model. Label it as a Fit's tables are.")
            if axis in ("class", "stick") and not np.isin(labels[axis], array[axis].values).all():
                raise InputError(f"The start's {name} must number each {axis} from 1, as a Fit's tables do.")
        array = array.reindex({axis: labels[axis] for axis in _AXES[name]}).transpose(*_AXES[name])
        tensor = default.new_tensor(array.values)[None]
        return torch.where(tensor.isfinite(), tensor, default)

    slab = read("slab_probability", state.slab_logit.sigmoid()).clamp(1e-6, 1 - 1e-6)
    active = torch.where(spec.slab_free[:, None], slab, spec.slab_value[:, None])[..., None]
    profile = read("profile_logit_mean", path_sum(spec.cause_tree, state.profile_mean))
    stick = read("stick_logit_mean", path_sum(spec.domain_tree, state.stick_mean))
    profile_prior = spec.cause_tree.node_variance(state.profile_tau)[..., None, None]
    stick_prior = spec.domain_tree.node_variance(state.stick_tau)[..., None, None]
    sizes = torch.bincount(problem.observations.domain, minlength=spec.n_domains)[:, None]
    counts = read("csmf_mean", torch.zeros_like(state.csmf[:, :, 0])).clamp(min=0) * sizes / spec.n_strata
    return state._replace(
        profile_mean=_spread(spec.cause_tree, profile_prior, profile) * profile_prior,
        stick_mean=_spread(spec.domain_tree, stick_prior * active, stick) * stick_prior,
        slab_logit=slab.logit(),
        csmf=state.csmf + counts[:, :, None],
    )


def _spread(tree: TreeTensors, variance: Tensor, leaves: Tensor) -> Tensor:
    return solve(tree, variance, Quadratic(torch.full_like(leaves, _FIRM), _FIRM * leaves))
