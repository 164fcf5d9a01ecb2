"""Draw the manual's figures from simulated deaths: `python docs/img/draw.py`."""

from pathlib import Path

import pandas as pd

import ppl_doubletree as dt

simulation = dt.simulate(seed=0)
deaths, target = simulation.deaths, simulation.domain_tree.leaves[0]
fit = dt.DoubleTree(simulation.domain_tree, simulation.cause_tree).fit(deaths.hide(target), seed=0)
truth = pd.crosstab(deaths.domains, deaths.causes, normalize="index")

figures = {"csmf": dt.plots.csmf(fit, truth=truth), "death_counts": dt.plots.death_counts(fit)}
for name, figure in figures.items():
    figure.savefig(Path(__file__).with_name(f"demo_{name}.png"), dpi=120)
