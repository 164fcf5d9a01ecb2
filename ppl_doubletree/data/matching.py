"""Comparing names as people type them, and matching the labels of deaths to the leaves of a tree."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Int

from ppl_doubletree.errors import InputError

if TYPE_CHECKING:
    from ppl_doubletree.data.deaths import Deaths
    from ppl_doubletree.data.tree import Tree

# Zero-width space, word joiner, byte-order mark and soft hyphen: all arrive unseen with pasted text.
_INVISIBLE = dict.fromkeys([0x200B, 0x2060, 0xFEFF, 0xAD])
PADDING = "".join(chr(code) for code in [*range(0x3001), 0xFEFF] if chr(code).isspace() or code in _INVISIBLE)


def tidy(name: str) -> str:
    """A name as it is shown: composed accents, and no stray spaces."""
    return " ".join(unicodedata.normalize("NFC", name).translate(_INVISIBLE).split())


@lru_cache(2**14)
def fold(name: str) -> str:
    """The form in which names are compared: the same whatever the letter case, stray spaces or Unicode form."""
    return tidy(unicodedata.normalize("NFKC", name).casefold())


def listing(names: Iterable[str], most: int = 8) -> str:
    """The first few names, quoted, for a message."""
    names = list(names)
    shown = ", ".join(repr(clip(str(name))) for name in names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def clip(text: str, most: int = 60) -> str:
    """Text short enough for a message."""
    return text if len(text) <= most else f"{text[: most - 3]}..."


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 row" and "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def nearest(name: str, candidates: Iterable[str]) -> str:
    """A sentence that names the candidate most like `name`, or lists the candidates if none is like it."""
    by_fold = {fold(candidate): candidate for candidate in candidates}
    if close := get_close_matches(fold(name), by_fold, n=1, cutoff=0.5):
        return f"The nearest is {by_fold[close[0]]!r}."
    return f"Choose from: {listing(by_fold.values())}." if by_fold else "There are none."


def find(name: str, candidates: Iterable[str], kind: str) -> str:
    """The candidate that `name` means. `kind` is the noun for a candidate in the error, such as "domain"."""
    candidates = list(candidates)
    if name in candidates:
        return name
    wanted = fold(name)
    matches = list(dict.fromkeys(candidate for candidate in candidates if fold(candidate) == wanted))
    if len(matches) > 1:
        raise InputError(f"The {kind} {name!r} could be any of {listing(matches)}. Spell it exactly.")
    if not matches:
        raise InputError(f"There is no {kind} {name!r}. {nearest(name, candidates)}")
    return matches[0]


def usual_spellings(counts: Mapping[str, int]) -> dict[str, str]:
    """Map each spelling to the commonest of those that fold alike. Ties go to mixed case, never to row order."""
    chosen: dict[str, str] = {}
    for name in sorted(counts, key=lambda name: (-counts[name], name.isupper() or name.islower(), name)):
        chosen.setdefault(fold(name), name)
    return {name: chosen[fold(name)] for name in counts}


def look_alike_notes(names: Iterable[str], kind: str) -> list[str]:
    """A note for each of the first few sets of names that differ only in spaces and punctuation."""
    alike: dict[str, list[str]] = {}
    for name in names:
        alike.setdefault(re.sub(r"[\s._,/\u2013\u2014-]", "", fold(name)), []).append(name)
    groups = [group for group in alike.values() if len(group) > 1][:8]
    return [
        f"{listing(group)} look alike, but were kept apart. If they are one {kind}, spell them the same."
        for group in groups
    ]


def leaf_codes(labels: pd.Categorical, tree: Tree, kind: str, deaths: Deaths | None = None) -> Int[np.ndarray, "death"]:
    """Each label's position in `tree.leaves`, and -1 for no label. `kind` is "domain" or "cause".

    Given the `deaths` that the labels belong to, an error names the file and the row.
    """
    # Later entries win: a leaf as spelled, then folded, then with the underscores that Newick writes for spaces.
    position = {fold(leaf.replace("_", " ")): index for index, leaf in enumerate(tree.leaves)}
    position |= {fold(leaf): index for index, leaf in enumerate(tree.leaves)}
    position |= {leaf: index for index, leaf in enumerate(tree.leaves)}
    codes = [position.get(label, position.get(fold(label), -1)) for label in labels.categories]
    result = np.array([*codes, -1])[labels.codes]
    strays = np.flatnonzero((result < 0) & (labels.codes >= 0))
    if not len(strays):
        return result
    label, *others = labels[strays].unique()
    place = (deaths._places.get((kind, label)) if deaths is not None else None) or f"Death {strays[0] + 1:,}"
    which = f"the {kind} tree" + (f" in {tree._source}" if tree._source else "")
    if fold(label) in map(fold, tree.nodes):
        problem = f"is a group in {which}, not a leaf. Label the death with one of the group's leaves."
    else:
        problem = f"is not a leaf of {which}. {nearest(label, tree.leaves)} Mend the label, or add it to the tree."
    also = f" Also not among the leaves: {listing(others)}." if others else ""
    raise InputError(f"{place}: the {kind} {label!r} {problem}{also}")
