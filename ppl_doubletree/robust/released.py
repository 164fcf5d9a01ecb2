"""Predictions of robust fits in format 1, whose CSMFs follow a rule from a grid. No new fit is made this way."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor, einsum

from ppl_doubletree.cavi.intervals.linear_response import dirichlet_covariance
from ppl_doubletree.cavi.saved_state import Growth
from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model.packing import pack, unpack
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.summary import PosteriorSummary, weights_by_size
from ppl_doubletree.robust.fractions import likelihood, posterior, shares, smoothed_mix
from ppl_doubletree.robust.regression import Regression

_SOURCE_SHARE = 0.75  # of the mix that is shrunk towards; the rest is the prior's mean
_MOST_STEPS = 500
_STEPS_BETWEEN_CHECKS = 5
_TOLERANCE = 1e-5
_MOST_WIDENING = 2.0  # of the transfer sd, for a CSMF further from the sources' than the held-out ones were


class Rule(NamedTuple):
    """`shrinkage` pulls the deaths' prior towards a fixed mix, and `sharpness` multiplies their log-likelihoods."""

    shrinkage: float
    sharpness: float


BAYES = Rule(0, 1)
RULES = (BAYES, *(Rule(shrinkage, sharpness) for shrinkage in (0.25, 0.5, 0.75, 1) for sharpness in (1, 2)))


class Estimate(NamedTuple):
    """The expected causes of the unlabelled deaths, the pseudo-deaths beside them, and each death's prior."""

    counts: Float[Tensor, "mix cause"]
    pseudo_counts: Float[Tensor, "cause"]
    prior: Float[Tensor, "mix cause"]

    @property
    def mean(self) -> Float[Tensor, "mix cause"]:
        return shares(self.counts + self.pseudo_counts)


class Choice(NamedTuple):
    """The best CSMF rule, the `fallback` for deaths more novel than `reach`, and each rule's record.

    Novelty is the total variation from the sources' mix to the Bayesian estimate.
    `error` is the squared error that the model does not account for, as a multiple of the sum of p (1 - p), and
    `distance` the total variation from the sources' mix to the estimate. Both are means over the held-out units.
    """

    best: Float[Tensor, ""]
    fallback: Float[Tensor, ""]
    reach: Float[Tensor, ""]
    accuracy: Float[Tensor, "rule"]
    error: Float[Tensor, "rule"]
    distance: Float[Tensor, "rule"]

    def transfer_error(self, rule: int, distance: Tensor) -> Tensor:
        return self.error[rule] * (distance / self.distance[rule].clamp(min=1e-9)).clamp(1, _MOST_WIDENING) ** 2


class Calibration(NamedTuple):
    """What tuning learned. `prior` is each population's prior over causes for one more death."""

    weights: Float[Tensor, "member"]
    choice: Choice
    regression: Regression | None
    labelled: Float[Tensor, "domain stratum cause"]
    prior: Float[Tensor, "domain stratum cause"]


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
        plain = estimate(BAYES, log_likelihood, once, source_mix, spec.csmf_prior[domain].sum(0))
        return total_variation(plain.mean, source_mix)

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
    found, spreads = [], []
    for own in range(spec.n_strata):
        scores, dirichlet = log_likelihood[stratum == own], spec.csmf_prior[domain, own]
        mix = own_mixes[own] if spec.n_strata > 1 else source_mix
        found.append(estimate(rule, scores, once[:, : len(scores)], mix, dirichlet, labelled[own]))
        spreads.append(torch.stack(covariances(rule, scores, found[-1])))
    counts, pseudo_counts, prior = (torch.stack(part).view(labelled.shape) for part in zip(*found, strict=True))
    n_unlabelled, n_labelled = counts.sum(1, keepdim=True), labelled.sum(1, keepdim=True)
    whole = shares((counts + pseudo_counts).sum(0))
    error = choice.transfer_error(number, total_variation(whole, source_mix))

    # The transferred CSMF is worth 1 / error labelled deaths, and the domain's own are pooled with it.
    pooling = 1 + error * n_labelled
    mean = shares((counts + error * n_unlabelled * labelled) / pooling + pseudo_counts)
    error = error / pooling * (n_unlabelled / (n_unlabelled + n_labelled).clamp(min=1)) ** 2
    prior = (prior + (pooling - 1) * labelled / n_labelled.clamp(min=1)) / pooling

    sizes = (n_unlabelled + n_labelled).round().T.expand(spec.n_domains, -1)
    weights = weights_by_size(spec, sizes)[domain]
    mean = weights @ mean
    raw, corrected = einsum("ps,stcd->tpcd", weights**2, torch.stack(spreads))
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


def estimate(
    rule: Rule,
    log_likelihood: Float[Tensor, "death cause"],
    copies: Float[Tensor, "mix death"],
    source_mix: Float[Tensor, "cause"],
    dirichlet: Float[Tensor, "cause"],
    labelled: Float[Tensor, "cause"] | float = 0.0,
) -> Estimate:
    """Iterate the rule to its fixed point, for each of several resamplings of the same deaths."""
    if rule.shrinkage:
        dirichlet = torch.lerp(dirichlet, dirichlet.sum() * source_mix, _SOURCE_SHARE)
    pseudo_counts, chance = dirichlet + labelled, likelihood(rule.sharpness * log_likelihood)
    prior = centre = shares(pseudo_counts).expand(len(copies), -1)
    for step in range(_MOST_STEPS):
        counts = prior * (copies / (prior @ chance.T) @ chance)
        prior, before = torch.lerp(shares(counts + pseudo_counts), centre, rule.shrinkage), prior
        if step % _STEPS_BETWEEN_CHECKS == 0 and float((prior - before).abs().max()) < _TOLERANCE:
            break
    return Estimate(counts, pseudo_counts, prior)


def covariances(
    rule: Rule, log_likelihood: Float[Tensor, "death cause"], found: Estimate
) -> tuple[Float[Tensor, "cause cause"], Float[Tensor, "cause cause"]]:
    """Of the first mix's CSMF: with the causes taken as known, and by linear response with them unknown."""
    concentration, assigned = (
        found.counts[0] + found.pseudo_counts,
        posterior(rule.sharpness * log_likelihood, found.prior[0]),
    )
    known, total = dirichlet_covariance(concentration), concentration.sum()
    missing = (1 - rule.shrinkage) * (assigned.sum(0).diag() - assigned.T @ assigned)
    return known, known @ torch.linalg.solve(concentration.diag() - missing, known) * total * (total + 1)


def total_variation(first: Float[Tensor, "*batch cause"], second: Float[Tensor, "cause"]) -> Float[Tensor, "*batch"]:
    return (first - second).abs().sum(-1) / 2
