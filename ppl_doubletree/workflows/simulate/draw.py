"""The simulator's call of the generative model, and the true values that go in and come out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from jaxtyping import Int, Int8
from pyro import poutine
from torch import Tensor

from ppl_doubletree.data.deaths import MISSING, NO, YES, Deaths
from ppl_doubletree.data.layout import Layout
from ppl_doubletree.errors import InputError
from ppl_doubletree.model.axes import axis_labels, result_axes
from ppl_doubletree.model.generative import generative_model
from ppl_doubletree.model.isolation import isolated
from ppl_doubletree.model.problem import build_spec, observe
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.sticks import log_class_weights, to_stick_logits
from ppl_doubletree.model.terms import effects_of
from ppl_doubletree.options import Options

_CHUNK_ANSWERS = 2**20
_TRUTHS = ("csmf", "profile", "class_count", "class_weight", "stick_logit", "slab", "stick_increment")
_FROM_SIGNED = np.array([MISSING, YES, NO], dtype=np.int8)


@isolated(uses_pyro=True)
def draw(
    options: Options, layout: Layout, blank: Deaths, fixed: Mapping[str, Any], missing: float, seed: int
) -> tuple[Int[np.ndarray, "death"], Int8[np.ndarray, "death symptom"], xr.Dataset]:
    """Causes and answers for the `blank` deaths, and the parameters."""
    cpu = torch.device("cpu")
    spec = build_spec(options, layout, cpu, torch.float64)
    design = observe(blank, replace(layout, symptoms=blank.symptoms), options.strata, cpu, spec.dtype)
    numbered = {axis: [*range(size)] for axis, size in spec.sizes.items()}
    labels = numbered | axis_labels(layout, spec.n_classes) | {"stratum": list(layout.strata)}
    axes = {name: result_axes(name, spec) for name in (*_TRUTHS, *effects_of(spec))} | (
        {} if layout.strata else {"csmf": ("domain", "cause")}
    )
    if unknown := [name for name in fixed if name not in axes]:
        raise InputError(f"With these options, truth cannot fix {unknown[0]!r}. Choose from: {', '.join(axes)}.")
    values = _to_sites(spec, {name: _read(name, value, axes[name], labels) for name, value in fixed.items()})

    causes, answers = np.empty(len(blank), dtype=int), np.empty((len(blank), spec.n_symptoms), dtype=np.int8)
    step = max(_CHUNK_ANSWERS // (spec.n_symptoms * (1 + spec.n_terms)), 1)
    with seeded(seed, cpu):
        for start in range(0, len(blank), step):
            rows = torch.arange(start, min(start + step, len(blank)))
            shape = (len(rows), spec.n_symptoms)
            asked = (
                torch.rand(shape, dtype=torch.float32) >= missing if missing else torch.ones(shape, dtype=torch.bool)
            )
            model = poutine.condition(poutine.uncondition(generative_model), data=values)
            trace: Any = poutine.trace(model).get_trace(spec, design.take(rows)._replace(answers=asked.to(torch.int8)))
            names = list(trace.nodes)
            values = {name: trace.nodes[name]["value"] for name in names[1 : names.index("deaths")]}
            drawn = trace.nodes["_RETURN"]["value"]
            causes[start : start + step] = drawn.cause.numpy()
            answers[start : start + step] = _FROM_SIGNED[drawn.answers.numpy()]

    truth = _from_sites(spec, values)
    if "slab" not in fixed and ("class_weight" in fixed or "stick_logit" in fixed):
        del truth["slab"], truth["stick_increment"]
    arrays = {
        name: xr.DataArray(
            value.reshape([len(labels[axis]) for axis in axes[name]]).numpy().copy(),
            coords={axis: labels[axis] for axis in axes[name]},
        )
        for name, value in truth.items()
    }
    return causes, answers, xr.Dataset(arrays)


def _read(name: str, value: Any, axes: tuple[str, ...], labels: Mapping[str, list[Any]]) -> Tensor:
    shape = [len(labels[axis]) for axis in axes]
    try:
        if isinstance(value, xr.DataArray):
            value = value.sel({axis: labels[axis] for axis in axes if axis in value.indexes})
            value = value.expand_dims([axis for axis in axes if axis not in value.dims]).transpose(*axes)
        array = np.broadcast_to(np.asarray(value, dtype=float), shape)
    except (KeyError, TypeError, ValueError) as error:
        wanted = ", ".join(f"{axis} ({size})" for axis, size in zip(axes, shape, strict=True))
        raise InputError(f"The true {name} needs numbers on the axes {wanted}, with every label. ({error})") from error
    if not np.isfinite(array).all():
        raise InputError(f"The true {name} has values that are not finite. Give a number for every cell.")
    if name in ("csmf", "profile", "class_weight") and ((array < 0) | (array > 1)).any():
        raise InputError(f"The true {name} holds probabilities, which lie from 0 to 1.")
    if name in ("csmf", "class_weight") and not np.allclose(array.sum(-1), 1, atol=1e-4):
        raise InputError(f"The true {name} must sum to 1 over each {axes[-1]} axis. Divide it by its sum.")
    if name == "slab" and not np.isin(array, (0, 1)).all():
        raise InputError("The true slab indicators must be 0 or 1.")
    return torch.tensor(array)


def _to_sites(spec: Spec, given: dict[str, Tensor]) -> dict[str, Tensor]:
    sites = {name: given[name] for name in ("stick_logit", *effects_of(spec)) if name in given}
    sites |= {name: given[name].transpose(0, 1) for name in ("slab", "stick_increment") if name in given}
    count = given.get("class_count", spec.class_count).long()
    if (
        spec.class_count_prior is not None
        and "class_count" in given
        and 1 <= count.min() <= count.max() <= spec.n_classes
    ):
        sites["extra_classes"] = count - 1
    elif not torch.equal(count, spec.class_count):
        raise InputError("The true class_count does not fit the options. Set it with n_classes={cause: number}.")
    if "csmf" in given:
        sites["csmf"] = given["csmf"].reshape(spec.csmf_prior.shape)
    if "profile" in given:
        sites["profile_logit"] = given["profile"].logit(1e-15)
    if "class_weight" in given:
        if (given["class_weight"] * (torch.arange(spec.n_classes) >= count[:, None, None])).any():
            raise InputError(
                "The true class_weight gives weight to a class that its cause lacks. Set that weight to 0."
            )
        sites.setdefault("stick_logit", to_stick_logits(given["class_weight"].log()))
    return sites


def _from_sites(spec: Spec, sites: Mapping[str, Tensor]) -> dict[str, Tensor]:
    count = sites["extra_classes"] + 1 if "extra_classes" in sites else spec.class_count
    used = torch.arange(spec.n_classes) < count[:, None, None]
    return {
        "profile": sites["profile_logit"].sigmoid(),
        "class_count": count,
        "class_weight": log_class_weights(sites["stick_logit"], used).exp(),
        **{name: sites[name].transpose(0, 1) for name in ("slab", "stick_increment")},
        **{name: sites[name] for name in ("csmf", "stick_logit", *effects_of(spec))},
    }
