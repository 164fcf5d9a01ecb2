"""The second stage of a CAVI fit, run again on new deaths from what the fit saved of the old ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from ppl_doubletree.cavi.chunks import by_chunk
from ppl_doubletree.cavi.intervals.linear_response import Response, response_chunks
from ppl_doubletree.cavi.saved_state import Growth, add_backgrounds, pack_state, said_by, unpack_background
from ppl_doubletree.cavi.schedule.stages import Schedule
from ppl_doubletree.cavi.speed.arrange import make_chunks, with_fixed_profiles
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.summaries import log_likelihoods, summarise, unlabelled_marginals
from ppl_doubletree.cavi.updates.assignments import Classes, assignments
from ppl_doubletree.cavi.updates.sweep import Background, Stage
from ppl_doubletree.cavi.updates.symptom_effects import EffectQuadratic
from ppl_doubletree.data.matching import listing
from ppl_doubletree.ep.method import for_ep
from ppl_doubletree.ep.second_stage import second_stage, under_saved_csmfs
from ppl_doubletree.ep.summaries import Learned
from ppl_doubletree.errors import ConvergenceWarning, InputError
from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.packing import unpack, with_saved_stand_ins
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.model.table_misfit import with_table_misfit
from ppl_doubletree.workflows.fit import Fit

_SETTLING_PASSES = 10


def resume(fit: Fit, problem: Problem, keep_csmf: bool, progress: Progress | None) -> PosteriorSummary:
    """With the profiles, effects and variances fixed, the new deaths replace the unlabelled ones of their domains."""
    summary = _second_stage(fit, problem, keep_csmf, progress)
    tested = "table_misfit" in fit.diagnostics and not keep_csmf
    return with_table_misfit(problem, fit.settings, summary) if tested else summary


def _second_stage(fit: Fit, problem: Problem, keep_csmf: bool, progress: Progress | None) -> PosteriorSummary:
    by_ep = fit.settings.method == "ep" or "by_ep" in fit.diagnostics
    problem = replace(problem, spec=for_ep(problem.spec, problem, fit.settings)) if by_ep else problem
    saved, grow = fit.groups["state"], Growth(fit.layout, problem)
    spec = replace(
        problem.spec.with_classes(fit.tables.sizes["class"]),
        class_count=unpack(fit.tables, "class_count", problem.spec).long()[None],
        likelihoods=tuple(
            bound._replace(values={name: unpack(fit.tables, f"{name}_mean", problem.spec) for name in bound.axes})
            for bound in problem.spec.likelihoods
        ),
    )
    spec = _with_changed_priors(fit, problem, spec)
    state = grow.state(spec, unpack(saved, "state", spec, State))
    labelled, earlier = (grow.background(unpack_background(saved, name, spec)) for name in ("labelled", "unlabelled"))
    information = grow.information(
        unpack(saved, "information", spec, EffectQuadratic if spec.has_solved_effects or by_ep else Quadratic)
    )
    if spec.selected is not None:
        labelled = labelled._replace(counts=labelled.counts * ~spec.selected[:, None, None])
    stays = torch.bincount(problem.observations.domain, minlength=spec.n_domains)[:, None, None] == 0
    others = Background(earlier.counts * stays, Quadratic(*(part * stays for part in earlier.sticks)))
    if by_ep:
        assert isinstance(information, EffectQuadratic)
        learned = Learned(spec, state, information, labelled, earlier if keep_csmf else others)
        given = learned, problem.observations, Schedule(fit.options, fit.settings, progress)
        return _with_saved_sites(fit, spec, under_saved_csmfs(*given) if keep_csmf else second_stage(*given)[0])
    background = add_backgrounds(labelled, others)

    chunks = make_chunks(spec, [problem.observations])
    stage = Stage(
        spec, with_fixed_profiles(spec, state, chunks, merge=True), fit.options.joint, "none", False, background
    )
    classes, converged, response = _first_classes(fit, problem, stage, state), True, None
    if not keep_csmf:
        settings = replace(fit.settings, compile=False)  # this machine may have no compiler
        run = Schedule(fit.options, settings, progress).run("Assigning causes", stage, state, classes)
        state, classes, converged = run.state, run.classes or classes, bool(run.converged)
        earlier = add_backgrounds(others, said_by(stage, state, classes, slice(None)))
        if fit.settings.correct_intervals and not fit.options.calibrate:
            chunks = response_chunks(stage, state, problem.observations, fit.settings.seed)
            response = Response(spec, state, chunks, True, background, information)
    summary = summarise(stage, state, classes, problem.observations, response)
    found = response.warnings() if response else []
    if not converged:
        found.append(ConvergenceWarning("The CSMFs had not settled. Fit again with a higher --max-sweeps."))
    summary = replace(
        summary,
        groups={"state": pack_state(stage, state, classes, labelled, earlier, information)},
        log_likelihood=log_likelihoods(stage, state) if fit.options.calibrate else None,
        warnings=found,
    )
    return _with_saved_sites(fit, spec, summary)


def _with_saved_sites(fit: Fit, spec: Spec, summary: PosteriorSummary) -> PosteriorSummary:
    """New deaths leave a changed prior and the likelihood terms as they were."""
    terms = {name: (value, unpack(fit.tables, f"{name}_sd", spec)) for name, value in spec.likelihood_values.items()}
    groups = {name: fit.groups[name] for name in ("stand_ins", "new_sites") if name in fit.groups}
    return replace(summary, groups=groups | {"state": summary.groups["state"]}, effects=summary.effects | terms)


def _with_changed_priors(fit: Fit, problem: Problem, spec: Spec) -> Spec:
    """A changed prior is saved as what it said of each domain in the fit, so it says nothing of a new one."""
    saved = fit.groups.get("stand_ins")
    by_domain = {"csmf", "slab", "stick_increment.mean", *(["shared.mean"] if spec.reporting_offsets else [])}
    new = [name for name in problem.layout.domains if name not in fit.layout.domains]
    if new and saved is not None and by_domain & set(saved):
        raise InputError(
            f"The model {fit.options.pyro_model} has a prior of its own for each domain, and the fit has none for "
            f"{listing(new)}. Fit again with these deaths."
        )
    return with_saved_stand_ins(spec, saved)


def _first_classes(fit: Fit, problem: Problem, stage: Stage, state: State) -> Classes:
    """q(Y) q(Z) has local optima for each death, so a death of the fit goes on from the one that it had reached.

    Such a death has the same id and, given its saved q(Z), the same probabilities.
    """
    if stage.joint:
        return (None,) * len(stage.chunks)
    fresh = None
    for _ in range(_SETTLING_PASSES):
        fresh = tuple(assigned.classes for assigned in assignments(stage.spec, state, stage.chunks, False, fresh))
    classes = unlabelled_marginals(stage, state, fresh, over=2)
    position = (
        fit.tables.indexes["death"].get_indexer(problem.deaths.ids) if fit.tables.indexes["death"].is_unique else None
    )
    if position is not None and (position >= 0).any():
        saved = unpack(fit.groups["state"], "classes", stage.spec)[position]
        probability = unlabelled_marginals(stage, state, by_chunk(stage.chunks, saved), over=3).cpu().numpy()
        same = (position >= 0) & (np.abs(probability - fit.tables.probability.values[position]).max(1) < 0.01)
        classes = torch.where(torch.tensor(same, device=saved.device)[:, None], saved, classes)
    return by_chunk(stage.chunks, classes)
