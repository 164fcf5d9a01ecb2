"""The paper's Simulation I: five ways of pooling domains, in 32 settings, with the preset paper."""

from itertools import product

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from validation.designs import CAUSES, DOMAINS, TARGET, simulation_one, true_causes, true_csmf
from validation.study import Study, dot_plot, panels

POOLINGS = {
    "adaptive": {},
    "true groups": {"domain_groups": [["g0", "g1"], ["g2", "g3"], ["g4", "g5"]]},
    "complete": {"pooling": "complete"},
    "ad hoc groups": {"domain_groups": [["g2", "g3"]]},
    "none": {"pooling": "none"},
}
SETTINGS = {
    "n": (1000, 4000),
    "symptoms": (20, 60),
    "signal": ("weak", "strong"),
    "balanced_domains": (True, False),
    "balanced_csmf": (True, False),
}
SCORES = ["csmf_accuracy", "rmse", "top1"]


def replicate(setting, seeds):
    simulations = [simulation_one(seed, **setting) for seed in seeds]
    datasets, rows = [own.deaths.hide(TARGET) for own in simulations], []
    for pooling, options in POOLINGS.items():
        model = dt.DoubleTree(DOMAINS, CAUSES, preset="paper", **options)
        fits = model.fit_many(datasets, restarts=2, correct_intervals=False)
        for seed, simulation, fit in zip(seeds, simulations, fits, strict=True):
            estimate, truth = fit.tables.csmf_mean.sel(domain=TARGET).to_numpy()[0], true_csmf(simulation)
            scores = (
                dt.metrics.csmf_accuracy(estimate, truth),
                np.sqrt(np.mean((estimate - truth) ** 2)),
                dt.metrics.top_k_accuracy(fit.tables.probability, true_causes(simulation)),
            )
            rows.append({**setting, "seed": seed, "pooling": pooling, **dict(zip(SCORES, scores, strict=True))})
    return pd.DataFrame(rows)


def with_errors(results, by):
    """Means and Monte Carlo errors. Settings share seeds, so a seed's mean over them is one replicate."""
    groups = results.groupby([*by, "seed"], sort=False)[SCORES].mean().groupby(by, sort=False)
    return groups.mean().join(groups.sem().add_suffix("_se")).assign(replicates=groups.size())


def main():
    study = Study(__doc__, replicates=200)
    settings = [dict(zip(SETTINGS, values, strict=True)) for values in product(*SETTINGS.values())]
    tasks = [(setting, seeds) for seeds in study.seed_batches(25) for setting in settings[: 1 if study.quick else None]]
    results = pd.concat(study.map(replicate, tasks), ignore_index=True)
    study.save("simulation_one", with_errors(results, [*SETTINGS, "pooling"]).reset_index())

    gains = results.copy()
    gains[SCORES] -= results.groupby([*SETTINGS, "seed"])[SCORES].transform("first")
    paired = with_errors(gains, ["pooling"]).drop(columns="replicates").add_prefix("less_adaptive_")
    study.save("simulation_one_overall", with_errors(results, ["pooling"]).join(paired).reset_index())

    gains["setting"] = [f"N = {row.n:,}, J = {row.symptoms}, {row.signal}" for row in gains.itertuples()]
    table = with_errors(gains[gains.pooling != "adaptive"], ["setting", "pooling"]).unstack("pooling", sort=False)
    figure, axes = panels(1, 2, (10, 4.5), sharey=True)
    for axis, score, name in zip(axes[0], ("csmf_accuracy", "top1"), ("CSMF", "Top-cause"), strict=True):
        dot_plot(axis, table[score], table[f"{score}_se"])
        axis.axvline(0, color="0.4", lw=0.8)
        axis.locator_params(axis="x", nbins=4)
        axis.set_xlabel(f"{name} accuracy, less that of adaptive pooling")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    study.save_figure("simulation_one", figure)


if __name__ == "__main__":
    main()
