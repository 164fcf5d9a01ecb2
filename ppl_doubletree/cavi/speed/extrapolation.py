"""Starting each sweep beyond the last update, with a safeguard."""

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.speed.compiling import Sweep
from ppl_doubletree.cavi.state import N_SIGNED, State
from ppl_doubletree.cavi.updates.assignments import Classes, kept_classes
from ppl_doubletree.cavi.updates.divergences import wide
from ppl_doubletree.cavi.updates.sweep import Stage, sweep
from ppl_doubletree.model.spec import Variances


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
        unbounded = State(
            *(torch.full_like(field[:1], -torch.inf if n < N_SIGNED else 0) for n, field in enumerate(state))
        )
        self._floor = self._flatten(unbounded.with_taus(Variances(*(floor[None] for floor in stage.spec.smallest))))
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
