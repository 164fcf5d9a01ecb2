"""How answers are spelled, and what an empty cell means."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Int8, Shaped

from ppl_doubletree.data.deaths import MISSING, NO, YES
from ppl_doubletree.data.matching import counted, fold, listing
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.cells import as_text, is_number

# Codes that last only while a file is read: an empty text, the null of a typed format, and a value that is no answer.
EMPTY, NULL, UNKNOWN = 2, 3, 4
BLANK_READINGS = {"no": NO, "missing": MISSING}
MISSING_WORDS = frozenset(
    {".", "-", "na", "n/a", "#n/a", "<na>", "nan", "null", "dk", "don't know", "dont know", "do not know"}
    | {"ref", "refused", "refused to answer"}
)
_WORDS = dict.fromkeys(["1", "y", "yes", "true"], YES) | dict.fromkeys(["0", "n", "no", "false"], NO)
# A file that writes "no" this many times less often than it leaves a cell empty may have only a few stray ones.
_STRAY_RATIO = 20


def spelling(text: str) -> str:
    """The form in which values are compared: folded, with a plain apostrophe, and "9" for "9.0"."""
    text = re.sub("[\u2018\u2019`]", "'", fold(text))
    return re.sub(r"[.,]0{1,2}$|\.0+$", "", text) if is_number(text) else text


@dataclass
class Coding:
    """The answers of one file, counted by meaning and spelling as its blocks are coded."""

    name: str
    missing_values: Collection[str]
    seen: dict[int, Counter[str]] = field(default_factory=dict)

    def code(self, cells: Shaped[np.ndarray, "row symptom"]) -> Int8[np.ndarray, "row symptom"]:
        """Code a block, looking at each distinct value once."""
        positions, distinct = pd.factorize(cells.ravel())
        texts = [*map(as_text, distinct), ""]
        meanings = [*map(self._meaning, texts[:-1]), NULL]
        counts = np.roll(np.bincount(positions + 1, minlength=len(texts)), -1)
        for text, meaning, count in zip(texts, meanings, counts.tolist(), strict=True):
            if count:
                self.seen.setdefault(meaning, Counter())[text] += count
        return np.array(meanings, dtype=np.int8)[positions].reshape(cells.shape)

    def _meaning(self, text: str) -> int:
        word = spelling(text)
        if not word:
            return EMPTY
        return MISSING if word in self.missing_values or word in MISSING_WORDS else _WORDS.get(word, UNKNOWN)

    def count(self, *meanings: int) -> int:
        """The number of cells with any of these meanings."""
        return sum(self.seen[meaning].total() for meaning in meanings if meaning in self.seen)

    @property
    def yes_words(self) -> set[str]:
        """The folded spellings of yes."""
        return set(map(spelling, self.seen.get(YES, ())))

    def separate_nulls(self, answers: Int8[np.ndarray, "row symptom"]) -> None:
        """Settle the nulls: they are the empty cells, unless the table has empty texts as well.

        Then they are missing answers, except in a column of nothing else, which is how R reads a column left empty.
        """
        if not self.count(NULL):
            return
        has_empty_text = self.count(EMPTY) > 0
        for column in answers.T:
            nulls = column == NULL
            meaning, shown = (MISSING, "null") if has_empty_text and not nulls.all() else (EMPTY, "")
            column[nulls] = meaning
            self.seen.setdefault(meaning, Counter()).update({shown: int(nulls.sum())})
        del self.seen[NULL]

    def evident_blank(self) -> str | None:
        """What the empty cell means, if this file shows it by itself."""
        yes, no = self.count(YES), self.count(NO)
        if no:
            return None if no < yes and no * _STRAY_RATIO < self.count(EMPTY) else "missing"
        return "no" if yes and self.yes_words <= {"y", "yes"} else None

    def describe(self, blank: str, reason: str) -> str:
        """The reading, with its counts."""
        parts = [
            f"{self.count(meaning):,} {word} ({listing(sorted(+self.seen[meaning]), 5)})"
            for meaning, word in ((YES, "yes"), (NO, "no"), (MISSING, "missing"))
            if self.count(meaning)
        ]
        written = f"Answers: {', '.join(parts) or 'none written'}."
        if not self.count(EMPTY):
            return f"{written} No answer is empty."
        return f"{written} {counted(self.count(EMPTY), 'empty cell')} read as {blank}, {reason}."


def decide_blank(coding: Coding, others: Sequence[Coding]) -> tuple[str, str]:
    """What the empty cell of a file means, and why. `others` are the files that are read with it."""
    if not coding.count(EMPTY):
        return "missing", ""
    reading = coding.evident_blank()
    if reading == "missing":
        return reading, "because the file writes its no answers out (--blank no overrides this)"
    if reading == "no":
        alike = [other for other in others if other.count(NO) and other.yes_words & coding.yes_words]
        if coding.count(MISSING) or not alike:
            return reading, "because the file writes yes but never no (--blank missing overrides this)"
        doubt = f"it never writes no, although {alike[0].name} does"
    elif coding.count(NO):
        doubt = f"it writes no only {counted(coding.count(NO), 'time')}"
    elif coding.count(YES):
        doubt = f"it writes yes as {listing(coding.seen[YES], 1)} but never writes no"
    else:
        readings = {other.evident_blank() for other in others}
        if len(readings) == 1 and (shared := readings.pop()):
            return shared, f"as in {others[0].name}, because this file holds no yes and no no (--blank overrides this)"
        doubt = "it holds neither a yes nor a no"
    alone = f" To settle this file alone, give --blank {coding.name}=no or --blank {coding.name}=missing."
    raise InputError(
        f"{coding.name}: its {counted(coding.count(EMPTY), 'empty cell')} could mean no or missing, because {doubt}. "
        f"Give --blank no or --blank missing.{alone if others else ''}"
    )
