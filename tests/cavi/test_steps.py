"""Each tensor step against the loop-by-loop oracle, to 1e-9."""

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from ppl_doubletree.cavi.schedule.loop import ascend
from ppl_doubletree.cavi.state import SUMMED_FIELDS
from ppl_doubletree.cavi.updates.sweep import sweep
from tests.cavi.bench import Bench, classes_by_chunk, variant_problem
from tests.helpers import VARIANTS, assert_close, random_state


@pytest.fixture(scope="module", params=VARIANTS)
def bench(request):
    return Bench(variant_problem(request.param))


def test_assignments_and_elbo(bench):
    oracle, state = bench.oracle, random_state(bench.spec)
    q, classes = oracle.read(state), None
    q |= oracle.step_2(q)
    if bench.joint:
        q |= oracle.step_joint(q)
    else:
        q["r"] = torch.tensor(np.random.default_rng(0).dirichlet(np.ones(3), oracle.N))
        classes = classes_by_chunk(bench.chunks, q["r"])
        q |= oracle.step_1a(q)
        q |= oracle.step_1b(q)
    for name, value in bench.assigned(state, classes).items():
        assert_close(value, q[name], label=name)
    assert_close(sweep(bench.stage, state, classes).elbo[0], oracle.elbo(q))


def expected_after(oracle, name, before, after):
    """What the oracle makes of one block. A block that is solved at once must be the fixed point of its elements."""
    if name.startswith("sticks"):
        for u, depth in enumerate(oracle.domain_tree.depths):
            before = before | oracle.step_1d(before, u) if depth == int(name[-1]) else before
        return before
    if name == "stick means":
        return {
            "stick_mean": torch.stack([oracle.step_1d(after, u)["stick_mean"][u] for u in range(len(oracle.level))])
        }
    if name == "tau":
        return oracle.step_3(after) | {"spike_sigma2": after["spike_sigma2"]}
    if "tau" in name:
        return oracle.step_3(before)
    if name == "shared effects":
        return oracle.step_shared_effects(after) | oracle.step_1e(after)
    if name.startswith("tree effect"):
        return oracle.step_tree_effects(after)
    step, at = {
        "csmf": (oracle.step_1c, before),
        "slab rates": (oracle.step_1f, before),
        "weight effects": (oracle.step_weight_effects, after),
        "leaf profiles": (oracle.step_1e, before),
        "profiles": (oracle.step_1e, after),
    }[name]
    return step(at)


def test_each_update_matches_and_changes_nothing_else(bench):
    oracle, state = bench.oracle, random_state(bench.spec)
    before = bench.q_at(state)
    for name, step, claims in bench.blocks(bench.statistics(state)):
        after = before | oracle.read(step(state))
        expected, wanted = expected_after(oracle, name, before, after), {k: v.clone() for k, v in before.items()}
        for entry, index in claims:
            wanted[entry][index] = expected[entry][index]
        assert any(not torch.allclose(after[entry], before[entry]) for entry, _ in claims), name
        for entry, value in wanted.items():
            assert_close(after[entry], value, label=f"{name}: {entry}")


def test_a_sweep_leaves_its_input_alone(bench):
    state = random_state(bench.spec)
    sweep(bench.stage, state)
    assert all(map(torch.equal, state, random_state(bench.spec)))


@pytest.mark.parametrize("variant", ["base", "everything"])
def test_a_converged_state_is_stationary_in_every_parameter(variant):
    bench = Bench(variant_problem(variant, stick_variance=1.5, profile_variance=0.8, effect_variance=0.5))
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


def test_the_elbo_is_the_expected_log_ratio_under_draws_from_q():
    """Every constant, from torch's own densities. With sharp Gaussians the quadratic bound is all but exact."""
    from torch.distributions import Beta, Dirichlet, Normal

    bench = Bench(variant_problem("joint", n=12))
    oracle, state, draws = bench.oracle, random_state(bench.spec), 16_000
    state = state._replace(profile_sigma2=state.profile_sigma2 / 1e4, stick_sigma2=state.stick_sigma2 / 1e4)
    state = state._replace(slab_logit=40 * state.slab_logit.sign())
    q = bench.q_at(state)
    with torch.random.fork_rng():
        torch.manual_seed(0)

        def draw(posterior, prior):
            value = posterior.sample((draws,))
            return value, prior.log_prob(value) - posterior.log_prob(value)

        scale = torch.stack([oracle.tau_star_w(q, u) for u in range(len(oracle.cause_level))]).sqrt()[:, None, None]
        pi, pi_ratio = draw(Dirichlet(q["csmf"]), Dirichlet(oracle.d))
        rho, rho_ratio = draw(Beta(*q["slab_rate"].unbind(-1)), Beta(*oracle.ab[:, None].unbind(-1)))
        gamma, gamma_ratio = draw(Normal(q["profile_mean"], q["profile_sigma2"].sqrt()), Normal(0, scale))
        alpha, alpha_ratio = draw(
            Normal(q["stick_mean"], q["stick_sigma2"].sqrt()), Normal(0, q["spike_sigma2"].sqrt()[:, None, None])
        )
    s = torch.stack([oracle.p(q, u) for u in range(len(oracle.level))]).round()
    ratios = (pi_ratio, rho_ratio, gamma_ratio, alpha_ratio * s[..., None])
    total = sum(ratio.flatten(1).sum(1) for ratio in ratios)
    for u in range(1, len(s)):
        total += torch.where(s[u] > 0, rho[:, oracle.level[u]], 1 - rho[:, oracle.level[u]]).log().sum(1)
    for i, c, k in oracle.cells():
        eta = (alpha * s[..., None])[:, oracle.domain_paths[oracle.D[i]], c].sum(1)
        beta, x = gamma[:, oracle.cause_paths[c], k].sum(1), torch.tensor(oracle.X[i])
        log_joint = pi[:, oracle.D[i], 0, c].log() + ((x * beta).sigmoid().log() * x.abs()).sum(1)
        log_joint += sum((sign * eta[:, m]).sigmoid().log() for m, sign in oracle.sticks_of(c, k))
        total += q["joint"][i, c, k] * (log_joint - q["joint"][i, c, k].log())
    error = float(total.std()) / draws**0.5
    assert error < 0.2
    assert_close(sweep(bench.stage, state).elbo[0], total.mean(), 4 * error)


def test_under_the_joint_factor_a_death_contributes_its_log_normaliser():
    bench = Bench(variant_problem("uneven"))
    state = random_state(bench.spec)
    by_death = logsumexp(bench.oracle.scores(bench.q_at(state)), axis=(1, 2))
    statistics, causes = bench.statistics(state), np.array(bench.oracle.Y)
    assert_close(statistics.labelled_bound[0], [by_death[causes == c].sum() for c in range(3)])
    assert_close(statistics.unlabelled_bound[0], by_death[[cause is None for cause in causes]].sum())
