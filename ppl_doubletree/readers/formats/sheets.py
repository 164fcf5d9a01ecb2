"""Choosing among the sheets of a workbook, or the data frames of an R file."""

from collections.abc import Collection, Mapping
from typing import Any

from ppl_doubletree.data.cells import as_text
from ppl_doubletree.data.matching import find, fold, listing
from ppl_doubletree.errors import InputError


def choose(file: str, names: Mapping[str, list[Any]], keys: Collection[str], sheet: str | None, kind: str) -> str:
    """The one to read: that asked for, the only one, or the only one with a column in `keys`."""
    if not names:
        raise InputError(f"{file} is empty: it has no {kind} with data.")
    if len(names) == 1:
        return next(iter(names))
    if sheet is not None:
        return find(sheet, names, f"{kind} in {file} called")
    likely = [name for name, cells in names.items() if any(fold(as_text(cell)) in keys for cell in cells)]
    if len(likely) != 1:
        raise InputError(
            f"{file} has several {kind}s: {listing(names)}. "
            "Save the right one as a file of its own or, for deaths, name it with --sheet."
        )
    return likely[0]


def chosen_note(kind: str, chosen: str, names: Collection[str]) -> str:
    """Which was read, and which were not."""
    others = [name for name in names if name != chosen]
    return f"Read the {kind} {chosen!r}" + (f", and not {listing(others)} (see --sheet)." if others else ".")
