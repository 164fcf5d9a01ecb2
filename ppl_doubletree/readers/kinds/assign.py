"""The entry of each column of one table: by a flag, or else by the codebook."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

from ppl_doubletree.data.cells import CellTable, is_number
from ppl_doubletree.data.matching import fold, listing
from ppl_doubletree.data.questions import MULTIPLE, ORDINAL, YES_NO
from ppl_doubletree.data.reading import IGNORE, LEFT_OUT, PERSONAL, UNIT, Entry
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.answers.numbers import unit_by_name
from ppl_doubletree.readers.kinds import clues
from ppl_doubletree.readers.kinds.codebook import parse_cuts
from ppl_doubletree.readers.reading_options import USUAL_NAMES, ReadingOptions

_BETWEEN_GROUPS = re.compile("[-/:.]")  # as ODK Central, KoBoToolbox, ODK Aggregate and R write it


def _key(name: str) -> str:
    return _BETWEEN_GROUPS.sub("-", fold(name))


def drop_groups(table: CellTable, options: ReadingOptions) -> None:
    """Rename each column such as consented-illhistory-Id10147 as the codebook has it, without its groups.

    Under --kinds auto, a table in which most names have groups loses them all. A column stays as it is if a flag needs
    it so, or if another would get the same name.
    """
    if table.written or not (options.codebook or options.infer):
        return
    names = {_key(entry.column): entry.column for entry in options.codebook.values()}
    lists = tuple(f"-{key}" for key, name in names.items() if options.codebook[fold(name)].kind == MULTIPLE)
    mark = max("/:-", key=lambda mark: sum(mark in name for name in table.header))
    grouped = options.infer and 2 * sum(mark in name for name in table.header) > len(table.header)
    if grouped or options.form or any(_key(name) not in names and _tail(name, names) for name in table.header):
        wanted = (*options.named.values(), *options.covariates, *(n for usual in USUAL_NAMES.values() for n in usual))
        names = {_key(name): name for name in wanted} | names

    def short(name: str) -> str:
        # KoBoToolbox adds a column such as signs/fever for each choice, which is not the question called fever.
        group, _, last = _key(name).rpartition("-")
        if _key(name) not in names and (question := next((key for key in lists if f"-{group}".endswith(key)), "")):
            return f"{names[question[1:]]}/{name[-len(last) :]}"
        return _tail(name, names) or (name.rpartition(mark)[2] if grouped else name)

    shorts = list(map(short, table.header))
    uses = Counter(map(fold, shorts))
    for position, (name, renamed) in enumerate(zip(table.header, shorts, strict=True)):
        if renamed and fold(renamed) != fold(name) and uses[fold(renamed)] == 1:
            table.header[position], table.written[position] = renamed, name


def _tail(name: str, names: dict[str, str]) -> str:
    """The longest of `names` with which a column's name ends."""
    parts = _key(name).split("-")
    return next((names[key] for start in range(len(parts)) if (key := "-".join(parts[start:])) in names), "")


def entries_of(table: CellTable, options: ReadingOptions, columns: Collection[int]) -> dict[int, Entry]:
    """The entries of those `columns` that have one. Any other is a yes/no column."""
    position = {fold(table.header[column]): column for column in columns}
    entries = {column: options.codebook[key] for key, column in position.items() if key in options.codebook}
    if options.form and not entries:
        raise InputError(
            f"{table.name} has no column of the form {options.form}: it has {listing(table.header, 3)}. Give the form "
            "that it was exported from, and export it with the fields' names in the header, and not their labels."
        )
    for key, column in position.items():
        whole = options.codebook.get(key.rpartition("/")[0])
        if column not in entries and whole and whole.kind == MULTIPLE:
            parts = Entry(table.header[column], IGNORE, note="choices that another column lists")
            entries[column] = parts if fold(whole.column) in position else Entry(table.header[column], YES_NO)
        elif column not in entries and options.form and not options.infer:
            kind = PERSONAL if clues.is_personal(table.header[column]) else IGNORE
            entries[column] = Entry(table.header[column], kind, note="not in the form")
    for key in options.columns_meant("--symptoms", table, exactly=True) & position.keys():
        if position[key] in entries and entries[position[key]].kind in LEFT_OUT:
            entries[position[key]] = Entry(table.header[position[key]], YES_NO, entries[position[key]].label)
    flagged = _by_flags(table, options, position, entries)
    for column, entry in list(flagged.items()):
        free = [table.header[other] for other in columns if other not in flagged and other not in entries]
        if entry.kind == ORDINAL and column not in entries and (unit := unit_by_name(entry.column, free)):
            flagged[column] = replace(entry, unit=unit)
    units = {position[fold(entry.unit)] for entry in flagged.values() if fold(entry.unit) in position}
    return {column: Entry(table.header[column], UNIT) for column in units} | entries | flagged


def _by_flags(
    table: CellTable, options: ReadingOptions, position: dict[str, int], described: dict[int, Entry]
) -> dict[int, Entry]:
    """A name outranks a pattern, and a pattern passes over units and what seems personal."""
    chosen: dict[tuple[bool, int], tuple[str, tuple[str, ...]]] = {}
    for kind, pattern, values in options.kind_entries(table.names):
        exact = fold(pattern) in table.names
        for key in options.matched(pattern, table) & position.keys():
            earlier = chosen.setdefault((exact, position[key]), (kind, values))
            if earlier != (kind, values) and (exact or not options.names_exactly(key, table)):
                raise InputError(
                    f"The column {table.header[position[key]]!r} is given to both --{earlier[0]} and --{kind}, with "
                    "different meanings. Choose one."
                )
    entries = {}
    numbers = [table.header[column] for (_, column), (kind, _) in chosen.items() if kind == ORDINAL]
    units = {unit_by_name(name, table.header) for name in numbers}
    for (exact, column), (kind, values) in sorted(chosen.items()):
        name = table.header[column]
        before = described.get(column, Entry(name, kind))
        if not exact and (name in units or before.kind in (UNIT, PERSONAL)):
            continue
        vouched_for = column in described and before.kind not in LEFT_OUT
        if clues.is_personal(name) and not (clues.is_narrative(name) or vouched_for):
            if exact:
                raise InputError(
                    f"--{kind}: {name!r} seems to hold names, addresses or identifiers, which a fit must not learn "
                    "from or save. If it holds answers, rename it, or give its kind in a codebook."
                )
            entries[column] = Entry(name, PERSONAL, note="names, addresses or identifiers")
            continue
        entry = replace(before if before.kind == kind else replace(before, cuts=(), unit=""), kind=kind, note="")
        entries[column] = _with_values(entry, values) if values else entry
    return entries


def _with_values(entry: Entry, values: tuple[str, ...]) -> Entry:
    """An entry with the cut points or the levels of COLUMN=VALUES."""
    if entry.kind == ORDINAL and all(map(is_number, values)):
        return replace(entry, cuts=parse_cuts(values, f"--ordinal {entry.column}"), choices=())
    listed = {fold(text): choice for choice in entry.choices for text in choice}
    return replace(entry, choices=tuple(listed.get(fold(value), (value, value)) for value in values), cuts=(), unit="")
