"""Reading physicians' probabilities of each symptom for each cause."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ppl_doubletree.data.cells import CellTable, as_text, is_number, table_from_frame
from ppl_doubletree.data.matching import fold, tidy
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.formats.opening import open_table
from ppl_doubletree.readers.formats.sources import FilePath, Source, reading

# The scale of InterVA (Byass and others), from "always" to "never".
GRADES = {
    **{"I": 1.0, "A+": 0.8, "A": 0.5, "A-": 0.2, "B+": 0.1, "B": 0.05, "B-": 0.02, "C+": 0.01},
    **{"C": 0.005, "C-": 0.002, "D+": 0.001, "D": 0.0005, "D-": 0.0001, "E": 0.00001, "N": 0.0},
}
_NOT_GIVEN = {"", "NA", "N/A", "NAN", "."}
_BY_SYMPTOM = {"symptom", "indicator", "indic", "question"}
_DASHES = str.maketrans("\u2212\u2013\u2014", "---")


class Probabilities(dict[str, dict[str, float]]):
    """A table that has been read, and so needs no second reading."""


def read_profile_prior(
    given: FilePath | pd.DataFrame | Mapping[str, Mapping[str, Any]], encoding: str | None = None
) -> Probabilities:
    """{cause: {symptom: probability}}, from a table with a row for each cause and a column for each symptom.

    The first column names the causes. If it is headed "symptom", the table lies the other way round.
    A cell is a probability, a percentage with its sign, a letter grade, or empty.
    """
    if isinstance(given, Probabilities):
        return given
    if isinstance(given, Mapping):
        if not given or not all(hasattr(row, "items") for row in given.values()):
            raise InputError("profile_prior must be a file, a data frame, or {cause: {symptom: probability}}.")
        given = pd.DataFrame([dict(row.items()) for row in given.values()], pd.Index(map(str, given), name="cause"))
    if isinstance(given, pd.DataFrame):
        given = _with_named_rows(given)
        return _probabilities(table_from_frame(given, "The profile prior"))
    with reading(given):
        return _probabilities(open_table(Source.at(given), {"cause", *_BY_SYMPTOM}, encoding, None))


def _with_named_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """An index without a name holds the causes, unless it only counts the rows or a column names them."""
    has_column = any(fold(str(name)) in {"cause", *_BY_SYMPTOM} for name in frame.columns)
    if frame.index.names != [None] or (isinstance(frame.index, pd.RangeIndex) and not has_column):
        return frame
    return frame.reset_index(drop=True) if has_column else frame.rename_axis("cause")


def _probabilities(table: CellTable) -> Probabilities:
    table.check_header()
    first = next((n for n, name in enumerate(table.header) if fold(name) in {"cause", *_BY_SYMPTOM}), 0)
    by_symptom, seen, found = fold(table.header[first]) in _BY_SYMPTOM, dict[str, int](), Probabilities()
    kind = "symptom" if by_symptom else "cause"
    for row, cells in (pair for block in table.blocks for pair in zip(block.rows.tolist(), block.cells, strict=True)):
        if not (name := tidy(as_text(cells[first]))):
            raise InputError(f"{table.place(row, first)} is empty. Name the {kind}, or remove the row.")
        if fold(table.header[first]) not in {"cause", *_BY_SYMPTOM} and (name.upper() in GRADES or _is_share(name)):
            raise InputError(
                f"{table.place(row, first)}: {name!r} looks like a probability. The first column must name the causes: "
                "add one, or head it 'cause'."
            )
        if seen.setdefault(fold(name), row) != row:
            raise InputError(f"{table.place(row)}: {name!r} is in row {seen[fold(name)]} too. Give each {kind} once.")
        for column, (heading, cell) in enumerate(zip(table.header, cells, strict=True)):
            if column == first or (column < first and not heading):  # row numbers, as R writes them
                continue
            if (probability := _probability(as_text(cell), table, row, column)) is not None:
                cause, symptom = (heading, name) if by_symptom else (name, heading)
                found.setdefault(cause, {})[symptom] = probability
    if not found:
        raise InputError(f"{table.name} has no probability. It needs a row for each cause, and a column a symptom.")
    return found


def _is_share(text: str) -> bool:
    return text.endswith("%") or (is_number(text) and 0 <= float(text.replace(",", ".")) <= 1)


def _probability(text: str, table: CellTable, row: int, column: int) -> float | None:
    plain = "".join(text.upper().translate(_DASHES).split())
    if plain in _NOT_GIVEN:
        return None
    if not table.header[column]:
        raise InputError(f"{table.place(row, column)} holds {text!r}, but its column has no name. Name or remove it.")
    number = plain.removesuffix("%")
    value = (
        float(number.replace(",", ".")) / (1 if number == plain else 100) if is_number(number) else GRADES.get(plain)
    )
    if value is None or not 0 <= value <= 1:
        raise InputError(
            f"{table.place(row, column)}: {text!r} is no probability. Give a number from 0 to 1, a percentage such "
            f"as 45%, one of the grades {' '.join(GRADES)}, or nothing."
        )
    return value
