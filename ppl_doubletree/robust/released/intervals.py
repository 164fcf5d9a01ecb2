"""Format 2's covariance of a CSMF. A cause's variance follows how much of it the deaths' answers leave in doubt."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.intervals.linear_response import dirichlet_covariance
from ppl_doubletree.robust.mixes import posterior, shares, smoothed_mix
from ppl_doubletree.robust.released.fractions import Estimate, Trust

_SOURCES_POWER = 1.25  # several sources average out each one's own habits
_LEAST_CONFUSION = 1e-6


class Spread(NamedTuple):
    """With the causes taken as known; with them unknown but the model right; and what a shift adds to that."""

    known: Float[Tensor, "cause cause"]
    unknown: Float[Tensor, "cause cause"]
    transfer: Float[Tensor, "cause cause"]


def spread(
    log_likelihood: Float[Tensor, "death cause"],
    found: Estimate,
    dirichlet: Float[Tensor, "cause"],
    sources: Float[Tensor, "cause"],
    trust: Trust,
    n_sources: float,
) -> Spread:
    """`sources` are the counts of labelled deaths. The CSMF is the deaths' own mix, and they a sample of their site."""
    mean, n = found.mean, max(len(log_likelihood), 1)
    known = dirichlet_covariance(mean * (len(log_likelihood) + dirichlet.sum()))
    assigned = posterior(log_likelihood, found.prior)
    together = assigned.T @ assigned / n
    doubt = together.sum(1).diag() - together

    def mix_covariance(worth: float | Tensor) -> Tensor:
        """Of the deaths' causes: given the CSMF, and through it if they are worth so many. No mix is relied on."""
        weak = (dirichlet + dirichlet.sum() * mean) / 2
        return doubt / n + doubt @ torch.linalg.solve_ex(weak.diag() + worth * together, doubt).result

    noise = mean.square() @ (1 / (sources + 1))  # of the profiles, which came from a sample too
    error = trust.error / n_sources**_SOURCES_POWER
    unknown = mix_covariance(n)
    transfer = mix_covariance(1 / (1 / n + noise + error)) - unknown

    # Shrinkage understates a cause that has risen. The priors disagree too, most of all about an outbreak.
    rise = (mean - smoothed_mix(sources)).clamp(min=0)
    extra = (1 - trust.power) * (rise**2 * doubt.diag() / mean + found.chance @ (found.means - mean).square())
    # What one cause gains, those that it is mistaken for lose.
    confused = together - together.diag().diag() + _LEAST_CONFUSION * (mean.outer(mean) - mean.square().diag())
    trade = torch.ones_like(mean).diag() - shares(confused)
    return Spread(known, known + unknown, transfer + trade.T @ (extra[:, None] * trade))
