"""The code of docs/extending.md, and what `model=` accepts and refuses."""

import re
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import ppl_doubletree as dt
from ppl_doubletree.model.model_check import check_model
from ppl_doubletree.model.prior_trace import PriorTrace
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.report.page import fit_report
from tests.changed_models import pooled_csmfs
from tests.helpers import VARIANTS, assert_close, make_deaths, make_model

pytestmark = pytest.mark.filterwarnings("ignore::ppl_doubletree.errors.FitWarning")
PAGE = Path(__file__).parents[1] / "docs" / "extending.md"
ONE = torch.ones((), dtype=torch.float64)


def test_the_pages_code_runs_and_its_prior_pools_the_csmfs(tmp_path):
    blocks, names = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL), {}
    assert len(blocks[0].splitlines()) <= 30
    exec("\n".join(blocks), names)
    base, pooled = (names["table"].loc[name] for name in ("base", "pooled"))
    sources = names["fits"]["base"].csmf().query("domain != 'target'").groupby("cause")["mean"].mean().to_numpy()
    assert np.abs(pooled["mean"] - sources).sum() < np.abs(base["mean"] - sources).sum() / 2
    assert (pooled.sd < base.sd).all()
    names["fits"]["pooled"].save(tmp_path / "fit.nc")
    assert dt.load(tmp_path / "fit.nc") == names["fits"]["pooled"]


@pytest.mark.slow
def test_cavi_and_ep_agree_with_nuts_under_a_changed_prior():
    deaths = make_deaths(240, 5, classes=1, signal=1.5)
    model = make_model("paper", n_classes=1, pyro_model=pooled_csmfs)
    exact = model.fit(deaths, method="nuts", chains=1, warmup=60, draws=500, max_tree_depth=3)
    for method in ("cavi", "ep"):
        fit = model.fit(deaths, method=method)
        assert_close(fit.csmf()["mean"], exact.csmf()["mean"], 0.01)
        assert_close(fit.csmf().sd / exact.csmf().sd, np.ones(12), 0.15)
        assert_close((fit.new_sites()["mean"] - exact.new_sites()["mean"]) / exact.new_sites().sd, np.zeros(4), 0.3)


@pytest.mark.slow
def test_nuts_recovers_the_exact_posterior_of_a_changed_prior():
    """With every death labelled, each CSMF's posterior is a Dirichlet, and a new site keeps its prior."""

    def changed(spec, observations):
        pyro.sample("spare", dist.Gamma(9 * ONE, 3))
        return dt.generative_model(spec, observations, {"csmf": dist.Dirichlet(ONE.new_tensor([30, 5, 5]))})

    settings = {"method": "nuts", "chains": 1, "warmup": 100, "draws": 400, "max_tree_depth": 3}
    fit = make_model("paper", n_classes=1).fit(make_deaths(60, 2, hide=()), model=changed, **settings)
    mean = np.tile([35, 10, 10], 4) / 55
    assert_close(fit.csmf()["mean"], mean, 0.015)
    assert_close(fit.csmf().sd / np.sqrt(mean * (1 - mean) / 56), np.ones(12), 0.2)
    assert_close(fit.groups["posterior"].spare.mean(), 3, 0.25)


def with_priors(make):
    return lambda spec, observations: dt.generative_model(spec, observations, make(spec))


def tempered(spec, observations):
    with poutine.scale(scale=0.5):
        dt.generative_model(spec, observations)


def late_factor(spec, observations):
    sites = poutine.trace(dt.generative_model).get_trace(spec, observations).nodes
    pyro.factor("penalty", -sites["csmf"]["value"].square().sum())


def other_answers(spec, observations):
    dt.generative_model(spec, observations._replace(answers=-observations.answers))


def discrete_site(spec, observations):
    pyro.sample("switch", dist.Bernoulli(ONE / 2))
    dt.generative_model(spec, observations)


def point_estimate(spec, observations):
    pyro.param("scale", ONE)
    dt.generative_model(spec, observations)


class SticksSetBySlab(poutine.messenger.Messenger):
    def _pyro_post_sample(self, site):
        if site["name"] == "slab":
            self.slab = site["value"]

    def _pyro_sample(self, site):
        if site["name"] == "stick_increment":
            site["fn"] = dist.Normal(self.slab[..., None], 1).to_event(1)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (tempered, "changes more than its priors"),
        (late_factor, "changes more than its priors"),
        (other_answers, "changes more than its priors"),
        (SticksSetBySlab()(dt.generative_model), "changes more than its priors"),
        (poutine.condition(dt.generative_model, {"stick_logit": ONE.expand(3, 4, 1)}), "changes more than its priors"),
        (poutine.condition(dt.generative_model, {"slab": ONE.expand(7, 3)}), "slab_indicators"),
        (with_priors(lambda spec: {"slab": dist.Bernoulli(0.3 * ONE)}), "fixed indicators"),
        (discrete_site, "'switch' is discrete"),
        (point_estimate, "would not be learned"),
        (lambda spec, observations: None, "no site 'csmf'"),
        ("model.py", "must be a function"),
    ],
)
def test_a_change_that_the_sums_would_miss_is_refused(model, message):
    with pytest.raises(dt.InputError, match=message):
        make_model("paper").fit(make_deaths(24, 3), model=model, method="nuts", max_sweeps=1, restarts=1)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_changes_of_priors_are_accepted(dtype):
    options = VARIANTS["everything"] | {"n_classes": "sparse"}
    problem = make_model("paper", **options).problem(make_deaths(60, 4, follow_ups=2), dtype=dtype)
    spec, one = problem.spec, ONE.to(problem.spec.dtype)
    priors = {
        "profile_increment": dist.StudentT(3 * one),
        "weight_effect": dist.Laplace(0 * one, 1),
        "slab": dist.Bernoulli(torch.where(spec.slab_free[:, None], 0.3, spec.slab_value[:, None])),
        "extra_classes": dist.Categorical(one.expand(4)),
    }
    with seeded(0, spec.device):
        check_model(with_priors(lambda _: priors), spec, problem.observations)
        latent = PriorTrace(with_priors(lambda _: priors), spec, problem.observations).latent
    assert isinstance(latent["profile_increment"], dist.StudentT)


def test_a_prior_made_from_plain_numbers_follows_the_fits_precision():
    def changed(spec, observations):
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        priors = {"profile_increment": dist.StudentT(3.0), "stick_increment": dist.Laplace(0.0, scale)}
        return dt.generative_model(spec, observations, priors)

    fit = make_model("paper").fit(make_deaths(24, 3), model=changed, method="svi", steps=5, draws=5, max_sweeps=5)
    assert fit.groups["posterior"].scale.dtype == fit.groups["posterior"].profile_logit.dtype == np.float64
    assert (fit.groups["posterior"].scale > 0).all()


def test_svi_refuses_to_cut_a_changed_model():
    with pytest.raises(dt.InputError, match="built-in model alone"):
        make_model("two-stage").fit(make_deaths(24, 3), model=tempered, method="svi", max_sweeps=1)


def all_or_one(spec, observations):
    return dt.generative_model(
        spec, observations, {"extra_classes": dist.Categorical(logits=ONE.new_tensor([0, -1e4]))}
    )


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "svi", "steps": 3, "draws": 5},
        {"method": "svi", "guide": "low-rank", "steps": 3, "draws": 5},
        pytest.param(
            {"method": "nuts", "chains": 1, "warmup": 2, "draws": 5, "max_tree_depth": 1}, marks=pytest.mark.slow
        ),
    ],
    ids=["cavi", "mean-field", "low-rank", "nuts"],
)
def test_every_method_follows_the_prior_on_k(settings, rough_whitening):
    deaths, how = make_deaths(240, 6), {"n_classes": "sparse", "pooling": "complete"}
    settings = {"restarts": 2, "tolerance": 1e-5, **settings}
    fit = make_model("paper", **how, class_count_prior=[1, 0]).fit(deaths, **settings)
    assert fit.class_counts()[1].tolist() == [1, 1, 1]
    if "method" in settings:
        fit = make_model("paper", **how, max_classes=2, pyro_model=all_or_one).fit(deaths, **settings)
        assert fit.class_counts()[1].tolist() == [1, 1, 1]
    else:
        assert make_model("paper", **how, class_count_prior=[1, 1]).fit(deaths).tables.class_count.min() == 2


def test_a_prior_on_k_that_the_mean_field_guide_would_ignore_is_refused():
    uneven = with_priors(lambda _: {"extra_classes": dist.Categorical(ONE.new_tensor([[1, 9], [9, 1], [5, 5]]))})
    with pytest.raises(dt.InputError, match="differs by cause"):
        make_model("paper", n_classes="sparse", max_classes=2, pyro_model=uneven).fit(make_deaths(24, 3), method="svi")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"class_count_prior": [1, 1]}, "sparse"),
        ({"class_count_prior": [1, -1], "n_classes": "sparse"}, "chances"),
        ({"class_count_prior": 0.5, "n_classes": "sparse"}, "chances"),
        ({"class_count_prior": [1, 1], "n_classes": "sparse", "max_classes": 3}, "2 entries"),
    ],
)
def test_a_prior_on_k_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(dt.InputError, match=message):
        dt.DoubleTree(**options)


def mostly_a(spec, observations):
    return dt.generative_model(spec, observations, {"csmf": dist.Dirichlet(ONE.new_tensor([9000, 500, 500]))})


@pytest.mark.slow
def test_fit_evaluate_and_crosscheck_use_the_changed_model_and_name_it(tmp_path):
    model, deaths = dt.DoubleTree(n_classes=1, pyro_model=mostly_a), make_deaths(48, 2, hide=(), domains=("x", "y"))
    how = {"steps": 80, "draws": 30, "restarts": 1}
    scored = dt.evaluate(model, deaths, method="svi", baselines=False, resamples=0, jobs=1, **how)
    assert scored.csmf.query("cause == 'a'")["mean"].min() > 0.8
    check = dt.crosscheck(model, deaths.hide("x"), guide="mean-field", chains=1, warmup=40, max_tree_depth=3, **how)
    assert set(check.fits) >= {"cavi", "ep", "svi mean-field", "nuts"} and "mostly_a" in str(check)
    for fit in check.fits.values():
        assert fit.csmf().query("cause == 'a'")["mean"].min() > 0.8
    fit.save(tmp_path / "fit.nc")
    assert dt.load(tmp_path / "fit.nc").options.pyro_model == "mostly_a" and "mostly_a" in fit_report(fit)
    for fit in (model.fit(deaths), *model.fit_many([deaths])):
        assert fit.csmf().query("cause == 'a'")["mean"].min() > 0.8
