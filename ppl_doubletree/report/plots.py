"""Plots of a fit or of an evaluation.

Each returns a matplotlib Figure that pyplot does not know of: show it in a notebook, or call its `savefig`.
"""

from ppl_doubletree.report.evaluation_plots import calibration, confusion, scores
from ppl_doubletree.report.model_plots import (
    class_counts,
    class_weights,
    dissimilarity,
    elbo,
    profiles,
    slab_probabilities,
)
from ppl_doubletree.report.result_plots import csmf, death_counts

__all__ = [
    "calibration",
    "class_counts",
    "class_weights",
    "confusion",
    "csmf",
    "death_counts",
    "dissimilarity",
    "elbo",
    "profiles",
    "scores",
    "slab_probabilities",
]
