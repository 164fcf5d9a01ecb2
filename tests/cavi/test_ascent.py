"""Under each extension, every update climbs the oracle's ELBO, to the top of its own block, and moves no other."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ppl_doubletree.cavi.schedule.loop import ascend
from ppl_doubletree.cavi.schedule.regroup import regroup
from ppl_doubletree.cavi.speed.arrange import with_fixed_profiles
from ppl_doubletree.cavi.speed.extrapolation import Ascent
from ppl_doubletree.cavi.updates.class_weights import stick_evidence
from ppl_doubletree.cavi.updates.sweep import Stage, sweep
from tests.cavi.bench import SCENARIOS, Bench, classes_by_chunk, problems, variant_problem
from tests.helpers import VARIANTS, assert_close, random_state


def check_blocks(bench, seed):
    oracle, state = bench.oracle, random_state(bench.spec, seed)
    value = -np.inf

    def climb(name, q, claims):
        nonlocal value
        before, (value, slopes) = value, oracle.value_and_gradient(q)
        assert value >= before - 1e-9, name
        for entry, index in claims:
            if entry.endswith("_tau"):  # at its floor, the maximiser is where the ELBO slopes down
                at_floor = index & (q[entry] == getattr(bench.spec.smallest, entry.removesuffix("_tau")))
                assert (slopes[entry][at_floor] <= 1e-8).all()
                index = index & ~at_floor
            slope = slopes[entry][index].detach()
            assert_close(slope, torch.zeros_like(slope), 1e-8, f"{name}: {entry}")

    q, classes = oracle.read(state), None
    q |= oracle.step_2(q)
    if bench.joint:
        q |= bench.assigned(state)
        climb("assignments", q, [("joint", ...), ("psi", ...), ("phi", ...)])
    else:
        q["r"] = torch.tensor(np.random.default_rng(seed).dirichlet(np.ones(oracle.K), oracle.N))
        classes = classes_by_chunk(bench.chunks, q["r"])
        assigned = bench.assigned(state, classes)
        climb("causes", q | {"e": assigned["e"]}, [("e", ...), ("psi", ...), ("phi", ...)])
        q |= assigned
        climb("classes", q, [("r", ...)])
    swept = sweep(bench.stage, state, classes)
    assert_close(swept.elbo[0], value)
    assert oracle.elbo(q | oracle.read(swept.state)) >= value - 1e-9
    for name, step, claims in bench.blocks(swept.statistics):
        others, state = oracle.read(state), step(state)
        after = oracle.read(state)
        climb(name, q | after, claims)
        for entry, index in claims:
            others[entry][index] = after[entry][index]
        assert all(torch.equal(after[entry], value) for entry, value in others.items()), f"{name} moved another block"
    state = regroup(bench.spec, state, stick_evidence(state, swept.statistics.sticks))
    climb("regrouping", q | oracle.read(state), [])


def check_traces(bench, seed):
    state = random_state(bench.spec, seed)
    cut = Stage(bench.spec, with_fixed_profiles(bench.spec, state, bench.chunks), bench.joint, profiles="none")
    for stage, accelerate, sweeps in ((bench.stage, False, 4), (bench.stage, True, 13), (cut, True, 9)):
        run = ascend(stage, state, 1e-300, sweeps, accelerate)
        assert (run.trace.diff() >= -1e-9).all()
        assert bench.oracle.elbo(bench.q_at(run.state, run.classes)) >= run.trace[0, -1] - 1e-9
    for name in ("profile_mean", "profile_sigma2", "profile_tau", "shared_effect_mean", "tree_effect_mean"):
        assert_close(getattr(run.state, name), getattr(state, name), 1e-12, f"the cut holds {name}")


@pytest.mark.parametrize("extended", [False, True], ids=["joint", "extended"])
@pytest.mark.parametrize("scenario", SCENARIOS)
@settings(max_examples=5)
@given(data=st.data(), seed=st.integers(0, 99))
def test_generated_problems(scenario, extended, data, seed):
    bench = Bench(data.draw(problems(scenario, extended, **{} if extended else {"joint": True})))
    check_blocks(bench, seed)
    check_traces(bench, seed)


@pytest.mark.parametrize("variant", [name for name in VARIANTS if name != "base"])
def test_each_extension(variant):
    bench = Bench(variant_problem(variant))
    check_blocks(bench, 0)
    check_traces(bench, 0)


def test_the_gradient_check_can_fail():
    bench = Bench(variant_problem("everything"))
    _, slopes = bench.oracle.value_and_gradient(bench.q_at(random_state(bench.spec)))
    level = {name for name, slope in slopes.items() if slope.abs().max() < 1e-3}
    assert level == {"psi", "phi", "joint", "spike_sigma2"}


def test_an_overshoot_is_discarded_and_momentum_pays():
    bench = Bench(variant_problem("base", stick_variance=2.0, profile_variance=2.0))
    state = random_state(bench.spec)
    fast, plain = (ascend(bench.stage, state, 1e-12, 2000, accelerate) for accelerate in (True, False))
    assert fast.converged and plain.converged
    assert (fast.trace.diff()[0, :-5] == 0).any()
    assert (fast.trace.diff() >= -1e-9).all()
    assert fast.trace.shape[1] < plain.trace.shape[1]


@pytest.mark.parametrize("variant", ["base", "everything"])
def test_the_elbo_never_falls_while_a_variance_collapses_to_its_floor(variant):
    bench = Bench(variant_problem(variant))
    run = ascend(bench.stage, random_state(bench.spec), 1e-300, 80)
    assert (run.state.stick_tau / bench.spec.smallest.stick).min() == pytest.approx(1, rel=0.01)
    assert (run.trace.diff() >= -1e-9).all()


@pytest.mark.parametrize("variant", ["base", "everything"])
def test_members_of_a_batch_ascend_independently(variant):
    bench = Bench(variant_problem(variant))
    state = random_state(bench.spec, batch=3)
    ascents = [Ascent(bench.stage, own, None, True) for own in (state, state.member(1))]
    for ascent in ascents * 20:
        ascent.step()
    assert_close(ascents[0].elbo[1], ascents[1].elbo[0])
    for together, alone in zip(ascents[0].state.member(1), ascents[1].state, strict=True):
        assert_close(together, alone, 1e-8)
