"""`dt.cavi`, and the plan that a fit makes by its size."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

import ppl_doubletree as dt
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.summed_indicators import settled
from ppl_doubletree.cavi.updates.sweep import Stage, sweep
from ppl_doubletree.model.plan import Plan
from tests.cavi.bench import variant_problem
from tests.helpers import assert_close, make_deaths, make_model, quiet_fit


def test_the_pages_code_runs_and_does_what_it_says():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/stepping.md").read_text(), re.S):
        exec(block, names)
    assert (np.diff([elbo for elbo, _ in names["path"]]) > 0).all()
    problem, halved = names["problem"], names["halved"]
    plain = dt.cavi.sweep(problem, names["state"])
    assert_close(2 * (halved.csmf - 1), plain.csmf - 1)
    assert torch.equal(halved.profile_mean, plain.profile_mean)


@pytest.mark.parametrize(
    ("variant", "more"), [("base", {}), ("everything", {}), ("joint", {"joint_indicators": True})], ids=str
)
def test_steps_are_the_engines_own_sweeps_and_leave_their_state_alone(variant, more):
    problem = variant_problem(variant, **more)
    state = start = dt.cavi.init(problem)
    before, inner, classes = start.profile_mean.clone(), State(*(field[None] for field in start[:-1])), None
    stage = Stage(problem.spec, make_chunks(problem.spec, [problem.observations]), problem.options.joint)
    for _ in range(3):
        swept = sweep(stage, inner, classes)
        assert_close(dt.cavi.elbo(problem, state), swept.elbo[0])
        state, inner, classes = dt.cavi.sweep(problem, state), swept.state, swept.statistics.classes
    for name, field in settled(problem.spec, inner)._asdict().items():
        assert_close(getattr(state, name), field[0], label=name)
    assert torch.equal(start.profile_mean, before)


def test_the_cut_takes_its_two_stages_and_reaches_the_fit():
    model, deaths = make_model("two-stage", n_classes=1), make_deaths(signal=0.7)
    problem = model.problem(deaths)
    state = dt.cavi.init(problem)
    with pytest.raises(dt.InputError, match="stage=1"):
        dt.cavi.sweep(problem, state)
    for stage in [1] * 300 + [2] * 100:
        state = dt.cavi.sweep(problem, state, stage=stage)
    assert_close(state.csmf / state.csmf.sum(-1, keepdim=True), quiet_fit(model, deaths).tables.csmf_mean, 1e-3)


def test_what_a_sweep_cannot_honour_is_refused():
    with pytest.raises(dt.InputError, match="robust"):
        dt.cavi.init(dt.DoubleTree().problem(make_deaths()))
    problem = variant_problem("base")
    with pytest.raises(dt.InputError, match="Choose from: csmf"):
        dt.cavi.sweep(problem, dt.cavi.init(problem), sticks=print)


def test_the_plan_follows_the_size():
    cpu = torch.device("cpu")
    assert Plan.by_size(100, 200, 10, None, cpu, True) == Plan()
    vast = Plan.by_size(500_000, 1_000_000, 100, 2**19 + 1, cpu, True)
    assert vast.rough_float32 and vast.sample_deaths and vast.rounds > 1 and not vast.sum_indicators


def test_the_family_can_be_overridden_and_a_saved_fit_predicts_under_it(tmp_path):
    deaths = make_deaths(signal=0.7)
    summed = quiet_fit(make_model("two-stage"), deaths, max_sweeps=20)
    separate = quiet_fit(make_model("two-stage", joint_indicators=False), deaths, max_sweeps=20)
    quiet_fit(make_model("two-stage"), deaths, max_sweeps=20, plan={"sum_indicators": False}).save(tmp_path / "fit.nc")
    fit = dt.load(tmp_path / "fit.nc")
    assert summed.diagnostics["plan"]["sum_indicators"] and fit.csmf().equals(separate.csmf())
    assert not fit.predict(deaths.take(~deaths.labelled), keep_csmf=True).diagnostics["plan"]["sum_indicators"]


@pytest.mark.parametrize(
    "plan", [{"speed": 1}, {"rounds": 0}, {"rough_float32": "no"}, {"sum_indicators": True}, {"rounds": 1.5}], ids=str
)
def test_a_bad_plan_is_named(plan):
    with pytest.raises(dt.InputError, match=next(iter(plan))):
        make_model("paper").fit(make_deaths(), plan=plan)
