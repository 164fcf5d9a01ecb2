"""The guard at each entry to the engine, which sets the caller's modes aside and then puts them back."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch

# Pyro's handlers, plates, parameters and checks each belong to the whole process, so threads take turns with it.
_PYRO = threading.RLock()


@contextmanager
def isolated(uses_pyro: bool) -> Iterator[None]:
    """Compute as a fresh process would: with gradients, in the precision asked for, and under no handler of Pyro's."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        for kind in ("cpu", "cuda", "mps"):
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        stack.enter_context(np.errstate(all="warn", under="ignore"))
        if uses_pyro:
            stack.enter_context(_pyro_alone())
        yield


@contextmanager
def _pyro_alone() -> Iterator[None]:
    """`poutine.block` would hide the caller's handlers, but the dims and names of its plates would stay taken."""
    import pyro
    from pyro.poutine.runtime import _DIM_ALLOCATOR, _PYRO_STACK

    with _PYRO, pyro.validation_enabled(True), pyro.settings.context(module_local_params=False):
        handlers, plates = _PYRO_STACK[:], _DIM_ALLOCATOR._stack
        _PYRO_STACK[:], _DIM_ALLOCATOR._stack = [], []
        try:
            yield
        finally:
            _PYRO_STACK[:], _DIM_ALLOCATOR._stack = handlers, plates
