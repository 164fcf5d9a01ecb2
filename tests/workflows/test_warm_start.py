import numpy as np
import pytest
import xarray as xr

from ppl_doubletree import InputError, load
from ppl_doubletree.cavi.updates.class_weights import slab_probability, stick_logits
from ppl_doubletree.cavi.updates.profiles import profile_logits
from ppl_doubletree.workflows.warm_start import warm_start
from tests.helpers import VARIANTS, assert_close, assert_same_results, make_deaths, make_model, quiet_fit

FIXED = {"stick_variance": 2.0, "profile_variance": 2.0, "effect_variance": 0.5}
DEATHS = make_deaths(96, 10, follow_ups=1)


@pytest.fixture(scope="module")
def earlier():
    return quiet_fit(make_model("two-stage", **FIXED), DEATHS, tolerance=1e-12)


@pytest.mark.parametrize(
    ("preset", "options"),
    [
        ("paper", {}),
        ("two-stage", {}),
        ("two-stage", {"n_classes": "sparse", "max_classes": 2}),
        ("two-stage", {"n_classes": "auto", "max_classes": 2}),
        ("paper", VARIANTS["everything"]),
    ],
)
def test_a_converged_fit_stays_where_it_is(preset, options, tmp_path):
    model = make_model(preset, **FIXED, **options)
    cold = quiet_fit(model, DEATHS, tolerance=1e-11, correct_intervals=False)
    cold.save(tmp_path / "fit.nc")
    warm = quiet_fit(model, DEATHS, start=load(tmp_path / "fit.nc"), tolerance=1e-11, correct_intervals=False)
    assert_same_results(warm, cold, 1e-3)
    assert_close(warm.elbo().iloc[-1], cold.elbo().iloc[-1], 1e-3)
    assert_close(warm.class_counts(), cold.class_counts())
    if preset == "paper" and model.options.joint:  # under q(Y) q(Z), a warm start finds r afresh
        assert_close(warm.elbo()[0], cold.elbo().iloc[-1], 1e-5)


def test_given_values_are_matched_by_name(earlier):
    values = earlier.tables.isel(cause=[2, 0, 1], symptom=slice(None, None, -1), domain=[1, 3, 0, 2])
    values = values.assign(slab_probability=values.slab_probability.clip(0.3))
    spec, state, _ = warm_start(make_model("two-stage", **FIXED).problem(DEATHS), values)
    assert_close(profile_logits(spec, state).mean[0], earlier.tables.profile_logit_mean, 1e-3)
    assert_close(stick_logits(spec, state).mean[0].transpose(0, 1), earlier.tables.stick_logit_mean, 1e-3)
    assert_close(slab_probability(spec, state)[0].T, earlier.tables.slab_probability.clip(0.3), 1e-5)
    assert_close(state.csmf[0, :, 0], 1 + 24 * earlier.tables.csmf_mean[:, 0])


def test_the_start_decides_the_class_labels(earlier):
    swapped = earlier.tables.profile_logit_mean.assign_coords({"class": [2, 1]})
    fit = quiet_fit(make_model("two-stage", **FIXED), DEATHS, start={"profile_logit_mean": swapped})
    assert_close(fit.tables.profile, earlier.tables.profile[:, ::-1], 0.01)


def test_a_fit_with_fewer_symptoms_is_used_as_far_as_it_goes(earlier):
    spec, state, _ = warm_start(make_model("two-stage").problem(make_deaths(96, 12)), earlier)
    expected = np.pad(earlier.tables.profile_logit_mean, [(0, 0), (0, 0), (0, 2)])
    assert_close(profile_logits(spec, state).mean[0], expected, 1e-3)


def test_the_new_models_fixed_values_win(earlier):
    model = make_model("two-stage", stick_variance=0.3, pooling="complete")
    fit = quiet_fit(model, DEATHS, start=earlier, max_sweeps=2)
    assert_close(fit.tables.stick_variance, [0.3] * 3)
    assert (fit.domain_groups() == 1).all().all()


@pytest.mark.parametrize(
    ("options", "spoil", "message"),
    [
        ({}, lambda logits: "fit.nc", "start must be a Fit"),
        ({}, lambda logits: {"profile_logit_mean": logits.values}, "labelled arrays"),
        ({"n_classes": 3}, lambda logits: {"profile_logit_mean": logits}, "has 2 classes and the model has 3"),
        ({}, lambda logits: {"profile_logit_mean": logits.isel(cause=0)}, "needs the dimensions"),
        ({}, lambda logits: {"profile_logit_mean": xr.DataArray(logits.values, dims=logits.dims)}, "shares no cause"),
        ({"n_classes": "sparse", "max_classes": 2}, lambda logits: logits.to_dataset(), "from a sparse fit"),
    ],
)
def test_a_start_that_cannot_be_used_is_explained(earlier, options, spoil, message):
    with pytest.raises(InputError, match=message):
        make_model("two-stage", **options).fit(DEATHS, start=spoil(earlier.tables.profile_logit_mean))


def test_classes_counted_from_zero_are_not_silently_dropped(earlier):
    logits = earlier.tables.profile_logit_mean.assign_coords({"class": [0, 1]})
    with pytest.raises(InputError, match="each class from 1"):
        warm_start(make_model("two-stage").problem(DEATHS), {"profile_logit_mean": logits})
