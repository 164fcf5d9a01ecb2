"""Sweeps until the ELBO stops rising."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ppl_doubletree.cavi.speed.compiling import compiled_sweep
from ppl_doubletree.cavi.speed.extrapolation import Ascent
from ppl_doubletree.cavi.speed.quasi_newton import QuasiNewton
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.assignments import Classes
from ppl_doubletree.cavi.updates.summed_indicators import settled
from ppl_doubletree.cavi.updates.sweep import Stage, sweep

CHECK_EVERY = 4  # sweeps between tests of the ELBO's gain
_MOST_UNSEEN = 4  # tests between looks at their result, which are the only times that the host waits for the device


class StageTrace(NamedTuple):
    """Where a stage ended."""

    state: State
    classes: Classes | None
    trace: Float[Tensor, "batch sweep"]
    converged: Bool[Tensor, "batch"]


def ascend(
    stage: Stage,
    state: State,
    tolerance: float,
    max_sweeps: int,
    accelerate: bool = True,
    classes: Classes | None = None,
    progress: Callable[[int], None] | None = None,
    compiled: bool = False,
) -> StageTrace:
    """Sweep until every member's ELBO gains less than `tolerance` times its size in a sweep."""
    kind = QuasiNewton if stage.spec.dense and stage.profiles != "none" else Ascent
    ascent, trace = kind(stage, state, classes, accelerate, compiled_sweep() if compiled else sweep), []
    converged = torch.zeros_like(ascent.elbo, dtype=torch.bool)
    # With the indicators summed over, a slow direction can look settled for a few sweeps after its momentum is reset.
    window = CHECK_EVERY * (2 if state.sums_indicators and stage.profiles == "none" else 1)
    next_look, unseen = 0, list[tuple[int, State, Classes | None, Tensor]]()
    for count in range(1, max_sweeps + 1):
        with torch.inference_mode():
            ascent.step()
        trace.append(ascent.elbo)
        if count % CHECK_EVERY == 1 and count > window:
            gain, enough = trace[-1] - trace[-1 - window], window * tolerance * trace[-1].abs()
            converged |= gain <= enough
            unseen.append((count, ascent.state, ascent.classes, torch.where(converged, 0, gain / enough).max()))
            if progress:
                progress(count)
            if count >= next_look or count + CHECK_EVERY > max_sweeps:
                excess = torch.stack([test[-1] for test in unseen]).tolist()
                if 0 in excess:  # the run ends where it would have, had the host looked every time
                    count, state, classes, _ = unseen[excess.index(0)]
                    break
                # The gain rarely falls more than tenfold from one test to the next.
                next_look, unseen = count + CHECK_EVERY * int(min(_MOST_UNSEEN, math.log10(excess[-1]))), []
    else:
        state, classes = ascent.state, ascent.classes
    # Copies made outside inference mode can take part in autograd.
    classes = classes and tuple(of_chunk if of_chunk is None else of_chunk.clone() for of_chunk in classes)
    return StageTrace(
        settled(stage.spec, state.map(Tensor.clone)), classes, torch.stack(trace[:count], dim=1), converged
    )
