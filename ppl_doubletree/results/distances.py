"""Cophenetic distances between domains, in memory that is in proportion to their number."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.sparse import csr_array

from ppl_doubletree.data.layout import Layout
from ppl_doubletree.data.limits import check_memory


def distance_tables(
    layout: Layout, slab: Float[np.ndarray, "cause node"], targets: Sequence[str], most_rows: int | None = None
) -> Iterator[pd.DataFrame]:
    """The table `cause, target, source, distance`: from `targets` or else all: whole, or in parts of `most_rows`."""
    tree, n_causes, others = layout.domain_tree, len(layout.causes), len(layout.domains) - 1
    causes, domains = pd.Index(layout.causes), pd.Index(layout.domains)
    rows = domains.get_indexer(targets or domains)
    if most_rows is None:
        most_rows = n_causes * len(rows) * others
        names = max(map(len, causes)) + 2 * max(map(len, domains))
        check_memory(most_rows * (64.0 + names), "The command line writes this table in parts, as dissimilarity.csv.")
    pairs = max(most_rows // max(others, 1), 1)
    cause_step, target_step = max(pairs // len(rows), 1), min(pairs, len(rows))
    edges, paths = slab * tree.lengths, csr_array(tree.ancestry).astype(float)

    def from_target(lengths: Float[np.ndarray, "cause node"], target: int) -> Float[np.ndarray, "cause source"]:
        """The edges above the target alone, plus those above the source alone. Nothing is subtracted."""
        above = tree.ancestry[target]
        distance = lengths[:, above] @ ~tree.ancestry[:, above].T + (paths @ (lengths * ~above).T).T
        return np.delete(distance, target, axis=1)

    for first_cause in range(0, n_causes, cause_step):
        some = slice(first_cause, first_cause + cause_step)
        for first in range(0, len(rows), target_step):
            batch = rows[first : first + target_step]
            sources = np.arange(others) + (np.arange(others) >= batch[:, None])
            yield pd.DataFrame(
                {
                    "cause": causes[some].repeat(sources.size),
                    "target": domains.take(np.tile(batch.repeat(others), len(causes[some]))),
                    "source": domains.take(np.tile(sources.ravel(), len(causes[some]))),
                    "distance": np.stack([from_target(edges[some], target) for target in batch], axis=1).ravel(),
                },
                copy=False,
            )
