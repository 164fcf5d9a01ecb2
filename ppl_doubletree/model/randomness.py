"""Seeded sampling that leaves the caller's random state alone."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# Pyro's stack of handlers, its parameters and torch's generators each belong to the whole process.
_ONE_AT_A_TIME = threading.RLock()
UNORDERED_DEVICES = ("cuda",)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's generators for the CPU and for `device`, and restore them afterwards. Threads take turns.

    A gradient of any Pyro model may sum in a new order each time on CUDA, so there torch's deterministic mode is on.
    """
    on_cpu = device.type == "cpu"
    with _ONE_AT_A_TIME, torch.random.fork_rng([] if on_cpu else None, device_type=device.type):
        (torch.default_generator.manual_seed if on_cpu else torch.manual_seed)(seed)
        enabled, lenient = (
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
        )
        if enabled or device.type not in UNORDERED_DEVICES:
            yield
            return
        torch.use_deterministic_algorithms(True, warn_only=True)  # a user's own operation may have no such form
        try:
            yield
        finally:
            torch.use_deterministic_algorithms(False, warn_only=lenient)
