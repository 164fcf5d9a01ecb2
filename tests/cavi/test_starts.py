from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch

from ppl_doubletree import DoubleTree
from ppl_doubletree.cavi.schedule import starts
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.state import State, blank_state
from ppl_doubletree.cavi.updates.sweep import Stage, sweep
from tests.cavi.bench import Bench, variant_problem
from tests.helpers import VARIANTS, assert_close, make_deaths, make_model, random_state


def mixed(spec, states, choice):
    """The first state, with all that belongs to cause c taken from `states[choice[c]]`."""
    state = states[0].map(torch.clone)
    for cause, source in enumerate(states[own] for own in choice):
        leaf = spec.cause_tree.leaves[cause]
        for name in ("profile_mean", "profile_sigma2"):
            getattr(state, name)[:, leaf] = getattr(source, name)[:, leaf]
        for name in ("slab_logit", "stick_mean", "stick_sigma2", "slab_rate"):
            getattr(state, name)[:, :, cause] = getattr(source, name)[:, :, cause]
        for name in ("weight_effect_mean", "weight_effect_sigma2"):
            getattr(state, name)[:, cause] = getattr(source, name)[:, cause]
    return state


@pytest.mark.parametrize("variant", ["joint", "everything"])
def test_the_terms_by_cause_decompose_the_elbo(variant):
    """Any mix of causes from two members, each with its own K, has the ELBO that its terms add up to."""
    model = make_model("two-stage", **{**VARIANTS[variant], "n_classes": 3})
    problem = model.problem(make_deaths(30, 4, hide=(), follow_ups=2, signal=0.5))
    spec, counts = problem.spec, torch.tensor([[3, 1, 2], [2, 3, 1]])
    chunks, states = make_chunks(spec, [problem.observations]), [random_state(spec, seed) for seed in range(2)]
    members = State(*map(torch.cat, zip(*(mixed(spec, states, [own] * 3) for own in range(2)), strict=True)))
    stage = Stage(replace(spec, class_count=counts), chunks, profiles="leaves", shared=False)
    swept = sweep(stage, members)
    rest = swept.elbo - swept.elbo_by_cause.sum(1)
    for choice in product(range(2), repeat=3):
        bench = Bench(replace(problem, spec=replace(spec, class_count=counts[choice, range(3)])))
        total = bench.oracle.elbo(bench.q_at(mixed(spec, states, choice)))
        assert_close(swept.elbo_by_cause[choice, range(3)].sum() + rest[0], total)

    # The search's sweeps keep the rest equal between members, so that the terms go on ranking them.
    for _ in range(3):
        swept = sweep(stage, swept.state)
        rest = swept.elbo - swept.elbo_by_cause.sum(1)
        assert_close(rest[0], rest[1])


def test_a_class_that_no_cause_uses_changes_nothing():
    """So ELBOs compare across K, whatever the largest K is."""
    small, large = (variant_problem("joint", n_classes=k, stick_variance=1.5, profile_variance=0.8) for k in (2, 3))
    elbos = []
    for problem in (small, large):
        spec = replace(problem.spec, class_count=small.spec.class_count)
        state, shared = blank_state(spec, 1), random_state(small.spec)
        state.profile_mean[:, :, :2], state.stick_mean[..., :1] = shared.profile_mean, shared.stick_mean
        stage = Stage(spec, make_chunks(spec, [problem.observations]))
        elbos.append(sweep(stage, sweep(stage, state).state).elbo)
    assert_close(*elbos)


def test_alignment_undoes_a_shuffle_of_each_causes_labels():
    causes = tuple("abcdefgh")
    spec = DoubleTree(n_classes=3, preset="paper").problem(make_deaths(64, 12, causes=causes)).spec
    rng = np.random.default_rng(0)
    truth = rng.normal(0, 2, (1, 3, 12)) + rng.normal(0, 2, (8, 1, 12)) + rng.normal(0, 0.3, (8, 3, 12))
    shuffled = np.stack([own[rng.permutation(3)] for own in truth])
    anchor = blank_state(replace(spec, n_classes=1, class_count=spec.class_count * 0 + 1), 1)
    found = starts.aligned(spec, anchor, torch.tensor(shuffled)[None]).profile_mean[0, spec.cause_tree.leaves].numpy()
    labels = np.abs(found[:, :, None] - truth[:, None]).sum(-1).argmin(-1)
    assert sorted(labels[0]) == [0, 1, 2]
    assert (labels == labels[0]).all()


def test_alignment_keeps_the_classes_in_use_first():
    spec = variant_problem("uneven").spec
    increments = torch.tensor(np.random.default_rng(0).normal(size=(1, 3, 3, 4)))
    anchor = blank_state(replace(spec, n_classes=1, class_count=spec.class_count * 0 + 1), 1)
    found = starts.aligned(spec, anchor, increments).profile_mean[0, spec.cause_tree.leaves]
    for cause, count in enumerate(spec.class_count):
        assert sorted(found[cause, :count].tolist()) == sorted(increments[0, cause, :count].tolist())
