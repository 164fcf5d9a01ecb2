import subprocess
import sys

import arviz
import matplotlib
import numpy as np
import pytest
from scipy.special import expit

from ppl_doubletree import InputError
from ppl_doubletree.results.arviz_export import datasets
from tests.helpers import VARIANTS, assert_close, make_deaths, make_model, quiet_fit

matplotlib.use("Agg")
DEATHS = make_deaths(240, 6, signal=0.9, follow_ups=2)


@pytest.fixture(scope="module")
def cavi():
    return quiet_fit(make_model("two-stage"), DEATHS, draws=4000)


@pytest.fixture(scope="module")
def svi():
    return quiet_fit(make_model("paper"), DEATHS, method="svi", steps=20, draws=100, max_sweeps=50)


def test_cavis_draws_have_the_corrected_spread(cavi):
    draws, table = datasets(cavi)["posterior"].csmf, cavi.csmf()
    assert draws.dims == ("chain", "draw", "domain", "cause")
    assert_close(draws.sum("cause"), np.ones(draws.shape[:3]))
    assert (table.sd / cavi.csmf(raw=True).sd).max() > 1.3
    assert_close(draws.mean(("chain", "draw")).values.ravel(), table["mean"], 0.01)
    assert_close(draws.std(("chain", "draw")).values.ravel() / table.sd, np.ones(len(table)), 0.06)


def test_cavis_other_draws_have_the_moments_of_q():
    fit = quiet_fit(make_model("paper", **VARIANTS["everything"]), DEATHS, draws=4000, max_sweeps=20)
    posterior, tables, over = datasets(fit)["posterior"], fit.tables, ("chain", "draw")
    assert posterior.stratum.values.tolist() == ["all", "sex=f", "sex=m"]
    effects = ("covariate_effect", "weight_effect", "reporting_offset", "dependence_effect")
    for name in ("profile_logit", "stick_logit", *effects):
        mean, sd = tables[f"{name}_mean"], tables[f"{name}_sd"]
        assert np.abs((posterior[name].mean(over) - mean) / sd).max() < 0.08, name
        assert np.abs(posterior[name].std(over) / sd - 1).max() < 0.15, name
    assert_close(posterior.class_weight.mean(over), tables.class_weight, 0.02)
    assert_close(posterior.slab.mean(over), tables.slab_probability, 0.04)


def test_pointwise_likelihoods_match_a_plain_sum(svi):
    groups = svi.to_arviz(DEATHS)
    draw, found = groups["posterior"].isel(chain=0, draw=7), groups["log_likelihood"].deaths[0, 7]
    assert found.death.values.tolist() == DEATHS.ids.tolist()
    for row in range(0, 240, 7):
        own, answers = draw.sel(domain=DEATHS.domains[row]), DEATHS.answers[row]
        yes = expit(own.profile_logit.values)
        likelihood = np.where(answers < 0, 1, np.where(answers == 1, yes, 1 - yes)).prod(-1)
        joint = own.csmf * (own.class_weight.values * likelihood).sum(1)
        expected = joint.sel(cause=DEATHS.causes[row]) if DEATHS.labelled[row] else joint.sum()
        assert_close(found[row], np.log(expected))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_summary_forest_and_loo_work():
    fit = quiet_fit(make_model("paper", n_classes="auto", max_classes=2), DEATHS, draws=200, max_sweeps=50)
    data = fit.to_arviz(DEATHS)
    assert "csmf[d0, a]" in arviz.summary(data, var_names=["csmf"]).index
    arviz.plot_forest(data, var_names=["csmf"], coords={"domain": ["d0"]}, combined=True)
    in_sample = float(data["log_likelihood"]["deaths"].sum("death").mean())
    loo = arviz.loo(data)
    assert 1.1 * in_sample < (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) < in_sample


def test_other_deaths_are_refused(svi):
    with pytest.raises(InputError, match="not the deaths that were fitted"):
        svi.to_arviz(DEATHS.hide("d1"))


def test_a_saved_fit_is_exported_without_torch(cavi, tmp_path):
    cavi.save(tmp_path / "fit.nc")
    code = (
        "import sys, ppl_doubletree as dt; from ppl_doubletree.results.arviz_export import datasets; "
        "datasets(dt.load(sys.argv[1])); sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "fit.nc"], check=True)
