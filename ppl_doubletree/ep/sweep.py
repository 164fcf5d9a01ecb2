"""One pass over the deaths, and the posterior that follows from it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.assignments import add_evidence, assign_jointly, with_limits, with_terms
from ppl_doubletree.cavi.updates.class_weights import update_weight_effects
from ppl_doubletree.cavi.updates.sweep import Background, Stage
from ppl_doubletree.ep import posterior
from ppl_doubletree.ep.answers import AnswerEvidence, AnswerSites, ByClass
from ppl_doubletree.ep.parameters import means_and_variances
from ppl_doubletree.ep.weights import StickEvidence, StickSites, cause_counts, log_fractions
from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.spec import Spec


class Beliefs(NamedTuple):
    """The posterior, and what it was made from: each chunk's shares r, and the sums of the deaths' sites."""

    state: State
    shares: Sequence[ByClass]
    sticks: Quadratic | None = None
    answers: AnswerEvidence | None = None


class Cavity:
    """One chunk's deaths, each against the posterior without its own `share` in it."""

    def __init__(self, stage: Stage, state: State, chunk: Chunk, share: ByClass) -> None:
        spec, moments = stage.spec, means_and_variances(stage.spec, state)
        self.sticks = StickSites(spec, chunk, *moments)
        self.scores = log_fractions(spec, state, chunk, share) + self.sticks.left_out(share)
        if stage.profiles == "none":
            self.scores += unseen_scores(spec, state, chunk) if chunk.cached_scores is None else chunk.cached_scores
            self.pull = share.new_zeros(())
            return
        # The score is taken as linear in the death's own share, between the two ends at which it is known.
        self.answers = AnswerSites(spec, chunk, *moments)
        unseen = self.answers.unseen()
        self.pull = unseen - self.answers.left_out()
        self.scores += with_terms(spec, chunk, with_limits(spec, chunk, unseen.addcmul_(share, self.pull, value=-1)))


def unseen_scores(spec: Spec, state: State, chunk: Chunk) -> ByClass:
    """The scores that stay as they are under the cut."""
    scores = AnswerSites(spec, chunk, *means_and_variances(spec, state)).unseen()
    return with_terms(spec, chunk, with_limits(spec, chunk, scores))


def sweep(
    stage: Stage, beliefs: Beliefs, earlier: Sequence[ByClass], step: float, momentum: float
) -> tuple[Beliefs, Float[Tensor, ""]]:
    """Move every death's shares a `step` towards those that its cavity gives, and then update the posterior.

    They also move by `momentum` times their move from the `earlier` ones. Returns too how far they were from home:
    the mean over the deaths of the total variation.
    """
    spec, state = stage.spec, beliefs.state
    shares, gap, counts = [], state.csmf.new_zeros(()), torch.zeros_like(state.csmf)
    answers: Any = None
    sticks: Any = None
    for chunk, share, before in zip(stage.chunks, beliefs.shares, earlier, strict=True):
        cavity, weight = Cavity(stage, state, chunk, share), chunk.weight[:, :, None, None]
        move = assign_jointly(cavity.scores).responsibility.mul_(weight).sub_(share)
        gap += move.abs().sum() / 2
        share = _on_simplex(share + step * move + momentum * (share - before)) * weight
        shares.append(share)
        counts += cause_counts(spec, chunk, share)
        sticks = _add(sticks, cavity.sticks.evidence(share))
        if stage.profiles != "none":
            answers = _add(answers, cavity.answers.evidence(share))

    sites = posterior.stick_sites(spec, state, sticks, beliefs.sticks)
    if stage.background is not None:
        counts += stage.background.counts
    all_sites = sites if stage.background is None else add_evidence(sites, stage.background.sticks)
    state = posterior.update_sticks(spec, state._replace(csmf=spec.csmf_prior + counts), all_sites)
    if stage.shared and spec.weight_effects:
        state = update_weight_effects(spec, state, sticks.sites)
    if answers is not None:
        state = posterior.update_profiles(spec, state, answers)
    return Beliefs(state, shares, sites, answers), gap / sum(chunk.weight.sum() for chunk in stage.chunks)


def said_by(stage: Stage, beliefs: Beliefs, labelled: bool) -> Background:
    """What the labelled deaths, or the others, say of the CSMFs and the sticks."""
    spec, state = stage.spec, beliefs.state
    moments, counts, sticks = means_and_variances(spec, state), torch.zeros_like(state.csmf), None
    for chunk, share in zip(stage.chunks, beliefs.shares, strict=True):
        if chunk.labelled == labelled:
            counts += cause_counts(spec, chunk, share)
            sticks = _add(sticks, StickSites(spec, chunk, *moments).evidence(share))
    nothing = Quadratic(*[torch.zeros_like(moments[0].stick)] * 2)
    return Background(counts, nothing if sticks is None else posterior.stick_sites(spec, state, sticks, None))


def _on_simplex(share: ByClass) -> ByClass:
    """Momentum may carry a share below zero. The floor also keeps the numbers from turning subnormal, and slow."""
    share = share.clamp_(min=torch.finfo(share.dtype).tiny ** 0.4)
    return share.div_(share.sum((2, 3), keepdim=True))


def _add(total: Any, part: AnswerEvidence | StickEvidence) -> Any:
    return part if total is None else type(part)(add_evidence(total.sites, part.sites), total.lost + part.lost)
