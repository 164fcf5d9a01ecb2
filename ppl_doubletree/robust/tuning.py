"""What the held-out deaths teach: how to weigh the members, and any further evidence."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy.optimize import brentq, minimize
from scipy.special import log_softmax, softmax
from torch import Tensor

from ppl_doubletree.model.packing import all_to_numpy
from ppl_doubletree.model.spec import marks
from ppl_doubletree.robust.folds import HeldOut
from ppl_doubletree.robust.members import CLASSES, PLAIN
from ppl_doubletree.robust.mixes import smoothed_mix

_WEIGHT_SD = 0.5  # of further evidence's weight, around its usual one


def stack(units: Sequence[HeldOut]) -> tuple[float, ...]:
    """The members' weights that minimise the held-out log loss, or `PLAIN` if the classes hold as they are.

    The dependence and the regression are too alike to be told apart, and share a weight. An absent member scores 0.
    The weights add up to at most 1, since no new site is easier than the held-out deaths.
    """
    scores = [unit.log_likelihood - unit.log_likelihood.amax(1, keepdim=True) for unit in units]
    return _best_weights(*_together(units, scores))


def further_weight(
    units: Sequence[HeldOut],
    so_far: Sequence[Float[Tensor, "_ cause"]],
    evidence: Sequence[Float[Tensor, "_ cause"]],
    usual: float,
) -> float:
    """The weight, from 0 to 1, of more `evidence` about each unit: the `usual` one, as far as the units cannot tell."""
    if not units:
        return usual
    score, prior, cause = _together(units, [torch.stack(pair, -1) for pair in zip(so_far, evidence, strict=True)])
    (first, more), true = np.moveaxis(score.astype(float), -1, 0), (np.arange(len(cause)), cause)

    def slope(weight: float) -> float:
        chance = softmax(first + weight * more + prior, axis=1)
        return more[true].sum() - (chance * more).sum() - (weight - usual) / _WEIGHT_SD**2

    return 0.0 if slope(0) <= 0 else 1.0 if slope(1) >= 0 else float(brentq(slope, 0, 1))


def _together(units: Sequence[HeldOut], scores: Sequence[Tensor]) -> list[np.ndarray]:
    """The scores, the log of their unit's mix, and the causes, of the deaths whose cause their fold had seen."""
    priors, causes, seen = [], [], []
    for unit in units:
        cause, n_causes = unit.deaths.cause, unit.log_likelihood.shape[1]
        mix = smoothed_mix(marks(cause, n_causes, unit.log_likelihood.dtype).sum(0))
        priors.append(mix.log().expand(len(cause), -1))
        causes.append(cause)
        seen.append(unit.training_counts.sum((0, 1))[cause] > 0)
    *parts, kept = all_to_numpy(map(torch.cat, (list(scores), priors, causes, seen)))
    return [part[kept] for part in parts]


def _best_weights(
    score: Float[np.ndarray, "death cause member"],
    prior: Float[np.ndarray, "death cause"],
    cause: Int[np.ndarray, "death"],
) -> tuple[float, ...]:
    if len(cause) < 2:
        return PLAIN
    plain, score, true = np.array(PLAIN), score.astype(float), (np.arange(len(cause)), cause)
    others = score.any((0, 1)) * (1 - plain)
    pair = np.stack([plain, others / max(others.sum(), 1)])
    paired = score @ pair.T

    def log_chances(two: Float[np.ndarray, "2"]) -> Float[np.ndarray, "death cause"]:
        return log_softmax(paired @ two + prior, axis=1)

    def loss_and_slope(two: Float[np.ndarray, "2"]) -> tuple[float, np.ndarray]:
        found = log_chances(two)
        return -found[true].mean(), np.tensordot(np.exp(found), paired) / len(cause) - paired[true].mean(0)

    two = minimize(loss_and_slope, [0.25, 0.25], jac=True, bounds=[(0, 2)] * 2).x
    two = two / max((two @ pair).sum(), 1)
    best, gain = two @ pair, (log_chances(two) - log_chances(np.array([1.0, 0.0])))[true]
    # Classes that outweigh each rival are overconfident only because a fold has fewer deaths to learn from.
    hold = best.argmax() == CLASSES if others.any() else gain.mean() <= 2 * gain.std(ddof=1) / len(gain) ** 0.5
    return PLAIN if hold else tuple(best.tolist())
