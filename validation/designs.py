"""The data of the studies."""

import os
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.special import logit

import ppl_doubletree as dt
from ppl_doubletree.workflows.evaluate.scoring import score_held_out

TARGET = "g0"
DOMAINS = dt.Tree.from_edges(
    [
        *[("root", child) for child in ("first", "second", "g4", "g5")],
        *[("first", "g0"), ("first", "g1"), ("second", "g2"), ("second", "g3")],
    ]
)
CAUSES = dt.Tree.star(["a", "b", "c"])
SIGNALS = {"strong": 0.95, "weak": 0.8}


def simulation_one(
    seed, n=1000, symptoms=20, signal="weak", balanced_domains=True, balanced_csmf=True, target_csmf=None
):
    """The paper's Simulation I.

    As printed, all causes have the same two profiles and cannot be told apart. Here each cause swaps high and low
    in a tenth of the symptoms that is its own. The unbalanced CSMF is 5:3:3, rotated from one domain to the next.
    """
    generator = np.random.default_rng([seed, 1])
    names = sorted(DOMAINS.leaves)
    shares = np.ones(6) if balanced_domains else np.concatenate([generator.permutation([4, 1]) for _ in range(3)])
    sizes = dict(zip(names, np.round(n * shares / shares.sum()).astype(int).tolist(), strict=True))

    csmf = np.array([np.roll([1, 1, 1] if balanced_csmf else [5, 3, 3], shift + 2) for shift in range(6)], dtype=float)
    if target_csmf is not None:
        csmf[0] = target_csmf
    own = np.arange(symptoms) // max(symptoms // 10, 1) == np.arange(3)[:, None]
    first = np.where(own, 1 - SIGNALS[signal], SIGNALS[signal])
    sticks = logit(generator.beta(2, 2, (3, 1))) + np.array([-2, -2, 2, 2, 0, 0])
    truth = {
        "csmf": xr.DataArray(csmf / csmf.sum(1, keepdims=True), {"domain": names, "cause": list(CAUSES.leaves)}),
        "profile": np.stack([first, 1 - first], axis=1),
        "stick_logit": sticks[:, [names.index(leaf) for leaf in DOMAINS.leaves], None],
    }
    return dt.simulate(seed, domain_tree=DOMAINS, cause_tree=CAUSES, n_deaths=sizes, symptoms=symptoms, truth=truth)


def true_csmf(simulation, domain=TARGET):
    return simulation.truth.csmf.sel(domain=domain).to_numpy().ravel()


def true_causes(simulation, domain=TARGET):
    """The positions of a domain's causes among the cause tree's leaves."""
    causes = simulation.deaths.causes[simulation.deaths.domains == domain]
    return np.array([simulation.cause_tree.leaves.index(cause) for cause in causes])


def target_rows(fit, domain=TARGET, **how):
    table = fit.csmf(**how)
    return table[table.domain == domain]


def phmrc(quick=False):
    """The deaths and their two trees. The quick mode takes a few deaths and symptoms from three sites."""
    folder = os.environ.get("PPL_DOUBLETREE_PHMRC")
    if not folder:
        sys.exit("Set PPL_DOUBLETREE_PHMRC to the folder that `ppl-doubletree phmrc --out FOLDER` wrote.")
    deaths = dt.read_deaths(Path(folder, "deaths.csv"))
    if quick:
        frame = deaths.to_frame()
        deaths = dt.Deaths.from_frame(
            frame[frame.domain.isin(["AP", "UP", "Dar"])].iloc[::8][[*frame.columns[:3], *frame.columns[3::6]]]
        )
    return deaths, dt.read_tree(Path(folder, "domain_tree.csv")), dt.read_tree(Path(folder, "cause_tree.csv"))


# The paper does not give its ad hoc grouping of the PHMRC sites. This one is by country.
PHMRC_POOLINGS = {
    "adaptive": {},
    "complete": {"pooling": "complete"},
    "ad hoc groups": {"domain_groups": [["AP", "UP"], ["Dar", "Pemba"]]},
    "none": {"pooling": "none"},
}


def held_out_scores(model, deaths, domain, **settings):
    """The fit with a domain hidden, and its CSMF and top-cause accuracy there."""
    fit = model.fit(deaths.hide(domain), correct_intervals=False, **settings)
    scores, _ = score_held_out(fit, deaths, domain, model.cause_tree)
    return fit, scores.iloc[0][["csmf_accuracy", "top1"]].to_dict()


def grouped(prefix, n_leaves, n_groups):
    groups = [f"{prefix} group {number}" for number in range(n_groups)]
    leaves = [(groups[number % n_groups], f"{prefix}{number:03}") for number in range(n_leaves)]
    return dt.Tree.from_edges([*(("root", group) for group in groups), *leaves])


def simulated(n_deaths, n_domains, n_causes, n_hidden, symptoms):
    domains, causes = grouped("d", n_domains, max(n_domains // 20, 2)), grouped("c", n_causes, n_causes // 7)
    deaths = dt.simulate(
        domain_tree=domains,
        cause_tree=causes,
        n_deaths=n_deaths // n_domains,
        symptoms=symptoms,
        missing=0.1,
        profile_variance={"root": 2.0, "other": 0.15},
        stick_variance=0.5,
    ).deaths
    return deaths.hide(deaths.domains.codes < n_hidden), domains, causes
