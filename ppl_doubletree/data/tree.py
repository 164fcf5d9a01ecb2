"""Rooted weighted trees over domains or causes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool

from ppl_doubletree.errors import InputError

ROOT_LEVEL, OTHER_LEVEL = "root", "other"


@dataclass(frozen=True)
class Tree:
    """A rooted tree with edge lengths (w_u) and node levels (l_u).

    Nodes stand in pre-order with siblings sorted by name, so a tree is the same however its file was ordered.
    `parents` holds positions in `nodes`, and -1 for the root. Nodes of one level share a diffusion variance.
    """

    nodes: tuple[str, ...]
    parents: tuple[int, ...]
    lengths: tuple[float, ...]
    levels: tuple[str, ...]

    @classmethod
    def from_edges(
        cls,
        edges: Iterable[tuple[str, str]],
        lengths: Mapping[str, float] | None = None,
        levels: Mapping[str, str] | None = None,
    ) -> Tree:
        """Build a tree from (parent, child) pairs. `lengths` and `levels` are keyed by node."""
        parent_of = {child: parent for parent, child in edges}
        children: dict[str, list[str]] = {}
        for child, parent in parent_of.items():
            children.setdefault(parent, []).append(child)
        roots = [node for node in children if node not in parent_of]
        if len(roots) != 1:
            raise InputError(f"A tree needs one root, but this one has {len(roots)}.")
        nodes, waiting = [], roots[:]
        while waiting:
            nodes.append(waiting.pop())
            waiting.extend(sorted(children.get(nodes[-1], ()), reverse=True))
        position = {node: index for index, node in enumerate(nodes)}
        lengths, levels = lengths or {}, levels or {}
        return cls(
            nodes=tuple(nodes),
            parents=(-1, *(position[parent_of[node]] for node in nodes[1:])),
            lengths=(1.0, *(float(lengths.get(node, 1.0)) for node in nodes[1:])),
            levels=tuple(str(levels.get(node, OTHER_LEVEL if node in parent_of else ROOT_LEVEL)) for node in nodes),
        )

    @classmethod
    def star(cls, leaves: Iterable[str]) -> Tree:
        """Hang every leaf from one root."""
        leaves = list(leaves)
        root = "root"
        while root in leaves:
            root = f"_{root}"
        return cls.from_edges((root, leaf) for leaf in leaves)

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
    def depths(self) -> tuple[int, ...]:
        """Each node's number of edges from the root."""
        depths = [0]
        for parent in self.parents[1:]:
            depths.append(depths[parent] + 1)
        return tuple(depths)

    @cached_property
    def ancestry(self) -> Bool[np.ndarray, "leaf node"]:
        """Whether a node lies on the path from the root to a leaf, both included: u in a(v)."""
        on_path = np.eye(len(self.nodes), dtype=bool)
        for node, parent in enumerate(self.parents[1:], start=1):
            on_path[node] |= on_path[parent]
        return on_path[[self.nodes.index(leaf) for leaf in self.leaves]]

    def attach(self, leaf: str, parent: str, length: float = 1.0) -> Tree:
        """Return this tree with a new leaf under the inner node `parent`, at the commonest level of its leaves."""
        leaf_levels = [level for node, level in zip(self.nodes, self.levels, strict=True) if node in self.leaves]
        return Tree.from_edges(
            [*self.edges, (parent, leaf)],
            {**dict(zip(self.nodes, self.lengths, strict=True)), leaf: length},
            {**dict(zip(self.nodes, self.levels, strict=True)), leaf: max(leaf_levels, key=leaf_levels.count)},
        )
