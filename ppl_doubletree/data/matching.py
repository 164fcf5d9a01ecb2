"""Matching the labels of deaths to the leaves of a tree."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from ppl_doubletree.data.tree import Tree
from ppl_doubletree.errors import InputError


def leaf_codes(labels: pd.Categorical, tree: Tree, kind: str) -> Int[np.ndarray, "death"]:
    """Each label's position in `tree.leaves`, and -1 for no label. `kind` is "domain" or "cause"."""
    unknown = [label for label in labels.categories if label not in tree.leaves]
    if unknown:
        raise InputError(f"The {kind} {unknown[0]!r} is not a leaf of the {kind} tree.")
    return np.array([*(tree.leaves.index(label) for label in labels.categories), -1])[labels.codes]
