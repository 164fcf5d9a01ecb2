"""EP and CAVI beside the long Gibbs runs of `validation.yardsticks`, at PHMRC's size.

`covered` is the share of a simulated target's true fractions that the 95% intervals hold, and `rare` marks the
quarter of the causes with the fewest labelled deaths.
"""

import numpy as np
import pandas as pd

from validation import designs, yardsticks
from validation.gibbs_phmrc import computing
from validation.study import Study

DESIGN = ["data", "preset", "classes", "method"]
YES_OR_NO = ["converged", "said_starved", "said_drifted"]
BAD_IF_HIGH = ["csmf_distance", "largest_gap", "death_distance", "r_hat"]


def true_fractions(design, causes):
    """Those that the deaths were drawn from: the posterior mean of the real site's."""
    real = designs.phmrc(design.quick)[0]
    counts = pd.Series(real.causes[real.domains == design.site]).value_counts().reindex(causes, fill_value=0) + 1
    return (counts / counts.sum()).to_numpy()


def compared(design, deaths, gibbs):
    hidden, rows = deaths.hide(design.site), []
    for method in ("cavi", "ep"):
        model = yardsticks.model_of(design)
        results, about, fit = yardsticks.timed(model, hidden, method=method, **computing(design.quick))
        rare, table = yardsticks.rarest_quarter(fit), designs.target_rows(fit, design.site)
        about |= {"rare_share": table["mean"][rare].sum(), "said_starved": yardsticks.said_starved(fit)}
        about["said_drifted"] = any("drifted" in warning for warning in fit.warnings)
        if not design.real:
            truth = true_fractions(design, table.cause)
            covered = ((table.lower <= truth) & (truth <= table.upper)).to_numpy()
            about |= {"covered": covered.mean(), "rare_covered": covered[rare].mean()}
        rows.append({"method": method} | yardsticks.distances(results, gibbs["pooled"]) | about)
    exact = {"method": yardsticks.HALVES, "rare_share": np.asarray(gibbs["pooled"]["csmf"])[0, rare].sum()}
    rows.append(exact | yardsticks.between_chains(gibbs))
    named = {"data": "real" if design.real else "simulated", "preset": design.preset, "classes": design.classes}
    return pd.DataFrame([named | {"site": design.site} | row for row in rows])


def by_design(table):
    """The means over the data sets, and the worst."""
    groups = table.drop(columns="site").astype(dict.fromkeys(YES_OR_NO, float)).groupby(DESIGN, sort=False)
    worst = groups[BAD_IF_HIGH].max().join(groups[["sds_within_a_quarter"]].min())
    return groups.mean().join(worst.add_prefix("worst_")).reset_index()


def main():
    study = Study(__doc__)
    tasks = yardsticks.yardsticks(study)
    table = pd.concat(study.map(compared, tasks, keys=[tuple(task[0]) for task in tasks]))
    study.save("ep_full_size_by_data_set", table)
    study.save("ep_full_size", by_design(table))


if __name__ == "__main__":
    main()
