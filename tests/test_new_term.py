"""A term declares everything about itself: this file's fits by every method, with no change to the package."""

from typing import ClassVar

import numpy as np
import pytest

import ppl_doubletree as dt
from ppl_doubletree.model.terms import TERMS, Term
from tests.helpers import assert_close, deaths_of, quiet_fit

TRUTH = np.array([1.5, -1.5, 0.0])
SETTINGS = {
    "cavi": {},
    "ep": {},
    "gibbs": {"chains": 2, "warmup": 30, "draws": 60, "thin": 1},
    "svi": {"steps": 80, "draws": 100},
    "nuts": {"chains": 1, "warmup": 30, "draws": 40, "max_tree_depth": 4},
}


class Drift(Term):
    """Each symptom's logit moves in a straight line over the domains, as it might if they were years."""

    name, variance, reads = "drift", "drift", "domain"
    axes: ClassVar = {"drift": "symptom | slope"}

    def present(self):
        return True

    def sizes(self):
        return {"slope": 1}

    def lengths(self):
        return self.spec.csmf_prior.new_ones(1)

    def features(self, deaths):
        return (deaths.domain - 1).to(self.spec.dtype)[..., None, None]

    def shift(self, effect, draw, cause, deaths):
        return effect[draw][..., 0] * self.features(deaths)[..., 0]


@pytest.fixture(autouse=True)
def listed():
    TERMS.append(Drift)
    yield
    TERMS.remove(Drift)


@pytest.fixture(scope="module")
def deaths():
    rng, year, cause = np.random.default_rng(0), np.arange(600) % 3, np.arange(600) // 3 % 2
    logit = (2 * cause[:, None] - 1) * np.array([1.0, 1.0, 2.0]) + np.outer(year - 1, TRUTH)
    found = deaths_of((rng.logistic(size=logit.shape) < logit).astype(np.int8), map(str, year), map(str, cause))
    return found.hide(np.arange(600) >= 540)


@pytest.mark.parametrize(
    ("method", "preset"),
    [*((method, "paper") for method in SETTINGS), ("ep", "two-stage"), ("svi", "two-stage"), ("cavi", "robust")],
)
def test_it_is_fitted_saved_exported_and_predicted_with(method, preset, deaths, tmp_path):
    model = dt.DoubleTree(
        n_classes=1, preset=preset, **({"dependence": 0, "adapt": False} if preset == "robust" else {})
    )
    quiet_fit(model, deaths, method=method, **SETTINGS[method]).save(tmp_path / "fit.nc")
    fit = dt.load(tmp_path / "fit.nc")
    mean, sd = (fit.effects()[f"drift_{part}"].values[:, 0] for part in ("mean", "sd"))
    assert (sd < 0.3).all() and (abs(mean - TRUTH) < 4 * sd).all()
    assert 0.5 < fit.tables.effect_variance.sel(effect="drift") < 4
    assert_close(fit.to_arviz().posterior.drift.mean(("chain", "draw")).values[:, 0], mean, 0.02)
    again = fit.predict(deaths.take(~deaths.labelled), keep_csmf=True)
    assert_close(again.probabilities(), fit.probabilities(), 0.01)


def test_its_variance_can_be_fixed_and_it_can_be_simulated(deaths):
    assert dt.DoubleTree(effect_variance={"drift": 0.3}).problem(deaths).spec.variances.effect[-1] == 0.3
    assert dt.simulate(symptoms=3, n_deaths=5).truth.drift.shape == (3, 1)
