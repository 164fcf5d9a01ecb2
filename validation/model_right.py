"""The default where the model is right: its coverage, its distance from Gibbs, and its accuracy beside paper's."""

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from validation import ep_coverage, yardsticks
from validation.designs import DOMAINS, TARGET, phmrc, simulation_one, target_rows, true_causes, true_csmf
from validation.gibbs_phmrc import computing
from validation.study import Study


def other_shape(seed, n_causes, symptoms, n_deaths, far=False, spread=0.5):
    """Causes' profile logits vary by `spread`. In a far target, one cause has four fifths of the deaths."""
    generator = np.random.default_rng([seed, 4])
    csmf = generator.dirichlet(np.full(n_causes, 2.0), len(DOMAINS.leaves))
    if far:
        target = DOMAINS.leaves.index(TARGET)
        csmf[target] = 0.2 * csmf[target] + 0.8 * (np.arange(n_causes) == 0)
    return dt.simulate(
        seed,
        domain_tree=DOMAINS,
        cause_tree=dt.Tree.star(f"c{number:02}" for number in range(n_causes)),
        n_deaths=n_deaths,
        symptoms=symptoms,
        truth={"csmf": csmf},
        profile_variance={"root": 2.0, "other": spread},
        stick_variance=0.5,
    )


LARGE = {"n_causes": 60, "symptoms": 350, "n_deaths": 600}
DESIGNS = {
    "Simulation I, weak signal": (simulation_one, {"balanced_csmf": False}),
    "Simulation I, strong signal": (simulation_one, {"balanced_csmf": False, "signal": "strong"}),
    "Simulation I, weak, target 85:10:5": (simulation_one, {"target_csmf": [0.85, 0.1, 0.05]}),
    "Simulation I, weak, target 85:10:5, N = 4,000": (simulation_one, {"target_csmf": [0.85, 0.1, 0.05], "n": 4000}),
    "5 causes, 50 symptoms, 100 deaths a site": (other_shape, {"n_causes": 5, "symptoms": 50, "n_deaths": 100}),
    "60 causes, 350 symptoms": (other_shape, LARGE | {"spread": 0.25}),
    "60 causes, 350 symptoms, far target": (other_shape, LARGE | {"spread": 0.25, "far": True}),
    "60 causes, faint signal": (other_shape, LARGE | {"spread": 0.07}),
    "60 causes, faint signal, far target": (other_shape, LARGE | {"spread": 0.07, "far": True}),
}


def compare(design, seed):
    make, arguments = DESIGNS[design]
    simulation, row = make(seed, **arguments), {"design": design}
    for preset in ("paper", "robust"):
        model = dt.DoubleTree(simulation.domain_tree, simulation.cause_tree, preset=preset)
        fit = model.fit(simulation.deaths.hide(TARGET), seed=seed, correct_intervals=False, **computing(False))
        row[f"{preset}_csmf"] = dt.metrics.csmf_accuracy(target_rows(fit)["mean"], true_csmf(simulation))
        row[f"{preset}_top1"] = dt.metrics.top_k_accuracy(fit.probabilities(), true_causes(simulation))
    table, truth = target_rows(fit), true_csmf(simulation)
    return row | {
        "robust_gain": row["robust_csmf"] - row["paper_csmf"],
        "mix_csmf": dt.metrics.csmf_accuracy(source_mix(fit), truth),
        "warned": float(any("even mix" in text for text in fit.warnings)),
        "robust_coverage": np.mean((table.lower <= truth) & (truth <= table.upper)),
    }


def source_mix(fit):
    counts = fit.tables.labelled_count.sum("domain").values
    return counts / counts.sum()


def covered(design, seed, quick):
    """On the data sets of `validation.ep_coverage`."""
    trees, deaths, target, truth = ep_coverage.drawn(design, seed, quick)
    fit = dt.DoubleTree(*trees).fit(deaths.hide(target), **computing(quick))
    table = target_rows(fit, target)
    return {
        "design": design,
        "coverage": np.mean((table.lower <= truth) & (truth <= table.upper)),
        "csmf_accuracy": dt.metrics.csmf_accuracy(table["mean"], truth),
        "mix_csmf": dt.metrics.csmf_accuracy(source_mix(fit), truth),
        "classes_hold": float("by_ep" in fit.diagnostics),
        "shift": fit.diagnostics["shift"][target]["shift"],
    }


def from_gibbs(design, deaths, gibbs):
    model = dt.DoubleTree(*phmrc(design.quick)[1:], design.classes)
    results, _, fit = yardsticks.timed(model, deaths.hide(design.site), **computing(design.quick))
    row = {"classes": design.classes, "site": design.site, "classes_hold": "by_ep" in fit.diagnostics}
    row |= {"shift": fit.diagnostics["shift"][design.site]["shift"], "r_hat": gibbs["r_hat"]}
    return row | yardsticks.distances(results, gibbs["pooled"])


def under_the_cut(study):
    """Of `validation.yardsticks`, the first three with simulated deaths and the default's two classes."""
    chosen = yardsticks.all_designs(study.quick)
    chosen = [design for design in chosen if design.preset == "two-stage" and design.classes == 2 and not design.real][
        :3
    ]
    tasks, keys = list(zip(chosen, yardsticks.deaths_of(study, chosen), strict=True)), list(map(tuple, chosen))
    exact = study.map(yardsticks.yardstick, tasks, lasting=True, keys=keys)
    return study.map(from_gibbs, [(*task, gibbs) for task, gibbs in zip(tasks, exact, strict=True)], keys=keys)


def main():
    study = Study(__doc__, replicates=8)
    counts = {"Simulation I": 8 * study.replicates} | dict.fromkeys(ep_coverage.REAL, study.replicates // 2)
    tasks = [(name, seed, study.quick) for name, count in counts.items() for seed in range(count)]
    groups = pd.DataFrame(study.map(covered, tasks[: 2 if study.quick else None])).groupby("design", sort=False)
    study.save(
        "robust_coverage",
        groups.mean().assign(coverage_se=groups.coverage.sem(), data_sets=groups.size()).reset_index(),
    )
    study.save("robust_gibbs", pd.DataFrame(under_the_cut(study)))
    designs = list(DESIGNS)[: 1 if study.quick else None]
    # The designs with 60 causes cost twenty times as much, and vary less.
    tasks = [(name, seed) for name in designs for seed in range(study.replicates // (4 if "60" in name else 1))]
    groups = pd.DataFrame(study.map(compare, tasks)).groupby("design", sort=False)
    study.save(
        "model_right", groups.mean().assign(gain_se=groups.robust_gain.sem(), data_sets=groups.size()).reset_index()
    )


if __name__ == "__main__":
    main()
