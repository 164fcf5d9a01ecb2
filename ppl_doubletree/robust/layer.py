"""Learning from the labelled deaths, and replacing a two-stage fit's answers by the adapted ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.method import not_converged
from ppl_doubletree.cavi.saved_state import Growth
from ppl_doubletree.cavi.schedule.stages import Schedule
from ppl_doubletree.cavi.speed.arrange import canonical_order
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.cavi.speed.subsample import thinned
from ppl_doubletree.cavi.state import State
from ppl_doubletree.data.layout import Layout
from ppl_doubletree.data.metrics import csmf_accuracy, log_loss, top_k_accuracy
from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model.conditional import cause_counts
from ppl_doubletree.model.packing import all_to_numpy, to_numpy, unpack
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Observations, Spec, marks
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.robust import released, shift
from ppl_doubletree.robust.assign import Calibration, assign
from ppl_doubletree.robust.folds import FEWEST_HELD_OUT, Folds, HeldOut, Others
from ppl_doubletree.robust.fractions import posterior, shares
from ppl_doubletree.robust.members import CLASSES, REGRESSION, FittedModel, dependence_spec, fit_dependence
from ppl_doubletree.robust.regression import Regression, fit_regression
from ppl_doubletree.robust.target import Target
from ppl_doubletree.robust.tuning import PLAIN, stack

_TOLERANCE = 2e-5  # of the dependence's fit; a finer one does not change the accuracy
_UNTUNED = (
    f"With fewer than {2 * FEWEST_HELD_OUT} labelled deaths, none can be held out, so the fit could not be tuned "
    "and its probabilities may be overconfident. More labelled deaths would mend this."
)


def calibrate(
    problem: Problem, schedule: Schedule, fit_classes: Callable[[Progress | None], PosteriorSummary]
) -> PosteriorSummary:
    """The summary from `fit_classes`, with new probabilities, and new CSMFs of the domains with unlabelled deaths."""
    if problem.spec.n_causes == 1:
        return fit_classes(schedule.progress)
    observations, seed = problem.observations, schedule.settings.seed
    order = torch.tensor(canonical_order(observations), device=problem.spec.device)
    labelled = observations.take(order[observations.cause[order] >= 0])
    counts, labelled = cause_counts(problem.spec, labelled), _without_selected(problem.spec, labelled)
    second, sample, folds = dependence_spec(problem), labelled, Folds(labelled, problem.spec.plan.tuning_deaths, seed)
    if len(labelled.cause) > (most := problem.spec.plan.dependence_deaths):
        sample = labelled.take(order.new_tensor(thinned(to_numpy(labelled.cause), most, seed)[0]))

    def classes(progress: Progress | None) -> tuple[PosteriorSummary, Spec, list[Tensor]]:
        summary = fit_classes(progress)
        spec = replace(problem.spec.with_classes(summary.profile.shape[1]), class_count=summary.class_count)
        return summary, spec, folds.by_classes(spec, schedule._replace(progress=progress))

    def others(progress: Progress | None) -> tuple[list[Others], State | None, bool]:
        told = schedule._replace(progress=progress)
        found = folds.by_others(problem.spec, second, told)
        if second is None:
            return found, None, True
        return found, *fit_dependence(second, sample, told.loosened(_TOLERANCE), found[0].dependence if found else None)

    (summary, spec, by_classes), (by_others, state, converged) = schedule.side_by_side(problem.spec, [classes, others])
    if not converged and summary.diagnostics["converged"]:
        summary = summary.extended(warnings=[not_converged(schedule.settings)], diagnostics={"converged": False})
    units = folds.units(spec, by_classes, by_others)
    chosen = stack(units) if units else PLAIN
    weights = spec.csmf_prior.new_tensor(chosen)
    if schedule.progress:
        schedule.progress("Adapting to the targets")

    def reference(deaths: Observations) -> shift.Reference:
        """A change of class weights is no shift, where the classes are what the deaths are scored by."""
        if np.argmax(chosen) == CLASSES:
            return shift.reference(deaths, FittedModel.of_classes(spec, summary).cells(deaths))
        return shift.reference(deaths, marks(deaths.cause, spec.n_causes, spec.dtype))

    if units:
        references = {id(unit.training): unit.training for unit in units}
        by_fold = {key: reference(training) for key, training in references.items()}
        scores = [_held_out_scores(problem, unit, by_fold[id(unit.training)], weights) for unit in units]
        record = {
            "held_out": "domains" if folds.by_domain else "folds",
            "folds": len(units),
            **{name: float(np.mean([row[name] for row in scores])) for name in scores[0]},
            **dict(zip(("latent_class_weight", "dependence_weight", "regression_weight"), chosen, strict=True)),
        }
        summary = summary.extended(diagnostics={"calibration": record})
    else:
        summary = summary.extended(warnings=[FitWarning(_UNTUNED)])
    calibration = Calibration(
        weights=weights,
        dependence=state,
        regression=fit_regression(spec, labelled) if chosen[REGRESSION] > 0 else None,
        reference=reference(sample),
        labelled=counts,
        prior=shares(counts + spec.csmf_prior),
        offset=counts.new_zeros(spec.n_domains, 2, spec.n_symptoms),
    )
    return assign(calibration, problem, summary, False)


def recalibrate(
    saved: xr.Dataset, layout: Layout, problem: Problem, summary: PosteriorSummary, keep_csmf: bool
) -> PosteriorSummary:
    """Apply what a saved fit with this layout learned to the summary of new deaths."""
    spec, grow, second = problem.spec, Growth(layout, problem), dependence_spec(problem)
    if "choice.best" in saved:
        return released.recalibrate(saved, grow, problem, summary, keep_csmf)
    weights, state = unpack(saved, "weights", spec), None
    if second is not None:
        state = Growth(layout, replace(problem, spec=second)).state(second, unpack(saved, "dependence", spec, State))
    calibration = Calibration(
        weights,
        state,
        unpack(saved, "regression", spec, Regression) if bool(weights[REGRESSION] > 0) else None,
        unpack(saved, "reference", spec, shift.Reference),
        *(grow.by_domain(unpack(saved, name, spec)[None])[0] for name in ("labelled", "prior", "offset")),
    )
    return assign(calibration, problem, summary, keep_csmf)


def _without_selected(spec: Spec, labelled: Observations) -> Observations:
    """Selected deaths would tie their causes to their site's way of reporting. They teach only what no others can."""
    if spec.selected is None:
        return labelled
    random = spec.from_csmf(labelled)
    rare = torch.bincount(labelled.cause[random], minlength=spec.n_causes) < FEWEST_HELD_OUT
    return labelled.take(random | rare[labelled.cause])


def _held_out_scores(
    problem: Problem, unit: HeldOut, sources: shift.Reference, weights: Float[Tensor, "member"]
) -> dict[str, float]:
    """How a held-out unit fares as a target, without offsets of its own."""
    deaths, counts, log_likelihood = unit.deaths, unit.training_counts, unit.log_likelihood @ weights
    target = Target.of(problem, deaths, shift.measure(sources, deaths).excess, counts)
    target = replace(target, sources=counts, labelled=counts[0] * 0, selected=counts[0] * 0)
    found, trust = target.fractions(log_likelihood), target.trust(len(deaths.cause))
    mean, probability, cause = all_to_numpy(
        [found.mean[0], posterior(log_likelihood, found.prior[deaths.stratum]), deaths.cause]
    )
    truth = np.bincount(cause, minlength=problem.spec.n_causes) / len(cause)
    return {
        "csmf_accuracy": csmf_accuracy(mean, truth),
        "top1": top_k_accuracy(probability, cause),
        "log_loss": log_loss(probability, cause),
        "shrinkage": trust.shrinkage,
        "sharpness": trust.sharpness,
        "transfer_error": target.error,
    }
