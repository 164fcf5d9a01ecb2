"""Where a fit runs, and in what precision."""

import torch

from ppl_doubletree.errors import InputError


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
