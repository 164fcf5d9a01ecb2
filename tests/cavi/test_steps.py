"""The sweep as a whole, under the extensions. `tests/reference` holds it to the paper without them."""

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from ppl_doubletree.cavi.schedule.loop import ascend
from ppl_doubletree.cavi.state import SUMMED_FIELDS
from ppl_doubletree.cavi.updates.sweep import sweep
from tests.cavi.bench import Bench, variant_problem
from tests.helpers import VARIANTS, assert_close, random_state


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_sweep_leaves_its_input_alone(variant):
    bench = Bench(variant_problem(variant))
    state = random_state(bench.spec)
    sweep(bench.stage, state)
    assert all(map(torch.equal, state, random_state(bench.spec)))


def test_a_converged_state_is_stationary_in_every_parameter():
    bench = Bench(variant_problem("everything", stick_variance=1.5, profile_variance=0.8, effect_variance=0.5))
    run = ascend(bench.stage, random_state(bench.spec), 1e-15, 1000)
    _, slopes = bench.oracle.value_and_gradient(bench.q_at(run.state, run.classes))
    for name, slope in slopes.items():
        if not name.endswith("_tau"):
            assert_close(slope, torch.zeros_like(slope), 1e-5, name)


@pytest.mark.parametrize("profiles", ["all", "none"])
def test_a_sweep_updates_every_factor_that_its_stage_frees(profiles):
    bench = Bench(variant_problem("everything"))
    state = random_state(bench.spec)
    after = sweep(type(bench.stage)(bench.spec, bench.chunks, profiles=profiles), state).state
    unchanged = {name for name in state._fields if torch.equal(getattr(state, name), getattr(after, name))}
    held = {name for name in state._fields if name.startswith(("profile", "shared", "tree"))}
    assert unchanged - set(SUMMED_FIELDS) == (held if profiles == "none" else set())
    assert (after.effect_tau != state.effect_tau)[0].tolist() == [profiles == "all"] * 4 + [True]


def test_the_joint_factor_is_tighter():
    separate, joint = Bench(variant_problem("base")), Bench(variant_problem("joint"))
    for seed in range(3):
        state = random_state(joint.spec, seed)
        assert sweep(joint.stage, state).elbo > sweep(separate.stage, state).elbo + 1e-3


def test_under_the_joint_factor_a_death_contributes_its_log_normaliser():
    bench = Bench(variant_problem("uneven"))
    state = random_state(bench.spec)
    by_death = logsumexp(bench.oracle.scores(bench.q_at(state)), axis=(1, 2))
    statistics, causes = bench.statistics(state), np.array(bench.oracle.Y)
    assert_close(statistics.labelled_bound[0], [by_death[causes == c].sum() for c in range(3)])
    assert_close(statistics.unlabelled_bound[0], by_death[[cause is None for cause in causes]].sum())
