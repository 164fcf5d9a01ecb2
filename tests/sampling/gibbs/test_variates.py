"""The random numbers, against the polyagamma package and SciPy."""

import numpy as np
import pytest
import torch
from polyagamma import random_polyagamma
from scipy import stats

from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.sampling.gibbs import variates

CPU = torch.device("cpu")
FALSE_ALARM = 1e-4


def polya_gamma(count, tilt, size):
    with seeded(0, CPU):
        return variates.polya_gamma(*(torch.full((size,), float(x), dtype=torch.float64) for x in (count, tilt)))


@pytest.mark.parametrize("tilt", [0, -1.5, 6, 25])
@pytest.mark.parametrize("count", [1, 2, 7, 100, 3000, 100_000])
def test_polya_gamma_draws_match_the_package(count, tilt):
    # Devroye's method is exact, and costs a draw for each unit of the count. Past 50, the package's draw is normal.
    method, size = ("devroye", min(40_000, 600_000 // count)) if count <= 100 else (None, 10_000)
    reference = random_polyagamma(count, tilt, size=size, method=method, random_state=np.random.default_rng(0))
    assert stats.ks_2samp(polya_gamma(count, tilt, 40_000), reference, method="asymp").pvalue > FALSE_ALARM


@pytest.mark.parametrize(("count", "tilt"), [(1, 0.0), (3, 4.0), (40, 9.0), (100_000, 2.0)])
def test_polya_gamma_draws_have_the_laplace_transform_that_the_sampler_relies_on(count, tilt):
    draws = polya_gamma(count, tilt, 300_000).numpy()
    rate = 1 / draws.std()
    values = np.exp(-rate * (draws - draws.mean()))
    log_exact = count * (np.log(np.cosh(tilt / 2)) - np.log(np.cosh(np.sqrt(tilt**2 / 4 + rate / 2))))
    assert abs(values.mean() - np.exp(log_exact + rate * draws.mean())) < 4 * values.std() / len(values) ** 0.5


def test_a_count_of_zero_gives_zero():
    assert not polya_gamma(0, 3.0, 5000).any()


@pytest.mark.parametrize("shape", [1.0, 2.5, 1e5])
def test_vectorised_gammas_are_gammas(shape):
    with seeded(0, CPU):
        draws = variates.gamma(torch.full((200_000,), shape))
    assert stats.kstest(draws.double(), stats.gamma(shape).cdf).pvalue > FALSE_ALARM


def test_overrelaxation_keeps_the_dirichlet_and_lands_on_its_far_side():
    concentration = torch.tensor([0.3, 1.0, 4.0, 60.0, 90.0]).double().expand(30_000, -1)
    with seeded(0, CPU):
        after = variates.dirichlet(concentration)
        for _ in range(4):
            before, after = after, variates.overrelaxed_dirichlet(concentration, after)
    for part, one in zip(after.T, concentration[0].tolist(), strict=True):
        assert stats.kstest(part, stats.beta(one, 155.3 - one).cdf).pvalue > FALSE_ALARM
    assert np.corrcoef(before[:, 3], after[:, 3])[0, 1] < -0.7


def test_categorical_draws_follow_the_weights_and_skip_the_zeros():
    with seeded(0, CPU):
        drawn = variates.categorical(torch.tensor([0, 1e-30, 0, 3e-30, 0])[:, None].repeat(1, 100_000))
    counts = drawn.flatten().bincount(minlength=5)
    assert not counts[::2].any() and stats.binomtest(int(counts[1]), 100_000, 0.25).pvalue > FALSE_ALARM
