"""Running the chains: the warm-up, the kept draws, progress and checkpoints."""

from __future__ import annotations

import time
from typing import Any, Protocol

import torch
from torch import Tensor

from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.sampling.gibbs.kernel import Kernel
from ppl_doubletree.sampling.gibbs.starts import settled
from ppl_doubletree.sampling.gibbs.state import Chains
from ppl_doubletree.settings import Settings

SAVE_EVERY, _REPORT_EVERY = 60.0, 1.0  # seconds
_INNER_WARMUP = 5  # the first inner chain has this many times the usual steps


class Checkpoint(Protocol):
    """Somewhere to keep a run's progress, which is a dict of tensors and numbers."""

    def load(self) -> dict[str, Any] | None: ...

    def save(self, progress: dict[str, Any]) -> None: ...


class Run:
    """Rounds of `thin` iterations. Each round after the warm-up gives one draw of every chain.

    Under the cut, `chains` read the labelled deaths alone, and the draws are those of the `inner` chains.
    """

    def __init__(self, kernel: Kernel, settings: Settings, cut: bool) -> None:
        self._kernel, self._settings, self._cut = kernel, settings, cut
        self._outer = kernel.labelled_only() if cut else kernel
        self._settling = settings.warmup // 3
        self._warmup_rounds = -(-(settings.warmup - self._settling) // settings.thin)
        self._last: dict[str, Any] = {}

    def draws(self, start: Chains, progress: Progress | None = None, checkpoint: Checkpoint | None = None) -> Chains:
        """The draws, as (chain, draw, ...). The first chain goes on from `start`, and the others are scattered."""
        settings, device = self._settings, self._kernel.spec.device
        kept = Chains(*(field.new_empty(len(field), settings.draws, *field.shape[1:]) for field in start))
        saved = checkpoint.load() if checkpoint else None
        if saved:
            done, (chains, inner) = saved["rounds"], (Chains(*(x.to(device) for x in own)) for own in saved["chains"])
            for field, earlier in zip(kept, saved["kept"], strict=True):
                field[:, : earlier.shape[1]] = earlier
            _generator(device).set_rng_state(saved["random"], *_which(device))
        else:
            step = self._kernel.labelled_only().step
            done, chains = 0, start.but_for_the_first(settled(self._kernel.spec, start, step, self._settling))
            inner = chains
        total, began = self._warmup_rounds + settings.draws, time.monotonic()
        last_saved = last_told = began
        try:
            for count in range(done + 1, total + 1):
                chains, inner = self._round(chains, inner, count - self._warmup_rounds)
                for field, value in zip(kept, inner, strict=True) if count > self._warmup_rounds else ():
                    field[:, count - self._warmup_rounds - 1] = value
                if checkpoint:
                    random = _generator(device).get_rng_state(*_which(device))
                    self._last = {"rounds": count, "chains": [list(chains), list(inner)], "random": random}
                now = time.monotonic()
                if checkpoint and now - last_saved > SAVE_EVERY:
                    self._save(checkpoint, kept)
                    last_saved = time.monotonic()
                if progress and (now - last_told > _REPORT_EVERY or count in (done + 1, total)):
                    progress(self._status(count, (now - began) / (count - done) * (total - count)))
                    last_told = now
        finally:
            if checkpoint and self._last:
                self._save(checkpoint, kept)
        return kept

    def _round(self, chains: Chains, inner: Chains, draw: int) -> tuple[Chains, Chains]:
        for _ in range(self._settings.thin):
            chains = self._outer.step(chains)
        if not self._cut or draw < 1:
            return chains, chains
        steps = self._settings.inner_steps * (_INNER_WARMUP if draw == 1 else 1)
        return chains, self._kernel.follow(inner, chains, steps)

    def _save(self, checkpoint: Checkpoint, kept: Chains) -> None:
        count = max(self._last["rounds"] - self._warmup_rounds, 0)
        filled: list[Tensor] = [field[:, :count].clone() for field in kept]
        checkpoint.save(self._last | {"kept": filled})

    def _status(self, count: int, seconds_left: float) -> str:
        if count <= self._warmup_rounds:
            return f"Gibbs: warm-up, {count / self._warmup_rounds:.0%}"
        left = f"{seconds_left / 60:.0f} min" if seconds_left > 90 else f"{seconds_left:.0f} s"
        return f"Gibbs: draw {count - self._warmup_rounds} of {self._settings.draws} in each chain, about {left} left"


def _generator(device: torch.device) -> Any:
    return torch if device.type == "cpu" else getattr(torch, device.type)


def _which(device: torch.device) -> tuple[torch.device, ...]:
    return () if device.type == "cpu" else (device,)
