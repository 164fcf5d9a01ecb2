"""Changed priors and likelihood terms under Gibbs: their cost at PHMRC's size, and their agreement with NUTS.

Times are processor time. The runs are kept in .cache/*-lasting; delete those folders to start afresh.
"""

import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import ppl_doubletree as dt
from examples import measurement
from examples.horseshoe import horseshoe
from tests import changed_models as models
from tests.helpers import make_deaths, make_model
from validation.gibbs_designs import BRIEF, HIDDEN, like_phmrc
from validation.study import Study

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz

SHORT = {"draws": 250, "thin": 3}
AT_FULL_SIZE = {
    "built in, for comparison": (None, SHORT),
    "CSMFs: Dirichlet around a common mix": (models.pooled_csmfs, SHORT),
    "CSMFs: a softmax of a random walk": (models.walking_csmfs, SHORT),
    "class weights: Gaussian, with new sites": (models.shifted_sticks, SHORT),
    "class weights: Student's t": (models.heavy_sticks, SHORT),
    "profiles: a horseshoe": (horseshoe, SHORT),
    "profiles: Student's t": (models.heavy_profiles, SHORT),
    "built in, the default run": (None, {}),
    "class weights: Student's t, the default run": (models.heavy_sticks, {}),
}
SPARSE = {"n_classes": "sparse", "max_classes": 2}
EFFECTS = {"covariates": ["age"], "reporting_offsets": True}
BESIDE_NUTS = {
    "every closed form, given new sites; K sampled": SPARSE | {"pyro_model": models.all_conjugate},
    "no closed form": {"pyro_model": models.none_conjugate},
    "changed effects": EFFECTS | {"pyro_model": models.changed_effects},
    "a likelihood term": {"likelihoods": [measurement.Measurement("marker")], "n_classes": 1},
}
SMALL_GIBBS = {"chains": 24, "warmup": 150, "draws": 200, "thin": 1}
SMALL_NUTS = {"chains": 2, "warmup": 150, "draws": 700, "max_tree_depth": 4}


def cost(name, deaths, trees, quick):
    """The seconds up to the first draw and after it, and the effective draws of the target's fractions."""
    (model, settings), times = AT_FULL_SIZE[name], {}

    def note(line):
        for phase in ("warm-up", "summarising"):
            times.update({phase: time.process_time()} if phase in line else {})

    began = time.process_time()
    estimator = dt.DoubleTree(*trees, preset="paper", pyro_model=model)
    fit = estimator.fit(deaths.hide(HIDDEN), method="gibbs", progress=note, **BRIEF if quick else settings)
    ess = arviz.ess(fit.groups["posterior"][["csmf"]].sel(domain=HIDDEN)).csmf
    return {
        "prior": name,
        "iterations": fit.settings.draws * fit.settings.thin,
        "seconds_to_start": times["warm-up"] - began,
        "seconds_drawing": times["summarising"] - times["warm-up"],
        "median_ess": float(ess.median()),
        "least_ess": float(ess.min()),
        **{key: fit.diagnostics.get(key) for key in ("r_hat", "ess", "tail_ess", "converged", "block_acceptance")},
        "site_r_hat": max(fit.diagnostics.get("site_r_hat", {}).values(), default=None),
    }


def with_ratios(table):
    """The time in which each run would reach the effective draws of the first as long, over that one's time."""
    first = table.groupby("iterations").transform("first")
    for ess in ("median_ess", "least_ess"):
        seconds = table.seconds_to_start + table.seconds_drawing * first[ess] / table[ess]
        table[f"ratio_by_{ess}"] = seconds / (first.seconds_to_start + first.seconds_drawing)
    return table


def small_fit(name, method, quick):
    deaths = make_deaths(180, 6, signal=1.5, domains=("d0", "d1", "d2"))
    model = dt.DoubleTree(cause_tree=make_model("paper").cause_tree, preset="paper", **BESIDE_NUTS[name])
    settings = SMALL_GIBBS if method == "gibbs" else SMALL_NUTS
    if "likelihoods" in BESIDE_NUTS[name]:  # small enough for NUTS's default run
        deaths, model = measurement.simulate(0, 60).hide("target"), dt.DoubleTree(**BESIDE_NUTS[name])
        settings = SMALL_GIBBS if method == "gibbs" else {}
    if quick:
        settings = {
            key: value for key, value in BRIEF.items() if method == "gibbs" or key not in ("thin", "inner_steps")
        }
        settings |= {"max_tree_depth": 1}
    fit = model.fit(deaths, method=method, **settings)
    posterior = fit.groups["posterior"]
    added = [*fit.diagnostics.get("new_sites", ()), *(["level", "spread"] if model.likelihoods else [])]
    return posterior[["csmf", *added]], fit.tables.class_count_probability, fit.diagnostics


def agreement(name, gibbs, nuts):
    """Of the CSMFs; of the new sites' medians, in NUTS's interquartile ranges; and of their sds, or their logs'."""
    draws, axes = (gibbs[0], nuts[0]), ("chain", "draw")
    ratio = draws[0].csmf.std(axes) / draws[1].csmf.std(axes)
    ours, theirs = (one.drop_vars("csmf").quantile([0.25, 0.5, 0.75], axes) for one in draws)
    width = theirs.isel(quantile=2, drop=True) - theirs.isel(quantile=0, drop=True)
    gaps: xr.Dataset = abs(ours - theirs).isel(quantile=1) / width
    positive = [site for site in draws[1] if (draws[1][site] > 0).all()]
    sds = [one.assign(np.log(one[positive])).drop_vars("csmf").std(axes) for one in draws]
    return {
        "model": name,
        "csmf_gap": float(abs(draws[0].csmf.mean(axes) - draws[1].csmf.mean(axes)).max()),
        "least_sd_ratio": float(ratio.min()),
        "largest_sd_ratio": float(ratio.max()),
        "new_site_gap": max(float(gap.max()) for gap in gaps.values()),
        "new_site_sd_gap": max(float(abs(each - 1).max()) for each in (sds[0] / sds[1]).values()),
        "class_count_gap": float(np.abs(gibbs[1].values - nuts[1].values).max()),
        "gibbs_ess": gibbs[2]["ess"],
        "nuts_ess": nuts[2]["ess"],
        "nuts_converged": nuts[2]["converged"],
        "nuts_divergences": nuts[2]["divergences"],
    }


def main():
    study = Study(__doc__)
    quick, rows = study.quick, []
    ((deaths, trees),) = study.map(like_phmrc, [((2,), quick)], lasting=True)
    names = list(AT_FULL_SIZE)[: 2 if quick else None]
    tasks, keys = [(name, deaths, trees, quick) for name in names], [(name, quick) for name in names]
    study.save("gibbs_changed_cost", with_ratios(pd.DataFrame(study.map(cost, tasks, lasting=True, keys=keys))))
    for name in list(BESIDE_NUTS)[-1 if quick else 0 :]:
        fits = study.map(small_fit, [(name, method, quick) for method in ("gibbs", "nuts")], lasting=True)
        rows.append(agreement(name, *fits))
    study.save("gibbs_changed_nuts", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
