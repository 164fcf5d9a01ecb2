"""The paper's analysis of PHMRC: Table 1, the choice of K, the figures for AP, and accuracy against sweeps."""

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from validation.designs import PHMRC_POOLINGS, held_out_scores, phmrc
from validation.study import COLOURS, MARKERS, Study, panels

SITES = ("Bohol", "Mexico", "AP", "UP", "Dar", "Pemba")
PRESETS = ("paper", "two-stage")
# Wu, Li, Chen and Li, Table 1, in the order of SITES: CSMF accuracy, then top-cause accuracy.
PUBLISHED = {
    "adaptive": ((0.68, 0.72, 0.70, 0.66, 0.66, 0.63), (0.32, 0.30, 0.34, 0.36, 0.34, 0.41)),
    "complete": ((0.67, 0.67, 0.67, 0.61, 0.61, 0.58), (0.32, 0.29, 0.35, 0.36, 0.33, 0.39)),
    "ad hoc groups": ((0.67, 0.68, 0.68, 0.61, 0.65, 0.62), (0.32, 0.30, 0.36, 0.35, 0.33, 0.38)),
    "none": ((0.67, 0.64, 0.66, 0.62, 0.63, 0.60), (0.32, 0.30, 0.34, 0.35, 0.33, 0.40)),
}
SHOWN = ["Drowning", "AIDS", "Stroke", "RenalFailure", "TB", "IHD\u2013AcuteMyocardialInfarction"]


def cell(quick, preset, pooling, site):
    deaths, *trees = phmrc(quick)
    scores = held_out_scores(dt.DoubleTree(*trees, preset=preset, **PHMRC_POOLINGS[pooling]), deaths, site)[1]
    return {"method": preset, "pooling": pooling, "site": site, **scores}


def with_classes(quick, count):
    deaths, *trees = phmrc(quick)
    fit, scores = held_out_scores(dt.DoubleTree(*trees, count, preset="two-stage"), deaths, "AP")
    labelled = fit.elbo().iloc[fit.diagnostics["stage_sweeps"][0] - 1]
    return {
        "classes": count,
        "elbo_plus_log_k_factorial": round(labelled + np.log(np.arange(1, count + 1)).sum()),
        **scores,
    }


def against_sweeps(quick, site):
    """From the two-stage fit, plain sweeps of Algorithm 1."""
    deaths, *trees = phmrc(quick)
    fit, scores = held_out_scores(dt.DoubleTree(*trees, preset="two-stage", joint=False), deaths, site)
    model, rows = dt.DoubleTree(*trees, preset="paper"), [{"site": site, "sweeps": 0, **scores}]
    for sweeps in (1, 2, 5, 10, 20, 50, 100, 300)[: 2 if quick else None]:
        last, scores = held_out_scores(model, deaths, site, start=fit, max_sweeps=sweeps, accelerate=False)
        rows.append({"site": site, "sweeps": sweeps, **scores})
    table, trace = pd.DataFrame(rows), last.elbo().to_numpy()
    return table.assign(elbo_gain=trace[np.minimum(table.sweeps, len(trace) - 1)] - trace[0])


def table_one(study, sites):
    poolings = list(PHMRC_POOLINGS)[: 1 if study.quick else None]
    rows = [
        {"method": "published", "pooling": pooling, "site": site, "csmf_accuracy": csmf, "top1": top}
        for pooling, values in PUBLISHED.items()
        for site, csmf, top in zip(SITES, *values, strict=True)
    ]
    rows += study.map(cell, [(study.quick, name, way, site) for name in PRESETS for way in poolings for site in sites])
    long = pd.DataFrame(rows).melt(["method", "pooling", "site"], var_name="score")
    wide = long.pivot_table("value", ["score", "method", "pooling"], "site", sort=False)
    study.save("table_one", wide.assign(mean=wide.mean(axis=1)).reset_index())


def sweeps_figure(study, sites):
    table = pd.concat(study.map(against_sweeps, [(study.quick, site) for site in sites]))
    study.save("sweeps", table.groupby("sweeps").mean(numeric_only=True).reset_index())
    figure, axes = panels(1, 3, (11, 3.4), sharex=True)
    names = {"elbo_gain": "Gain in the ELBO", "csmf_accuracy": "CSMF accuracy", "top1": "Top-cause accuracy"}
    for axis, (score, name) in zip(axes[0], names.items(), strict=True):
        for (site, own), colour, marker in zip(table.groupby("site", sort=False), COLOURS, MARKERS, strict=False):
            axis.plot(own.sweeps, own[score], color=colour, marker=marker, ms=3, label=site)
        axis.set(xlabel="Sweeps after the cut is lifted", ylabel=name)
        axis.set_xscale("symlog", linthresh=1)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    study.save_figure("sweeps", figure)


def ap_figures(study):
    """The distances under the paper's factors over the indicators, and under the joint one, which is drawn."""
    (deaths, *trees), tables = phmrc(study.quick), {}
    for name, joint in (("separate", False), ("joint", True)):
        fit = held_out_scores(dt.DoubleTree(*trees, preset="two-stage", joint_indicators=joint), deaths, "AP")[0]
        distances = fit.dissimilarity().pivot(index="cause", columns="source", values="distance")
        nearest = distances.idxmin(axis=1).value_counts().reindex(distances.columns, fill_value=0)
        named = distances.loc[["Drowning", "Malaria", "Asthma", "TB", "RenalFailure"]]
        tables[name] = pd.concat([named, nearest.to_frame("causes nearest").T])
    study.save("ap_dissimilarity", pd.concat(tables, names=["indicators", "cause"]).reset_index())
    study.save_figure("ap_dissimilarity", dt.plots.dissimilarity(fit))
    study.save_figure("ap_class_weights", dt.plots.class_weights(fit, causes=SHOWN))
    study.save_figure("ap_profiles", dt.plots.profiles(fit, causes=SHOWN))


def main():
    study = Study(__doc__)
    sites = SITES[2:3] if study.quick else SITES
    table_one(study, sites)
    counts = (1, 2) if study.quick else (1, 2, 3, 4, 6, 8)
    study.save("choice_of_k", pd.DataFrame(study.map(with_classes, [(study.quick, count) for count in counts])))
    sweeps_figure(study, sites)
    ap_figures(study)


if __name__ == "__main__":
    main()
