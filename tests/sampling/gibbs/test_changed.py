"""Whole fits of changed models and likelihood terms. `validation.gibbs_changed` sets more of them beside NUTS."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from scipy import special, stats

import ppl_doubletree as dt
from examples.missingness import Missingness
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.sampling.gibbs import method, run
from ppl_doubletree.sampling.gibbs.diagnosis import _of_movers
from ppl_doubletree.sampling.gibbs.hamiltonian import Hamiltonian
from tests import changed_models as models
from tests.helpers import assert_close, deaths_of, make_deaths, make_model, quiet_fit
from tests.sampling.gibbs.test_method import BRIEF
from tests.test_devices import poisoned_defaults


def logit_normal_csmfs(spec, observations):
    """Its branch on a value keeps it from being batched or recorded."""
    share = pyro.sample("lean", dist.Normal(spec.csmf_prior.new_ones(()), 1)).sigmoid()
    csmf = torch.stack([share, 1 - share]) if share < 2 else None
    return pyro.poutine.condition(dt.generative_model, {"csmf": csmf.expand_as(spec.csmf_prior)})(spec, observations)


def recordable(spec, observations):
    share = pyro.sample("lean", dist.Normal(spec.csmf_prior.new_ones(()), 1)).sigmoid()
    csmf = pyro.deterministic("shares", torch.stack([share, 1 - share])).expand_as(spec.csmf_prior)
    return pyro.poutine.condition(dt.generative_model, {"csmf": csmf})(spec, observations)


@pytest.mark.parametrize("preset", ["two-stage", "paper"])
def test_a_csmf_that_all_domains_share_matches_numerical_integration(preset):
    answers = [1] * 4 + [0] * 4 + [1] + [0] * 7 + [1] * 24 + [0] * 6
    labels = [*"a" * 8, *"b" * 8, *[None] * 30]
    deaths = deaths_of(np.array(answers)[:, None], ["source"] * 16 + ["target"] * 30, labels)
    a, b, lean = np.meshgrid(*[np.linspace(-7, 7, 71)] * 3, indexing="ij")
    prior = stats.multivariate_normal(cov=[[4, 2], [2, 4]]).pdf(np.stack([a, b], axis=-1))
    a, b, share = special.expit([a, b, lean])
    labelled, yes = prior * a**4 * (1 - a) ** 4 * b * (1 - b) ** 7, share * a + (1 - share) * b
    rest = yes**24 * (1 - yes) ** 6 * (share * (1 - share)) ** 8 * stats.norm.pdf(lean, 1)
    weight = labelled * (rest / rest.sum(2, keepdims=True) if preset == "two-stage" else rest)
    mean, square, profile = (np.average(x, weights=weight) for x in (share, share**2, a))

    model = dt.DoubleTree(preset=preset, n_classes=1, profile_variance=2.0, pyro_model=recordable)
    fit = quiet_fit(model, deaths, method="gibbs", chains=200, warmup=24, draws=10, thin=2, inner_steps=2)
    shares = fit.groups["posterior"].shares[..., 0]
    found = [shares.mean(), shares.std(), fit.tables.profile[0, 0, 0]]
    assert_close(found, [mean, (square - mean**2) ** 0.5, profile], 0.01)
    assert_close(fit.csmf().query("cause == 'a'")["mean"], [shares.mean()] * 2, 1e-5)


def test_a_model_that_cannot_be_batched_gives_the_same_draws():
    deaths = make_deaths(24, 2, causes="ab", domains=("d0", "d1"))
    first, second = (
        quiet_fit(
            dt.DoubleTree(n_classes=1, pyro_model=model), deaths, **BRIEF | {"warmup": 2, "draws": 2}, dtype="float64"
        )
        for model in (logit_normal_csmfs, recordable)
    )
    assert_close(first.groups["posterior"].lean, second.groups["posterior"].lean, 1e-6)


@pytest.mark.parametrize("preset", ["paper", "two-stage"])
def test_a_run_resumes_saves_and_predicts_with_no_default_device_or_dtype(preset, tmp_path, monkeypatch):
    changed = models.changing(*models.pooled_csmfs.changes, *models.shifted_sticks.changes[:1])
    terms, deaths, path = [Missingness()], make_deaths(24, 2), tmp_path / "run.pt"
    model, brief = (
        make_model(preset, pyro_model=changed, likelihoods=terms),
        BRIEF | {"warmup": 2, "draws": 2, "inner_steps": 1},
    )
    monkeypatch.setattr("ppl_doubletree.sampling.gibbs.hamiltonian._MOST_STEPS", 2)
    monkeypatch.setattr(run, "_REPORT_EVERY", -1)
    monkeypatch.setattr(method, "draw_chains", poisoned_defaults()(method.draw_chains))
    whole = quiet_fit(model, deaths, **brief)

    def interrupt(line):
        if "warm-up" in line:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        quiet_fit(model, deaths, **brief, checkpoint=path, progress=interrupt)
    quiet_fit(model, deaths, **brief | {"draws": 1}, checkpoint=path)
    quiet_fit(model, deaths, **brief, checkpoint=path).save(tmp_path / "fit.nc")
    fit = dt.load(tmp_path / "fit.nc", likelihoods=terms)
    xr.testing.assert_equal(fit.groups["posterior"], whole.groups["posterior"])
    assert {*fit.diagnostics["new_sites"]} == {"common", "strength", "rate", "lean", "spread"}
    assert (fit.effects().unanswered_sd > 0).all()
    assert_close(fit.predict(deaths.take(~deaths.labelled), keep_csmf=True).probabilities(), fit.probabilities(), 1e-5)

    monkeypatch.setattr(models, "normals", lambda name, like, sd: pyro.sample(name, dist.Normal(0 * like, 2 * sd)))
    with pytest.raises(dt.InputError, match="other priors or likelihood terms"):
        quiet_fit(model, deaths, **brief, checkpoint=path)


@pytest.mark.parametrize(("size", "correlated"), [(20, True), (600, False)])
def test_the_tuning_finds_the_scale_of_an_ill_conditioned_gaussian(size, correlated):
    with seeded(0, torch.device("cpu")):
        turn = torch.linalg.qr(torch.randn(size, size)).Q if correlated else torch.eye(size)
        root = turn * torch.logspace(0, 2, size)
        walk = Hamiltonian.at(torch.randn(4, size))
        for tuning in ["scale and step"] * 130 + ["step"] * 30 + ["nothing"] * 30:
            walk.move(lambda x: (-(x @ root).square().sum(1) / 2, -x @ root @ root.T), tuning)
    left = torch.linalg.svdvals(walk.scale @ root) if correlated else walk.scale * root.diag()
    assert 0.7 < left.min() <= left.max() < 1.4 and 0.65 < walk.accepted.mean() / walk.moves < 0.95


def test_a_stuck_block_and_a_slow_site_are_reported():
    draws = np.random.default_rng(0).normal(size=(4, 200))
    posterior = xr.Dataset({"good": (("chain", "draw"), draws), "bad": (("chain", "draw"), draws + np.eye(4, 1) * 2)})
    assert _of_movers(posterior, ["good"], [0.8])[1] == []
    stuck, slow = map(str, _of_movers(posterior, ["good", "bad"], [0.8, 0.1])[1])
    assert "only 10% of the time" in stuck and "disagree about bad (R-hat 1." in slow
