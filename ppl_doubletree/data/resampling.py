"""Redrawing a site's deaths to other cause mixes, so that guessing the usual mix does not pay (Murray et al. 2011)."""

import numpy as np
from jaxtyping import Int


def resample(causes: Int[np.ndarray, "death"], generator: np.random.Generator) -> Int[np.ndarray, "death"]:
    """As many rows as there are, drawn with replacement to a Dirichlet(1) mix of the causes that occur."""
    present, position, sizes = np.unique(causes, return_inverse=True, return_counts=True)
    chance = (generator.dirichlet(np.ones(len(present))) / sizes)[position]
    return generator.choice(len(causes), len(causes), p=chance / chance.sum())
