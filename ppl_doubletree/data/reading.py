"""How deaths were read. A fit keeps this, so that it can read new deaths in the same way."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from ppl_doubletree.data.matching import listing
from ppl_doubletree.data.questions import MISSING, NO, YES

FLAGS = {YES: "--yes", NO: "--no", MISSING: "--missing-values"}
# The kinds of column, beside the kinds of question.
TEXT, COVARIATE, IGNORE = "text", "covariate", "ignore"


@dataclass(frozen=True)
class Entry:
    """What one column holds: a row of a codebook.

    `choices` pairs each code, as files write it, with its level, in the levels' order. `missing` has the column's codes
    for a missing answer. `unit` names the column that holds a duration's unit of time. `note` gives the reason for a
    decision that the user did not make.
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

    `named` pairs "id", "domain" or "cause" with its column. A code is a scope (a column, a pattern, a file, or "" for
    all), a spelling and its meaning. `blank` has the entries of --blank. `decisive` has, as flags, those codes and
    blanks that changed the meaning of a cell which would have been read without them.
    """

    named: tuple[tuple[str, str], ...] = ()
    covariates: tuple[str, ...] = ()
    codes: tuple[tuple[str, str, int], ...] = ()
    blank: tuple[str, ...] = ()
    encoding: str | None = None
    skip_all_no: bool = False
    codebook: tuple[Entry, ...] = ()
    decisive: tuple[str, ...] = ()

    @property
    def flags(self) -> list[str]:
        """The codes and the blanks, as they are typed."""
        return [*(code_flag(*code) for code in self.codes), *(f"--blank {entry}" for entry in self.blank)]

    def differences(self, fitted: ReadingRecord) -> list[str]:
        """Notes on how these deaths were read otherwise than the `fitted` ones."""
        notes = []
        if lacking := _not_among(fitted.decisive, self.flags):
            notes.append(
                f"Warning: The fit's deaths were read with {lacking}, and the new deaths were not. If both are coded "
                "alike, these results are wrong: drop the flags that say otherwise or, in Python, read the new deaths "
                "with like=fit."
            )
        if added := _not_among(self.decisive, fitted.flags):
            notes.append(f"The new deaths were read with {added}, and the fit's deaths were not.")
        return notes


def code_flag(scope: str, word: str, meaning: int) -> str:
    return f"{FLAGS[meaning]} {scope}={word}" if scope else f"{FLAGS[meaning]} {word}"


def _not_among(flags: Iterable[str], others: list[str]) -> str:
    return listing(flag for flag in flags if flag not in others)
