"""Pairs of causes that a domain's answers cannot tell apart, and whose sum is better known than either."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ppl_doubletree.results.intervals import beta_interval
from ppl_doubletree.results.record import FitRecord

_ALIKE = 0.7  # the correlation, over the deaths, between the two causes' probabilities


class ConfusedPair(NamedTuple):
    """Two causes, and the mean and the interval of the sum of their fractions."""

    first: str
    second: str
    mean: float
    lower: float
    upper: float


def confused_pairs(fit: FitRecord, domain: str, level: float = 0.95) -> list[ConfusedPair]:
    """The largest sum first. Whichever deaths may have one of the two may have the other as well."""
    number, causes = fit.layout.domains.index(domain), fit.layout.causes
    probability = fit.tables.probability.values[fit.tables.death_domain.values == number].astype(float)
    if len(probability) < len(causes):
        return []
    scatter = np.cov(probability.T).reshape(len(causes), -1)
    first, second = np.nonzero(np.triu(scatter > _ALIKE * np.sqrt(np.outer(*[scatter.diagonal()] * 2)) + 1e-12, 1))
    sums = np.eye(len(causes))[first] + np.eye(len(causes))[second]
    mean, covariance = sums @ fit.tables.csmf_mean.values[number, 0], fit.tables.csmf_covariance.values[number, 0]
    ends = beta_interval(mean, (sums @ covariance * sums).sum(1), level)
    pairs = (ConfusedPair(causes[a], causes[b], *rest) for a, b, *rest in zip(first, second, mean, *ends, strict=True))
    return sorted(pairs, key=lambda pair: -pair.mean)
