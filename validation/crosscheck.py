"""CAVI and SVI beside NUTS on fifteen simulated problems, and SVI at PHMRC's size if PPL_DOUBLETREE_PHMRC is set.

It runs on one core. NUTS and SVI fits are kept in .cache/crosscheck, so a run resumes; delete it to start afresh.
"""

import hashlib
import json
import os
import sys
import time

import numpy as np
import pandas as pd
import torch

import ppl_doubletree as dt
from ppl_doubletree.results.comparison import compare, summarise
from ppl_doubletree.sampling.draws import class_order
from ppl_doubletree.workflows.crosscheck.check import CrossCheck
from validation import designs
from validation.crosscheck_problems import BASE, CAUSES, DESIGNS, draw
from validation.study import HOME, Study

# In the whitened coordinates, seven leapfrog steps cross the posterior.
NUTS = {"method": "nuts", "chains": 4, "warmup": 150, "draws": 800, "max_tree_depth": 3}
SVI = {"method": "svi", "steps": 1000, "draws": 2000}
QUICK = {"chains": 1, "warmup": 5, "draws": 10, "steps": 5, "max_sweeps": 20, "restarts": 1}


def timed_fit(name, deaths, options, settings, cache=None, start=None):
    """A fit and its seconds of processor time. With a `cache`, both are kept for the next run."""
    key = json.dumps([name, options, settings], sort_keys=True).encode() + deaths.answers.tobytes()
    path = cache and cache / f"{hashlib.sha256(key).hexdigest()[:16]}.nc"
    if path and path.exists():
        return dt.load(path), float(path.with_suffix(".txt").read_text())
    began = time.process_time()
    fit = dt.DoubleTree(DESIGNS[name].tree, CAUSES, preset="paper", **options).fit(deaths, start=start, **settings)
    seconds = time.process_time() - began
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".txt").write_text(str(seconds))
        fit.save(path)
    return fit, seconds


def cross_check(name, cache, more):
    """Every method gets the prior variances that NUTS used."""
    deaths, options = draw(name), DESIGNS[name].options | {"joint": True}
    longer = {"draws": 2400} if options.get("n_classes") == "sparse" else {}  # chains seldom change a cause's K
    runs = {"nuts": timed_fit(name, deaths, options, NUTS | longer | more, cache)}
    for variance in ("stick_variance", "profile_variance", "effect_variance"):
        options[variance] = runs["nuts"][0].tables[variance].to_series().to_dict()
    runs["cavi joint"] = timed_fit(name, deaths, options, more)
    if options.get("n_classes") != "sparse":
        runs["cavi separate"] = timed_fit(name, deaths, options | {"joint": False}, more)
        # Another start shows whether a difference comes from a local optimum.
        runs["cavi joint, from nuts"] = timed_fit(name, deaths, options, more, start=runs["nuts"][0].tables)
    if name in BASE:
        for guide in ("mean-field",) if more else ("mean-field", "full-rank"):
            runs[f"svi {guide}"] = timed_fit(name, deaths, options, SVI | {"guide": guide} | more, cache)
    fits = {method: fit for method, (fit, _) in runs.items()}
    return CrossCheck(compare(fits, {method: seconds for method, (_, seconds) in runs.items()}), fits, deaths)


def other_quantities(fit, nuts):
    """Differences in what is not a CSMF, with the classes matched to NUTS's."""
    own, exact = fit.tables, nuts.tables
    first, second = (torch.tensor(tables.profile.values, dtype=torch.float64) for tables in (own, exact))
    order = class_order(first[None], torch.tensor(own.class_count.values[None]), second)
    order, real = order[0].numpy(), (own["class"] <= np.minimum(own.class_count, exact.class_count)).T.values

    def by_class(name):
        values = (tables[name].transpose("cause", "class", ...).values for tables in (own, exact))
        return np.take_along_axis(next(values), order[..., None], 1)[real], next(values)[real]

    found = {
        "mean_profile_difference": np.abs(np.subtract(*by_class("profile"))).mean(),
        "profile_sd_ratio": np.median(np.divide(*by_class("profile_logit_sd"))),
        "mean_weight_difference": np.abs(np.subtract(*by_class("class_weight"))).mean(),
        "max_count_difference": float(np.abs(own.class_count_probability - exact.class_count_probability).max()),
        "mean_slab_difference": float((own.slab_probability - exact.slab_probability)[:, 1:].mean()),
    }
    if own.sizes["class"] == 2:
        found["stick_sd_ratio"] = float((own.stick_logit_sd / exact.stick_logit_sd).median())
    for effect in (name.removesuffix("_sd") for name in fit.effects() if name.endswith("_sd")):
        # Swapping two classes turns the sign of an effect on their weights.
        sign = (1 - 2 * order[:, :1, None]) if effect == "weight_effect" else 1
        sd = exact[f"{effect}_sd"].values
        found["max_effect_difference_in_sds"] = (
            (np.abs(sign * own[f"{effect}_mean"] - exact[f"{effect}_mean"]) / sd).max().item()
        )
        found["effect_sd_ratio"] = np.median(own[f"{effect}_sd"].values / sd)
    return found


def rows(name, check):
    table, nuts = summarise(check.table), check.fits["nuts"]
    for method, fit in check.fits.items():
        if method == "nuts":
            figures = {key: nuts.diagnostics[key] for key in ("r_hat", "ess", "divergences", "class_weight_r_hat")}
            figures |= {"nuts_sd": nuts.csmf().query("domain == 'g0'").sd.max(), "seconds": table.seconds[method]}
        else:
            figures = table.loc[method].to_dict() | other_quantities(fit, nuts)
            figures["elbo"] = f"{fit.elbo().tail(1 if method.startswith('cavi') else 200).mean():.1f}"
        yield {"problem": name, "method": method, "converged": fit.diagnostics["converged"], **figures}


def svi_on_phmrc(quick):
    """The site AP hidden, under the cut. SVI starts from CAVI's solution, and its seconds include that fit."""
    deaths, domain_tree, cause_tree = designs.phmrc(quick)
    model, found = dt.DoubleTree(domain_tree, cause_tree, preset="two-stage"), {}
    for method in ("cavi", "svi"):
        began = time.process_time()
        settings = {"method": method, "steps": 400, "draws": 200} | (QUICK if quick else {})
        found[method] = model.fit(deaths.hide("AP"), **settings), time.process_time() - began
    cavi, svi = (fit for fit, _ in found.values())
    difference = summarise(compare({"svi": svi, "nuts": cavi}, {"svi": 0, "nuts": 0})).loc["svi"]
    return pd.DataFrame(
        {
            "deaths": [len(deaths)],
            "steps": len(svi.elbo()),
            "converged": svi.diagnostics["converged"],
            **difference[["max_csmf_difference", "mean_total_variation"]],
            **{f"{method}_seconds": seconds for method, (_, seconds) in found.items()},
            "cavi_elbo": cavi.elbo().iloc[-1],
            "svi_elbo": svi.elbo().tail(50).mean(),
        }
    )


def main():
    study, table = Study(__doc__), []
    cache = None if study.quick else (study.flags.out or HOME) / ".cache" / "crosscheck"
    for name in ["overlapping causes"] if study.quick else DESIGNS:
        check = cross_check(name, cache, QUICK if study.quick else {})
        table += rows(name, check)
        print(f"{name}\n{check}\n", file=sys.stderr, flush=True)
    study.save("crosscheck", pd.DataFrame(table))
    if os.environ.get("PPL_DOUBLETREE_PHMRC"):
        study.save("crosscheck_phmrc", svi_on_phmrc(study.quick))


if __name__ == "__main__":
    main()
