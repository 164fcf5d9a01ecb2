"""The two likelihood terms of examples/: what they recover, what they buy, and CAVI beside NUTS."""

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from examples import measurement, missingness
from validation.designs import target_rows
from validation.study import Study

EXAMPLES = {"measurement": measurement, "missingness": missingness}


def with_and_without(name, seed):
    example = EXAMPLES[name]
    deaths, row = example.simulate(seed), {"term": name}
    truth = pd.Series(deaths.causes[deaths.domains == "target"]).value_counts(normalize=True, sort=False)
    for label, terms in (("without", []), ("with", [example.TERM])):
        fit = dt.DoubleTree(preset="two-stage", likelihoods=terms).fit(deaths.hide("target"), correct_intervals=False)
        row[f"csmf_accuracy_{label}"] = dt.metrics.csmf_accuracy(target_rows(fit, "target")["mean"], truth)
    errors = [np.ravel(fit.effects()[f"{own}_mean"] - value) for own, value in example.TRUTH.items()]
    return row | {"parameter_rmse": np.sqrt(np.mean(np.concatenate(errors) ** 2))}


def against_nuts(name, quick):
    example = EXAMPLES[name]
    model = dt.DoubleTree(preset="paper", joint=True, pooling="complete", likelihoods=[example.TERM])
    deaths = example.simulate(0).hide("target")
    nuts = {"chains": 1, "warmup": 2, "draws": 8} if quick else {"chains": 4, "warmup": 100, "draws": 500}
    fits = model.fit(deaths), model.fit(deaths, method="nuts", max_tree_depth=3, **nuts)
    own, exact = (target_rows(fit, "target") for fit in fits)
    return {
        "max_csmf_difference": (own["mean"] - exact["mean"]).abs().max(),
        "min_sd_ratio": (own.sd / exact.sd).min(),
        "max_sd_ratio": (own.sd / exact.sd).max(),
        "r_hat": fits[1].diagnostics["r_hat"],
    }


def main():
    study = Study(__doc__, replicates=20)
    names, seeds = list(EXAMPLES)[study.quick :], range(1 if study.quick else study.replicates)
    rows = study.map(with_and_without, [(name, seed) for name in names for seed in seeds])
    checked = pd.DataFrame(study.map(against_nuts, [(name, study.quick) for name in names]))
    study.save("likelihood_terms", pd.DataFrame(rows).groupby("term").mean().reset_index().join(checked))


if __name__ == "__main__":
    main()
