import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as reference

from ppl_doubletree import metrics

RNG = np.random.default_rng(0)
PROBABILITIES = RNG.dirichlet(np.ones(5), 200)
CAUSES = np.array([RNG.choice(5, p=row) for row in PROBABILITIES])


def test_csmf_accuracy_by_hand():
    truth = [0.5, 0.3, 0.2]
    assert metrics.csmf_accuracy(truth, truth) == 1
    assert metrics.csmf_accuracy([0, 0, 1], truth) == pytest.approx(0)
    assert metrics.csmf_accuracy([0.3, 0.3, 0.4], truth) == pytest.approx(0.75)
    assert metrics.csmf_accuracy([[0.3, 0.3, 0.4], [1, 0, 0]], [truth, [1, 0, 0]]) == pytest.approx(0.875)
    assert metrics.csmf_accuracy([1.0], [1.0]) == 1


@pytest.mark.parametrize("k", [1, 2, 3])
def test_top_k_accuracy(k):
    expected = reference.top_k_accuracy_score(CAUSES, PROBABILITIES, k=k)
    assert metrics.top_k_accuracy(pd.DataFrame(PROBABILITIES), list(CAUSES), k) == pytest.approx(expected)


def test_ties_share_the_credit():
    assert metrics.top_k_accuracy([[0.25] * 4], [0], 3) == 0.75
    assert metrics.top_k_accuracy([[0.4, 0.2, 0.2, 0.2]], [3], 2) == pytest.approx(1 / 3)
    assert metrics.top_k_accuracy([[0.9, 0.1]], [1], 3) == 1
    assert metrics.chance_corrected_concordance([[0.25] * 4] * 3, [0, 0, 2]) == 0


def test_concordance_is_adjusted_balanced_accuracy():
    expected = reference.balanced_accuracy_score(CAUSES, PROBABILITIES.argmax(1), adjusted=True)
    assert metrics.chance_corrected_concordance(PROBABILITIES, CAUSES) == pytest.approx(expected)


def test_concordance_averages_the_causes_that_occur_and_corrects_for_all():
    assert metrics.chance_corrected_concordance(np.eye(4)[[0, 1, 2]], [0, 0, 2]) == pytest.approx((0.75 - 0.25) / 0.75)


def test_log_loss():
    assert metrics.log_loss(PROBABILITIES, CAUSES) == pytest.approx(reference.log_loss(CAUSES, PROBABILITIES))
    assert metrics.log_loss([[1.0, 0.0]], [1]) == pytest.approx(15 * np.log(10))


def test_the_interval_score_is_the_pinball_loss_of_both_ends():
    truth, lower = RNG.normal(size=500), RNG.normal(-1, 1, 500)
    upper = lower + RNG.exponential(size=500)
    pinball = sum(reference.mean_pinball_loss(truth, end, alpha=q) for end, q in ((lower, 0.025), (upper, 0.975)))
    assert metrics.interval_score(lower, upper, truth) == pytest.approx(40 * pinball)
