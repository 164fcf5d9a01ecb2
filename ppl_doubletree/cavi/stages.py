"""The schedule of a CAVI fit: a start, the labelled deaths, the unlabelled ones under the cut, then all together."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi import starts
from ppl_doubletree.cavi.arrange import make_chunks
from ppl_doubletree.cavi.assignments import Classes, pass_over_deaths, with_fixed_profiles
from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.class_weights import stick_evidence
from ppl_doubletree.cavi.joint_indicators import separate, settled, tilted
from ppl_doubletree.cavi.likelihood_step import log_prior, update_likelihoods
from ppl_doubletree.cavi.loop import StageTrace, ascend
from ppl_doubletree.cavi.regroup import regroup
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.sweep import Stage
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.options import Options
from ppl_doubletree.settings import Settings

Progress = Callable[[str], None]
BATCH_ANSWERS = 2**21  # beyond this many answers, a batch of data sets is no faster than one after another
_START_TOLERANCE = 1e-4
_SWEEPS_A_TURN = 13


@dataclass(frozen=True)
class FittedBatch:
    """A batch of fits, one per data set. `runs` has one entry per stage, and `stage` is the last."""

    stage: Stage
    runs: list[StageTrace]
    class_count_probability: Float[Tensor, "batch cause klass"]
    evidence: Float[Tensor, "batch"]
    two_stage_csmf: Float[Tensor, "batch domain stratum cause"] | None

    @property
    def state(self) -> State:
        return self.runs[-1].state


class Schedule(NamedTuple):
    options: Options
    settings: Settings
    progress: Progress | None

    def reporter(self, task: str) -> Callable[[int], None] | None:
        progress = self.progress
        return progress and (lambda count: progress(f"{task}: sweep {count}"))

    def loosened(self, tolerance: float) -> Schedule:
        return self._replace(settings=replace(self.settings, tolerance=max(tolerance, self.settings.tolerance)))

    def run(self, task: str, stage: Stage, state: State, classes: Classes | None = None) -> StageTrace:
        settings, report = self.settings, self.reporter(task)
        # With the profiles fixed, sweeps are cheap and every one of them bears on the CSMFs.
        tolerance = settings.tolerance / (100 if stage.profiles == "none" else 1)
        return ascend(stage, state, tolerance, settings.max_sweeps, settings.accelerate, classes, report)

    def learn(self, task: str, stage: Stage, state: State, classes: Classes | None = None) -> tuple[Stage, StageTrace]:
        """A run that learns the profiles. Any likelihood terms take turns with it, and are in the returned stage."""
        if not stage.spec.likelihoods:
            return stage, self.run(task, stage, state, classes)
        traces, left = list[Tensor](), self.settings.max_sweeps
        while left > 0:
            stage = replace(stage, spec=update_likelihoods(stage, state, classes))
            turn = self._replace(settings=replace(self.settings, max_sweeps=min(left, _SWEEPS_A_TURN)))
            run = turn.run(task, stage, state, classes)
            traces.append(run.trace + sum(log_prior(own, own.values or {}) for own in stage.spec.likelihoods))
            state, classes, left, elbo = run.state, run.classes, left - run.trace.shape[1], traces[-1][:, -1]
            settled = run.converged & (
                elbo - traces[-2][:, -1] <= self.settings.tolerance * elbo.abs() if traces[1:] else False
            )
            if bool(settled):
                break
        return stage, StageTrace(state, classes, torch.cat(traces, dim=1), settled)


def solve(
    spec: Spec, datasets: Sequence[Observations], schedule: Schedule, start: starts.Start | None = None
) -> list[FittedBatch]:
    """One solution or, under `n_classes="auto"`, one for each K."""
    copies = schedule.settings.restarts * (spec.n_classes if spec.class_count_prior is not None else 1)
    chunks = make_chunks(spec, datasets, copies)
    if start is not None:
        return [_finish(start, chunks, schedule, warm=True)]
    labelled = [chunk for chunk in chunks if chunk.labelled]
    specs = [starts.without_effects(spec) if spec.dense else spec]
    anchor = starts.one_class_anchor(specs[0], labelled, len(datasets))
    if schedule.options.n_classes == "auto":
        specs = [with_classes(specs[0], count) for count in range(1, spec.n_classes + 1)]
    seed, report = schedule.settings.seed, schedule.reporter("Searching for classes")
    found = (starts.search(own, labelled, anchor, schedule.settings.restarts, seed, report) for own in specs)
    return [_finish(_with_effects(own, spec) if spec.dense else own, chunks, schedule, warm=False) for own in found]


def with_classes(spec: Spec, count: int) -> Spec:
    return replace(spec, n_classes=count, class_count=torch.full_like(spec.class_count, count), class_count_prior=None)


def _with_effects(start: starts.Start, model: Spec) -> starts.Start:
    classes = {name: getattr(start.spec, name) for name in ("n_classes", "class_count", "class_count_prior")}
    spec = replace(model, **classes)
    return start._replace(spec=spec, state=starts.with_effects(start.state, spec))


def _finish(start: starts.Start, chunks: list[Chunk], schedule: Schedule, warm: bool) -> FittedBatch:
    spec, state, options = start.spec, start.state, schedule.options
    labelled = [chunk for chunk in chunks if chunk.labelled]
    has_targets, stage, rough = len(labelled) < len(chunks), Stage(spec, labelled), schedule.loosened(_START_TOLERANCE)
    runs, two_stage, joint = [], None, spec.slab_patterns is not None and spec.n_classes > 1
    if not warm:
        stage, run = rough.learn("Learning profiles", stage, state)
        spec, state = stage.spec, run.state
        if spec.n_classes > 1 and spec.any_slab_free and not joint:
            sticks = pass_over_deaths(spec, state, labelled, True, None, for_profiles=False).sticks
            # The learned tau has come to suit the present indicators, and would favour them.
            state = state._replace(stick_tau=state.stick_tau.maximum(start.state.stick_tau))
            state = regroup(spec, state, stick_evidence(state, sticks))
    if not joint:
        state = separate(state)
    elif not state.is_joint:
        sticks = pass_over_deaths(spec, state, labelled, True, None, for_profiles=False).sticks
        state = settled(spec, tilted(state, stick_evidence(state, sticks)))
    if options.cut or not has_targets:
        stage, run = schedule.learn("Learning profiles", stage, state)
        spec, state, runs = stage.spec, run.state, [run]
    # Without the cut, the second stage is only a start, and a warm start needs none.
    if has_targets and (options.cut or not warm):
        stage = Stage(spec, with_fixed_profiles(spec, state, chunks), options.joint, profiles="none")
        two_stage = (schedule if options.cut else rough).run("Assigning causes", stage, state)
        state = two_stage.state
    if has_targets and not options.cut:
        classes = two_stage and two_stage.classes
        stage, run = schedule.learn("Refining on all deaths", Stage(spec, chunks, options.joint), state, classes)
        runs.append(run)
    elif two_stage:
        runs.append(two_stage)
    evidence = runs[0].trace[:, -1] + math.lgamma(spec.n_classes + 1)
    return FittedBatch(stage, runs, start.class_count_probability, evidence, two_stage and two_stage.state.csmf)
