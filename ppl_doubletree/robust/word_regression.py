"""A multinomial regression of cause on the words that the causes use unevenly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array, hstack
from scipy.special import chdtrc

from ppl_doubletree.data.words import FEWEST_DEATHS
from ppl_doubletree.muting import muted

_FALSE_DISCOVERIES = 0.05  # the share of the words kept that the causes may in truth use alike
_EXTRA_USES = 20  # so that a rare word is not the strongest by chance
_PRIOR_SD = 1.5  # of the coefficients
_WORDS_SHOWN, _STANDARD_ERRORS = 10, 3.0  # for a cause; and by which its deaths must use them more than others


class Writing(NamedTuple):
    """Some labelled deaths, and the words that each one's narrative uses."""

    uses: csr_array
    domain: Int[np.ndarray, "death"]
    cause: Int[np.ndarray, "death"]

    def take(self, rows: np.ndarray) -> Writing:
        return Writing(*(part[rows] for part in self))


class WordRegression(NamedTuple):
    """A word's `strength` is how unevenly the causes use it, and 0 if it is left out."""

    strength: Float[np.ndarray, "word"]
    usual_length: float
    coefficients: Float[np.ndarray, "word cause"]

    @classmethod
    def fit(cls, labelled: Writing, n_causes: int) -> WordRegression:
        """Each domain has its own intercepts, so the words learn neither its mix of causes nor who has a narrative."""
        from sklearn.exceptions import ConvergenceWarning  # slow to load, and most fits have no narratives
        from sklearn.linear_model import LogisticRegression

        strength = _strengths(labelled, n_causes)
        found, kept = cls(strength, 1.0, np.zeros((len(strength), n_causes))), np.flatnonzero(strength)
        labelled = labelled.take(found.reads(labelled.uses))
        if len(np.unique(labelled.cause)) < 2:
            return found._replace(strength=0 * strength)
        found = found._replace(usual_length=float(np.median(labelled.uses @ strength**2) ** 0.5))
        design = hstack([found._features(labelled.uses)[:, kept], _marks(labelled.domain)], format="csr")
        regression = LogisticRegression(C=_PRIOR_SD**2, tol=0.1 / len(labelled.cause), max_iter=200)
        with muted(ConvergenceWarning):  # what is left by then is in the intercepts
            slopes = regression.fit(design, labelled.cause).coef_[:, : len(kept)].T
        found.coefficients[np.ix_(kept, regression.classes_)] = slopes if slopes.shape[1] > 1 else slopes * [-0.5, 0.5]
        return found

    def reads(self, used: csr_array) -> Bool[np.ndarray, "death"]:
        return used @ self.strength > 0

    def scores(self, used: csr_array) -> Float[np.ndarray, "death cause"]:
        return self._features(used) @ self.coefficients

    def centred_scores(self, used: csr_array) -> Float[np.ndarray, "death cause"]:
        """Of one site's deaths, around the mean of those that it reads."""
        scores, read = self.scores(used), self.reads(used)
        return (scores - scores.sum(0) / max(read.sum(), 1)) * read[:, None]

    def speaking_words(self, vocabulary: Sequence[str], labelled: Writing) -> list[list[dict[str, Any]]]:
        """For each cause, the words that raise it most, of those that its deaths clearly use more than others do.

        A word's `weight` is what it adds to the cause's log odds in a narrative of the usual length.
        """
        (excess, variance), deaths = _excess_uses(labelled, self.coefficients.shape[1]), labelled.uses.sum(0)
        weight = self.coefficients * self.strength[:, None] / (2**0.5 * self.usual_length)
        weight *= excess > _STANDARD_ERRORS * np.sqrt(variance + 1)
        return [
            [
                {"word": vocabulary[n], "weight": float(of_cause[n]), "deaths": int(deaths[n])}
                for n in np.argsort(-of_cause, kind="stable")[:_WORDS_SHOWN]
                if of_cause[n] > 0
            ]
            for of_cause in weight.T
        ]

    def _features(self, used: csr_array) -> csr_array:
        """A longer narrative says more, but never much more than a usual one."""
        length = np.sqrt(used @ self.strength**2 + self.usual_length**2)
        return csr_array(used * self.strength / length[:, None])


def _strengths(labelled: Writing, n_causes: int) -> Float[np.ndarray, "word"]:
    """The root of a word's excess chi-square for each use. A word that only marks a site has none."""
    from scipy.stats import false_discovery_control

    excess, variance = _excess_uses(labelled, n_causes)
    square, by_chance = ((part / (variance + 1)).sum(1) for part in (excess**2, variance))
    deaths, free = labelled.uses.sum(0), 1 - 1 / n_causes  # the excesses add up to 0
    kept = (deaths >= FEWEST_DEATHS) & (by_chance > 0)
    kept[kept] = false_discovery_control(chdtrc(free * by_chance[kept], free * square[kept])) < _FALSE_DISCOVERIES
    kept &= square > by_chance
    return np.sqrt(np.where(kept, square / by_chance.clip(1e-12) - 1, 0) / (deaths + _EXTRA_USES))


def _excess_uses(labelled: Writing, n_causes: int) -> tuple[Float[np.ndarray, "word cause"], ...]:
    """Each cause's uses beyond its share of its domains' narratives, and their variance by chance (Mantel-Haenszel)."""
    labelled = labelled.take(labelled.uses.sum(1) > 0)
    domains, causes = _marks(labelled.domain), _marks(labelled.cause, n_causes)
    counts = (domains.T @ causes).toarray()
    sizes = counts.sum(1, keepdims=True).clip(1)
    rate = (domains.T @ labelled.uses).toarray() / sizes
    excess = (labelled.uses.T @ causes).toarray() - rate.T @ counts
    return excess, (rate * (1 - rate)).T @ (counts * (1 - counts / sizes))


def _marks(codes: Int[np.ndarray, "death"], count: int = 1) -> csr_array:
    shape = (len(codes), max(count, codes.max(initial=0) + 1))
    return csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape=shape)
