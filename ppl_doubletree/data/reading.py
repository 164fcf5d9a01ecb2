"""How deaths were read. A fit keeps this, so that it can read new deaths in the same way."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields

import pandas as pd

from ppl_doubletree.data.matching import listing
from ppl_doubletree.data.questions import CATEGORICAL, MISSING, MULTIPLE, NO, ORDINAL, YES, YES_NO

FLAGS = {YES: "--yes", NO: "--no", MISSING: "--missing-values"}
# The kinds of column, beside the kinds of question. Of those left out, a personal one has names or addresses.
TEXT, UNIT, IGNORE, PERSONAL = "text", "unit", "ignore", "personal"
RESPONSES = (CATEGORICAL, ORDINAL, MULTIPLE)
LEFT_OUT = (IGNORE, PERSONAL)
KINDS = (YES_NO, *RESPONSES, TEXT, UNIT, *LEFT_OUT)


@dataclass(frozen=True)
class Entry:
    """What one column holds: a row of a codebook.

    `choices` pairs each code, as files write it, with its level, in the levels' order. `missing` has the column's codes
    for a missing answer. `unit` names the column that holds a duration's unit of time; columns that share one are one
    duration. `note` gives the reason for a decision that the user did not make.
    """

    column: str
    kind: str
    label: str = ""
    choices: tuple[tuple[str, str], ...] = ()
    cuts: tuple[float, ...] = ()
    missing: tuple[str, ...] = ()
    unit: str = ""
    note: str = ""


@dataclass(frozen=True)
class ReadingRecord:
    """The reading options, and what was decided about each column. It holds no death's answers.

    `named` pairs "id", "domain" or "cause" with its column, and `ignored` has the columns that flags left out.
    A code is a scope (a column, a pattern, a file, or "" for all), a spelling and its meaning. `blank` is what an empty
    answer meant, if it meant the same in every file, and `none_chosen` has the multiple choices in which it meant
    that none applied. `decisive` has, as flags, those codes and blanks that changed the meaning of a cell which would
    have been read without them.
    """

    named: tuple[tuple[str, str], ...] = ()
    covariates: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    codes: tuple[tuple[str, str, int], ...] = ()
    blank: str = ""
    none_chosen: tuple[str, ...] = ()
    encoding: str | None = None
    codebook: tuple[Entry, ...] = ()
    decisive: tuple[str, ...] = ()

    @property
    def flags(self) -> list[str]:
        """The codes and the blanks, as they are typed. With no empty cell, either reading of it is the same."""
        blanks = [*([self.blank] if self.blank else ["no", "missing"]), *(f"{name}=no" for name in self.none_chosen)]
        return [*(code_flag(*code) for code in self.codes), *(f"--blank {entry}" for entry in blanks)]

    @property
    def text_was_named(self) -> bool:
        """Whether the user named a narrative, and not only a form or an inference."""
        return any(entry.kind == TEXT and not entry.note for entry in self.codebook)

    def differences(self, fitted: ReadingRecord) -> list[str]:
        """Notes on how these deaths were read otherwise than the `fitted` ones."""
        notes = []
        if lacking := _not_among(fitted.decisive, self.flags):
            notes.append(
                f"Warning: The fit's deaths were read with {lacking}, and the new deaths were not. If both are coded "
                "alike, the new deaths are misread: drop the flags that say otherwise or, in Python, read them "
                "with like=fit."
            )
        elif self.blank and fitted.blank not in ("", self.blank):
            notes.append(f"An empty answer is {self.blank} in the new deaths, and was {fitted.blank} in the fit's.")
        if added := _not_among(self.decisive, fitted.flags):
            notes.append(f"The new deaths were read with {added}, and the fit's deaths were not.")
        now = {entry.column: Entry(entry.column, YES_NO) for entry in fitted.codebook}
        now |= {entry.column: entry for entry in self.codebook}
        if recoded := [entry.column for entry in fitted.codebook if _recoded(now[entry.column], entry)]:
            notes.append(
                f"Warning: The codes or the units of {listing(recoded)} were read otherwise than in the fit. If the "
                "files are coded alike, drop the flags that say otherwise or, in Python, read the new deaths with "
                "like=fit."
            )
        return notes


def codebook_frame(entries: Iterable[Entry]) -> pd.DataFrame:
    """A codebook as a table. A list has "|" between its items, and a choice is CODE=LEVEL or a level."""

    def listed(items: Iterable[Sequence[str]]) -> str:
        return " | ".join("=".join(re.sub(r"[\\|=]", r"\\\g<0>", part) for part in item) for item in items)

    rows = [
        vars(entry)
        | {
            "choices": listed([code] if code == level else [code, level] for code, level in entry.choices),
            "cuts": listed([f"{cut:.10g}"] for cut in entry.cuts),
            "missing": listed([code] for code in entry.missing),
        }
        for entry in entries
    ]
    return pd.DataFrame(rows, columns=[field.name for field in fields(Entry)])


def code_flag(scope: str, word: str, meaning: int) -> str:
    return f"{FLAGS[meaning]} {scope}={word}" if scope else f"{FLAGS[meaning]} {word}"


def _not_among(flags: Iterable[str], others: list[str]) -> str:
    return listing(flag for flag in flags if flag not in others)


def _recoded(entry: Entry, fitted: Entry) -> bool:
    """Whether a cell that both entries read has another meaning in each."""
    levels = dict(fitted.choices)
    if entry.kind == fitted.kind == YES_NO:
        return not entry.choices and levels.get("0", "no") + levels.get("1", "yes") != "noyes"
    moved = any(levels.get(code, level) != level for code, level in entry.choices)
    return entry.kind == fitted.kind and (moved or bool(entry.unit) != bool(fitted.unit))
