"""A domain tree from domain-level covariates, by hierarchical clustering."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ppl_doubletree.data.cells import is_number
from ppl_doubletree.data.edges.tables import Edges, TreeTable
from ppl_doubletree.data.limits import check_count
from ppl_doubletree.data.matching import fold
from ppl_doubletree.errors import InputError

# Identical domains join at height 0, and an edge must have a positive length: this share of the root's height.
_SHORTEST_EDGE = 0.01


def name_groups(names: Sequence[str], parents: Sequence[int]) -> list[str]:
    """Name each unnamed inner node after its leaves, as in "AP+UP", so that no name depends on the file's order."""
    leaves: list[list[str]] = [[] for _ in names]
    depths = [0] * len(names)
    for leaf in sorted(set(range(len(names))) - set(parents), key=names.__getitem__):
        path = [leaf]
        while parents[path[-1]] >= 0:
            path.append(parents[path[-1]])
        for depth, node in enumerate(reversed(path)):
            leaves[node].append(names[leaf])
            depths[node] = depth
    named, taken = list(names), set(map(fold, names))
    for node in sorted((node for node, name in enumerate(names) if not name), key=depths.__getitem__):
        below = leaves[node]
        name = "+".join(below) if len(below) <= 3 else f"{below[0]}+{len(below) - 1} more"
        name = name if depths[node] else "root"
        while fold(name) in taken:
            name = f"_{name}"
        taken.add(fold(name))
        named[node] = name
    return named


def _standardised(table: TreeTable) -> tuple[list[str], Float[np.ndarray, "domain covariate"]]:
    """The domains in sorted order, so that ties never depend on the order of rows, and their z-scores."""
    title = next((name for name in table.columns if fold(name) in ("domain", "site")), next(iter(table.columns)))
    domains, seen = table.columns[title], set()
    check_count("domains", len(domains), table.name)
    if fold(title) not in ("domain", "site") and all(map(is_number, domains)):
        raise InputError(f"{table.name} has no column of domain names. Add one, called domain.")
    for position, domain in enumerate(map(fold, domains)):
        if not domain or domain in seen:
            problem = f"{domains[position]!r} is listed twice" if domain else "the domain is empty"
            raise InputError(f"{table.place(position)}: {problem}. Give each domain one row.")
        seen.add(domain)
    columns = []
    for name in sorted(table.columns.keys() - {title, ""}, key=fold):
        values = table.numbers(name, "Domains are clustered by numbers: code the column as 0 and 1, or remove it.")
        if None in values:
            raise InputError(f"{table.place(values.index(None))}, column {name!r} is missing. Fill it in.")
        if len(set(values)) > 1:
            columns.append(values)
    if not columns:
        raise InputError(f"{table.name} needs two or more domains, and a numeric column in which they differ.")
    order = sorted(range(len(domains)), key=domains.__getitem__)
    matrix = np.array(columns).T[order]
    matrix /= np.abs(matrix).max(axis=0)
    return sorted(domains), (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)


def edges_of_covariates(table: TreeTable) -> Edges:
    """Ward's dendrogram of the standardised covariates. Lengths are differences in height, scaled to a mean of 1."""
    from scipy.cluster.hierarchy import linkage

    domains, scores = _standardised(table)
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
    pairs = [(names[parent], name) for parent, name in zip(parents[:-1], names, strict=False)]
    return Edges(pairs, dict(zip(names, (lengths / lengths.mean()).tolist(), strict=False)))
