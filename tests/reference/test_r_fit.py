"""The fixed point of the authors' R package, doubletree 0.5.0.2, with K = 2 and every variance at 2.25."""

from pathlib import Path

import pandas as pd
import pytest
import torch

import ppl_doubletree as dt
from ppl_doubletree import reference
from ppl_doubletree.reference.elbo import E_beta, E_eta
from ppl_doubletree.workflows.by_reference import as_given, as_q
from ppl_doubletree.workflows.warm_start import warm_start
from tests.cavi.bench import engines_fixed_point
from tests.helpers import assert_close

FOLDER = Path(__file__).parents[1] / "data" / "r_reference"


def expected(name):
    table = pd.read_csv(FOLDER / "expected" / f"{name}.csv").rename(columns={"node": "domain_node"})
    return table.set_index(list(table.columns[:-1])).iloc[:, 0].to_xarray()


@pytest.mark.parametrize("solver", ["reference", "engine"])
def test_the_fixed_point_is_reproduced(solver):
    trees = [dt.read_tree(FOLDER / f"{name}_tree.csv") for name in ("domain", "cause")]
    deaths = dt.read_deaths(FOLDER / "deaths.csv")
    problem = dt.DoubleTree(*trees, 2, preset="paper", stick_variance=2.25, profile_variance=2.25).problem(deaths)
    values = {
        "profile_logit_mean": expected("profile_logits"),
        "stick_logit_mean": expected("stick_logits").expand_dims(stick=[1]),
        "slab_probability": expected("slab_probabilities"),
        "csmf_mean": expected("csmf"),
    }
    layout, given = problem.layout, as_given(problem.spec, problem.observations)
    probabilities = pd.read_csv(FOLDER / "expected" / "probabilities.csv", index_col="id")
    e = torch.tensor(probabilities.loc[deaths.ids[~deaths.labelled], list(layout.causes)].to_numpy())

    # The problem has several optima, so start at R's. It gives no variances: hold e and p while those settle.
    q = start = as_q(given, warm_start(problem, values).state)
    start.e[given.unlabelled] = e
    for _ in range(50):
        q = reference.sweep(given, reference.step_1b(given, q._replace(e=start.e, p=start.p)))
    if solver == "engine":
        q = engines_fixed_point(problem, given, q)
    else:
        q, _, settled = reference.fit(given, q, tolerance=1e-15, max_sweeps=5000)
        assert settled

    labels = {"cause": layout.causes, "domain": layout.domains, "domain_node": layout.domain_tree.nodes}
    labels |= {"symptom": layout.symptoms, "class": [1, 2], "stick": [1]}
    for name, found, axes in (
        ("profile_logit_mean", E_beta(given, q), ("cause", "symptom", "class")),
        ("stick_logit_mean", E_eta(given, q), ("cause", "domain", "stick")),
        ("slab_probability", q.p, ("cause", "domain_node")),
        ("csmf_mean", q.d / q.d.sum(1, keepdim=True), ("domain", "cause")),
    ):
        assert_close(found, values[name].sel({axis: list(labels[axis]) for axis in axes}).transpose(*axes), 1e-4, name)
    assert_close(q.e[given.unlabelled], e, 1e-4)
