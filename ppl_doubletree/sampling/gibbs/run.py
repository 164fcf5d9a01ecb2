"""Running the chains: the warm-up, the kept draws, progress and checkpoints."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.errors import InputError
from ppl_doubletree.model.changes import CSMFS, SECOND_STAGE
from ppl_doubletree.model.randomness import generator
from ppl_doubletree.sampling.gibbs.hamiltonian import Hamiltonian
from ppl_doubletree.sampling.gibbs.kernel import Kernel
from ppl_doubletree.sampling.gibbs.starts import settled
from ppl_doubletree.sampling.gibbs.state import Chains
from ppl_doubletree.settings import Settings

SAVE_EVERY, _REPORT_EVERY = 60.0, 1.0  # seconds
_INNER_WARMUP = 5  # the first inner chain has this many times the usual steps
_STEP_ONLY = 0.3  # the share of the warm-up's rounds, at its end, in which the movers keep their scale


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
    device, settling = kernel.spec.device, settings.warmup // 3
    warmup_rounds = -(-(settings.warmup - settling) // settings.thin)
    stream = generator(device) or torch.default_generator
    outer, follower = _stages(kernel, start) if cut else (kernel, None)
    movers, kept = [*outer.movers, *(follower.movers if follower else ())], None
    code = [number for mover in kernel.movers for number in mover.fingerprint()]
    if saved := checkpoint and checkpoint.load():
        if len(saved["code"]) != len(code) or not np.allclose(saved["code"], code, rtol=1e-4, equal_nan=True):
            raise InputError("The checkpoint is of a run with other priors or likelihood terms. Name a new file.")
        saved = tree_map_only(Tensor, lambda tensor: tensor.to(device), saved)
        chains, inner = map(Chains._make, saved["chains"])
        kept = saved["kept"] and _with_room(Chains._make(saved["kept"]), settings.draws)
        for mover, (left, iterations, walk) in zip(movers, saved["movers"], strict=True):
            mover.settling, mover.iterations, mover.walk = left, iterations, Hamiltonian(**walk)
        stream.set_state(saved["random"].cpu())
    else:
        chains = inner = settled(outer.labelled_only(), start, settling)
    done, latest = (saved["rounds"] if saved else 0) - warmup_rounds, dict[str, Any]()

    def save() -> None:
        if checkpoint and latest:
            count = max(latest["rounds"] - warmup_rounds, 0)
            so_far = list(kept.map(lambda field: field[:, :count].clone())) if kept and count else None
            checkpoint.save(latest | {"kept": so_far, "code": code})

    last_saved = last_told = began = time.monotonic()
    try:
        for draw in range(done + 1, settings.draws + 1):  # those of the warm-up end at 0
            for mover in movers:
                late = draw > -_STEP_ONLY * warmup_rounds
                mover.tuning = "nothing" if draw > 0 else "step" if late else "scale and step"
            for _ in range(settings.thin):
                chains = outer.step(chains)
            steps = settings.inner_steps * (_INNER_WARMUP if draw == 1 else 1)
            inner = follower.follow(inner, chains, steps) if follower and (draw > 0 or follower.movers) else chains
            if draw > 0:
                values = inner._replace(priors={})
                kept = kept or _with_room(values.map(lambda field: field[:, None]), settings.draws)
                kept.map(partial(_store, draw - 1), values)
            if checkpoint:
                walks = [
                    (one.settling, one.iterations, vars(one.walk) | {"secants": [*one.walk.secants]}) for one in movers
                ]
                latest = {"rounds": draw + warmup_rounds, "chains": [list(chains), list(inner)], "movers": walks}
                latest["random"] = stream.get_state()
            if (now := time.monotonic()) - last_saved > SAVE_EVERY:
                save()
                last_saved = time.monotonic()
            if progress and (now - last_told > _REPORT_EVERY or draw in (done + 1, settings.draws)):
                progress(_status(draw, warmup_rounds, settings.draws, (now - began) / (draw - done)))
                last_told = now
    finally:
        save()
    assert kept is not None
    return kept


def _stages(kernel: Kernel, start: Chains) -> tuple[Kernel, Kernel]:
    """The kernels of the cut's outer and inner chains. Both have class weights, but only the inner's CSMFs matter."""
    second = [mover for mover in kernel.movers if mover.block.parts & SECOND_STAGE]
    first = [mover for mover in kernel.movers if mover not in second]
    first += [mover.twin(start) for mover in second if mover.block.parts != {CSMFS}]
    return replace(kernel.labelled_only(), movers=first), replace(kernel, movers=second)


def _with_room(first: Chains, draws: int) -> Chains:
    """The first draws, in tensors that can hold all."""

    def widened(field: Tensor) -> Tensor:
        return torch.cat([field, field.new_empty(len(field), draws - field.shape[1], *field.shape[2:])], dim=1)

    return first.map(widened)


def _store(draw: int, kept: Tensor, value: Tensor) -> Tensor:
    return kept[:, draw].copy_(value)


def _status(draw: int, warmup_rounds: int, draws: int, seconds_each: float) -> str:
    if draw <= 0:
        return f"Gibbs: warm-up, {1 + draw / warmup_rounds:.0%}"
    seconds = seconds_each * (draws - draw)
    left = f"{seconds / 60:.0f} min" if seconds > 90 else f"{seconds:.0f} s"
    return f"Gibbs: draw {draw} of {draws} in each chain, about {left} left"
