"""SVI and NUTS as users call them, beside CAVI."""

import json
from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro.infer import Predictive

import ppl_doubletree as dt
from ppl_doubletree.cavi.updates import sweep
from ppl_doubletree.model.marginal import count_parameters
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.results.comparison import compare, summarise
from ppl_doubletree.sampling.svi import fit_mean_field
from ppl_doubletree.settings import Settings
from tests.helpers import VARIANTS, assert_close, make_deaths, make_model, quiet_fit

DOMAINS, CAUSES = dt.Tree.star(["s1", "s2", "target"]), dt.Tree.star("abc")
NUTS = {"method": "nuts", "chains": 2, "warmup": 60, "draws": 200, "max_tree_depth": 3}


def simulated(n_classes=2, **options):
    high = np.random.default_rng(0).random((3, 2, 10)) < 0.5
    high[:, 1] = ~high[:, 0]
    truth = {"profile": np.where(high, 0.85, 0.15), "stick_logit": 0.2, **options.pop("truth", {})}
    truth["csmf"] = [0.5, 0.3, 0.2]
    deaths = dt.simulate(
        domain_tree=DOMAINS, cause_tree=CAUSES, symptoms=10, n_classes=n_classes, truth=truth, **options
    )
    return deaths.deaths.hide("target")


def model(**options):
    return dt.DoubleTree(DOMAINS, CAUSES, **{"preset": "paper", "joint": True, **options})


def disagreement(fit, nuts):
    return summarise(compare({"one": fit, "nuts": nuts}, {"one": 0, "nuts": 0})).loc["one"]


def assert_agrees(fit, nuts, sds=True):
    """Means within 0.02. An sd from 400 draws errs by about 5%, so sds are within 15% and two such errors."""
    found = disagreement(fit, nuts)
    assert found.max_csmf_difference < 0.02
    assert found.mean_total_variation < 0.04
    assert not sds or 0.75 < found.min_sd_ratio <= found.max_sd_ratio < 1.25


def assert_gibbs_agrees(estimator, deaths, nuts, *more):
    """Within 4.5 Monte Carlo errors of the difference, on every entry of the CSMFs, the indicators and `more`."""
    gibbs = quiet_fit(estimator, deaths, method="gibbs", chains=8, warmup=45, draws=100, thin=1)
    for name in ("csmf", "slab", *more):
        draws = [fit.groups["posterior"][[name]] for fit in (gibbs, nuts)]
        with np.errstate(all="ignore"):  # a fixed indicator has no error
            error = np.hypot(*(arviz.mcse(one)[name].fillna(0) for one in draws))
        assert (abs(np.subtract(*(one[name].mean(("chain", "draw")) for one in draws))) <= 4.5 * error).all(), name
    # Over the draws, a death's probability p has an sd of at most sqrt(p (1 - p)).
    chance = (gibbs.probabilities() + nuts.probabilities()) / 2
    error = np.sqrt(chance * (1 - chance) * sum(1 / fit.diagnostics["ess"] for fit in (gibbs, nuts)))
    assert (abs(gibbs.probabilities() - nuts.probabilities()) <= 3 * error + 1e-3).all(axis=None)
    assert disagreement(gibbs, nuts).mean_total_variation < 0.01
    assert_agrees(gibbs, nuts)


@pytest.fixture(scope="module")
def deaths():
    return simulated(n_deaths=150, missing=0.05)


@pytest.fixture(scope="module")
def nuts(deaths):
    return quiet_fit(model(), deaths, **NUTS)


@pytest.fixture(scope="module")
def mean_field(deaths):
    return quiet_fit(model(), deaths, method="svi", steps=300, draws=300)


def test_cavi_and_svi_agree_with_nuts(deaths, nuts, mean_field):
    cavi = quiet_fit(model(), deaths)
    assert_agrees(cavi, nuts)
    assert_agrees(mean_field, nuts, sds=False)
    for fit in (cavi, mean_field):
        assert_close(fit.profiles(), nuts.profiles(), 0.06)
        assert_close(fit.class_weights(), nuts.class_weights(), 0.06)
        assert_close(fit.tables.profile_variance, nuts.tables.profile_variance)
    # The same family without the quadratic bound: as narrow as CAVI's raw intervals, and with a higher ELBO.
    assert_close(mean_field.csmf().sd / cavi.csmf(raw=True).sd, np.ones(9), 0.2)
    assert mean_field.elbo().tail(50).mean() > cavi.elbo().iloc[-1]
    assert mean_field.diagnostics["converged"]


def test_gibbs_agrees_with_nuts_within_monte_carlo_error(deaths, nuts):
    assert_gibbs_agrees(model(), deaths, nuts)


@pytest.mark.parametrize("guide", ["full-rank", pytest.param("low-rank", marks=pytest.mark.slow)])
def test_the_gaussian_guides_agree_with_nuts(deaths, nuts, mean_field, guide):
    fit = quiet_fit(model(), deaths, method="svi", guide=guide, steps=400, draws=400)
    assert_agrees(fit, nuts)
    assert guide == "low-rank" or fit.elbo().tail(50).mean() > mean_field.elbo().tail(50).mean()


def test_the_comparison_fails_when_an_update_is_broken(deaths, nuts, monkeypatch):
    update = sweep.update_csmf

    def as_misprinted(stage, state, statistics):
        """The paper's Step 1c counts the deaths of every domain."""
        pooled = statistics.counts.sum(1, keepdim=True).expand_as(statistics.counts)
        return update(stage, state, statistics._replace(counts=pooled))

    monkeypatch.setattr(sweep, "update_csmf", as_misprinted)
    broken = quiet_fit(model(), deaths, max_sweeps=50)
    with pytest.raises(AssertionError):
        assert_agrees(broken, nuts)


@pytest.mark.slow
def test_cavi_and_gibbs_agree_with_nuts_under_every_kind_of_effect():
    rng = np.random.default_rng(1)
    frame = {"domain": np.repeat(DOMAINS.leaves, 130), "age": rng.normal(size=390), "sex": rng.choice(["f", "m"], 390)}
    options = {"strata": ["sex"], "symptom_effects": "tree", "reporting_offsets": True, "pooling": "complete"}
    variances = {"covariate": 0.4, "covariate_tree": 0.1, "offset": 0.1}
    deaths = simulated(
        covariates=pd.DataFrame(frame),
        parents={"s02": "s01"},
        truth={"dependence_effect": 3},
        effect_variance=variances,
        **options,
    )
    estimator = model(covariates=["age"], dependence=1, **options)
    cavi, nuts = quiet_fit(estimator, deaths), quiet_fit(estimator, deaths, **NUTS)
    assert_agrees(cavi, nuts)
    assert_gibbs_agrees(estimator, deaths, nuts, "covariate_effect", "reporting_offset", "dependence_effect")
    assert_close(cavi.csmf(by_stratum=True)["mean"], nuts.csmf(by_stratum=True)["mean"], 0.03)
    for name in ("covariate_effect", "weight_effect", "reporting_offset", "dependence_effect"):
        gap = np.abs(cavi.effects()[f"{name}_mean"] - nuts.effects()[f"{name}_mean"]) / nuts.effects()[f"{name}_sd"]
        assert gap.max() < 1, name
    assert_close(nuts.predict(deaths.take(~deaths.labelled)).probabilities(), nuts.probabilities(), 1e-12)


@pytest.mark.slow
def test_cavi_agrees_with_nuts_on_the_numbers_of_classes():
    deaths, estimator = simulated({"a": 1}, n_deaths=150), model(n_classes="sparse", max_classes=3, pooling="complete")
    cavi, nuts = quiet_fit(estimator, deaths), quiet_fit(estimator, deaths, **NUTS)
    assert_agrees(cavi, nuts)
    assert cavi.tables.class_count.values.tolist() == nuts.tables.class_count.values.tolist() == [1, 2, 2]
    assert nuts.profiles().sel(cause="a", **{"class": 2}).isnull().all()


@pytest.mark.parametrize("name", ["nuts", "mean_field"])
def test_a_fit_survives_saving_and_predicts_its_own_deaths(name, deaths, request, tmp_path):
    fit = request.getfixturevalue(name)
    json.dumps(fit.diagnostics, allow_nan=False)
    fit.save(tmp_path / "fit.nc")
    loaded = dt.load(tmp_path / "fit.nc")
    assert loaded == fit
    assert loaded.groups["posterior"].csmf.dims == ("chain", "draw", "domain", "stratum", "cause")
    rows = np.flatnonzero(~deaths.labelled)[::-2]
    assert_close(loaded.predict(deaths.take(rows)).probabilities(), fit.probabilities().loc[deaths.ids[rows]], 1e-12)


def test_nuts_reports_its_sampler(nuts, deaths):
    statistics = nuts.groups["sample_stats"]
    assert dict(statistics.sizes) == {"chain": 2, "draw": 200}
    assert nuts.diagnostics["divergences"] == statistics.diverging.sum()
    assert 1 <= statistics.n_steps.min() <= statistics.n_steps.max() <= 7
    assert nuts.diagnostics["r_hat"] < 1.1 and nuts.diagnostics["ess"] > 100
    # Half the momentum's squared length is the gap to the potential, and has the mean of half the dimension.
    half = count_parameters(model().problem(deaths).spec) / 2
    assert (statistics.energy + statistics.lp).mean() == pytest.approx(half, rel=0.05)
    assert (np.asarray(arviz.bfmi(nuts.to_arviz())) > 0.5).all()


@pytest.mark.parametrize("method", ["cavi", "nuts"])
def test_a_fits_draws_feed_predictive_and_the_posterior_predictive_plot(method, deaths, nuts):
    fit = nuts if method == "nuts" else quiet_fit(model(), deaths, draws=100)
    spec, observations, draws = fit.to_pyro(deaths)
    assert_close(spec.variances.profile, fit.tables.profile_variance)
    with seeded(0, spec.device):
        new = Predictive(pyro.poutine.uncondition(dt.generative_model), draws, parallel=True)(spec, observations)
    in_target = new["cause"].squeeze()[:, ~deaths.labelled]
    assert_close(
        in_target.flatten().bincount() / in_target.numel(), fit.csmf().query("domain == 'target'")["mean"], 0.02
    )
    assert_close(
        new["answers"].squeeze().mean((0, 1)), (deaths.answers == 1).sum(0) / (deaths.answers >= 0).sum(0), 0.03
    )

    data = fit.to_arviz(deaths)
    drawn, seen = data.posterior_predictive.yes_share, data.observed_data.yes_share
    assert drawn.sizes["chain"] * drawn.sizes["draw"] == (400 if method == "nuts" else 100)
    assert drawn.std(("chain", "draw")).min() > 0.01 and np.abs(drawn.mean(("chain", "draw")) - seen).max() < 0.15
    assert data.observed_data.yes_count.values.tolist() == (deaths.answers == 1).sum(1).tolist()
    assert len(np.ravel(arviz.plot_ppc(data, num_pp_samples=3))) == 2


def test_the_seed_decides_svi_and_the_callers_random_state_is_left_alone():
    estimator, deaths = make_model("paper", **VARIANTS["everything"]), make_deaths(60, 4, follow_ups=2)
    before, settings = (
        torch.get_rng_state(),
        {"method": "svi", "steps": 5, "draws": 5, "max_sweeps": 5, "dtype": "float32"},
    )
    first, again, other = (quiet_fit(estimator, deaths, seed=seed, **settings) for seed in (0, 0, 1))
    assert torch.equal(before, torch.get_rng_state())
    assert first == again and not first.groups["posterior"].equals(other.groups["posterior"])
    assert first.tables.csmf_mean.dtype == first.groups["posterior"].profile_logit.dtype == np.float32
    assert not first.diagnostics["converged"] and any("--steps" in text for text in first.warnings)


def test_under_the_cut_svis_profiles_ignore_the_unlabelled_deaths(deaths):
    flipped = replace(deaths, answers=np.where(deaths.labelled[:, None], deaths.answers, 1 - np.abs(deaths.answers)))

    def means(preset, one):
        problem = model(preset=preset).problem(one)
        with seeded(0, problem.spec.device):
            factors = fit_mean_field(problem, Settings(steps=10))[0].distributions()
        return factors["profile_increment"].mean, factors["csmf"].mean

    for preset, cut in (("two-stage", True), ("paper", False)):
        first, second = means(preset, deaths), means(preset, flipped)
        assert torch.equal(first[0], second[0]) == cut
        assert not torch.equal(first[1], second[1])


def test_svi_finds_the_csmfs_from_a_cold_start_and_reports_each_step():
    deaths, seen = simulated(1, n_deaths=100, truth={"profile": 0.1 + 0.8 * np.eye(3)[:, None, np.arange(10) % 3]}), []
    estimator = model(n_classes=1, profile_variance=2.0, joint=False)
    problem = estimator.problem(deaths)
    with seeded(0, problem.spec.device):
        guide, _ = fit_mean_field(problem, Settings(steps=250), callback=lambda step, _: seen.append(step))
    assert seen == list(range(1, 251))
    assert_close(guide.distributions()["csmf"].mean, quiet_fit(estimator, deaths).tables.csmf_mean, 0.01)


@pytest.mark.parametrize(
    ("options", "settings", "message"),
    [
        ({"preset": "two-stage"}, {"method": "nuts"}, "the cut of unlabelled deaths cannot be used"),
        (
            {"preset": "two-stage"},
            {"method": "svi", "guide": "low-rank"},
            "the cut of unlabelled deaths cannot be used",
        ),
        (
            {"n_classes": "sparse", "max_classes": 9},
            {"method": "nuts"},
            r"5,832 combinations.*limit is 4,096.*fewer causes",
        ),
        ({"n_classes": 20, "reporting_offsets": True, "pooling": "none"}, {"method": "nuts", "draws": 10**7}, "memory"),
    ],
)
def test_what_a_method_cannot_do_is_refused_before_any_work(deaths, options, settings, message):
    def progress(text):
        raise AssertionError(text)

    with pytest.raises(dt.InputError, match=message):
        model(**options).fit(deaths, progress=progress, **settings)


def test_a_full_rank_guide_is_refused_where_it_would_be_huge():
    with pytest.raises(dt.InputError, match="low-rank"):
        make_model("paper").fit(make_deaths(24, 300), method="svi", guide="full-rank")
