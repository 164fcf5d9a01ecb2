"""Accuracy of CSMFs and of individual assignments. A true cause is given as its column in `probabilities`."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

__all__ = ["chance_corrected_concordance", "csmf_accuracy", "interval_score", "log_loss", "top_k_accuracy"]

_SMALLEST_PROBABILITY = 1e-15


def csmf_accuracy(estimate: ArrayLike, truth: ArrayLike) -> float:
    """1 - sum|estimate - truth| / (2 (1 - min truth)), from 0 (worst) to 1 (Murray et al. 2011).

    Both list the causes in the same order. Rows of CSMFs give the mean over rows.
    """
    estimate, truth = np.asarray(estimate, dtype=float), np.asarray(truth, dtype=float)
    if truth.shape[-1] == 1:
        return 1.0
    return float(np.mean(1 - np.abs(estimate - truth).sum(-1) / (2 * (1 - truth.min(-1)))))


def interval_score(lower: ArrayLike, upper: ArrayLike, truth: ArrayLike, level: float = 0.95) -> float:
    """The mean over intervals of the width, plus 2 / (1 - level) times the distance by which the truth lies outside.

    Lower is better, and the true quantiles are best on average (Gneiting and Raftery 2007).
    """
    lower, upper, truth = (np.asarray(values, dtype=float) for values in (lower, upper, truth))
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return float(np.mean(upper - lower + 2 / (1 - level) * miss))


def top_k_accuracy(probabilities: ArrayLike, causes: ArrayLike, k: int = 1) -> float:
    """The share of deaths whose true cause is among the k likeliest. Tied causes share the credit."""
    return float(_credit(np.asarray(probabilities), np.asarray(causes), k).mean())


def chance_corrected_concordance(probabilities: ArrayLike, causes: ArrayLike) -> float:
    """The mean, over the causes that occur, of (sensitivity - 1/C) / (1 - 1/C) (Murray et al. 2011)."""
    probabilities, causes = np.asarray(probabilities), np.asarray(causes)
    if probabilities.shape[1] == 1:
        return float("nan")
    counts = np.bincount(causes)
    sensitivity = np.bincount(causes, _credit(probabilities, causes, 1))[counts > 0] / counts[counts > 0]
    chance = 1 / probabilities.shape[1]
    return float((sensitivity.mean() - chance) / (1 - chance))


def log_loss(probabilities: ArrayLike, causes: ArrayLike) -> float:
    """The mean of -ln P(true cause), with probabilities floored at 1e-15."""
    probabilities, causes = np.asarray(probabilities), np.asarray(causes)
    return float(-np.log(np.maximum(probabilities[np.arange(len(causes)), causes], _SMALLEST_PROBABILITY)).mean())


def _credit(
    probabilities: Float[np.ndarray, "death cause"], causes: Int[np.ndarray, "death"], k: int
) -> Float[np.ndarray, "death"]:
    of_truth = probabilities[np.arange(len(causes)), causes][:, None]
    return np.clip((k - (probabilities > of_truth).sum(1)) / (probabilities == of_truth).sum(1), 0, 1)
