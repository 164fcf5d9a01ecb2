"""The method "ep": from CAVI's fit to a summary."""

from __future__ import annotations

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.chunks import in_input_order
from ppl_doubletree.cavi.method import CaviFit, drift_warnings
from ppl_doubletree.cavi.schedule.stages import Schedule
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.assignments import assignments
from ppl_doubletree.cavi.updates.sweep import Background, Stage
from ppl_doubletree.cavi.updates.symptom_effects import EffectQuadratic
from ppl_doubletree.ep.loop import Settling, settle
from ppl_doubletree.ep.parameters import means_and_variances
from ppl_doubletree.ep.posterior import observed
from ppl_doubletree.ep.second_stage import assigned, second_stage
from ppl_doubletree.ep.summaries import Learned, judged, log_densities, summary_of, with_densities
from ppl_doubletree.ep.sweep import Beliefs, said_by
from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.problem import Problem, planned
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.settings import Settings

_DRIFT_TOLERANCE = 4e-6
_HELD_COUNTS = (
    "EP holds each cause's number of classes at CAVI's choice, and reports CAVI's probabilities of those numbers, "
    "which are too sure. --method gibbs samples them."
)


def for_ep(spec: Spec, problem: Problem, settings: Settings) -> Spec:
    """The same model. Whatever CAVI's family, EP sums over the indicators if it can, and solves for every effect."""
    options = replace(problem.options, joint_indicators=True)
    return planned(replace(spec, slab_patterns=None, dense=False), options, problem.deaths, settings.plan or {})


def run_ep(problem: Problem, settings: Settings, cavi: CaviFit, progress: Progress | None) -> PosteriorSummary:
    """`cavi` supplies the start, the prior variances, each cause's number of classes and any likelihood terms."""
    spec = replace(cavi.spec, class_count=cavi.summary.class_count[None], class_count_prior=None)
    spec, deaths = for_ep(spec, problem, settings), problem.observations
    schedule = Schedule(problem.options, settings, progress, cavi.changes)
    held_back = (deaths.cause < 0) & problem.options.cut
    learning, targets = deaths.take(~held_back), deaths.take(held_back)

    densities, first = spec.csmf_prior.new_zeros(len(deaths.cause), 2), None
    if len(learning.cause):
        first = _first_stage(spec, cavi.state, learning, schedule)
        learned, densities[~held_back] = _learned(first), log_densities(first)
        # The cavities leave each death in the shared effects, which flatters the deaths by those effects' number.
        densities[~held_back, 0] -= learned.spread.shared_parameters() / len(learning.cause)
    else:
        learned = _from_the_prior(spec, cavi.state)
    if first and not len(targets.cause):
        summary, last = _one_stage(learned, first, problem, schedule), first
    else:
        summary, last = second_stage(learned, targets, schedule)
        densities[held_back] = log_densities(last)

    summary = _with_what_cavi_settled(with_densities(summary, densities), cavi.summary, problem)
    if first:
        summary = judged(replace(summary, class_deaths=_class_deaths(first)), first.sweeps, first.change, settings)
    return cavi.changes.reported(problem, summary, last.stage.spec) if cavi.changes else summary


def _with_what_cavi_settled(summary: PosteriorSummary, start: PosteriorSummary, problem: Problem) -> PosteriorSummary:
    found = [FitWarning(_HELD_COUNTS)] * (problem.spec.class_count_prior is not None)
    if "new_sites" in start.groups:
        names = {"new_sites": start.diagnostics["new_sites"]}
        summary = summary.extended(groups={"new_sites": start.groups["new_sites"]}, diagnostics=names)
    return replace(
        summary.extended(warnings=found),
        class_deaths=start.class_deaths,
        class_count_probability=start.class_count_probability,
        effects=start.effects | summary.effects,
    )


def _first_stage(spec: Spec, state: State, deaths: Observations, schedule: Schedule) -> Settling:
    stage = Stage(spec, make_chunks(spec, [deaths]))
    shares = [assigned.responsibility for assigned in assignments(spec, state, stage.chunks, joint=True)]
    return settle("EP: learning profiles", stage, Beliefs(state, shares), schedule)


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


def _one_stage(learned: Learned, run: Settling, problem: Problem, schedule: Schedule) -> PosteriorSummary:
    """Without the cut, the unlabelled deaths' shares are their probabilities."""
    first, deaths = sum(chunk.labelled for chunk in run.stage.chunks), problem.observations
    chunks, shares = run.stage.chunks[first:], run.beliefs.shares[first:]
    summary = summary_of(learned, deaths, schedule, run if chunks and schedule.settings.correct_intervals else None)
    if not chunks:
        return summary
    summary = replace(summary, probability=in_input_order(chunks, [share.sum(3) for share in shares], 0))
    if not first:
        return summary
    # A rough fit under the cut shows whether the unlabelled deaths have drawn the profiles away.
    rough = schedule.loosened(_DRIFT_TOLERANCE)._replace(changes=None, progress=None)
    labelled = replace(run.stage, chunks=run.stage.chunks[:first]), Beliefs(learned.state, run.beliefs.shares[:first])
    two_stage = assigned(_learned(settle("EP", *labelled, rough)), deaths.take(deaths.cause < 0), rough).beliefs.state
    return summary.extended(warnings=drift_warnings(problem, two_stage.csmf[0], learned.state.csmf[0]))
