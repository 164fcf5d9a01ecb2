"""Where a fit runs, and in what precision."""

from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.errors import InputError

Record = TypeVar("Record")
RECENT_TORCH = "2.13"  # the first with MPS's Dirichlet kernels, and the oldest on which a compiled sweep is tested


def has_recent_torch() -> bool:
    return torch.__version__ >= RECENT_TORCH  # which compares as a version, and not as text


def need_recent_torch(feature: str, otherwise: str) -> None:
    if not has_recent_torch():
        raise InputError(
            f"{feature} needs torch {RECENT_TORCH} or later, and this is {torch.__version__}. Upgrade, or {otherwise}."
        )


def resolve(device: str, dtype: str) -> tuple[torch.device, torch.dtype]:
    """Check that the device exists. "auto" takes CUDA, or MPS where float32 is asked for, or else the CPU."""
    if device == "auto":
        apple = dtype == "float32" and torch.backends.mps.is_available() and has_recent_torch()
        device = "cuda" if torch.cuda.is_available() else "mps" if apple else "cpu"
    kind, colon, index = device.partition(":")
    present = {"cpu": 1, "cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}
    if kind not in present or (colon and not index.isdecimal()):
        raise InputError(f"There is no device {device!r}. Choose from: cpu, cuda, cuda:N, mps, auto.")
    if int(index or 0) >= present[kind]:
        raise InputError(
            f"The device {device!r} is not available to torch {torch.__version__} on this machine. "
            "Use --device cpu, or install a build of torch for your GPU."
        )
    if kind == "mps":
        need_recent_torch("The device 'mps'", "use --device cpu")
    if kind == "mps" and dtype == "float64":
        raise InputError("The device 'mps' has no float64. Add --dtype float32.")
    return torch.device(device), getattr(torch, dtype)


def converted(record: Record, dtype: torch.dtype) -> Record:
    """A tensor, or a nest of dataclasses, dicts, tuples and lists of them, with its floats in another precision."""
    value: Any = record
    if torch.is_tensor(value):
        value = value.to(dtype) if value.is_floating_point() else value
    elif isinstance(value, tuple | list):
        value = getattr(value, "_make", type(value))(converted(part, dtype) for part in value)
    elif isinstance(value, dict):
        value = {name: converted(part, dtype) for name, part in value.items()}
    elif is_dataclass(value) and not isinstance(value, type):
        value = replace(value, **{field.name: converted(getattr(value, field.name), dtype) for field in fields(value)})
    return value


def eigh(matrix: Float[Tensor, "size size"]) -> tuple[Float[Tensor, "size"], Float[Tensor, "size size"]]:
    """On the host, since MPS has no such operation."""
    values, vectors = np.linalg.eigh(matrix.detach().cpu().numpy())
    return matrix.new_tensor(values), matrix.new_tensor(vectors)
