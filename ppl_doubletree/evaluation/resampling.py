"""Redrawing a site's deaths to other cause mixes, so that guessing the usual mix does not pay (Murray et al. 2011)."""

import numpy as np
from jaxtyping import Int


def resample(
    causes: Int[np.ndarray, "death"], generator: np.random.Generator, concentration: float = 1.0
) -> Int[np.ndarray, "death"]:
    """As many rows as there are, drawn with replacement to a Dirichlet mix of the causes that occur."""
    present, position, sizes = np.unique(causes, return_inverse=True, return_counts=True)
    chance = (generator.dirichlet(np.full(len(present), concentration)) / sizes)[position]
    return generator.choice(len(causes), len(causes), p=chance / chance.sum())
