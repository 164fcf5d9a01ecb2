"""A domain tree from domain-level covariates, by hierarchical clustering."""

import numpy as np
from jaxtyping import Float

from ppl_doubletree.data.limits import check_count
from ppl_doubletree.data.matching import fold
from ppl_doubletree.data.tree import Tree
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.cells import is_number
from ppl_doubletree.readers.trees.newick import name_groups
from ppl_doubletree.readers.trees.tables import Grid, in_file

# Identical domains join at height 0, and an edge must have a positive length: this share of the root's height.
_SHORTEST_EDGE = 0.01


def _standardised(grid: Grid) -> tuple[list[str], Float[np.ndarray, "domain covariate"]]:
    """The domains in sorted order, so that ties never depend on the order of rows, and their z-scores."""
    title = next((name for name in grid.columns if fold(name) in ("domain", "site")), next(iter(grid.columns)))
    domains, seen = grid.columns[title], set()
    check_count("domains", len(domains), grid.name)
    if fold(title) not in ("domain", "site") and all(map(is_number, domains)):
        raise InputError(f"{grid.name} has no column of domain names. Add one, called domain.")
    for position, domain in enumerate(map(fold, domains)):
        if not domain or domain in seen:
            problem = f"{domains[position]!r} is listed twice" if domain else "the domain is empty"
            raise InputError(f"{grid.place(position)}: {problem}. Give each domain one row.")
        seen.add(domain)
    columns = []
    for name in sorted(grid.columns.keys() - {title, ""}, key=fold):
        values = grid.numbers(name, "Domains are clustered by numbers: code the column as 0 and 1, or remove it.")
        if None in values:
            raise InputError(f"{grid.place(values.index(None))}, column {name!r} is missing. Fill it in.")
        if len(set(values)) > 1:
            columns.append(values)
    if not columns:
        raise InputError(f"{grid.name} needs two or more domains, and a numeric column in which they differ.")
    order = sorted(range(len(domains)), key=domains.__getitem__)
    matrix = np.array(columns).T[order]
    matrix /= np.abs(matrix).max(axis=0)
    return sorted(domains), (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)


def tree_of_covariates(grid: Grid) -> Tree:
    """Ward's dendrogram of the standardised covariates. Lengths are differences in height, scaled to a mean of 1."""
    from scipy.cluster.hierarchy import linkage

    domains, scores = _standardised(grid)
    merges = linkage(scores, method="ward")
    heights = np.concatenate([np.zeros(len(domains)), merges[:, 2]]) / merges[-1, 2]
    parent_of = {int(child): len(domains) + step for step, pair in enumerate(merges[:, :2]) for child in pair}
    # Joins at one height are one group: their order is an accident of the algorithm.
    for node in sorted(parent_of, reverse=True):
        above = parent_of[node]
        if above in parent_of and heights[parent_of[above]] - heights[above] < 1e-9:
            parent_of[node] = parent_of[above]
    kept = [*range(len(domains)), *sorted(set(parent_of.values()))]
    position = {node: index for index, node in enumerate(kept)}
    parents = [position[parent_of[node]] if node in parent_of else -1 for node in kept]
    names = name_groups([domains[node] if node < len(domains) else "" for node in kept], parents)
    lengths = np.array([max(heights[parent_of[node]] - heights[node], _SHORTEST_EDGE) for node in kept[:-1]])
    with in_file(grid.name):
        return Tree.from_edges(
            [(names[parent], name) for parent, name in zip(parents[:-1], names, strict=False)],
            dict(zip(names, (lengths / lengths.mean()).tolist(), strict=False)),
        )
