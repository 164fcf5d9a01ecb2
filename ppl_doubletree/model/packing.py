"""Tensors as they are saved with a fit."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ppl_doubletree.model.diffusion import Moments
from ppl_doubletree.model.spec import Spec

_SMALL = 2**17


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def all_to_numpy(tensors: Iterable[Tensor]) -> list[np.ndarray]:
    """The small ones of each dtype leave the device together."""
    listed = list(tensors)
    found = {n: torch.empty_like(tensor, device="cpu").numpy() for n, tensor in enumerate(listed) if not tensor.numel()}
    for dtype in {tensor.dtype for tensor in listed}:
        small = {n: tensor for n, tensor in enumerate(listed) if tensor.dtype == dtype and 0 < tensor.numel() <= _SMALL}
        if small:
            flat = to_numpy(torch.cat([tensor.flatten() for tensor in small.values()]))
            parts = np.split(flat, np.cumsum([tensor.numel() for tensor in small.values()])[:-1])
            found |= {n: part.reshape(tensor.shape) for (n, tensor), part in zip(small.items(), parts, strict=True)}
    return [found[n] if n in found else to_numpy(tensor) for n, tensor in enumerate(listed)]


def pack(**records: Any) -> xr.Dataset:
    """Tensors, and named tuples of tensors, as a data set whose variables are `record.field`.

    Axes of one place and size share a name, since each name takes time to save and to load.
    """
    tensors: dict[str, Tensor] = {}
    for name, record in records.items():
        if isinstance(record, Tensor):
            tensors[name] = record
        else:
            tensors |= {f"{name}.{field}": part for field, part in record._asdict().items()}
    arrays = dict(zip(tensors, all_to_numpy(tensors.values()), strict=True))
    return xr.Dataset({name: ([f"axis{n}_{size}" for n, size in enumerate(a.shape)], a) for name, a in arrays.items()})


def unpack(saved: xr.Dataset, name: str, spec: Spec, kind: Any = None) -> Any:
    """One tensor, or one named tuple of the given `kind`, from what `pack` made."""
    if kind is not None:
        return kind(*(unpack(saved, f"{name}.{field}", spec) for field in kind._fields))
    return torch.tensor(saved[name].values, dtype=spec.dtype, device=spec.device)


def pack_stand_ins(spec: Spec, with_csmf: bool) -> xr.Dataset:
    """What a changed model has left in the spec, by which a saved fit predicts without the model's code."""
    return pack(**spec.stand_ins, **({"csmf": spec.csmf_prior} if with_csmf else {}))


def with_saved_stand_ins(spec: Spec, saved: xr.Dataset | None) -> Spec:
    """The inverse of `pack_stand_ins`, for a spec with the same domains."""
    if saved is None:
        return spec
    names = dict.fromkeys(str(name).partition(".")[0] for name in saved)
    found = {name: unpack(saved, name, spec, None if name in saved else Moments) for name in names}
    return replace(spec, csmf_prior=found.pop("csmf", spec.csmf_prior), stand_ins={**spec.stand_ins, **found})
