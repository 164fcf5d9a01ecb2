"""The schedule of a CAVI fit: a start, the labelled deaths, the unlabelled ones under the cut, then all together."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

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
from ppl_doubletree.cavi.updates.site_evidence import SECOND_STAGE, evidence_at
from ppl_doubletree.cavi.updates.sweep import Stage
from ppl_doubletree.model.devices import converted
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.spec import Observations, Spec, Variances
from ppl_doubletree.options import Options
from ppl_doubletree.settings import Settings

if TYPE_CHECKING:
    from ppl_doubletree.cavi.updates.changed_priors import ChangedPriors

_START_TOLERANCE, _VARIANCE_TOLERANCE, _CLOSER_TOLERANCE = 1e-4, 1e-6, 1e-8
_SWEEPS_A_TURN, _FEW_SWEEPS = 13, 3  # between the turns of likelihood terms, and of changed priors that still move
_SEARCH_EXCESS = 4  # how far the search's arrays may outgrow a chunk's, so that the later sweeps have fewer chunks


@dataclass(frozen=True)
class FittedBatch:
    """A batch of fits, one per data set. `runs` has one entry per stage, and `stage` is the last."""

    stage: Stage
    runs: list[StageTrace]
    class_count_probability: Float[Tensor, "batch cause klass"]
    evidence: Float[Tensor, "batch"]
    two_stage_counts: Float[Tensor, "batch domain stratum cause"] | None
    changes: ChangedPriors | None = None

    @property
    def state(self) -> State:
        return self.runs[-1].state


class Schedule(NamedTuple):
    """How runs are made. Of the `changes`, those take turns whose sites are `informed` by the run's deaths."""

    options: Options
    settings: Settings
    progress: Progress | None
    changes: ChangedPriors | None = None
    informed: frozenset[str] = frozenset()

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
        """A run in which any changed priors take turns with the sweeps. The returned stage has their stand-ins."""
        changes = self.changes
        if changes is None or not (sites := changes.names & self.informed):
            return self._with_terms(task, stage, state, classes)
        # As under every method, a changed prior is given the variances that the built-in model learns.
        first = self.loosened(_VARIANCE_TOLERANCE) if sites & changes.waiting - {"csmf"} else self._limited(_FEW_SWEEPS)
        stage, run = first._with_terms(task, stage, state, classes)
        traces, left, ended = list[Tensor](), self.settings.max_sweeps, False
        while left > 0:
            evidence = evidence_at(stage, run.state, run.classes, sites)
            spec, state = replace(stage.spec, variances=Variances(*(tau[0] for tau in run.state.taus))), run.state
            spec = changes.update(spec, evidence)
            if ended and changes.nearly_settled:
                return stage, run._replace(trace=torch.cat(traces, dim=1))
            if "csmf" in evidence:
                state = state._replace(csmf=(spec.csmf_prior + evidence["csmf"])[None])
            # A slow drift needs the momentum of longer turns.
            turn = self._limited(left if changes.settled else min(left, max(_FEW_SWEEPS, len(traces))))
            stage, run = turn._with_terms(task, replace(stage, spec=spec), state, run.classes)
            traces.append(run.trace + changes.elbo)
            left, ended = left - run.trace.shape[1], changes.settled and bool(run.converged)
        return stage, run._replace(trace=torch.cat(traces, dim=1), converged=run.converged & ended)

    def _with_terms(self, task: str, stage: Stage, state: State, classes: Classes | None) -> tuple[Stage, StageTrace]:
        """Any likelihood terms take turns with a run that learns the profiles, and are in the returned stage."""
        if not stage.spec.likelihoods or stage.profiles == "none":
            return stage, self.run(task, stage, state, classes)
        traces, left = list[Tensor](), self.settings.max_sweeps
        while left > 0:
            stage = replace(stage, spec=update_likelihoods(stage, state, classes))
            run = self._limited(min(left, _SWEEPS_A_TURN)).run(task, stage, state, classes)
            traces.append(run.trace + sum(log_prior(bound, bound.values or {}) for bound in stage.spec.likelihoods))
            state, classes, left, elbo = run.state, run.classes, left - run.trace.shape[1], traces[-1][:, -1]
            settled = run.converged & (
                elbo - traces[-2][:, -1] <= self.settings.tolerance * elbo.abs() if traces[1:] else False
            )
            if bool(settled):
                break
        return stage, StageTrace(state, classes, torch.cat(traces, dim=1), settled)

    def _limited(self, sweeps: int) -> Schedule:
        return self._replace(settings=replace(self.settings, max_sweeps=sweeps))

    def informing(self, sites: Collection[str]) -> Schedule:
        return self._replace(informed=frozenset(sites))


def solve(
    spec: Spec,
    datasets: Sequence[Observations],
    schedule: Schedule,
    start: starts.Start | None = None,
    each_count: bool = False,
    changes_of: Callable[[Spec], ChangedPriors] | None = None,
) -> list[FittedBatch]:
    """One solution or, with `each_count`, one for each K. Under a changed model, `changes_of` gives a spec's."""
    copies = schedule.settings.restarts * (spec.n_classes if spec.class_count_prior is not None else 1)
    copies = -(-copies // _SEARCH_EXCESS)
    chunks = with_cells(spec, make_chunks(spec, datasets, copies))
    warm, options = start is not None, schedule.options
    if not chunks[0].labelled and (options.cut or not warm):
        start = starts.at_prior(spec, None if options.cut else schedule.settings.seed)
    if start is not None:
        changes = changes_of and changes_of(spec.with_classes(start.spec.n_classes) if each_count else spec)
        return [_finish(start, chunks, chunks, schedule._replace(changes=changes), warm)]
    sample, settings, (first, *others) = chunks, schedule.settings, datasets
    if not others and spec.plan.sample_deaths:
        sample = sampled_chunks(spec, first, to_numpy(first.cause), spec.plan.sample_deaths, settings.seed, copies)
        sample = with_cells(spec, sample)
    # Under a prior on K the search also weighs the evidence for each K, and that takes every death.
    labelled = [chunk for chunk in (sample if spec.class_count_prior is None else chunks) if chunk.labelled]
    search = starts.Search(spec, labelled, len(datasets))

    def solution(candidate: Spec, progress: Progress | None) -> FittedBatch:
        changes = changes_of and changes_of(candidate)
        told = schedule._replace(progress=progress, changes=changes)
        count_prior = changes.class_count_prior if changes and "extra_classes" in changes.names else None
        found = search.run(candidate, settings, told.reporter("Searching for classes"), count_prior)
        return _finish(found, chunks, sample, told, warm=False)

    counts = range(spec.n_classes, 0, -1)  # the longest run first
    specs = [spec.with_classes(count) for count in counts] if each_count else [spec]
    tasks = [partial(solution, candidate) for candidate in specs]
    if changes_of:  # Pyro's handlers belong to the whole process
        return [task(schedule.progress) for task in tasks][::-1]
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
    runs, two_stage, two_stage_counts = [], None, None
    dtype, closer = _dtype_for_a_start(spec, labelled, sample is not chunks), schedule.loosened(_CLOSER_TOLERANCE)
    rounds, changed = spec.plan.rounds, schedule.changes.names - {"extra_classes"} if schedule.changes else set()
    if labelled and not warm:
        stage, state = rough.approach(stage, state, dtype)
        spec = stage.spec
        if spec.n_classes > 1 and spec.any_slab_free and spec.slab_patterns is None:
            sticks = starts.said_of_sticks(spec, state, few)
            # The learned tau has come to suit the present indicators, and would favour them.
            state = state._replace(stick_tau=state.stick_tau.maximum(start.state.stick_tau))
            state = regroup(spec, state, sticks)
    state = starts.in_family(spec, state, few or sample)
    if labelled and (options.cut or not has_targets):
        if sample is not chunks:
            stage, state = closer.approach(replace(stage, rounds=rounds), state, dtype)
            spec = stage.spec
        if not warm and dtype != spec.dtype:
            state = closer.approach(Stage(spec, labelled, rounds=rounds), state, dtype)[1]
        first = schedule.informing(changed - {"csmf"} if has_targets else changed)
        stage, run = first.learn("Learning profiles", Stage(spec, labelled, rounds=rounds), state)
        spec, state, runs = stage.spec, run.state, [run]

    def assign(deaths: list[Chunk], how: Schedule) -> tuple[Stage, StageTrace]:
        # Without the cut or the joint factor, the next stage takes up each chunk's q(Z).
        deaths = with_fixed_profiles(spec, state, deaths, merge=options.cut or options.joint)
        return how.learn("Assigning causes", Stage(spec, deaths, options.joint, profiles="none", rounds=rounds), state)

    if has_targets and options.cut and sample is not chunks:
        state = assign(sample, closer)[1].state
    # Without the cut, the second stage is only a start, and a warm start needs none.
    if has_targets and (options.cut or not warm):
        stage, two_stage = assign(
            chunks, schedule.informing(SECOND_STAGE) if options.cut else rough.informing(["csmf"])
        )
        spec, state = stage.spec, two_stage.state
        two_stage_counts = state.csmf - spec.csmf_prior
    if has_targets and not options.cut:
        classes = two_stage.classes if two_stage and not options.joint else None
        stage, run = schedule.informing(changed).learn(
            "Refining on all deaths", Stage(spec, chunks, options.joint, rounds=rounds), state, classes
        )
        runs.append(run)
    elif two_stage:
        runs.append(two_stage)
    evidence = runs[0].trace[:, -1] + math.lgamma(spec.n_classes + 1)
    return FittedBatch(stage, runs, start.class_count_probability, evidence, two_stage_counts, schedule.changes)
