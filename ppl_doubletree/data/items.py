"""The user's questions and levels, in place of the yes/no columns that the model makes of them.

An item is a yes/no question, a choice of a multiple choice, or one level of a question that has a single answer.
Unlike a column, a level is missing only where its question is, and its share in a mix of causes is the mix of its
shares. So checks, tables and plots go by items.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from jaxtyping import Bool

from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.questions import MISSING, YES_NO, Question, all_questions


def item_names(question: Question, labelled: bool = False) -> tuple[str, ...]:
    """Such as "fever", "place = home" and "signs: rash"; with the question's label for its name, if `labelled`."""
    name = question.title if labelled else question.name
    if question.kind == YES_NO:
        return (name,)
    return tuple(f"{name}{' = ' if question.exclusive else ': '}{level}" for level in question.levels)


def item_titles(questions: Sequence[Question]) -> dict[str, str]:
    """Each item under its question's label. A label that several questions share does not tell them apart."""
    uses = Counter(question.title for question in questions)
    return {
        name: title
        for question in questions
        for name, title in zip(item_names(question), item_names(question, uses[question.title] == 1), strict=True)
    }


def column_titles(questions: Sequence[Question]) -> dict[str, str]:
    """For each column, the title of the item that is a yes in it."""
    titles = item_titles(questions)
    return {
        column: titles[item]
        for question in questions
        for column, item in zip(question.columns, item_names(question), strict=False)
    }


def column_names(questions: Sequence[Question]) -> dict[str, str]:
    """What each column means, for what cannot be said of a level, such as an effect on the column's logit."""
    return {
        column: f"{item}, against later levels" if question.exclusive and column != question.columns[0] else item
        for question in questions
        for column, item in zip(question.columns, item_names(question), strict=False)
    }


def question_names(symptoms: Sequence[str], questions: Sequence[Question]) -> list[str]:
    return [question.name for question in all_questions(symptoms, questions)]


def first_columns(symptoms: Sequence[str], questions: Sequence[Question]) -> Bool[np.ndarray, "symptom"]:
    """One column of each question, which is missing only if the question was not answered."""
    later = {column for question in questions for column in question.columns[1:]}
    return np.array([name not in later for name in symptoms], dtype=bool)


def question_of_item(questions: Sequence[Question]) -> dict[str, str]:
    """For the items that are levels or choices."""
    return {item: each.name for each in questions if each.kind != YES_NO for item in item_names(each)}


def by_item(deaths: Deaths) -> Deaths:
    """The deaths with their items as symptoms."""
    if not question_of_item(deaths.questions):
        return deaths
    names: list[str] = []
    parts, place = [], {name: index for index, name in enumerate(deaths.symptoms)}
    for question in all_questions(deaths.symptoms, deaths.questions):
        answers = deaths.answers[:, [place[name] for name in question.columns]]
        if question.exclusive:
            level = question.level_codes(answers)[:, None]
            answers = np.where(level < 0, MISSING, level == np.arange(len(question.levels))).astype(np.int8)
        names += item_names(question)
        parts.append(answers)
    return replace(deaths, symptoms=tuple(names), answers=np.hstack(parts), questions=())


def item_probabilities(yes: xr.DataArray, questions: Sequence[Question]) -> xr.DataArray:
    """From the columns' probabilities of a yes, on the last axis, `symptom`, to the items'."""
    if not question_of_item(questions):
        return yes
    place = {name: index for index, name in enumerate(yes.symptom.values.tolist())}
    asked, values = all_questions(list(place), questions), yes.values
    parts = [each.level_probabilities(values[..., [place[name] for name in each.columns]]) for each in asked]
    coords = {**yes.drop_vars("symptom").coords, "symptom": [item for each in asked for item in item_names(each)]}
    return xr.DataArray(np.concatenate(parts, axis=-1), coords, yes.dims, yes.name)
