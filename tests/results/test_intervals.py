import numpy as np
import pytest
from scipy import stats

from ppl_doubletree import InputError
from ppl_doubletree.results.intervals import beta_interval


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_a_betas_moments_give_its_own_interval(level):
    beta = stats.beta(np.array([1, 3, 40, 2e5]), np.array([1, 900, 2, 8e5]))
    np.testing.assert_allclose(beta_interval(beta.mean(), beta.var(), level), beta.interval(level), rtol=1e-8)


def test_a_certain_fraction_is_its_own_interval():
    mean = np.array([0, 1, 0.3, 1 + 1e-16])
    for bound in beta_interval(mean, np.array([0, 1e-17, 0, 0]), 0.95):
        assert bound.tolist() == mean.tolist()


def test_extreme_moments_give_an_interval_that_holds_the_mean():
    mean = np.array([1e-4, 0.5, 0.9999, 1e-12])
    lower, upper = beta_interval(mean, np.array([9e-5, 0.4, 1.0, 1e-13]), 0.95)
    assert ((lower >= 0) & (lower <= mean) & (mean <= upper) & (upper <= 1)).all()


@pytest.mark.parametrize("level", [0, 1, 95, -0.1, np.nan])
def test_a_level_outside_zero_and_one_is_refused(level):
    with pytest.raises(InputError, match="between 0 and 1"):
        beta_interval(np.array([0.5]), np.array([0.01]), level)
