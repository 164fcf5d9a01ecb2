"""Answers that are numbers: their codes for "don't know", and the units of a duration."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from ppl_doubletree.data.cells import as_numbers, is_number
from ppl_doubletree.data.matching import clip, fold
from ppl_doubletree.data.reading import Entry
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.answers.levels import ColumnCells, by_spelling, is_unknown
from ppl_doubletree.readers.answers.yes_no import spelling
from ppl_doubletree.readers.kinds import clues

_IN_A_DURATION = (88, 99, 998, 999)
_OUTLANDISH = (8888, 9998, 9999, -88, -99, -999)
_USUAL_CODES = (*_IN_A_DURATION, 98, 888, -1, -8, -9, *_OUTLANDISH)
_SPACED = re.compile(r"[1-9]\d{0,2}(\s\d{3})+([.,]\d+)?")
_OLDEST = 125
_HEAP = 5  # a code stands out if it is this many times as common as the average value near it
_DAYS = {
    word: days
    for words, days in {
        "minute minutes min mins minutos": 1 / 1440,
        "hour hours hr hrs heures horas": 1 / 24,
        "day days jour jours día días dias": 1.0,
        "week weeks wk wks semaines semanas": 7.0,
        "month months mois mes meses": 30.0,
        "year years yr yrs ans années años anos": 365.0,
    }.items()
    for word in words.split()
}


def days_in(unit: str) -> float | None:
    """The length of a unit of time, such as "weeks" or "Week(s)"."""
    return _DAYS.get(fold(unit).replace("(s)", "s"))


def without_spaces(text: str) -> str:
    """A number such as "3 400" as plain digits. Any other text stays as it is."""
    return re.sub(r"\s", "", text) if _SPACED.fullmatch(text) else text


def unit_by_name(column: str, names: Iterable[str]) -> str:
    """The column of units that is named after a number: fever_unit, for fever or fever_length."""
    stems = {match[1]: name for name in names if (match := re.fullmatch(r"(.+)[_ .-]units?", fold(name)))}
    return stems.get(fold(column)) or stems.get(re.sub(r"[_ .-][^_ .-]*$", "", fold(column)), "")


@dataclass
class DoubtfulCodes:
    """What was done with each number that may be a code, gathered for a few notes that cover all columns."""

    missing: list[str] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)
    heaped: list[str] = field(default_factory=list)

    def notes(self) -> list[str]:
        mend = "If one means unknown, give it as --missing-values COLUMN=VALUE."
        texts = (
            ("Read as codes for don't know or refused, and so as missing: {}.", self.missing),
            ("Kept as real numbers: {}. " + mend, self.kept),
            ("Warning: Kept as real numbers, though far commoner than those near them: {}. " + mend, self.heaped),
        )
        return [text.format("; ".join(columns)) for text, columns in texts if columns]


def _stands_out(code: float, counts: Counter[float]) -> bool:
    """Whether no other value is near a code, or the code is far commoner than those that are."""
    codes = {code, *_USUAL_CODES}
    others = {value: count for value, count in counts.items() if value not in codes}
    near = [count for value, count in others.items() if abs(value - code) <= max(0.15 * abs(code), 1)]
    return not near or counts[code] > _HEAP * np.mean(near) or code < 0 <= min(others)


def _is_code(code: float, counts: Counter[float], entry: Entry) -> bool:
    if clues.is_age_in_years(entry.column, entry.label):
        return not 0 <= code <= _OLDEST
    about = entry.column, entry.label
    duration = clues.is_duration(*about) or (entry.unit and not clues.is_age(*about))
    return bool(duration and code in _IN_A_DURATION) or _stands_out(code, counts)


def read_numbers(
    cells: ColumnCells, entry: Entry, given: Collection[str], doubts: DoubtfulCodes
) -> tuple[Float[np.ndarray, "death"], Entry]:
    """Each death's number, and the entry with its codes for a missing answer.

    If the entry lists none, each of the usual codes is judged, and so is each that was `given` for all columns.
    An outlandish one, such as 9999, is judged in any case.
    """
    codes, distinct = cells.column.codes, np.array(list(map(without_spaces, cells.column.distinct)), dtype=object)
    numeric = np.array(list(map(is_number, distinct)), dtype=bool)
    for text in distinct[~numeric]:
        if text and not is_unknown(text, entry.missing):
            raise InputError(
                f"{cells.first(text)}: {clip(text)!r} is not a number. Mend it or, if it means missing, give "
                f'--missing-values "{entry.column}={text}".'
            )
    values = np.full(len(distinct), np.nan)
    values[numeric] = as_numbers(list(distinct[numeric]), f"The column {entry.column!r}")
    counts = Counter[float]()
    for value, count in zip(
        values[numeric].tolist(), np.bincount(codes, minlength=len(distinct))[numeric].tolist(), strict=True
    ):
        counts[value] += count
    doubtful = list(dict.fromkeys([*_USUAL_CODES, *_numbers_among(given)]))
    if not entry.missing:
        listed = [code for code in doubtful if counts[code] or code in _IN_A_DURATION]
        entry = replace(entry, missing=tuple(f"{code:g}" for code in listed if _is_code(code, counts, entry)))
    missing = _numbers_among(entry.missing)
    missing += [code for code in _OUTLANDISH if counts[code] and code not in missing and _is_code(code, counts, entry)]
    kept = [code for code in doubtful if code not in missing and code != 98]
    heaped = [code for code in kept if counts[code] >= _HEAP and _stands_out(code, counts)]
    for notes, group in ((doubts.missing, missing), (doubts.heaped, heaped), (doubts.kept, set(kept) - set(heaped))):
        if found := [f"{code:g} ({counts[code]:,})" for code in sorted(group) if counts[code]]:
            notes.append(f"in {entry.column!r}, {' and '.join(found)}")
    return np.where(np.isin(values, missing), np.nan, values)[codes], entry


def _numbers_among(texts: Iterable[str]) -> list[float]:
    return [float(text.replace(",", ".")) for text in texts if is_number(text)]


def read_units(cells: ColumnCells, entry: Entry) -> Float[np.ndarray, "death"]:
    """Each death's unit of time, in days."""
    codes, distinct = cells.column
    known, days = by_spelling(entry.choices), []
    spelt = {spelling(level): code for code, level in entry.choices}
    for text in distinct:
        days.append(days_in(text) or days_in(known.get(spelling(text), "")) or days_in(spelt.get(spelling(text), "")))
        if text and not days[-1] and not is_unknown(text, entry.missing):
            raise InputError(
                f"{cells.first(text)}: {clip(text)!r} is not a unit of time, such as days or months. Mend it, or give "
                "the column's codes in a codebook, as in 1=days | 2=months."
            )
    return np.array(days, dtype=float)[codes]
