"""Answers that are any number of choices, such as "fever cough rash"."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

import pandas as pd

from ppl_doubletree.data.matching import fold
from ppl_doubletree.data.questions import BETWEEN_CHOICES
from ppl_doubletree.data.reading import Entry
from ppl_doubletree.readers.answers.levels import (
    ColumnCells,
    by_spelling,
    check_repeats,
    is_unknown,
    levels_as_written,
    unlisted_note,
)
from ppl_doubletree.readers.answers.yes_no import spelling

_NONE = {"none", "none of these", "none of the above", "none_of_the_above", "nothing"}


def split_choices(texts: Collection[str], entry: Entry) -> dict[str, list[str]]:
    """The choices in each text. They stand between spaces, unless the column puts punctuation between them.

    A choice that the entry lists is kept whole, whatever it holds.
    """
    listed = sorted({*(text for choice in entry.choices for text in choice), *entry.missing}, key=len, reverse=True)
    marks = "[;|]" if any("," in text for text in listed) else "[;,|]"
    marked = any(re.search(marks, text) for text in texts) or any(" " in code for code, _ in entry.choices)
    between = ";,|" if marked else r"\s;,|"
    whole = [rf"{re.escape(text)}(?=\s*(?:[{between}]|$))" for text in listed]
    pattern = re.compile("|".join([*whole, rf"[^\s;,|][^{between}]*"]), re.IGNORECASE)
    parts = {
        text: [text] if is_unknown(text) or fold(text) in _NONE else [part.strip() for part in pattern.findall(text)]
        for text in texts
    }
    known = set(map(fold, listed))
    alone = known | {fold(part) for chosen in parts.values() for part in chosen}

    def words(part: str) -> list[str]:
        """Spaces part choices even beside punctuation, where each word is a choice elsewhere."""
        return part.split() if fold(part) not in known and alone.issuperset(fold(part).split()) else [part]

    return {text: [word for part in chosen for word in words(part)] for text, chosen in parts.items()}


def read_choices(cells: ColumnCells, entry: Entry, notes: list[str]) -> tuple[pd.Categorical, Entry]:
    """Each death's choices as one text, which is empty if none applies; and the entry, with the choices that it had.

    An empty cell is no choice at all, and an answer of nothing but "don't know" is missing.
    """
    counts, known = cells.column.counts(), by_spelling(entry.choices)
    parts, uses = split_choices(counts, entry), Counter[str]()
    for text, chosen in parts.items():
        uses.update(dict.fromkeys(chosen, counts[text]))
    none = {part for part in uses if fold(known.get(spelling(part), part)) in _NONE or fold(part) in _NONE}
    uses = Counter({part: n for part, n in uses.items() if part not in none and not is_unknown(part, entry.missing)})
    if not known:
        check_repeats(uses, entry)
        entry = replace(entry, choices=tuple((name, name) for name in sorted(set(levels_as_written(uses).values()))))
        known = by_spelling(entry.choices)
    level = {part: known[spelling(part)].replace(BETWEEN_CHOICES, ", ") for part in uses if spelling(part) in known}
    unlisted = Counter({part: count for part, count in uses.items() if part not in level})
    first = next((text for text, chosen in parts.items() if unlisted.keys() & chosen), "")
    notes += unlisted_note(entry, unlisted, uses.total(), cells.first(first))
    values = {
        text: BETWEEN_CHOICES.join(sorted({level[part] for part in chosen if part in level}))
        for text, chosen in parts.items()
        if any(part in level or part in none for part in chosen)
    }
    return cells.column.mapped(values | {"": ""}), entry
