"""The posterior of each cause's number of classes."""

import itertools

import numpy as np
import pytest
import torch
import xarray as xr
from scipy import special

import ppl_doubletree as dt
from ppl_doubletree.model.diffusion import Moments
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.sampling.gibbs import class_counts
from ppl_doubletree.sampling.gibbs.diagnosis import _of_class_counts
from tests.helpers import assert_close, deaths_of, make_deaths, make_model, quiet_fit
from tests.sampling.gibbs.test_geweke import second_scaled, without_the_plain_move_of_k
from validation.gibbs_replicates import Replicates

PRIOR = np.array([0.6, 0.3, 0.1])


@pytest.mark.parametrize(
    "moves", ["all", *(pytest.param(name, marks=pytest.mark.slow) for name in ("splits", "broken splits"))]
)
def test_it_matches_integration_over_the_prior(moves, monkeypatch):
    """Two causes and three symptoms. The first cause's answers go together, and the second's do not.

    Geweke's test can miss a move that weighs the deaths too lightly, since K then still follows its prior.
    """
    if moves != "all":
        without_the_plain_move_of_k(monkeypatch)
    if moves == "broken splits":
        monkeypatch.setattr(class_counts, "_weigh_profiles", second_scaled(class_counts._weigh_profiles))
    patterns = np.array(list(itertools.product((0, 1), repeat=3)))
    counts = np.array([[5, 1, 1, 0, 0, 1, 0, 4], [1, 3, 0, 2, 1, 3, 1, 1]])
    rng, size = np.random.default_rng(0), 150_000
    yes = special.expit(rng.normal(0, 1, (size, 1, 3, 3)) + rng.normal(0, 1, (size, 2, 3, 3)))
    by_class = np.exp(np.log(yes) @ patterns.T + np.log1p(-yes) @ (1 - patterns.T))
    first, second = special.expit(rng.normal(0, 1.5, (2, size, 2, 1)))
    one, two, three = by_class.transpose(2, 0, 1, 3)
    mixtures = np.stack([one, first * one + (1 - first) * two])
    mixtures = np.concatenate([mixtures, [first * one + (1 - first) * (second * two + (1 - second) * three)]])
    weight = np.exp((np.log(mixtures) * counts).sum(-1)) * PRIOR[:, None, None]
    joint = weight[..., 0] @ weight[..., 1].T
    exact = np.stack([joint.sum(1), joint.sum(0)]) / joint.sum()
    assert abs(exact - PRIOR).max() > 0.3

    deaths = deaths_of(np.tile(patterns, (2, 1)).repeat(counts.ravel(), 0), ["g"] * 24, "a" * 12 + "b" * 12)
    options = {"class_count_prior": PRIOR.tolist(), "profile_variance": 1.0, "stick_variance": 2.25}
    model = dt.DoubleTree(n_classes="sparse", pooling="complete", preset="paper", **options)
    fit = quiet_fit(model, deaths, method="gibbs", chains=100, warmup=45, draws=60, thin=1, max_sweeps=3)
    assert (abs(fit.tables.class_count_probability.values - exact).max() < 0.04) == (moves != "broken splits")


@pytest.mark.parametrize("preset", ["paper", "two-stage"])
def test_chains_from_both_ends_find_the_true_numbers_among_many_symptoms(preset):
    deaths = make_deaths(360, 40, classes=(1, 2, 3), signal=1.2, domains=("d0", "d1", "d2"))
    model = dt.DoubleTree(n_classes="sparse", preset=preset, profile_variance={"root": 0.1, "other": 1.5})
    settings = {"chains": 2, "warmup": 150, "draws": 20, "thin": 1, "inner_steps": 2, "max_sweeps": 3, "restarts": 1}
    fit = quiet_fit(model, deaths, method="gibbs", **settings)
    for chain in fit.groups["posterior"].class_count.values:
        assert np.median(chain, axis=0).tolist() == [1, 2, 3]
    assert_close(fit.predict(deaths.take(~deaths.labelled), keep_csmf=True).probabilities(), fit.probabilities(), 1e-4)


@pytest.mark.parametrize("stuck", [[], [0, 2], [0, 3], [1]], ids=["none", "one kind", "one of each kind", "one"])
def test_chains_that_are_stuck_apart_are_reported(stuck):
    counts = np.random.default_rng(0).integers(1, 3, (4, 1000, 10))
    counts[stuck, :, 1] = 3
    coords = {"cause": list("abcdefghij"), "class": [1, 2, 3]}
    found, told = _of_class_counts(xr.Dataset({"class_count": (("chain", "draw", "cause"), counts)}, coords))
    assert found == {"class_count_agreement": 0.9 if stuck else 1, "class_count_unsettled": ["b"] * bool(stuck)}
    assert ["1 of 10 causes: b." in str(warning) for warning in told] == [True] * bool(stuck)


def test_a_split_takes_the_prior_of_a_causes_profiles_given_the_classes_that_others_use():
    """Against the conditional of a dense Gaussian. A prior that is too wide moves K too little for the tests above."""
    problem = make_model("paper", n_classes="sparse", max_classes=3).problem(make_deaths(24, 2))
    spec = problem.spec
    with seeded(0, spec.device):
        chains = Replicates(problem, 8).parameters()
    chains = chains._replace(class_count=torch.randint(1, 4, (8, 3), generator=torch.Generator().manual_seed(0)))
    paths, logit = spec.cause_tree.ancestry.numpy(), chains.profile_logit.numpy()
    covariance = paths * spec.cause_tree.node_variance(chains.profile_variance)[0].numpy() @ paths.T
    for cause in range(3):
        found = class_counts._cavity(spec, chains, cause)
        for chain, klass in np.ndindex(8, 3):
            others = [other for other in range(3) if other != cause and klass < chains.class_count[chain, other]]
            slopes = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, cause])
            assert_close(found.mean[chain, klass], slopes @ logit[chain, others, klass], 1e-9)
            left = covariance[cause, cause] - slopes @ covariance[others, cause]
            assert_close(found.variance[chain, klass].mean(), left, 1e-9)


def test_a_split_weighs_the_profiles_as_quadrature_does():
    """The weight is unbiased for the evidence, so many chains with the same counts average to it."""
    yes, no, mean, variance = np.array([[3, 0, 9], [1, 6, 9], [-1.0, 0.5, 2.0], [0.3, 2.0, 1.0]])
    nodes, weights = special.roots_hermitenorm(80)
    chance = special.expit(mean + np.sqrt(variance) * nodes[:, None])
    exact = np.log(weights @ (chance**yes * (1 - chance) ** no) / weights.sum()).sum()
    cavity = Moments(*(torch.tensor(part).expand(2000, 1, 3) for part in (mean, variance)))
    with seeded(0, torch.device("cpu")):
        outcomes = torch.tensor([*yes, *no]).expand(2, 2000, 1, 6)
        found = class_counts._weigh_profiles(cavity, outcomes, cavity.mean)[1][1]
    assert_close(found.logsumexp(0) - np.log(2000 * class_counts._PARTICLES**3), exact, 0.01)


@pytest.mark.parametrize(("method", "noted"), [("cavi", True), ("ep", True), ("gibbs", False)])
def test_a_fast_method_says_that_its_probabilities_are_rough(method, noted):
    model = dt.DoubleTree(n_classes="sparse", max_classes=2, preset="paper")
    brief = {"warmup": 3, "draws": 4, "thin": 1} if method == "gibbs" else {}
    fit = quiet_fit(model, make_deaths(24, 2), method=method, max_sweeps=2, **brief)
    assert any("lean towards too few" in note for note in fit.notes) == noted
