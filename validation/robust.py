"""The preset robust on PHMRC, each site hidden in turn: its scores, its ablation, revealed labels and other shapes."""

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from validation.designs import phmrc
from validation.study import Study, dot_plot, panels

ABLATIONS = {
    "robust": {},
    "no conditional term": {"conditional": False},
    "no CSMF shrinkage": {"shrink_csmf": False},
    "no transfer error": {"transfer_error": False},
    "one class": {"n_classes": 1},
    "one class, with dependence": {"n_classes": 1, "dependence": 4},
}
SHAPES = ("5 causes", "10 causes, 50 symptoms", "100 deaths a site", "a third of causes absent", "3 sites", "2 sites")


def held_out(quick, seed, presets, options, baselines, reveal=0.0, shape=None):
    deaths, domains, causes = phmrc(quick)
    if shape:
        deaths, causes = reshaped(deaths, shape, np.random.default_rng(seed)), None
    model = dt.DoubleTree(domains, causes, **options)
    how = {"baselines": baselines, "reveal": reveal, "resamples": 1 if quick else 20, "jobs": 1}
    return dt.evaluate(model, deaths, presets=presets, seed=seed, **how).scores.loc[:, :"interval_width"]


def reshaped(deaths, shape, generator):
    """A random part of PHMRC."""
    cause, site = deaths.causes.codes, deaths.domains.codes
    if shape == "100 deaths a site":
        return deaths.take(pd.Series(generator.random(len(site))).groupby(site).rank().to_numpy() <= 100)
    if shape == "a third of causes absent":
        return deaths.take(generator.random((site.max() + 1, cause.max() + 1))[site, cause] > 1 / 3)
    count = int(shape.split()[0])
    if shape.endswith("sites"):
        return deaths.take(generator.permutation(site.max() + 1)[site] < count)
    frame = deaths.take(generator.permutation(cause.max() + 1)[cause] < count).to_frame()
    symptoms = generator.permutation(deaths.symptoms)[: 50 if shape.endswith("symptoms") else None]
    return dt.Deaths.from_frame(frame[["id", "domain", "cause", *symptoms]])


def means(tables, **labels):
    """A row of mean scores for each method in each table."""
    keyed = [table.assign(**{name: values[n] for name, values in labels.items()}) for n, table in enumerate(tables)]
    return pd.concat(keyed).groupby([*labels, "method"], sort=False).mean(numeric_only=True).reset_index()


def main():
    study = Study(__doc__, replicates=3)
    quick, robust = study.quick, ("robust",)
    shapes = SHAPES[-1:] if quick else SHAPES
    runs = study.map(held_out, [(quick, 0, robust, {}, True, 0.0, shape) for shape in shapes])
    table = means(runs, data=shapes)
    study.save("shapes", table[table.method.isin(["robust", "logistic"])])

    seeds = range(1 if quick else study.replicates)
    runs = study.map(held_out, [(quick, seed, ("robust", "two-stage"), {}, True) for seed in seeds])
    study.save("phmrc_scores", means(runs))
    by_site = pd.concat(runs).groupby(["method", "domain"], sort=False).mean()
    study.save("phmrc_robust_by_site", by_site.loc["robust"].reset_index())
    figure, axes = panels(1, 3, (11, 3.8), sharey=True)
    for axis, score in zip(axes[0], ("csmf_accuracy", "resampled_csmf_accuracy", "top1"), strict=True):
        dot_plot(axis, by_site[score].unstack("method", sort=False))
        axis.set_xlabel(score.replace("_", " ").replace("csmf", "CSMF").replace("top1", "top-cause accuracy"))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    study.save_figure("phmrc_scores", figure)

    first, most = runs[0][runs[0].method == "robust"], 2 if quick else None
    names = list(ABLATIONS)[:most]
    runs = study.map(held_out, [(quick, 0, robust, ABLATIONS[name], False) for name in names[1:]])
    study.save("ablation", means([first, *runs], variant=names).drop(columns="method"))
    shares = [0.0, 0.1, 0.3][:most]
    runs = study.map(held_out, [(quick, 0, robust, {}, False, share) for share in shares[1:]])
    study.save("revealed", means([first, *runs], revealed=shares).drop(columns=["method", "resampled_csmf_accuracy"]))


if __name__ == "__main__":
    main()
