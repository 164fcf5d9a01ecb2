"""A sweep is one graph. Only the slow test hands it to a compiler."""

import pytest
import torch

from ppl_doubletree import InputError
from ppl_doubletree.cavi.schedule import loop
from ppl_doubletree.cavi.schedule.loop import ascend
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.speed.compiling import compiled_sweep
from ppl_doubletree.cavi.updates.summed_indicators import tilted
from ppl_doubletree.cavi.updates.sweep import Stage
from ppl_doubletree.model.devices import has_recent_torch
from ppl_doubletree.model.diffusion import Quadratic
from tests.cavi.bench import variant_problem
from tests.helpers import assert_close, assert_same_results, make_deaths, make_model, quiet_fit, random_state

pytestmark = pytest.mark.skipif(not has_recent_torch(), reason="compile needs a later torch")


@pytest.mark.parametrize(
    ("variant", "preset", "more"),
    [("base", "paper", {}), ("everything", "two-stage", {}), ("joint", "paper", {"dependence": "all"})],
    ids=["paper", "everything", "dense"],
)
def test_every_sweep_of_a_run_is_the_same_single_graph(variant, preset, more, monkeypatch):
    problem, graphs = variant_problem(variant, preset=preset, **more), []
    spec, state = problem.spec, random_state(problem.spec)
    if problem.options.joint_indicators:
        ones = state.csmf.new_ones(1, spec.n_domains, spec.n_causes, spec.n_classes - 1)
        state = tilted(state, Quadratic(ones, ones))._replace(stick_logit_sigma2=ones, stick_kl=ones[:, 0, :, 0])
    stage = Stage(spec, make_chunks(spec, [problem.observations]), problem.options.joint)
    monkeypatch.setattr(loop, "compiled_sweep", lambda: compiled_sweep(lambda graph, _: graphs.append(graph) or graph))
    compiled, plain = (ascend(stage, state, 1e-300, 5, compiled=own) for own in (True, False))
    assert len(graphs) == 1
    assert_close(compiled.trace, plain.trace)
    assert_close(compiled.state.csmf, plain.state.csmf)


def test_a_compiler_that_fails_is_named_with_the_mend(monkeypatch):
    def absent(graph, inputs):
        raise RuntimeError("no working compiler")

    monkeypatch.setattr(loop, "compiled_sweep", lambda: compiled_sweep(absent))
    with pytest.raises(InputError, match=r"(?s)no working compiler.*leave out --compile"):
        quiet_fit(make_model("paper", n_classes=1), make_deaths(24, 3), compile=True)


def test_only_cavi_is_compiled():
    with pytest.raises(InputError, match="Leave out --compile"):
        make_model("paper").fit(make_deaths(), method="gibbs", compile=True)


@pytest.mark.slow
def test_a_compiled_fit_is_the_plain_one():
    model, deaths, before = (
        make_model("two-stage"),
        make_deaths(),
        torch._dynamo.utils.counters["stats"]["unique_graphs"],
    )
    assert_same_results(quiet_fit(model, deaths, compile=True), quiet_fit(model, deaths), 1e-6)
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] == before + 2
