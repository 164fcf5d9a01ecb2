"""Fits saved by earlier releases. The files are never regenerated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ppl_doubletree as dt
from ppl_doubletree.results.storage import FORMAT_VERSION
from tests.helpers import assert_close
from tests.results.save_fits import SAVED, new_deaths, predictions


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
    with xr.open_datatree(path, engine="h5netcdf") as stored:
        assert fit.tables.equals(stored.to_dataset())
        for name, group in stored.children.items():  # a migration may rename what it keeps, and add empty arrays
            kept = [array.values for array in fit.groups[name].values() if array.size]
            np.testing.assert_equal(kept, [array.values for array in group.data_vars.values() if array.size])
    expected = pd.read_csv(path.with_suffix(".csv"), index_col=[0, 1, 2]).value
    assert_close(predictions(fit, new_deaths(path.stem)).loc[expected.index], expected, 1e-6)
    assert "csmf" in fit.to_arviz().posterior
    if path.parent.name != f"format_{FORMAT_VERSION}":  # other tests save fits of the present format
        fit.save(tmp_path / "again.nc")
        assert dt.load(tmp_path / "again.nc") == fit
