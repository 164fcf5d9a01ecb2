"""How often EP's 95% intervals hold the true CSMF: in the paper's simulations, and under heavy overlap.

Simulation II draws its target from real PHMRC deaths, so the model is wrong there. Its truth is the mix that the
target was drawn with.
"""

from itertools import product

import pandas as pd

import ppl_doubletree as dt
from validation import coverage, designs, simulation_two, yardsticks
from validation.gibbs_phmrc import computing
from validation.study import Study

REAL = ("Simulation IIa", "Simulation IIb")
_REPLICATES_TO_A_REAL_ONE = 20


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


def covered(design, seed, quick):
    trees, deaths, target, truth = drawn(design, seed, quick)
    rows = []
    for preset in ("two-stage", "paper"):
        fit = dt.DoubleTree(*trees, preset=preset).fit(deaths.hide(target), method="ep", **computing(quick))
        table = designs.target_rows(fit, target)
        held = ((table.lower <= truth) & (truth <= table.upper)).to_numpy()
        found = {"coverage": held.mean(), "rare_coverage": held[yardsticks.rarest_quarter(fit)].mean()}
        found |= {"width": (table.upper - table.lower).mean(), "converged": float(fit.diagnostics["converged"])}
        found["csmf_accuracy"] = dt.metrics.csmf_accuracy(table["mean"], truth)
        rows.append({"design": design, "preset": preset} | found)
    return pd.DataFrame(rows)


def main():
    study = Study(__doc__, replicates=96)
    counts = dict.fromkeys(REAL, -(-study.replicates // _REPLICATES_TO_A_REAL_ONE))
    counts |= {"Simulation I": study.replicates, "heavy overlap": study.replicates // 2}
    tasks = [(design, seed, study.quick) for design, count in counts.items() for seed in range(count)]
    groups = pd.concat(study.map(covered, tasks)).groupby(["design", "preset"], sort=False)
    errors = groups[["coverage", "rare_coverage"]].sem().add_suffix("_se")
    study.save("ep_coverage", groups.mean().join(errors).assign(data_sets=groups.size()).reset_index())


if __name__ == "__main__":
    main()
