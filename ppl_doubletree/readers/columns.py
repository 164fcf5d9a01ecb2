"""The role of each column in a table of deaths, and the codes that apply to it."""

from collections.abc import Callable, Mapping
from itertools import chain
from typing import NamedTuple

from ppl_doubletree.data.cells import CellTable, error_in, is_error
from ppl_doubletree.data.deaths import MISSING
from ppl_doubletree.data.limits import check_count
from ppl_doubletree.data.matching import fold, listing
from ppl_doubletree.data.questions import CATEGORICAL, ORDINAL, YES_NO
from ppl_doubletree.data.reading import IGNORE, LEFT_OUT, RESPONSES, Entry
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.answers.yes_no import WORDS, spelling
from ppl_doubletree.readers.kinds.assign import drop_groups, entries_of
from ppl_doubletree.readers.patterns import matching
from ppl_doubletree.readers.reading_options import USUAL_NAMES, ReadingOptions

_LONGEST_CODE = 9


class ColumnRoles(NamedTuple):
    """What each column of a table is, by position. `left_out` gives the reason for each that is not read."""

    header: list[str]
    roles: dict[str, int]
    covariates: dict[str, int]
    symptoms: list[int]
    entries: dict[int, Entry]
    left_out: dict[int, str]

    @property
    def held(self) -> list[int]:
        """The columns whose cells are read once all the tables are there."""
        return [column for column, entry in self.entries.items() if entry.kind not in (YES_NO, IGNORE)]

    def by_flag(self, flag: str) -> list[str]:
        """The columns that a flag left out."""
        return [self.header[column] for column, reason in self.left_out.items() if reason == f"by {flag}"]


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


def _given_for(table: CellTable, column: int, options: ReadingOptions, patterns: bool = True) -> dict[str, int]:
    """The codes that flags give for one column, which they may call by its name with its groups."""
    written = options.codes_in_column(table.written[column], patterns) if column in table.written else {}
    return written | options.codes_in_column(table.header[column], patterns)


def missing_words(
    table: CellTable, column: int, options: ReadingOptions, general: Callable[[str], bool], patterns: bool = False
) -> set[str]:
    """The spellings given as missing in a column that is no symptom: its own, and the file's that pass `general`."""
    codes = {word: meaning for word, meaning in options.codes_in_file(table.name).items() if general(word)}
    codes = _with_labels(codes | _given_for(table, column, options, patterns), table.labels.get(column, {}))
    return {word for word, meaning in codes.items() if meaning == MISSING}


def codes_of(table: CellTable, column: int, options: ReadingOptions, entry: Entry | None = None) -> dict[str, int]:
    """A symptom's codes: those given for its file, over them its entry's, and over those the ones given for it."""
    listed = {spelling(code): WORDS[level] for code, level in entry.choices} if entry else {}
    listed |= dict.fromkeys(map(spelling, entry.missing if entry else ()), MISSING)
    codes = options.codes_in_file(table.name) | listed | _given_for(table, column, options)
    return _with_labels(codes, table.labels.get(column, {}))


def _matched_by_accident(table: CellTable, columns: list[int], options: ReadingOptions) -> list[int]:
    """The columns that --symptoms matches only in another letter case, and that start with long texts, not answers."""
    doubtful = options.symptoms_in_another_case(table.header)
    if not doubtful or (first := next(table.blocks, None)) is None:
        return []
    table.blocks = chain([first], table.blocks)

    def is_text(column: int) -> bool:
        words = set(map(spelling, set(first.texts(column)))) - {""}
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


def absent_columns(table: CellTable, options: ReadingOptions) -> str:
    absent = [(flag, name) for flag, name in options.columns_among(table.names) if not matching(name, table.names)]
    return "".join(f"\n{flag}: there is no column {name!r} in this file." for flag, name in absent[:3])


def plan_columns(table: CellTable, options: ReadingOptions, strays: Mapping[int, str] | None = None) -> ColumnRoles:
    """Decide what each column is. `strays` are to be left out, each for its reason."""
    drop_groups(table, options)
    by_flags = options.left_out(table)
    unread = {key: "" for key, entry in options.codebook.items() if entry.kind in LEFT_OUT}
    _check_header(table, unread | by_flags)
    keys = list(map(fold, table.header))
    left_out = {column: f"by {by_flags[key]}" for column, key in enumerate(keys) if key in by_flags}
    position = {key: column for column, key in enumerate(keys) if key and key not in by_flags}
    roles = _roles(table, position, options)
    covariates = {name: position[fold(name)] for name in options.covariates if fold(name) in position}
    table.keep_null_rows = not ({"id", "domain"} & roles.keys() or "" in keys)
    free = [column for column in position.values() if column not in roles.values()]
    entries = entries_of(table, options, free)
    for column in covariates.values():  # a covariate may be a question too, but is never a symptom or left out
        if column in entries and entries[column].kind not in (CATEGORICAL, ORDINAL):
            del entries[column]
    columns = [column for column in free if column not in covariates.values()]
    columns = [column for column in columns if column not in entries or entries[column].kind == YES_NO]
    left_out |= dict.fromkeys(_matched_by_accident(table, columns, options), "by --symptoms") | dict(strays or {})
    for column, entry in entries.items():
        if entry.kind in LEFT_OUT:
            left_out[column] = f"as {entry.note}" if entry.note else "by the codebook"
    symptoms = [column for column in columns if column not in left_out]
    if not symptoms and all(entry.kind not in RESPONSES for entry in entries.values()):
        reasons = sorted(set(by_flags.values())) or ["the file and its separator"]
        kept = f", only {listing(table.header[column] for column in position.values())}" if position else ""
        mend = f"Check {' and '.join(reasons)}.{absent_columns(table, options)}"
        raise InputError(f"{table.name} has no symptom columns{kept}. {mend}")
    check_count("symptoms", len(symptoms), table.name)
    return ColumnRoles(
        table.header, roles, covariates, symptoms, dict(sorted(entries.items())), dict(sorted(left_out.items()))
    )
