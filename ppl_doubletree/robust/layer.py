"""Learning from the labelled deaths, and replacing a two-stage fit's answers by the adapted ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float, Int
from torch import Tensor

from ppl_doubletree.cavi.method import CaviFit, not_converged
from ppl_doubletree.cavi.saved_state import Growth
from ppl_doubletree.cavi.schedule.stages import Schedule
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.cavi.speed.subsample import thinned
from ppl_doubletree.cavi.state import State
from ppl_doubletree.data.layout import Layout
from ppl_doubletree.data.metrics import csmf_accuracy, log_loss, top_k_accuracy
from ppl_doubletree.ep.method import run_ep
from ppl_doubletree.errors import ConvergenceWarning, FitWarning
from ppl_doubletree.model.conditional import cause_counts, mix_offsets
from ppl_doubletree.model.packing import all_to_numpy, to_numpy, unpack
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Observations, Spec, marks
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.robust import shift
from ppl_doubletree.robust.assign import Calibration, assign, in_order, members_of
from ppl_doubletree.robust.coding import LevelCoding
from ppl_doubletree.robust.domains import Domain
from ppl_doubletree.robust.folds import FEWEST_HELD_OUT, Folds, HeldOut, Others
from ppl_doubletree.robust.members import (
    CLASSES,
    PLAIN,
    REGRESSION,
    FittedModel,
    Members,
    dependence_spec,
    fit_dependence,
)
from ppl_doubletree.robust.mixes import likelihood, posterior, shares
from ppl_doubletree.robust.narrative import Narrative, learn_narrative
from ppl_doubletree.robust.recipe import RECIPE, Recipe
from ppl_doubletree.robust.regression import Regression, fit_regression
from ppl_doubletree.robust.released import format_1, format_2
from ppl_doubletree.robust.target import Target, shift_of
from ppl_doubletree.robust.tuning import further_weight, stack

_TOLERANCE = 2e-5  # of the dependence's fit; a finer one does not change the accuracy
_WEIGHT_NAMES = ("latent_class_weight", "dependence_weight", "regression_weight")
_LOW_TERM_WEIGHT = 0.25
_WEAK_TERMS = (
    "The likelihood terms did little for held-out deaths, so their evidence has a weight of only {:.2f}. "
    "The preset two-stage takes them at their word."
)
_UNTUNED = (
    f"With fewer than {2 * FEWEST_HELD_OUT} labelled deaths, none can be held out, so the fit could not be tuned "
    "and its probabilities may be overconfident. More labelled deaths would mend this."
)


def calibrate(
    problem: Problem, schedule: Schedule, fit_classes: Callable[[Progress | None], CaviFit]
) -> PosteriorSummary:
    """The summary from `fit_classes`, with new probabilities, and new CSMFs of the domains with unlabelled deaths."""
    if problem.spec.n_causes == 1:
        return fit_classes(schedule.progress).summary
    observations, seed, coding = problem.observations, schedule.settings.seed, LevelCoding.of(problem)
    rows = (observations.cause >= 0).nonzero()[:, 0]
    rows = rows[in_order(problem, rows)]
    counts, rows = cause_counts(problem.spec, observations), _without_selected(problem.spec, observations, rows)
    labelled, second = observations.take(rows), dependence_spec(problem)
    folds, sampled, sample = Folds(labelled, problem.spec.plan.tuning_deaths, seed), np.arange(len(rows)), labelled
    if len(rows) > (most := problem.spec.plan.dependence_deaths):
        sampled = thinned(to_numpy(labelled.cause), most, seed)[0]
        sample = labelled.take(rows.new_tensor(sampled))

    def classes(progress: Progress | None) -> tuple[CaviFit, Spec, list[Tensor]]:
        summary = (cavi := fit_classes(progress)).summary
        spec = replace(problem.spec.with_classes(summary.profile.shape[1]), class_count=summary.class_count)
        return cavi, spec, folds.by_classes(spec, schedule._replace(progress=progress))

    def others(progress: Progress | None) -> tuple[list[Others], State | None, bool]:
        told = schedule._replace(progress=progress)
        found = folds.by_others(problem.spec, second, told, coding)
        if second is None:
            return found, None, True
        return found, *fit_dependence(second, sample, told.loosened(_TOLERANCE), found[0].dependence if found else None)

    (cavi, spec, by_classes), (by_others, state, converged) = schedule.side_by_side(problem.spec, [classes, others])
    units = folds.units(spec, by_classes, by_others)
    chosen = stack(units) if units else PLAIN
    summary = _by_ep(problem, schedule, cavi) if chosen == PLAIN else cavi.summary
    summary = summary.extended(diagnostics={"recipe": RECIPE._asdict()})
    if not converged and summary.diagnostics["converged"]:
        summary = summary.extended(warnings=[not_converged(schedule.settings)], diagnostics={"converged": False})
    weights = spec.csmf_prior.new_tensor(chosen)
    if schedule.progress:
        schedule.progress("Adapting to the targets")

    def reference(deaths: Observations) -> shift.Reference:
        """A change of class weights is no shift, where the classes are what the deaths are scored by."""
        if np.argmax(chosen) == CLASSES:
            cells = FittedModel.of_classes(spec, summary).cells(deaths)
        else:
            cells = marks(deaths.cause, spec.n_causes, spec.dtype)
        return shift.reference(coding.for_shift(deaths), cells, coding.question)

    by_fold = {fold: reference(training) for fold, training in {unit.fold: unit.training for unit in units}.items()}
    excess = [
        shift.measure(by_fold[unit.fold], coding.for_shift(unit.deaths), coding.question).excess for unit in units
    ]
    calibration = Calibration(
        weights=weights,
        dependence=state,
        regression=fit_regression(spec, coding.for_regression(labelled)) if chosen[REGRESSION] > 0 else None,
        reference=reference(sample),
        labelled=counts,
        prior=shares(counts + spec.csmf_prior),
        offset=counts.new_zeros(spec.n_domains, 2, spec.n_symptoms),
        source_excess=counts.new_tensor(excess if folds.by_domain else []),
        sharpness=counts.new_ones(spec.n_domains),
    )
    record: dict[str, Any] = dict(zip(_WEIGHT_NAMES, chosen, strict=True))
    held_out = [unit.log_likelihood @ weights for unit in units]
    if spec.likelihoods:
        record["term_weight"] = weight = further_weight(units, held_out, [unit.terms for unit in units], 1.0)
        held_out = [scores + weight * unit.terms for scores, unit in zip(held_out, units, strict=True)]
        calibration = calibration._replace(term_weight=weights.new_tensor(weight))
        summary = summary.extended(warnings=[FitWarning(_WEAK_TERMS.format(weight))] * (weight < _LOW_TERM_WEIGHT))
    if problem.deaths.narratives is not None:
        chance = _chance_by_answers(members_of(calibration, problem, summary), sample)
        learned = learn_narrative(problem, to_numpy(rows), sampled, chance, units, held_out)
        held_out, calibration = learned.held_out, calibration._replace(narrative=learned.narrative)
        summary = summary.extended(diagnostics={"narrative": learned.record}, warnings=learned.warnings)
    if not units:
        return assign(calibration, RECIPE, problem, summary.extended(warnings=[FitWarning(_UNTUNED)]), False)
    scores = [_held_out_scores(problem, chosen == PLAIN, *each) for each in zip(units, excess, held_out, strict=True)]
    means = {name: float(np.mean([row[name] for row in scores])) for name in scores[0]}
    record = {"held_out": "domains" if folds.by_domain else "folds", "folds": len(units), **means, **record}
    return assign(calibration, RECIPE, problem, summary.extended(diagnostics={"calibration": record}), False)


def recalibrate(
    saved: xr.Dataset,
    recipe: Mapping[str, float] | None,
    layout: Layout,
    problem: Problem,
    summary: PosteriorSummary,
    keep_csmf: bool,
) -> PosteriorSummary:
    """Apply what a saved fit with this layout learned to the summary of new deaths. Formats 1 and 2 have no recipe."""
    if "choice.best" in saved:
        return format_1.recalibrate(saved, Growth(layout, problem), problem, summary, keep_csmf)
    calibration = saved_calibration(saved, layout, problem)
    if recipe is None:
        return format_2.assign(calibration, problem, summary, keep_csmf)
    return assign(calibration, Recipe(**recipe), problem, summary, keep_csmf)


def saved_calibration(saved: xr.Dataset, layout: Layout, problem: Problem) -> Calibration:
    """On the axes of the `problem`, which may have more domains than the `layout` that it was saved with."""
    spec, grow, second = problem.spec, Growth(layout, problem), dependence_spec(problem)
    weights, state = unpack(saved, "weights", spec), None
    if second is not None:
        state = Growth(layout, replace(problem, spec=second)).state(second, unpack(saved, "dependence", spec, State))
    labelled, prior, offset = (
        grow.by_domain(unpack(saved, name, spec)[None])[0] for name in ("labelled", "prior", "offset")
    )
    return Calibration(
        weights,
        state,
        unpack(saved, "regression", spec, Regression) if bool(weights[REGRESSION] > 0) else None,
        unpack(saved, "reference", spec, shift.Reference),
        labelled,
        prior,
        offset,
        source_excess=unpack(saved, "source_excess", spec) if "source_excess" in saved else None,
        sharpness=grow.by_domain(unpack(saved, "sharpness", spec)[None])[0] if "sharpness" in saved else None,
        term_weight=unpack(saved, "term_weight", spec) if spec.likelihoods else None,
        narrative=Narrative.of_saved(saved, layout.domains, problem.layout.domains),
    )


def _by_ep(problem: Problem, schedule: Schedule, cavi: CaviFit) -> PosteriorSummary:
    """Classes that hold as they are deserve their exact posterior, which CAVI is far from."""
    found, first = run_ep(problem, schedule.settings, cavi, schedule.progress), cavi.summary
    converged = first.diagnostics["converged"] and found.diagnostics["converged"]
    return replace(
        found,
        elbo=first.elbo,
        groups={"state": found.groups["state"]},
        diagnostics=first.diagnostics
        | {"converged": converged, "by_ep": True, "dilution": found.diagnostics.get("dilution", 0.0)},
        warnings=[*first.warnings, *(each for each in found.warnings if isinstance(each, ConvergenceWarning))],
    )


def _without_selected(spec: Spec, deaths: Observations, rows: Int[Tensor, "labelled"]) -> Int[Tensor, "kept"]:
    """Selected deaths would tie their causes to their site's way of reporting. They teach only what no others can."""
    if spec.selected is None:
        return rows
    random, cause = spec.from_csmf(deaths)[rows], deaths.cause[rows]
    rare = torch.bincount(cause[random], minlength=spec.n_causes) < FEWEST_HELD_OUT
    return rows[random | rare[cause]]


def _chance_by_answers(members: Members, labelled: Observations) -> Float[np.ndarray, "death cause"]:
    """Each labelled death's probabilities, under its own domain's mix of causes."""
    scores = mix_offsets(labelled, cause_counts(members.classes.spec, labelled))
    for domain in labelled.domain.unique().tolist():
        deaths = labelled.take(rows := labelled.domain == domain)
        scores[rows] += members.log_likelihood(deaths, members.classes.log_likelihood(deaths, domain))
    return to_numpy(shares(likelihood(scores))).astype(float)


def _held_out_scores(
    problem: Problem, classes_hold: bool, unit: HeldOut, excess: float, log_likelihood: Float[Tensor, "death cause"]
) -> dict[str, float]:
    """How a held-out unit fares as a target, without offsets of its own."""
    deaths, counts = unit.deaths, unit.training_counts
    domain = Domain(problem, int(deaths.domain[0]), deaths.stratum, counts, counts[0] * 0, counts[0] * 0)
    target = Target.of(domain, log_likelihood, shift_of(excess, (), RECIPE), classes_hold, RECIPE)
    found = target.fractions(log_likelihood)
    mean, probability, cause = all_to_numpy(
        [found.mean[0], posterior(log_likelihood, found.prior[deaths.stratum]), deaths.cause]
    )
    truth = np.bincount(cause, minlength=problem.spec.n_causes) / len(cause)
    return {
        "csmf_accuracy": csmf_accuracy(mean, truth),
        "top1": top_k_accuracy(probability, cause),
        "log_loss": log_loss(probability, cause),
        "shrinkage": target.shrinkage,
        "sharpness": target.trusted.sharpness,
        "transfer_error": target.misfit.error,
    }
