"""The questions of an interview, and the yes/no columns through which the model sees each one.

An answer with L levels is exactly L - 1 yes/no answers. Column l is yes if the answer is level l, no if it is a later
level, and missing if it is an earlier one. The product of these Bernoulli terms is the categorical likelihood with
stick-breaking logits, so every method fits it unchanged. A multiple choice has an ordinary column for each choice.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Int8

from ppl_doubletree.data.matching import fold

YES, NO, MISSING = 1, 0, -1
YES_NO, CATEGORICAL, ORDINAL, MULTIPLE = "yes/no", "categorical", "ordinal", "multiple"
BETWEEN_CHOICES = "; "  # in a response to a multiple choice
_MOST_BANDS, _DEATHS_PER_BAND = 6, 20  # of a number whose cut points are learned


@dataclass(frozen=True)
class Question:
    """One question. An ordinal number has `cuts`: each is the lowest value of a level after the first.

    If `learned`, the levels and the cuts come from the labelled deaths, and each fit learns them again.
    """

    name: str
    kind: str = YES_NO
    label: str = ""
    levels: tuple[str, ...] = ()
    cuts: tuple[float, ...] = ()
    learned: bool = False

    @property
    def title(self) -> str:
        """What to call it in a result."""
        return self.label or self.name

    @property
    def exclusive(self) -> bool:
        """Whether its columns are together one answer, so that none of them may depend on another."""
        return self.kind in (CATEGORICAL, ORDINAL)

    @property
    def columns(self) -> tuple[str, ...]:
        """Its symptoms, such as "place#1: home". They are numbered, so that they sort alike whatever the levels."""
        if self.kind == YES_NO:
            return (self.name,)
        levels = self.levels[:-1] if self.exclusive else self.levels
        digits = len(str(len(levels)))
        return tuple(f"{self.name}#{number:0{digits}}: {level}" for number, level in enumerate(levels, start=1))

    def level_probabilities(self, yes: Float[np.ndarray, "*batch column"]) -> Float[np.ndarray, "*batch level"]:
        """Each level's probability, from each column's probability of yes. Other kinds' are the columns' own."""
        if not self.exclusive:
            return yes
        one = np.ones((*yes.shape[:-1], 1))
        reached = np.concatenate([one, np.cumprod(1 - yes, axis=-1)], axis=-1)
        return reached * np.concatenate([yes, one], axis=-1)

    def level_codes(self, answers: Int8[np.ndarray, "death column"]) -> Int[np.ndarray, "death"]:
        """Each death's position in the levels of an exclusive question, and -1 where it gave no answer."""
        return np.where(answers[:, 0] == MISSING, -1, (answers == NO).sum(axis=1))

    def with_cuts(self, cuts: Sequence[float]) -> Question:
        """This question as bands of a number."""
        shown = [f"{cut:.10g}" for cut in cuts]
        inner = [f"{low} to under {high}" for low, high in pairwise(shown)]
        levels = (f"under {shown[0]}", *inner, f"{shown[-1]} or more") if shown else ()
        return replace(self, levels=levels, cuts=tuple(map(float, cuts)))

    def learn(self, responses: pd.Series, causes: Int[np.ndarray, "death"]) -> Question:
        """This question with the levels that some labelled deaths show.

        Levels with no order stand commonest first. Their causes break a tie, so that neither the names of the levels
        nor the order of the rows changes a fit.
        """
        if not self.learned:
            return self
        if self.kind == ORDINAL:
            return self.with_cuts(_even_cuts(responses.dropna().to_numpy(float)))
        names, given, codes = self._given(responses)
        n_causes, asked = int(causes.max(initial=0)) + 1, codes >= 0
        deaths = np.bincount(codes[asked] * n_causes + causes[asked], minlength=len(given) * n_causes)
        by_cause = given.T @ deaths.reshape(len(given), n_causes)
        ranked = sorted((-counts.sum(), counts.tolist(), name) for counts, name in zip(by_cause, names, strict=True))
        return replace(self, levels=tuple(name for total, _, name in ranked if total))

    def encode(self, responses: pd.Series) -> Int8[np.ndarray, "death column"]:
        """The answers in its columns. A level that it does not have is missing, and such a choice is passed over."""
        if not self.columns:
            return np.zeros((len(responses), 0), dtype=np.int8)
        if self.cuts:
            numbers, chosen = responses.to_numpy(float), np.eye(len(self.levels), dtype=bool)
            codes = np.where(np.isnan(numbers), -1, np.searchsorted(self.cuts, numbers, side="right"))
        else:
            names, given, codes = self._given(responses)
            position = {fold(name): index for index, name in enumerate(names)}
            chosen = np.pad(given, ((0, 0), (0, 1)))[:, [position.get(fold(level), -1) for level in self.levels]]
        # A column of an exclusive question is asked if the answer is its level or a later one.
        asked = np.logical_or.accumulate(chosen[:, ::-1], axis=1)[:, ::-1] | (not self.exclusive)
        answers = np.pad(np.where(asked, chosen, MISSING), ((0, 1), (0, 0)), constant_values=MISSING)
        return answers[:, : len(self.columns)].astype(np.int8).take(codes, axis=0)

    def unknown_levels(self, responses: pd.Series) -> dict[str, int]:
        """The levels among some responses that it does not have, each with its number of deaths."""
        if pd.api.types.is_numeric_dtype(responses):
            return {}
        (names, given, codes), known = self._given(responses), set(map(fold, self.levels))
        counts = zip(names, given[codes[codes >= 0]].sum(axis=0).tolist(), strict=True)
        return {name: count for name, count in counts if count and fold(name) not in known}

    def _given(
        self, responses: pd.Series
    ) -> tuple[list[str], Bool[np.ndarray, "response name"], Int[np.ndarray, "death"]]:
        """The levels that some responses name, which of them each distinct one has, and each death's, or -1."""
        values = responses.array if isinstance(responses.dtype, pd.CategoricalDtype) else pd.Categorical(responses)
        codes, distinct = values.codes.astype(int), values.categories.tolist()
        lists = [[text] if self.exclusive else text.split(BETWEEN_CHOICES) for text in distinct]
        names = sorted({name for chosen in lists for name in chosen if name})
        table = np.array([[name in chosen for name in names] for chosen in lists], dtype=bool)
        return names, table.reshape(len(lists), len(names)), codes


def _even_cuts(values: Float[np.ndarray, "death"]) -> list[float]:
    """Cut points that make bands of about equal size. A very common value, such as 0, gets a band to itself."""
    distinct, counts = np.unique(values, return_counts=True)
    cuts: list[float] = []
    for bands in range(int(np.clip(len(values) // _DEATHS_PER_BAND, 2, _MOST_BANDS)), 1, -1):
        if len(distinct) < 2:
            break
        taken = 1 + int(np.abs(counts.cumsum()[:-1] - counts.sum() / bands).argmin())
        distinct, counts = distinct[taken:], counts[taken:]
        cuts.append(float(distinct[0]))
    return cuts


def all_questions(symptoms: Sequence[str], questions: Sequence[Question]) -> tuple[Question, ...]:
    """The questions behind some symptoms, in their order. A symptom that none of `questions` made is one itself."""
    maker = {column: question for question in questions for column in question.columns}
    return tuple(dict.fromkeys(maker.get(name) or Question(name) for name in symptoms))


def question_index(symptoms: Sequence[str], questions: Sequence[Question]) -> Int[np.ndarray, "symptom"]:
    """A number for each symptom, from 0, which only the columns of one exclusive question share."""
    first = {column: question.columns[0] for question in questions if question.exclusive for column in question.columns}
    return pd.factorize(np.array([first.get(name, name) for name in symptoms], dtype=object))[0]
