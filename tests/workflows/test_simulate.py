import random

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.special import expit

from ppl_doubletree import DoubleTree, InputError, Tree, simulate
from tests.helpers import CAUSE_TREE, DOMAIN_TREE, assert_close

SMALL = {"domain_tree": DOMAIN_TREE, "cause_tree": CAUSE_TREE, "symptoms": 3}


def assert_share(observed, expected):
    """The mean of some yes/no outcomes is within 4.5 standard errors of the mean of their probabilities."""
    expected = np.broadcast_to(expected, np.shape(observed))
    error = np.sqrt((expected * (1 - expected)).sum(0)) / len(observed)
    assert (np.abs(np.mean(observed, 0) - expected.mean(0)) <= 4.5 * error + 1e-12).all()


def test_the_demo_is_labelled_as_simulated_and_its_causes_can_be_recovered():
    deaths, domain_tree, cause_tree, truth = simulate(3)
    assert "simulated" in deaths.notes[0]
    assert deaths.labelled.all()
    assert (len(deaths), len(deaths.symptoms), len(cause_tree.leaves)) == (3000, 30, 8)
    assert truth.profile.sel(cause="Malaria", symptom="fever").min() > 0.5
    fit = DoubleTree(domain_tree, cause_tree, preset="two-stage").fit(deaths.hide("Testville"), restarts=2)
    assert_close(fit.csmf().query("domain == 'Testville'")["mean"], truth.csmf.sel(domain="Testville"), 0.06)


def test_the_seed_decides_the_draw_and_the_callers_random_state_is_left_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first, again, other = (simulate(seed, n_deaths=20) for seed in (1, 1, 2))
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all() and before[2] == random.getstate()
    assert first.deaths.to_frame().equals(again.deaths.to_frame()) and first.truth.equals(again.truth)
    assert not first.deaths.to_frame().equals(other.deaths.to_frame())


def test_deaths_follow_the_reported_truth_across_chunks(monkeypatch):
    monkeypatch.setattr("ppl_doubletree.workflows.simulate.draw._CHUNK_ANSWERS", 9000)
    deaths, _, _, truth = simulate(0, **SMALL, n_deaths=8000, missing=0.2, n_classes={"a": 3, "b": 1}, csmf_prior=5)
    assert_share(deaths.answers < 0, 0.2)
    assert (truth.class_weight.sel(cause="b", **{"class": 1}) == 1).all()
    for domain in DOMAIN_TREE.leaves:
        for cause in CAUSE_TREE.leaves:
            true = truth.sel(domain=domain, cause=cause)
            assert_share((deaths.causes == cause)[deaths.domains == domain], true.csmf.item())
            answers = deaths.answers[(deaths.domains == domain) & (deaths.causes == cause)]
            answers = answers[(answers >= 0).all(1)]
            assert_share(answers, true.class_weight.values @ true.profile.values)
            assert_share(answers.all(1), true.class_weight.values @ true.profile.values.prod(1))


def test_fixed_values_are_kept_and_matched_by_label():
    csmf = xr.DataArray([0.0, 0.25, 0.75], coords={"cause": ["c", "a", "b"]})
    given = {"csmf": csmf, "profile": [0, 1, 0.5], "class_weight": [0.2, 0.3, 0.5]}
    deaths, _, _, truth = simulate(**SMALL, n_deaths={"d1": 900, "d3": 100}, n_classes=3, truth=given)
    assert deaths.domains.value_counts().to_dict() == {"d1": 900, "d3": 100}
    assert_share(deaths.causes == "b", 0.75)
    assert "c" not in deaths.causes.categories
    assert_share(deaths.answers, [0, 1, 0.5])
    assert_close(truth.class_weight.sel(cause="a", domain="d2"), [0.2, 0.3, 0.5])
    assert "slab" not in truth


def test_a_truth_can_be_given_back():
    first = simulate(1, **SMALL, n_deaths=5, n_classes="sparse", reporting_offsets=True).truth
    xr.testing.assert_allclose(
        simulate(2, **SMALL, n_deaths=5, n_classes="sparse", reporting_offsets=True, truth=first).truth, first
    )


def test_effects_act_on_the_coded_covariates_and_on_parents():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"domain": "d0", "age": rng.normal(50, 10, 20_000), "sex": rng.choice(["f", "m"], 20_000)})
    truth = {
        "csmf": [[1, 0, 0], [0, 1, 0]],
        "profile": [[0.5, 0.5, 0.5, 1], [0.5, 0.5, 0.5, 0]],
        "stick_logit": 0.3,
        "covariate_effect": [[0], [1.5], [0], [0]],
        "weight_effect": -2,
        "reporting_offset": [0, 0, 1, 0],
        "dependence_effect": 3,
    }
    options = {"strata": "sex", "reporting_offsets": True, "parents": {"s1": "s3"}, "symptoms": 4}
    deaths = simulate(**SMALL | options, covariates=frame, truth=truth).deaths
    age, answers = ((frame.age - frame.age.mean()) / frame.age.std()).to_numpy(), deaths.answers
    assert ((deaths.causes == "a") == (frame.sex == "f")).all()
    logits = np.column_stack([3 * (answers[:, 2] - 0.5), 1.5 * age, np.ones_like(age), 0.3 - 2 * age])
    for part in (age > 0, age < 0, answers[:, 2] == 0):
        assert_share(answers[part][:, [0, 1, 3]], expit(logits[part][:, [0, 1, 3]]))
    assert_share(answers[:, 2], expit(1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seed": -1}, "seed"),
        ({"n_deaths": 2.5}, "n_deaths"),
        ({"n_deaths": {"nowhere": 5}}, "nowhere"),
        ({"n_deaths": 0}, "number of deaths"),
        ({"missing": 5}, "share from 0 to 1"),
        ({"symptoms": 0}, "symptoms"),
        ({"cause_tree": "causes.csv"}, "must be Trees"),
        ({"n_classes": "auto"}, "Give a number"),
        ({"covariates": ["age"]}, "data frame"),
        ({"parents": {"s1": "s2", "s2": "s1"}}, "cycle"),
        ({"truth": {"csmf": [0.5, 0.4, 0.3]}}, "sum to 1"),
        ({"truth": {"csmf": [0.5, 0.5]}}, r"cause \(3\)"),
        ({"truth": {"profile": 1.2}}, "probabilities"),
        ({"truth": {"weight_effect": 1}}, "cannot fix 'weight_effect'"),
        ({"truth": {"class_weight": [0.5, 0.5]}, "n_classes": {"a": 1}}, "class that its cause lacks"),
        ({"domain_tree": Tree.star("xy"), "truth": {"slab": 0.5}}, "0 or 1"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(**SMALL | arguments)
