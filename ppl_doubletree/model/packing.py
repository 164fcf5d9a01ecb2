"""Tensors as they are saved with a fit."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ppl_doubletree.model.spec import Spec

_SMALL = 2**17


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def all_to_numpy(tensors: Iterable[Tensor]) -> list[np.ndarray]:
    """The small ones of each dtype leave the device together."""
    listed = list(tensors)
    found = {n: torch.empty_like(own, device="cpu").numpy() for n, own in enumerate(listed) if not own.numel()}
    for dtype in {own.dtype for own in listed}:
        small = {n: own for n, own in enumerate(listed) if own.dtype == dtype and 0 < own.numel() <= _SMALL}
        if small:
            flat = to_numpy(torch.cat([own.flatten() for own in small.values()]))
            parts = np.split(flat, np.cumsum([own.numel() for own in small.values()])[:-1])
            found |= {n: part.reshape(own.shape) for (n, own), part in zip(small.items(), parts, strict=True)}
    return [found[n] if n in found else to_numpy(own) for n, own in enumerate(listed)]


def pack(**records: Any) -> xr.Dataset:
    """Tensors, and named tuples of tensors, as a data set whose variables are `record.field`."""
    tensors: dict[str, Tensor] = {}
    for name, record in records.items():
        if isinstance(record, Tensor):
            tensors[name] = record
        else:
            tensors |= {f"{name}.{field}": part for field, part in record._asdict().items()}
    arrays = dict(zip(tensors, all_to_numpy(tensors.values()), strict=True))
    return xr.Dataset({name: ([f"{name}.{axis}" for axis in range(a.ndim)], a) for name, a in arrays.items()})


def unpack(saved: xr.Dataset, name: str, spec: Spec, kind: Any = None) -> Any:
    """One tensor, or one named tuple of the given `kind`, from what `pack` made."""
    if kind is not None:
        return kind(*(unpack(saved, f"{name}.{field}", spec) for field in kind._fields))
    return torch.tensor(saved[name].values, dtype=spec.dtype, device=spec.device)
