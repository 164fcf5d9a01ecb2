"""When each approximation can be trusted: its distance from Gibbs, over deaths, signal, causes and classes.

Each data set is drawn from the model, with 30 symptoms, three labelled sites and a target of 300 deaths. The commonest
labelled cause has ten times the deaths of the rarest. The sampler's summaries are kept in .cache/map_yardstick-lasting.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from validation import yardsticks
from validation.crosscheck_problems import JOINT
from validation.gibbs_phmrc import QUICK, computing
from validation.study import COLOURS, MARKERS, Study, panels

SIGNALS = {"strong": 2.0, "weak": 0.5}  # the variance of each cause's own profile increments
DEATHS_A_CAUSE, CAUSES, CLASSES = (10, 30, 100, 300), (4, 12, 32), (1, 2)
SITES = dt.Tree.star(["one", "two", "three", "target"])
GIBBS = {"chains": 6, "warmup": 150, "draws": 200, "thin": 2}
METHODS = {"CAVI, the paper's factors": ("cavi", {}), "CAVI, joint factors": ("cavi", JOINT), "EP": ("ep", {})}
TRUSTED = 0.03


class Cell(NamedTuple):
    signal: str
    classes: int
    causes: int
    deaths_a_cause: int


def drawn(cell):
    """The model, and its deaths with the target's causes hidden."""
    seed = 1000 * cell.causes + 10 * cell.deaths_a_cause + 2 * cell.classes + (cell.signal == "weak")
    causes, mix = dt.Tree.star([f"c{number:02}" for number in range(cell.causes)]), np.geomspace(10, 1, cell.causes)
    csmf = np.random.default_rng(seed).dirichlet(10 * mix / mix.mean(), len(SITES.leaves))
    deaths = dt.simulate(
        seed,
        domain_tree=SITES,
        cause_tree=causes,
        n_deaths=dict.fromkeys(SITES.leaves, cell.causes * cell.deaths_a_cause // 3) | {"target": 300},
        symptoms=30,
        n_classes=cell.classes,
        profile_variance={"root": 1.5, "other": SIGNALS[cell.signal]},
        stick_variance=0.5,
        truth={"csmf": csmf},
    ).deaths
    return dt.DoubleTree(SITES, causes, cell.classes, preset="paper"), deaths.hide("target")


def with_options(model, **options):
    return dt.DoubleTree(model.domain_tree, model.cause_tree, model.options.n_classes, preset="paper", **options)


def map_yardstick(cell, quick):
    model, deaths = drawn(Cell(*cell))
    return yardsticks.sampled(with_options(model, **JOINT), deaths, (QUICK if quick else GIBBS) | computing(quick))


def compared(cell, quick, gibbs):
    (model, deaths), rows = drawn(Cell(*cell)), []
    for label, (method, options) in METHODS.items():
        fitted = with_options(model, **options, **gibbs["variances"])
        results, about, fit = yardsticks.timed(fitted, deaths, method=method, **computing(quick))
        rare = yardsticks.rarest_quarter(fit)
        shares = [np.asarray(each["csmf"])[0, rare].sum() for each in (results, gibbs["pooled"])]
        about |= {"rare_share_ratio": shares[0] / shares[1], "said_starved": yardsticks.said_starved(fit)}
        rows.append({"method": label} | yardsticks.distances(results, gibbs["pooled"]) | about)
    rows.append({"method": yardsticks.HALVES} | yardsticks.between_chains(gibbs))
    return pd.DataFrame([Cell(*cell)._asdict() | row for row in rows])


def picture(table):
    rows, columns = list(table.groupby(["signal", "classes"], sort=False)), sorted(set(table.causes))
    figure, axes = panels(len(columns), len(rows), (10, 7), sharex=True, sharey=True)
    for (column, ((signal, classes), part)), (row, causes) in product(enumerate(rows), enumerate(columns)):
        axis = axes[row, column]
        axis.axhspan(1e-3, TRUSTED, color="0.92")
        for number, (name, line) in enumerate(part[part.causes == causes].groupby("method", sort=False)):
            style = {"color": COLOURS[number], "marker": MARKERS[number], "ms": 4}
            style = {"color": "0.45", "ls": ":"} if name == yardsticks.HALVES else style
            axis.plot(line.deaths_a_cause, line.csmf_distance.clip(lower=1e-3), label=name, **style)
        axis.set(xscale="log", yscale="log", ylim=(1e-3, 1))
        axis.minorticks_off()
        axis.set_xticks(DEATHS_A_CAUSE, map(str, DEATHS_A_CAUSE))
        axis.set_yticks([0.003, 0.03, 0.3], ["0.3%", "3%", "30%"])
        axes[0, column].set_title(f"{signal.capitalize()} signal, K = {classes}", fontsize=10)
        axes[row, 0].set_ylabel(f"{causes} causes")
    figure.supxlabel("Labelled deaths for each cause, on average", fontsize=10)
    figure.supylabel("Deaths that must change cause to match the Gibbs sampler's CSMF", fontsize=10)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def main():
    study = Study(__doc__)
    cases = [(cell, study.quick) for cell in product(SIGNALS, CLASSES, CAUSES, DEATHS_A_CAUSE)][
        : 2 if study.quick else None
    ]
    sampled = study.map(map_yardstick, cases, lasting=True)
    table = pd.concat(
        study.map(compared, [(*case, each) for case, each in zip(cases, sampled, strict=True)], keys=cases)
    )
    study.save("ep_map", table)
    study.save_figure("ep_map", picture(table))


if __name__ == "__main__":
    main()
