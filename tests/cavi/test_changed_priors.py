"""Changed priors under CAVI: the Gaussian factor, the stand-ins in the closed forms, and whole fits."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy.special import gammaln, softmax
from scipy.stats import multivariate_normal

import ppl_doubletree as dt
from ppl_doubletree.cavi.schedule.loop import ascend
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.state import blank_state
from ppl_doubletree.cavi.updates.gaussian_factor import GaussianFactor
from ppl_doubletree.cavi.updates.site_evidence import with_stand_ins
from ppl_doubletree.cavi.updates.summed_indicators import settled, tilted
from ppl_doubletree.cavi.updates.sweep import Stage, sweep
from ppl_doubletree.model.diffusion import Moments, Quadratic
from ppl_doubletree.model.sites import normal_priors, over_shape
from tests import changed_models
from tests.helpers import DOMAIN_TREE, VARIANTS, assert_close, assert_same_results, make_deaths, make_model, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::ppl_doubletree.errors.FitWarning")
ONE = torch.ones((), dtype=torch.float64)


def with_priors(make):
    return lambda spec, observations: dt.generative_model(spec, observations, make(spec))


def moments(fit, site):
    rows = fit.new_sites().query("site == @site")
    return rows["mean"].to_numpy(), rows.sd.to_numpy()


@pytest.mark.parametrize("full", [True, False])
def test_the_factor_meets_a_gaussian_target(full):
    root = ONE.new_tensor([[3.0, 0, 0], [-2, 0.5, 0], [1, 1, 0.01]]) if full else ONE.new_tensor([3, 0.5, 0.01]).diag()
    target = dist.MultivariateNormal(ONE.new_tensor([10, -3, 0.5]), scale_tril=root)
    factor = GaussianFactor(ONE.new_zeros(3), full, 4, 0)
    factor.ascend(target.log_prob, 100, 1e-12)
    scale = factor.q.scale if full else factor.q.scale.diag()
    assert_close(factor.q.mean, target.mean, 1e-4)
    assert_close(scale @ scale.T, target.covariance_matrix, 1e-4)
    assert_close(factor.elbo, 0, 1e-8)


def with_random_stand_ins(spec):
    generator = np.random.default_rng(0)
    by_site = {"slab": ONE.new_tensor(generator.normal(size=(2, *dt.priors.shape(spec, "slab")))).log_softmax(0)}
    for name in normal_priors(spec):
        shape = dt.priors.shape(spec, name)
        by_site[name] = Moments(
            *map(ONE.new_tensor, (generator.normal(0, 0.7, shape), generator.uniform(0.2, 2, shape)))
        )
    return with_stand_ins(spec, by_site, normal_priors(spec))


@pytest.mark.parametrize("options", [{}, VARIANTS["everything"], {"dependence": "all"}], ids=["base", "all", "dense"])
def test_under_stand_ins_the_sweeps_end_where_the_elbo_is_level(options):
    problem = make_model("paper", **options).problem(make_deaths(48, 3, follow_ups=1, hide=()))
    spec = with_random_stand_ins(problem.spec)
    stage = Stage(spec, make_chunks(spec, [problem.observations]))
    state, generator = ascend(stage, blank_state(spec, 1), 1e-14, 600).state, torch.Generator().manual_seed(0)
    for name in (name for name in state._fields if name.endswith(("_mean", "_sigma2", "slab_logit"))):
        value = getattr(state, name)
        step = 1e-4 * torch.randn(value.shape, generator=generator, dtype=value.dtype) * (value if "2" in name else 1)
        up, down = (sweep(stage, state._replace(**{name: value + sign * step})).elbo for sign in (1, -1))
        assert abs(float(up - down)) / 2e-4 < 1e-3, name


def test_the_sum_over_the_indicators_follows_the_stand_ins():
    spec = with_random_stand_ins(make_model("two-stage").problem(make_deaths(24, 2)).spec)
    seen, noise = ONE.new_tensor([1.5, -1, 0.3, 2]), ONE.new_tensor([0.2, 0.5, 1, 0.1])
    tilt = Quadratic(*(part[None, :, None, None].expand(1, 4, 3, 1) for part in (1 / noise, seen / noise)))
    state = settled(spec, tilted(blank_state(spec, 1), tilt))
    mean, variance = (part[:, 1, 0] for part in spec.stand_ins["stick_increment"])
    log_weights, means = [], []
    for pattern in spec.slab_patterns:
        paths = spec.domain_tree.ancestry * pattern
        covariance = paths * variance @ paths.T + noise.diag()
        evidence = multivariate_normal(paths @ mean, covariance).logpdf(seen)
        log_weights.append(evidence + float(pattern[1:] @ spec.stand_ins["slab"][1:, 1]))
        means.append(pattern * mean + variance * (paths.T @ torch.linalg.solve(covariance, seen - paths @ mean)))
    weights = ONE.new_tensor(softmax(log_weights))
    slab = weights @ spec.slab_patterns
    assert_close(state.slab_logit[0, :, 1].sigmoid(), slab)
    assert_close(state.stick_mean[0, :, 1, 0] * slab, weights @ torch.stack(means))


@pytest.mark.parametrize("preset", ["paper", "two-stage"])
def test_a_prior_that_restates_options_gives_their_fit(preset):
    def restated(spec):
        sds = {name: dt.priors.built_in(spec, name).scale for name in ("profile_increment", "stick_increment")}
        normals = {name: dist.Normal(0 * sd, sd / 2).to_event(3) for name, sd in sds.items()}
        return normals | {"csmf": dist.Dirichlet(3 * spec.csmf_prior).to_event(2)}

    deaths, how = make_deaths(160, 6), {"tolerance": 1e-10}
    changed = make_model(preset, pyro_model=with_priors(restated), profile_variance=4.0, stick_variance=2.0)
    changed, plain = (
        quiet_fit(model, deaths, **how)
        for model in (changed, make_model(preset, csmf_prior=3.0, profile_variance=1.0, stick_variance=0.5))
    )
    assert_same_results(changed, plain, 2e-3)
    assert_close(changed.elbo().iloc[-1], plain.elbo().iloc[-1], 0.01)


@pytest.mark.parametrize("family", [dist.Normal, partial(dist.StudentT, 1e4)], ids=["closed form", "none"])
def test_a_restated_prior_on_the_sticks_keeps_the_slabs_under_strong_evidence(family):
    """A stand-in has to keep the prior's width where an increment is surely near 0, and to follow one that is far."""

    def restated(spec):
        return {"stick_increment": family(0.0, 1.0001 * dt.priors.built_in(spec, "stick_increment").scale)}

    trees = {"domain_tree": DOMAIN_TREE, "cause_tree": dt.Tree.star("abcd")}
    variances = {"stick_variance": 6.0, "profile_variance": 9.0}
    deaths = dt.simulate(0, **trees, **variances, n_deaths=1500, symptoms=12).deaths
    changed, plain = (
        quiet_fit(dt.DoubleTree(**trees, **variances, preset="paper", pyro_model=model), deaths, restarts=1)
        for model in (with_priors(restated), None)
    )
    assert changed.diagnostics["converged"] and changed.diagnostics["changed_blocks"]
    assert_close(changed.tables.class_weight, plain.tables.class_weight, 1e-3)
    assert_close(changed.elbo().iloc[-1], plain.elbo().iloc[-1], 0.05)


def test_a_new_site_has_the_posterior_that_quadrature_gives():
    """With every death labelled, the strength's likelihood is a product of Dirichlet-multinomials."""

    def pooled(spec):
        pyro.deterministic("twice", 2 * dt.priors.sample(spec, "spare", dist.Normal(3.0, 0.5), "cause"))
        strength = dt.priors.sample(spec, "strength", dist.LogNormal(1.0, 1.0))
        return {"csmf": dist.Dirichlet(strength * spec.csmf_prior)}

    deaths = make_deaths(240, 2, hide=()).take(
        np.random.default_rng(0).random(240) < np.linspace(0.1, 0.9, 12)[np.arange(240) % 12]
    )
    fit = quiet_fit(make_model("two-stage", n_classes=1, pyro_model=with_priors(pooled)), deaths, draws=4000)
    counts, grid = fit.tables.labelled_count.values, np.exp(np.linspace(-4, 7, 500))[:, None, None]
    after, total = grid + counts, 3 * grid + counts.sum(1, keepdims=True)
    log_weight = (gammaln(after) - gammaln(grid)).sum((1, 2)) + (gammaln(3 * grid) - gammaln(total)).sum((1, 2))
    weight, logs = softmax(log_weight - (np.log(grid.ravel()) - 1) ** 2 / 2), np.log(grid.ravel())
    drawn = np.log(fit.groups["new_sites"].strength.values)
    assert_close([drawn.mean(), drawn.std()], [weight @ logs, np.sqrt(weight @ logs**2 - (weight @ logs) ** 2)], 0.04)
    mean, square = (
        np.tensordot(weight, each, 1) for each in (after / total, after * (after + 1) / total / (total + 1))
    )
    assert_close(fit.csmf()["mean"], mean.ravel(), 1e-3)
    assert_close(fit.csmf().sd / np.sqrt(square - mean**2).ravel(), np.ones(12), 0.03)
    assert_close(moments(fit, "twice"), [[6] * 3, [1] * 3], 0.06)
    assert fit.new_sites().query("site == 'spare'").entry.tolist() == ["a", "b", "c"]


def another_profile(spec, observations):
    logit = dt.priors.sample(spec, "logit", dist.Normal(0.0, 1.0), "cause class symptom")
    return poutine.condition(dt.generative_model, {"profile_logit": 2 * logit})(spec, observations)


def unbatched(spec, observations):
    """`vmap` cannot run a branch on a value."""
    strength = dt.priors.sample(spec, "strength", dist.LogNormal(1.0, 0.5))
    strength = strength if float(strength.detach()) < 1e3 else strength.clamp(max=1e3)
    return dt.generative_model(spec, observations, {"csmf": dist.Dirichlet(strength * spec.csmf_prior)})


def tied_symptoms(spec):
    covariance = 1 + ONE.new_ones(spec.n_symptoms).diag()
    return {"profile_increment": dist.MultivariateNormal(0 * covariance[0], covariance)}


KINDS = {
    "a function of new sites": (changed_models.walking_csmfs, {"n_classes": 1}),
    "class weights": (changed_models.shifted_sticks, {"preset": "paper"}),
    "class weights, not Gaussian": (changed_models.heavy_sticks, {}),
    "K": (changed_models.geometric_classes, {"n_classes": "sparse", "max_classes": 2}),
    "two parts": (changed_models.one_scale, {"n_classes": "auto", "max_classes": 2}),
    "effects": (changed_models.changed_effects, {"covariates": ["age"], "reporting_offsets": True}),
    "another formula": (another_profile, {"n_classes": 1}),
    "a larger event": (with_priors(tied_symptoms), {"n_classes": 1}),
    "no vmap": (unbatched, {"n_classes": 1}),
}


SLOW = ("class weights, not Gaussian", "two parts", "effects", "no vmap", "another formula")


@pytest.mark.parametrize("kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind in SLOW)) for kind in KINDS])
def test_each_kind_of_change_settles_and_its_saved_fit_predicts_without_the_model(kind, tmp_path):
    (function, options), deaths = KINDS[kind], make_deaths(96, 4)
    model = make_model(**{"preset": "two-stage", "pyro_model": function} | options)
    fit = quiet_fit(model, deaths, restarts=1, tolerance=1e-6, draws=20)
    assert fit.diagnostics["converged"] and fit.diagnostics["changed_blocks"]
    fit.save(tmp_path / "fit.nc")
    loaded = dt.load(tmp_path / "fit.nc")
    predicted = loaded.predict(deaths.take(~deaths.labelled))
    assert loaded == fit and predicted.new_sites().equals(fit.new_sites())
    assert_close(predicted.probabilities(), fit.probabilities(), 0.02)
    assert set(fit.new_sites().site) <= set(loaded.to_arviz().posterior)


def test_under_the_cut_the_target_leaves_a_changed_prior_on_the_profiles_alone():
    deaths, model = make_deaths(96, 4), make_model("two-stage", n_classes=1, pyro_model=changed_models.one_scale)
    flipped = np.where(~deaths.labelled[:, None] & (deaths.answers >= 0), 1 - deaths.answers, deaths.answers)
    first, second = (quiet_fit(model, each) for each in (deaths, replace(deaths, answers=flipped.astype(np.int8))))
    assert_close(first.profiles(), second.profiles(), 1e-12)
    assert np.abs(first.csmf()["mean"] - second.csmf()["mean"]).max() > 0.05


def test_a_new_domain_is_refused_only_where_the_prior_is_by_domain():
    deaths = make_deaths(48, 3)
    new = make_deaths(12, 3, domains=("elsewhere",), hide=("elsewhere",))
    by_domain, shared = (
        quiet_fit(make_model("two-stage", n_classes=1, pyro_model=function), deaths)
        for function in (changed_models.pooled_csmfs, changed_models.heavy_profiles)
    )
    assert "elsewhere" in shared.predict(new, attach="world").targets
    with pytest.raises(dt.InputError, match="has none for 'elsewhere'"):
        by_domain.predict(new, attach="world")


@pytest.mark.parametrize("prior", [dist.HalfCauchy(1.0), dist.Beta(1.0, 3.0), dist.LogNormal(0.0, 1.0)], ids=repr)
def test_a_prior_of_plain_numbers_moves_to_the_fits_device(prior):
    spec = make_model("paper").problem(make_deaths(24, 2)).spec
    spec = replace(spec, csmf_prior=spec.csmf_prior.to("meta"))
    with pyro.validation_enabled(False):
        density = over_shape(spec, "x", prior, (3,), 1).log_prob(spec.csmf_prior[0, 0])
    assert density.is_meta and density.shape == () and not prior.mean.is_meta


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda spec: {"csmf": dist.Normal(ONE, 1)}, "fractions that sum to 1"),
        (lambda spec: {"profile_increment": dist.Normal(ONE.expand(7), 1)}, r"does not broadcast to \(5, 2, 3\)"),
        (lambda spec: dt.priors.sample(spec, "x", dist.Normal(0.0, 1.0), "causes"), "no site or axis 'causes'"),
        (lambda spec: dt.priors.built_in(spec, "csmf"), "no Gaussian site 'csmf'"),
    ],
)
def test_a_slip_in_a_prior_is_named(make, message):
    with pytest.raises(dt.InputError, match=message):
        quiet_fit(make_model("two-stage", pyro_model=with_priors(make)), make_deaths(24, 3))
