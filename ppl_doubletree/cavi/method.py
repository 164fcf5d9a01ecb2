"""The method "cavi": from problems to summaries."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch

from ppl_doubletree.cavi.intervals.linear_response import Response, response_chunks
from ppl_doubletree.cavi.intervals.term_spread import with_term_draws
from ppl_doubletree.cavi.saved_state import for_resuming
from ppl_doubletree.cavi.schedule.stages import FittedBatch, Schedule, solve
from ppl_doubletree.cavi.schedule.starts import Start
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.summaries import class_deaths, log_likelihoods, single, summarise
from ppl_doubletree.errors import ConvergenceWarning, FitWarning
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.settings import Settings

if TYPE_CHECKING:
    from ppl_doubletree.cavi.updates.changed_priors import ChangedPriors

DRIFT_LIMIT = 0.1  # the share of a domain's deaths that may change cause between the two-stage fit and the full one


@dataclass(frozen=True)
class CaviFit:
    """One problem's summary, and the state behind it as a batch of one.

    `spec` has the likelihood terms' values, and the stand-ins for the priors in `changes`.
    """

    summary: PosteriorSummary
    state: State
    spec: Spec
    changes: ChangedPriors | None


def run_cavi(
    problems: Sequence[Problem],
    settings: Settings,
    progress: Progress | None = None,
    start: Start | None = None,
    model: Callable[..., Any] | None = None,
) -> list[CaviFit]:
    """Fit problems that share a layout and options, as one batch. Under a changed Pyro `model`, there is only one."""
    schedule = Schedule(problems[0].options, settings, progress)
    datasets, each_count = [problem.observations for problem in problems], schedule.options.n_classes == "auto"
    changes_of = None
    if model is not None:
        from ppl_doubletree.cavi.updates.changed_priors import ChangedPriors

        (only,) = datasets
        changes_of = partial(ChangedPriors, model, observations=only, settings=settings, warm=start is not None)
    solutions = solve(problems[0].spec, datasets, schedule, start, each_count, changes_of)
    evidence = torch.stack([solution.evidence for solution in solutions], dim=1)
    fits = []
    for member, (problem, best) in enumerate(zip(problems, evidence.argmax(1).tolist(), strict=True)):
        summary = summarise_member(problem, schedule, solutions[best], member)
        if len(solutions) > 1:
            by_count = {str(count): bound for count, bound in enumerate(evidence[member].tolist(), start=1)}
            summary = summary.extended(diagnostics={"class_evidence": by_count})
        solution = solutions[best]
        spec = replace(solution.stage.spec, class_count=summary.class_count)
        fits.append(CaviFit(summary, solution.state.member(member), spec, solution.changes))
    return fits


def summarise_member(problem: Problem, schedule: Schedule, solution: FittedBatch, member: int) -> PosteriorSummary:
    stage, state = single(solution.stage, member), solution.state.member(member)
    classes = tuple(
        of_chunk if of_chunk is None else of_chunk[member : member + 1] for of_chunk in solution.runs[-1].classes or ()
    )
    response, changes = None, solution.changes
    spread = changes.csmf_spread() if changes else None
    has_targets = not stage.chunks[-1].labelled
    if has_targets and schedule.settings.correct_intervals and not problem.options.calibrate:
        if schedule.progress:
            schedule.progress("Correcting the intervals")
        chunks = response_chunks(stage, state, problem.observations, schedule.settings.seed)
        response = Response(stage.spec, state, chunks, problem.options.cut, spread=spread)
        if changes and spread and stage.spec.n_causes > 1:
            changes.widen(*response.of_all_targets)
    summary = summarise(stage, state, classes, problem.observations, response, spread)
    diagnostics: dict[str, Any] = {
        "converged": all(bool(run.converged[member]) for run in solution.runs),
        "stage_sweeps": [run.trace.shape[1] for run in solution.runs],
    }
    found: list[Warning] = [] if diagnostics["converged"] else [not_converged(schedule.settings)]
    if response is not None:
        diagnostics["response_stiffness"] = response.stiffness
        found += response.warnings()
    if solution.two_stage_counts is not None and not problem.options.cut:
        found += drift_warnings(problem, solution.two_stage_counts[member] + stage.spec.csmf_prior, state.csmf[0])
    summary = replace(
        summary,
        log_likelihood=log_likelihoods(stage, state) if has_targets and problem.options.calibrate else None,
        class_deaths=class_deaths(stage, state, classes, problem.options.cut),
        class_count_probability=solution.class_count_probability[member],
        elbo=torch.cat([run.trace[member] for run in solution.runs]),
        groups={"state": for_resuming(stage, state, classes, problem.options.cut)},
        diagnostics=diagnostics,
        warnings=found,
    )
    if stage.spec.likelihoods:
        summary = with_term_draws(problem, summary, stage, state, schedule.settings)
    return changes.reported(problem, summary, stage.spec) if changes else summary


def not_converged(settings: Settings) -> ConvergenceWarning:
    return ConvergenceWarning(
        f"The ELBO was still rising after {settings.max_sweeps} sweeps, so the results may yet change. "
        "Raise --max-sweeps, or fit again with this fit as --start."
    )


def changed_share(before: torch.Tensor, after: torch.Tensor) -> torch.Tensor:
    """Of each domain's deaths, between two sets of counts by domain, stratum and cause."""
    return (before - after).sum(1).abs().sum(1) / (2 * after.sum((1, 2)))


def drift_warnings(problem: Problem, two_stage: torch.Tensor, full: torch.Tensor) -> list[Warning]:
    moved = changed_share(two_stage, full)
    return [
        FitWarning(
            f"The CSMF of {domain} has drifted far from the two-stage one: {share:.0%} of its deaths changed cause. "
            "Where a site reports symptoms in its own way, its unlabelled deaths pull a few causes' profiles towards "
            "themselves and then collect there; the ELBO rises as accuracy falls. Prefer robust or two-stage."
        )
        for domain, share in zip(problem.layout.domains, moved.tolist(), strict=True)
        if share > DRIFT_LIMIT
    ]
