"""The columns that are no plain yes or no, joined over all the tables: questions, their responses and narratives."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from ppl_doubletree.data.cells import error_in, is_error, is_number
from ppl_doubletree.data.matching import counted, fold, listing
from ppl_doubletree.data.questions import MISSING, MULTIPLE, ORDINAL, YES_NO, Question
from ppl_doubletree.data.reading import PERSONAL, RESPONSES, TEXT, UNIT, Entry
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.answers.levels import ColumnCells, is_unknown, levels_as_written, on_a_scale, read_levels
from ppl_doubletree.readers.answers.multiple import read_choices
from ppl_doubletree.readers.answers.numbers import DoubtfulCodes, read_numbers, read_units
from ppl_doubletree.readers.answers.yes_no import spelling
from ppl_doubletree.readers.columns import missing_words
from ppl_doubletree.readers.death_table import DeathTable
from ppl_doubletree.readers.held import TextColumn
from ppl_doubletree.readers.kinds.clues import private_words
from ppl_doubletree.readers.labels import Texts, join_covariate, place_of
from ppl_doubletree.readers.reading_options import ReadingOptions

_UNKNOWN = "NA"  # stands in for a code that a flag gave as missing, since an empty cell may mean something else


class Responses:
    """Reads every column that has an entry. `entries` are then complete: they hold what the values settled.

    `none_chosen` names the multiple choices in which an empty cell means that no choice applies.
    """

    def __init__(self, parts: Sequence[DeathTable], options: ReadingOptions, none_chosen: Sequence[str]) -> None:
        self._parts, self._options, self._none_chosen = parts, options, none_chosen
        self._doubts, self._blanks = DoubtfulCodes(), Counter[str]()
        self.entries: dict[str, Entry] = {}
        for part in parts:
            for entry in part.plan.entries.values():
                self.entries.setdefault(fold(entry.column), entry)
        self.notes: list[str] = []
        self.questions: list[Question] = []
        self.values: dict[str, np.ndarray | pd.Categorical] = {}
        durations: dict[str, list[Entry]] = {}
        for entry in list(self.entries.values()):
            if entry.kind == YES_NO and entry.label:
                self.questions.append(Question(entry.column, label=entry.label))
            elif entry.kind == ORDINAL and entry.unit:
                durations.setdefault(fold(entry.unit), []).append(entry)
            elif entry.kind in RESPONSES:
                self._read(entry)
        for unit, entries in durations.items():
            self._read_duration(entries, self.entries.get(unit))
        self.notes += self._doubts.notes()

    def covariate(self, name: str, notes: list[str]) -> np.ndarray | pd.Categorical:
        """A covariate. One that is also a question has its levels' labels, its unit and its codes for missing."""
        entry = self.entries.get(fold(name))
        if entry and entry.column in self.values and (entry.kind == ORDINAL or entry.choices):
            return self.values[entry.column]
        return join_covariate(self._parts, name, self._options, notes)

    def narratives(self) -> Texts | None:
        """Each death's texts, joined."""
        columns = [self._cells(entry).column.texts for entry in self.entries.values() if entry.kind == TEXT]
        said = [[text if len(text) > 30 or not is_unknown(text) else "" for text in texts] for texts in columns]
        return np.array([" ".join(filter(None, row)) for row in zip(*said, strict=True)], object) if said else None

    def private_words(self) -> frozenset[str]:
        """The words of the names and addresses, so that a narrative's vocabulary can leave them out."""
        if all(entry.kind != TEXT for entry in self.entries.values()):
            return frozenset()
        columns = [self._cells(entry).column for entry in self.entries.values() if entry.kind == PERSONAL]
        return private_words(text for column in columns for text in column.distinct)

    def _cells(self, entry: Entry, numbers: bool = False) -> ColumnCells:
        """A column of all the tables. Among `numbers`, one that is given as missing for all columns may be real."""
        pieces = [self._piece(part, entry, numbers) for part in self._parts]
        return ColumnCells(TextColumn.joined(pieces), lambda death: place_of(self._parts, death, entry.column))

    def _piece(self, part: DeathTable, entry: Entry, numbers: bool) -> TextColumn:
        if (column := part.column_of(entry.column)) is None:
            return TextColumn.repeated(_UNKNOWN * (entry.kind == MULTIPLE), len(part.rows))
        held = part.held_column(column)
        if entry.kind in (TEXT, PERSONAL):
            return held
        words = missing_words(part.table, column, self._options, lambda word: not (numbers and is_number(word)), True)
        if entry.kind == MULTIPLE and part.blank != "no" and fold(entry.column) not in map(fold, self._none_chosen):
            words.add("")
            self._blanks[entry.column] += int((~held.filled).sum())
        held = held._replace(distinct=[_UNKNOWN if spelling(text) in words else text for text in held.distinct])
        if errors := [text for text in held.distinct if is_error(text) and not is_unknown(text)]:
            raise error_in(part.place(int(np.argmax(held.texts == errors[0])), column), errors[0])
        return held

    def _read(self, entry: Entry) -> None:
        if entry.kind == ORDINAL and not entry.choices:
            entry = replace(entry, choices=tuple((level, level) for level in self._order(entry)))
        question = Question(entry.column, entry.kind, entry.label, learned=True)
        if entry.kind == MULTIPLE:
            self._read_multiple(entry)
        elif entry.kind == ORDINAL and not entry.choices:
            self.values[entry.column] = self._numbers(entry, self._cells(entry, numbers=True))
            question = replace(question, learned=not entry.cuts).with_cuts(entry.cuts)
        else:
            self.values[entry.column] = read_levels(self._cells(entry), entry, self.notes)
            self.entries[fold(entry.column)] = entry
            if entry.kind == ORDINAL:
                levels = tuple(dict.fromkeys(level for _, level in entry.choices))
                question = replace(question, levels=levels, learned=False)
        self.questions.append(question)

    def _read_multiple(self, entry: Entry) -> None:
        cells = self._cells(entry)
        self.values[entry.column], self.entries[fold(entry.column)] = read_choices(cells, entry, self.notes)
        if (blanks := self._blanks[entry.column]) and not (self._options.form or self._options.fitted):
            self.notes.append(
                f"In {entry.column!r}, an empty cell was read as missing ({counted(blanks, 'death')}). If it means "
                f'that no choice applies, give --blank "{entry.column}=no".'
            )

    def _order(self, entry: Entry) -> list[str]:
        """The levels of an ordinal column that lists none, in order. A column of numbers has none."""
        for part in self._parts:
            factor = part.table.factors.get(part.column_of(entry.column))  # type: ignore[arg-type]
            levels = [level for level in factor.levels if not is_unknown(level, entry.missing)] if factor else []
            if factor and factor.ordered and not entry.cuts and not all(map(is_number, levels)):
                return levels
        counts = self._cells(entry).column.counts()
        numbers = Counter({text: count for text, count in counts.items() if is_number(text)})
        words = Counter({text: n for text, n in (counts - numbers).items() if not is_unknown(text, entry.missing)})
        if entry.cuts or words.total() <= numbers.total():
            return []
        levels = sorted(set(levels_as_written(words).values()))
        if not (ordered := on_a_scale(levels)):
            raise InputError(
                f"The column {entry.column!r} holds words whose order is not known: {listing(levels, 5)}. Give them "
                f'from lowest to highest, as in --ordinal "{entry.column}=low,middle,high", or use --categorical.'
            )
        return ordered

    def _numbers(self, entry: Entry, cells: ColumnCells) -> Float[np.ndarray, "death"]:
        general = [self._options.codes_in_file(part.table.name) for part in self._parts]
        given = {word for codes in general for word, meaning in codes.items() if meaning == MISSING}
        numbers, settled = read_numbers(cells, entry, sorted(given), self._doubts)
        self.entries[fold(entry.column)] = settled
        return numbers

    def _read_duration(self, entries: list[Entry], unit: Entry | None) -> None:
        """One question in days, from the first of its columns that is filled and from their unit."""
        first = entries[0]
        if unit is None or unit.kind != UNIT:
            raise InputError(
                f"The unit of {first.column!r} stands in the column {first.unit!r}, which is absent or left out. "
                f"Keep that column, or give --ignore {first.column}."
            )
        days, columns = read_units(self._cells(unit), unit), [self._cells(entry, numbers=True) for entry in entries]
        numbers = np.select(
            [cells.column.filled for cells in columns], list(map(self._numbers, entries, columns)), np.nan
        )
        if lost := int((np.isnan(days) & (numbers > 0)).sum()):
            self.notes.append(f"{first.column!r} is missing for {counted(lost, 'death')} with a number but no unit.")
        label = first.label if len(entries) == 1 and first.label else unit.label or first.label
        cuts = next((entry.cuts for entry in entries if entry.cuts), ())
        self.values[first.column] = np.where(numbers == 0, 0, (numbers * days).round(3))
        question = Question(first.column, ORDINAL, f"{label or first.column} (in days)", learned=not cuts)
        self.questions.append(question.with_cuts(cuts))
