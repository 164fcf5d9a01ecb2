"""Intervals for fractions, and for sums of them."""

import numpy as np
from jaxtyping import Float
from scipy.special import betaincinv

from ppl_doubletree.errors import InputError


def tail_probabilities(level: float) -> tuple[float, float]:
    """The quantiles that bound a central interval."""
    if not 0 < level < 1:
        raise InputError(f"The level of an interval lies between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2, (1 + level) / 2


def beta_interval(
    mean: Float[np.ndarray, "*shape"], variance: Float[np.ndarray, "*shape"], level: float
) -> tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]:
    """The central interval of the Beta with these moments, which is exact for a Dirichlet's margins.

    A very skewed Beta has its mean outside that interval; the interval is then stretched to hold it.
    """
    certain = (variance <= 1e-18) | (mean <= 0) | (mean >= 1)
    centre = np.where(certain, 0.5, mean).astype(float)
    size = np.maximum(centre * (1 - centre) / np.where(certain, 0.1, variance) - 1, 1e-3)
    lower, upper = (betaincinv(centre * size, (1 - centre) * size, tail) for tail in tail_probabilities(level))
    return np.where(certain, mean, np.minimum(lower, mean)), np.where(certain, mean, np.maximum(upper, mean))
