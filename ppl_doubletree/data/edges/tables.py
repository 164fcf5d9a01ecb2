"""The edges in a table that lists them, or that has nested groups."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, NamedTuple

from ppl_doubletree.data.cells import CellTable, as_numbers, as_text, as_texts, is_number
from ppl_doubletree.data.limits import check_count
from ppl_doubletree.data.matching import fold, listing, tidy, usual_spellings
from ppl_doubletree.errors import InputError

EDGE_COLUMNS = {"parent": "parent", "child": "child", "length": "length", "level": "level"}
EDGE_COLUMNS |= {"from": "parent", "to": "child"}
_LEAF_COLUMNS = {"domain", "site", "cause"}
_NOT_GIVEN = {"", "na", "nan", "."}


class Edges(NamedTuple):
    """The arguments of `Tree.from_edges`."""

    pairs: list[tuple[str, str]]
    lengths: dict[str, Any] | None = None
    levels: dict[str, str] | None = None


@contextmanager
def in_file(name: str) -> Iterator[None]:
    """Put the file's name before an error about the tree as a whole."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


@dataclass(frozen=True)
class TreeTable:
    """A small table held whole, as columns of tidy text, without its empty columns."""

    name: str
    rows: list[int]
    columns: dict[str, list[str]]

    @classmethod
    def of(cls, table: CellTable) -> TreeTable:
        """Read a table. An unnamed first column is kept under the name "", unless it only numbers the rows."""
        table.check_header()
        rows: list[int] = []
        cells: list[list[str]] = []
        for block in table.blocks:
            check_count("tree nodes", len(rows) + len(block.rows), table.name)
            for column in range(len(table.header)):
                table.refuse_errors(block.rows, column, as_texts(block.cells[:, column]))
            rows += block.rows.tolist()
            cells += [[tidy(as_text(cell)) for cell in row] for row in block.cells]
        if not rows:
            raise InputError(f"{table.name} has a header ({listing(table.header)}) but no rows, so the tree is empty.")
        columns = {}
        for index, (name, *texts) in enumerate(zip(table.header, *cells, strict=True)):
            if not name and index and any(texts):
                raise InputError(f"{table.name}: column {index + 1} holds values but has no name. Name or remove it.")
            if any(texts) and (name or not all(map(str.isdigit, texts))):
                columns[name] = texts
        if not columns:
            raise InputError(f"{table.name} has only row numbers below its header, so the tree is empty.")
        return cls(table.name, rows, columns)

    def place(self, position: int) -> str:
        """Where a row stands in the file."""
        return f"{self.name}, row {self.rows[position]}"

    def numbers(self, column: str, mend: str) -> list[float | None]:
        """A column of numbers, with None where none is given."""
        texts = self.columns[column]
        for position, text in enumerate(texts):
            if fold(text) not in _NOT_GIVEN and not is_number(text):
                raise InputError(f"{self.place(position)}, column {column!r}: {text!r} is not a number. {mend}")
        given = list(filter(is_number, texts))
        values = dict(zip(given, as_numbers(given, f"{self.name}, column {column!r}").tolist(), strict=True))
        return [values.get(text) for text in texts]


def _one_spelling(*columns: list[str]) -> list[list[str]]:
    usual = usual_spellings(Counter(text for column in columns for text in column))
    return [[usual[text] for text in column] for column in columns]


def listed_edges(table: TreeTable) -> Edges:
    """The columns parent and child, with length and level if they are there. These belong to the child."""
    roles: dict[str, str] = {}
    for name in filter(None, table.columns):
        if fold(name) in EDGE_COLUMNS:
            usable = roles.setdefault(EDGE_COLUMNS[fold(name)], name) == name
        else:  # A column of remarks does no harm, but numbers or a near miss may be meant as lengths or levels.
            numeric = all(is_number(text) for text in table.columns[name] if text)
            usable = not numeric and not get_close_matches(fold(name), ["length", "level"])
        if not usable:
            raise InputError(
                f"{table.name}: a table of edges has the columns parent, child, length and level. "
                f"Rename the column {name!r} to one of these, or remove it."
            )
    for role in ("parent", "child"):
        if role not in roles:
            raise InputError(
                f"{table.name}: the column {role!r} is absent or empty. Each edge needs a parent and a child."
            )
    parents, children = _one_spelling(table.columns[roles["parent"]], table.columns[roles["child"]])
    lengths = table.numbers(roles["length"], "A length must be a positive number.") if "length" in roles else None
    levels = _one_spelling(table.columns[roles["level"]])[0] if "level" in roles else None
    # R writes the root's missing parent as NA. A node that is really called NA is someone's child, or has siblings.
    no_parent = {"", "NA"} if "NA" not in children and parents.count("NA") == 1 and len(parents) > 1 else {""}

    first: dict[str, int] = {}
    edges, length_of, level_of = [], {}, {}
    for position, (parent, child) in enumerate(zip(parents, children, strict=True)):
        if not child or (parent in no_parent and child not in parents):
            raise InputError(f"{table.place(position)}: the {'parent' if child else 'child'} is empty. Fill it in.")
        if (earlier := first.setdefault(child, position)) != position:
            problem = "is listed twice" if parents[earlier] == parent else "has two parents"
            raise InputError(
                f"{table.place(position)}: {child!r} {problem}: under {parent!r} here, and under "
                f"{parents[earlier]!r} in row {table.rows[earlier]}. Remove one row, or rename one node."
            )
        if levels and fold(levels[position]) not in _NOT_GIVEN:
            level_of[child] = levels[position]
        if parent in no_parent:
            continue
        edges.append((parent, child))
        if lengths and (length := lengths[position]) is not None:
            if length <= 0:
                raise InputError(
                    f"{table.place(position)}: the edge to {child!r} has the length {length:g}. Make it positive."
                )
            length_of[child] = length
    return Edges(edges, length_of, level_of)


def _outermost_first(table: TreeTable) -> dict[str, list[str]]:
    """The columns of groups in nesting order: as written, unless their names or their values show another."""
    columns = dict(zip(table.columns, _one_spelling(*table.columns.values()), strict=True))
    titles = list(columns)
    # One value throughout tells no leaves apart. In the first column it names the root.
    titles = titles[:1] + [title for title in titles[1:] if len(set(columns[title])) > 1 or len(table.rows) == 1]
    unique = [title for title in titles if len(set(columns[title]) - {""}) == len(table.rows)]
    leaves = next((title for title in unique if fold(title) in _LEAF_COLUMNS), None)
    if leaves is not None and leaves not in (titles[0], titles[-1]):
        raise InputError(
            f"{table.name}: the column {leaves!r} names the leaves, so it must be the last or the first. "
            "Move it, and remove any column that is not a group."
        )
    last = list(filter(None, columns[titles[-1]]))
    if leaves == titles[0] or (titles[0] in unique and len(set(last)) < len(last)):
        titles.reverse()
    if all(all(columns[title]) for title in titles):
        titles.sort(key=lambda title: len(set(columns[title])))
    return {title: columns[title] for title in titles}


def _check_groups(table: TreeTable) -> None:
    """Refuse the tables that would pass for nested groups by accident."""
    columns = dict(
        zip(table.columns, ([fold(text) for text in texts] for texts in table.columns.values()), strict=True)
    )
    advice = "A tree's table has the header parent,child or names of nested groups, such as region,country,site."
    for name, texts in columns.items():
        if fold(name) in texts or is_number(name):
            raise InputError(f"{table.name} seems to have no header: {name!r} is also a value. {advice}")
        if len(columns) > 1 and all(is_number(text) for text in texts if text):
            raise InputError(
                f"{table.name}: the column {name!r} holds numbers, not the names of groups. {advice} "
                "To cluster domains by these numbers, give the file to --domain-covariates."
            )
    if len(columns) == 2:
        left, right = columns.values()
        both = set(left) & set(right) - {one for one, other in zip(left, right, strict=True) if one == other}
        if both - {""}:
            raise InputError(
                f"{table.name} looks like a list of edges, as {min(both - {''})!r} is in both columns. "
                f"If it is, rename the columns {listing(columns)} to parent and child."
            )


def edges_of_groups(table: TreeTable) -> Edges:
    """A row is a leaf. A leaf that is in no group at some depth repeats its own name, or leaves a gap."""
    _check_groups(table)
    columns = _outermost_first(table)
    titles = list(columns)
    paths: dict[str, tuple[tuple[int, str], ...]] = {}
    first: dict[str, int] = {}
    outer = next(iter(columns.values()))
    for position, names in enumerate(zip(*columns.values(), strict=True)):
        if not any(names):
            raise InputError(f"{table.place(position)} names no group and no leaf. Fill it in or remove it.")
        if not names[0] and any(outer[:position]):
            raise InputError(
                f"{table.place(position)}: the empty {titles[0]!r} could mean the same as above, or no group. "
                "Write the group in, or repeat the leaf's own name there if it is in no group."
            )
        *groups, (_, leaf) = [(depth, name) for depth, name in enumerate(names) if name]
        if paths.setdefault(leaf, tuple(groups)) != tuple(groups):
            raise InputError(
                f"{table.place(position)}: {leaf!r} is in other groups here than in row {table.rows[first[leaf]]}. "
                "Groups must be nested, with each leaf in one place. Mend one row, or rename one leaf."
            )
        first.setdefault(leaf, position)
    return Edges(_group_edges(paths, titles))


def _group_edges(paths: dict[str, tuple[tuple[int, str], ...]], titles: list[str]) -> list[tuple[str, str]]:
    """The edges of each leaf's path of (column, group) steps. Groups that share a name are told apart."""
    sizes = Counter(path[:depth] for path in paths.values() for depth in range(len(path) + 1))
    taken = set(map(fold, paths))
    for leaf, path in paths.items():
        while path and path[-1][1] == leaf and sizes[path] == 1:  # A group of one, under the leaf's own name.
            path = paths[leaf] = path[:-1]
    groups = sorted(
        {path[:depth] for path in paths.values() for depth in range(len(path) + 1)}, key=lambda g: (len(g), g)
    )
    if len(groups) > 1 and sizes[groups[1]] == len(paths):  # One group holds every leaf, so it is the root.
        groups = groups[1:]
    uses = Counter(group[-1] for group in groups if group)
    names = {}
    for group in groups:
        name = group[-1][1] if group else "root"
        if group and uses[group[-1]] > 1:
            name = "/".join(step for _, step in group)
        if group and fold(name) in taken:
            name = f"{name} ({titles[group[-1][0]]})"
        while fold(name) in taken:
            name = f"_{name}"
        taken.add(fold(name))
        names[group] = name
    inner = [(names[group[:-1]], names[group]) for group in groups[1:]]
    return inner + [(names[path], leaf) for leaf, path in paths.items()]
