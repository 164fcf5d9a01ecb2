"""Diagnostics against ArviZ's, and the alignment of class labels."""

import arviz
import numpy as np
import pytest
import torch
import xarray as xr

from ppl_doubletree.model.sticks import log_class_weights
from ppl_doubletree.sampling.draws import align
from ppl_doubletree.sampling.nuts import diagnose, mixing
from tests.helpers import assert_close


def chains(shift=0.0, spread=1.0):
    draws = np.random.default_rng(0).normal(size=(4, 1000, 2))
    for draw in range(1, 1000):
        draws[:, draw] += 0.5 * draws[:, draw - 1]
    draws[0] = shift + spread * draws[0]
    return draws


@pytest.mark.parametrize("draws", [chains(), chains(shift=0.3), chains(spread=2)])
def test_r_hat_and_ess_match_arviz(draws):
    dataset = xr.Dataset({"x": (("chain", "draw", "item"), draws)})
    r_hat, ess = mixing(draws)
    assert r_hat == pytest.approx(float(arviz.rhat(dataset)["x"].max()), abs=1e-9)
    assert ess == pytest.approx(float(arviz.ess(dataset)["x"].min()), rel=0.1)


@pytest.mark.parametrize(
    ("draws", "divergences", "converged", "words"),
    [
        (chains(), 0, True, []),
        (chains(shift=1), 0, False, ["may not have mixed"]),
        (chains()[:, :1], 0, False, ["too few draws"]),
        (chains(), 3, True, ["3 of 10 NUTS transitions diverged"]),
    ],
)
def test_trouble_is_reported(draws, divergences, converged, words):
    values = {"csmf": draws, "profile_logit": draws, "class_weight": np.ones_like(draws)}
    posterior = xr.Dataset({name: (("chain", "draw", "cause"), own) for name, own in values.items()})
    found, warnings = diagnose(posterior, {"diverging": np.arange(10) < divergences})
    assert found["converged"] is converged and found["class_weight_r_hat"] is None
    assert all(own in str(warning) for own, warning in zip(words, warnings, strict=True))


def test_switched_labels_are_undone_within_the_classes_in_use():
    rng = np.random.default_rng(0)
    profile, count = torch.tensor(rng.normal(0, 2, (2, 3, 8))), torch.tensor([3, 2])
    weights = torch.tensor([[0.6, 0.3, 0.1], [0.8, 0.2, 0.0]], dtype=torch.float64)
    order = torch.tensor(np.array([[rng.permutation(3), [*rng.permutation(2), 2]] for _ in range(20)]))
    switched = weights[None].take_along_dim(order, 2)
    sticks = (switched[..., :2] / (1 - switched.cumsum(2) + switched)[..., :2]).logit(1e-9)[:, :, None]
    effect = torch.tensor(rng.normal(size=(20, 2, 2, 1)))
    sampled = {"profile_logit": profile[None].take_along_dim(order[..., None], 2), "stick_logit": sticks}
    aligned = align(sampled | {"class_count": count.expand(20, -1), "weight_effect": effect}, profile.sigmoid())
    assert_close(aligned["profile_logit"], profile.expand(20, -1, -1, -1))
    assert_close(aligned["class_weight"][:, :, 0], weights.expand(20, -1, -1))

    # A small step in the covariate moves each class's weight equally under both labellings.
    used, step = (torch.arange(3) < count[:, None])[:, None], 1e-4
    before = log_class_weights(sticks + step * effect.mT, used).exp()
    after = log_class_weights(aligned["stick_logit"] + step * aligned["weight_effect"].mT, used).exp()
    assert_close(after.take_along_dim(order[:, :, None], 3), before, 1e-7)
