"""Reading deaths from files and frames."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from io import IOBase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int8

from ppl_doubletree.data.cells import table_from_frame
from ppl_doubletree.data.deaths import MISSING, Deaths, Values
from ppl_doubletree.data.limits import check_count, check_memory
from ppl_doubletree.data.matching import counted, find, fold, listing, nearest
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers import labels
from ppl_doubletree.readers.answers.yes_no import BLANK_READINGS, EMPTY, FLAGS, decide_blank
from ppl_doubletree.readers.columns import DeathTable, read_table
from ppl_doubletree.readers.formats.opening import open_table
from ppl_doubletree.readers.formats.sources import FilePath, Source, reading
from ppl_doubletree.readers.patterns import is_pattern, matching
from ppl_doubletree.readers.reading_options import ReadingOptions, make_options, names_file


def read_deaths(
    paths: FilePath | Iterable[FilePath],
    *more_paths: FilePath,
    id_column: str | None = None,
    domain_column: str | None = None,
    cause_column: str | None = None,
    covariates: Values = (),
    ignore: Values = (),
    missing_values: Values = (),
    blank: str | Iterable[str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    yes: Values = (),
    no: Values = (),
    symptoms: Values = (),
    progress: Callable[[str], None] | None = None,
) -> Deaths:
    """Read deaths from one file or several: CSV or TSV (compressed or not), Excel, Stata, Parquet or R.

    Files are matched by column name. `Deaths.notes` says how each one was read.

    Args:
        id_column, domain_column, cause_column: These columns, if not called id, domain (or site), and cause.
        covariates: Columns to keep as covariates.
        ignore: Columns to leave out, by name or by a pattern such as "meta-*". Every other column is a symptom.
        missing_values: More spellings of a missing answer, such as 9; "COLUMN=VALUE" or "FILE=VALUE" for one.
        blank: What an empty answer means, "no" or "missing"; or "FILE=no" for one file. By default each file shows it.
        encoding: The code page of files that do not mark their encoding.
        sheet: The sheet of a workbook, or the data frame of an R file, that holds several.
        yes, no: Other codes for these answers, such as 1 and 2, in the same forms as `missing_values`.
        symptoms: The symptom columns, by name or by pattern. Other columns without a role are left out.
        progress: Called with a line of text as the reading goes on.
    """
    options = make_options(locals())
    if isinstance(paths, pd.DataFrame):
        raise InputError("read_deaths takes the names of files. For a data frame, use Deaths.from_frame.")
    given: Any = paths if isinstance(paths, Iterable) and not isinstance(paths, str | bytes | IOBase) else [paths]
    files = [*given, *more_paths]
    if not files:
        raise InputError("Give at least one file of deaths.")
    parts, seen = [], set()
    for file in files:
        with reading(file):
            source = Source.at(file)
            if (resolved := Path(file).resolve()) in seen:
                raise InputError(f"{file} is given twice, so its deaths would count twice. Give it once.")
            seen.add(resolved)
            if progress:
                progress(f"Reading {source.name}")
            parts.append(read_table(open_table(source, options.keys, encoding, sheet), options, progress))
    return _join(parts, labels.file_titles([part.table.name for part in parts]), options)


def read_frame(frame: pd.DataFrame, arguments: Mapping[str, Any]) -> Deaths:
    """See `Deaths.from_frame`."""
    options = make_options(arguments)
    return _join([read_table(table_from_frame(frame), options)], ["data"], options)


def _check_named_columns(parts: Sequence[DeathTable], options: ReadingOptions) -> None:
    """Refuse an option that names a column which no file has, or which another option names."""
    header = [name for part in parts for name in part.table.header if name]
    present = set(map(fold, header))
    named = options.columns_among(header)
    uses: dict[str, str] = {}
    for flag, name in named:
        if uses.setdefault(fold(name), flag) != flag:
            raise InputError(f"The column {name!r} is given to both {uses[fold(name)]} and {flag}. Choose one.")
    files = ", ".join(part.table.name for part in parts)
    free = present - options.keys - set(map(fold, options.covariates))
    for flag, name in named:
        if fold(name) not in present and not (flag in ("--ignore", "--symptoms") and matching(name, free)):
            fault = "no column matches" if is_pattern(name) else "there is no column"
            raise InputError(f"{flag}: {fault} {name!r} in {files}. {nearest(name, header)}")
        if flag == "--symptoms" and fold(name) in present - free:
            raise InputError(f"--symptoms: {name!r} is the column of ids, domains or causes. Leave it out of the list.")
    symptoms = {fold(name) for part in parts for name in part.symptoms}
    for scope, codes in options.codes.items():
        if not scope or matching(scope, symptoms) or any(names_file(scope, part.table.name) for part in parts):
            continue
        flags = sorted({FLAGS[meaning] for meaning in codes.values()} or {FLAGS[MISSING]})
        if scope not in present:
            choices = [*header, *(Path(part.table.name).name for part in parts)]
            raise InputError(
                f"{flags[-1]}: there is no column {scope!r} in {files}, nor such a file. {nearest(scope, choices)}"
            )
        if flags != [FLAGS[MISSING]]:
            raise InputError(f"{flags[-1]}: the column {scope!r} is not a symptom, so it has no yes and no.")


def _settle_blanks(parts: Sequence[DeathTable], options: ReadingOptions) -> None:
    """Give each file's empty answers their meaning, and note the reading."""
    files = {Path(part.table.name).name: part.table.name for part in parts}
    files |= {part.table.name: part.table.name for part in parts}
    given: dict[str, str] = {}
    for entry in options.blank:
        file, _, word = entry.rpartition("=")
        key = files[find(str(Path(file)), files, "file for --blank called")] if file else ""
        if given.setdefault(key, fold(word)) != fold(word):
            raise InputError("--blank is given as both no and missing. Choose one, or write FILE=no for one file.")
    for part in parts:
        blank, reason = given.get(part.table.name, given.get("")), "as --blank says"
        if blank is None:
            blank, reason = decide_blank(part.coding, [other.coding for other in parts if other is not part])
        part.answers[part.answers == EMPTY] = BLANK_READINGS[blank]
        part.table.notes += [part.coding.describe(blank, reason), *part.coding.check_both_answers(blank)]


def _join_answers(parts: Sequence[DeathTable]) -> tuple[tuple[str, ...], Int8[np.ndarray, "death symptom"]]:
    """All files' symptoms, as first spelled, and their answers. A symptom that a file lacks is missing there."""
    if len(parts) == 1:
        return tuple(parts[0].symptoms), parts[0].answers
    folded = [list(map(fold, part.symptoms)) for part in parts]
    names: dict[str, str] = {}
    for part, keys in zip(parts, folded, strict=True):
        if not any(set(keys) & set(other) for other in folded if other is not keys):
            raise InputError(
                f"{part.table.name} shares no symptom with the other files: it has {listing(part.symptoms, 3)}. "
                "Files are matched by column name, so give each symptom the same name in all."
            )
        names |= {key: name for key, name in zip(keys, part.symptoms, strict=True) if key not in names}
    total = sum(len(part.rows) for part in parts)
    check_count("deaths", total)
    check_count("symptoms", len(names))
    check_memory(2.0 * total * len(names), "Read fewer files at once.")
    position = {key: index for index, key in enumerate(names)}
    answers = np.full((total, len(names)), MISSING, dtype=np.int8)
    start = 0
    for part, keys in zip(parts, folded, strict=True):
        answers[start : start + len(part.rows), [position[key] for key in keys]] = part.answers
        start += len(part.rows)
        if absent := sorted(names.keys() - keys, key=position.__getitem__):
            part.table.notes.append(
                f"It lacks {counted(len(absent), 'symptom')} of the other files, read as missing for all its deaths: "
                f"{listing(names[key] for key in absent)}."
            )
    return tuple(names.values()), answers


def _join(parts: Sequence[DeathTable], titles: Sequence[str], options: ReadingOptions) -> Deaths:
    """Join tables by column name. `titles` name the domain of a table that has no domain column."""
    _check_named_columns(parts, options)
    notes: list[str] = []
    ids = labels.join_ids(parts, titles)
    domains = labels.join_domains(parts, titles, notes)
    causes = labels.join_causes(parts, options, notes)
    header = {fold(name): name for part in reversed(parts) for name in part.table.header}
    covariates = {header[fold(name)]: labels.join_covariate(parts, name, options, notes) for name in options.covariates}
    _settle_blanks(parts, options)
    symptoms, answers = _join_answers(parts)
    notes += labels.check_ids(parts, ids, domains, answers)
    return Deaths(
        ids=ids,
        domains=domains,
        causes=causes,
        symptoms=symptoms,
        answers=answers,
        covariates=pd.DataFrame(covariates),
        notes=(*(note for part in parts for note in _file_notes(part)), *notes),
        _places=labels.first_places(parts, domains, "domain") | labels.first_places(parts, causes, "cause"),
    )


def _file_notes(part: DeathTable) -> list[str]:
    notes = [f"{counted(len(part.rows), 'death')} and {counted(len(part.symptoms), 'symptom')}.", *part.table.notes]
    if part.table.empty_rows:
        advice = "" if "id" in part.roles else " To keep a death that has only empty cells, give the deaths ids."
        notes.append(f"Skipped {counted(part.table.empty_rows, 'empty row')}.{advice}")
    notes += [f"Left out by {flag}: {listing(names)}." for flag, names in part.left_out.items()]
    return [f"{part.table.name}: {note}" for note in notes]
