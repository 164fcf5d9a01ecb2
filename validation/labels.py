"""Labels as they really come, and survey weights."""

from dataclasses import replace

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from ppl_doubletree.workflows.evaluate.scoring import answer_of
from validation.designs import TARGET, phmrc, target_rows
from validation.study import Study

INJURIES = (
    "BiteofVenomousAnimal",
    "Drowning",
    "Falls",
    "Fires",
    "Homicide",
    "OtherInjuries",
    "Poisonings",
    "RoadTraffic",
    "Suicide",
)


def only_injuries(quick, labelled):
    """One site with its injuries labelled, as police certificates would have it, or with no label."""
    deaths, *trees = phmrc(quick)
    site = "AP" if quick else "Mexico"
    inside, injury = np.asarray(deaths.domains == site), np.isin(deaths.causes, INJURIES)
    hidden = inside if labelled == "no labels" else inside & ~injury
    fit = dt.DoubleTree(*trees, labelled=None if labelled == "no labels" else labelled).fit(deaths.hide(hidden))
    mean = pd.Series(answer_of(fit, site, fit.layout.causes).mean, fit.layout.causes)
    truth = pd.Series(deaths.causes[inside]).value_counts(normalize=True).reindex(mean.index, fill_value=0)
    return {
        "labelled": labelled,
        "csmf_accuracy": dt.metrics.csmf_accuracy(mean, truth),
        "injuries": mean[list(INJURIES)].sum(),
        "true_injuries": injury[inside].mean(),
    }


def surveyed(seed, preset):
    """The target's 400 deaths are from two districts with their own CSMFs, one sampled at a fifth of the rate."""
    generator, names = np.random.default_rng([seed, 5]), ["a", "b", "c", "near", "far"]
    csmf = generator.dirichlet(np.full(4, 2.0), len(names))
    truth = {
        "csmf": pd.DataFrame(csmf, pd.Index(names, name="domain"), pd.Index([*"wxyz"], name="cause"))
        .stack()
        .to_xarray()
    }
    sizes = {"a": 250, "b": 250, "c": 250, "near": 300, "far": 100}
    how = {"domain_tree": dt.Tree.star(names), "cause_tree": dt.Tree.star("wxyz"), "symptoms": 20, "n_classes": 1}
    deaths = dt.simulate(seed, **how, n_deaths=sizes, truth=truth, profile_variance=0.7).deaths
    weight = np.where(deaths.domains == "far", 5.0, 1.0)
    domains = pd.Categorical(np.where(np.isin(deaths.domains, ["near", "far"]), TARGET, deaths.domains))
    deaths = replace(deaths, domains=domains, covariates=pd.DataFrame({"weight": weight})).hide(TARGET)
    truth, rows = (300 * csmf[3] + 500 * csmf[4]) / 800, []
    for column in (None, "weight"):
        model = dt.DoubleTree(None, how["cause_tree"], 1, preset=preset, weight_column=column)
        table = target_rows(model.fit(deaths, tolerance=1e-6))
        held = (table.lower <= truth) & (truth <= table.upper)
        scores = {"csmf_accuracy": dt.metrics.csmf_accuracy(table["mean"], truth), "coverage": held.mean()}
        rows.append({"preset": preset, "weighted": bool(column), **scores, "width": (table.upper - table.lower).mean()})
    return pd.DataFrame(rows)


def main():
    study = Study(__doc__, replicates=100)
    tasks = [
        (seed, preset)
        for preset in ("two-stage", "robust")[: 1 if study.quick else 2]
        for seed in range(study.replicates)
    ]
    study.save(
        "survey_weights",
        pd.concat(study.map(surveyed, tasks)).groupby(["preset", "weighted"], sort=False).mean().reset_index(),
    )
    ways = ["auto"] if study.quick else ["no labels", "random", "auto"]
    study.save("selected_labels", pd.DataFrame(study.map(only_injuries, [(study.quick, how) for how in ways])))


if __name__ == "__main__":
    main()
