"""Tuning on the labelled deaths, and replacing a two-stage fit's answers by the tuned ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor, einsum

from ppl_doubletree.cavi.chunks import canonical_order
from ppl_doubletree.cavi.linear_response import dirichlet_covariance
from ppl_doubletree.cavi.saved_state import Growth
from ppl_doubletree.cavi.stages import Schedule, with_classes
from ppl_doubletree.data.metrics import log_loss, top_k_accuracy
from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model.conditional import cause_counts
from ppl_doubletree.model.packing import pack, to_numpy, unpack
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.summary import PosteriorSummary, weights_by_size
from ppl_doubletree.robust import fractions
from ppl_doubletree.robust.folds import FEWEST_HELD_OUT, HeldOut, held_out_units
from ppl_doubletree.robust.fractions import RULES, posterior, shares, smoothed_mix
from ppl_doubletree.robust.regression import Regression, fit_regression
from ppl_doubletree.robust.tuning import Choice, choose_rules, stack

_LEAST_BLIND_SHRINKAGE = 0.75


class Calibration(NamedTuple):
    """What tuning learned. `prior` is each population's prior over causes for one more death."""

    weights: Float[Tensor, "member"]
    choice: Choice
    regression: Regression | None
    labelled: Float[Tensor, "domain stratum cause"]
    prior: Float[Tensor, "domain stratum cause"]


def calibrate(problem: Problem, schedule: Schedule, summary: PosteriorSummary) -> PosteriorSummary:
    """Tune, and return the summary with new probabilities and new CSMFs of the domains with unlabelled deaths."""
    if problem.spec.n_causes == 1:
        return summary
    options, observations = problem.options, problem.observations
    order = torch.tensor(canonical_order(observations), device=problem.spec.device)
    labelled = observations.take(order[observations.cause[order] >= 0])
    spec = replace(with_classes(problem.spec, summary.profile.shape[1]), class_count=summary.class_count)
    units, by_domain = held_out_units(
        spec, labelled, schedule._replace(options=replace(options, n_classes=spec.n_classes))
    )
    if not by_domain:
        summary = summary.extended(warnings=[_no_domains_warning(bool(units))])

    weights, none = spec.csmf_prior.new_tensor([1.0, 0.0]), spec.csmf_prior.new_zeros(len(RULES))
    choice = Choice(none[0], none[0], none[0], none, none, none)
    if units:
        tuned = stack(units)
        misfit, weights = not torch.equal(tuned, weights), tuned
        allowed = list(range(len(RULES))) if options.shrink_csmf else [0]
        if options.shrink_csmf and misfit and not by_domain:
            # Folds of one site cannot show how iterating the CSMF amplifies a misfit at another.
            allowed = [rule for rule in reversed(allowed) if RULES[rule].shrinkage >= _LEAST_BLIND_SHRINKAGE]
        dirichlet = spec.csmf_prior.sum(1).mean(0)
        choice = choose_rules(units, weights, dirichlet, allowed, schedule.settings.seed)
        summary = summary.extended(diagnostics={"calibration": _record(units, by_domain, weights, choice, dirichlet)})
    if not options.transfer_error:
        choice = choice._replace(error=none)
    if schedule.progress:
        schedule.progress("Applying what tuning found")
    regression = fit_regression(spec, labelled) if bool(weights[1] > 0) else None
    counts = cause_counts(spec, labelled)
    return _apply(
        Calibration(weights, choice, regression, counts, shares(counts + spec.csmf_prior)), problem, summary, False
    )


def recalibrate(
    saved: xr.Dataset, grow: Growth, problem: Problem, summary: PosteriorSummary, keep_csmf: bool
) -> PosteriorSummary:
    """Apply a saved fit's tuning to the summary of new deaths."""
    spec = problem.spec
    weights = unpack(saved, "weights", spec)
    regression = unpack(saved, "regression", spec, Regression) if bool(weights[1] > 0) else None
    labelled, prior = (grow.by_domain(unpack(saved, name, spec)[None])[0] for name in ("labelled", "prior"))
    return _apply(
        Calibration(weights, unpack(saved, "choice", spec, Choice), regression, labelled, prior),
        problem,
        summary,
        keep_csmf,
    )


def _apply(calibration: Calibration, problem: Problem, summary: PosteriorSummary, keep_csmf: bool) -> PosteriorSummary:
    if summary.log_likelihood is not None:
        targets = problem.observations.take(problem.observations.cause < 0)
        log_likelihood = summary.log_likelihood * calibration.weights[0]
        if calibration.regression is not None:
            log_likelihood.add_(calibration.regression.log_likelihood(targets).mul_(calibration.weights[1]))
        for domain in [] if keep_csmf else targets.domain.unique().tolist():
            inside = targets.domain == domain
            calibration, summary = _estimate_domain(
                calibration, problem, summary, domain, log_likelihood[inside], targets.stratum[inside]
            )
        summary = replace(
            summary, probability=posterior(log_likelihood, calibration.prior[targets.domain, targets.stratum])
        )
    saved = pack(**{name: own for name, own in calibration._asdict().items() if own is not None})
    return summary.extended(groups={"calibration": saved})


def _estimate_domain(
    calibration: Calibration,
    problem: Problem,
    summary: PosteriorSummary,
    domain: int,
    log_likelihood: Float[Tensor, "death cause"],
    stratum: Tensor,
) -> tuple[Calibration, PosteriorSummary]:
    """The calibration with one domain's priors for its deaths, and the summary with that domain's CSMFs."""
    spec, choice, labelled = problem.spec, calibration.choice, calibration.labelled[domain]
    source_mix, once = smoothed_mix(calibration.labelled.sum((0, 1))), log_likelihood.new_ones(1, len(stratum))

    def novelty() -> Tensor:
        plain = fractions.estimate(fractions.BAYES, log_likelihood, once, source_mix, spec.csmf_prior[domain].sum(0))
        return fractions.total_variation(plain.mean, source_mix)

    number = int(choice.best)
    if number != int(choice.fallback) and bool(novelty() > choice.reach):
        number = int(choice.fallback)
        warning = FitWarning(
            f"The deaths of {problem.layout.domains[domain]} look further from the sources than any that tuning "
            "saw, so the tuned shrinkage of the CSMF was not used. Either its causes or its way of reporting "
            "symptoms is very unusual. Check that its questions and codes match those of the sources."
        )
        summary = summary.extended(warnings=[warning])
    rule, own_mixes = RULES[number], shares(calibration.labelled.sum(0) + source_mix * spec.n_causes / 2)
    found, covariances = [], []
    for own in range(spec.n_strata):
        scores, dirichlet = log_likelihood[stratum == own], spec.csmf_prior[domain, own]
        mix = own_mixes[own] if spec.n_strata > 1 else source_mix
        found.append(fractions.estimate(rule, scores, once[:, : len(scores)], mix, dirichlet, labelled[own]))
        covariances.append(torch.stack(fractions.covariances(rule, scores, found[-1])))
    counts, pseudo_counts, prior = (torch.stack(part).view(labelled.shape) for part in zip(*found, strict=True))
    n_unlabelled, n_labelled = counts.sum(1, keepdim=True), labelled.sum(1, keepdim=True)
    whole = shares((counts + pseudo_counts).sum(0))
    error = choice.transfer_error(number, fractions.total_variation(whole, source_mix))

    # The transferred CSMF is worth 1 / error labelled deaths, and the domain's own are pooled with it.
    pooling = 1 + error * n_labelled
    mean = shares((counts + error * n_unlabelled * labelled) / pooling + pseudo_counts)
    error = error / pooling * (n_unlabelled / (n_unlabelled + n_labelled).clamp(min=1)) ** 2
    prior = (prior + (pooling - 1) * labelled / n_labelled.clamp(min=1)) / pooling

    sizes = (n_unlabelled + n_labelled).round().T.expand(spec.n_domains, -1)
    weights = weights_by_size(spec, sizes)[domain]
    mean = weights @ mean
    raw, corrected = einsum("ps,stcd->tpcd", weights**2, torch.stack(covariances))
    # The strata of a domain share its way of reporting, so their transfer errors do not average out.
    transfer = (weights @ error.sqrt())[..., None] ** 2 * 2 * dirichlet_covariance(mean)

    def with_row(table: Tensor, row: Tensor) -> Tensor:
        return table.select_scatter(row, 0, domain)

    return calibration._replace(prior=with_row(calibration.prior, prior)), replace(
        summary,
        csmf_mean=with_row(summary.csmf_mean, mean),
        csmf_raw_covariance=with_row(summary.csmf_raw_covariance, raw),
        csmf_covariance=with_row(summary.csmf_covariance, corrected + transfer),
    )


def _record(
    units: list[HeldOut], by_domain: bool, weights: Tensor, choice: Choice, dirichlet: Float[Tensor, "cause"]
) -> dict[str, Any]:
    """What was chosen, and how it did on the held-out deaths."""
    number, scores = int(choice.best), []
    for members, cause, training_counts in units:
        log_likelihood, once = members @ weights, weights.new_ones(1, len(cause))
        found = fractions.estimate(RULES[number], log_likelihood, once, smoothed_mix(training_counts), dirichlet)
        answer = to_numpy(posterior(log_likelihood, found.prior)), to_numpy(cause)
        scores.append((top_k_accuracy(*answer), log_loss(*answer)))
    return {
        "held_out": "domains" if by_domain else "folds",
        "folds": len(units),
        "csmf_accuracy": float(choice.accuracy[number]),
        **dict(zip(("top1", "log_loss"), np.mean(scores, axis=0).tolist(), strict=True)),
        **dict(zip(("latent_class_weight", "regression_weight"), weights.tolist(), strict=True)),
        **RULES[number]._asdict(),
        "transfer_error": float(choice.error[number]),
    }


def _no_domains_warning(tuned: bool) -> FitWarning:
    how = "was tuned on random folds of the labelled deaths" if tuned else "could not be tuned"
    return FitWarning(
        f"There are not two source domains to hold out (each needs {FEWEST_HELD_OUT} labelled deaths, and at most four "
        f"fifths of them all), so the fit {how}. The error of moving to a new site is then unknown, and that site's "
        "intervals will be too narrow. Labelled deaths from another site would mend this."
    )
