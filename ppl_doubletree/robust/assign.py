"""The unlabelled deaths of each domain: their shift, their offsets, their CSMFs and their probabilities."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from ppl_doubletree.cavi.speed.arrange import canonical_order
from ppl_doubletree.cavi.state import State
from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model.packing import pack, to_numpy
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.robust.coding import LevelCoding
from ppl_doubletree.robust.domains import Domain, with_fractions
from ppl_doubletree.robust.members import FittedModel, Members, dependence_spec
from ppl_doubletree.robust.mixes import posterior
from ppl_doubletree.robust.narrative import Narrative, unread_warnings
from ppl_doubletree.robust.recipe import Recipe
from ppl_doubletree.robust.regression import Regression
from ppl_doubletree.robust.shift import Reference, Shift, measure
from ppl_doubletree.robust.target import Target, shift_of

_SYMPTOMS_NAMED = 10
_MOST_DILUTION = 0.15
_DILUTED = (
    "The labelled deaths are too few to pin the causes' profiles down, which draws the fractions towards an even mix. "
    "A cause that dominates a site may have a much larger share than its interval shows. Compare with --preset paper "
    "--method ep, in which the unlabelled deaths also teach the profiles."
)


class Calibration(NamedTuple):
    """What is saved. `prior` is over causes, for one more death. `offset` is a target's own: its mean and variance.

    `source_excess` is the shift that each held-out source showed, and `sharpness` what each domain's offsets were
    learned under. `term_weight` is that of the likelihood terms' evidence, if there are any.
    """

    weights: Float[Tensor, "member"]
    dependence: State | None
    regression: Regression | None
    reference: Reference
    labelled: Float[Tensor, "domain stratum cause"]
    prior: Float[Tensor, "domain stratum cause"]
    offset: Float[Tensor, "domain 2 symptom"]
    source_excess: Float[Tensor, "source"] | None = None
    sharpness: Float[Tensor, "domain"] | None = None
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


def by_domain(problem: Problem) -> Iterator[tuple[int, Int[Tensor, "death"], Observations]]:
    """Each domain's unlabelled deaths in that order, with their places among all the unlabelled ones."""
    places = (problem.observations.cause < 0).nonzero()[:, 0]
    unlabelled, order = problem.observations.take(places), in_order(problem, places)
    for domain in unlabelled.domain.unique().tolist():
        rows = order[unlabelled.domain[order] == domain]
        yield domain, rows, unlabelled.take(rows)


def assign(
    calibration: Calibration, recipe: Recipe, problem: Problem, summary: PosteriorSummary, keep_csmf: bool
) -> PosteriorSummary:
    """The summary with the unlabelled deaths' probabilities and, unless `keep_csmf`, their domains' CSMFs."""
    assert calibration.source_excess is not None and calibration.sharpness is not None
    members = members_of(calibration, problem, summary)
    narrative, texts = calibration.narrative, problem.deaths.narratives
    prior, offset, sharpness = (part.clone() for part in (calibration.prior, calibration.offset, calibration.sharpness))
    probability, response, shifts = torch.empty_like(summary.probability), [1.0] * problem.spec.n_domains, {}
    by_classes = class_scores(problem, summary)
    for number, rows, deaths in by_domain(problem):
        scores, target = source_scores(calibration, members, deaths, by_classes[rows]), None
        if not keep_csmf:
            seen = measure(calibration.reference, members.coding.for_shift(deaths), members.coding.question)
            shift = shift_of(seen.excess, calibration.source_excess.tolist(), recipe)
            domain = Domain.of(problem, deaths, calibration.labelled)
            target = Target.of(domain, scores, shift, members.classes_hold, recipe)
            response[number], sharpness[number] = 1 - target.shrinkage, target.trusted.sharpness
            record = shift_record(seen, len(rows), target.worth, problem.layout.symptoms)
            shifts[problem.layout.domains[number]] = record | {"shift": shift}
        if narrative is not None and texts is not None:
            chances = None if target is None else partial(_chances, target, scores)
            written = texts[~problem.deaths.labelled][to_numpy(rows)]
            scores = scores + scores.new_tensor(narrative.evidence(written, number, chances))
        if target is not None:
            offset[number] = target.offsets(members.lead, deaths, scores)
        scores += members.offset_effect(deaths, number, offset[number, 0]) / sharpness[number]
        if target is not None:
            found = target.fractions(scores)
            summary, prior[number] = with_fractions(summary, number, found), found.prior
        probability[rows] = posterior(scores, prior[number, deaths.stratum])
    summary = replace(summary, probability=probability, response=response)
    diluted = [FitWarning(_DILUTED)] * (summary.diagnostics.get("dilution", 0) > _MOST_DILUTION)
    summary = summary.extended(warnings=[*diluted, *unread_warnings(narrative, problem.deaths)])
    return with_results(summary, members, calibration._replace(prior=prior, offset=offset, sharpness=sharpness), shifts)


def with_results(
    summary: PosteriorSummary, members: Members, calibration: Calibration, shifts: dict[str, Any]
) -> PosteriorSummary:
    """With the effects, the domains' shifts, and what is saved."""
    if calibration.dependence is not None:
        summary = members.with_effects(summary, calibration.dependence, calibration.offset)
    narrative, parts = calibration.narrative, calibration._replace(narrative=None)._asdict()
    saved = pack(**{name: part for name, part in parts.items() if part is not None})
    return summary.extended(
        groups={"calibration": saved if narrative is None else saved.merge(narrative.saved())},
        diagnostics={"shift": shifts},
    )


def limits(spec: Spec, deaths: Observations) -> Float[Tensor, "#death #cause"]:
    return spec.csmf_prior.new_zeros(1, 1) if spec.allowed is None else spec.log_allowed(deaths.cause)


def class_scores(problem: Problem, summary: PosteriorSummary) -> Float[Tensor, "unlabelled cause"]:
    """CAVI gives log-likelihoods. EP's are what its probabilities have beside its CSMFs, so they keep its doubt."""
    if summary.log_likelihood is not None:
        return summary.log_likelihood
    deaths, tiny = problem.observations, torch.finfo(summary.probability.dtype).tiny
    csmf = summary.csmf_mean[:, -problem.spec.n_strata :][deaths.domain, deaths.stratum][deaths.cause < 0]
    return (summary.probability / csmf).clamp_(min=tiny).log_()


def source_scores(
    calibration: Calibration, members: Members, deaths: Observations, by_classes: Float[Tensor, "death cause"]
) -> Float[Tensor, "death cause"]:
    """One domain's log-likelihoods, from all that is known of each death but its narrative."""
    beside = limits(members.classes.spec, deaths)
    if calibration.term_weight is not None:
        terms = members.classes.term_evidence(deaths, int(deaths.domain[0]))
        by_classes, beside = by_classes - terms, beside + calibration.term_weight * terms
    return members.log_likelihood(deaths, by_classes) + beside


def _chances(
    target: Target, scores: Float[Tensor, "death cause"], more: Float[np.ndarray, "death cause"]
) -> Float[np.ndarray, "death cause"]:
    scores = scores + scores.new_tensor(more)
    return to_numpy(posterior(scores, target.fractions(scores).prior[target.domain.stratum]))


def shift_record(shift: Shift, deaths: int, worth: float, symptoms: tuple[str, ...]) -> dict[str, Any]:
    furthest = (-abs(shift.departure)).argsort(kind="stable")[:_SYMPTOMS_NAMED].tolist()
    return {
        "ratio": shift.ratio,
        "excess": shift.excess,
        "deaths": deaths,
        "worth": worth,
        "symptoms": [
            {"symptom": symptoms[j], "observed": float(shift.observed[j]), "expected": float(shift.expected[j])}
            for j in furthest
            if shift.departure[j]
        ],
    }
