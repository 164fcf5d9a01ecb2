"""The joint factor over a cause's indicators, against dense Gaussian algebra on each pattern."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import ppl_doubletree as dt
from ppl_doubletree.cavi.updates.class_weights import slab_probability, stick_logits
from ppl_doubletree.cavi.updates.summed_indicators import settled, tilted
from ppl_doubletree.model.diffusion import Quadratic
from tests.cavi.bench import variant_problem
from tests.helpers import VARIANTS, assert_close, make_deaths, make_model, quiet_fit, random_state


def by_patterns(spec, variance, precision, linear):
    """For one cause: each pattern's weight, and the mean and covariance of its switched increments for each stick."""
    ancestry, free, level = spec.domain_tree.ancestry.numpy(), spec.slab_free.numpy(), spec.domain_tree.level.numpy()
    for bits in itertools.product([0, 1], repeat=free.sum()):
        on, weight, moments = spec.slab_value.numpy().copy(), 1.0, []
        on[free] = bits
        for own, pair in enumerate(spec.slab_prior.numpy()):
            seen = on[free & (level == own)]
            weight *= stats.betabinom(len(seen), *pair).pmf(seen.sum()) / stats.binom(len(seen), 0.5).pmf(seen.sum())
            weight /= 2 ** len(seen)
        for stick in range(linear.shape[1]):
            design = ancestry * on
            covariance = np.linalg.inv(np.diag(1 / variance) + design.T @ np.diag(precision[:, stick]) @ design)
            mean = covariance @ design.T @ linear[:, stick]
            weight *= np.sqrt(np.linalg.det(covariance) / variance.prod()) * np.exp(
                linear[:, stick] @ design @ mean / 2
            )
            moments.append((mean, covariance, design))
        yield weight, on, moments


def test_the_margins_and_the_divergence_equal_a_sum_over_dense_patterns():
    spec = variant_problem("joint", joint_indicators=True, slab_indicators={"south": False, "d3": True}).spec
    rng, state = np.random.default_rng(0), random_state(spec)
    precision, linear = rng.uniform(0, 3, (4, 3, 2)), rng.normal(0, 2, (4, 3, 2))
    state = settled(spec, tilted(state, Quadratic(torch.tensor(precision)[None], torch.tensor(linear)[None])))
    variance, leaves = spec.domain_tree.node_variance(state.stick_tau)[0].numpy(), stick_logits(spec, state)
    for cause in range(3):
        weights, on, moments = zip(*by_patterns(spec, variance, precision[:, cause], linear[:, cause]), strict=True)
        share, on = np.array(weights) / sum(weights), np.array(on)
        assert_close(slab_probability(spec, state)[0, :, cause], share @ on)
        tilt = 0
        for stick, own in enumerate(zip(*moments, strict=True)):
            first = share @ [design @ mean for mean, _, design in own]
            second = share @ [np.diag(design @ (cov + np.outer(mean, mean)) @ design.T) for mean, cov, design in own]
            assert_close(leaves.mean[0, :, cause, stick], first)
            assert_close(leaves.variance[0, :, cause, stick], second - first**2)
            squares = (state.stick_sigma2 + state.stick_mean**2)[0, :, cause, stick] * torch.tensor(share @ on)
            assert_close(squares, share @ (on * [np.diag(cov) + mean**2 for mean, cov, _ in own]))
            tilt += linear[:, cause, stick] @ first - precision[:, cause, stick] @ second / 2
        assert_close(state.stick_kl[0, cause], tilt - np.log(sum(weights)))


@pytest.mark.parametrize("variant", ["joint", "uneven", "weight-effects"])
@pytest.mark.parametrize("accelerate", [False, True])
def test_the_elbo_never_falls_and_ends_above_that_of_separate_factors(variant, accelerate):
    deaths, options = make_deaths(160, signal=1.0), VARIANTS[variant]
    joint, apart = (
        quiet_fit(
            make_model("paper", **options, joint_indicators=on), deaths, accelerate=accelerate, max_sweeps=40
        ).elbo()
        for on in (True, False)
    )
    assert joint.diff().min() > -1e-9 and joint.iloc[-1] > apart.iloc[-1] + 1


def test_a_domain_with_no_deaths_keeps_the_priors_slab_probability():
    fit = quiet_fit(
        dt.DoubleTree(
            dt.Tree.star(["d0", "d1", "empty"]),
            preset="two-stage",
            slab_indicators={"d0": 1, "d1": 1},
            slab_prior=(1, 3),
        ),
        make_deaths(domains=("d0", "d1")),
    )
    assert_close(fit.slab_probabilities()["empty"], [0.25] * 3)


def test_a_large_tree_keeps_separate_factors_and_says_so():
    deaths = make_deaths(240)
    deaths = replace(deaths, domains=pd.Categorical([f"site {row % 20}" for row in range(240)]))
    fit = quiet_fit(dt.DoubleTree(preset="two-stage"), deaths, max_sweeps=3, correct_intervals=False)
    assert any("too large to sum" in note for note in fit.notes)
    with pytest.raises(dt.InputError, match=r"2\^20 patterns"):
        dt.DoubleTree(preset="two-stage", joint_indicators=True).fit(deaths)
