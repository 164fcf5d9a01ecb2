"""The method "ep": from CAVI's fit to a summary."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.chunks import in_input_order
from ppl_doubletree.cavi.method import CaviFit, drift_warnings
from ppl_doubletree.cavi.schedule.stages import Schedule
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.cavi.state import State, blank_state
from ppl_doubletree.cavi.updates.assignments import assignments
from ppl_doubletree.cavi.updates.profiles import profile_logits, update_profiles
from ppl_doubletree.cavi.updates.sweep import Background, Stage
from ppl_doubletree.cavi.updates.symptom_effects import EffectQuadratic
from ppl_doubletree.ep.arrangement import can_rearrange, can_search, counted, rearranged
from ppl_doubletree.ep.loop import Settling, settle
from ppl_doubletree.ep.parameters import means_and_variances
from ppl_doubletree.ep.posterior import observed
from ppl_doubletree.ep.second_stage import assigned, second_stage
from ppl_doubletree.ep.summaries import Learned, judged, log_densities, summary_of, with_densities
from ppl_doubletree.ep.sweep import Beliefs, said_by
from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model.devices import converted
from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.problem import Problem, planned
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.settings import Settings

_START_TOLERANCE = 4e-6
_SURE = 100.0  # the precision of a start's profiles
_HELD_COUNTS = (
    "EP holds each cause at its likeliest number of classes, so the results leave out any doubt about those. Their "
    "probabilities {}. --method gibbs samples the numbers."
)
_WHOSE = {True: "are a rough estimate from the labelled deaths", False: "are CAVI's"}


def for_ep(spec: Spec, problem: Problem, settings: Settings) -> Spec:
    """The same model. Whatever CAVI's family, EP sums over the indicators if it can, and solves for every effect."""
    options = replace(problem.options, joint_indicators=True)
    return planned(replace(spec, slab_patterns=None, dense=False), options, problem.deaths, settings.plan or {})


def run_ep(problem: Problem, settings: Settings, cavi: CaviFit, progress: Progress | None) -> PosteriorSummary:
    """`cavi` supplies the start, the prior variances and any likelihood terms."""
    spec = replace(cavi.spec, class_count=cavi.summary.class_count[None], class_count_prior=None)
    spec, deaths, state = for_ep(spec, problem, settings), problem.observations, cavi.state
    schedule, prior = Schedule(problem.options, settings, progress, cavi.changes), problem.spec.class_count_prior
    count_probability, labelled = cavi.summary.class_count_probability, deaths.take(deaths.cause >= 0)
    recounts = prior is not None and len(labelled.cause) > 0 and can_search(spec) and not cavi.changes
    if recounts:
        logit, count_probability = _searched(counted, spec, state, labelled, settings.seed, prior)
        spec = replace(spec, class_count=count_probability.argmax(1)[None] + 1)
        state = _at_profiles(spec, state, logit)
    held_back = (deaths.cause < 0) & problem.options.cut
    learning, targets = deaths.take(~held_back), deaths.take(held_back)

    densities, first, drift = spec.csmf_prior.new_zeros(len(deaths.cause), 2), None, []
    if 0 < int((learning.cause < 0).sum()) < len(learning.cause):
        state = _start_from_the_cut(spec, state, deaths, schedule)
        first = _settled(spec, state, deaths, schedule)
        drift = drift_warnings(problem, state.csmf[0], first.beliefs.state.csmf[0])
    elif len(learning.cause):
        first = _settled(spec, _arranged(spec, state, learning, settings.seed), learning, schedule)
    if first:
        learned, densities[~held_back] = _learned(first), log_densities(first)
        # The cavities leave each death in the shared effects, which flatters the deaths by those effects' number.
        densities[~held_back, 0] -= learned.spread.shared_parameters() / len(learning.cause)
    else:
        learned = _from_the_prior(spec, cavi.state)
    if first and not len(targets.cause):
        summary, last = _one_stage(learned, first, deaths, schedule).extended(warnings=drift), first
    else:
        summary, last = second_stage(learned, targets, schedule)
        densities[held_back] = log_densities(last)

    summary = _with_what_cavi_settled(with_densities(summary, densities), cavi.summary)
    held = [FitWarning(_HELD_COUNTS.format(_WHOSE[recounts]))] * (prior is not None)
    summary = replace(summary.extended(warnings=held), class_count_probability=count_probability)
    if first:
        summary = judged(replace(summary, class_deaths=_class_deaths(first)), first.sweeps, first.change, settings)
    return cavi.changes.reported(problem, summary, last.stage.spec) if cavi.changes else summary


def _with_what_cavi_settled(summary: PosteriorSummary, start: PosteriorSummary) -> PosteriorSummary:
    if "new_sites" in start.groups:
        names = {"new_sites": start.diagnostics["new_sites"]}
        summary = summary.extended(groups={"new_sites": start.groups["new_sites"]}, diagnostics=names)
    return replace(summary, class_deaths=start.class_deaths, effects=start.effects | summary.effects)


def _searched(
    search: Callable[..., Any], spec: Spec, state: State, labelled: Observations, seed: int, *more: Any
) -> Any:
    given = spec, make_chunks(spec, [labelled]), state.taus, profile_logits(spec, state).mean, *more
    with seeded(seed, spec.device):
        return converted(search(*converted(given, spec.rough_dtype)), spec.dtype)


def _at_profiles(spec: Spec, state: State, logit: Float[Tensor, "1 cause klass symptom"]) -> State:
    blank = blank_state(spec, 1).with_taus(state.taus)._replace(csmf=state.csmf)
    return update_profiles(spec, blank, Quadratic(torch.full_like(logit, _SURE), _SURE * logit))


def _arranged(spec: Spec, state: State, deaths: Observations, seed: int) -> State:
    """The state, but with the best arrangement of the classes that a search finds, if the `deaths` are labelled."""
    if not can_rearrange(spec) or (deaths.cause < 0).any():
        return state
    return _at_profiles(spec, state, _searched(rearranged, spec, state, deaths, seed))


def _start_from_the_cut(spec: Spec, state: State, deaths: Observations, schedule: Schedule) -> State:
    """A rough two-stage fit. In CAVI's own, the unlabelled deaths have already gathered in the best-known causes."""
    rough = schedule.loosened(_START_TOLERANCE)._replace(changes=None)
    labelled, targets = deaths.take(deaths.cause >= 0), deaths.take(deaths.cause < 0)
    state = _arranged(spec, state, labelled, schedule.settings.seed)
    run = _settled(spec, state, labelled, rough, "EP: a start from the labelled deaths")
    return assigned(_learned(run), targets, rough).beliefs.state


def _settled(
    spec: Spec, state: State, deaths: Observations, schedule: Schedule, task: str = "EP: learning profiles"
) -> Settling:
    stage = Stage(spec, make_chunks(spec, [deaths]))
    shares = [assigned.responsibility for assigned in assignments(spec, state, stage.chunks, joint=True)]
    return settle(task, stage, Beliefs(state, shares), schedule)


def _from_the_prior(spec: Spec, state: State) -> Learned:
    """Under the cut with no labelled death, where CAVI's profiles are the prior's and there are no effects."""
    mean, _ = means_and_variances(spec, state)
    profile, stick = torch.zeros_like(mean.profile), torch.zeros_like(mean.stick)
    shared, by_cause = mean.shared_effect, mean.cause_effect
    sites = EffectQuadratic(
        profile, profile, profile[..., None][..., :0], shared.diag_embed(), shared, by_cause.diag_embed(), by_cause
    )
    nothing = Background(torch.zeros_like(state.csmf), Quadratic(stick, stick))
    return Learned(spec, state, sites, nothing, nothing)


def _class_deaths(run: Settling) -> Float[Tensor, "cause klass"]:
    pairs = zip(run.stage.chunks, run.beliefs.shares, strict=True)
    return torch.cat([chunk.pool(share.sum(-1)) for chunk, share in pairs]).sum(0)


def _learned(run: Settling) -> Learned:
    assert run.beliefs.answers is not None
    labelled, unlabelled = (said_by(run.stage, run.beliefs, labelled) for labelled in (True, False))
    return Learned(run.stage.spec, run.beliefs.state, observed(run.beliefs.answers), labelled, unlabelled)


def _one_stage(learned: Learned, run: Settling, deaths: Observations, schedule: Schedule) -> PosteriorSummary:
    """Without the cut, the unlabelled deaths' shares are their probabilities."""
    first = sum(chunk.labelled for chunk in run.stage.chunks)
    chunks, shares = run.stage.chunks[first:], run.beliefs.shares[first:]
    summary = summary_of(learned, deaths, schedule, run if chunks and schedule.settings.correct_intervals else None)
    if not chunks:
        return summary
    return replace(summary, probability=in_input_order(chunks, [share.sum(3) for share in shares], 0))
