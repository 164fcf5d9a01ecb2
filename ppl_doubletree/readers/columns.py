"""The role of each column in a table of deaths, and the reading of one such table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
from jaxtyping import Int, Int8, Shaped

from ppl_doubletree.data.cells import CellTable, as_texts, check_size, error_in, is_error
from ppl_doubletree.data.deaths import MISSING
from ppl_doubletree.data.limits import check_count
from ppl_doubletree.data.matching import counted, fold, listing
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.answers.stray_values import Strays
from ppl_doubletree.readers.answers.yes_no import UNKNOWN, WORDS, Coding, spelling
from ppl_doubletree.readers.patterns import matching
from ppl_doubletree.readers.reading_options import USUAL_NAMES, ReadingOptions

# Once a value is found that is no answer, reading goes on this far, so that the message can speak for the whole file.
_CELLS_FOR_ADVICE = 2_000_000
_LONGEST_CODE = 9


@dataclass
class DeathTable:
    """One table, read. `texts` holds the columns that are not symptoms, by position."""

    table: CellTable
    roles: dict[str, int]
    covariates: dict[str, int]
    symptoms: list[str]
    left_out: dict[str, list[str]]  # the columns, by the flag that left them out
    coding: Coding
    rows: Int[np.ndarray, "row"]
    answers: Int8[np.ndarray, "row symptom"]
    texts: dict[int, Shaped[np.ndarray, "row"]] = field(default_factory=dict)

    def place(self, position: int, column: int | None = None) -> str:
        """Where a death, given by its position in this table, stands in the file."""
        return self.table.place(int(self.rows[position]), column)


def _roles(table: CellTable, position: dict[str, int], options: ReadingOptions) -> dict[str, int]:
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


def _with_labels(codes: Mapping[str, int], labels: Mapping[str, str]) -> dict[str, int]:
    """The codes given, and the value labels that stand for them. A label that is a yes or a no itself stays one."""
    pairs = [(spelling(code), spelling(label)) for code, label in labels.items()] if codes else []
    return {label: codes[code] for code, label in pairs if code in codes and label not in WORDS} | dict(codes)


def missing_words(table: CellTable, column: int, options: ReadingOptions, general: Callable[[str], bool]) -> set[str]:
    """The spellings given as missing in a cause or covariate: its own, and the file's for which `general` holds."""
    codes = {word: meaning for word, meaning in options.codes_in_file(table.name).items() if general(word)}
    codes = _with_labels(codes | options.codes_in_column(table.header[column], False), table.labels.get(column, {}))
    return {word for word, meaning in codes.items() if meaning == MISSING}


def _by_codes(table: CellTable, columns: list[int], options: ReadingOptions) -> list[tuple[dict[str, int], list[int]]]:
    """The symptoms, as positions in `columns`, in groups for which the same codes were given."""
    general, groups = options.codes_in_file(table.name), dict[tuple[tuple[str, int], ...], list[int]]()
    for index, column in enumerate(columns):
        codes = _with_labels(general | options.codes_in_column(table.header[column]), table.labels.get(column, {}))
        groups.setdefault(tuple(codes.items()), []).append(index)
    return [(dict(codes), members) for codes, members in groups.items()]


def _matched_by_accident(table: CellTable, columns: list[int], options: ReadingOptions) -> list[int]:
    """The columns that --symptoms matches only in another letter case, and that start with long texts, not answers."""
    doubtful = options.symptoms_in_another_case(table.header)
    if not doubtful or (first := next(table.blocks, None)) is None:
        return []
    table.blocks = chain([first], table.blocks)

    def is_text(column: int) -> bool:
        words = set(map(spelling, set(as_texts(first.cells[:, column])))) - {""}
        return bool(words) and all(len(word) > _LONGEST_CODE and word not in WORDS for word in words)

    return [column for column in columns if table.header[column] in doubtful and is_text(column)]


def _check_header(table: CellTable, left_out: Mapping[str, str]) -> None:
    named = [name for name in table.header if name]
    like_answers = [name for name in map(spelling, named) if name in ("0", "1", "y", "n", "yes", "no")]
    if len(like_answers) > max(2, len(named) / 2):
        raise InputError(f"{table.name} has no header: its first row holds answers. Add a row of column names.")
    for column, name in enumerate(table.header):
        if is_error(name) and fold(name) not in left_out:
            raise error_in(table.place(table.header_row, column), name)
    table.check_header(left_out)


def _absent_columns(table: CellTable, options: ReadingOptions) -> str:
    present = set(map(fold, table.header))
    absent = [(flag, name) for flag, name in options.columns_among(table.header) if not matching(name, present)]
    return "".join(f"\n{flag}: there is no column {name!r} in this file." for flag, name in absent[:3])


def read_table(table: CellTable, options: ReadingOptions, progress: Callable[[str], None] | None = None) -> DeathTable:
    """Read a table's blocks into coded answers and columns of text. The empty cell is left undecided."""
    left_out = options.left_out(table.header)
    _check_header(table, left_out)
    position = {fold(name): index for index, name in enumerate(table.header) if name and fold(name) not in left_out}
    roles = _roles(table, position, options)
    covariates = {name: position[fold(name)] for name in options.covariates if fold(name) in position}
    as_words = {*roles.values(), *covariates.values()}
    columns = [index for index in position.values() if index not in as_words]
    unnamed = [index for index, name in enumerate(table.header) if not name]
    table.keep_null_rows = not ({"id", "domain"} & roles.keys() or unnamed)
    for column in _matched_by_accident(table, columns, options):
        columns.remove(column)
        left_out[fold(table.header[column])] = "--symptoms"
    if not columns:
        mend = (
            f"Check {' and '.join(sorted(set(left_out.values())))}."
            if left_out
            else "Check the file and its separator."
        )
        kept = f", only {listing(table.header[column] for column in position.values())}" if position else ""
        raise InputError(f"{table.name} has no symptom columns{kept}. {mend}{_absent_columns(table, options)}")
    check_count("symptoms", len(columns), table.name)

    coding, groups, strays = Coding(table.name), _by_codes(table, columns, options), Strays(table, columns)
    rows: list[np.ndarray] = []
    answers: list[np.ndarray] = []
    texts: dict[int, list[np.ndarray]] = {column: [] for column in {*as_words, *({0} & {*unnamed})}}
    deaths = surveyed = 0
    for block in table.blocks:
        deaths += len(block.rows)
        check_size(table.name, deaths, len(columns))
        cells = block.cells.take(columns, axis=1)
        answers.append(np.empty(cells.shape, dtype=np.int8))
        for codes, members in groups:
            some = members if len(groups) > 1 else slice(None)
            answers[-1][:, some] = coding.code(cells[:, some], codes)
        if coding.count(UNKNOWN):
            strays.add(block.rows, cells, answers[-1])
            if (surveyed := surveyed + cells.size) > _CELLS_FOR_ADVICE:
                break
            continue
        for column in [] if options.symptoms else unnamed:
            if column and len(filled := np.flatnonzero(as_texts(block.cells[:, column]) != "")):
                raise InputError(
                    f"{table.place(block.rows[filled[0]], column)} holds a value, but the column has no name. "
                    "Name it in the header, or remove it."
                )
        for column, pieces in texts.items():
            pieces.append(as_texts(block.cells[:, column]))
        rows.append(block.rows)
        if progress:
            progress(f"Reading {table.name}: {counted(deaths, 'death')}")
    if coding.count(UNKNOWN):
        fault = strays.message(np.concatenate(answers), coding, [role for role in USUAL_NAMES if role not in roles])
        raise InputError(fault + _absent_columns(table, options))
    if not rows:
        raise InputError(f"{table.name} has a header but no deaths. Add a row for each death.")
    coding.check_numbers()

    by_flag: dict[str, list[str]] = {}
    for name in table.header:
        if fold(name) in left_out:
            by_flag.setdefault(left_out[fold(name)], []).append(name)
    symptoms = [table.header[column] for column in columns]
    part = DeathTable(
        table, roles, covariates, symptoms, by_flag, coding, np.concatenate(rows), np.concatenate(answers)
    )
    part.texts = {column: np.concatenate(pieces) for column, pieces in texts.items()}
    coding.separate_nulls(part.answers)
    if 0 in unnamed:
        _use_row_names(part)
    for column in sorted({*roles.values()} - {roles.get("cause")}):
        table.refuse_errors(part.rows, column, part.texts[column])
    return part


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
