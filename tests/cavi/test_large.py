"""The short cuts of a large fit, brought on at a small size, against the plain fit."""

import threading
from dataclasses import replace

import numpy as np
import pytest
import torch

from ppl_doubletree.cavi.schedule import stages
from ppl_doubletree.cavi.schedule.loop import ascend
from ppl_doubletree.cavi.speed import arrange, subsample
from ppl_doubletree.cavi.speed.arrange import make_chunks, with_cells, with_fixed_profiles
from ppl_doubletree.cavi.speed.cores import side_by_side
from ppl_doubletree.cavi.speed.subsample import thinned
from ppl_doubletree.cavi.updates.sweep import Stage
from tests.cavi.bench import variant_problem
from tests.cavi.test_chunks import assert_same, two_sweeps
from tests.helpers import assert_close, assert_same_results, make_deaths, make_model, planned, quiet_fit, random_state

ALIKE = {"covariates": ["sex"], "symptom_effects": "tree", "reporting_offsets": True}


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("preset", ["paper", "two-stage"])
def test_a_bound_for_each_row_of_the_design_gives_each_deaths_own(preset):
    model, deaths, fits = make_model(preset, **ALIKE), make_deaths(192, 4, signal=1.0), []
    for fewest in (1, 10**6):
        plan = {"fewest_alike": fewest}
        problem = model.problem(deaths, plan=plan)
        assert {chunk.uniform for chunk in make_chunks(problem.spec, [problem.observations])} == {fewest == 1}
        fits.append(quiet_fit(model, deaths, max_sweeps=9, plan=plan))
    assert_same_results(*fits, 1e-8)


@pytest.mark.parametrize("more", [{}, {"covariates": ["sex"], "reporting_offsets": True}], ids=["alone", "with others"])
def test_a_bound_for_each_pattern_of_parents_gives_each_deaths_own(more):
    problem = variant_problem("dependence", n=600, **more)
    spec, state = problem.spec, random_state(problem.spec, batch=2)
    chunks = make_chunks(spec, [problem.observations])
    shared = with_cells(planned(spec, share_parent_bounds=True), chunks)
    assert shared[0].cells is not None
    assert_same(two_sweeps(Stage(spec, shared), state), two_sweeps(Stage(spec, chunks), state.member(1)), 1)


def test_bands_of_domains_and_merged_chunks_change_nothing(monkeypatch):
    problem = variant_problem("everything", n=90)
    spec, state = problem.spec, random_state(problem.spec)
    whole = make_chunks(spec, [problem.observations])
    with monkeypatch.context() as patch:
        patch.setattr(arrange, "MOST_POPULATIONS", 1)
        banded = make_chunks(spec, [problem.observations])
    assert {chunk.band.stop - chunk.band.first for chunk in banded} == {1}
    assert_same(*(two_sweeps(Stage(spec, own), state) for own in (banded, whole)))
    merged = with_fixed_profiles(spec, state, banded, merge=True)
    assert len(merged) == 2 < len(banded)
    assert_same(*(two_sweeps(Stage(spec, own, profiles="none"), state) for own in (merged, whole)))


@pytest.mark.parametrize(("learned", "classes"), [("all", 1), ("none", 2)])
def test_several_rounds_of_an_update_climb_further_to_the_same_top(learned, classes):
    problem = variant_problem("joint", n=300, n_classes=classes, pooling="none")
    stage = Stage(problem.spec, make_chunks(problem.spec, [problem.observations]), profiles=learned)
    one, many = (ascend(replace(stage, rounds=count), random_state(problem.spec), 1e-12, 500) for count in (1, 3))
    assert (many.trace.diff() >= -1e-9).all() and many.trace[0, 1] > one.trace[0, 1]
    assert_close(many.trace[0, -1], one.trace[0, -1], 1e-6)


def test_thinning_drops_from_the_largest_groups_and_keeps_their_counts():
    group = np.repeat([0, 1, 3], [100, 10, 30])
    kept, weight = thinned(group, 50, 0)
    assert np.bincount(group[kept]).tolist() == [20, 10, 0, 20]
    assert_close(np.bincount(group[kept], weight), np.bincount(group))
    assert set(group[thinned(group, 1, 0)[0]]) == {0, 1, 3}


@pytest.mark.parametrize("preset", ["paper", "two-stage"])
def test_a_start_and_a_correction_from_a_sample_give_the_whole_fit(preset, monkeypatch):
    # Under q(Y) q(Z), each death has local optima of its own, so no other start gives quite the same fit.
    model, deaths = make_model(preset, pooling="none", joint=True), make_deaths(4800, 10, signal=1.2)
    whole, sizes = quiet_fit(model, deaths).csmf(), []
    monkeypatch.setattr(subsample, "make_chunks", lambda *given: sizes.append(len(given[3])) or make_chunks(*given))
    sampled = quiet_fit(model, deaths, plan={"sample_deaths": 600, "correction_deaths": 1200, "rounds": 16}).csmf()
    assert sizes[0] == 1200 and 2400 <= sizes[1] < 4800
    assert_close(sampled["mean"], whole["mean"], 1e-3)
    assert_close(sampled.sd / whole.sd, np.ones(len(whole)), 0.05)


@pytest.mark.parametrize(("preset", "options"), [("robust", {}), ("two-stage", {"dependence": 2})])
def test_rough_runs_in_float32_give_the_fit_in_float64(preset, options):
    model, deaths = make_model(preset, **options), make_deaths(240, follow_ups=2)
    wide = quiet_fit(model, deaths)
    mixed = quiet_fit(model, deaths, plan={"rough_float32": True, "share_parent_bounds": True})
    assert mixed.diagnostics["plan"]["rough_float32"] and not wide.diagnostics["plan"]["rough_float32"]
    assert mixed.tables.probability.dtype == "float64" and not mixed.csmf().equals(wide.csmf())
    assert_same_results(mixed, wide, 1e-3)


@pytest.mark.parametrize(("preset", "options"), [("robust", {}), ("paper", {"n_classes": "auto", "max_classes": 3})])
def test_runs_side_by_side_give_the_same_fit_and_report_in_the_callers_thread(
    preset, options, two_threads, monkeypatch
):
    model, deaths, reporters, workers = make_model(preset, **options), make_deaths(72, 4), set(), set()
    in_turn = quiet_fit(model, deaths, max_sweeps=5)
    monkeypatch.setattr(
        stages, "ascend", lambda *given: workers.add((threading.get_ident(), torch.get_num_threads())) or ascend(*given)
    )
    together = quiet_fit(
        model,
        deaths,
        max_sweeps=5,
        plan={"side_by_side": True},
        progress=lambda _: reporters.add(threading.get_ident()),
    )
    assert_same_results(together, in_turn, 1e-8)
    assert [threads for _, threads in workers] == [1, 1]
    assert reporters == {threading.get_ident()} and torch.get_num_threads() == 2


@pytest.mark.parametrize("failing", [0, 1])
def test_a_failure_in_any_thread_is_raised_and_stops_the_others(failing, two_threads):
    def fail(_):
        raise KeyboardInterrupt

    def endless(progress):
        while True:
            progress("still going")

    with pytest.raises(KeyboardInterrupt):
        side_by_side([fail, endless] if failing == 0 else [endless, fail], lambda _: None, True)
    assert torch.get_num_threads() == 2
