"""What a fit remembers of how its deaths were read, and the reading of new deaths in the same way."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Protocol

from ppl_doubletree.data.layout import Layout
from ppl_doubletree.data.matching import fold
from ppl_doubletree.data.questions import MISSING, all_questions
from ppl_doubletree.data.reading import Entry, ReadingRecord, code_flag
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.answers.yes_no import WORDS
from ppl_doubletree.readers.death_table import DeathTable
from ppl_doubletree.readers.patterns import flag_with, matching
from ppl_doubletree.readers.reading_options import ReadingOptions, names_file


class Fitted(Protocol):
    @property
    def layout(self) -> Layout: ...


def like_fit(options: ReadingOptions, fit: Fitted) -> ReadingOptions:
    """The options, and under them the fit's. A yes or a no that is given replaces all the fit's codes for those."""
    if not isinstance(getattr(fit, "layout", None), Layout):
        raise InputError(f"like must be a Fit, and not {type(fit).__name__}. Open a saved one with load(path).")
    layout = fit.layout
    fitted = layout.reading or ReadingRecord()
    answers_given = any(meaning != MISSING for codes in options.codes.values() for meaning in codes.values())
    given = {(scope, word) for scope, codes in options.codes.items() for word in codes}
    inherited = [code for code in fitted.codes if code[:2] not in given and (code[2] == MISSING or not answers_given)]
    codes = {scope: dict(words) for scope, words in options.codes.items()}
    for scope, word, meaning in inherited:
        codes.setdefault(scope, {})[word] = meaning
    codebook = {fold(entry.column): entry for entry in fitted.codebook}
    for key, entry in options.codebook.items():
        same = key in codebook and codebook[key].kind == entry.kind
        codebook[key] = replace(entry, missing=entry.missing or codebook[key].missing) if same else entry
    return replace(
        options,
        named=dict(fitted.named) | options.named,
        codes=codes,
        codebook=codebook,
        encoding=options.encoding or fitted.encoding,
        covariates=[
            *options.covariates,
            *(n for n in fitted.covariates if fold(n) not in map(fold, options.covariates)),
        ],
        fitted=fitted,
        fitted_columns=frozenset(fold(each.name) for each in all_questions(layout.symptoms, layout.questions)),
        given=options,
    )


def record_of(
    parts: Sequence[DeathTable],
    options: ReadingOptions,
    covariates: Iterable[str],
    entries: Iterable[Entry],
    none_chosen: Sequence[str],
) -> ReadingRecord:
    """How some tables were read. It keeps only the options that named something in them."""
    header = {key for part in parts for key in part.table.names}
    in_files = {scope: [names_file(scope, part.table.name) for part in parts] for scope in options.codes}
    codes = [
        (scope, word, meaning)
        for scope, words in options.codes.items()
        if not scope or matching(scope, header) or any(in_files[scope])
        for word, meaning in words.items()
    ]
    recoded = {code for part in parts for code in part.coding.recoded.items() if code[0] in WORDS}
    decisive = [
        code_flag(scope, word, meaning)
        for scope, word, meaning in codes
        if (word, meaning) in recoded and (all(in_files[scope]) or not any(in_files[scope]))
    ]
    questions = {fold(part.table.header[column]) for part in parts for column in part.plan.held}
    decisive += [code_flag(*code) for code in codes if code[2] == MISSING and matching(code[0], questions)]
    blanks = {part.blank for part in parts if part.has_blanks}
    blank = blanks.pop() if len(blanks) == 1 else ""
    if blank and any(part.has_blanks and part.coding.evident_blank() not in (None, blank) for part in parts):
        decisive.append(f"--blank {blank}")
    left_out = [name for part in parts for flag in ("--ignore", "--symptoms") for name in part.plan.by_flag(flag)]
    return ReadingRecord(
        named=tuple((role, name) for role, name in options.named.items() if fold(name) in header),
        covariates=tuple(covariates),
        ignored=tuple(dict.fromkeys(left_out)),
        codes=tuple(codes),
        blank=blank,
        none_chosen=tuple(none_chosen),
        encoding=options.encoding,
        codebook=tuple(entries),
        decisive=(*dict.fromkeys(decisive), *(f"--blank {name}=no" for name in none_chosen)),
    )


def inherited_note(record: ReadingRecord, options: ReadingOptions) -> list[str]:
    """Which of the fit's options the new deaths were read with."""
    if options.given is None:
        return []
    flags = [flag_with(f"--{role}-column", [name]) for role, name in record.named if role not in options.given.named]
    flags += [code_flag(*code) for code in record.codes if code[1] not in options.given.codes.get(code[0], {})]
    kinds = ["the fit's kinds of answer"] if options.fitted and options.fitted.codebook else []
    found = " and ".join([*filter(None, [" ".join(flags)]), *kinds])
    return [f"Read as the fit's deaths were, with {found}."] if found else []
