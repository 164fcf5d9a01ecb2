"""Unlabelled deaths under profiles that they cannot move: the cut's second stage, and every prediction."""

from __future__ import annotations

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.method import changed_share
from ppl_doubletree.cavi.saved_state import add_backgrounds
from ppl_doubletree.cavi.schedule.stages import Schedule
from ppl_doubletree.cavi.speed.arrange import make_chunks, merged
from ppl_doubletree.cavi.updates.assignments import add_evidence
from ppl_doubletree.cavi.updates.class_weights import class_design, stick_logits
from ppl_doubletree.cavi.updates.sweep import Stage
from ppl_doubletree.ep import cut
from ppl_doubletree.ep.collapsed import Urn
from ppl_doubletree.ep.logistic import as_beta
from ppl_doubletree.ep.loop import Settling, limit, settle, working_dtype
from ppl_doubletree.ep.posterior import update_sticks
from ppl_doubletree.ep.summaries import Learned, judged, summary_of
from ppl_doubletree.ep.sweep import Beliefs, said_by, unseen_scores
from ppl_doubletree.model.devices import converted
from ppl_doubletree.model.diffusion import Moments, Quadratic
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.model.spec import Observations
from ppl_doubletree.model.summary import PosteriorSummary, weights_by_size


def assigned(learned: Learned, deaths: Observations, schedule: Schedule) -> Settling:
    """The `deaths` settle their domains' class weights and CSMFs, each scored by its predictive density."""
    spec, background = learned.spec, add_backgrounds(learned.labelled, learned.unlabelled)
    chunks = make_chunks(spec, [deaths])
    chunks = merged(spec, [chunk._replace(cached_scores=unseen_scores(spec, learned.state, chunk)) for chunk in chunks])
    stage = Stage(spec, chunks, profiles="none", shared=False, background=background)
    state = learned.state._replace(csmf=spec.csmf_prior + background.counts)
    shares = [torch.zeros_like(chunk.cached_scores) for chunk in chunks]  # type: ignore[arg-type]
    return settle("EP: assigning causes", stage, Beliefs(state, shares), schedule)


def second_stage(learned: Learned, deaths: Observations, schedule: Schedule) -> tuple[PosteriorSummary, Settling]:
    """Once the `deaths` are `assigned`, each draw of the profiles gives CSMFs and class weights of its own."""
    run, settings = assigned(learned, deaths, schedule), schedule.settings
    spec, said = run.stage.spec, said_by(run.stage, run.beliefs, labelled=False)
    known = spec.csmf_prior + learned.labelled.counts[0] + learned.unlabelled.counts[0]
    learned = learned._replace(spec=spec, state=run.beliefs.state)
    mixed = _mixture(learned, deaths, _urns(run, said.sticks, known, deaths), schedule)
    state = learned.state._replace(csmf=mixed.concentration.mean(0, keepdim=True))
    unlabelled = add_backgrounds(learned.unlabelled, said._replace(counts=state.csmf - known))
    learned = learned._replace(state=state, unlabelled=unlabelled)

    # A changed prior may tie the CSMFs together, which the draws, one population at a time, would not see.
    tied = schedule.changes is not None and schedule.changes.csmf_spread() is not None
    summary = summary_of(learned, deaths, schedule, run if tied and settings.correct_intervals else None)
    if settings.correct_intervals and not tied:
        weights = weights_by_size(spec, (state.csmf[0] - spec.csmf_prior).sum(-1).round())
        summary = replace(summary, csmf_covariance=mixed.covariance(weights))
    # How far the draws take a CSMF from that of the predictive densities. Vague profiles spread the deaths evenly.
    moved = changed_share(run.beliefs.state.csmf[0], state.csmf[0])
    summary = replace(summary, probability=mixed.probability).extended(diagnostics={"dilution": float(moved.max())})
    return judged(summary, run.sweeps, max(run.change, mixed.change), settings), run


def under_saved_csmfs(learned: Learned, deaths: Observations, schedule: Schedule) -> PosteriorSummary:
    """The `deaths` move nothing."""
    probability = _mixture(learned, deaths, None, schedule).probability
    return replace(summary_of(learned, deaths, schedule), probability=probability)


def _urns(
    run: Settling, said: Quadratic, known: Float[Tensor, "domain stratum cause"], deaths: Observations
) -> dict[tuple[int, int], Urn]:
    """What all other deaths say of each population. `said` is what these `deaths` say of the sticks.

    A stick's beta distribution has the logit's mean and variance without the domain's own deaths, and
    then counts those of the other strata. Class weights that differ from death to death have none.
    """
    stage, (state, shares, *_) = run.stage, run.beliefs
    spec, urns = stage.spec, {}
    assert stage.background is not None
    signs = class_design(spec, 1)[0, :, :, : (spec.n_classes - 1) * (not spec.weight_effects)]
    tallies = (chunk.tally(share, known[..., 0].numel())[0] for chunk, share in zip(stage.chunks, shares, strict=True))
    sizes, used = sum(tallies, known.new_zeros(())).unflatten(2, known.shape[:2]), signs.any(1)
    for domain in deaths.domain.unique().tolist():
        others = (torch.arange(spec.n_domains, device=spec.device) != domain)[:, None, None]
        sites = add_evidence(stage.background.sticks, Quadratic(*(part * others for part in said)))
        without = stick_logits(spec, update_sticks(spec, state, sites))
        logit = Moments(*(part[0, domain, :, : signs.shape[2]] for part in without))
        yes, no = as_beta(logit)
        yes, no = torch.where(used, yes, 1)[..., None], torch.where(used, no, 0)[..., None]
        apart = sizes[:, :, domain].sum(2, keepdim=True) - sizes[:, :, domain]
        yes, no = yes + signs.clamp(min=0).mT @ apart, no + (-signs).clamp(min=0).mT @ apart
        for stratum, causes in enumerate(known[domain]):
            urns[domain, stratum] = Urn(causes[:, None], yes[..., stratum, None], no[..., stratum, None])
    return urns


def _mixture(
    learned: Learned, deaths: Observations, urns: dict[tuple[int, int], Urn] | None, schedule: Schedule
) -> cut.Mixture:
    spec, settings = learned.spec, schedule.settings
    if schedule.progress:
        schedule.progress("EP: averaging over draws of the profiles")
    with seeded(settings.seed, spec.device):
        draws = learned.spread.draws(spec.plan.profile_pairs)
    given = converted((spec, deaths, draws, urns, learned.state.csmf[0]), working_dtype(spec, schedule))
    return converted(cut.mixture(*given, limit(settings), settings.max_sweeps), spec.dtype)
