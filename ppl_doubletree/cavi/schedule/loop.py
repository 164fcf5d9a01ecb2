"""Sweeps until the ELBO stops rising, with safeguarded extrapolation."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ppl_doubletree.cavi.speed.compiling import Sweep, compiled_sweep
from ppl_doubletree.cavi.speed.quasi_newton import QuasiNewton
from ppl_doubletree.cavi.state import N_SIGNED, State
from ppl_doubletree.cavi.updates.assignments import Classes, kept_classes
from ppl_doubletree.cavi.updates.divergences import wide
from ppl_doubletree.cavi.updates.joint_indicators import settled
from ppl_doubletree.cavi.updates.sweep import Stage, sweep
from ppl_doubletree.model.spec import Variances

CHECK_EVERY = 4  # sweeps between tests of the ELBO's gain
_MOST_UNSEEN = 4  # tests between looks at their result, which are the only times that the host waits for the device


class StageTrace(NamedTuple):
    """Where a stage ended."""

    state: State
    classes: Classes | None
    trace: Float[Tensor, "batch sweep"]
    converged: Bool[Tensor, "batch"]


class Ascent:
    """Coordinate ascent with Nesterov's momentum, for each member of the batch on its own.

    A sweep starts from a point beyond the last one. If the ELBO there is lower than the last, the sweep is discarded,
    and the next starts from the plain update with no momentum. So the ELBO of the kept states never falls.
    """

    def __init__(
        self, stage: Stage, state: State, classes: Classes | None, accelerate: bool, run: Sweep = sweep
    ) -> None:
        self._stage, self._accelerate, self._sweep = stage, accelerate, run
        self._start, self.classes = state, classes
        self._shapes = [field.shape for field in state]
        self._sizes = [field[0].numel() for field in state]
        self._kept = self._flatten(state)
        # From below their floor, Step 3 would lift the prior variances back to it, which lowers the ELBO.
        unbounded = State(*(torch.full_like(own[:1], -torch.inf if n < N_SIGNED else 0) for n, own in enumerate(state)))
        self._floor = self._flatten(unbounded.with_taus(Variances(*(own[None] for own in stage.spec.smallest))))
        self._streak = state.csmf.new_zeros(len(state.csmf))
        self.elbo = torch.full_like(self._streak, -torch.inf, dtype=wide(state.csmf))

    @property
    def state(self) -> State:
        return self._unflatten(self._kept) if self._accelerate else self._start

    def step(self) -> None:
        swept = self._sweep(self._stage, self._start, self.classes)
        if not self._accelerate:
            self._start, self.elbo, self.classes = swept.state, swept.elbo, swept.statistics.classes
            return
        keep = (swept.elbo >= self.elbo) | (self._streak <= 1)
        self.elbo = torch.where(keep, swept.elbo, self.elbo)
        self.classes = kept_classes(keep, swept.statistics.classes, self.classes)
        self._streak = (self._streak + 1) * keep
        momentum = ((self._streak - 1) / (self._streak + 1)).clamp_(min=0)
        previous, self._kept = self._kept, torch.where(keep[:, None], self._flatten(swept.state), self._kept)
        ahead = torch.addcmul(self._kept, momentum[:, None], self._kept - previous)
        self._start = self._unflatten(ahead.clamp_(min=self._kept.minimum(self._floor)))

    def _flatten(self, state: State) -> Float[Tensor, "batch parameter"]:
        flat = torch.cat([field.flatten(1) for field in state], dim=1)
        flat[:, sum(self._sizes[:N_SIGNED]) :].log_()
        return flat

    def _unflatten(self, flat: Float[Tensor, "batch parameter"]) -> State:
        flat = flat.clone()
        flat[:, sum(self._sizes[:N_SIGNED]) :].exp_()
        return State(*map(Tensor.view, flat.split(self._sizes, dim=1), self._shapes))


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
    # With the joint factor, a slow direction can look settled for a few sweeps after its momentum is reset.
    window = CHECK_EVERY * (2 if state.is_joint and stage.profiles == "none" else 1)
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
                excess = torch.stack([own[-1] for own in unseen]).tolist()
                if 0 in excess:  # the run ends where it would have, had the host looked every time
                    count, state, classes, _ = unseen[excess.index(0)]
                    break
                # The gain rarely falls more than tenfold from one test to the next.
                next_look, unseen = count + CHECK_EVERY * int(min(_MOST_UNSEEN, math.log10(excess[-1]))), []
    else:
        state, classes = ascent.state, ascent.classes
    # Copies made outside inference mode can take part in autograd.
    classes = classes and tuple(own if own is None else own.clone() for own in classes)
    return StageTrace(
        settled(stage.spec, state.map(Tensor.clone)), classes, torch.stack(trace[:count], dim=1), converged
    )
