"""Accuracy of CSMFs and of individual assignments. A true cause is given as its column in `probabilities`."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

__all__ = ["chance_corrected_concordance", "csmf_accuracy", "interval_score", "log_loss", "top_k_accuracy"]

_SMALLEST_PROBABILITY = 1e-15


def csmf_accuracy(estimate: ArrayLike, truth: ArrayLike) -> float:
    """How close estimated cause fractions are to the true ones (Murray et al. 2011).

    Args:
        estimate: A fraction for each cause. Several rows of them give the mean over the rows.
        truth: The true fractions, in the same order.

    Returns:
        1 - sum|estimate - truth| / (2 (1 - min truth)), which runs from 0 (worst) to 1 (exact).

    Examples:
        >>> round(dt.metrics.csmf_accuracy([0.4, 0.4, 0.2], [0.5, 0.3, 0.2]), 3)
        0.875
    """
    estimate, truth = np.asarray(estimate, dtype=float), np.asarray(truth, dtype=float)
    if truth.shape[-1] == 1:
        return 1.0
    return float(np.mean(1 - np.abs(estimate - truth).sum(-1) / (2 * (1 - truth.min(-1)))))


def interval_score(lower: ArrayLike, upper: ArrayLike, truth: ArrayLike, level: float = 0.95) -> float:
    """How narrow some intervals are, and how seldom they miss (Gneiting and Raftery 2007).

    Args:
        lower: Each interval's lower end.
        upper: Each interval's upper end.
        truth: The true values.
        level: The probability that each interval claims.

    Returns:
        The mean of the width, plus 2 / (1 - level) times the distance by which the truth lies outside. Lower is better,
        and the true quantiles are best on average.

    Examples:
        >>> round(dt.metrics.interval_score([0.1], [0.3], [0.35]), 3)
        2.2
    """
    lower, upper, truth = (np.asarray(values, dtype=float) for values in (lower, upper, truth))
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return float(np.mean(upper - lower + 2 / (1 - level) * miss))


def top_k_accuracy(probabilities: ArrayLike, causes: ArrayLike, k: int = 1) -> float:
    """The share of deaths whose true cause is among the k likeliest. Tied causes share the credit.

    Args:
        probabilities: A row for each death, and a column for each cause.
        causes: Each death's true cause, as the number of its column.
        k: How many of the likeliest causes count.

    Returns:
        A share from 0 to 1.

    Examples:
        >>> dt.metrics.top_k_accuracy([[0.7, 0.3], [0.6, 0.4]], [0, 1])
        0.5
    """
    return float(_credit(np.asarray(probabilities), np.asarray(causes), k).mean())


def chance_corrected_concordance(probabilities: ArrayLike, causes: ArrayLike) -> float:
    """How often each cause is found, corrected for chance (Murray et al. 2011).

    Args:
        probabilities: A row for each death, and a column for each of the C causes.
        causes: Each death's true cause, as the number of its column.

    Returns:
        The mean, over the causes that occur, of (sensitivity - 1/C) / (1 - 1/C). Chance gives 0, and no error 1.

    Examples:
        >>> dt.metrics.chance_corrected_concordance([[0.7, 0.3], [0.6, 0.4]], [0, 1])
        0.0
    """
    probabilities, causes = np.asarray(probabilities), np.asarray(causes)
    if probabilities.shape[1] == 1:
        return float("nan")
    counts = np.bincount(causes)
    sensitivity = np.bincount(causes, _credit(probabilities, causes, 1))[counts > 0] / counts[counts > 0]
    chance = 1 / probabilities.shape[1]
    return float((sensitivity.mean() - chance) / (1 - chance))


def log_loss(probabilities: ArrayLike, causes: ArrayLike) -> float:
    """The error of the probabilities, which punishes confident mistakes.

    Args:
        probabilities: A row for each death, and a column for each cause.
        causes: Each death's true cause, as the number of its column.

    Returns:
        The mean of -ln P(true cause), with probabilities floored at 1e-15.

    Examples:
        >>> round(dt.metrics.log_loss([[0.5, 0.5]], [0]), 3)
        0.693
    """
    probabilities, causes = np.asarray(probabilities), np.asarray(causes)
    return float(-np.log(np.maximum(probabilities[np.arange(len(causes)), causes], _SMALLEST_PROBABILITY)).mean())


def _credit(
    probabilities: Float[np.ndarray, "death cause"], causes: Int[np.ndarray, "death"], k: int
) -> Float[np.ndarray, "death"]:
    of_truth = probabilities[np.arange(len(causes)), causes][:, None]
    return np.clip((k - (probabilities > of_truth).sum(1)) / (probabilities == of_truth).sum(1), 0, 1)
