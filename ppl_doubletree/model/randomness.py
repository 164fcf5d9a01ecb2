"""Seeded sampling that leaves the caller's random state alone."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# Pyro's stack of handlers, its parameters and torch's generators each belong to the whole process.
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's generators for the CPU and for `device`, and restore them afterwards. Threads take turns."""
    on_cpu = device.type == "cpu"
    with _ONE_AT_A_TIME, torch.random.fork_rng([] if on_cpu else None, device_type=device.type):
        (torch.default_generator.manual_seed if on_cpu else torch.manual_seed)(seed)
        yield
