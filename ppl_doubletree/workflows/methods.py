"""From a problem to a summary, by each method."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from ppl_doubletree.arviz_import import import_arviz
from ppl_doubletree.cavi.method import CaviFit, run_cavi
from ppl_doubletree.cavi.schedule.stages import Schedule
from ppl_doubletree.cavi.schedule.starts import Start
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.combinations import has_additions
from ppl_doubletree.model.isolation import isolated
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.options import Options
from ppl_doubletree.robust.layer import calibrate
from ppl_doubletree.settings import Settings
from ppl_doubletree.workflows.checkpoint import CheckpointFile


def apart_from_caller(options: Options, method: str = "cavi") -> AbstractContextManager[None]:
    """The guard for this work. Only a fit that runs Pyro loads it, and waits for its turn with it."""
    return isolated(uses_pyro=method in ("svi", "nuts") or has_additions(vars(options)))


def check_reach(problem: Problem, settings: Settings) -> None:
    """Refuse, before any work, a problem that is too large for a sampler. They load Pyro, so only when asked for."""
    if settings.draws_samples:
        from ppl_doubletree.sampling.gibbs.method import check_gibbs
        from ppl_doubletree.sampling.pyro_methods import check_method

        (check_gibbs if settings.method == "gibbs" else check_method)(problem, settings)
        if settings.method != "svi":
            import_arviz()  # for the diagnostics. If it cannot load, that should not cost the draws


def run_method(
    problem: Problem,
    settings: Settings,
    model: Callable[..., Any] | None,
    progress: Progress | None,
    start: Start | None,
    checkpoint: str | os.PathLike[str] | None,
) -> PosteriorSummary:
    """`model` is a changed Pyro model."""
    if settings.method == "reference":
        from ppl_doubletree.workflows.by_reference import run_reference

        return run_reference(problem, settings, progress, start)
    if settings.method == "cavi":
        return tuned(problem, settings, progress, lambda report: run_cavi([problem], settings, report, start, model)[0])
    if settings.method == "ep":
        from ppl_doubletree.ep.method import run_ep

        (cavi,) = run_cavi([problem], replace(settings, correct_intervals=False), progress, start, model)
        return run_ep(problem, settings, cavi, progress)

    from ppl_doubletree.sampling.gibbs.method import run_gibbs
    from ppl_doubletree.sampling.pyro_methods import for_start, run_pyro

    check_reach(problem, settings)
    saved = None if checkpoint is None else CheckpointFile(checkpoint, problem, settings)
    # CAVI supplies the other methods' start, the empirical-Bayes variances and, under "auto", K.
    (cavi,) = run_cavi(
        [for_start(problem, settings, model)], replace(settings, correct_intervals=False), progress, start
    )
    problem = problem.as_fitted(cavi.summary.variances, cavi.summary.profile.shape[1])
    if settings.method == "gibbs":
        return run_gibbs(problem, settings, cavi, progress, saved, model)
    return run_pyro(problem, settings, cavi, model, progress)


def tuned(
    problem: Problem,
    settings: Settings,
    progress: Progress | None,
    by_cavi: Callable[[Progress | None], CaviFit],
) -> PosteriorSummary:
    """CAVI's summary, under the layer of the preset robust if the options ask for it."""
    if not problem.options.calibrate:
        return by_cavi(progress).summary
    return calibrate(problem, Schedule(problem.options, settings, progress), by_cavi)
