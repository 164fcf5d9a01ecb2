"""Saved fits in whichever ArviZ is installed. It needs no torch, so `make test-arviz` runs it under ArviZ 1.x too."""

import os
from dataclasses import replace
from pathlib import Path

import arviz
import matplotlib
import numpy as np
import pytest
import xarray as xr

import ppl_doubletree as dt
from ppl_doubletree.results.arviz_export import convert, datasets

matplotlib.use("Agg")
SAVED = Path(__file__).parent / "saved" / "format_1"


def test_this_is_the_arviz_that_was_asked_for():
    if "ARVIZ_MAJOR" not in os.environ:
        pytest.skip("make test-arviz asks for one")
    assert arviz.__version__.split(".")[0] == os.environ["ARVIZ_MAJOR"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["paper", "nuts"])
def test_a_saved_fit_can_be_summarised_and_plotted(name):
    fit = dt.load(SAVED / f"{name}.nc")
    data = fit.to_arviz()
    assert isinstance(data, arviz.InferenceData if arviz.__version__.startswith("0.") else xr.DataTree)
    assert ("sample_stats" in data) == (name == "nuts")
    summary = arviz.summary(data, var_names=["csmf"], round_to=6)
    assert list(summary.index) == [f"csmf[{row.domain}, {row.cause}]" for row in fit.csmf().itertuples()]
    np.testing.assert_allclose(summary["mean"].astype(float), fit.csmf()["mean"], atol=0.02)
    arviz.plot_forest(data, var_names=["csmf"], coords={"domain": ["d0"]}, combined=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_loo_reads_the_pointwise_likelihoods():
    def likelihood(posterior):
        """Of one death from each cause in d1, were there no symptoms."""
        own = posterior.csmf.sel(domain="d1", stratum="all", drop=True).rename(cause="death")
        return {"log_likelihood": xr.Dataset({"deaths": np.log(own)})}

    groups = datasets(dt.load(SAVED / "paper.nc"), likelihood)
    loo = arviz.loo(convert(groups))
    harmonic_means = -np.log(np.exp(-groups["log_likelihood"].deaths).mean(("chain", "draw")))
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(
        float(harmonic_means.sum()), abs=0.1
    )


@pytest.mark.filterwarnings("ignore")
def test_compare_reads_eps_leave_one_out_densities():
    fit, density = dt.load(SAVED / "paper.nc"), -np.random.default_rng(0).gamma(9, size=200)

    def loo(left_out):
        found = xr.Dataset({"log_density": ("fitted_death", left_out), "fitted_log_density": ("fitted_death", density)})
        return replace(fit, groups={"leave_one_out": found}).loo()

    ranked = arviz.compare({"worse": loo(1.1 * density), "better": loo(density - 0.05)})
    assert list(ranked.index) == ["better", "worse"] and "elpd_loo" in str(loo(density))
    assert float(ranked["p_loo" if "p_loo" in ranked else "p"]["better"]) == pytest.approx(10)
