"""How the deaths are chunked, cached and batched changes nothing."""

from dataclasses import replace

import pytest
import torch

from ppl_doubletree.cavi.chunks import in_input_order
from ppl_doubletree.cavi.speed.arrange import make_chunks, with_fixed_profiles
from ppl_doubletree.cavi.updates.sweep import Stage, sweep
from tests.cavi.bench import variant_problem
from tests.helpers import VARIANTS, assert_close, planned, random_state


def two_sweeps(stage, state):
    first = sweep(stage, state)
    return sweep(stage, first.state, first.statistics.classes)


def assert_same(first, second, member=0):
    assert_close(first.elbo[member], second.elbo[0])
    for name, one, other in zip(first.state._fields, first.state.member(member), second.state, strict=True):
        assert_close(one, other, label=name)


@pytest.mark.parametrize("variant", VARIANTS)
def test_chunk_size_and_caching(variant):
    problem = variant_problem(variant, n=90)
    spec, state = problem.spec, random_state(problem.spec)
    whole = Stage(spec, make_chunks(spec, [problem.observations]), problem.options.joint)
    scored = replace(whole, chunks=with_fixed_profiles(spec, state, whole.chunks), profiles="none")
    small = replace(
        whole, chunks=make_chunks(planned(spec, chunk_elements=1, cache_elements=0), [problem.observations])
    )
    assert sum(not chunk.labelled for chunk in small.chunks) > 1
    assert sum(chunk.labelled for chunk in small.chunks) > 3
    assert small.chunks[0].cached_design is None
    assert scored.chunks[0].cached_scores is not None
    assert_same(two_sweeps(whole, state), two_sweeps(small, state))
    assert_same(two_sweeps(scored, state), two_sweeps(replace(small, profiles="none"), state))


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_batch_of_unequal_data_sets_each_with_restarts(variant):
    problem = variant_problem(variant, n=60)
    spec, data, joint = problem.spec, problem.observations, problem.options.joint
    datasets = [data.take(torch.arange(25)), data, data.take(data.cause != 1)]
    state = random_state(spec, batch=6)
    together = two_sweeps(Stage(spec, [chunk.repeat(2) for chunk in make_chunks(spec, datasets, 2)], joint), state)
    for member in (1, 2, 5):
        stage = Stage(spec, make_chunks(spec, [datasets[member // 2]]), joint)
        assert_same(together, two_sweeps(stage, state.member(member)), member)


def test_each_death_stands_once_and_returns_to_its_row():
    problem = variant_problem("base", n=90)
    datasets = [problem.observations.take(torch.arange(40)), problem.observations]
    chunks = make_chunks(planned(problem.spec, chunk_elements=1), datasets)
    for member, data in enumerate(datasets):
        assert torch.equal(in_input_order(chunks, [chunk.answers.mT for chunk in chunks], member), data.answers)
        assert sum(chunk.weight[member].sum() for chunk in chunks) == len(data.answers)
