"""Whether CAVI has probably starved the causes that it knows least. See `docs/crosscheck.md`."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from ppl_doubletree.cavi.updates.bound import tangent
from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model.diffusion import Moments
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.summary import PosteriorSummary

_MOST_DEATHS, _STEPS = 5000, 10
_LEAST_RATIO = 1.12  # by which the rare causes' share grows without their handicap. It understates the real ratio


def rarest_quarter(labelled: np.ndarray) -> Bool[np.ndarray, "cause"]:
    """Marks the causes with the fewest labelled deaths."""
    return np.argsort(np.argsort(labelled, kind="stable")) < len(labelled) / 4


def rare_shares(problem: Problem, summary: PosteriorSummary) -> tuple[float, float]:
    """The rarest quarter's share of the unlabelled deaths, and roughly what it would be without the handicap.

    CAVI charges every death for the variance of a cause's profile. This hands that charge back, and lets the
    fractions follow.
    """
    logit = Moments(summary.profile_logit_mean, summary.profile_logit_sd**2)
    charge = (tangent(logit).curvature * logit.variance).sum(-1) / 2
    handicap = to_numpy((charge * summary.class_weight.mean(1)).sum(1)).astype(float)
    cause = to_numpy(problem.observations.cause)
    rare = rarest_quarter(np.bincount(cause[cause >= 0], minlength=len(handicap)))
    probability = to_numpy(summary.probability[:: -(-len(summary.probability) // _MOST_DEATHS)]).astype(float)
    before = after = probability.sum(0) + 1
    likelihood: Float[np.ndarray, "death cause"] = probability / before * np.exp(handicap - handicap.max()).clip(1e-100)
    for _ in range(_STEPS):
        after = after * (likelihood.T @ (1 / (likelihood @ after))) + 1
    return before[rare].sum() / before.sum(), after[rare].sum() / after.sum()


def starved_causes(problem: Problem, method: str, summary: PosteriorSummary) -> list[Warning]:
    """The preset robust takes its fractions from a tuned model of its own."""
    if method != "cavi" or problem.options.calibrate or not len(summary.probability):
        return []
    before, after = rare_shares(problem, summary)
    if after < max(_LEAST_RATIO * before, before + 1 / len(summary.probability)):
        return []
    return [
        FitWarning(
            "CAVI has probably starved the rare causes. The quarter of the causes with the fewest labelled deaths get "
            f"{before:.1%} of the unlabelled ones, and the model's own answer is likely to give them clearly more. "
            "Use --method ep."
        )
    ]
