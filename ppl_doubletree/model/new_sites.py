"""The sites that a researcher's model adds. Every method reports them as draws, through `with_new_sites`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.summary import PosteriorSummary

_MOST_KEPT = 2**21  # numbers among an approximation's draws
_FEWEST_DRAWS = 100


def named_axes(run: Any) -> dict[str, tuple[str, ...]]:
    """The axes that the author has named, from a `PriorTrace`."""
    return {name: site["infer"]["axes"] for name, site in run.sites.items() if "axes" in site["infer"]}


def draws_to_keep(wanted: int, size: int) -> int:
    """How many draws of so many numbers CAVI and EP keep."""
    return min(wanted, max(_MOST_KEPT // max(size, 1), _FEWEST_DRAWS))


def with_new_sites(
    summary: PosteriorSummary,
    problem: Problem,
    draws: Mapping[str, Float[Tensor, "chain draw *axes"]],
    axes: Mapping[str, tuple[str, ...]],
) -> PosteriorSummary:
    """The draws join the group "posterior" if there is one, or else "new_sites". A diagnostic lists their names."""
    if not draws:
        return summary
    group = "posterior" if "posterior" in summary.groups else "new_sites"
    dataset = summary.groups.get(group, xr.Dataset())
    for name, values in draws.items():
        array = _labelled(problem, name, to_numpy(values), axes.get(name, ()))
        if array.sizes["draw"] != dataset.sizes.get("draw", array.sizes["draw"]):
            shared = {"draw": slice(min(array.sizes["draw"], dataset.sizes["draw"]))}
            dataset, array = dataset.isel(shared), array.isel(shared)
        dataset = dataset.assign({name: array})
    names = list(dict.fromkeys([*summary.diagnostics.get("new_sites", ()), *draws]))
    return summary.extended(groups={group: dataset}, diagnostics={"new_sites": names})


def _labelled(problem: Problem, name: str, values: np.ndarray, axes: tuple[str, ...]) -> xr.DataArray:
    coords: dict[str, Any] = {"chain": np.arange(len(values)), "draw": np.arange(values.shape[1])}
    if len(axes) != values.ndim - 2 or len(set(axes)) < len(axes):
        return xr.DataArray(values, coords, [*coords, *(f"{name}_dim_{n}" for n in range(values.ndim - 2))])
    for axis, size in zip(axes, values.shape[2:], strict=True):
        # In results, the axis "stratum" begins with the whole domain.
        labels = problem.spec.labels.get(axis, np.arange(1, size + 1))
        coords["own_stratum" if axis == "stratum" else axis] = list(labels)
    return xr.DataArray(values, coords, list(coords))
