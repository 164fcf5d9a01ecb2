"""Each example of the gallery recovers its simulated truth."""

import re
from pathlib import Path

import numpy as np
import pytest

import ppl_doubletree as dt
from examples import csmf_by_age, horseshoe, physicians, pitman_yor, smooth_months
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::ppl_doubletree.errors.FitWarning")


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[1] / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_an_example_is_short_and_uses_public_names(path):
    text = path.read_text("utf-8")
    assert len(text.splitlines()) <= 40
    assert re.findall(r"(?:import|from) ppl_doubletree.*", text) == ["import ppl_doubletree as dt"]
    assert set(re.findall(r"\bdt\.(\w+)", text)) <= set(dt.__all__)


def errors(table, truth):
    """The mean absolute error, and the share of intervals that hold the truth."""
    truth = np.ravel(truth)
    return np.abs(table["mean"] - truth).mean(), ((table.lower <= truth) & (truth <= table.upper)).mean()


def test_the_horseshoe_finds_the_tell_tale_symptoms():
    deaths = horseshoe.simulate(0).hide("target")
    fit, plain = horseshoe.MODEL.fit(deaths), dt.DoubleTree(n_classes=1, preset="two-stage").fit(deaths)
    error, plain_error = (np.abs(f.tables.profile_logit_mean[:, 0] - horseshoe.TRUTH).mean() for f in (fit, plain))
    assert error < 0.75 * plain_error
    local, telling = np.log(fit.groups["new_sites"].local_scale).mean(["chain", "draw"]).values, horseshoe.TRUTH > 0
    assert (local[telling] > np.quantile(local[~telling], 0.95)).all()


def test_smooth_months_follow_the_season():
    deaths = smooth_months.simulate(0)
    fit, plain = smooth_months.MODEL.fit(deaths), dt.DoubleTree(n_classes=1, preset="two-stage").fit(deaths)
    (error, covered), (plain_error, _) = (errors(each.csmf(), smooth_months.TRUTH) for each in (fit, plain))
    assert error < 0.85 * plain_error and covered >= 0.85


def test_the_trend_with_age_is_found_and_lent_to_the_target():
    deaths = csmf_by_age.simulate(0)
    fit = csmf_by_age.MODEL.fit(deaths)
    trend = fit.groups["new_sites"].trend
    assert_close((trend - trend.mean("cause")).mean(["chain", "draw"]), csmf_by_age.TREND, 0.08)
    plain = dt.DoubleTree(n_classes=1, preset="two-stage", strata=["age"]).fit(deaths)
    (error, covered), (plain_error, _) = (
        errors(each.csmf(by_stratum=True).query("domain == 'target'"), csmf_by_age.TRUTH[2]) for each in (fit, plain)
    )
    assert error < plain_error and covered >= 0.75


def test_pitman_yor_finds_each_causes_number_of_classes():
    fit = pitman_yor.MODEL.fit(pitman_yor.simulate(0))
    assert fit.class_counts().idxmax(axis=1).to_dict() == pitman_yor.TRUTH
    assert set(fit.new_sites().site) == {"discount", "concentration"}


def test_physicians_grades_give_the_csmf_with_no_label():
    found = []
    for seed in range(10):
        deaths, table = physicians.simulate(seed)
        fit = dt.DoubleTree(profile_prior=table, profile_prior_worth=physicians.WORTH).fit(deaths)
        found.append(errors(fit.csmf(), physicians.TRUTH))
    error, covered = np.mean(found, 0)
    assert error < 0.03 and covered >= 0.85
