"""Several tables as one set of deaths."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Int8

from ppl_doubletree.data.deaths import MISSING, Deaths
from ppl_doubletree.data.limits import check_count, check_memory
from ppl_doubletree.data.matching import counted, find, fold, listing, nearest
from ppl_doubletree.data.questions import MULTIPLE
from ppl_doubletree.data.reading import FLAGS, RESPONSES, TEXT, ReadingRecord
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers import labels
from ppl_doubletree.readers.answers.yes_no import BLANK_READINGS, EMPTY, decide_blank
from ppl_doubletree.readers.death_table import DeathTable
from ppl_doubletree.readers.patterns import is_pattern, matching
from ppl_doubletree.readers.reading_options import ReadingOptions, names_file
from ppl_doubletree.readers.remembered import inherited_note, record_of
from ppl_doubletree.readers.responses import Responses


def _check_named_columns(parts: Sequence[DeathTable], options: ReadingOptions) -> None:
    """Refuse an option that names a column which no file has, or which another option names."""
    header = [name for part in parts for name in (*part.table.header, *part.table.written.values()) if name]
    present = set(map(fold, header))
    named, kinds = options.columns_among(header), [f"--{kind}" for kind in options.kinds]
    uses: dict[str, str] = {}
    for flag, name in named:
        flags = {flag, uses.setdefault(fold(name), flag)}
        if len(flags) > 1 and flags not in ({"--covariate", "--ordinal"}, {"--covariate", "--categorical"}):
            raise InputError(f"The column {name!r} is given to both {uses[fold(name)]} and {flag}. Choose one.")
    files = ", ".join(part.table.name for part in parts)
    free = present - options.keys - set(map(fold, options.covariates))
    roles = {fold(part.table.header[column]) for part in parts for column in part.roles.values()}
    for flag, name in named:
        if fold(name) not in present and not (flag in ("--ignore", "--symptoms", *kinds) and matching(name, free)):
            fault = "no column matches" if is_pattern(name) else "there is no column"
            raise InputError(f"{flag}: {fault} {name!r} in {files}. {nearest(name, header)}")
        if (flag == "--symptoms" and fold(name) in present - free) or (flag in kinds and fold(name) in roles):
            raise InputError(f"{flag}: {name!r} is the column of ids, domains or causes. Leave it out of the list.")
    symptoms = {name for part in parts for name in _spellings(part, part.plan.symptoms)}
    questions = {name for part in parts for name in _spellings(part, part.plan.held)}
    for scope, codes in (options.given or options).codes.items():
        if not scope or matching(scope, symptoms) or any(names_file(scope, part.table.name) for part in parts):
            continue
        flags = {FLAGS[meaning] for meaning in codes.values()} or {FLAGS[MISSING]}
        if scope not in present and not matching(scope, questions):
            choices = [*header, *(Path(part.table.name).name for part in parts)]
            raise InputError(
                f"{max(flags)}: there is no column {scope!r} in {files}, nor such a file. {nearest(scope, choices)}"
            )
        if flags != {FLAGS[MISSING]}:
            raise InputError(f"{max(flags)}: the column {scope!r} is not a symptom, so it has no yes and no.")


def _spellings(part: DeathTable, columns: Iterable[int]) -> set[str]:
    """The folded names of some columns, with their groups and without."""
    table = part.table
    return {fold(name) for column in columns for name in (table.header[column], table.written.get(column)) if name}


def _settle_blanks(parts: Sequence[DeathTable], options: ReadingOptions) -> list[str]:
    """Give each file's empty answers their meaning, and note the reading.

    Returns the multiple choices in which, whatever the file, an empty cell means that no choice applies.
    """
    files = {Path(part.table.name).name: part.table.name for part in parts}
    files |= {part.table.name: part.table.name for part in parts}
    lists = [entry.column for part in parts for entry in part.plan.entries.values() if entry.kind == MULTIPLE]
    fitted, given = options.fitted or ReadingRecord(), dict[str, str]()
    for entry in options.blank:
        scope, _, word = entry.rpartition("=")
        if not (keys := matching(scope, list(map(fold, lists)))):
            keys = {files[find(str(Path(scope)), files, "file for --blank called")] if scope else ""}
        if any(given.setdefault(key, fold(word)) != fold(word) for key in keys):
            raise InputError("--blank is given as both no and missing. Choose one, or write FILE=no for one file.")
    for part in parts:
        blank, reason = given.get(part.table.name, given.get("")), "as --blank says"
        if blank is None and f"--blank {fitted.blank}" in fitted.decisive:
            blank, reason = fitted.blank, "as in the fit's files (--blank overrides this)"
        elif blank is None and options.form:
            blank, reason = "missing", "because a form leaves empty what it does not ask (--blank no overrides this)"
        elif blank is None:
            others = [other.coding for other in parts if other is not part]
            blank, reason = decide_blank(part.coding, others, fitted.blank)
        part.blank = blank
        part.answers[part.answers == EMPTY] = BLANK_READINGS[blank]
        if part.symptoms:
            part.table.notes += [part.coding.describe(blank, reason), *part.coding.check_both_answers(blank)]
    before = {fold(name): "no" for name in fitted.none_chosen}
    return [name for name in dict.fromkeys(lists) if (before | given).get(fold(name)) == "no"]


def _join_answers(parts: Sequence[DeathTable]) -> tuple[tuple[str, ...], Int8[np.ndarray, "death symptom"]]:
    """All files' symptoms, as first spelled, and their answers. A symptom that a file lacks is missing there."""
    if len(parts) == 1:
        return tuple(parts[0].symptoms), parts[0].answers
    folded = [list(map(fold, part.symptoms)) for part in parts]
    names: dict[str, str] = {}
    asked = [_spellings(part, [*part.plan.symptoms, *part.plan.held]) for part in parts]
    for part, keys, mine in zip(parts, folded, asked, strict=True):
        if not any(mine & other for other in asked if other is not mine):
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


def join_tables(
    parts: Sequence[DeathTable], titles: Sequence[str], options: ReadingOptions, notes: list[str]
) -> Deaths:
    """Join tables by column name. `titles` name the domain of a table that has no domain column."""
    _check_named_columns(parts, options)
    ids = labels.join_ids(parts, titles)
    domains = labels.join_domains(parts, titles, notes)
    causes = labels.join_causes(parts, options, notes)
    header = {fold(name): name for part in reversed(parts) for name in part.table.header}
    none_chosen = _settle_blanks(parts, options)
    responses = Responses(parts, options, none_chosen)
    covariates = {
        header[fold(name)]: responses.covariate(name, notes) for name in options.covariates if fold(name) in header
    }
    symptoms, answers = _join_answers(parts)
    record = record_of(parts, options, covariates, responses.entries.values(), none_chosen)
    notes += [*responses.notes, *inherited_note(record, options)]
    deaths = Deaths(
        ids=ids,
        domains=domains,
        causes=causes,
        symptoms=symptoms,
        answers=answers,
        covariates=pd.DataFrame(covariates),
        _places=labels.first_places(parts, domains, "domain") | labels.first_places(parts, causes, "cause"),
        responses=pd.DataFrame(responses.values),
        narratives=responses.narratives(),
        private_words=responses.private_words(),
        reading=record,
    )
    deaths = deaths.learn_questions(responses.questions)
    notes += [*labels.check_ids(parts, ids, domains, deaths.answers), *labels.copies_of_the_cause(deaths)]
    return replace(deaths, notes=(*(note for part in parts for note in _file_notes(part, responses)), *notes))


def _file_notes(part: DeathTable, responses: Responses) -> list[str]:
    kinds = Counter(entry.kind for entry in part.plan.entries.values())
    others = [f"{kinds[kind]:,} {kind}" for kind in (*RESPONSES, TEXT) if kinds[kind]]
    also = f" Its other questions: {', '.join(others)}." if others else ""
    notes = [f"{counted(len(part.rows), 'death')} and {counted(len(part.symptoms), 'symptom')}.{also}"]
    notes += part.table.notes
    if absent := [name for name in responses.values if part.column_of(name) is None]:
        notes.append(f"It lacks {counted(len(absent), 'question')} of the other files: {listing(absent)}.")
    if part.table.empty_rows:
        advice = "" if "id" in part.roles else " To keep a death that has only empty cells, give the deaths ids."
        notes.append(f"Skipped {counted(part.table.empty_rows, 'empty row')}.{advice}")
    for reason in dict.fromkeys(part.plan.left_out.values()):
        names = [part.table.header[column] for column, given in part.plan.left_out.items() if given == reason]
        notes.append(f"Left out {reason}: {listing(names)}.")
    return [f"{part.table.name}: {note}" for note in notes]
