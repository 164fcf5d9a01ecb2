"""The schedule of a CAVI fit: a start, the labelled deaths, the unlabelled ones under the cut, then all together."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.schedule import starts
from ppl_doubletree.cavi.schedule.loop import StageTrace, ascend
from ppl_doubletree.cavi.schedule.regroup import regroup
from ppl_doubletree.cavi.speed.arrange import make_chunks, with_cells, with_fixed_profiles
from ppl_doubletree.cavi.speed.cores import Progress, side_by_side
from ppl_doubletree.cavi.speed.subsample import sampled_chunks
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.assignments import Classes
from ppl_doubletree.cavi.updates.likelihood_terms import log_prior, update_likelihoods
from ppl_doubletree.cavi.updates.sweep import Stage
from ppl_doubletree.model.devices import converted
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.options import Options
from ppl_doubletree.settings import Settings

_START_TOLERANCE, _CLOSER_TOLERANCE = 1e-4, 1e-8
_SWEEPS_A_TURN = 13
_SEARCH_EXCESS = 4  # how far the search's arrays may outgrow a chunk's, so that the later sweeps have fewer chunks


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

    def side_by_side(self, spec: Spec, tasks: Sequence[Callable[[Progress | None], Any]]) -> list:
        """Independent runs' results. torch compiles in one thread alone."""
        return side_by_side(tasks, self.progress, spec.plan.side_by_side and not self.settings.compile)

    def loosened(self, tolerance: float) -> Schedule:
        """For a run that is too short to repay compiling."""
        settings = replace(self.settings, tolerance=max(tolerance, self.settings.tolerance), compile=False)
        return self._replace(settings=settings)

    def run(self, task: str, stage: Stage, state: State, classes: Classes | None = None) -> StageTrace:
        settings, report = self.settings, self.reporter(task)
        # With the profiles fixed, sweeps are cheap and every one of them bears on the CSMFs.
        tolerance = settings.tolerance / (100 if stage.profiles == "none" else 1)
        return ascend(
            stage, state, tolerance, settings.max_sweeps, settings.accelerate, classes, report, settings.compile
        )

    def approach(self, stage: Stage, state: State, dtype: torch.dtype) -> tuple[Stage, State]:
        """A run that only gives a start for the profiles, in a precision of its own."""
        if dtype == stage.spec.dtype:
            stage, run = self.learn("Learning profiles", stage, state)
            return stage, run.state
        return stage, converted(
            self.run("Learning profiles", *converted((stage, state), dtype)).state, stage.spec.dtype
        )

    def learn(self, task: str, stage: Stage, state: State, classes: Classes | None = None) -> tuple[Stage, StageTrace]:
        """A run that learns the profiles. Any likelihood terms take turns with it, and are in the returned stage."""
        if not stage.spec.likelihoods:
            return stage, self.run(task, stage, state, classes)
        traces, left = list[Tensor](), self.settings.max_sweeps
        while left > 0:
            stage = replace(stage, spec=update_likelihoods(stage, state, classes))
            turn = self._replace(settings=replace(self.settings, max_sweeps=min(left, _SWEEPS_A_TURN)))
            run = turn.run(task, stage, state, classes)
            traces.append(run.trace + sum(log_prior(bound, bound.values or {}) for bound in stage.spec.likelihoods))
            state, classes, left, elbo = run.state, run.classes, left - run.trace.shape[1], traces[-1][:, -1]
            settled = run.converged & (
                elbo - traces[-2][:, -1] <= self.settings.tolerance * elbo.abs() if traces[1:] else False
            )
            if bool(settled):
                break
        return stage, StageTrace(state, classes, torch.cat(traces, dim=1), settled)


def solve(
    spec: Spec,
    datasets: Sequence[Observations],
    schedule: Schedule,
    start: starts.Start | None = None,
    each_count: bool = False,
) -> list[FittedBatch]:
    """One solution or, with `each_count`, one for each K."""
    copies = schedule.settings.restarts * (spec.n_classes if spec.class_count_prior is not None else 1)
    copies = -(-copies // _SEARCH_EXCESS)
    chunks = with_cells(spec, make_chunks(spec, datasets, copies))
    if start is not None:
        return [_finish(start, chunks, chunks, schedule, warm=True)]
    sample, settings, (first, *others) = chunks, schedule.settings, datasets
    if not others and spec.plan.sample_deaths:
        sample = sampled_chunks(spec, first, to_numpy(first.cause), spec.plan.sample_deaths, settings.seed, copies)
        sample = with_cells(spec, sample)
    # Under a prior on K the search also weighs the evidence for each K, and that takes every death.
    labelled = [chunk for chunk in (sample if spec.class_count_prior is None else chunks) if chunk.labelled]
    search = starts.Search(spec, labelled, len(datasets))

    def solution(candidate: Spec, progress: Progress | None) -> FittedBatch:
        told = schedule._replace(progress=progress)
        found = search.run(candidate, settings, told.reporter("Searching for classes"))
        return _finish(found, chunks, sample, told, warm=False)

    counts = range(spec.n_classes, 0, -1)  # the longest run first
    specs = [spec.with_classes(count) for count in counts] if each_count else [spec]
    tasks = [partial(solution, candidate) for candidate in specs]
    return schedule.side_by_side(spec, tasks)[::-1]


def _dtype_for_a_start(spec: Spec, labelled: list[Chunk], vast: bool) -> torch.dtype:
    """float32, where a pass over the deaths is most of a sweep: if they are very many, or each has its own bounds."""
    dear = vast or (spec.has_solved_effects and not labelled[0].uniform)
    return spec.rough_dtype if dear and not spec.likelihoods else spec.dtype


def _finish(
    start: starts.Start, chunks: list[Chunk], sample: list[Chunk], schedule: Schedule, warm: bool
) -> FittedBatch:
    """The rough runs read the `sample` of the deaths, which may be all of them."""
    spec, state, options = start.spec, start.state, schedule.options
    labelled, few = ([chunk for chunk in group if chunk.labelled] for group in (chunks, sample))
    has_targets, stage, rough = len(labelled) < len(chunks), Stage(spec, few), schedule.loosened(_START_TOLERANCE)
    runs, two_stage = [], None
    dtype, closer = _dtype_for_a_start(spec, labelled, sample is not chunks), schedule.loosened(_CLOSER_TOLERANCE)
    rounds = spec.plan.rounds
    if not warm:
        stage, state = rough.approach(stage, state, dtype)
        spec = stage.spec
        if spec.n_classes > 1 and spec.any_slab_free and spec.slab_patterns is None:
            sticks = starts.said_of_sticks(spec, state, few)
            # The learned tau has come to suit the present indicators, and would favour them.
            state = state._replace(stick_tau=state.stick_tau.maximum(start.state.stick_tau))
            state = regroup(spec, state, sticks)
    state = starts.in_family(spec, state, few)
    if options.cut or not has_targets:
        if sample is not chunks:
            stage, state = closer.approach(replace(stage, rounds=rounds), state, dtype)
            spec = stage.spec
        if not warm and dtype != spec.dtype:
            state = closer.approach(Stage(spec, labelled, rounds=rounds), state, dtype)[1]
        stage, run = schedule.learn("Learning profiles", Stage(spec, labelled, rounds=rounds), state)
        spec, state, runs = stage.spec, run.state, [run]

    def assign(deaths: list[Chunk], how: Schedule) -> tuple[Stage, StageTrace]:
        # Without the cut or the joint factor, the next stage takes up each chunk's q(Z).
        deaths = with_fixed_profiles(spec, state, deaths, merge=options.cut or options.joint)
        stage = Stage(spec, deaths, options.joint, profiles="none", rounds=rounds)
        return stage, how.run("Assigning causes", stage, state)

    if has_targets and options.cut and sample is not chunks:
        state = assign(sample, closer)[1].state
    # Without the cut, the second stage is only a start, and a warm start needs none.
    if has_targets and (options.cut or not warm):
        stage, two_stage = assign(chunks, schedule if options.cut else rough)
        state = two_stage.state
    if has_targets and not options.cut:
        classes = two_stage.classes if two_stage and not options.joint else None
        stage, run = schedule.learn(
            "Refining on all deaths", Stage(spec, chunks, options.joint, rounds=rounds), state, classes
        )
        runs.append(run)
    elif two_stage:
        runs.append(two_stage)
    evidence = runs[0].trace[:, -1] + math.lgamma(spec.n_classes + 1)
    return FittedBatch(stage, runs, start.class_count_probability, evidence, two_stage and two_stage.state.csmf)
