"""Tensors as they are saved with a fit."""

from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ppl_doubletree.model.spec import Spec


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def pack(**records: Any) -> xr.Dataset:
    """Tensors, and named tuples of tensors, as a data set whose variables are `record.field`."""
    tensors: dict[str, Tensor] = {}
    for name, record in records.items():
        if isinstance(record, Tensor):
            tensors[name] = record
        else:
            tensors |= {f"{name}.{field}": part for field, part in record._asdict().items()}
    arrays = {name: to_numpy(tensor) for name, tensor in tensors.items()}
    return xr.Dataset({name: ([f"{name}.{axis}" for axis in range(a.ndim)], a) for name, a in arrays.items()})


def unpack(saved: xr.Dataset, name: str, spec: Spec, kind: Any = None) -> Any:
    """One tensor, or one named tuple of the given `kind`, from what `pack` made."""
    if kind is not None:
        return kind(*(unpack(saved, f"{name}.{field}", spec) for field in kind._fields))
    return torch.tensor(saved[name].values, dtype=spec.dtype, device=spec.device)
