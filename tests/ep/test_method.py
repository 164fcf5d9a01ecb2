"""Whole fits by EP."""

from functools import cache

import arviz
import numpy as np
import pytest
import torch

import ppl_doubletree as dt
from examples import missingness, physicians
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.state import blank_state
from ppl_doubletree.cavi.updates.sweep import Stage
from ppl_doubletree.ep import loop
from ppl_doubletree.ep.method import for_ep
from ppl_doubletree.ep.sweep import Beliefs, sweep
from ppl_doubletree.settings import Settings
from tests import changed_models
from tests.helpers import VARIANTS, assert_close, assert_same_results, make_deaths, make_model, quiet_fit
from tests.test_devices import OnlyMeta, poisoned_defaults, to_meta
from validation import ep_map

PRESETS = pytest.mark.parametrize("preset", ["paper", "two-stage"])
DEATHS = make_deaths(120, 6, signal=1.5, hide=("d3",))  # so the last death, which pads the blocks, is the target's


@cache
def fitted(preset):
    return quiet_fit(make_model(preset), DEATHS, method="ep", draws=200)


def distance(fit, exact):
    return np.abs(fit.probabilities() - exact.probabilities()).sum(axis=1).mean() / 2


@pytest.mark.parametrize("preset", ["paper", pytest.param("two-stage", marks=pytest.mark.slow)])
def test_it_is_near_gibbs_where_cavi_is_not(preset):
    model, deaths = ep_map.drawn(ep_map.Cell("weak", 1, 12, 10))
    model = model.with_preset(preset)
    lengths = {"chains": 12, "warmup": 45, "draws": 120, "thin": 1} | ({"inner_steps": 5} if model.options.cut else {})
    exact = quiet_fit(model, deaths, method="gibbs", **lengths)
    ep, cavi = (quiet_fit(model, deaths, method=method) for method in ("ep", "cavi"))
    assert ["starved" in " ".join(fit.warnings) for fit in (cavi, ep)] == [True, False]
    assert ep.diagnostics["converged"] and distance(ep, exact) < 0.05 < 0.1 < distance(cavi, exact)
    assert_close(ep.csmf()["mean"], exact.csmf()["mean"], 0.02)
    assert (abs(ep.csmf().sd / exact.csmf().sd - 1) <= 0.25)[ep.csmf().domain == "target"].mean() >= 0.9
    assert_close((ep.tables.profile_logit_sd / exact.tables.profile_logit_sd).median(), 1, 0.05)


def test_its_left_out_densities_are_those_of_refits():
    """With one class and every label known, each symptom of each cause is an integral over one logit."""
    deaths = make_deaths(24, 5, hide=(), classes=1, signal=1.0, missing=0, domains=["d"], causes=["a", "b"])
    variance = {"root": 1e-6, "other": 1.0}
    fit = quiet_fit(dt.DoubleTree(n_classes=1, profile_variance=variance), deaths, method="ep")
    logit, weight = np.polynomial.hermite_e.hermegauss(60)
    chance = 1 / (1 + np.exp(-(2.0 * deaths.answers[..., None] - 1) * logit))
    exact = []
    for row, cause in enumerate(deaths.causes):
        others = chance[(deaths.causes == cause) & (np.arange(24) != row)].prod(0) * weight
        exact.append(np.log((others * chance[row]).sum(1) / others.sum(1)).sum() + np.log(12 / 25))
    found = fit.groups["leave_one_out"]
    assert_close(found.log_density, exact, 0.04)
    assert (found.fitted_log_density - exact).min() > 0.1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_arviz_compares_the_numbers_of_classes_and_checks_the_fit():
    two, one = fitted("paper"), quiet_fit(make_model("paper", n_classes=1), DEATHS, method="ep")
    ranked = arviz.compare({"one": one.loo(), "two": two.loo()})
    assert list(ranked.index) == ["two", "one"] and ranked.elpd_diff["one"] > 2 * ranked.dse["one"]
    data, loo = two.to_arviz(DEATHS), two.loo()
    assert "elpd_loo" in str(loo) and abs(arviz.loo(data).elpd_loo - loo.elpd_loo) < loo.p_loo / 4
    pit = arviz.loo_pit(data, y="yes_count")
    assert pit.shape == (120,) and abs(pit.mean() - 0.5) < 0.1
    with pytest.raises(dt.InputError, match="a prediction has none"):
        two.predict(DEATHS.take(~DEATHS.labelled), keep_csmf=True).loo()


@PRESETS
def test_neither_chunks_nor_float32_nor_the_order_of_the_deaths_change_it(preset):
    model, small = make_model(preset), {"plan": {"chunk_elements": 1600, "cache_elements": 0}}
    assert_same_results(quiet_fit(model, DEATHS.take(np.arange(120)[::-1]), method="ep", **small), fitted(preset), 1e-4)
    narrow = quiet_fit(model, DEATHS, method="ep", dtype="float32")
    assert narrow.tables.probability.dtype == "float32"
    assert_same_results(narrow, fitted(preset), 0.03 if model.options.cut else 1e-3)  # float32 has other random numbers


def test_the_intervals_from_a_sample_of_the_deaths_are_near_those_from_all():
    model, deaths = make_model("paper", n_classes=1), make_deaths(12_000, 6, classes=1, signal=0.8)
    whole, sampled = (quiet_fit(model, deaths, method="ep", plan={"correction_deaths": n}) for n in (0, 800))
    sd, raw, from_sample = (
        table.query("domain == 'd0'").sd for table in (whole.csmf(), whole.csmf(raw=True), sampled.csmf())
    )
    assert 0 < abs(from_sample / sd - 1).max() < 0.15 and (sd > 1.2 * raw).all()


def test_a_saved_fit_predicts_its_own_deaths_and_a_new_domain(tmp_path):
    fitted("two-stage").save(tmp_path / "fit.nc")
    fit, targets = dt.load(tmp_path / "fit.nc"), DEATHS.take(~DEATHS.labelled)
    assert_same_results(fit.predict(targets), fitted("two-stage"), 2e-3)
    frame = targets.to_frame().assign(domain="new").drop(columns=["age", "sex"])
    moved = fit.predict(dt.Deaths.from_frame(frame), attach="world")
    assert moved.diagnostics["converged"] and distance(moved, fit) < 0.05


def test_separate_indicators_give_much_the_same_causes():
    apart = quiet_fit(make_model("paper"), DEATHS, method="ep", plan={"sum_indicators": False})
    assert (
        apart.groups["state"]["state.tilt_linear"].size == 0 < fitted("paper").groups["state"]["state.tilt_linear"].size
    )
    assert apart.diagnostics["converged"] and distance(apart, fitted("paper")) < 0.05


def test_a_run_that_has_not_settled_says_so():
    with pytest.warns(dt.ConvergenceWarning, match="EP had not settled after 2 sweeps.*--max-sweeps"):
        fit = make_model("two-stage").fit(DEATHS, method="ep", max_sweeps=2)
    assert not fit.diagnostics["converged"] and (fit.csmf().sd > 0).all()


def test_a_run_that_overflows_goes_back_and_takes_shorter_steps(monkeypatch):
    expected, steps = fitted("paper"), []

    def faulty(stage, beliefs, earlier, step, momentum):
        steps.append(step)
        beliefs, gap = sweep(stage, beliefs, earlier, step, momentum)
        spoilt = beliefs.state._replace(profile_sigma2=beliefs.state.profile_sigma2 * torch.nan)
        return beliefs._replace(state=spoilt) if len(steps) == 6 else beliefs, gap

    monkeypatch.setattr(loop, "sweep", faulty)
    assert_same_results(quiet_fit(make_model("paper"), DEATHS, method="ep"), expected, 0.01)
    assert steps[7] == steps[0] == 2 * steps[8]  # the look after the eighth sweep finds it


@PRESETS
def test_a_changed_prior_is_refitted_to_eps_counts(preset):
    deaths = make_deaths(160, 5, classes=1, signal=0.8)
    model = make_model(preset, n_classes=1, pyro_model=changed_models.pooled_csmfs)
    changed, plain = (quiet_fit(each, deaths, method="ep") for each in (model, make_model(preset, n_classes=1)))
    assert changed.diagnostics["converged"] and {"common", "strength"} <= set(changed.to_arviz().posterior)
    # Every source has equal fractions, and the prior ties the target to them.
    target, before = (fit.csmf().query("domain == 'd0'") for fit in (changed, plain))
    assert (target.sd < 0.9 * before.sd).all() and target["mean"].std() < before["mean"].std()


def test_it_takes_a_likelihood_term():
    deaths = missingness.simulate(0, 100)
    with_term, without = (
        quiet_fit(dt.DoubleTree(n_classes=1, likelihoods=terms), deaths.hide("target"), method="ep")
        for terms in ([missingness.TERM], [])
    )
    truth = deaths.causes[deaths.domains == "target"]
    right = [np.mean(fit.assignments().cause1.to_numpy() == truth) for fit in (with_term, without)]
    assert right[0] > right[1] + 0.15 and (with_term.effects().unanswered_sd > 0).all()


@PRESETS
def test_a_table_of_profiles_needs_no_labelled_death(preset):
    deaths, table = physicians.simulate(0)
    fit = quiet_fit(dt.DoubleTree(profile_prior=table, preset=preset), deaths, method="ep")
    found = fit.csmf().set_index("cause")
    assert (abs(found["mean"] - physicians.TRUTH) < 3 * found.sd).all() and found.sd.max() < 0.05


@pytest.mark.parametrize("variant", ["base", "everything"])
def test_a_sweep_stays_on_the_device_and_never_waits_for_it(variant):
    problem = make_model("paper", **VARIANTS[variant]).problem(make_deaths(48, 4, follow_ups=1))
    spec = for_ep(problem.spec, problem, Settings())
    spec, chunks = to_meta((spec, make_chunks(spec, [problem.observations])))
    with OnlyMeta():
        shapes = [(*chunk.candidates.shape, spec.n_classes, chunk.rows.shape[-1]) for chunk in chunks]
        beliefs = Beliefs(blank_state(spec, 1), [spec.csmf_prior.new_zeros(1, *shape) for shape in shapes])
        after, gap = sweep(Stage(spec, chunks), beliefs, beliefs.shares, 0.5, 0.5)
    assert gap.is_meta and after.state.profile_mean.shape == beliefs.state.profile_mean.shape


@PRESETS
def test_a_whole_fit_takes_no_default_device_or_dtype(preset):
    model, deaths = make_model(preset, **VARIANTS["everything"]), make_deaths(48, 4, follow_ups=1)
    with poisoned_defaults():
        fit = quiet_fit(model, deaths, method="ep", dtype="float32", max_sweeps=2, restarts=1)
    assert {str(table.dtype) for table in fit.tables.data_vars.values() if table.dtype.kind == "f"} == {"float32"}
