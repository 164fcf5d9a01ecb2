"""A rough classifier for the checks, which must not lean on the fit that they are checking."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float, Int, Int8
from scipy.sparse import csr_array
from scipy.special import softmax

from ppl_doubletree.data.deaths import MISSING, NO, YES, Deaths

_INDEPENDENT_ANSWERS = 25  # what a long interview is taken to be worth, since its questions repeat each other
_MIX_STEPS = 30


def spread_rows(deaths: Deaths, among: Bool[np.ndarray, "death"], most: int) -> Int[np.ndarray, "row"]:
    """At most `most` rows, chosen and ordered by their content, so that the order of a file does not matter."""
    rows = np.flatnonzero(among)
    key = np.zeros(len(rows), np.uint64)
    multipliers = np.random.default_rng(0).integers(2**63, size=len(deaths.symptoms), dtype=np.uint64)
    for start in range(0, len(rows), 2**14):
        part = deaths.answers[rows[start : start + 2**14]][:, np.argsort(deaths.symptoms)]
        key[start : start + 2**14] = (part + 1).astype(np.uint64) @ multipliers
    rows = rows[np.lexsort([deaths.causes.codes[rows], deaths.domains.codes[rows], key])]
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]


def tallies(
    answers: Int8[np.ndarray, "death symptom"], group: Int[np.ndarray, "death"], n_groups: int
) -> Float[np.ndarray, "2 group symptom"]:
    """Each group's numbers of yeses, and of answers."""
    members = csr_array((np.ones(len(group), np.float32), (group, np.arange(len(group)))), (n_groups, len(group)))
    return np.stack([members @ mask.astype(np.float32) for mask in (answers == YES, answers != MISSING)]).astype(float)


def smoothed(counts: Float[np.ndarray, "2 group symptom"]) -> Float[np.ndarray, "group symptom"]:
    """Shares of yes, with one more answer at the share over all groups."""
    yes, asked = counts
    return (yes + (yes.sum(0) + 0.5) / (asked.sum(0) + 1)) / (asked + 1)


def cause_shares(
    answers: Int8[np.ndarray, "death symptom"], cause: Int[np.ndarray, "death"]
) -> tuple[Float[np.ndarray, "cause symptom"], Int[np.ndarray, "cause"]]:
    """The shares of yes of the causes that occur, and their codes."""
    codes, position = np.unique(cause, return_inverse=True)
    return smoothed(tallies(answers, position, len(codes))), codes


def posterior(
    shares: Float[np.ndarray, "cause symptom"], answers: Int8[np.ndarray, "death symptom"], temper: bool = False
) -> Float[np.ndarray, "death cause"]:
    """Under even odds if `temper`, and otherwise under the mix of causes that suits these deaths best."""
    scores = (answers == YES) @ np.log(shares).T + (answers == NO) @ np.log1p(-shares).T
    likelihood = softmax(scores * (min(_INDEPENDENT_ANSWERS / answers.shape[1], 1) if temper else 1), axis=1) + 1e-30
    found = likelihood
    for _ in range(0 if temper else _MIX_STEPS):
        found = likelihood * found.mean(0)
        found /= found.sum(1, keepdims=True)
    return found
