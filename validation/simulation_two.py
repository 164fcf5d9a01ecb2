"""The paper's Simulations IIa and IIb: a target domain made of PHMRC deaths from every site.

IIa takes a fifth of the deaths at random. IIb takes a share of each cause, drawn from Beta(1, 5) or Beta(1, 20).
"""

from dataclasses import replace

import numpy as np
import pandas as pd

import ppl_doubletree as dt
from validation.designs import PHMRC_POOLINGS, held_out_scores, phmrc
from validation.study import Study

METHODS = [*(("two-stage", pooling) for pooling in PHMRC_POOLINGS), ("paper", "adaptive")]


def with_a_target(deaths, sites, causes, design, seed):
    """The deaths and their two trees once the target is drawn, and the mix of causes that it was drawn with."""
    generator = np.random.default_rng([seed, 5])
    shares = generator.beta(1, generator.choice([5, 20], len(causes.leaves)))
    moved = generator.random(len(deaths)) < (0.2 if design == "IIa" else shares[deaths.causes.codes])
    deaths = replace(deaths, domains=pd.Categorical(np.where(moved, "target", deaths.domains)))
    # Every site is then equally far from the target.
    tree = dt.Tree.from_edges([*sites.edges, (sites.nodes[0], "target")], {"Bohol": 2, "Mexico": 2})
    counts = pd.Series(deaths.causes).value_counts(sort=False)
    mix = (counts * (0.2 if design == "IIa" else shares[: len(counts)])).reindex(causes.leaves, fill_value=0)
    return deaths, tree, causes, (mix / mix.sum()).to_numpy()


def replicate(quick, design, seed):
    deaths, tree, causes, _ = with_a_target(*phmrc(quick), design, seed)
    rows = []
    for preset, pooling in METHODS[: 2 if quick else None]:
        model = dt.DoubleTree(tree, causes, preset=preset, **PHMRC_POOLINGS[pooling])
        scores = held_out_scores(model, deaths, "target", seed=seed)[1]
        rows.append({"design": design, "preset": preset, "pooling": pooling, **scores})
    return pd.DataFrame(rows)


def main():
    study = Study(__doc__, replicates=5)
    tasks = [(study.quick, design, seed) for seed in range(study.replicates) for design in ("IIa", "IIb")]
    groups = pd.concat(study.map(replicate, tasks)).groupby(["design", "preset", "pooling"], sort=False)
    table = groups.mean().join(groups.sem().add_suffix("_se")).assign(replicates=groups.size()).reset_index()
    study.save("simulation_two", table)


if __name__ == "__main__":
    main()
