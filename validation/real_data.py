"""The default on three real data sets, and with one source, beside logistic regression and QuaPy's methods."""

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from validation.designs import REAL_DATA, real_data
from validation.peers import peer_scores
from validation.study import Study, dot_plot, panels

ADULTS, _, AGINCOURT = REAL_DATA
PAIRS = [("AP", "Dar"), ("Bohol", "Mexico"), ("Pemba", "UP")]
RESAMPLES = 20
FEW_RESAMPLES = 4  # for QuaPy's methods on PHMRC, where they are slow, and far behind


def ours(quick, name, resamples):
    deaths, *trees = real_data(name, quick)
    return dt.evaluate(dt.DoubleTree(*trees), deaths, resamples=resamples, jobs=1).scores


def theirs(quick, name, resamples):
    deaths, _, causes = real_data(name, quick)
    return peer_scores(deaths, causes, resamples, 0)


def one_source(quick, pair):
    deaths, _, causes = real_data(ADULTS, quick)
    deaths = deaths.take(np.isin(deaths.domains, pair))
    return dt.evaluate(dt.DoubleTree(cause_tree=causes), deaths, resamples=0, jobs=1).scores


def means(tables, **labels):
    """A row of mean scores for each method in each table."""
    keyed = [table.assign(**{name: values[n] for name, values in labels.items()}) for n, table in enumerate(tables)]
    return pd.concat(keyed).groupby([*labels, "method"], sort=False).mean(numeric_only=True).reset_index()


def main():
    study = Study(__doc__)
    quick, names = study.quick, list(REAL_DATA)[2 if study.quick else 0 :]
    first = study.map(ours, [(quick, name, 1 if quick else RESAMPLES) for name in names])
    counts = [1 if quick else RESAMPLES if name == AGINCOURT else FEW_RESAMPLES for name in names]
    second = study.map(theirs, [(quick, *task) for task in zip(names, counts, strict=True)])
    runs = [pd.concat(both) for both in zip(first, second, strict=True)]
    study.save("real_data", means(runs, data=names))
    by_site = pd.concat(runs, keys=names, names=["data", None]).reset_index("data")
    study.save("real_data_by_site", by_site[by_site.method == "robust"].drop(columns="method"))
    shown = by_site[~by_site.method.isin(["source-mix", "naive-bayes"])]
    shown = shown.assign(site=shown.data.str.removeprefix("PHMRC ") + ": " + shown.domain)
    figure, axes = panels(1, 3, (11, 6.5), sharey=True)
    for axis, score in zip(axes[0], ("csmf", "resampled_csmf", "outbreak_csmf"), strict=True):
        dot_plot(axis, shown.set_index(["site", "method"])[f"{score}_accuracy"].unstack("method", sort=False))
        axis.set_xlabel(f"{score.replace('_', ' ').replace('csmf', 'CSMF')} accuracy")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    study.save_figure("real_data", figure)
    if quick:
        return

    runs = study.map(one_source, [(quick, pair) for pair in PAIRS])
    table = pd.concat(runs).dropna(axis=1, how="all")
    study.save("one_source", table[table.method.isin(["robust", "logistic"])])


if __name__ == "__main__":
    main()
