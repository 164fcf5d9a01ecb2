"""Predictions of robust fits in format 2, whose target has a discount that follows its measured excess."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Observations
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.model.terms import ReportingOffsets, terms_of
from ppl_doubletree.robust.assign import Calibration, by_domain, limits, members_of, shift_record, with_results
from ppl_doubletree.robust.domains import Domain, Fractions, with_fractions
from ppl_doubletree.robust.members import CLASSES, DEPENDENCE, REGRESSION, Members
from ppl_doubletree.robust.mixes import posterior, shares, stratum_mix
from ppl_doubletree.robust.offsets import learn_offsets
from ppl_doubletree.robust.released import adaptation, fractions, intervals
from ppl_doubletree.robust.released.fractions import Dirichlets, Estimate, Trust
from ppl_doubletree.robust.shift import measure

_SELECTION_ROUNDS = 6
_ERROR_SCALE, _LARGEST_EXCESS = 0.4, 0.3  # from a shift's excess to the likelihood's error
_OFFSET_VARIANCE, _OFFSET_DEGREES = 7.5, 2.0  # the first is for each unit of that error
_REGRESSION_FOLLOWS = 1 / 3  # the share of the offsets' effect on the model's scores that the regression is given


def assign(calibration: Calibration, problem: Problem, summary: PosteriorSummary, keep_csmf: bool) -> PosteriorSummary:
    members, shifts = members_of(calibration, problem, summary), {}
    prior, offset, weights = calibration.prior.clone(), calibration.offset.clone(), members.weights
    pull = weights[CLASSES] + weights[DEPENDENCE] + _REGRESSION_FOLLOWS * weights[REGRESSION]
    probability, response = torch.empty_like(summary.probability), [1.0] * problem.spec.n_domains
    for number, rows, deaths in by_domain(problem):
        assert summary.log_likelihood is not None
        beside, target = limits(problem.spec, deaths), None
        scores = members.log_likelihood(deaths, summary.log_likelihood[rows]) + beside
        if not keep_csmf:
            shift = measure(calibration.reference, members.coding.for_shift(deaths), members.coding.question)
            error = _ERROR_SCALE * shift.excess / (1 + shift.excess / _LARGEST_EXCESS)
            target = Discounted(Domain.of(problem, deaths, calibration.labelled), error)
            trust, offset[number] = target.trust(len(rows)), target.offsets(members, pull, deaths, scores)
            response[number] = 1 - trust.shrinkage
            shifts[problem.layout.domains[number]] = shift_record(
                shift, len(rows), trust.worth, problem.layout.symptoms
            )
        scores += pull * members.offset_effect(deaths, number, offset[number, 0])
        if target is not None:
            refined = target.with_profiles(members, deaths, beside, offset[number, 0], summary)
            found = target.fractions(scores if refined is None else refined)
            summary, prior[number] = with_fractions(summary, number, found), found.prior
        probability[rows] = posterior(scores, prior[number, deaths.stratum])
    summary = replace(summary, probability=probability, response=response)
    return with_results(summary, members, calibration._replace(prior=prior, offset=offset), shifts)


@dataclass
class Discounted:
    """A domain whose likelihood has this `error`. Each estimate starts from where the last one ended."""

    domain: Domain
    error: float
    _last: dict[int, Estimate] = field(default_factory=dict)

    def trust(self, deaths: int) -> Trust:
        return Trust(deaths, self.error * self.domain.problem.options.shrink_csmf)

    def offsets(
        self, members: Members, pull: float, deaths: Observations, scores: Float[Tensor, "death cause"]
    ) -> Float[Tensor, "2 symptom"]:
        problem = self.domain.problem
        if not (problem.options.adapt and self.error and members.dependence):
            return scores.new_zeros(2, problem.spec.n_symptoms)
        stride = -(-len(scores) // problem.spec.plan.offset_deaths)
        deaths, scores = Observations(*(column[::stride] for column in deaths)), scores[::stride]
        sources = members.dependence.effects[ReportingOffsets.name][0][self.domain.sources.sum((1, 2)) > 0]
        variance = adaptation.offset_variances(_OFFSET_VARIANCE * self.error, sources)
        logits, power = members.lead.logits(deaths, self.domain.number), Trust(len(scores), self.error).power
        priors = replace(self, domain=replace(self.domain, stratum=deaths.stratum)).priors
        return torch.stack(
            learn_offsets(logits, deaths.answers, scores, variance, _OFFSET_DEGREES, power, priors, pull)
        )

    def with_profiles(
        self,
        members: Members,
        deaths: Observations,
        beside: Float[Tensor, "#death #cause"],
        offset: Float[Tensor, "symptom"],
        summary: PosteriorSummary,
    ) -> Float[Tensor, "death cause"] | None:
        """Where held-out deaths showed no misfit, the target refines the profiles too."""
        options, spec = self.domain.problem.options, self.domain.problem.spec
        if not (options.adapt and options.cut) or not members.classes_hold or terms_of(spec):
            return None
        logits, beside = members.classes.logits(deaths, self.domain.number), beside - beside.amax(1, keepdim=True)
        return beside + adaptation.with_learned_profiles(
            logits._replace(profile=logits.profile + offset),
            deaths.answers,
            summary.profile_logit_sd.square() * Trust(len(deaths.cause), self.error).power,
            lambda by_model: self.priors(by_model + beside) * beside.exp(),
        )

    def priors(self, scores: Float[Tensor, "death cause"]) -> Float[Tensor, "death cause"]:
        found = [self._estimate(*stratum).prior for stratum in self.domain.by_stratum(scores)]
        return torch.stack(found)[self.domain.stratum]

    def fractions(self, scores: Float[Tensor, "death cause"]) -> Fractions:
        return self.domain.fractions([self._stratum(*stratum) for stratum in self.domain.by_stratum(scores)])

    def _estimate(self, stratum: int, scores: Float[Tensor, "death cause"]) -> Estimate:
        domain, trust, usual = self.domain, self.trust(len(scores)), stratum_mix(self.domain.sources, stratum)
        shrink, plain = domain.problem.options.shrink_csmf, domain.problem.spec.csmf_prior[domain.number, stratum]
        for _ in range(_SELECTION_ROUNDS if shrink and domain.has_selected else 1):
            last, centre = self._last.get(stratum), usual
            if domain.has_selected:
                centre = domain.what_was_left(usual, last.mean if last else usual, stratum, len(scores))
            priors = fractions.csmf_priors(plain, centre, domain.n_sources, trust) if shrink else Dirichlets.one(plain)
            self._last[stratum] = fractions.estimate(
                trust.sharpness * scores, priors, trust.power, domain.labelled[stratum], last
            )
        return self._last[stratum]

    def _stratum(self, stratum: int, scores: Float[Tensor, "death cause"]) -> tuple[Tensor, ...]:
        domain, found, n = self.domain, self._estimate(stratum, scores), len(scores)
        labelled = domain.labelled[stratum]
        known, unknown, transfer = intervals.spread(
            self.trust(n).sharpness * scores,
            found,
            domain.problem.spec.csmf_prior[domain.number, stratum] + labelled,
            domain.sources.sum((0, 1)),
            Trust(n, self.error),
            domain.n_sources,
        )
        n_labelled = float(labelled.sum())
        if not n_labelled:
            return found.mean, found.prior, known, unknown, transfer
        # Each cause's estimate is worth so many labelled deaths, by its error, and the domain's own are pooled with it.
        error = transfer.diag() / (found.mean * (1 - found.mean)) * domain.problem.options.transfer_error
        kept = 1 / (1 + n_labelled * error)
        mean = found.chance @ shares(found.counts * kept + n * shares(labelled) * (1 - kept) + found.pseudo_counts)
        left = kept.sqrt() * n / (n + n_labelled)
        return mean, found.prior, known, unknown, transfer * left.outer(left)
