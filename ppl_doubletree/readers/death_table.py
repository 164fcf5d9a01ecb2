"""The reading of one table of deaths."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int, Int8, Shaped

from ppl_doubletree.data.cells import CellTable, check_size, no_deaths
from ppl_doubletree.data.matching import counted, fold
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.answers.stray_values import Strays
from ppl_doubletree.readers.answers.yes_no import EMPTY, UNKNOWN, Coding
from ppl_doubletree.readers.columns import ColumnRoles, absent_columns, codes_of, plan_columns
from ppl_doubletree.readers.held import HeldCells, TextColumn
from ppl_doubletree.readers.reading_options import USUAL_NAMES, ReadingOptions

# Once a value is found that is no answer, reading goes on this far, so that the message can speak for the whole file.
_CELLS_FOR_ADVICE = 2_000_000
_ROWS_BETWEEN_CHECKS = 10_000
Opener = Callable[[], CellTable]


@dataclass
class DeathTable:
    """One table, read. `texts` holds the ids, the labels and the covariates, by position.

    `blank` is what an empty answer means in it, once that is settled.
    """

    table: CellTable
    plan: ColumnRoles
    coding: Coding
    rows: Int[np.ndarray, "row"]
    answers: Int8[np.ndarray, "row symptom"]
    texts: dict[int, Shaped[np.ndarray, "row"]]
    held: HeldCells
    blank: str = "missing"

    @property
    def roles(self) -> dict[str, int]:
        return self.plan.roles

    @property
    def covariates(self) -> dict[str, int]:
        return self.plan.covariates

    @property
    def symptoms(self) -> list[str]:
        return [self.table.header[column] for column in self.plan.symptoms]

    @property
    def has_blanks(self) -> bool:
        return self.coding.count(EMPTY) > 0

    @cached_property
    def _held_at(self) -> dict[str, tuple[int, int]]:
        return {fold(self.plan.entries[column].column): (column, index) for index, column in enumerate(self.plan.held)}

    def column_of(self, name: str) -> int | None:
        """The position of a held column, if this table has it."""
        return self._held_at.get(fold(name), (None,))[0]

    def held_column(self, column: int) -> TextColumn:
        return self.held.column(self._held_at[fold(self.plan.entries[column].column)][1])

    def place(self, position: int, column: int | None = None) -> str:
        """Where a death, given by its position in this table, stands in the file."""
        return self.table.place(int(self.rows[position]), column)


def _by_codes(table: CellTable, plan: ColumnRoles, options: ReadingOptions) -> list[tuple[dict[str, int], list[int]]]:
    """The symptoms, as positions among them, in groups that have the same codes."""
    groups: dict[tuple[tuple[str, int], ...], list[int]] = {}
    for index, column in enumerate(plan.symptoms):
        groups.setdefault(tuple(codes_of(table, column, options, plan.entries.get(column)).items()), []).append(index)
    return [(dict(codes), members) for codes, members in groups.items()]


def read_table(opener: Opener, options: ReadingOptions, progress: Callable[[str], None] | None = None) -> DeathTable:
    """Read a table into coded answers and columns of text. The empty cell is left undecided.

    If some columns turn out to hold remarks, it is opened and read again without them.
    """
    strays: dict[int, str] = {}
    while not isinstance(found := _read_once(opener(), options, strays, progress), DeathTable):
        strays |= found
    found.coding.check_numbers()
    found.coding.separate_nulls(found.answers)
    for role, column in found.roles.items():
        if column in found.table.written and role not in options.named:
            found.table.notes.append(f"The column {found.table.written[column]!r} gives the {role}s.")
    if not found.table.header[0]:
        _use_row_names(found)
    for column in sorted({*found.roles.values()} - {found.roles.get("cause")}):
        found.table.refuse_errors(found.rows, column, found.texts[column])
    return found


def _read_once(
    table: CellTable, options: ReadingOptions, dropped: Mapping[int, str], progress: Callable[[str], None] | None
) -> DeathTable | dict[int, str]:
    """The table or, if it can be read without some more columns, those."""
    plan = plan_columns(table, options, dropped)
    columns, to_hold, held = plan.symptoms, plan.held, HeldCells()
    unnamed = [index for index, name in enumerate(table.header) if not name]
    coding, groups, strays = Coding(table.name), _by_codes(table, plan, options), Strays(table, columns)
    rows: list[np.ndarray] = []
    answers: list[np.ndarray] = []
    as_words = {*plan.roles.values(), *plan.covariates.values(), *({0} & {*unnamed})}
    texts: dict[int, list[np.ndarray]] = {column: [] for column in as_words}
    deaths = checked = surveyed = 0
    for block in table.blocks:
        deaths += len(block.rows)
        if deaths > 2 * checked or deaths > checked + _ROWS_BETWEEN_CHECKS:
            check_size(table.name, checked := deaths, len(columns))
        cells = block.codes.take(columns, axis=1)
        answers.append(np.empty(cells.shape, dtype=np.int8))
        for codes, members in groups:
            some = members if len(groups) > 1 else slice(None)
            answers[-1][:, some] = coding.code(cells[:, some], block.distinct, codes)
        if coding.count(UNKNOWN):
            strays.add(block.rows, block.distinct[cells], answers[-1])
            if (surveyed := surveyed + cells.size) > _CELLS_FOR_ADVICE:
                break
            continue
        for column in [] if options.symptoms else unnamed:
            if column and len(filled := np.flatnonzero(block.texts(column) != "")):
                raise InputError(
                    f"{table.place(block.rows[filled[0]], column)} holds a value, but the column has no name. "
                    "Name it in the header, or remove it."
                )
        for column, pieces in texts.items():
            pieces.append(block.texts(column))
        if to_hold:
            held.add(block, to_hold)
        rows.append(block.rows)
        if progress:
            progress(f"Reading {table.name}: {counted(deaths, 'death')}")
    if coding.count(UNKNOWN):
        return _dispensable(strays, np.concatenate(answers), coding, plan, options)
    if not rows:
        raise no_deaths(table)
    words = {column: np.concatenate(pieces) for column, pieces in texts.items()}
    return DeathTable(table, plan, coding, np.concatenate(rows), np.concatenate(answers), words, held)


def _dispensable(
    strays: Strays, answers: Int8[np.ndarray, "row symptom"], coding: Coding, plan: ColumnRoles, options: ReadingOptions
) -> dict[int, str]:
    """The columns with stray values, if each holds remarks or is of no use to the fit. Otherwise refuse the table."""
    table, reasons = strays.table, {}
    asked_for = options.columns_meant("--symptoms", table, exactly=True)
    for column, is_remarks in strays.columns_found(answers).items():
        key = fold(table.header[column])
        if options.fitted and key not in options.fitted_columns and not (is_remarks or key in asked_for):
            reasons[column] = "as unknown to the fit"
        elif is_remarks and key not in asked_for and column not in plan.entries:
            reasons[column] = "as remarks or names (give a narrative to --text)"
        else:
            fault = strays.message(answers, coding, [role for role in USUAL_NAMES if role not in plan.roles])
            raise InputError(fault + absent_columns(table, options))
    return reasons


def _use_row_names(part: DeathTable) -> None:
    """Take an unnamed first column for the row names that R and pandas write, if its values are all different."""
    names = part.texts[0]
    if (names == "").all():
        return
    if (names == "").any() or len(set(names)) < len(names):
        raise InputError(
            f"{part.table.name}: column 1 holds values but has no name. Name it in the header, or remove it."
        )
    if "id" in part.roles:
        part.table.notes.append("The unnamed first column was taken for row names, and left out.")
    else:
        part.roles["id"] = 0
        part.table.notes.append("The unnamed first column gives the ids.")
