"""The gradient steps for dense effects, against the closed-form sweeps that the oracle checks."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from ppl_doubletree.cavi.intervals.information import Linearised
from ppl_doubletree.cavi.schedule.loop import ascend
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.state import blank_state
from ppl_doubletree.cavi.updates.sweep import Stage, sweep
from tests.helpers import assert_close, make_deaths, make_model, quiet_fit, random_state

EVERYTHING = {"dependence": "all", "reporting_offsets": True, "covariates": ["age"]}


def stages(deaths, **options):
    problem = make_model("paper", **{**EVERYTHING, **options}).problem(deaths)
    assert problem.spec.dense
    specs = problem.spec, replace(problem.spec, dense=False)
    return [Stage(spec, make_chunks(spec, [problem.observations])) for spec in specs]


def test_every_earlier_answer_is_a_parent():
    deaths = make_deaths(hide=())
    layout = make_model("paper", dependence="all").problem(deaths).layout
    order = np.array(deaths.symptoms)[np.argsort(-(deaths.answers == 1).sum(0), kind="stable")].tolist()
    assert [list(parents) for parents in layout.parents] == [order[: order.index(name)] for name in layout.symptoms]


def test_the_elbo_and_the_information_are_the_closed_forms_and_the_slopes_are_their_derivatives():
    dense, solved = stages(make_deaths(60, 5))
    state = random_state(dense.spec, batch=2)
    swept, expected = sweep(dense, state), sweep(solved, state)
    assert_close(swept.elbo, expected.elbo)
    for name in ("profile_sigma2", "shared_effect_sigma2", "csmf", "stick_mean"):
        assert_close(getattr(swept.state, name), getattr(expected.state, name), label=name)

    def deaths_part(step):
        found = sweep(solved, state._replace(shared_effect_mean=state.shared_effect_mean + step)).statistics
        return found.labelled_bound.sum(1) + found.unlabelled_bound

    step = 1e-6 * random_state(dense.spec, 1, 2).shared_effect_mean
    assert_close((swept.statistics.profiles.shared * step).sum((1, 2)), (deaths_part(step) - deaths_part(-step)) / 2)

    first, second = (Linearised(stage.spec, state.member(0), stage.chunks) for stage in (dense, solved))
    assert_close(first.profile_information().precision, second.profile_information().precision)
    direction = {"profile": torch.ones(1, *first.shape("profile")).double().cumsum(-1)}
    held = {name: torch.zeros(1, *second.shape(name)).double() for name in ("shared", "tree")}
    assert_close(first.missing(direction)["profile"], second.missing(direction | held)["profile"], 1e-8)


@pytest.mark.parametrize("accelerate", [True, False])
def test_the_steps_never_lower_the_elbo_and_end_at_a_fixed_point_of_the_closed_forms(accelerate):
    dense, solved = stages(make_deaths(240, 6, follow_ups=2, classes=1), n_classes=1)
    run = ascend(dense, blank_state(dense.spec, 1), 1e-10, 1500, accelerate)
    assert run.converged.all() and (run.trace.diff() >= 0).all()
    after = ascend(solved, run.state, 1e-10, 20)
    assert after.trace[0, -1] - run.trace[0, -1] < 0.01
    assert_close(after.state.shared_effect_mean, run.state.shared_effect_mean, 0.01)


@pytest.mark.slow
def test_the_fit_agrees_with_nuts_on_the_same_pyro_model():
    deaths = make_deaths(300, 8, follow_ups=1, classes=1, signal=1.5, domains=("d0", "d1", "d2"))
    variances = {"effect_variance": {"dependence": 0.5, "offset": 0.1}, "profile_variance": 1.0}
    model = make_model("paper", domain_tree=None, n_classes=1, dependence="all", reporting_offsets=True, **variances)
    cavi = quiet_fit(model, deaths)
    exact = quiet_fit(model, deaths, method="nuts", chains=1, warmup=60, draws=120, max_tree_depth=4)
    ours, theirs = cavi.effects(), exact.effects()
    assert abs(ours.dependence_effect_mean).max() > 2
    for name in ("dependence_effect", "reporting_offset"):
        assert (abs(ours[f"{name}_mean"] - theirs[f"{name}_mean"]) < 0.7 * theirs[f"{name}_sd"] + 0.01).all(), name
    assert (abs(cavi.csmf()["mean"] - exact.csmf()["mean"]) < 0.7 * exact.csmf().sd).all()


@pytest.mark.parametrize("preset", ["paper", "two-stage"])
def test_a_fit_with_classes_predicts_its_own_deaths(preset):
    deaths = make_deaths(200, follow_ups=2)
    fit = quiet_fit(make_model(preset, **EVERYTHING), deaths, tolerance=1e-7)
    again = fit.predict(deaths.take(~deaths.labelled))
    assert_close(again.probabilities(), fit.probabilities(), 0.01)
    np.testing.assert_allclose(again.csmf().sd, fit.csmf().sd, rtol=0.15)
