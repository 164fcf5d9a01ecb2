"""Running the chains: the warm-up, the kept draws, progress and checkpoints."""

from __future__ import annotations

import time
from typing import Any, Protocol

import torch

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


def draw_chains(
    kernel: Kernel,
    settings: Settings,
    cut: bool,
    start: Chains,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> Chains:
    """The draws, as (chain, draw, ...). The first chain goes on from `start`, and the others are scattered.

    A round is `thin` iterations, and after the warm-up gives one draw of every chain. Under the cut, `chains` read
    the labelled deaths alone, and the draws are those of the `inner` chains.
    """
    device, labelled, settling = kernel.spec.device, kernel.labelled_only(), settings.warmup // 3
    warmup_rounds = -(-(settings.warmup - settling) // settings.thin)
    generator, which = (torch, ()) if device.type == "cpu" else (getattr(torch, device.type), (device,))
    kept = Chains(*(field.new_empty(len(field), settings.draws, *field.shape[1:]) for field in start))
    if saved := checkpoint and checkpoint.load():
        chains, inner = (Chains(*(field.to(device) for field in fields)) for fields in saved["chains"])
        for field, earlier in zip(kept, saved["kept"], strict=True):
            field[:, : earlier.shape[1]] = earlier
        generator.set_rng_state(saved["random"], *which)
    else:
        others = settled(kernel.spec, start, labelled.step, settling)
        chains = inner = Chains(*(torch.cat([first[:1], rest[1:]]) for first, rest in zip(start, others, strict=True)))
    done, latest = (saved["rounds"] if saved else 0) - warmup_rounds, dict[str, Any]()

    def save() -> None:
        if checkpoint and latest:
            count = max(latest["rounds"] - warmup_rounds, 0)
            checkpoint.save(latest | {"kept": [field[:, :count].clone() for field in kept]})

    last_saved = last_told = began = time.monotonic()
    try:
        for draw in range(done + 1, settings.draws + 1):  # those of the warm-up end at 0
            for _ in range(settings.thin):
                chains = (labelled if cut else kernel).step(chains)
            steps = settings.inner_steps * (_INNER_WARMUP if draw == 1 else 1)
            inner = kernel.follow(inner, chains, steps) if cut and draw > 0 else chains
            for field, value in zip(kept, inner, strict=True) if draw > 0 else ():
                field[:, draw - 1] = value
            if checkpoint:
                random = generator.get_rng_state(*which)
                latest = {"rounds": draw + warmup_rounds, "chains": [list(chains), list(inner)], "random": random}
            if (now := time.monotonic()) - last_saved > SAVE_EVERY:
                save()
                last_saved = time.monotonic()
            if progress and (now - last_told > _REPORT_EVERY or draw in (done + 1, settings.draws)):
                progress(_status(draw, warmup_rounds, settings.draws, (now - began) / (draw - done)))
                last_told = now
    finally:
        save()
    return kept


def _status(draw: int, warmup_rounds: int, draws: int, seconds_each: float) -> str:
    if draw <= 0:
        return f"Gibbs: warm-up, {1 + draw / warmup_rounds:.0%}"
    seconds = seconds_each * (draws - draw)
    left = f"{seconds / 60:.0f} min" if seconds > 90 else f"{seconds:.0f} s"
    return f"Gibbs: draw {draw} of {draws} in each chain, about {left} left"
