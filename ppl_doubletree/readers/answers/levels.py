"""Answers that are one of several levels, with an order or without."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ppl_doubletree.data.cells import is_number
from ppl_doubletree.data.matching import counted, fold, listing, tidy, usual_spellings
from ppl_doubletree.data.reading import Entry
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.answers.yes_no import MISSING_WORDS, spelling
from ppl_doubletree.readers.held import TextColumn
from ppl_doubletree.readers.kinds.clues import looks_like_a_name

MOST_LEVELS = 50
_FEWEST_TO_JUDGE = 20  # answers, to tell that a column's values do not repeat
_UNKNOWN = MISSING_WORDS | {
    *("unknown", "not known", "missing", "dnk", "dont_know", "do_not_know", "dontknow", "?", "no answer"),
    *("prefer not to say", "declined", "ne sait pas", "nsp", "refus", "no sabe", "não sabe", "sijui"),
}
_SCALES = [
    scale.split("<")
    for scale in (
        "no<none<absent<slight<mild<moderate<severe<very severe",
        "no<never<rarely<seldom<occasionally<sometimes<often<usually<always",
        "none<very low<low<medium<moderate<normal<high<very high",
        "very small<small<smaller than usual<average<medium<normal<usual<larger than usual<large<very large",
        "very poor<poor<fair<good<very good<excellent",
        "neonate<infant<child<adolescent<adult<elderly",
        "none<primary<secondary<higher<tertiary",
    )
]


class ColumnCells(NamedTuple):
    """One column of all the files. `place` says where a death's cell stands."""

    column: TextColumn
    place: Callable[[int], str]

    def first(self, text: str) -> str:
        """Where a text first stands."""
        return self.place(int(np.argmax(np.array([each == text for each in self.column.distinct])[self.column.codes])))


def is_unknown(text: str, codes: Collection[str] = ()) -> bool:
    """Whether a text is "don't know", "refused" or the like, or one of a column's own `codes` for those."""
    return spelling(text) in _UNKNOWN or spelling(text) in map(spelling, codes)


def on_a_scale(levels: Collection[str]) -> list[str]:
    """Some levels in their order, if they are all words of one common scale, such as mild, moderate and severe."""
    keys = {level: fold(level).replace("_", " ") for level in levels}
    scale = next((scale for scale in _SCALES if set(keys.values()) <= set(scale)), None)
    return sorted(levels, key=lambda level: scale.index(keys[level])) if scale else []


def by_spelling(choices: Sequence[tuple[str, str]]) -> dict[str, str]:
    """The level of each spelling. An export may hold codes or labels, and a code outranks another's label."""
    return {spelling(level): level for _, level in choices} | {spelling(code): level for code, level in choices}


def levels_as_written(counts: Counter[str]) -> dict[str, str]:
    """A level for each value of a column with no list of choices. Spellings that differ in letter case share one."""
    names = {text: spelling(text) if is_number(text) else tidy(text) for text in counts}
    uses = Counter[str]()
    for text, name in names.items():
        uses[name] += counts[text]
    usual = usual_spellings(uses)
    return {text: usual[name] for text, name in names.items()}


def check_repeats(counts: Counter[str], entry: Entry) -> None:
    """Refuse names, identifiers or free text as levels, since a fit saves its levels."""
    distinct, total = len(set(map(spelling, counts))), counts.total()
    if distinct > MOST_LEVELS or (total >= _FEWEST_TO_JUDGE and 2 * distinct > total):
        raise InputError(
            f"The column {entry.column!r} has {distinct:,} different values in {counted(total, 'answer')}, which is "
            f"too many for --{entry.kind}. Give numbers to --ordinal, a narrative to --text, and names or identifiers "
            f"to --ignore, or group the values into at most {MOST_LEVELS} levels."
        )


def unlisted_note(entry: Entry, unlisted: Counter[str], total: int, place: str) -> list[str]:
    """The note on values that are none of a column's choices. A fit saves its notes, so this quotes no name."""
    if not unlisted:
        return []
    shown = [text for text, _ in unlisted.most_common() if len(text.split()) < 4 and not looks_like_a_name(text)]
    mark = "Warning: " if unlisted.total() >= 5 and 4 * unlisted.total() > total else ""
    return [
        f"{mark}{entry.column!r} has {counted(unlisted.total(), 'answer')} that its choices lack, read as missing"
        f"{': ' + listing(shown, 5) if shown else ''}. The first is in {place}."
    ]


def read_levels(cells: ColumnCells, entry: Entry, notes: list[str]) -> pd.Categorical:
    """Each death's level. A value is missing if it says so, or if the column has choices and it is none of them."""
    known, codes = by_spelling(entry.choices), set(map(spelling, entry.missing))
    counts = Counter({text: count for text, count in cells.column.counts().items() if spelling(text) not in codes})
    counts = Counter({text: n for text, n in counts.items() if spelling(text) in known or not is_unknown(text)})
    if not known:
        check_repeats(counts, entry)
        return cells.column.mapped(levels_as_written(counts))
    unlisted = Counter({text: count for text, count in counts.items() if spelling(text) not in known})
    notes += unlisted_note(entry, unlisted, counts.total(), cells.first(next(iter(unlisted), "")))
    return cells.column.mapped({text: known[spelling(text)] for text in counts if text not in unlisted})
