"""How answers are spelled, and what an empty cell means."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from string import ascii_lowercase

import numpy as np
from jaxtyping import Int, Int8, Shaped

from ppl_doubletree.data.cells import is_number
from ppl_doubletree.data.deaths import MISSING, NO, YES
from ppl_doubletree.data.matching import counted, fold, listing
from ppl_doubletree.data.reading import FLAGS
from ppl_doubletree.errors import InputError

# Codes that last only while a file is read: an empty text, the null of a typed format, and a value that is no answer.
EMPTY, NULL, UNKNOWN = 2, 3, 4
BLANK_READINGS = {"no": NO, "missing": MISSING}
MISSING_WORDS = frozenset(
    {".", "-", "na", "n/a", "#n/a", "<na>", "nan", "null", "dk", "don't know", "dont know", "do not know"}
    | {"doesn't know", "doesnt know", "does not know", "ref", "refused", "refused to answer"}
    | {f".{letter}" for letter in ascii_lowercase}  # Stata's missing values that give a reason
)
WORDS = dict.fromkeys(["1", "y", "yes", "true"], YES) | dict.fromkeys(["0", "n", "no", "false"], NO)
WORDS |= dict.fromkeys(MISSING_WORDS, MISSING)
LIKE_MISSING = re.compile(r"-\d+|[6-9]{1,4}")
# This many answers of one kind, with none of the other, are no accident of a small file.
_ONE_SIDED = {YES: 20, NO: 200}
# A file that writes "no" this many times less often than it leaves a cell empty may have only a few stray ones.
_STRAY_RATIO = 20


@lru_cache(2**14)
def spelling(text: str) -> str:
    """The form in which values are compared: folded, with a plain apostrophe, and "9" for "9.0" or "9E+00"."""
    text = re.sub("[\u2018\u2019`]", "'", fold(text))
    if scientific := re.fullmatch(r"(-?\d)([.,]0+)?e\+00", text):
        return scientific[1]
    return re.sub(r"[.,]0{1,2}$|\.0+$", "", text) if is_number(text) else text


@dataclass
class Coding:
    """The answers of one file, counted by meaning and spelling as its blocks are coded."""

    name: str
    seen: dict[int, Counter[str]] = field(default_factory=dict)
    # The spellings to which an option gave another meaning than their usual one.
    recoded: dict[str, int] = field(default_factory=dict)
    _words_under: dict[tuple[tuple[str, int], ...], set[str]] = field(default_factory=dict)

    def code(
        self, cells: Int[np.ndarray, "row symptom"], distinct: Shaped[np.ndarray, "text"], given: Mapping[str, int]
    ) -> Int8[np.ndarray, "row symptom"]:
        """Code cells that are positions in `distinct`. `given` has the meanings that options give."""
        counts, meanings, words = np.bincount(cells.ravel()), np.zeros(len(distinct), dtype=np.int8), []
        for position in np.flatnonzero(counts).tolist():
            text = distinct[position]
            words.append(word := spelling(text or ""))
            meaning = given.get(word, WORDS.get(word, UNKNOWN)) if word else NULL if text is None else EMPTY
            meanings[position] = meaning
            self.seen.setdefault(meaning, Counter())["" if meaning in (UNKNOWN, NULL) else text] += int(
                counts[position]
            )
        self.recoded |= {word: given[word] for word in words if word in given and given[word] != WORDS.get(word)}
        met = self._words_under.setdefault(tuple(given.items()), set())
        met.update(word for word in words if word in given or word in WORDS)
        return meanings.take(cells)

    def check_numbers(self) -> None:
        """Refuse a 0 or a 1 beside another number that was given its meaning: it then means something else."""
        for codes, met in self._words_under.items():
            given = dict(codes)
            for usual in sorted({"0", "1"} & met - given.keys()):
                flag = FLAGS[WORDS[usual]]
                for word in sorted(word for word in met if is_number(word) and given.get(word) == WORDS[usual]):
                    raise InputError(
                        f"{self.name}: {flag} makes {word} a {flag[2:]}, but the answers also hold {usual}. Say what "
                        f"{usual} means too, with --yes, --no or --missing-values. For a code of one file or column "
                        f"alone, write FILE={word} or COLUMN={word}."
                    )

    def check_both_answers(self, blank: str) -> list[str]:
        """Refuse answers that options have left with no yes or no no. If the file itself has none, give a warning."""
        counts = {YES: self.count(YES), NO: self.count(NO) + self.count(EMPTY) * (blank == "no")}
        for has, lacks in ((YES, NO), (NO, YES)):
            if counts[lacks] or counts[has] < _ONE_SIDED[has]:
                continue
            fault = f"it has {counted(counts[has], FLAGS[has][2:] + ' answer')} and not one {FLAGS[lacks][2:]}"
            # An ordinary code for a missing answer is not where the absent answer went.
            suspects = {word: meaning for word, meaning in self.recoded.items() if not LIKE_MISSING.fullmatch(word)}
            if suspects:
                given = " and ".join(f"{FLAGS[meaning]} {word}" for word, meaning in suspects.items())
                raise InputError(
                    f"{self.name}: after {given}, {fault}, so its answers cannot tell causes apart. Give the code for "
                    "yes to --yes and the code for no to --no. If the files differ in their codes, write FILE=CODE."
                )
            return [f"Warning: {fault}, so its answers cannot tell causes apart. Check --blank, --yes and --no."]
        return []

    def count(self, *meanings: int) -> int:
        """The number of cells with any of these meanings."""
        return sum(self.seen[meaning].total() for meaning in meanings if meaning in self.seen)

    def spellings(self, meaning: int) -> set[str]:
        """The folded spellings that were seen with a meaning."""
        return set(map(spelling, self.seen.get(meaning, ())))

    @property
    def yes_words(self) -> set[str]:
        """The folded spellings of yes."""
        return self.spellings(YES)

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


def decide_blank(coding: Coding, others: Sequence[Coding], fitted: str = "") -> tuple[str, str]:
    """What the empty cell of a file means, and why.

    `others` are the files that are read with it, and `fitted` is what it meant in a fit's files, which settles a doubt.
    """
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
    if fitted == "no" or (fitted and (coding.count(NO) or not coding.count(YES))):
        return fitted, "as in the fit's files (--blank overrides this)"
    fault = (
        f"{coding.name}: its {counted(coding.count(EMPTY), 'empty cell')} could mean no or missing, because {doubt}."
    )
    if not coding.count(NO) and coding.count(YES) >= _ONE_SIDED[YES]:  # --blank missing would leave it without a no
        flag = f"--blank {coding.name}=no" if others else "--blank no"
        raise InputError(f"{fault} If they mean no, give {flag}. If some are missing, write the no answers out.")
    alone = f" To settle this file alone, give --blank {coding.name}=no or --blank {coding.name}=missing."
    raise InputError(f"{fault} Give --blank no or --blank missing.{alone if others else ''}")
