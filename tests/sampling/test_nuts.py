"""Diagnostics against ArviZ's, and the alignment of class labels."""

import arviz
import numpy as np
import pytest
import torch
import xarray as xr

from ppl_doubletree.model.sticks import log_class_weights
from ppl_doubletree.sampling.draws import align
from ppl_doubletree.sampling.nuts import diagnose, mixing
from tests.helpers import assert_close, make_deaths, make_model, quiet_fit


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


def sticky_tail():
    """Independent draws, but for the lowest twentieth, which come in runs of twenty-five."""
    draws = np.sort(np.random.default_rng(1).normal(size=(4, 1000)))
    for chain in draws:
        rest = np.random.default_rng(2).permutation(chain[50:])
        chain[:] = np.concatenate([rest[:200], chain[:50:2], rest[200:700], chain[1:50:2], rest[700:]])
    return draws[..., None]


@pytest.mark.parametrize(
    ("draws", "divergences", "at_depth", "converged", "words"),
    [
        (chains(), 0, 1, True, []),
        (chains(shift=1), 0, 0, False, ["may not have mixed"]),
        (chains()[:, :1], 0, 0, False, ["too few draws"]),
        (chains()[:, :250], 0, 0, False, ["at least 400, which is 100 a chain"]),
        (sticky_tail(), 0, 0, False, ["tail ESS"]),
        (chains(), 3, 0, True, ["3 of 10 NUTS transitions diverged"]),
        (chains(), 0, 4, True, ["40% of the NUTS transitions reached the largest tree depth"]),
    ],
)
def test_trouble_is_reported(draws, divergences, at_depth, converged, words):
    values = {"csmf": draws, "profile_logit": draws, "class_weight": np.ones_like(draws)}
    posterior = xr.Dataset({name: (("chain", "draw", "cause"), value) for name, value in values.items()})
    statistics = {"diverging": np.arange(10) < divergences, "reached_max_treedepth": np.arange(10) < at_depth}
    found, warnings = diagnose(posterior.pad(cause=(0, 1), mode="edge"), statistics)
    assert found["converged"] is converged and found["class_weight_r_hat"] is None
    assert all(part in str(warning) for part, warning in zip(words, warnings, strict=True))


def test_the_tail_can_fail_where_the_bulk_passes():
    (r_hat, bulk), (_, tail) = mixing(sticky_tail()), mixing(sticky_tail(), "tail")
    assert r_hat < 1.01 and tail < 400 < bulk


@pytest.mark.parametrize(("depth", "warned"), [(1, True), (8, False)])
def test_nuts_says_when_it_keeps_reaching_its_tree_depth(depth, warned):
    settings = {"method": "nuts", "chains": 1, "warmup": 15, "draws": 10, "max_sweeps": 5, "max_tree_depth": depth}
    fit = quiet_fit(make_model("paper", n_classes=1), make_deaths(24, 2), **settings)
    assert any("largest tree depth" in text for text in fit.warnings) == warned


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
