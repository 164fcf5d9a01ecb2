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
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.model.terms import terms_of
from ppl_doubletree.robust import adaptation
from ppl_doubletree.robust.fractions import Trust, posterior
from ppl_doubletree.robust.members import FittedModel, Members, dependence_spec
from ppl_doubletree.robust.regression import Regression
from ppl_doubletree.robust.shift import Reference, Shift, measure
from ppl_doubletree.robust.target import Target, with_fractions
from ppl_doubletree.robust.tuning import PLAIN

_OFFSET_VARIANCE = 7.5  # for each unit of the likelihood's error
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


def assign(calibration: Calibration, problem: Problem, summary: PosteriorSummary, keep_csmf: bool) -> PosteriorSummary:
    """The summary with the unlabelled deaths' probabilities and, unless `keep_csmf`, their domains' CSMFs."""
    spec, second, state = problem.spec, dependence_spec(problem), calibration.dependence
    dependence = None if second is None or state is None else FittedModel.of_dependence(second, state)
    classes = FittedModel.of_classes(spec, summary)
    members = Members(calibration.weights.tolist(), classes, dependence, calibration.regression)
    prior, offset, shifts = calibration.prior.clone(), calibration.offset.clone(), {}
    unlabelled = problem.observations.take(problem.observations.cause < 0)
    probability, response = torch.empty_like(summary.probability), [1.0] * spec.n_domains
    order = torch.tensor(canonical_order(unlabelled), device=spec.device) if len(probability) else None
    for domain in unlabelled.domain.unique().tolist():
        assert summary.log_likelihood is not None and order is not None
        rows = order[unlabelled.domain[order] == domain]
        deaths = unlabelled.take(rows)
        scores = members.log_likelihood(deaths, summary.log_likelihood[rows]) + _limits(spec, deaths)
        if keep_csmf:
            scores += members.offset_effect(deaths, domain, offset[domain, 0])
        else:
            shift = measure(calibration.reference, deaths)
            target = Target.of(problem, deaths, shift.excess, calibration.labelled)
            offset[domain] = _learned_offsets(members, target, deaths, scores)
            scores += members.offset_effect(deaths, domain, offset[domain, 0])
            found = target.fractions(_with_profiles(members, target, deaths, scores, offset[domain, 0], summary))
            summary, prior[domain] = with_fractions(summary, domain, found), found.prior
            response[domain] = 1 - target.trust(len(rows)).shrinkage
            shifts[problem.layout.domains[domain]] = _record(shift, target, problem.layout.symptoms)
        probability[rows] = posterior(scores, prior[domain, deaths.stratum])
    summary = replace(summary, probability=probability, response=response)
    if state is not None:
        summary = members.with_effects(summary, state, offset)
    parts = calibration._replace(prior=prior, offset=offset)._asdict()
    saved = pack(**{name: part for name, part in parts.items() if part is not None})
    return summary.extended(groups={"calibration": saved}, diagnostics={} if keep_csmf else {"shift": shifts})


def _limits(spec: Spec, deaths: Observations) -> Float[Tensor, "#death #cause"]:
    return spec.csmf_prior.new_zeros(1, 1) if spec.allowed is None else spec.log_allowed(deaths.cause)


def _learned_offsets(
    members: Members, target: Target, deaths: Observations, scores: Float[Tensor, "death cause"]
) -> Float[Tensor, "2 symptom"]:
    if not (target.options.adapt and target.error and members.dependence):
        return scores.new_zeros(2, target.spec.n_symptoms)
    stride = -(-len(scores) // target.spec.plan.offset_deaths)
    deaths, scores = Observations(*(column[::stride] for column in deaths)), scores[::stride]
    sources = members.source_offsets()[target.sources.sum((1, 2)) > 0]
    logits = members.lead.logits(deaths, target.domain)
    others = scores - members.lead_weight * logits.log_likelihood(deaths.answers)
    found = adaptation.learn_offsets(
        logits,
        deaths.answers,
        adaptation.offset_variances(_OFFSET_VARIANCE * target.error, sources),
        Trust(len(scores), target.error).power,
        replace(target, stratum=deaths.stratum).priors,
        lambda by_model: others + members.lead_weight * by_model,
    )
    return torch.stack(found)


def _with_profiles(
    members: Members,
    target: Target,
    deaths: Observations,
    scores: Float[Tensor, "death cause"],
    offset: Float[Tensor, "symptom"],
    summary: PosteriorSummary,
) -> Float[Tensor, "death cause"]:
    """The cut guards against a misfit. Where held-out deaths and the target show none, the target may teach too."""
    if not (target.options.adapt and target.options.cut) or tuple(members.weights) != PLAIN or terms_of(target.spec):
        return scores
    logits, limits = members.classes.logits(deaths, target.domain), _limits(target.spec, deaths)
    return limits + adaptation.with_learned_profiles(
        logits._replace(profile=logits.profile + offset),
        deaths.answers,
        summary.profile_logit_sd.square() * Trust(len(scores), target.error).power,
        lambda by_model: target.priors(by_model + limits) * limits.exp(),
    )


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
