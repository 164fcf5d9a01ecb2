"""The method "cavi": from problems to summaries."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from ppl_doubletree.cavi.chunks import make_chunks
from ppl_doubletree.cavi.starts import Start
from ppl_doubletree.errors import ConvergenceWarning, FitWarning
from ppl_doubletree.inference.linear_response import DIRECTIONS, Response
from ppl_doubletree.inference.resume import for_resuming
from ppl_doubletree.inference.stages import Progress, Schedule, Solution, solve
from ppl_doubletree.inference.summary import Summary
from ppl_doubletree.inference.variational import log_likelihoods, single, summarise
from ppl_doubletree.model.build import Problem
from ppl_doubletree.options import Settings

DRIFT_LIMIT = 0.1  # the share of a domain's deaths that may change cause between the two-stage fit and the full one


def run_cavi(
    problems: Sequence[Problem], settings: Settings, progress: Progress | None = None, start: Start | None = None
) -> list[Summary]:
    """Fit problems that share a layout and options, as one batch."""
    schedule = Schedule(problems[0].options, settings, progress)
    solutions = solve(problems[0].spec, [problem.observations for problem in problems], schedule, start)
    evidence = torch.stack([solution.evidence for solution in solutions], dim=1)
    summaries = []
    for member, (problem, best) in enumerate(zip(problems, evidence.argmax(1).tolist(), strict=True)):
        summary = summarise_member(problem, schedule, solutions[best], member)
        if len(solutions) > 1:
            summary.diagnostics["class_evidence"] = {str(k + 1): v for k, v in enumerate(evidence[member].tolist())}
        summaries.append(summary)
    return summaries


def summarise_member(problem: Problem, schedule: Schedule, solution: Solution, member: int) -> Summary:
    stage, state = single(solution.stage, member), solution.state.member(member)
    classes = tuple(own if own is None else own[member : member + 1] for own in solution.runs[-1].classes or ())
    response = None
    has_targets = not stage.chunks[-1].labelled
    if has_targets and schedule.settings.correct_intervals and not problem.options.calibrate:
        if schedule.progress:
            schedule.progress("Correcting the intervals")
        chunks = make_chunks(stage.spec, [problem.observations], min(stage.spec.n_causes, DIRECTIONS))
        response = Response(stage.spec, state, chunks, problem.options.cut)
    summary = summarise(stage, state, classes, problem.observations, response)
    if has_targets and problem.options.calibrate:
        summary.log_likelihood = log_likelihoods(stage, state)
    summary.class_count_probability = solution.class_count_probability[member]
    summary.elbo = torch.cat([run.trace[member] for run in solution.runs])
    summary.groups["state"] = for_resuming(stage, state, classes, problem.options.cut)
    summary.diagnostics = {
        "converged": all(bool(run.converged[member]) for run in solution.runs),
        "stage_sweeps": [run.trace.shape[1] for run in solution.runs],
    }
    if not summary.diagnostics["converged"]:
        summary.warnings.append(not_converged(schedule.settings))
    if response is not None:
        summary.diagnostics["response_stiffness"] = response.stiffness
        summary.warnings += response.warnings()
    if solution.two_stage_csmf is not None and not problem.options.cut:
        summary.warnings += _drift(problem, solution.two_stage_csmf[member], state.csmf[0])
    return summary


def not_converged(settings: Settings) -> ConvergenceWarning:
    return ConvergenceWarning(
        f"The ELBO was still rising after {settings.max_sweeps} sweeps, so the results may yet change. "
        "Raise --max-sweeps, or fit again with this fit as --start."
    )


def _drift(problem: Problem, two_stage: torch.Tensor, full: torch.Tensor) -> list[Warning]:
    moved = (two_stage - full).sum(1).abs().sum(1) / (2 * full.sum((1, 2)))
    return [
        FitWarning(
            f"The CSMF of {domain} has drifted far from the two-stage one: {share:.0%} of its deaths changed cause. "
            "Where a site reports symptoms in its own way, its unlabelled deaths pull a few causes' profiles towards "
            "themselves and then collect there; the ELBO rises as accuracy falls. Prefer robust or two-stage."
        )
        for domain, share in zip(problem.layout.domains, moved.tolist(), strict=True)
        if share > DRIFT_LIMIT
    ]
