"""CAVI beside the Gibbs sampler on all of PHMRC, with each site hidden in turn; and on its reduction for NUTS.

The sampler's results are kept in .cache/sample_site-lasting; delete it to start afresh. The sampler takes CAVI's
variances. The hidden causes serve only to score the results.
"""

import time

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from ppl_doubletree.workflows.crosscheck import verdicts as gaps
from ppl_doubletree.workflows.crosscheck.reduction import Case, reduced
from validation import designs
from validation.study import Study

# By preset and K. These runs are shorter than the default.
RUNS = {
    ("paper", 1): {"warmup": 180, "draws": 100, "thin": 2},
    ("two-stage", 1): {"warmup": 45, "draws": 80, "thin": 1, "inner_steps": 8},
    ("paper", 2): {"warmup": 300, "draws": 100, "thin": 3},
    ("two-stage", 2): {"warmup": 210, "draws": 70, "thin": 2, "inner_steps": 10},
}
QUICK = {"chains": 2, "warmup": 3, "draws": 8, "thin": 1, "inner_steps": 1}
GAPS = {"max_csmf": gaps.fractions_gap, "total_variation": gaps.deaths_gap, "slab": gaps.slabs_gap}
GAPS |= {"profile": gaps.profiles_gap, "class_weight": gaps.weights_gap}


def computing(quick):
    return {"restarts": 1, "max_sweeps": 3} if quick else {}


def variances_of(fit):
    """As options, for another fit to take."""
    names = ("stick_variance", "profile_variance", "effect_variance")
    return {name: fit.tables[name].to_series().to_dict() for name in names}


def true_csmf(deaths, causes):
    return pd.Series(deaths.causes).value_counts(normalize=True).reindex(causes, fill_value=0).to_numpy()


def fit_site(site, preset, classes, quick):
    deaths, *trees = designs.phmrc(quick)
    return dt.DoubleTree(*trees, classes, preset=preset).fit(deaths.hide(site), **computing(quick))


def sample_site(site, preset, classes, quick, settings, start):
    deaths, *trees = designs.phmrc(quick)
    began, hidden, model = time.process_time(), deaths.hide(site), dt.DoubleTree(*trees, classes, preset=preset)
    fit = model.fit(hidden, method="gibbs", start=start, **settings, **computing(quick))
    return {
        "seconds": time.process_time() - began,
        "pooled": gaps.results_of(fit),
        "chains": gaps.results_by_chain(fit, hidden),
        "diagnostics": fit.diagnostics,
    }


def distances(one, other):
    found = {name: gap.size for name, measure in GAPS.items() if (gap := measure(one, other))}
    return found | {"csmf_moved": float(abs(one.csmf - other.csmf).sum() / 2)}


def row(cavi, gibbs, truth):
    """`chains_` is the mean over pairs of chains, which includes their Monte Carlo error."""
    pooled, chains = gibbs["pooled"], gibbs["chains"]
    between = pd.DataFrame([distances(a, b) for place, a in enumerate(chains) for b in chains[:place]]).mean()
    accuracy = [dt.metrics.csmf_accuracy(one.csmf.values[0], truth) for one in (cavi, pooled, *chains)]
    within = np.sqrt(np.mean([one.sd.values**2 for one in chains], axis=0))
    return {
        **{f"cavi_{name}": size for name, size in distances(cavi, pooled).items()},
        **between.add_prefix("chains_"),
        "sd_ratio": float((cavi.sd / pooled.sd).median()),
        "sd_ratio_within_chains": float((cavi.sd / within).median()),
        "sds_within_25_percent": float((abs(cavi.sd / pooled.sd - 1) <= 0.25).mean()),
        "slab_bias": (cavi.slab - pooled.slab).mean() if cavi.slab.size else np.nan,
        **dict(zip(("cavi_accuracy", "gibbs_accuracy"), accuracy, strict=False)),
        "worst_chain_accuracy": min(accuracy[2:]),
        "best_chain_accuracy": max(accuracy[2:]),
        **{name: gibbs["diagnostics"].get(name) for name in ("r_hat", "ess", "mode_gap", "inner_memory")},
        "seconds": gibbs["seconds"],
    }


def reduction(quick):
    """The problem that `crosscheck(reduce=True)` makes with AP hidden: a row for each fit, and for each chain."""
    deaths, *trees = designs.phmrc(quick)
    case = reduced(Case(*trees, {}, deaths.hide("AP")), "paper", 0)
    settings = QUICK if quick else {"chains": 8, "warmup": 450, "draws": 200, "thin": 3}
    gibbs = case.model("paper").fit(case.deaths, method="gibbs", **settings, **computing(quick))
    variances = variances_of(gibbs)
    fits = {"gibbs": gibbs}
    for name, options, start in (
        ("cavi paper", {}, None),
        ("cavi paper, from the sampler's means", {}, gibbs.tables),
        ("cavi joint", {"joint": True}, None),
        ("cavi joint, from the sampler's means", {"joint": True}, gibbs.tables),
        ("cavi joint under the cut", {"joint": True, "cut": True}, None),
    ):
        fits[name] = case.model("paper", **variances, **options).fit(case.deaths, start=start, **computing(quick))
    causes = list(gibbs.layout.causes)
    truth = true_csmf(deaths.take(np.isin(deaths.ids, case.deaths.ids[~case.deaths.labelled])), causes)
    shares = {"truth": np.where(truth > 0, truth, 1 - truth.sum())}  # the merged cause has the rest
    shares |= {name: gaps.results_of(fit).csmf.values[0] for name, fit in fits.items()}
    for chain, one in enumerate(gibbs.groups["posterior"].csmf.sel(domain="AP").mean("draw").values, start=1):
        shares[f"gibbs, chain {chain}"] = one[0]
    elbo = {name: fit.elbo().iloc[-1] for name, fit in fits.items() if len(fit.elbo()) and not fit.options.cut}
    rows = [
        (name, cause, share, elbo.get(name))
        for name, one in shares.items()
        for cause, share in zip(causes, one, strict=True)
    ]
    return pd.DataFrame(rows, columns=["fit", "cause", "csmf", "elbo"])


def main():
    study, rows = Study(__doc__), []
    deaths = designs.phmrc(study.quick)[0]
    sites = list(deaths.domains.categories)[: 1 if study.quick else None]
    for (preset, classes), settings in list(RUNS.items())[-1 if study.quick else 0 :]:
        cases = [(site, preset, classes, study.quick) for site in sites]
        fits, keys = study.map(fit_site, cases), [(*case, QUICK if study.quick else settings) for case in cases]
        tasks = [(*key, fit) for key, fit in zip(keys, fits, strict=True)]
        sampled = study.map(sample_site, tasks, lasting=True, keys=keys)
        for site, cavi, gibbs in zip(sites, map(gaps.results_of, fits), sampled, strict=True):
            truth = true_csmf(deaths.take(deaths.domains == site), cavi.csmf.cause.values)
            rows.append({"preset": preset, "classes": classes, "site": site} | row(cavi, gibbs, truth))
    table = pd.DataFrame(rows)
    means = table.drop(columns="site").groupby(["preset", "classes"], sort=False).mean().assign(site="mean")
    study.save("gibbs_phmrc", pd.concat([table, means.reset_index()]))
    study.save("gibbs_reduction", *study.map(reduction, [(study.quick,)]))


if __name__ == "__main__":
    main()
