"""A codebook from the values alone, for --kinds auto. It reads no death's cause."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Int

from ppl_doubletree.data.cells import is_number
from ppl_doubletree.data.questions import CATEGORICAL, MISSING, MULTIPLE, ORDINAL, YES_NO
from ppl_doubletree.data.reading import IGNORE, PERSONAL, TEXT, UNIT, Entry
from ppl_doubletree.readers.answers.levels import MOST_LEVELS, is_unknown, levels_as_written, on_a_scale
from ppl_doubletree.readers.answers.multiple import split_choices
from ppl_doubletree.readers.answers.numbers import days_in, unit_by_name, without_spaces
from ppl_doubletree.readers.answers.yes_no import LIKE_MISSING, WORDS, spelling
from ppl_doubletree.readers.held import TextColumn
from ppl_doubletree.readers.kinds import clues

Domains = Int[np.ndarray, "death"]
_SAMPLE = 300  # of a column's commonest values are looked at
_MOST_CODES = 8  # distinct whole numbers, in a column that may hold codes
_FEWEST_USES = 3  # of an inferred level, so that a slip or a name typed in its place is not one
_SLIPS = 0.02  # the share of other values that a yes/no column may have and still be taken for one
_NARRATIVE_WORDS = 10
_DATE = re.compile(r"\d{1,4}[-/.](\d{1,2}|[a-z]{3})[-/.]\d{2,4}|\d\d?:\d\d|[a-z]{3,9} \d\d?,? (19|20)\d\d", re.I)
_YEARS_AND_DATES = ((1900, 2100), (30_000, 60_000))  # the latter as spreadsheets count days
_PERSONAL, _OF_THE_RECORD = "names, addresses or identifiers", "dates, or fields of the device"


def infer_entry(name: str, written: str, texts: TextColumn, codes: Mapping[str, int], domains: Domains) -> Entry:
    """The entry of one column. `written` is its name with its groups, and `codes` are the meanings that flags give."""
    every = texts.counts()
    meaning = {text: codes.get(spelling(text), WORDS.get(spelling(text))) for text, _ in every.most_common(_SAMPLE)}
    unknown = {text for text in meaning if meaning[text] == MISSING or (meaning[text] is None and is_unknown(text))}
    # A number that was given as missing for all columns may be a real one here, which `read_numbers` judges.
    counts = Counter({text: every[text] for text in meaning if text not in unknown or is_number(text)})
    other = Counter({text: count for text, count in counts.items() if meaning[text] is None})
    own_codes = tuple(text for text in unknown if meaning[text] is None)
    if not other:
        return Entry(name, YES_NO, missing=own_codes) if counts else Entry(name, IGNORE, note="no answers")
    if left_out := _by_name(name, written):
        return left_out
    if len(other) < len(counts) and all(map(LIKE_MISSING.fullmatch, map(spelling, other))) and not _measures(name):
        note = "It has nothing else but yes and no, so these are read as codes for a missing answer: "
        return Entry(name, YES_NO, missing=(*own_codes, *sorted(other)), note=note + ", ".join(sorted(other)) + ".")
    numbers = Counter({plain: n for text, n in counts.items() if is_number(plain := without_spaces(text))})
    if 2 * numbers.total() > counts.total():
        return _numbers(name, numbers, len(every) / every.total())
    if other.total() <= _SLIPS * counts.total():
        return Entry(name, YES_NO, missing=own_codes)
    return _words(name, counts, len(every) > _SAMPLE, texts, domains)


def _measures(name: str) -> bool:
    return clues.is_age(name) or clues.is_duration(name)


def _by_name(name: str, written: str) -> Entry | None:
    groups = re.split("[-/:]", written.removesuffix(name))
    if clues.is_narrative(name):
        return None
    if clues.is_personal(name) or {"name", "location", "address"}.intersection(groups) or clues.is_place(name):
        return Entry(name, PERSONAL, note=_PERSONAL)
    if clues.is_about_the_record(name) or name.startswith("_") or "meta" in groups:
        return Entry(name, IGNORE, note=_OF_THE_RECORD)
    if clues.is_cause(name):
        return Entry(name, IGNORE, note="causes of death")
    return Entry(name, IGNORE, note="remarks") if clues.is_remarks(name) else None


def _numbers(name: str, counts: Counter[str], share_distinct: float) -> Entry:
    values = {text: float(text.replace(",", ".")) for text in counts}
    real = [value for text, value in values.items() if not re.fullmatch(r"-\d+|[89]{2,4}", spelling(text))]
    whole = all(value.is_integer() for value in real)
    if _measures(name):
        return Entry(name, ORDINAL)
    if whole and real and any(low <= min(real) and max(real) <= high for low, high in _YEARS_AND_DATES):
        return Entry(name, IGNORE, note=_OF_THE_RECORD)
    if any(re.fullmatch(r"\+?\d{6,}|0\d{2,}", text) for text in counts) or (whole and share_distinct > 0.9):
        return Entry(name, PERSONAL, note=_PERSONAL)
    if re.fullmatch(r"((survey|sampl\w+|design)[_ ]?|p|w)?(weights?|wt|wgt)", spelling(name)):
        return Entry(name, IGNORE, note="weights, of a body (give --ordinal) or of a survey (give --weight-column)")
    if any(re.search(r"[.,]\d{5}", text) for text in counts):
        return Entry(name, IGNORE, note="coordinates or calculations, with five decimals or more")
    if not whole or len(set(real)) > _MOST_CODES:
        return Entry(name, ORDINAL)
    low = max((value for value in real if value < 7), default=0)
    apart = [text for text, value in values.items() if LIKE_MISSING.fullmatch(spelling(text)) and low < 6]
    missing = tuple(sorted({spelling(text) for text in apart if not 0 <= values[text] < 8}))
    note = "Its few numbers could be codes or counts, so each is a level of its own"
    ending = f", and these are read as missing: {', '.join(missing)}." if missing else "."
    return Entry(name, CATEGORICAL, missing=missing, note=note + ending)


def _words(name: str, counts: Counter[str], sampled: bool, texts: TextColumn, domains: Domains) -> Entry:
    def share(test: Mapping[str, object]) -> float:
        return sum(count for text, count in counts.items() if test[text]) / counts.total()

    length = sum(len(text.split()) * count for text, count in counts.items()) / counts.total()
    if clues.is_narrative(name):
        return Entry(name, TEXT, note="Its name says that it is a narrative.")
    if all(map(days_in, counts)):
        return Entry(name, UNIT)
    if length < _NARRATIVE_WORDS and share({text: _DATE.search(text) for text in counts}) > 0.5:
        return Entry(name, IGNORE, note=_OF_THE_RECORD)
    if scale := on_a_scale(set(levels_as_written(counts).values())):
        return Entry(name, ORDINAL, choices=tuple((level, level) for level in scale))
    if share({text: clues.looks_like_a_name(text) for text in counts}) > 0.8:
        return Entry(name, PERSONAL, note="values that look like names")
    if choices := _choices(name, counts):
        return Entry(name, MULTIPLE, choices=choices)
    choices = _repeated(counts) if not sampled else ()
    if len(choices) > 1:
        if _within_domains(texts, domains, counts):
            return Entry(name, PERSONAL, note="values that each stand in one domain alone, as places and staff do")
        return Entry(name, CATEGORICAL, choices=choices)
    if len(counts) == 1:
        return Entry(name, IGNORE, note="one value, which tells no deaths apart")
    if length >= _NARRATIVE_WORDS and texts.filled.mean() > 0.5:
        return Entry(name, TEXT, note="It holds sentences for most deaths, so it is taken for a narrative.")
    return Entry(name, IGNORE, note="free text, or values that seldom repeat")


def _repeated(counts: Counter[str]) -> tuple[tuple[str, str], ...]:
    """The levels that several deaths share, if those are few and cover nearly all the answers."""
    uses = Counter[str]()
    for text, level in levels_as_written(counts).items():
        uses[level] += counts[text]
    levels = sorted(level for level, count in uses.items() if count >= _FEWEST_USES)
    enough = len(levels) <= MOST_LEVELS and sum(uses[level] for level in levels) >= 0.9 * uses.total()
    return tuple((level, level) for level in levels) if enough else ()


def _choices(name: str, counts: Counter[str]) -> tuple[tuple[str, str], ...]:
    """The choices of a column whose longer values are mostly made of values that also stand alone."""
    parts, uses = split_choices(counts, Entry(name, MULTIPLE)), Counter[str]()
    alone = {spelling(chosen[0]) for chosen in parts.values() if len(chosen) == 1}
    lists = [chosen for chosen in parts.values() if len(chosen) > 1]
    if len(lists) < 2 or np.mean([spelling(part) in alone for chosen in lists for part in chosen]) < 0.6:
        return ()
    for text, chosen in parts.items():
        uses.update(dict.fromkeys(chosen, counts[text]))
    return _repeated(uses)


def _within_domains(texts: TextColumn, domains: Domains, counts: Counter[str]) -> bool:
    """Whether a column is filled in several domains, and none of its values stands in two of them."""
    codes, sites = np.divmod(pd.unique(texts.codes * (domains.max() + 1) + domains), domains.max() + 1)
    pairs = {(text, site) for code, site in zip(codes, sites, strict=True) if (text := texts.distinct[code]) in counts}
    return len({site for _, site in pairs}) > 1 and len({text for text, _ in pairs}) == len(pairs)


def with_units(entries: list[Entry], columns: Mapping[str, TextColumn]) -> list[Entry]:
    """Join each column of units to its numbers: those named after it, and those just after it that go with one unit.

    `entries` are in the order of their columns. A column of units that has no numbers is a question itself.
    """
    entries, units = list(entries), {entry.column: index for index, entry in enumerate(entries) if entry.kind == UNIT}
    for index, entry in enumerate(entries):
        if entry.kind not in (ORDINAL, CATEGORICAL) or entry.choices:
            continue
        named = unit_by_name(entry.column, units)
        if unit := named or next((name for name, place in reversed(units.items()) if 0 < index - place <= 3), ""):
            filled = columns[entry.column].filled
            beside = columns[unit]._replace(codes=columns[unit].codes[filled]).counts()
            if beside.total() >= 0.9 * filled.sum() and (named or len(beside) == 1 < len(columns[unit].counts())):
                entries[index] = Entry(entry.column, ORDINAL, unit=unit)
    for name in units.keys() - {entry.unit for entry in entries}:
        note = "It holds units of time, but no column of numbers goes with it."
        entries[units[name]] = Entry(name, CATEGORICAL, note=note)
    return entries
