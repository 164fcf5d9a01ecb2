"""One population's deaths under known profiles, with its CSMF and its class weights integrated out."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, einsum

from ppl_doubletree.cavi.intervals.linear_response import dirichlet_covariance
from ppl_doubletree.model.sticks import stick_signs

ByCell = Float[Tensor, "draw cause klass death"]

_QUICK_STEPS = 6  # for each full one
_TINY = 1e-9  # deaths, so that a class or a stick that is not in use divides by something


class Urn(NamedTuple):
    """What is known before the deaths are read: a Dirichlet for the CSMF, and a beta distribution for each stick."""

    causes: Float[Tensor, "cause 1"]
    yes: Float[Tensor, "cause stick 1"]
    no: Float[Tensor, "cause stick 1"]

    def weights(self, counts: ByCell) -> ByCell:
        """The chance that one more death has each cause and class, up to a factor. It overwrites the `counts`."""
        reaching = counts.sum(2)
        left = reaching + self.causes
        for yes, no, count in zip(self.yes.unbind(1), self.no.unbind(1), counts.unbind(2), strict=False):
            total, reaching = reaching + (yes + no), reaching.sub_(count)
            count.add_(yes).div_(total).mul_(left)
            left.sub_(count).clamp_(min=0)
        counts[:, :, -1] = left
        return counts


def collapsed(likelihood: ByCell, urn: Urn, tolerance: float, most: int) -> tuple[ByCell, float]:
    """The shares r that are proportional to the likelihood times the urn's weights at n - r; and n's last change.

    Quick steps, which are two matrix products each, hold what a death's own share takes off its weights. Their urn
    has one more death in each place, or they would overshoot where a single death fills a cause or class.
    """
    share, counts = torch.zeros_like(likelihood), torch.zeros_like(likelihood[..., :1])
    fuller = Urn(urn.causes + 1, urn.yes + 1, urn.no + 1)
    for turn in range(1, most + 1):
        share = normalised(urn.weights(torch.sub(counts, share, out=share).clamp_(min=0)).mul_(likelihood))
        before, counts = counts, share.sum(3, keepdim=True)
        change = float((counts - before).sum(2).abs().sum(1).mean()) / (2 * likelihood.shape[3])
        if change <= tolerance or turn == most:
            break
        flat, held, now = share.flatten(1, 2), fuller.weights(before), counts
        for _ in range(_QUICK_STEPS):
            gain = (fuller.weights(now.clone()) / held).flatten(1, 2)
            totals = gain.mT @ flat
            now = (gain * (totals.reciprocal() @ flat.mT).mT).view_as(now)
        counts = now
        flat.mul_(gain).div_(totals)
    return share, change


def fractions_covariance(share: ByCell, urn: Urn) -> Float[Tensor, "draw cause cause"]:
    """The Dirichlet's own covariance, and that of the counts n by linear response (Giordano et al. 2018).

    A tilt h of the log weights moves n by V (h + G n'), where V = diag(n) - r r', n' is that move, and G is the
    weights' slope in n. A stick's part of G is taken at the deaths' own fraction, which keeps the variances positive.
    """
    counts, flat, signs = share.sum(3), share.flatten(1, 2), stick_signs(share.shape[2], share)
    concentration, reaching = counts.sum(2) + urn.causes[:, 0], counts @ signs.abs()
    chance = counts[..., :-1] / reaching.clamp(min=_TINY)
    slope = signs.clamp(min=0) - signs.abs() * chance[:, :, None]
    precision = reaching * chance * (1 - chance) + (urn.yes * urn.no / (urn.yes + urn.no))[..., 0] + _TINY
    G = einsum("bcks,bcls->bckl", slope / precision[:, :, None], slope) + 1 / concentration[..., None, None]
    V = torch.diag_embed(counts.flatten(1)) - flat @ flat.mT
    by_cell = V.unflatten(2, counts.shape[1:])
    feedback = torch.diag_embed(torch.ones_like(V[:, 0])) - einsum("bick,bckl->bicl", by_cell, G).flatten(2)
    moves = torch.linalg.solve_ex(feedback, by_cell.sum(3)).result.unflatten(1, counts.shape[1:]).sum(2)
    total = concentration.sum(1)[:, None, None]
    return dirichlet_covariance(concentration) + (moves + moves.mT) / (2 * total * (total + 1))


def normalised(weights: ByCell) -> ByCell:
    return weights.div_(weights.sum((1, 2), keepdim=True))
