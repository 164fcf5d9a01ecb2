"""The unlabelled deaths of each domain: their shift, their offsets, their CSMFs and their probabilities."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from ppl_doubletree.cavi.speed.arrange import canonical_order
from ppl_doubletree.cavi.state import State
from ppl_doubletree.model.packing import pack, to_numpy
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.model.terms import terms_of
from ppl_doubletree.robust import adaptation
from ppl_doubletree.robust.coding import LevelCoding
from ppl_doubletree.robust.fractions import Trust, posterior
from ppl_doubletree.robust.members import FittedModel, Members, dependence_spec
from ppl_doubletree.robust.narrative import Narrative, unread_warnings
from ppl_doubletree.robust.regression import Regression
from ppl_doubletree.robust.shift import Reference, Shift, measure
from ppl_doubletree.robust.target import Target, with_fractions
from ppl_doubletree.robust.tuning import PLAIN

_OFFSET_VARIANCE = 7.5  # for each unit of the likelihood's error
_SYMPTOMS_NAMED = 10


class Calibration(NamedTuple):
    """What is saved. `prior` is over causes, for one more death. `offset` is a target's own: its mean and variance.

    `term_weight` is that of the likelihood terms' evidence, if there are any.
    """

    weights: Float[Tensor, "member"]
    dependence: State | None
    regression: Regression | None
    reference: Reference
    labelled: Float[Tensor, "domain stratum cause"]
    prior: Float[Tensor, "domain stratum cause"]
    offset: Float[Tensor, "domain 2 symptom"]
    term_weight: Float[Tensor, ""] | None = None
    narrative: Narrative | None = None


def members_of(calibration: Calibration, problem: Problem, summary: PosteriorSummary) -> Members:
    second, state = dependence_spec(problem), calibration.dependence
    dependence = None if second is None or state is None else FittedModel.of_dependence(second, state)
    classes = FittedModel.of_classes(problem.spec, summary)
    return Members(calibration.weights.tolist(), classes, dependence, calibration.regression, LevelCoding.of(problem))


def in_order(problem: Problem, rows: Int[Tensor, "death"]) -> Int[Tensor, "place"]:
    """The places of these rows in an order by content, so that shuffling a file changes nothing."""
    first = torch.arange(len(rows), device=rows.device)
    if problem.deaths.narratives is not None:
        first = rows.new_tensor(np.argsort(problem.deaths.narratives[to_numpy(rows)], kind="stable"))
    return first[rows.new_tensor(canonical_order(problem.observations.take(rows[first])))] if len(rows) else first


def assign(calibration: Calibration, problem: Problem, summary: PosteriorSummary, keep_csmf: bool) -> PosteriorSummary:
    """The summary with the unlabelled deaths' probabilities and, unless `keep_csmf`, their domains' CSMFs."""
    spec, members, narrative = problem.spec, members_of(calibration, problem, summary), calibration.narrative
    prior, offset, shifts = calibration.prior.clone(), calibration.offset.clone(), {}
    places, texts = (problem.observations.cause < 0).nonzero()[:, 0], problem.deaths.narratives
    unlabelled, order = problem.observations.take(places), in_order(problem, places)
    probability, response = torch.empty_like(summary.probability), [1.0] * spec.n_domains
    for domain in unlabelled.domain.unique().tolist():
        assert summary.log_likelihood is not None
        rows = order[unlabelled.domain[order] == domain]
        deaths, by_classes = unlabelled.take(rows), summary.log_likelihood[rows]
        beside = _limits(spec, deaths)  # all that is known of a death beside its answers
        if calibration.term_weight is not None:
            terms = members.classes.term_evidence(deaths, domain)
            by_classes, beside = by_classes - terms, beside + calibration.term_weight * terms
        scores, target = members.log_likelihood(deaths, by_classes) + beside, None
        if not keep_csmf:
            shift = measure(calibration.reference, members.coding.for_shift(deaths), members.coding.question)
            target = Target.of(problem, deaths, shift.excess, calibration.labelled)
            response[domain] = 1 - target.trust(len(rows)).shrinkage
            shifts[problem.layout.domains[domain]] = _record(shift, target, problem.layout.symptoms)
        if narrative is not None and texts is not None:
            chances = None if target is None else partial(_chances, target, scores)
            written = scores.new_tensor(narrative.evidence(texts[to_numpy(places[rows])], domain, chances))
            scores, beside = scores + written, beside + written
        if target is not None:
            offset[domain] = _learned_offsets(members, target, deaths, scores)
        scores += members.offset_effect(deaths, domain, offset[domain, 0])
        if target is not None:
            refined = _with_profiles(members, target, deaths, beside, offset[domain, 0], summary)
            found = target.fractions(scores if refined is None else refined)
            summary, prior[domain] = with_fractions(summary, domain, found), found.prior
        probability[rows] = posterior(scores, prior[domain, deaths.stratum])
    summary = replace(summary, probability=probability, response=response)
    if calibration.dependence is not None:
        summary = members.with_effects(summary, calibration.dependence, offset)
    parts = calibration._replace(prior=prior, offset=offset, narrative=None)._asdict()
    saved = pack(**{name: part for name, part in parts.items() if part is not None})
    return summary.extended(
        groups={"calibration": saved if narrative is None else saved.merge(narrative.saved())},
        diagnostics={} if keep_csmf else {"shift": shifts},
        warnings=unread_warnings(narrative, problem.deaths),
    )


def _limits(spec: Spec, deaths: Observations) -> Float[Tensor, "#death #cause"]:
    return spec.csmf_prior.new_zeros(1, 1) if spec.allowed is None else spec.log_allowed(deaths.cause)


def _chances(
    target: Target, scores: Float[Tensor, "death cause"], more: Float[np.ndarray, "death cause"]
) -> Float[np.ndarray, "death cause"]:
    scores = scores + scores.new_tensor(more)
    return to_numpy(posterior(scores, target.priors(scores)))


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
    beside: Float[Tensor, "#death #cause"],
    offset: Float[Tensor, "symptom"],
    summary: PosteriorSummary,
) -> Float[Tensor, "death cause"] | None:
    """The cut guards against a misfit. Where held-out deaths and the target show none, the target may teach too."""
    if not (target.options.adapt and target.options.cut) or tuple(members.weights) != PLAIN or terms_of(target.spec):
        return None
    logits, beside = members.classes.logits(deaths, target.domain), beside - beside.amax(1, keepdim=True)
    return beside + adaptation.with_learned_profiles(
        logits._replace(profile=logits.profile + offset),
        deaths.answers,
        summary.profile_logit_sd.square() * Trust(len(deaths.cause), target.error).power,
        lambda by_model: target.priors(by_model + beside) * beside.exp(),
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
