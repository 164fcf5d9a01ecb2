"""Questions as yes/no columns."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ppl_doubletree import InputError, Tree
from ppl_doubletree.data.layout import Layout, coded_for_fit
from ppl_doubletree.data.questions import Question, all_questions, question_index
from tests.helpers import assert_close, make_deaths

PLACE, DAYS = Question("place", "categorical", learned=True), Question("days", "ordinal", learned=True)
SIGNS = Question("signs", "multiple", learned=True)


def responding(deaths, **responses):
    frame = pd.DataFrame(
        {name: values if name == "days" else pd.Categorical(values) for name, values in responses.items()}
    )
    questions = tuple(question for question in (PLACE, DAYS, SIGNS) if question.name in responses)
    return replace(deaths, responses=frame, questions=questions).learn_questions()


def layout_of(deaths):
    return Layout(Tree.star("a"), Tree.star("b"), tuple(sorted(deaths.symptoms)), questions=deaths.questions)


@pytest.mark.parametrize("count", [2, 3, 12])
def test_the_columns_likelihood_is_the_categorical_one(count):
    question = Question("q", "categorical", levels=tuple(f"level {-number}" for number in range(count)))
    answers = question.encode(pd.Series([*question.levels, None, "new"], dtype="category"))
    yes = np.random.default_rng(count).random(count - 1)
    likelihood = np.select([answers == 1, answers == 0], [yes, 1 - yes], 1).prod(axis=1)
    assert_close(likelihood, [*question.level_probabilities(yes), 1, 1])
    assert_close(likelihood[:count].sum(), 1)
    assert question.level_codes(answers).tolist() == [*range(count), -1, -1]
    assert list(question.columns) == sorted(question.columns)


def test_a_cut_point_is_the_lowest_value_of_its_level():
    question = DAYS.with_cuts([3, 7.5])
    assert question.levels == ("under 3", "3 to under 7.5", "7.5 or more")
    assert question.level_codes(question.encode(pd.Series([2.9, 3, 7.5, np.nan]))).tolist() == [0, 1, 2, -1]


@pytest.mark.parametrize(
    ("values", "cuts"),
    [(range(120), (20, 40, 60, 80, 100)), ([0] * 110 + [4] * 10, (4,)), ([0] * 10 + [4] * 110, (4,)), ([1] * 120, ())],
)
def test_learned_bands_are_even(values, cuts):
    assert responding(make_deaths(hide=()), days=np.array(values, dtype=float)).questions[0].cuts == cuts


def test_each_choice_is_a_yes_or_a_no():
    deaths = responding(make_deaths(4, 1, hide=()), signs=["rash; cough", "cough", "", None])
    assert deaths.symptoms[1:] == ("signs#1: cough", "signs#2: rash")
    assert deaths.answers[:, 1:].tolist() == [[1, 1], [1, 0], [0, 0], [-1, -1]]


def test_a_hidden_domain_has_no_say_in_the_levels():
    deaths, rng = make_deaths(hide=()), np.random.default_rng(0)
    inside = np.asarray(deaths.domains == "d0")
    place, days = rng.choice(["home", "ward", "road"], 120), rng.poisson(9, 120).astype(float)
    one = coded_for_fit(responding(deaths, place=place, days=days).hide("d0"), [])
    other = responding(deaths, place=np.where(inside, "boat", place), days=days + 50 * inside)
    assert other.questions != one.questions
    other = coded_for_fit(other.hide("d0"), [])
    assert other.questions == one.questions and "'boat' (30 times)" in other.notes[-1]
    assert (other.answers_to(other.questions[0].columns, inside) == -1).all()


def test_neither_the_names_of_levels_nor_the_order_of_rows_changes_the_columns():
    deaths, codes = make_deaths(hide=()), np.random.default_rng(0).permutation(np.arange(120) % 4)  # a tie of four
    one, other = (responding(deaths, place=np.array(list(names))[codes]) for names in ("abcd", "zyxw"))
    assert (one.answers == other.answers).all()
    assert one.take(np.arange(120)[::-1]).learn_questions().questions == one.questions


def test_new_deaths_are_coded_by_the_fits_levels():
    fitted = responding(make_deaths(6, 1, hide=()), place=list("aaabbc"))
    new = layout_of(fitted).code(responding(make_deaths(3, 1), place=["C", "d", "b"]))
    assert new.symptoms == fitted.symptoms and new.answers[:, 1:].tolist() == [[0, 0], [-1, -1], [0, 1]]
    assert "'d' (1 time)" in new.notes[-1]
    with pytest.raises(InputError, match="like=fit"):
        replace(layout_of(fitted), questions=(replace(DAYS, name="place").with_cuts([1]),)).code(new)


def test_symptoms_lead_back_to_their_questions():
    deaths = responding(make_deaths(4, 2, hide=()), place=list("abcc"), signs=["x; y"] * 4)
    assert [each.name for each in all_questions(deaths.symptoms, deaths.questions)] == [
        "s0000",
        "s0001",
        "place",
        "signs",
    ]
    assert question_index(deaths.symptoms, deaths.questions).tolist() == [0, 1, 2, 2, 3, 4]
    assert list(deaths.to_frame())[-4:] == ["s0000", "s0001", "place", "signs"]
    conditioned = coded_for_fit(deaths, ["Place"])
    assert [each.name for each in conditioned.questions] == ["signs"] and "'place' is a covariate" in conditioned.notes[
        0
    ]
    assert not any("place" in name for name in conditioned.symptoms)
