"""Redrawing a site's deaths to other cause mixes, so that guessing the usual mix does not pay (Murray et al. 2011)."""

import numpy as np
from jaxtyping import Int

FEWEST_FOR_OUTBREAK = 20


def resample(causes: Int[np.ndarray, "death"], generator: np.random.Generator) -> Int[np.ndarray, "death"]:
    """As many rows as there are, drawn with replacement to a Dirichlet(1) mix of the causes that occur."""
    present, position, sizes = np.unique(causes, return_inverse=True, return_counts=True)
    chance = (generator.dirichlet(np.ones(len(present))) / sizes)[position]
    return generator.choice(len(causes), len(causes), p=chance / chance.sum())


def outbreaks(
    causes: Int[np.ndarray, "death"], count: int, generator: np.random.Generator
) -> list[tuple[int, Int[np.ndarray, "death"]]]:
    """Each outbreak's cause and rows: half are drawn from that cause, and the rest as they come.

    The causes with enough deaths take turns, in a random order. If there is none, there is no outbreak.
    """
    eligible, half = np.flatnonzero(np.bincount(causes) >= FEWEST_FOR_OUTBREAK), len(causes) // 2
    found = []
    for cause in np.resize(generator.permutation(eligible), count if len(eligible) else 0):
        surge = generator.choice(np.flatnonzero(causes == cause), half)
        found.append((int(cause), np.concatenate([surge, generator.choice(len(causes), len(causes) - half)])))
    return found
