"""The first pass of --kinds auto, over all the tables together: a small file alone could mislead."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import pandas as pd

from ppl_doubletree.data.cells import CellTable, no_deaths
from ppl_doubletree.data.matching import counted, fold, listing
from ppl_doubletree.data.questions import CATEGORICAL, ORDINAL
from ppl_doubletree.data.reading import IGNORE, KINDS, LEFT_OUT, UNIT, Entry
from ppl_doubletree.readers.columns import codes_of, plan_columns
from ppl_doubletree.readers.held import HeldCells, TextColumn
from ppl_doubletree.readers.kinds.inferred import infer_entry, with_units
from ppl_doubletree.readers.reading_options import ReadingOptions


class Surveyed:
    """A table whose cells are held, so that it can be read again."""

    def __init__(self, table: CellTable, options: ReadingOptions) -> None:
        self.table, self.plan = table, plan_columns(table, options)
        self.cells = HeldCells(table.blocks)
        if not self.cells.n_rows:
            raise no_deaths(table)
        self.undecided = {fold(table.header[c]): c for c in self.plan.symptoms if c not in self.plan.entries}

    def column(self, index: int | None, if_absent: str = "") -> TextColumn:
        return TextColumn.repeated(if_absent, self.cells.n_rows) if index is None else self.cells.column(index)

    def again(self) -> CellTable:
        return replace(self.table, blocks=self.cells.blocks(), notes=list(self.table.notes))


def infer_codebook(tables: Sequence[Surveyed], options: ReadingOptions) -> list[Entry]:
    """An entry for each column that no option describes."""
    domains = TextColumn.joined([each.column(each.plan.roles.get("domain"), each.table.name) for each in tables])
    domain_codes = pd.factorize(domains.texts)[0]
    entries, columns = [], {}
    for key in dict.fromkeys(key for each in tables for key in each.undecided):
        having = [(each.table, each.undecided[key]) for each in tables if key in each.undecided]
        table, column = having[0]
        name, texts = table.header[column], TextColumn.joined([each.column(each.undecided.get(key)) for each in tables])
        codes = {word: meaning for found in having for word, meaning in codes_of(*found, options).items()}
        entry = infer_entry(name, table.written.get(column, name), texts, codes, domain_codes)
        if column in table.dates:
            entry = Entry(name, IGNORE, note="dates, or fields of the device")
        elif column in table.factors and entry.kind in (CATEGORICAL, ORDINAL):
            ordered = table.factors[column].ordered or bool(entry.kind == ORDINAL and entry.choices)
            entry = replace(entry, kind=ORDINAL if ordered else CATEGORICAL, note="")
            entry = replace(entry, choices=()) if table.factors[column].ordered else entry
        entries.append(entry)
        if entry.kind in (CATEGORICAL, ORDINAL, UNIT):
            columns[name] = texts
    return with_units(entries, columns)


def decisions(entries: Iterable[Entry]) -> list[str]:
    """Notes on what was inferred: a count of each kind, and each column that could be read in two ways."""
    kept = [entry for entry in entries if entry.kind not in LEFT_OUT]
    notes = [
        f"--kinds auto read {counted(len(names), 'column')} as {kind}: {listing(names)}."
        for kind in KINDS
        if (names := [entry.column for entry in kept if entry.kind == kind])
    ]
    for note in dict.fromkeys(entry.note for entry in kept if entry.note):
        names = [entry.column for entry in kept if entry.note == note]
        notes.append(f"{listing(names, len(names))}: {note}")
    return [*notes, "To read a column otherwise, edit its row in the codebook, and give that to --codebook."]
