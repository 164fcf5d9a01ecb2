"""The method "ep": from CAVI's fit to a summary."""

from __future__ import annotations

from dataclasses import replace

import torch

from ppl_doubletree.cavi.chunks import in_input_order
from ppl_doubletree.cavi.method import CaviFit
from ppl_doubletree.cavi.schedule.stages import Schedule
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.cavi.updates.assignments import assignments
from ppl_doubletree.cavi.updates.sweep import Stage
from ppl_doubletree.ep.loop import Settling, settle
from ppl_doubletree.ep.posterior import observed
from ppl_doubletree.ep.second_stage import second_stage
from ppl_doubletree.ep.summaries import Learned, judged, left_out_densities, summary_of, with_densities
from ppl_doubletree.ep.sweep import Beliefs, said_by
from ppl_doubletree.model.problem import Problem, planned
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.settings import Settings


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

    stage = Stage(spec, make_chunks(spec, [learning]))
    shares = [assigned.responsibility for assigned in assignments(spec, cavi.state, stage.chunks, joint=True)]
    first = last = settle("EP: learning profiles", stage, Beliefs(cavi.state, shares), schedule)
    learned = _learned(first)

    # The cavities leave a death in the shared effects, which flatters the deaths by the effects' effective number.
    densities = spec.csmf_prior.new_zeros(len(deaths.cause))
    densities[~held_back] = left_out_densities(first) - learned.spread.shared_parameters() / len(learning.cause)
    if len(targets.cause):
        summary, last = second_stage(learned, targets, schedule)
        densities[held_back] = left_out_densities(last)
    else:
        summary = _one_stage(learned, first, deaths, schedule)

    by_class = [chunk.pool(share.sum(-1)) for chunk, share in zip(stage.chunks, first.beliefs.shares, strict=True)]
    summary = replace(
        with_densities(summary, densities),
        class_deaths=torch.cat(by_class).sum(0),
        class_count_probability=cavi.summary.class_count_probability,
        effects=cavi.summary.effects | summary.effects,
    )
    if "new_sites" in cavi.summary.groups:
        names = {"new_sites": cavi.summary.diagnostics["new_sites"]}
        summary = summary.extended(groups={"new_sites": cavi.summary.groups["new_sites"]}, diagnostics=names)
    summary = judged(summary, first.sweeps, first.change, settings)
    return cavi.changes.reported(problem, summary, last.stage.spec) if cavi.changes else summary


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
