"""The unlabelled deaths of each domain: their shift, their offsets, their CSMFs and their probabilities."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.speed.arrange import canonical_order
from ppl_doubletree.cavi.state import State
from ppl_doubletree.model.packing import pack
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import DEPENDENCE as DEPENDENCE_VARIANCE
from ppl_doubletree.model.spec import OFFSET, Observations, Spec
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.model.terms import ReportingOffsets
from ppl_doubletree.robust import adaptation
from ppl_doubletree.robust.fractions import Trust, posterior
from ppl_doubletree.robust.members import CLASSES, DEPENDENCE, REGRESSION, Part, dependence_spec
from ppl_doubletree.robust.regression import Regression
from ppl_doubletree.robust.shift import Reference, Shift, measure
from ppl_doubletree.robust.target import Target, likelihood_error
from ppl_doubletree.robust.tuning import PLAIN

_OFFSET_VARIANCE = 7.5  # for each unit of the likelihood's error
_REGRESSION_FOLLOWS = 1 / 3  # the share of the offsets' effect on the model's scores that the regression is given
_MOST_DEATHS = 5000  # that a target's offsets are learned from
_SYMPTOMS_NAMED = 10


class Calibration(NamedTuple):
    """What is saved. `prior` is over causes, for one more death. `offset` is a target's own: its mean and variance."""

    weights: Float[Tensor, "member"]
    dependence: State | None
    regression: Regression | None
    reference: Reference
    labelled: Float[Tensor, "domain stratum cause"]
    prior: Float[Tensor, "domain stratum cause"]
    offset: Float[Tensor, "domain 2 symptom"]


class Members:
    """The members' weighted log-likelihoods. A target's offsets enter through the `lead` fit of the model."""

    def __init__(self, calibration: Calibration, problem: Problem, summary: PosteriorSummary) -> None:
        self._weights, self._regression = calibration.weights.tolist(), calibration.regression
        spec, state = dependence_spec(problem), calibration.dependence
        self.classes = Part.of_classes(problem.spec, summary)
        self.dependence = None if spec is None or state is None else Part.of_dependence(spec, state)
        first, second, third = self._weights
        self.lead = self.dependence if self.dependence is not None and max(second, third) > first else self.classes
        self.lead_weight = first + second + _REGRESSION_FOLLOWS * third

    def log_likelihood(
        self, deaths: Observations, by_classes: Float[Tensor, "death cause"]
    ) -> Float[Tensor, "death cause"]:
        total = self._weights[CLASSES] * by_classes
        for member, weight in (
            (self.dependence, self._weights[DEPENDENCE]),
            (self._regression, self._weights[REGRESSION]),
        ):
            if member is not None and weight:
                total += weight * member.log_likelihood(deaths)
        return total

    def offset_effect(
        self, deaths: Observations, domain: int, offset: Float[Tensor, "symptom"]
    ) -> Float[Tensor, "death cause"] | float:
        if not bool(offset.any()):
            return 0.0
        return self.lead_weight * (
            self.lead.log_likelihood(deaths, domain, offset) - self.lead.log_likelihood(deaths, domain)
        )


def assign(calibration: Calibration, problem: Problem, summary: PosteriorSummary, keep_csmf: bool) -> PosteriorSummary:
    """The summary with the unlabelled deaths' probabilities and, unless `keep_csmf`, their domains' CSMFs."""
    members, shifts = Members(calibration, problem, summary), {}
    calibration = calibration._replace(prior=calibration.prior.clone(), offset=calibration.offset.clone())
    tables = {name: getattr(summary, name).clone() for name in ("csmf_mean", "csmf_raw_covariance", "csmf_covariance")}
    unlabelled = problem.observations.take(problem.observations.cause < 0)
    probability = torch.empty_like(summary.probability)
    order = torch.tensor(canonical_order(unlabelled), device=problem.spec.device) if len(probability) else None
    # Selected deaths say nothing of a mix of causes, their own domain's or the usual one.
    selected, response = problem.spec.selected, [1.0] * problem.spec.n_domains
    random = calibration.labelled if selected is None else calibration.labelled * ~selected[:, None, None]
    sources = random if bool(random.any()) else calibration.labelled
    for domain in unlabelled.domain.unique().tolist():
        assert summary.log_likelihood is not None and order is not None
        rows = order[unlabelled.domain[order] == domain]
        deaths = unlabelled.take(rows)
        scores = members.log_likelihood(deaths, summary.log_likelihood[rows]) + _limits(problem.spec, deaths)
        if keep_csmf:
            scores += members.offset_effect(deaths, domain, calibration.offset[domain, 0])
        else:
            shift = measure(calibration.reference, deaths)
            error = likelihood_error(shift.excess)
            taken = calibration.labelled[domain] - random[domain]
            target = Target(
                problem.spec,
                problem.options,
                domain,
                deaths.stratum,
                error,
                sources,
                random[domain],
                taken if bool(taken.any()) else None,
            )
            calibration.offset[domain] = _own_offsets(members, target, deaths, scores)
            scores += members.offset_effect(deaths, domain, calibration.offset[domain, 0])
            *found, calibration.prior[domain] = target.fractions(
                scores + _profiles_effect(calibration, members, target, deaths, scores, summary)
            )
            for table, row in zip(tables.values(), found, strict=True):
                table[domain] = row
            response[domain] = 1 - target.trust(len(rows)).shrinkage
            shifts[problem.layout.domains[domain]] = _record(shift, target, problem.layout.symptoms)
        probability[rows] = posterior(scores, calibration.prior[domain, deaths.stratum])
    saved = pack(**{name: own for name, own in calibration._asdict().items() if own is not None})
    summary = _with_effects(
        replace(summary, probability=probability, response=response, **tables), calibration, members
    )
    return summary.extended(groups={"calibration": saved}, diagnostics={} if keep_csmf else {"shift": shifts})


def _limits(spec: Spec, deaths: Observations) -> Float[Tensor, "#death #cause"]:
    return spec.csmf_prior.new_zeros(1, 1) if spec.allowed is None else spec.log_allowed(deaths.cause)


def _own_offsets(
    members: Members, target: Target, deaths: Observations, scores: Float[Tensor, "death cause"]
) -> Float[Tensor, "2 symptom"]:
    if not (target.options.adapt and target.error and members.dependence):
        return scores.new_zeros(2, target.spec.n_symptoms)
    stride = -(-len(scores) // _MOST_DEATHS)
    deaths, scores = Observations(*(own[::stride] for own in deaths)), scores[::stride]
    sources = members.dependence.effects[ReportingOffsets.name][0][target.sources.sum((1, 2)) > 0]
    logits = members.lead.logits(deaths, target.domain)
    others = scores - members.lead_weight * logits.log_likelihood(deaths.answers)
    found = adaptation.learn_offsets(
        logits,
        deaths.answers,
        adaptation.offset_variances(_OFFSET_VARIANCE * target.error, sources),
        Trust(len(scores), target.error).power,
        replace(target, stratum=deaths.stratum).priors,
        lambda own: others + members.lead_weight * own,
    )
    return torch.stack(found)


def _profiles_effect(
    calibration: Calibration,
    members: Members,
    target: Target,
    deaths: Observations,
    scores: Float[Tensor, "death cause"],
    summary: PosteriorSummary,
) -> Float[Tensor, "death cause"] | float:
    """The cut guards against a misfit. Where held-out deaths and the target show none, the target may teach too."""
    options = target.options
    if not (options.adapt and options.cut) or tuple(calibration.weights.tolist()) != PLAIN:
        return 0.0
    if target.spec.has_symptom_effects or target.spec.weight_effects:
        return 0.0
    logits = members.classes.logits(deaths, target.domain)
    variance = summary.profile_logit_sd.square() * Trust(len(scores), target.error).power
    offset = calibration.offset[target.domain, 0]
    logits = logits._replace(profile=logits.profile + offset)
    limits = _limits(target.spec, deaths)
    learned = adaptation.with_learned_profiles(
        logits, deaths.answers, variance, lambda own: target.priors(own + limits) * limits.exp()
    )
    return learned + limits - scores


def _with_effects(summary: PosteriorSummary, calibration: Calibration, members: Members) -> PosteriorSummary:
    """Report the dependence and the offsets, with each target's own added to those that it inherits."""
    if members.dependence is None or calibration.dependence is None:
        return summary
    effects, variances = {**members.dependence.effects, **summary.effects}, summary.variances.effect.clone()
    for kind, name in ((OFFSET, ReportingOffsets.name), (DEPENDENCE_VARIANCE, "dependence_effect")):
        if name in effects and name not in summary.effects:
            variances[kind] = calibration.dependence.effect_tau[0, kind]
    if ReportingOffsets.name in effects:
        (mean, sd), (own, variance) = effects[ReportingOffsets.name], calibration.offset.unbind(1)
        effects[ReportingOffsets.name] = mean + own, (sd**2 + variance).sqrt()
    return replace(summary, effects=effects, variances=summary.variances._replace(effect=variances))


def _record(shift: Shift, target: Target, symptoms: tuple[str, ...]) -> dict[str, Any]:
    trust = target.trust(len(target.stratum))
    furthest = (-abs(shift.departure)).argsort(kind="stable")[:_SYMPTOMS_NAMED].tolist()
    return {
        "ratio": shift.ratio,
        "excess": shift.excess,
        "deaths": trust.deaths,
        "worth": trust.worth,
        "symptoms": [
            {"symptom": symptoms[j], "observed": float(shift.observed[j]), "expected": float(shift.expected[j])}
            for j in furthest
            if shift.departure[j]
        ],
    }
