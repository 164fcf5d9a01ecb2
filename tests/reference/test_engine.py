"""The engine, held to the reference on random trees, numbers of classes, labels and missing answers."""

from dataclasses import replace

import numpy as np
import torch
from hypothesis import given as for_all
from hypothesis import settings
from hypothesis import strategies as st

import ppl_doubletree as dt
from ppl_doubletree import reference
from ppl_doubletree.cavi.stepping import Factors
from ppl_doubletree.cavi.updates import class_weights, profiles, variances
from ppl_doubletree.cavi.updates.sweep import sweep, update_csmf
from ppl_doubletree.workflows.by_reference import as_given, as_q, as_state
from tests.cavi.bench import SCENARIOS, Bench, classes_by_chunk, engines_fixed_point, problems, variant_problem
from tests.helpers import assert_close, random_state

SEEDS = st.integers(0, 99)
SHARED = [name for name in reference.Q._fields if name not in ("e", "r")]


def paper_problems(**chosen):
    return st.sampled_from(SCENARIOS).flatmap(lambda scenario: problems(scenario, joint=False, **chosen))


def assert_same(first, second, names, tolerance=1e-9):
    for name in names:
        assert_close(getattr(first, name), getattr(second, name), tolerance, name)


def as_factors(problem, given, q):
    return Factors(*(field[0] for field in as_state(problem.spec, q)), q.r[given.unlabelled])


def test_the_reference_is_given_the_users_deaths_trees_and_priors():
    """From the names, so that a mistake in the engine's tensors cannot reach both sides of the tests below."""
    problem = variant_problem("base", slab_indicators={"south": False}, stick_variance={"region": 0.5})
    given, layout, frame = as_given(problem.spec, problem.observations), problem.layout, problem.deaths.to_frame()
    np.testing.assert_array_equal(given.X, frame[list(layout.symptoms)].astype(float))
    assert [layout.domains[g] for g in given.D] == list(frame.domain)
    assert [layout.causes[c] if c >= 0 else "" for c in given.Y] == list(frame.cause.astype(object).fillna(""))
    for found, tree in ((given.domain_tree, layout.domain_tree), (given.cause_tree, layout.cause_tree)):
        assert_close(found.ancestry, reference.WeightedTree.of([-1, *tree.parents[1:]]).ancestry)
        assert_close(found.w, tree.lengths)
        assert [tree.level_names[level] for level in found.level] == list(tree.levels)
    nodes, region = layout.domain_tree.nodes, layout.domain_tree.level_names.index("region")
    assert {nodes[u]: s for u, s in enumerate(given.fixed_s.tolist()) if s >= 0} == {"world": 1, "south": 0}
    assert {level: tau for level, tau in enumerate(given.fixed_tau.tolist()) if tau > 0} == {region: 0.5}
    assert given.ab[:, region].tolist() == [[3, 1]] * 3 and given.fixed_tau_star.isnan().all() and given.K == 3
    assert given.d[layout.domains.index("d0"), layout.causes.index("a")] == 2.5


@settings(max_examples=40)
@for_all(paper_problems(), SEEDS)
def test_the_same_state_has_the_same_elbo_and_the_same_updates(problem, seed):
    spec, bench, given = problem.spec, Bench(problem), as_given(problem.spec, problem.observations)
    state, r = random_state(spec, seed), torch.tensor(np.random.default_rng(seed).dirichlet([1] * given.K, 24))
    q = reference.step_1b(given, reference.step_1a(given, as_q(given, state)._replace(r=r)))
    classes = classes_by_chunk(bench.chunks, r)
    swept = sweep(bench.stage, state, classes)
    assert_close(swept.elbo[0], reference.elbo(given, q))
    for name, value in bench.assigned(state, classes).items():
        assert_close(value, getattr(q, name), label=name)

    def with_(state):
        """The engine's shared factors, beside the deaths and the bounds from which it updated them."""
        return as_q(given, state)._replace(e=q.e, r=q.r, phi=q.phi, psi=q.psi)

    # These are the paper's steps.
    said = swept.statistics
    *_, after_1d = class_weights.update_sticks(spec, state, said.sticks)
    assert_same(with_(update_csmf(bench.stage, state, said)), reference.step_1c(given, q), SHARED)
    assert_same(with_(after_1d), reference.step_1d(given, q), SHARED)
    assert_same(with_(class_weights.update_slab_rates(spec, state)), reference.step_1f(given, q), SHARED)
    tau_star = reference.step_3(given, q).tau_star.maximum(spec.smallest.profile * spec.learned.profile)
    assert_same(with_(variances.update_profile_tau(spec, state)), q._replace(tau_star=tau_star), SHARED)

    # These go straight to where the paper's steps would end, if they were repeated.
    solved = with_(profiles.update_profiles(spec, state, said.profiles))
    assert_same(solved, reference.step_1e(given, solved), SHARED)
    solved = with_(class_weights.update_stick_means(spec, state, said.sticks))
    none_free = replace(given, fixed_s=given.fixed_s.nan_to_num())  # so that Step 1d leaves p as it is
    assert_same(solved, reference.step_1d(none_free, solved), ["mu_alpha"])
    solved = with_(variances.update_stick_tau(spec, state))
    assert_close(solved.tau, reference.step_3(given, solved).tau.maximum(spec.smallest.stick * spec.learned.stick))
    assert reference.elbo(given, with_(swept.state)) >= swept.elbo[0] - 1e-9


@settings(max_examples=15)
@for_all(paper_problems(), SEEDS)
def test_the_engines_fixed_point_is_the_references_but_for_the_floors(problem, seed):
    spec, given = problem.spec, as_given(problem.spec, problem.observations)
    q = engines_fixed_point(problem, given, as_q(given, random_state(spec, seed)))
    after = reference.sweep(given, q)
    lifted = after._replace(
        tau=after.tau.maximum(spec.smallest.stick * spec.learned.stick),
        tau_star=after.tau_star.maximum(spec.smallest.profile * spec.learned.profile),
    )
    assert_same(lifted, q, q._fields, 1e-6)


@settings(max_examples=8)
@for_all(paper_problems(stick_variance=2.0, profile_variance=0.7), SEEDS)
def test_the_references_fixed_point_is_the_engines(problem, seed):
    """With fixed variances, since on so few deaths the paper's learned ones fall through the engine's floors."""
    given = as_given(problem.spec, problem.observations)
    q, trace, settled = reference.fit(given, reference.init(given, seed), tolerance=1e-15, max_sweeps=5000)
    factors = as_factors(problem, given, q)
    assert settled
    assert_close(dt.cavi.elbo(problem, factors), trace[-1])
    after = dt.cavi.sweep(problem, factors)
    after = after._replace(slab_logit=torch.where(given.free[:, None], after.slab_logit, factors.slab_logit))
    assert_same(after, factors, Factors._fields, 1e-4)
