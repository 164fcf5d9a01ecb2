"""Whole fits by Gibbs: against exact answers and NUTS, and what a user sees of them."""

import itertools
import re
import warnings

import numpy as np
import pytest
import torch
import xarray as xr
from scipy import special, stats

import ppl_doubletree as dt
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.state import blank_state
from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.sampling.gibbs import run
from ppl_doubletree.sampling.gibbs.class_weights import draw_indicators
from ppl_doubletree.sampling.gibbs.diagnosis import diagnose
from ppl_doubletree.sampling.gibbs.kernel import Kernel
from ppl_doubletree.sampling.gibbs.starts import at_cavi
from tests.helpers import DOMAIN_TREE, VARIANTS, assert_close, deaths_of, make_deaths, make_model, quiet_fit
from tests.test_devices import OnlyMeta, poisoned_defaults, to_meta

BRIEF = {
    "method": "gibbs",
    "chains": 2,
    "warmup": 6,
    "draws": 6,
    "thin": 1,
    "inner_steps": 2,
    "restarts": 1,
    "max_sweeps": 3,
}


def test_the_indicators_follow_their_posterior_with_the_increments_and_rates_integrated_out():
    spec = make_model("paper", slab_prior=(0.7, 2), n_classes=3).problem(make_deaths()).spec
    tree, rng, count = spec.domain_tree, np.random.default_rng(0), 600
    centre, precision = rng.normal(0, 2, (4, 2)), rng.uniform(0.5, 6, (4, 2))
    patterns = np.array([(1, *bits) for bits in itertools.product((0, 1), repeat=6)])
    ancestry, variance, levels = DOMAIN_TREE.ancestry * 1.0, 2.25 * tree.length.numpy(), np.array(DOMAIN_TREE.levels)

    def log_weight(slab):
        covariance = ancestry * slab * variance @ ancestry.T
        fit = sum(
            stats.multivariate_normal(cov=covariance + np.diag(1 / p)).logpdf(c)
            for c, p in zip(centre.T, precision.T, strict=True)
        )
        groups = slab[levels == "region"], slab[levels == "other"]
        return fit + sum(special.betaln(0.7 + on.sum(), 2 + (1 - on).sum()) for on in groups)

    exact = special.softmax([log_weight(slab) for slab in patterns]) @ patterns
    chains = at_cavi(spec, blank_state(spec, 1), count)
    evidence = Quadratic(*(torch.tensor(x)[:, None].expand(count, -1, 3, -1) for x in (precision, precision * centre)))
    with seeded(0, spec.device):
        for _ in range(25):
            chains = draw_indicators(spec, chains, evidence, torch.arange(1, 7))
    assert_close(chains.slab.mean((0, 2)), exact, 4 * 0.5 / (3 * count) ** 0.5)


@pytest.mark.parametrize("preset", ["two-stage", "paper"])
def test_the_cut_and_the_joint_posterior_match_numerical_integration(preset):
    """Two causes and one symptom. The target says yes more often than either cause, which tells the two apart."""
    answers = [1] * 4 + [0] * 4 + [1] + [0] * 7 + [1] * 24 + [0] * 6
    deaths = deaths_of(
        np.array(answers)[:, None], ["source"] * 16 + ["target"] * 30, [*"a" * 8, *"b" * 8, *[None] * 30]
    )
    a, b, share = np.meshgrid(*[np.linspace(-7, 7, 81)] * 2, (np.arange(100) + 0.5) / 100, indexing="ij")
    prior = stats.multivariate_normal(cov=[[4, 2], [2, 4]]).pdf(np.stack([a, b], axis=-1))
    a, b = special.expit(a), special.expit(b)
    labelled, yes = prior * a**4 * (1 - a) ** 4 * b * (1 - b) ** 7, share * a + (1 - share) * b
    target = yes**24 * (1 - yes) ** 6
    weight = labelled * (target / target.sum(2, keepdims=True) if preset == "two-stage" else target)
    mean, square, profile = (np.average(x, weights=weight) for x in (share, share**2, a))

    model = dt.DoubleTree(preset=preset, n_classes=1, profile_variance=2.0)
    fit = quiet_fit(model, deaths, method="gibbs", chains=600, warmup=45, draws=15, thin=2, inner_steps=5)
    row = fit.csmf().query("domain == 'target' and cause == 'a'").iloc[0]
    assert_close([row["mean"], row.sd, fit.tables.profile[0, 0, 0]], [mean, (square - mean**2) ** 0.5, profile], 0.015)


@pytest.mark.parametrize(
    ("preset", "options"),
    [
        ("paper", {"n_classes": "auto", "max_classes": 2, "pooling": "complete"}),
        ("two-stage", VARIANTS["everything"]),
        ("paper", {"n_classes": 1, "covariates": ["age"], "pooling": "none", "dependence": "all"}),
    ],
)
def test_a_fit_saves_predicts_and_exports_with_no_default_device_or_dtype(preset, options, tmp_path):
    deaths, lines = make_deaths(48, 4, follow_ups=1), []
    with poisoned_defaults():
        fit = quiet_fit(make_model(preset, **options), deaths, **BRIEF, variance_prior=(2, 1), progress=lines.append)
    assert any("draw 6 of 6" in line for line in lines) and not fit.diagnostics["converged"]
    fit.save(tmp_path / "fit.nc")
    fit = dt.load(tmp_path / "fit.nc")
    assert_close(fit.predict(deaths.take(~deaths.labelled)).probabilities(), fit.probabilities(), 1e-5)
    posterior = fit.to_arviz().posterior
    assert posterior["csmf"].dims[:3] == ("chain", "draw", "domain") and posterior["profile_variance"].std() > 0
    assert_close(fit.tables.profile_variance, posterior["profile_variance"].mean(("chain", "draw")), 1e-5)


@pytest.mark.parametrize("variant", ["base", "everything"])
def test_an_iteration_stays_on_the_device_and_never_waits_for_it(variant):
    problem = make_model("paper", **VARIANTS[variant]).problem(make_deaths(48, 4, follow_ups=1))
    kernel = Kernel.of(problem.spec, make_chunks(problem.spec, [problem.observations]), (2, 1))
    kernel, chains = to_meta((kernel, at_cavi(problem.spec, blank_state(problem.spec, 1), 2)))
    kernel.step(chains)  # which makes the table of the Pólya-Gamma series on the host, once
    with OnlyMeta():
        after = kernel.follow(chains, kernel.step(chains), 1)
    assert [(part.is_meta, part.shape) for part in after[:-2]] == [(True, part.shape) for part in chains[:-2]]


def test_fully_labelled_deaths_and_the_sparse_prior():
    fit = quiet_fit(make_model("two-stage", n_classes="sparse", max_classes=2), make_deaths(hide=()), **BRIEF)
    assert_close(fit.tables.class_count_probability.sum("class"), np.ones(3), 1e-6)
    assert "class_count_agreement" in fit.diagnostics and not len(fit.probabilities())


@pytest.mark.parametrize("preset", ["paper", "two-stage"])
def test_an_interrupted_run_resumes_to_the_same_draws(preset, tmp_path, monkeypatch):
    model, deaths, path = make_model(preset), make_deaths(48, 4), tmp_path / "run.pt"
    whole = quiet_fit(model, deaths, **BRIEF)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))

    def interrupt(line):
        if "draw 2 of" in line:
            raise KeyboardInterrupt

    monkeypatch.setattr(run, "_REPORT_EVERY", -1)
    with pytest.raises(KeyboardInterrupt):
        quiet_fit(model, deaths, **BRIEF | {"draws": 4}, checkpoint="~/run.pt", progress=interrupt)
    lines = []
    resumed = quiet_fit(model, deaths, **BRIEF, checkpoint=path, progress=lines.append)
    assert next(line for line in lines if "Gibbs" in line).startswith("Gibbs: draw 3 of 6")
    xr.testing.assert_identical(resumed.groups["posterior"], whole.groups["posterior"])


def test_a_checkpoint_of_something_else_is_refused_and_left_alone(tmp_path):
    model, deaths, path, other = make_model("paper"), make_deaths(48, 4), tmp_path / "run.pt", tmp_path / "notes.txt"
    quiet_fit(model, deaths, **BRIEF, checkpoint=path)
    other.write_text("mine")
    for data, more, words in (
        (make_deaths(48, 4, seed=1), {}, "other deaths"),
        (deaths, {"seed": 1}, "other deaths, options or settings"),
        (deaths, {"draws": 2}, "has 6 draws"),
        (deaths, {"checkpoint": other}, "not a checkpoint"),
        (deaths, {"checkpoint": tmp_path / "absent" / "run.pt"}, "cannot be written"),
    ):
        with pytest.raises(dt.InputError, match=words):
            quiet_fit(model, data, **BRIEF | {"checkpoint": path} | more)
    assert other.read_text() == "mine"


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        (make_model("robust"), {}, "not a posterior"),
        (make_model("paper"), {"draws": 10**7}, "fewer draws"),
        (make_model("paper"), {"variance_prior": 2}, "shape, scale"),
        (make_model("paper"), {"method": "nuts", "variance_prior": (2, 1)}, "setting of the Gibbs sampler"),
        (make_model("paper"), {"method": "cavi", "checkpoint": "run.pt"}, "Gibbs"),
    ],
)
def test_what_cannot_be_honoured_is_refused_before_any_work(model, settings, words):
    with pytest.raises(dt.InputError, match=words):
        model.fit(make_deaths(4000, 200), **{"method": "gibbs"} | settings, progress=pytest.fail)


@pytest.mark.parametrize(
    ("shift", "memory", "cut", "words"),
    [(0, 0, True, None), (0.1, 0, False, "different modes. They put . in g at [46]0"), (0, 0.6, True, "--inner-steps")],
)
def test_separate_modes_and_short_inner_chains_are_reported(shift, memory, cut, words):
    share = np.random.default_rng(0).normal(0, 0.01, (4, 2000))
    for draw in range(1, 2000):
        share[:, draw] += memory * share[:, draw - 1]
    share[0] += shift
    values = np.stack([0.5 + share, 0.5 - share], axis=-1)[:, :, None]
    axes = {"csmf": "domain", "profile_logit": "symptom", "class_weight": "domain"}
    posterior = xr.Dataset(
        {name: (("chain", "draw", axis, "cause"), values) for name, axis in axes.items()},
        {"domain": ["g"], "cause": ["a", "b"]},
    )
    with warnings.catch_warnings(action="error"):
        found, told = diagnose(posterior, ["g"], cut)
    assert [bool(re.search(words, str(text))) for text in told] == [True] * bool(words) and found["converged"] == (
        not shift
    )
    assert found["chain_distance"] == pytest.approx(shift, abs=0.003)
