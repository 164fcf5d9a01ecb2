"""Reading a domain tree or a cause tree from a file."""

import re

import pandas as pd

from ppl_doubletree.data.cells import table_from_frame
from ppl_doubletree.data.edges.clustering import edges_of_covariates
from ppl_doubletree.data.edges.tables import Edges, TreeTable, edges_of_groups, in_file, listed_edges
from ppl_doubletree.data.matching import fold
from ppl_doubletree.data.tree import Tree, tree_of_table
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.formats.newick import comment_end, edges_of_newick
from ppl_doubletree.readers.formats.opening import format_of, open_table
from ppl_doubletree.readers.formats.sources import FilePath, Source, reading
from ppl_doubletree.readers.formats.text_files import survey

_LARGEST_NEWICK = 2**22
_LINE_START = re.compile(r"(?:^|[\r\n])[ \t]*(?=[(\[])")


def read_tree(
    path: FilePath | pd.DataFrame, *, cluster: bool = False, encoding: str | None = None, sheet: str | None = None
) -> Tree:
    """Read a tree from Newick, a `parent,child[,length][,level]` table, or a table of nested groups.

    Args:
        path: A Newick file, a table in any format that `read_deaths` takes, or a data frame.
        cluster: The table has a row of covariates for each domain, as for `Tree.from_covariates`.
        encoding: The code page of a file that does not mark its encoding.
        sheet: The sheet of a workbook, or the data frame of an R file, that holds several.

    Returns:
        The tree.

    Examples:
        >>> simulation.cause_tree.to_frame().to_csv("causes.csv", index=False)
        >>> dt.read_tree("causes.csv") == simulation.cause_tree
        True
    """
    edges_of = edges_of_covariates if cluster else _listed_or_nested
    if isinstance(path, pd.DataFrame):
        return tree_of_table(table_from_frame(path), edges_of)
    with reading(path):
        source = Source.at(path)
        if not cluster and (text := _newick_text(source, encoding)):
            with in_file(source.name):
                tree = Tree.from_edges(*edges_of_newick(text))
        else:
            keys = {"domain", "site"} if cluster else {"parent", "child"}
            tree = tree_of_table(open_table(source, keys, encoding, sheet), edges_of)
    object.__setattr__(tree, "_source", source.name)
    return tree


def _newick_text(source: Source, encoding: str | None) -> str | None:
    """The file's text from its first bracket on, if it is Newick. Comments and a title line may come first."""
    if format_of(source) != "text":
        return None
    data = source.start(_LARGEST_NEWICK + 1)
    if len(data) > _LARGEST_NEWICK:
        raise InputError(f"{source.name} is too large to be a tree of domains or causes. Check the file's name.")
    text = data.decode(survey(source, encoding)[0]).rstrip("\x1a \t\r\n")
    if text.lstrip().upper().startswith("#NEXUS"):
        raise InputError(f"{source.name} is a NEXUS file. Save its tree as Newick.")
    if (start := _tree_start(text)) is None:
        return None
    before, tree = text[: start[0]].strip(), text[start[1] :]
    named_so = re.search(r"\.(nwk|newick|tre|tree|nw)(\.gz)?$", source.name, re.IGNORECASE)
    ends_so = re.search(r"\)[^,;()\r\n]*;?$", tree)
    only_title = not before or (tree.endswith(";") and not re.search(r"[,;\t]", before))
    return tree if named_so or (only_title and (ends_so or len(tree.splitlines()) == 1)) else None


def _tree_start(text: str) -> tuple[int, int] | None:
    """Where the comments before the first line that opens with a bracket begin, and where that bracket is."""
    position = 0
    while line := _LINE_START.search(text, position):
        position = line.end()
        while text.startswith("[", position) and (end := comment_end(text, position)):
            position = len(text) - len(text[end:].lstrip())
        if text.startswith("(", position):
            return line.start(), position
        if text.startswith("[", position):
            return None
        position += 1
    return None


def _listed_or_nested(table: TreeTable) -> Edges:
    names = set(map(fold, table.columns))
    return listed_edges(table) if names & {"parent", "child"} or names >= {"from", "to"} else edges_of_groups(table)
