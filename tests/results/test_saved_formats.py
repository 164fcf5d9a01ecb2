"""Fits saved by earlier releases. The files are never regenerated."""

import h5py
import numpy as np
import pandas as pd
import pytest

import ppl_doubletree as dt
from ppl_doubletree.results.storage import FORMAT_VERSION
from tests.helpers import assert_close
from tests.results.save_fits import SAVED, new_deaths, predictions

MIGRATED_MOST = ("robust_regression", "two_stage_everything", "nuts")


def arrays_in(group):
    """The variables of a netCDF group, without its bare dimensions."""
    arrays = {name: item for name, item in group.items() if isinstance(item, h5py.Dataset) and item.size}
    found = {name: item for name, item in arrays.items() if b"not a netCDF variable" not in item.attrs.get("NAME", b"")}
    return {name: (item.asstr() if item.dtype == object else item)[()] for name, item in found.items()}


def test_the_first_saved_fit_opens_and_still_predicts_its_own_deaths():
    fit = dt.load(SAVED / "format_1.nc")
    deaths = dt.read_deaths(SAVED / "simulated_targets.csv", covariates=["age", "sex"])
    assert fit.options.preset == "robust" and fit.diagnostics["calibration"]["regression_weight"] > 0
    predicted = fit.predict(deaths)
    assert_close(predicted.probabilities(), fit.probabilities(), 1e-3)
    for column in ("mean", "lower", "upper"):
        assert_close(predicted.csmf(by_stratum=True)[column], fit.csmf(by_stratum=True)[column], 1e-3)


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("format_*/*.nc")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_each_kind_of_saved_fit_opens_whole_and_predicts_as_it_did(path, tmp_path):
    fit = dt.load(path)
    with h5py.File(path) as stored:  # without xarray, which takes a second for each file
        groups = {name: item for name, item in stored.items() if isinstance(item, h5py.Group)}
        for loaded, group in [(fit.tables, stored), *((fit.groups[name], item) for name, item in groups.items())]:
            for name, array in arrays_in(group).items():
                kept = loaded[name if name in loaded.variables else name.replace("_variance", "_sigma2")]  # format 1
                np.testing.assert_equal(kept.values, array)
    expected = pd.read_csv(path.with_suffix(".csv"), index_col=[0, 1, 2]).value
    assert_close(predictions(fit, new_deaths(path.stem)).loc[expected.index], expected, 1e-6)
    assert "csmf" in fit.to_arviz().posterior
    if path.parent.name != f"format_{FORMAT_VERSION}" and path.stem in MIGRATED_MOST:  # other tests save the rest
        fit.save(tmp_path / "again.nc")
        assert dt.load(tmp_path / "again.nc") == fit
