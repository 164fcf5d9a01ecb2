import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.nn.functional import one_hot

from ppl_doubletree.model.spec import Observations
from ppl_doubletree.robust.shift import _nearest_mix, measure, reference
from tests.helpers import assert_close


def site(seed, n, profile, mix, offset=0.0, missing=0.1, age=0.0):
    """Answers that a hidden trait correlates and age raises. The first cause is never asked the first question."""
    rng = np.random.default_rng(seed)
    cause, ages = rng.choice(len(mix), n, p=mix), rng.normal(age, 1, (n, 1))
    logit = profile[cause] + offset + rng.normal(size=(n, 1)) + 0.5 * ages * (age != 0)
    answers = np.where(rng.logistic(size=logit.shape) < logit, 1, -1) * (rng.random(logit.shape) > missing)
    answers[cause == 0, 0] = 0
    none = torch.zeros(n, dtype=torch.long)
    return Observations(torch.tensor(answers, dtype=torch.int8), none, none, torch.tensor(cause), torch.tensor(ages))


def shift_of(seed, n_causes, n_symptoms, outbreak=False, source_age=0.0, **target):
    profile, mix = (
        np.random.default_rng([seed, 1]).normal(-0.5, 1, (n_causes, n_symptoms)),
        np.ones(n_causes) / n_causes,
    )
    source = site([seed, 2], 2000, profile, mix, age=source_age)
    mix = (mix + np.eye(n_causes)[seed % 2]) / 2 if outbreak else mix
    sources = reference(source, one_hot(source.cause, n_causes).double())
    return measure(sources, site([seed, 3], 600, profile, mix, **target))


@pytest.mark.parametrize("shape", [(5, 40), (2, 9), (20, 9)])
@pytest.mark.parametrize("target", [{}, {"outbreak": True}, {"missing": 0.5}, {"source_age": 1e-9, "age": 0.7}])
def test_with_the_same_reporting_the_ratio_is_about_one(shape, target):
    found = [shift_of(seed, *shape, **target) for seed in range(12)]
    assert 0.6 < np.mean([shift.ratio for shift in found]) < 1.5
    assert np.median([shift.excess for shift in found]) < 0.001


@pytest.mark.parametrize("shape", [(5, 40), (2, 9), (20, 9)])
def test_a_change_in_reporting_is_found_and_its_symptom_named(shape):
    found = shift_of(0, *shape, outbreak=True, offset=2.5 * (np.arange(shape[1]) == 3))
    assert found.ratio > 4 and found.excess > 0.005
    assert abs(found.departure).argmax() == 3 and found.observed[3] > found.expected[3] + 0.1


def test_a_target_with_no_answers_shows_no_shift():
    found = shift_of(0, 5, 12, missing=1.0)
    assert (found.ratio, found.excess) == (1, 0) and not found.departure.any()


def test_the_nearest_mix_is_a_general_optimisers():
    gaps = np.random.default_rng(0).normal(0.5, 1, (6, 8))
    on_simplex = {"bounds": [(0, 1)] * 6, "constraints": {"type": "eq", "fun": lambda mix: mix.sum() - 1}, "tol": 1e-12}
    best = minimize(lambda mix: np.square(mix @ gaps).sum() - 0.05 * mix @ mix, np.ones(6) / 6, **on_simplex).x
    assert_close(_nearest_mix(gaps, np.full(6, 0.05)), best, 1e-5)
