"""Rooted weighted trees over domains or causes."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ppl_doubletree.data.cells import CellTable, table_from_frame
from ppl_doubletree.data.edges.clustering import edges_of_covariates
from ppl_doubletree.data.edges.tables import Edges, TreeTable, edges_of_groups, in_file
from ppl_doubletree.data.limits import check_count
from ppl_doubletree.data.matching import counted, find, fold, listing, look_alike_notes, nearest
from ppl_doubletree.errors import InputError

ROOT_LEVEL, OTHER_LEVEL = "root", "other"


def _parents(edges: Iterable[tuple[str, str]]) -> dict[str, str]:
    parent_of: dict[str, str] = {}
    for parent, child in edges:
        if not all(isinstance(name, str) and name.strip() for name in (parent, child)):
            raise InputError(f"A node's name must be text, and not empty, but one edge is {(parent, child)!r}.")
        if parent_of.setdefault(str(child), str(parent)) != parent:
            raise InputError(f"The node {child!r} has two parents, {parent_of[child]!r} and {parent!r}. Keep one.")
        check_count("tree nodes", len(parent_of) + 1, "The tree")
    if not parent_of:
        raise InputError("The tree is empty. It needs a root and at least one leaf.")
    return parent_of


def _pre_order(parent_of: Mapping[str, str]) -> list[str]:
    """The nodes from the root down, siblings by name. Refuse a cycle, and more than one root."""
    children: dict[str, list[str]] = {}
    for child, parent in parent_of.items():
        children.setdefault(parent, []).append(child)
    roots = [node for node in children if node not in parent_of]
    nodes, waiting = [], roots[:]
    while waiting:
        nodes.append(waiting.pop())
        waiting.extend(sorted(children.get(nodes[-1], ()), reverse=True))
    if unreached := parent_of.keys() - nodes:
        node, steps = min(unreached), dict[str, int]()
        while node not in steps:
            steps[node], node = len(steps), parent_of[node]
        cycle = [node, *reversed(list(steps)[steps[node] :])]
        shown = " > ".join(map(repr, cycle[:10])) + (" > ..." if len(cycle) > 10 else "")
        raise InputError(f"The tree has a cycle: {shown}. No node can be its own ancestor, so remove one of its edges.")
    if len(roots) > 1:
        raise InputError(
            f"The tree has {len(roots)} roots, {listing(roots)}, and needs one. "
            "Check their spelling, or give them a common parent."
        )
    return nodes


def _length(node: str, value: float) -> float:
    try:
        if 0 < float(value) < math.inf:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"The edge to {node!r} has the length {value}. A length must be a positive number.")


@dataclass(frozen=True, repr=False)
class Tree:
    """A rooted tree over domains or causes, with edge lengths (w_u) and node levels (l_u).

    Make one with `read_tree`, or with one of the class methods.

    Args:
        nodes: The names, in pre-order with siblings sorted, so that a tree is the same however its file was ordered.
        parents: Each node's parent, as a position in `nodes`, and -1 for the root.
        lengths: The length of the edge above each node. A longer edge lets a node differ more from its parent.
        levels: Each node's level. Nodes of one level share a prior variance.

    Examples:
        >>> simulation.domain_tree.leaves[:2]
        ('Demo Bay', 'Port Sample')
    """

    nodes: tuple[str, ...]
    parents: tuple[int, ...]
    lengths: tuple[float, ...]
    levels: tuple[str, ...]
    # The file that the tree came from, for error messages. It is no field, so it is neither compared nor saved.
    _source = ""

    def __post_init__(self) -> None:
        check_count("tree nodes", len(self.nodes), "The tree")
        if not len(set(self.nodes)) == len(self.nodes) == len(self.parents) == len(self.lengths) == len(self.levels):
            raise InputError("Each node of a tree needs a name of its own, a parent, a length and a level.")
        ordered = all(0 <= parent < node for node, parent in enumerate(self.parents[1:], start=1))
        if len(self.nodes) < 2 or self.parents[0] != -1 or not ordered:
            raise InputError("A tree lists its root first, and each other node after its parent. Use Tree.from_edges.")
        for node, length in zip(self.nodes, self.lengths, strict=True):
            _length(node, length)
        check_count("edges from the root to a leaf", max(self.depths), "The tree")

    def __repr__(self) -> str:
        size = f"{counted(len(self.nodes), 'node')}, depth {max(self.depths)}"
        return f"<Tree: {size}; leaves {listing(self.leaves, 6)}>"

    @classmethod
    def from_edges(
        cls,
        edges: Iterable[tuple[str, str]],
        lengths: Mapping[str, float] | None = None,
        levels: Mapping[str, str] | None = None,
    ) -> Tree:
        """Build a tree from its edges.

        Args:
            edges: Pairs of (parent, child).
            lengths: By node, the length of the edge above it. The others have length 1.
            levels: By node, its level. Otherwise the root has one level, and all other nodes another.

        Returns:
            The tree.

        Examples:
            >>> dt.Tree.from_edges([("all", "coast"), ("coast", "A"), ("coast", "B"), ("all", "C")], {"C": 2})
            <Tree: 5 nodes, depth 2; leaves 'C', 'A', 'B'>
        """
        parent_of = _parents(edges)
        nodes = _pre_order(parent_of)
        for name in [*(lengths or ()), *(levels or ())]:
            if name not in parent_of and name != nodes[0]:
                raise InputError(f"A length or level is given for {name!r}, which is no node. {nearest(name, nodes)}")
        position = {node: index for index, node in enumerate(nodes)}
        lengths, levels = lengths or {}, levels or {}
        return cls(
            nodes=tuple(nodes),
            parents=(-1, *(position[parent_of[node]] for node in nodes[1:])),
            lengths=(1.0, *(_length(node, lengths.get(node, 1.0)) for node in nodes[1:])),
            levels=tuple(str(levels.get(node, OTHER_LEVEL if node in parent_of else ROOT_LEVEL)) for node in nodes),
        )

    @classmethod
    def star(cls, leaves: Iterable[str]) -> Tree:
        """Hang every leaf from one root, which says that no two are more alike than any others.

        Args:
            leaves: Their names.

        Returns:
            The tree.

        Examples:
            >>> dt.Tree.star(["A", "B"]).edges
            [('root', 'A'), ('root', 'B')]
        """
        leaves = list(leaves)
        root = "root"
        while root in map(fold, map(str, leaves)):
            root = f"_{root}"
        return cls.from_edges((root, leaf) for leaf in leaves)

    @classmethod
    def from_groups(cls, frame: pd.DataFrame) -> Tree:
        """Build a tree from nested groups.

        Args:
            frame: A row for each leaf, and a column for each kind of group, such as region, country and site.

        Returns:
            The tree.

        Examples:
            >>> groups = pd.DataFrame({"region": ["coast", "coast", "hills"], "site": ["A", "B", "C"]})
            >>> dt.Tree.from_groups(groups).leaves
            ('A', 'B', 'C')
        """
        return tree_of_table(table_from_frame(frame), edges_of_groups)

    @classmethod
    def from_covariates(cls, frame: pd.DataFrame) -> Tree:
        """Cluster domains by their covariates, which are standardised and joined by Ward's method.

        Args:
            frame: A row of numbers for each domain, with its name first or as the index.

        Returns:
            The tree, whose mean edge has length 1.

        Examples:
            >>> sites = pd.DataFrame({"site": ["A", "B", "C"], "altitude": [5, 20, 1800]})
            >>> sorted(dt.Tree.from_covariates(sites).leaves)
            ['A', 'B', 'C']
        """
        return tree_of_table(table_from_frame(frame), edges_of_covariates)

    def to_frame(self) -> pd.DataFrame:
        """The tree as a table that `read_tree` reads.

        Returns:
            The columns parent, child, length and level. The root has a row, with no parent, only if its level is not
            the default.

        Examples:
            >>> dt.Tree.star(["A", "B"]).to_frame()
              parent child  length  level
            0   root     A     1.0  other
            1   root     B     1.0  other
        """
        parents = [None, *(parent for parent, _ in self.edges)]
        frame = pd.DataFrame({"parent": parents, "child": self.nodes, "length": self.lengths, "level": self.levels})
        return frame.iloc[int(self.levels[0] == ROOT_LEVEL) :].reset_index(drop=True)

    @property
    def edges(self) -> list[tuple[str, str]]:
        """The (parent, child) pairs."""
        return [(self.nodes[parent], node) for parent, node in zip(self.parents[1:], self.nodes[1:], strict=True)]

    @cached_property
    def leaves(self) -> tuple[str, ...]:
        """The domains or causes, in the order that every result uses."""
        inner = set(self.parents)
        return tuple(node for index, node in enumerate(self.nodes) if index not in inner)

    @cached_property
    def level_names(self) -> tuple[str, ...]:
        """The distinct levels, the root's first."""
        return tuple(dict.fromkeys(self.levels))

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """The levels, and the groups, whose names differ so little that they may be typing mistakes."""
        # The readers put an underscore before a name of their own making that is taken.
        groups = sorted(name for name in {self.nodes[node] for node in self.parents[1:]} if not name.startswith("_"))
        notes = look_alike_notes(sorted(self.level_names), "level") + look_alike_notes(groups, "group")
        return tuple(f"{self._source or 'In a tree'}: {note}" for note in notes)

    @cached_property
    def depths(self) -> tuple[int, ...]:
        """Each node's number of edges from the root."""
        depths = [0]
        for parent in self.parents[1:]:
            depths.append(depths[parent] + 1)
        return tuple(depths)

    @cached_property
    def ancestry(self) -> Bool[np.ndarray, "leaf node"]:
        """Whether a node lies on the path from the root to a leaf, both included: u in a(v)."""
        on_path = np.zeros((len(self.leaves), len(self.nodes)), dtype=bool)
        for row, node in enumerate(sorted(set(range(len(self.nodes))) - set(self.parents))):
            while node >= 0:
                on_path[row, node], node = True, self.parents[node]
        return on_path

    def attach(self, leaf: str, parent: str, length: float = 1.0) -> Tree:
        """Add a leaf, at the commonest level of the others.

        Args:
            leaf: Its name.
            parent: The inner node from which it hangs.
            length: The length of its edge.

        Returns:
            A new tree.

        Examples:
            >>> "New Harbour" in simulation.domain_tree.attach("New Harbour", "Coast").leaves
            True
        """
        leaves = set(self.leaves)
        if fold(leaf) in map(fold, self.nodes):
            raise InputError(f"The tree already has a node {leaf!r}. Give the new leaf another name.")
        parent = find(parent, self.nodes, "node")
        if parent in leaves:
            above = self.nodes[self.parents[self.nodes.index(parent)]]
            raise InputError(f"{parent!r} is a leaf, so nothing can hang from it. Choose a group, such as {above!r}.")
        leaf_levels = Counter(level for node, level in zip(self.nodes, self.levels, strict=True) if node in leaves)
        return Tree.from_edges(
            [*self.edges, (parent, leaf)],
            {**dict(zip(self.nodes, self.lengths, strict=True)), leaf: length},
            {**dict(zip(self.nodes, self.levels, strict=True)), leaf: leaf_levels.most_common(1)[0][0]},
        )


def tree_of_table(table: CellTable, edges_of: Callable[[TreeTable], Edges]) -> Tree:
    """The tree whose edges `edges_of` finds in a table."""
    edges = edges_of(TreeTable.of(table))
    with in_file(table.name):
        return Tree.from_edges(*edges)
