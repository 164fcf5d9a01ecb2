"""The flags that say how a fit is computed."""

import json
from dataclasses import dataclass
from typing import Annotated, Any

from ppl_doubletree.cli.flags import flag
from ppl_doubletree.errors import InputError


def _run(text: str, metavar: str | None = None, name: str | None = None) -> Any:
    return flag(text, "The computation", name, metavar)


Method = Annotated[str | None, _run("cavi (the default), reference, ep, gibbs, svi or nuts.", "NAME")]
Device = Annotated[str, _run("cpu (the default), cuda, cuda:N, mps or auto.", "D")]
Seed = Annotated[int, _run("The seed of every random choice (0).", "N")]


@dataclass(frozen=True)
class Computing:
    seed: Seed = 0
    restarts: Annotated[int | None, _run("Random starts (4).", "N")] = None
    device: Device = "cpu"
    dtype: Annotated[str | None, _run("float64 (the default) or float32 (Gibbs's default).", "TYPE")] = None
    tolerance: Annotated[float | None, _run("The relative gain of the ELBO at which to stop (1e-8).", "X")] = None
    max_sweeps: Annotated[int | None, _run("The most sweeps in a stage (2000).", "N")] = None
    correct_intervals: Annotated[
        bool | None, _run("Correct mean-field's intervals (on).", name="--correct-intervals/--no-correct-intervals")
    ] = None
    compile: Annotated[
        bool | None,
        _run("Compile CAVI's sweep, which pays only in a very long fit (off).", name="--compile/--no-compile"),
    ] = None
    chains: Annotated[int | None, _run("NUTS and Gibbs: chains (4).", "N")] = None
    warmup: Annotated[int | None, _run("Warm-up iterations a chain (NUTS 500, Gibbs 300).", "N")] = None
    draws: Annotated[int | None, _run("Draws a chain (NUTS and SVI 1000, Gibbs 500).", "N")] = None
    target_accept: Annotated[float | None, _run("NUTS: the acceptance rate to aim for (0.8).", "P")] = None
    max_tree_depth: Annotated[int | None, _run("NUTS: the deepest trajectory tree (10).", "N")] = None
    guide: Annotated[str | None, _run("SVI: mean-field (the default), low-rank or full-rank.", "NAME")] = None
    steps: Annotated[int | None, _run("SVI: gradient steps (3000).", "N")] = None
    thin: Annotated[int | None, _run("Gibbs: iterations for each draw that is kept (8).", "N")] = None
    inner_steps: Annotated[int | None, _run("Gibbs: the inner chain's steps a draw, under the cut (10).", "N")] = None
    variance_prior: Annotated[
        tuple[float, float] | None, _run("Gibbs: sample the variances, under this inverse gamma.", "SHAPE SCALE")
    ] = None
    plan: Annotated[list[str] | None, _run("Override a choice made by size. Can be repeated.", "NAME=VALUE")] = None

    @property
    def settings(self) -> dict[str, Any]:
        given = vars(self) | {"plan": dict(map(_plan_entry, self.plan)) if self.plan else None}
        return {name: value for name, value in given.items() if value is not None}


def _plan_entry(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name.strip().replace("-", "_"), json.loads(value.lower())
    except ValueError:
        raise InputError(f"--plan cannot be {text!r}. Give NAME=true, NAME=false or NAME=NUMBER.") from None
