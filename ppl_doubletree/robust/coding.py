"""What the regression and the measure of shift read of some deaths.

The model sees a question with levels as continuation ratios: a column is missing where the answer is an earlier level.
A likelihood can skip such a column, but a linear feature cannot: it is an answer, not a gap. So it is filled.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Int

from ppl_doubletree.data.questions import ORDINAL, question_index
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Observations


class LevelCoding(NamedTuple):
    """Only the columns of one question with levels share a number in `question`. `n_terms` counts the covariates."""

    question: Int[np.ndarray, "symptom"]
    ordered: Bool[np.ndarray, "symptom"]
    n_terms: int

    @classmethod
    def of(cls, problem: Problem) -> LevelCoding:
        symptoms, questions = problem.layout.symptoms, problem.layout.questions
        ordered = {column for question in questions if question.kind == ORDINAL for column in question.columns}
        is_ordered = np.array([name in ordered for name in symptoms])
        return cls(question_index(symptoms, questions), is_ordered, problem.spec.n_terms)

    def for_shift(self, deaths: Observations) -> Observations:
        """A column says whether the answer is its level, so its mean is that level's share."""
        return self._filled(deaths, np.zeros_like(self.ordered))

    def for_regression(self, deaths: Observations) -> Observations:
        """An ordered question's column says whether the answer is its level or lower, so neighbours are held alike."""
        return self._filled(deaths, self.ordered)

    def _filled(self, deaths: Observations, with_yes: Bool[np.ndarray, "symptom"]) -> Observations:
        """Also without the columns that only likelihood terms read."""
        deaths = deaths._replace(covariates=deaths.covariates[:, : self.n_terms])
        first = np.unique(self.question, return_index=True)[1]
        if len(first) == len(self.question):
            return deaths
        answers = deaths.answers
        answered = answers[:, torch.tensor(first[self.question], device=answers.device)] != 0
        filling = answers.new_tensor(np.where(with_yes, 1, -1))
        return deaths._replace(answers=torch.where(answered & (answers == 0), filling, answers))
