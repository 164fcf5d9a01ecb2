"""Where a fit runs, and in what precision."""

from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.errors import InputError

Record = TypeVar("Record")
CPU_ELEMENTS = 2**21
LARGE = 2**18  # answers, from which arithmetic takes longer than calling torch does
_BYTES_AN_ELEMENT = 512  # of a GPU's memory, for the float64 arrays that a sweep holds at once and for its caches


def resolve(device: str, dtype: str) -> tuple[torch.device, torch.dtype]:
    """Check that the device exists. "auto" takes CUDA, or MPS where float32 is asked for, or else the CPU."""
    if device == "auto":
        apple = dtype == "float32" and torch.backends.mps.is_available()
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
    if kind == "mps" and dtype == "float64":
        raise InputError("The device 'mps' has no float64. Add --dtype float32.")
    return torch.device(device), getattr(torch, dtype)


def working_elements(device: torch.device) -> int:
    """The size of a chunk's largest array: what a CPU's cache holds, or as much as a GPU has room for."""
    if device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
    else:
        memory = torch.mps.recommended_max_memory() if device.type == "mps" else 0
    return max(CPU_ELEMENTS, memory // _BYTES_AN_ELEMENT)


def converted(record: Record, dtype: torch.dtype) -> Record:
    """A tensor, or a nest of dataclasses, tuples and lists of them, with its floats in another precision."""
    value: Any = record
    if torch.is_tensor(value):
        value = value.to(dtype) if value.is_floating_point() else value
    elif isinstance(value, tuple | list):
        value = getattr(value, "_make", type(value))(converted(part, dtype) for part in value)
    elif is_dataclass(value) and not isinstance(value, type):
        value = replace(value, **{own.name: converted(getattr(value, own.name), dtype) for own in fields(value)})
    return value


def rough_dtype(dtype: torch.dtype, n_answers: int) -> torch.dtype:
    """For a run that stops long before float32's rounding shows, and is large enough to be the faster for it."""
    return torch.float32 if n_answers >= LARGE else dtype


def eigh(matrix: Float[Tensor, "size size"]) -> tuple[Float[Tensor, "size"], Float[Tensor, "size size"]]:
    """On the host, since MPS has no such operation."""
    values, vectors = np.linalg.eigh(matrix.detach().cpu().numpy())
    return matrix.new_tensor(values), matrix.new_tensor(vectors)
