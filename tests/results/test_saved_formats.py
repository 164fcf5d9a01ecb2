"""Fits saved by earlier releases. The files are never regenerated."""

from pathlib import Path

import pytest

import ppl_doubletree as dt
from ppl_doubletree.results.storage import FORMAT_VERSION
from tests.helpers import assert_close

SAVED = Path(__file__).parent / "saved"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_fit_of_each_format_opens_and_still_predicts_its_own_deaths(version):
    fit = dt.load(SAVED / f"format_{version}.nc")
    deaths = dt.read_deaths(SAVED / "simulated_targets.csv", covariates=["age", "sex"])
    assert fit.options.preset == "robust" and fit.diagnostics["calibration"]["regression_weight"] > 0
    predicted = fit.predict(deaths)
    assert_close(predicted.probabilities(), fit.probabilities(), 1e-3)
    for column in ("mean", "lower", "upper"):
        assert_close(predicted.csmf(by_stratum=True)[column], fit.csmf(by_stratum=True)[column], 1e-3)
