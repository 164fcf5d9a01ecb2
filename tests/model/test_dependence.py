from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch

from ppl_doubletree.cavi.chunks import in_input_order
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.updates.assignments import answer_scores
from ppl_doubletree.model.spec import Observations
from ppl_doubletree.model.terms.dependence import learn_parents
from tests.helpers import assert_close, make_deaths, make_model, random_state


def signed(columns):
    return np.where(np.column_stack(columns), 1, -1).astype(np.int8)


def test_a_follow_up_depends_on_its_question_and_the_cause_links_nothing():
    rng = np.random.default_rng(0)
    cause = np.arange(2000) % 2
    fever, rash, cough = (rng.random(2000) < np.where(cause, high, 0.3) for high in (0.95, 0.8, 0.7))
    severe = fever & (rng.random(2000) < 0.5)
    both = rash & cough & (rng.random(2000) < 0.8)
    answers = signed([severe, rash, fever, cough, both])
    parents, means = learn_parents(answers, cause, 3)
    assert [sorted(own) for own in parents] == [[2], [], [], [], [1, 3]]
    assert_close(means, (answers > 0).mean(0))
    assert max(map(len, learn_parents(answers, cause, 1)[0])) == 1


def test_constant_missing_and_repeated_columns():
    column = np.random.default_rng(0).random(200) < 0.5
    answers = signed([column, column, column, column | True, column & False, column])
    answers[:, 5] = 0
    parents, means = learn_parents(answers, np.zeros(200, dtype=int), 4)
    assert [parents[j] for j in (0, 1, 3, 4, 5)] == [[], [0], [], [], []]
    assert set(parents[2]) <= {0, 1}
    assert np.isfinite(means).all()


def test_the_structure_ignores_the_order_of_rows_and_columns_even_with_ties():
    deaths = make_deaths(120, 6, follow_ups=2)
    deaths = replace(deaths, answers=deaths.answers[:, [0, 1, 1, 1, 4, 5]])
    model, rng = make_model("two-stage", dependence=2), np.random.default_rng(0)
    layout = model.problem(deaths).layout
    assert any(layout.parents)
    for _ in range(3):
        columns = rng.permutation(6)
        shuffled = replace(deaths, answers=deaths.answers[:, columns], symptoms=[deaths.symptoms[j] for j in columns])
        assert model.problem(shuffled.take(rng.permutation(120))).layout == layout


def test_the_structure_is_learned_from_labelled_deaths_alone():
    deaths, model = make_deaths(120, 6, follow_ups=2), make_model("two-stage", dependence=2)
    other = replace(deaths, answers=np.where(deaths.labelled[:, None], deaths.answers, 1))
    assert model.problem(other).layout == model.problem(deaths).layout


@pytest.mark.parametrize("unasked", [None, 0, 4])
def test_the_likelihood_sums_to_one_over_all_answers(unasked):
    """With no variance in q, the bound is the likelihood itself."""
    spec = make_model("two-stage", dependence=2).problem(make_deaths(240, 5, follow_ups=2)).spec
    assert spec.dependence.used.sum() >= 3
    patterns = torch.tensor(list(product(*([0] if j == unasked else [-1, 1] for j in range(5)))), dtype=torch.int8)
    zeros = torch.zeros(len(patterns), dtype=torch.long)
    chunks = make_chunks(spec, [Observations(patterns, zeros, zeros, zeros - 1, torch.zeros(len(zeros), 0).double())])
    state = random_state(spec)
    state = state._replace(**{name: getattr(state, name) * 0 for name in state._fields if name.endswith("_sigma2")})
    scores = in_input_order(chunks, [answer_scores(spec, state)(chunk)[0].flatten(2, 3) for chunk in chunks], 0)
    assert_close(scores.exp().sum(0), np.ones(6))
    place = {symptom: index for index, symptom in enumerate(spec.dependence.order)}
    for child, slot in spec.dependence.used.nonzero().tolist():
        assert place[int(spec.dependence.parents[child, slot])] < place[child]
