"""The sweep as one compiled graph."""

from collections.abc import Callable
from typing import Any

import torch

from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.assignments import Classes
from ppl_doubletree.cavi.updates.sweep import Stage, SweepResult, sweep
from ppl_doubletree.errors import InputError

Sweep = Callable[[Stage, State, Classes | None], SweepResult]


def compiled_sweep(backend: str | Callable = "inductor") -> Sweep:
    """For one run of sweeps. The first is a plain one: it fills the spec's caches and settles the inputs' layout."""
    from torch._dynamo.exc import BackendCompilerFailed

    how: dict[str, Any] = {"fullgraph": True, "dynamic": False, "isolate_recompiles": True}
    graph, started = torch.compile(sweep, backend=backend, **how), False

    def run(stage: Stage, state: State, classes: Classes | None) -> SweepResult:
        nonlocal started
        function, started = graph if started else sweep, True
        try:
            return function(stage, state, classes)
        except BackendCompilerFailed as error:
            reason = str(error.inner_exception).strip().partition("\n")[0]
            raise InputError(
                f"torch could not compile the sweep ({reason}). It needs a C++ compiler on a CPU, and Triton on CUDA. "
                "Install that, or leave out --compile."
            ) from error

    return run
