"""Trees in Newick form."""

import re
from collections import Counter
from itertools import accumulate

import newick

from ppl_doubletree.data.edges.clustering import name_groups
from ppl_doubletree.data.edges.tables import Edges
from ppl_doubletree.data.limits import check_count
from ppl_doubletree.data.matching import clip, fold, listing, tidy
from ppl_doubletree.errors import InputError

_QUOTED = re.compile(r"'(?:[^']|'')*'")
_QUOTE_OR_BRACKET = re.compile(r"['\[]")
_BRACKET = re.compile(r"[\[\]]")
# One support value, or those of several methods, as in 95/100 or 0.98/-/87%.
_SUPPORT = re.compile(r"(?=.*\d)[\d.,eE%*+-]*(\s*[/|][\d.,eE%*+\s-]*)*")
_LABEL = re.compile(r"(?:'(?:[^']|'')*'|[^(),:;'])+")


def comment_end(text: str, start: int) -> int | None:
    """Where the comment that opens at `start` ends, if it does. Comments may hold comments."""
    depth = 0
    for bracket in _BRACKET.finditer(text, start):
        depth += 1 if bracket[0] == "[" else -1
        if not depth:
            return bracket.end()
    return None


def _without_comments(text: str) -> str:
    kept, start = [], 0
    while found := _QUOTE_OR_BRACKET.search(text, start):
        quoted = _QUOTED.match(text, found.start())
        end = quoted.end() if quoted else comment_end(text, found.start()) if found[0] == "[" else None
        if end is None:
            raise InputError("A quote or a square bracket is never closed. Write a name like O'Neil as 'O''Neil'.")
        kept.append(text[start : end if quoted else found.start()])
        start = end
    return "".join(kept) + text[start:]


def _parse(text: str) -> newick.Node:
    text = _without_comments(text)
    bare = _QUOTED.sub("name", text)
    depths = list(accumulate(1 if sign == "(" else -1 for sign in re.findall(r"[()]", bare)))
    if "]" in bare:
        raise InputError("A square bracket closes no comment. Remove it, or put the name that holds it in quotes.")
    if not depths or depths[-1] or min(depths) < 0:
        raise InputError(f"The Newick tree has {bare.count('(')} '(' and {bare.count(')')} ')', which do not pair up.")
    if depths.count(0) > 1 or bare.partition(";")[2].strip():
        raise InputError("This Newick file holds more than one tree, or text after the final ';'. Keep one tree.")
    if "," in bare.rpartition(")")[2]:
        raise InputError("The Newick tree has several roots. Put one pair of brackets around it all.")
    # The parser would pass over these faults, and return another tree.
    if fault := re.search(r"[^\s(,]\s*\(|:[^(),]*:", bare):
        near = bare[max(0, fault.start() - 15) : fault.end() + 15].strip()
        raise InputError(f"The Newick tree lacks a comma, or has a stray colon, near {near!r}. Mend or quote it.")
    check_count("edges from the root to a leaf", max(depths), "The tree")
    check_count("tree nodes", bare.count(",") + bare.count("(") + 1, "The tree")

    def quote(label: re.Match[str]) -> str:
        """Quote a name with spaces in it: the format forbids them, but people type them."""
        name = label[0].strip().strip('"')
        return f"'{name}'" if "'" not in name and len(name.split()) > 1 else name

    try:
        return newick.loads(_LABEL.sub(quote, text))[0]
    except (ValueError, IndexError, AssertionError) as error:
        raise InputError(
            f"This is not a valid Newick tree ({clip(str(error))}). Check its commas and colons."
        ) from None


def edges_of_newick(text: str) -> Edges:
    """Read one Newick tree. The root's own length is not used, and inner nodes need no names."""
    nodes, parents = [_parse(text)], [-1]
    for position, node in enumerate(nodes):
        nodes += node.descendants
        parents += [position] * len(node.descendants)
    names = [tidy(node.unquoted_name or "") if node.name else "" for node in nodes]
    uses = Counter(map(fold, names))
    for position, node in enumerate(nodes):
        if not node.descendants and not names[position]:
            raise InputError("A leaf of the Newick tree has no name. Look for a stray comma.")
        if node.descendants and _SUPPORT.fullmatch(names[position]) and uses[fold(names[position])] > 1:
            names[position] = ""  # Support values, not names.
    if repeated := [name for name, count in Counter(map(fold, names)).items() if name and count > 1]:
        raise InputError(f"Nodes need different names, but these repeat: {listing(repeated)}. Rename one of each.")
    names = name_groups(names, parents)
    # Node.length is 0 both where none is written and where 0 is, so the text of the length is used.
    written = {name: node._length for name, node in zip(names[1:], nodes[1:], strict=True)}
    lengths = {name: length for name, length in written.items() if length is not None}
    return Edges([(names[parent], name) for parent, name in zip(parents[1:], names[1:], strict=True)], lengths)
