"""Predictions of robust fits in format 1, whose CSMFs follow a rule from a grid."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
import xarray as xr
from jaxtyping import Float, Int
from torch import Tensor, einsum

from ppl_doubletree.cavi.intervals.linear_response import dirichlet_covariance
from ppl_doubletree.cavi.saved_state import Growth
from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model.packing import pack, unpack
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.summary import PosteriorSummary, weights_by_size
from ppl_doubletree.robust.domains import Fractions, with_fractions
from ppl_doubletree.robust.mixes import iterate_mix, likelihood, posterior, shares, smoothed_mix, stratum_mix
from ppl_doubletree.robust.regression import Regression

_SOURCE_SHARE = 0.75  # of the mix that is shrunk towards; the rest is the prior's mean
_MOST_WIDENING = 2.0  # of the transfer sd, for a CSMF further from the sources' than the held-out ones were


class ShrinkageRule(NamedTuple):
    """`shrinkage` pulls the deaths' prior towards a fixed mix, and `sharpness` multiplies their log-likelihoods."""

    shrinkage: float
    sharpness: float

    def solve(
        self,
        log_likelihood: Float[Tensor, "death cause"],
        source_mix: Float[Tensor, "cause"],
        dirichlet: Float[Tensor, "cause"],
        labelled: Float[Tensor, "cause"] | float = 0.0,
    ) -> tuple[Tensor, ...]:
        """At the rule's fixed point: the deaths' expected causes, the pseudo-deaths beside them and a death's prior.
        Then the CSMF's covariance with the causes taken as known, and by linear response with them unknown."""
        if self.shrinkage:
            dirichlet = torch.lerp(dirichlet, dirichlet.sum() * source_mix, _SOURCE_SHARE)
        pseudo_counts, sharpened = dirichlet + labelled, self.sharpness * log_likelihood
        centre = shares(pseudo_counts)
        prior, counts = iterate_mix(
            likelihood(sharpened), centre, lambda counts: shares(counts + pseudo_counts).lerp(centre, self.shrinkage)
        )
        concentration, assigned = counts + pseudo_counts, posterior(sharpened, prior)
        known, total = dirichlet_covariance(concentration), concentration.sum()
        missing = (1 - self.shrinkage) * (assigned.sum(0).diag() - assigned.T @ assigned)
        unknown = known @ torch.linalg.solve(concentration.diag() - missing, known) * total * (total + 1)
        return counts, pseudo_counts, prior, known, unknown


BAYES = ShrinkageRule(0, 1)
RULES = (BAYES, *(ShrinkageRule(shrinkage, sharpness) for shrinkage in (0.25, 0.5, 0.75, 1) for sharpness in (1, 2)))


class RuleChoice(NamedTuple):
    """The best CSMF rule, the `fallback` for deaths more novel than `reach`, and each rule's record.

    Novelty is the total variation from the sources' mix to the Bayesian estimate.
    `error` is the squared error that the model does not account for, as a multiple of the sum of p (1 - p), and
    `distance` the total variation from the sources' mix to the estimate. Both are means over the held-out units.
    """

    best: Float[Tensor, ""]
    fallback: Float[Tensor, ""]
    reach: Float[Tensor, ""]
    error: Float[Tensor, "rule"]
    distance: Float[Tensor, "rule"]


def recalibrate(
    saved: xr.Dataset, grow: Growth, problem: Problem, summary: PosteriorSummary, keep_csmf: bool
) -> PosteriorSummary:
    """Apply a saved fit's tuning to the summary of new deaths, none of which is labelled."""
    spec, deaths = problem.spec, problem.observations
    weights, choice = unpack(saved, "weights", spec), unpack(saved, "choice", spec, RuleChoice)
    labelled, prior = (grow.by_domain(unpack(saved, name, spec)[None])[0] for name in ("labelled", "prior"))
    log_likelihood = weights[0] * summary.log_likelihood
    if bool(weights[1] > 0):
        log_likelihood += weights[1] * unpack(saved, "regression", spec, Regression).log_likelihood(deaths)
    for domain in [] if keep_csmf else deaths.domain.unique().tolist():
        inside, number = deaths.domain == domain, int(choice.best)
        source_mix = smoothed_mix(labelled.sum((0, 1)))
        counts, pseudo_counts, *_ = BAYES.solve(log_likelihood[inside], source_mix, spec.csmf_prior[domain].sum(0))
        if number != int(choice.fallback) and bool(_novelty(counts + pseudo_counts, source_mix) > choice.reach):
            number = int(choice.fallback)
            warning = FitWarning(
                f"The deaths of {problem.layout.domains[domain]} look further from the sources than any that tuning "
                "saw, so the tuned shrinkage of the CSMF was not used. Either its causes or its way of reporting "
                "symptoms is very unusual. Check that its questions and codes match those of the sources."
            )
            summary = summary.extended(warnings=[warning])
        found = _fractions(choice, number, problem, domain, labelled, log_likelihood[inside], deaths.stratum[inside])
        summary, prior[domain] = with_fractions(summary, domain, found), found.prior
    summary = replace(summary, probability=posterior(log_likelihood, prior[deaths.domain, deaths.stratum]))
    saved = saved.drop_vars(["labelled", "prior"]).merge(pack(labelled=labelled, prior=prior))
    return summary.extended(groups={"calibration": saved})


def _fractions(
    choice: RuleChoice,
    number: int,
    problem: Problem,
    domain: int,
    sources: Float[Tensor, "domain stratum cause"],
    log_likelihood: Float[Tensor, "death cause"],
    stratum: Int[Tensor, "death"],
) -> Fractions:
    """One domain's, under the rule with this number."""
    spec, labelled = problem.spec, sources[domain]
    strata = (
        RULES[number].solve(log_likelihood[stratum == n], stratum_mix(sources, n), dirichlet, labelled[n])
        for n, dirichlet in enumerate(spec.csmf_prior[domain])
    )
    counts, pseudo_counts, prior, known, unknown = map(torch.stack, zip(*strata, strict=True))
    n_unlabelled, n_labelled = counts.sum(1, keepdim=True), labelled.sum(1, keepdim=True)
    novelty = _novelty((counts + pseudo_counts).sum(0), smoothed_mix(sources.sum((0, 1))))
    error = choice.error[number] * (novelty / choice.distance[number].clamp(min=1e-9)).clamp(1, _MOST_WIDENING) ** 2

    # The transferred CSMF is worth 1 / error labelled deaths, and the domain's own are pooled with it.
    pooling = 1 + error * n_labelled
    mean = shares((counts + error * n_unlabelled * labelled) / pooling + pseudo_counts)
    error = error / pooling * (n_unlabelled / (n_unlabelled + n_labelled).clamp(min=1)) ** 2
    prior = (prior + (pooling - 1) * labelled / n_labelled.clamp(min=1)) / pooling

    weights = weights_by_size(spec, (n_unlabelled + n_labelled).round().T.expand(spec.n_domains, -1))[domain]
    known, unknown = einsum("ps,tscd->tpcd", weights**2, torch.stack([known, unknown]))
    # The strata of a domain share its way of reporting, so their transfer errors do not average out.
    transfer = (weights @ error.sqrt())[..., None] ** 2 * 2 * dirichlet_covariance(weights @ mean)
    return Fractions(weights @ mean, known, unknown + transfer, prior)


def _novelty(counts: Float[Tensor, "cause"], source_mix: Float[Tensor, "cause"]) -> Float[Tensor, ""]:
    return (shares(counts) - source_mix).abs().sum() / 2
