"""How often the 95% CSMF intervals hold the truth where causes overlap, and what the joint factor q(Y, Z) buys.

Each data set has 4 causes and 2 classes, 150 deaths in each of 5 source domains and 400 in the target.
The profiles, class weights and CSMFs are drawn afresh from the model's prior, with causes that differ little.
"""

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from validation.designs import DOMAINS, TARGET, target_rows, true_causes, true_csmf
from validation.study import Study

CAUSES = dt.Tree.star(["a", "b", "c", "d"])
OVERLAPS = {"mild": 1.5, "moderate": 0.7, "heavy": 0.3}  # the variance of each cause's own profile increments
METHODS = [("paper", False), ("paper", True), ("two-stage", False), ("two-stage", True)]


def true_variances(overlap):
    return {"profile_variance": {"root": 1.5, "other": OVERLAPS[overlap]}, "stick_variance": 0.5}


def overlapping(seed, overlap):
    sizes = dict.fromkeys(DOMAINS.leaves, 150) | {TARGET: 400}
    variances = true_variances(overlap)
    return dt.simulate(
        seed, domain_tree=DOMAINS, cause_tree=CAUSES, n_deaths=sizes, symptoms=20, missing=0.05, **variances
    )


def cover(overlap, preset, joint, seeds):
    simulations = [overlapping(seed, overlap) for seed in seeds]
    model = dt.DoubleTree(DOMAINS, CAUSES, preset=preset, joint=joint)
    rows = []
    for simulation, fit in zip(
        simulations, model.fit_many([own.deaths.hide(TARGET) for own in simulations]), strict=True
    ):
        truth, causes = true_csmf(simulation), true_causes(simulation)
        row = {"overlap": overlap, "preset": preset, "factor": "q(Y, Z)" if joint else "q(Y) q(Z)"}
        for name, table in (("corrected", target_rows(fit)), ("raw", target_rows(fit, raw=True))):
            row[f"{name}_coverage"] = np.mean((table.lower <= truth) & (truth <= table.upper))
            row[f"{name}_width"] = np.mean(table.upper - table.lower)
        row["csmf_accuracy"] = dt.metrics.csmf_accuracy(table["mean"], truth)
        row["top1"] = dt.metrics.top_k_accuracy(fit.probabilities(), causes)
        row["log_loss"] = dt.metrics.log_loss(fit.probabilities(), causes)
        rows.append(row | {"elbo": fit.elbo().iloc[-1]})
    return pd.DataFrame(rows)


def main():
    study = Study(__doc__, replicates=200)
    overlaps = list(OVERLAPS)[: 1 if study.quick else None]
    tasks = [
        (overlap, *method, seeds) for overlap in overlaps for method in METHODS for seeds in study.seed_batches(25)
    ]
    groups = pd.concat(study.map(cover, tasks)).groupby(["overlap", "preset", "factor"], sort=False)
    table = groups.mean().assign(coverage_se=groups.corrected_coverage.sem(), data_sets=groups.size())
    table["elbo_gain"] = table.elbo - table.groupby(["overlap", "preset"]).elbo.transform("first")
    study.save("coverage", table.drop(columns="elbo").reset_index())


if __name__ == "__main__":
    main()
