"""Values that are no answers: what they seem to be, and the flag that would read them rightly.

A flag is advised only where it could be right. A code that stands where no should is never offered as missing, and a
column of answers in other codes is never offered to --ignore.
"""

import re
import string
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Int, Int8, Shaped

from ppl_doubletree.data.cells import CellTable, as_texts, error_in, is_error, is_number
from ppl_doubletree.data.deaths import NO, YES
from ppl_doubletree.data.matching import clip, counted, fold, listing
from ppl_doubletree.readers.answers.yes_no import EMPTY, LIKE_MISSING, NULL, UNKNOWN, Coding, spelling
from ppl_doubletree.readers.kinds import clues
from ppl_doubletree.readers.patterns import covering, flag_with

_MOST_CODES = 5  # in a column of answers, beside those that are understood
_LONGEST_FLAG = 300
_LIKE_WEIGHT = re.compile(r"weight|poids|peso|(?<![a-z])p?(wt|wgt|wght)s?(?![a-z])")
# Used only to word advice. French, Spanish, Portuguese, German, Swahili and REDCap's checkboxes.
_LIKE_YES = {"oui", "si", "s\xed", "sim", "ja", "ndiyo", "ndio", "checked", "vrai", "wahr", "verdadero", "t", "o", "s"}
_LIKE_NO = {"non", "n\xe3o", "nao", "nein", "hapana", "unchecked", "faux", "falsch", "falso", "f"}
_KINDS = (
    "To read categories, numbers, multiple choices and narratives, give --form with the XLSForm, or --kinds auto, or "
    "name them with --categorical, --ordinal, --multiple and --text."
)


@dataclass
class _Column:
    """One column's values that are no answers, and the number of its cells with each meaning."""

    name: str
    first: tuple[int, int, str]  # the row, column and text of the first such value
    values: Counter[str]
    meanings: list[int]

    @property
    def has_answers(self) -> bool:
        return self.meanings[YES] + self.meanings[NO] > 0

    @property
    def is_numeric(self) -> bool:
        return all(is_number(value) and not value.startswith("-") for value in self.values)

    @property
    def is_remarks(self) -> bool:
        """Whether it holds sentences, or is named as remarks or names are, and holds no answers to speak of."""
        if clues.is_remarks(self.name) and not (self.meanings[YES] or self.is_numeric):
            return True
        lengths = [len(value.split()) for value in self.values]
        sentences = sum(n > 4 or (n > 2 and count == 1) for n, count in zip(lengths, self.values.values(), strict=True))
        named = clues.is_narrative(self.name) or (clues.is_personal(self.name) and "id" not in fold(self.name))
        answers = self.meanings[YES] + self.meanings[NO]
        return answers < self.meanings[UNKNOWN] and (named or 2 * sentences > len(lengths))

    @property
    def is_like_weights(self) -> bool:
        """A weight of 1 reads as a yes, so weights may pass for answers. A symptom such as weight_loss has noes."""
        fractions = sum(count for value, count in self.values.items() if not value.isdigit())
        return self.may_be_weights and not self.meanings[NO] and (fractions > 2 or self.is_named_weight)

    @property
    def is_named_weight(self) -> bool:
        return bool(_LIKE_WEIGHT.search(fold(self.name)))

    @property
    def may_be_weights(self) -> bool:
        measure = clues.is_age(self.name) or clues.is_duration(self.name)
        return self.is_numeric and not measure and not any(re.fullmatch(r"\d{7,}", value) for value in self.values)


def _is_short_number(value: str) -> bool:
    return value.isdigit() and len(value) <= 4


def _if_no_symptom(name: str) -> str:
    leave, keep = flag_with("--ignore", covering([name], [])), flag_with("--covariate", [name])
    kinds = "If it has levels, numbers or several choices, give it to --categorical, --ordinal or --multiple."
    return f"{kinds} If the column is not a symptom, give {leave} or {keep}."


@dataclass
class Strays:
    """Gathers such values from a table's blocks. `columns` are the symptoms' positions in the table."""

    table: CellTable
    columns: list[int]
    _found: dict[int, _Column] = field(default_factory=dict)
    _beside_no: set[str] = field(default_factory=set)  # the values that share a row with a no

    def add(
        self,
        rows: Int[np.ndarray, "row"],
        cells: Shaped[np.ndarray, "row symptom"],
        answers: Int8[np.ndarray, "row symptom"],
    ) -> None:
        """Take in a block."""
        has_no = (answers == NO).any(axis=1)
        for index in np.flatnonzero((answers == UNKNOWN).any(axis=0)).tolist():
            stray = answers[:, index] == UNKNOWN
            texts, column = as_texts(cells[stray, index]), self.columns[index]
            first = int(rows[stray][0]), column, texts[0]
            gathered = self._found.setdefault(index, _Column(self.table.header[column], first, Counter(), []))
            for text, count in Counter(texts).most_common(4 * _MOST_CODES):
                gathered.values[spelling(text)] += count
            self._beside_no |= set(map(spelling, pd.unique(texts[has_no[stray]])[: 4 * _MOST_CODES]))

    def columns_found(self, answers: Int8[np.ndarray, "row symptom"]) -> dict[int, bool]:
        """Finish the survey. Gives the position of each column that has such values, and whether they are remarks."""
        for index, stray in self._found.items():
            stray.meanings = np.bincount(answers[:, index][answers[:, index] >= 0], minlength=UNKNOWN + 1).tolist()
        return {stray.first[1]: stray.is_remarks for stray in self._found.values()}

    def message(self, answers: Int8[np.ndarray, "row symptom"], coding: Coding, absent_roles: Sequence[str]) -> str:
        """The message after `columns_found`. `absent_roles` are those of id, domain and cause that no column has."""
        found = sorted(self._found.values(), key=lambda stray: stray.first)
        echoes = [stray for stray in found if fold(stray.first[2]) == fold(stray.name)]
        if 2 * len(echoes) > len(found):
            place = self.table.place(*echoes[0].first[:2])
            return f"{place} repeats the header. Remove the row; several files can be given as they are."
        coded = self._coded(found)
        others = [stray for stray in found if not any(stray is one for one in coded)]
        row, column, text = (coded or others)[0].first
        if is_error(text):
            return str(error_in(self.table.place(row, column), text))
        advice = [self._about_codes(coded, coding)] if coded else []
        if others:
            advice.append(self._about_columns(others, absent_roles))
        values = {value for stray in found for value in stray.values if not LIKE_MISSING.fullmatch(value)}
        if len(values) > 1 and len(answers) > 2 and (answers == UNKNOWN).any(axis=1).sum() == 1:
            advice = ["This row alone has such values. Remove it if it holds totals or headings, or else mend it."]
        fault = f"{self.table.place(row, column)}: {clip(text)!r} is not a yes, a no or a missing answer."
        kinds = {frozenset(stray.values) for stray in found}
        if len(kinds) > _MOST_CODES and len(others) > 1 and coded:  # no few flags would mend it
            advice = [f"{len(found):,} columns have other values, as a form's raw export does. {_KINDS}"]
        return " ".join([fault, *advice])

    def _coded(self, found: list[_Column]) -> list[_Column]:
        """The columns that seem to hold answers: mostly known ones, or a few codes that other columns have too."""
        few = [stray for stray in found if len(stray.values) <= _MOST_CODES]
        uses = Counter(value for stray in few for value in stray.values)
        shared = {value for value, count in uses.items() if 2 * count > len(self.columns) or _is_short_number(value)}
        shared |= _LIKE_YES | _LIKE_NO - {"f"}
        common = {value for value, count in uses.items() if count > 1}
        return [
            stray
            for stray in found
            if not stray.is_like_weights or stray.values.keys() <= common
            if stray.meanings[YES] + stray.meanings[NO] >= stray.meanings[UNKNOWN]
            or (len(stray.values) <= _MOST_CODES and (stray.has_answers or stray.values.keys() & shared))
        ]

    def _about_codes(self, coded: list[_Column], coding: Coding) -> str:
        values = sum((stray.values for stray in coded), Counter())
        blank_is_no = coding.count(EMPTY, NULL) and coding.yes_words and coding.yes_words <= {"y", "yes"}
        one_sided = not coding.count(YES) or not (coding.count(NO) or blank_is_no)

        def is_answer(value: str) -> bool:
            if LIKE_MISSING.fullmatch(value):
                return False
            never_by_a_no = value not in self._beside_no or not any(c.meanings[NO] for c in coded if value in c.values)
            common = values[value] >= 5 and not blank_is_no
            return value in _LIKE_YES | _LIKE_NO or (one_sided and value == "2") or (never_by_a_no and common)

        answers = [value for value, _ in values.most_common() if is_answer(value)]
        if not answers:
            value = coded[0].first[2]
            if (
                spelling(value).strip(string.punctuation) in coding.spellings(YES) | coding.spellings(NO)
                and value[0] != "-"
            ):
                return "It looks like a slip in typing an answer. Mend the cell."
            missing = [value, *sorted(filter(LIKE_MISSING.fullmatch, values.keys() - {spelling(value)}))[:4]]
            means = "it means" if len(missing) == 1 else f"{listing(missing)} mean"
            also = f"Other columns with such values: {listing(stray.name for stray in coded[1:])}."
            return (
                f"If {means} missing, give {flag_with('--missing-values', missing)}. If it is a yes or a no, give it "
                f"to --yes or --no. {also if coded[1:] else _if_no_symptom(coded[0].name)}"
            )
        return self._about_answers(answers, [stray for stray in coded if stray.values.keys() & answers], coding)

    def _about_answers(self, answers: list[str], coded: list[_Column], coding: Coding) -> str:
        """Advice on codes that stand for yes or no."""
        yes, no = [word for word in answers if word in _LIKE_YES], [word for word in answers if word in _LIKE_NO]
        if "2" in answers and "1" in coding.yes_words:
            yes, no = [*yes, "1"], [*no, "2"]
        where = listing((stray.name for stray in coded), 3)
        if len(coded) == 1 and (len(self.columns) > 2 or not (yes or no)):
            if_symptom = "If the column is a symptom with codes of its own, give --yes and --no, each as COLUMN=CODE."
            return f"{if_symptom} {_if_no_symptom(coded[0].name)}"
        advice = f"The answers seem to have other codes, {listing(answers, 4)}, in {where}. Say what each means with "
        if coding.count(NO) and "2" in no:
            return (
                f"{advice}--yes and --no. The file also writes no in the usual way: if both are no, give both to "
                "--no, and where only some columns differ, write COLUMN=CODE."
            )
        given = {"yes": yes, "no": no}
        guess = " and ".join(f"{listing(words)} is {meaning}" for meaning, words in given.items() if words)
        flags = " ".join(flag_with(f"--{meaning}", words) for meaning, words in given.items() if words)
        return f"{advice}--yes and --no" + (f": if {guess}, give {flags}." if guess else ".")

    def _about_columns(self, others: list[_Column], absent_roles: Sequence[str]) -> str:
        """Advice on columns of dates, names or free text, with one flag that leaves them all out."""
        names = [stray.name for stray in others]
        rest = [name for name in (self.table.header[column] for column in self.columns) if name not in set(names)]
        flags = [flag_with("--ignore", covering(names, rest))]
        if rest and len(flags[0]) > 100:
            flags.append(flag_with("--symptoms", covering(rest, names)))
        roles = [f"--{role}-column" for role in absent_roles]
        first = f" If one is the {' or the '.join(absent_roles)}, name it with {' or '.join(roles)}." if roles else ""
        numeric = [stray for stray in others if stray.may_be_weights]
        if likely := [stray for stray in numeric if stray.is_named_weight] or numeric * (len(numeric) == 1):
            weight = likely[0].name
            first += f" If {weight!r} holds survey weights, give {flag_with('--weight-column', [weight])}."
        flag = min(flags, key=len)
        leave = f" Or keep any that you need with --covariate, and to leave the rest out give {flag}"
        return (
            f"{counted(len(names), 'column').capitalize()} {'holds' if len(names) == 1 else 'hold'} something other "
            f"than answers: {listing(names, 4)}.{first} {_KINDS}{leave * (len(flag) <= _LONGEST_FLAG)}"
        )
