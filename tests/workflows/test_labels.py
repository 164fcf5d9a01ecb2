"""Sets of allowed causes, selected labels and survey weights, against arithmetic that needs no model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import ppl_doubletree as dt
from ppl_doubletree.model.randomness import seeded
from tests.helpers import CAUSE_TREE, assert_close, make_deaths, make_model, quiet_fit
from tests.model.test_stock_pyro import continuous_draw, enumerated, marginal

pytestmark = pytest.mark.filterwarnings("ignore::ppl_doubletree.errors.FitWarning")
METHODS = {
    "cavi": {},
    "svi": {"method": "svi", "steps": 60, "draws": 400},
    "gibbs": {"method": "gibbs", "chains": 8, "warmup": 10, "draws": 60},
    "nuts": {"method": "nuts", "chains": 1, "warmup": 30, "draws": 200, "max_tree_depth": 3},
}


def with_labels(deaths, labels):
    return replace(deaths, causes=pd.Categorical(labels))


def grouped(n=96):
    """Half of d0's deaths of the causes a and b are labelled with their group."""
    deaths = make_deaths(n, 3, hide=(), signal=0.3)
    labels, target = np.asarray(deaths.causes, dtype=object), np.asarray(deaths.domains == "d0")
    return with_labels(
        deaths, np.where(target, np.where((labels != "c") & (np.arange(n) % 8 == 1), "AB", None), labels)
    )


def test_the_pyro_model_and_its_sums_agree_on_sets_and_on_selection():
    deaths = grouped()
    deaths = deaths.hide((deaths.domains == "d1") & (deaths.causes == "a"))
    problem = make_model("paper", pooling="none", labelled="selected", rule_out="a:age>100").problem(deaths)
    given = problem.spec, problem.observations
    assert problem.layout.selected == ("d1",) and (problem.observations.cause < -1).sum() == 8
    with seeded(0, torch.device("cpu")):
        values = continuous_draw(given)
    assert_close(marginal(values, given), enumerated(dt.generative_model, values, given), 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_with_no_answers_the_csmf_is_the_dirichlets(method):
    """In x, 30 deaths are a or b, and 10 must be c. In y, 20 labelled deaths were selected, and 20 must be c."""
    labels = ["ab"] * 30 + [None] * 10 + ["a"] * 15 + ["b"] * 5 + [None] * 20
    frame = pd.DataFrame({"domain": ["x"] * 40 + ["y"] * 40, "cause": labels, "s": np.nan, "t": [0, 1] * 40})
    frame["age"] = np.where(frame.cause.isna(), 1, 50)
    frame.loc[frame.domain == "x", "t"] = np.nan
    deaths = dt.Deaths.from_frame(frame, covariates=["age"])
    model = dt.DoubleTree(None, CAUSE_TREE, 1, preset="paper", rule_out=["ab:age<12"], labelled="selected")
    fit = model.fit(deaths, **METHODS[method])
    table = fit.csmf().set_index(["domain", "cause"])
    assert_close(table["mean"]["x", "c"], 11 / 43, 0.015)
    assert table.sd["x", "c"] == pytest.approx(np.sqrt(11 * 32 / 43**2 / 44), rel=0.2)
    assert_close(table["mean"]["y"], (np.array([15, 5, 0]) + 20 * np.array([1, 1, 21]) / 23) / 40, 0.015)
    assert table.sd["y", "c"] == pytest.approx(0.078, rel=0.2)  # the sd of a Beta(20, 20) times a Beta(21, 2)
    for own in (fit, fit.predict(deaths.take(np.arange(40)))):
        assert own.probabilities().c[:40].tolist() == [0] * 30 + [1] * 10


@pytest.mark.parametrize("preset", ["robust", "two-stage", "paper"])
def test_a_group_limits_its_deaths_under_every_preset_and_hiding_forgets_it(preset):
    deaths, model = grouped(), make_model(preset)
    fit, inside = quiet_fit(model, deaths, dtype="float32"), np.asarray(deaths.causes == "AB")[deaths.domains == "d0"]
    assert inside.sum() == 8 and ((fit.probabilities().c == 0) == inside).all()
    assert preset != "paper" or fit.elbo().diff().min() > -1e-3
    assert model.problem(model.resolve_labels(deaths).hide("d0")).spec.allowed is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule_out": "a"}, "cannot be read"),
        ({"rule_out": "z:sex=m"}, "no cause 'z'"),
        ({"rule_out": "a:sex=male"}, "no value of sex 'male'"),
        ({"rule_out": "a:sex<m"}, "only use = or !="),
        ({"rule_out": "a:age=old"}, "needs a number"),
        ({"rule_out": "a:height>2"}, "no column 'height'"),
        ({"rule_out": "a:sex=m"}, "forbids the given cause of 'i"),
        ({"labelled": "some"}, "Choose from"),
        ({"keep_labels": "z"}, "no cause to keep 'z'"),
        ({"weight_column": "sex"}, "holds text"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(dt.InputError, match=message):
        make_model("paper", **options).problem(make_deaths())


def weighted(deaths, weight):
    return replace(deaths, covariates=deaths.covariates.assign(w=weight))


def test_bad_weights_and_methods_that_cannot_use_them_are_refused():
    deaths, model = make_deaths(), make_model("paper", weight_column="w")
    with pytest.raises(dt.InputError, match="not positive for 'i3', 'i4'"):
        model.fit(weighted(deaths, [1, 1, 1, 0, np.nan] + [1] * 115))
    with pytest.raises(dt.InputError, match="--method cavi"):
        model.fit(weighted(deaths, 1.0), method="nuts")
    with pytest.raises(dt.InputError, match="no weights"):
        dt.evaluate(model, weighted(deaths, 1.0))


def test_equal_weights_change_nothing_and_known_causes_give_the_survey_estimate():
    deaths, plain = make_deaths(1200, 4), make_model("two-stage", n_classes=1, csmf_prior=0.01, strata="sex")
    weight = np.where(
        deaths.domains == "d1", np.random.default_rng(0).gamma(2, 50, 1200) * (1 + (deaths.causes == "a")), 7
    )
    model = make_model("two-stage", n_classes=1, csmf_prior=0.01, strata="sex", weight_column="w")
    first, second = (quiet_fit(own, weighted(deaths, weight)).csmf().set_index("domain") for own in (plain, model))
    assert_close(first.drop("d1")[["mean", "sd"]], second.drop("d1")[["mean", "sd"]], 1e-3)
    own, marks = weight[deaths.domains == "d1"], pd.get_dummies(deaths.causes[deaths.domains == "d1"]).to_numpy()
    mean = own @ marks / own.sum()
    assert_close(second["mean"]["d1"], mean, 1e-3)
    np.testing.assert_allclose(second.sd["d1"], np.sqrt(own**2 @ (marks - mean) ** 2) / own.sum(), rtol=0.02)


def test_whole_number_weights_act_as_repeated_deaths():
    deaths = make_deaths(4800, 6, signal=0.8, classes=1)
    weight = np.where(~deaths.labelled & (np.arange(4800) // 4 % 3 == 0), 4, 1)
    how = {"n_classes": 1, "csmf_prior": 0.5}
    fit = quiet_fit(make_model("two-stage", **how, weight_column="w"), weighted(deaths, weight))
    repeated = quiet_fit(make_model("two-stage", **how), deaths.take(np.repeat(np.arange(4800), weight)))
    once = weight[~deaths.labelled] @ fit.probabilities().to_numpy() / weight[~deaths.labelled].sum()
    own, exact = (table.csmf().query("domain == 'd0'") for table in (fit, repeated))
    assert_close(own["mean"], exact["mean"], 0.01)
    assert np.abs(once - exact["mean"]).max() > 0.05 and (own.sd > exact.sd).all()
