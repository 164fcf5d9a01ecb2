"""The CSMFs' covariance without the cut: CAVI's linear response, about EP's fixed point and with its reaction term."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk, in_input_order
from ppl_doubletree.cavi.intervals.information import Shares
from ppl_doubletree.cavi.intervals.linear_response import Response, response_chunks
from ppl_doubletree.cavi.updates.class_weights import stick_logits
from ppl_doubletree.cavi.updates.profiles import profile_logits
from ppl_doubletree.cavi.updates.stand_ins import CsmfSpread
from ppl_doubletree.cavi.updates.symptom_effects import EffectQuadratic
from ppl_doubletree.ep import logistic
from ppl_doubletree.ep.answers import ByClass
from ppl_doubletree.ep.loop import Settling
from ppl_doubletree.ep.sweep import Cavity
from ppl_doubletree.model.devices import converted
from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.spec import Observations


def movable(share: Tensor, pull: Tensor) -> Tensor:
    """A share that rises loses `pull` times as much score, since the cavity takes it out again. So it rises less.

    This is the reaction term of Thouless, Anderson and Palmer (1977), without which mean field's response diverges.
    """
    return share / (1 + share * pull)


def linear_response(
    run: Settling, deaths: Observations, seed: int, spread: CsmfSpread | None, sites: EffectQuadratic | None = None
) -> Response:
    """Of the stage that has settled on these `deaths`. Under the cut, `sites` stand for the labelled deaths."""
    stage, (state, shares, *_) = run.stage, run.beliefs
    spec, cut = stage.spec, sites is not None
    moving = [movable(r, Cavity(stage, state, chunk, r).pull) for chunk, r in zip(stage.chunks, shares, strict=True)]
    chunks = response_chunks(stage, state, deaths, seed)
    # The response takes its slopes at the means, so those must stand where they give the predictive chances.
    logit, leaves = profile_logits(spec, state), spec.cause_tree.leaves
    increments = state.profile_mean[:, leaves] + logistic.predictive(logit) - logit.mean
    state = state._replace(profile_mean=state.profile_mean.index_copy(1, leaves, increments))
    about = Shares(
        responsibilities=_regrouped(stage.chunks, shares, chunks),
        movable=_regrouped(stage.chunks, moving, chunks),
        stick=logistic.predictive(stick_logits(spec, state)),
    )
    saved = sites if sites is None or spec.has_symptom_effects else Quadratic(sites.precision, sites.linear)
    chunks = chunks if spec.likelihoods else converted(chunks, spec.rough_dtype)
    return Response(spec, state, chunks, cut, stage.background, saved, about, spread)


def _regrouped(chunks: Sequence[Chunk], values: Sequence[ByClass], others: Sequence[Chunk]) -> list[ByClass]:
    """The values of the `chunks`' deaths, for `others` that hold some or all of them."""
    found = []
    for labelled in dict.fromkeys(chunk.labelled for chunk in others):
        kind, parts = zip(
            *(pair for pair in zip(chunks, values, strict=True) if pair[0].labelled == labelled), strict=True
        )
        table = in_input_order(kind, [part.flatten(2, 3) for part in parts], 0)
        rows = torch.cat([chunk.rows.flatten() for chunk in kind]).sort().values[-len(table) :]
        for chunk in (chunk for chunk in others if chunk.labelled == labelled):
            picked = table[torch.searchsorted(rows, chunk.rows.contiguous())] * chunk.weight[..., None]
            found.append(picked.mT.unflatten(2, parts[0].shape[2:4]).contiguous())
    return found
