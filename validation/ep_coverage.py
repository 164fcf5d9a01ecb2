"""How often EP's 95% intervals hold the true CSMF: in the paper's simulations, and under heavy overlap.

Simulation II draws its target from real PHMRC deaths, so the model is wrong there. Its truth is the mix that the
target was drawn with. A short Gibbs run on its first data sets shows whether the exact posterior fails alike.
"""

from itertools import product

import pandas as pd

import ppl_doubletree as dt
from validation import coverage, designs, simulation_two, yardsticks
from validation.gibbs_phmrc import QUICK, computing
from validation.study import Study

REAL = ("Simulation IIa", "Simulation IIb")
_REPLICATES_TO_A_REAL_ONE = 20
GIBBS = {
    "two-stage": {"warmup": 120, "draws": 100, "thin": 2, "inner_steps": 6},
    "paper": {"warmup": 180, "draws": 100, "thin": 4},
}


def drawn(design, seed, quick):
    """The two trees, the deaths, the target and its true CSMF."""
    if design in REAL:
        deaths, sites, causes, mix = simulation_two.with_a_target(*designs.phmrc(quick), design.split()[1], seed)
        return (sites, causes), deaths, "target", mix
    if design == "heavy overlap":
        simulation = coverage.overlapping(seed, "heavy")
    else:  # the replicates take the paper's settings in turn
        settings = list(product((1000, 4000), (20, 60), ("weak", "strong"), (True, False), (True, False)))
        simulation = designs.simulation_one(seed, *settings[seed % len(settings)])
    return (
        (simulation.domain_tree, simulation.cause_tree),
        simulation.deaths,
        designs.TARGET,
        designs.true_csmf(simulation),
    )


def covered(design, seed, preset, quick, method="ep"):
    trees, deaths, target, truth = drawn(design, seed, quick)
    lengths = {} if method == "ep" else QUICK if quick else GIBBS[preset]
    fit = dt.DoubleTree(*trees, preset=preset).fit(deaths.hide(target), method=method, **lengths, **computing(quick))
    table = designs.target_rows(fit, target)
    held = ((table.lower <= truth) & (truth <= table.upper)).to_numpy()
    return {
        "design": design,
        "preset": preset,
        "coverage": held.mean(),
        "rare_coverage": held[yardsticks.rarest_quarter(fit)].mean(),
        "width": (table.upper - table.lower).mean(),
        "converged": float(fit.diagnostics["converged"]),
        "csmf_accuracy": dt.metrics.csmf_accuracy(table["mean"], truth),
    } | ({} if method == "ep" else {"r_hat": fit.diagnostics["r_hat"]})


def main():
    study = Study(__doc__, replicates=96)
    counts = dict.fromkeys(REAL, -(-study.replicates // _REPLICATES_TO_A_REAL_ONE))
    counts |= {"Simulation I": study.replicates, "heavy overlap": study.replicates // 2}
    firsts = [(design, 0, preset, study.quick) for design in REAL for preset in GIBBS]
    by_gibbs = pd.DataFrame(study.map(covered, [(*task, "gibbs") for task in firsts])).assign(method="gibbs")
    by_ep = pd.DataFrame(study.map(covered, firsts)).assign(method="ep")
    study.save("ep_coverage_gibbs", pd.concat([by_ep, by_gibbs]).sort_index(kind="stable"))

    tasks = [(name, seed, preset, study.quick) for name in counts for seed in range(counts[name]) for preset in GIBBS]
    groups = pd.DataFrame(study.map(covered, tasks)).groupby(["design", "preset"], sort=False)
    errors = groups[["coverage", "rare_coverage"]].sem().add_suffix("_se")
    study.save("ep_coverage", groups.mean().join(errors).assign(data_sets=groups.size()).reset_index())


if __name__ == "__main__":
    main()
