"""The role of each column in a table of deaths, and the reading of one such table."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Int, Int8, Shaped

from ppl_doubletree.data.limits import check_count
from ppl_doubletree.data.matching import clip, fold, listing
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.answers import UNKNOWN, Coding, spelling
from ppl_doubletree.readers.cells import Block, Table, as_text, as_texts, check_size

USUAL_NAMES = {"id": ("id",), "domain": ("domain", "site"), "cause": ("cause",)}
Values = str | float | Iterable[str | float]


def as_list(values: Values | None) -> list[str]:
    """An option that was given one value or several."""
    if values is None:
        return []
    return list(map(as_text, [values] if isinstance(values, str) or not isinstance(values, Iterable) else values))


@dataclass(frozen=True)
class Options:
    """What the user said about the columns. `named` maps "id", "domain" and "cause" to a column, where given."""

    named: dict[str, str]
    covariates: list[str]
    ignore: list[str]
    missing_values: list[str]
    blank: list[str]

    @property
    def keys(self) -> set[str]:
        """The folded names that mark a header row."""
        return {*map(fold, self.named.values()), *(name for names in USUAL_NAMES.values() for name in names)}

    def missing_in(self, column: str | None) -> set[str]:
        """The values given as COLUMN=VALUE for a column, or with None those given for no column."""
        pairs = [entry.rpartition("=") for entry in self.missing_values]
        entries = [values for name, _, values in pairs if fold(name) == fold(column or "")]
        return {spelling(value) for values in entries for value in (values, *values.split(","))} - {""}

    def ignored_among(self, header: Iterable[str]) -> list[str]:
        """The columns to ignore. An entry is a list with commas, unless a column has that very name."""
        present = set(map(fold, header))
        lists = [[entry] if fold(entry) in present else entry.split(",") for entry in self.ignore]
        return [name.strip() for names in lists for name in names if name.strip()]

    def columns_among(self, header: Iterable[str]) -> list[tuple[str, str]]:
        """Each column that an option names, as (flag, column)."""
        return [
            *((f"--{role}-column", name) for role, name in self.named.items()),
            *(("--covariate", name) for name in self.covariates),
            *(("--ignore", name) for name in self.ignored_among(header)),
        ]


@dataclass
class Part:
    """One table, read. `texts` holds the columns that are not symptoms, by position."""

    table: Table
    roles: dict[str, int]
    covariates: dict[str, int]
    symptoms: list[str]
    ignored: list[str]
    coding: Coding
    rows: Int[np.ndarray, "row"]
    answers: Int8[np.ndarray, "row symptom"]
    texts: dict[int, Shaped[np.ndarray, "row"]] = field(default_factory=dict)

    def place(self, position: int, column: int | None = None) -> str:
        """Where a death, given by its position in this table, stands in the file."""
        return self.table.place(int(self.rows[position]), column)


def _roles(table: Table, position: dict[str, int], options: Options) -> dict[str, int]:
    """Which columns hold the id, the domain and the cause. A file without the named column may use the usual name."""
    roles = {role: position[fold(name)] for role, name in options.named.items() if fold(name) in position}
    taken = {*map(fold, options.named.values()), *map(fold, options.covariates)}
    for role, names in USUAL_NAMES.items():
        found = [position[name] for name in names if name in position and name not in taken]
        if role in roles or not found:
            continue
        if len(found) > 1:
            raise InputError(
                f"{table.name} has both of the columns {listing(table.header[column] for column in found)}. "
                f"Name the {role} with --{role}-column, and give the other to --ignore or --covariate."
            )
        roles[role] = found[0]
    return roles


def _not_an_answer(table: Table, block: Block, columns: list[int], unknown: np.ndarray, roles: dict[str, int]) -> str:
    row, first = np.argwhere(unknown)[0]
    column = columns[first]
    name, value = table.header[column], clip(as_text(block.cells[row, column]))
    place = table.place(block.rows[row], column)
    if fold(value) == fold(name):
        return f"{place} repeats the header. Remove the row; several files can be given as they are."
    quoted = [text if text.replace("_", "").isalnum() else f'"{text}"' for text in (value, name)]
    missing = f"--missing-values{'=' if value.startswith('-') else ' '}{quoted[0]}"
    message = (
        f"{place}: {value!r} is not a yes, a no or a missing answer. If it means missing, give {missing}. "
        f"If the column is not a symptom, give --ignore {quoted[1]} or --covariate {quoted[1]}"
    )
    absent = [f"--{role}-column" for role in USUAL_NAMES if role not in roles]
    message += f", or name it with {' or '.join(absent)}." if absent else "."
    others = [table.header[columns[index]] for index in np.flatnonzero(unknown.any(axis=0)) if index != first]
    return message + (f" Other columns with such values: {listing(others)}." if others else "")


def read_part(table: Table, options: Options) -> Part:
    """Read a table's blocks into coded answers and columns of text. The empty cell is left undecided."""
    ignore = set(map(fold, options.ignored_among(table.header)))
    named = [name for name in table.header if name]
    like_answers = [name for name in map(spelling, named) if name in ("0", "1", "y", "n", "yes", "no")]
    if len(like_answers) > max(2, len(named) / 2):
        raise InputError(f"{table.name} has no header: its first row holds answers. Add a row of column names.")
    table.check_header(ignore)
    position = {fold(name): index for index, name in enumerate(table.header) if name and fold(name) not in ignore}
    roles = _roles(table, position, options)
    covariates = {name: position[fold(name)] for name in options.covariates if fold(name) in position}
    as_words = {*roles.values(), *covariates.values()}
    columns = [index for index in position.values() if index not in as_words]
    if not columns:
        raise InputError(
            f"{table.name} has no symptom columns, only {listing(named)}. Check the file and its separator."
        )
    check_count("symptoms", len(columns), table.name)
    unnamed = [index for index, name in enumerate(table.header) if not name]
    symptoms = [table.header[column] for column in columns]
    own_missing = {index: own for index, name in enumerate(symptoms) if (own := options.missing_in(name))}

    table.keep_null_rows = not ({"id", "domain"} & roles.keys() or unnamed)

    coding = Coding(table.name, options.missing_in(None))
    rows: list[np.ndarray] = []
    answers: list[np.ndarray] = []
    texts: dict[int, list[np.ndarray]] = {column: [] for column in {*as_words, *({0} & {*unnamed})}}
    for block in table.blocks:
        check_size(table.name, sum(map(len, rows)) + len(block.rows), len(columns))
        cells = block.cells.take(columns, axis=1)
        for index, own in own_missing.items():
            codes, distinct = pd.factorize(as_texts(cells[:, index]))
            cells[np.array([spelling(text) in own for text in distinct])[codes], index] = "NA"
        answers.append(coding.code(cells))
        if coding.count(UNKNOWN):
            fault = _not_an_answer(table, block, columns, answers[-1] == UNKNOWN, roles)
            absent = [
                f" {flag}: there is no column {name!r} in this file."
                for flag, name in options.columns_among(table.header)
                if fold(name) not in {*map(fold, named)}
            ]
            raise InputError(fault + "".join(absent[:3]))
        for column in unnamed:
            if column and len(filled := np.flatnonzero(as_texts(block.cells[:, column]) != "")):
                raise InputError(
                    f"{table.place(block.rows[filled[0]], column)} holds a value, but the column has no name. "
                    "Name it in the header, or remove it."
                )
        for column, pieces in texts.items():
            pieces.append(as_texts(block.cells[:, column]))
        rows.append(block.rows)
    if not rows:
        raise InputError(f"{table.name} has a header but no deaths. Add a row for each death.")

    ignored = [name for name in named if fold(name) in ignore]
    part = Part(table, roles, covariates, symptoms, ignored, coding, np.concatenate(rows), np.concatenate(answers))
    part.texts = {column: np.concatenate(pieces) for column, pieces in texts.items()}
    coding.separate_nulls(part.answers)
    if 0 in unnamed:
        _use_row_names(part)
    return part


def _use_row_names(part: Part) -> None:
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
