import numpy as np
import pandas as pd
import pytest
import torch

import ppl_doubletree as dt
from ppl_doubletree.model.spec import marks
from ppl_doubletree.robust.coding import LevelCoding
from ppl_doubletree.robust.shift import measure, reference
from tests.helpers import assert_close, quiet_fit

LEVELS, QUESTIONS = np.array(["home", "road", "ward", "field", "river"]), ["p", "q", "r"]


def interviews(seed, n, target_mix=(1, 1, 1), skipped=0.1, moved=0.0):
    """Three questions of five levels, at two sources and a target. There, `moved` of the answers to q become "road"."""
    rng = np.random.default_rng(seed)
    chances, domain = rng.dirichlet(np.full(5, 1.5), (3, 3)), np.resize(["one", "two", "target"], n)
    there = domain == "target"
    cause = np.where(there, rng.choice(3, n, p=np.divide(target_mix, sum(target_mix))), rng.integers(3, size=n))
    level = (rng.random((n, 3, 1)) > chances[cause].cumsum(2)).sum(2)
    level[there & (rng.random(n) < moved), 1] = 1
    asked = rng.random((n, 3)) > np.where(there, skipped, 0.1)[:, None]
    frame = pd.DataFrame(LEVELS[level], columns=QUESTIONS).where(asked)
    frame = frame.assign(domain=domain, cause=np.array(list("abc"))[cause])
    likelihood = np.where(asked[:, None], chances[:, np.arange(3), level].swapaxes(0, 1), 1).prod(2)
    return dt.Deaths.from_frame(frame, categorical=QUESTIONS), likelihood[there]


def shift_of(deaths):
    problem = dt.DoubleTree().problem(deaths.hide("target"))
    coding = LevelCoding.of(problem)
    coded = coding.for_shift(problem.observations)
    labelled = coded.take(coded.cause >= 0)
    sources = reference(labelled, marks(labelled.cause, 3, torch.float64), coding.question)
    return measure(sources, coded.take(coded.cause < 0), coding.question), problem.layout.symptoms


def test_an_earlier_level_is_an_answer_and_only_no_answer_is_missing():
    frame = pd.DataFrame({"days": [1, 5, 9, None], "place": ["x", "y", "z", None], "fever": [1, None, 0, 1]})
    frame = pd.concat([frame, frame.iloc[[0, 0, 1]]], ignore_index=True).assign(cause=list("abababa"))
    problem = dt.DoubleTree().problem(dt.Deaths.from_frame(frame, ordinal={"days": [3, 7]}, categorical="place"))
    coding = LevelCoding.of(problem)
    shares, steps = (
        way(problem.observations).answers[:4].tolist() for way in (coding.for_shift, coding.for_regression)
    )
    assert shares == [[1, -1, 1, 1, -1], [-1, 1, 0, -1, 1], [-1, -1, -1, -1, -1], [0, 0, 1, 0, 0]]
    assert steps == [[1, 1, 1, 1, -1], *shares[1:]]


@pytest.mark.parametrize("target", [{}, {"target_mix": (8, 1, 1)}, {"skipped": 0.5}])
def test_neither_an_outbreak_nor_skipping_is_a_shift(target):
    found = [shift_of(interviews(seed, 1800, **target)[0])[0] for seed in range(10)]
    assert 0.7 < np.mean([shift.ratio for shift in found]) < 1.35
    assert np.median([shift.excess for shift in found]) < 0.001


def test_a_level_that_is_given_more_often_is_named_with_its_share():
    deaths = interviews(0, 1800, moved=0.4)[0]
    shift, symptoms = shift_of(deaths)
    given, furthest = deaths.responses.q[np.asarray(deaths.domains == "target")].dropna(), shift.departure.argmax()
    assert shift.ratio > 4 and symptoms[furthest].startswith("q#") and symptoms[furthest].endswith("road")
    assert shift.observed[furthest] == pytest.approx((given == "road").mean())


@pytest.mark.parametrize(
    "weights", [[1.0, 0, 0], [0, 1.0, 0], [0, 0, 1.0]], ids=["classes", "dependence", "regression"]
)
def test_each_member_alone_is_near_bayes_rule(weights, monkeypatch):
    """A column that could see its own question's others would be certain of every answer, and tell no cause."""
    monkeypatch.setattr("ppl_doubletree.robust.layer.stack", lambda _: tuple(weights))
    deaths, likelihood = interviews(1, 3000)
    fit = quiet_fit(dt.DoubleTree(n_classes=1), deaths.hide("target"), restarts=1, tolerance=1e-5)
    distance = np.abs(fit.probabilities() - likelihood / likelihood.sum(1, keepdims=True)).sum(axis=1) / 2
    assert_close(distance.mean(), 0, 0.1)
