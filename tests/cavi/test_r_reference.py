"""The fixed point of the authors' R package, doubletree 0.5.0.2, with K = 2 and every variance at 2.25."""

from pathlib import Path

import pandas as pd
import torch

import ppl_doubletree as dt
from ppl_doubletree.cavi.schedule.loop import ascend
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.summaries import summarise
from ppl_doubletree.cavi.updates.assignments import Scorer
from ppl_doubletree.cavi.updates.sweep import Stage, sweep
from ppl_doubletree.workflows.warm_start import warm_start
from tests.helpers import assert_close

FOLDER = Path(__file__).parents[1] / "data" / "r_reference"


def expected(name):
    table = pd.read_csv(FOLDER / "expected" / f"{name}.csv").rename(columns={"node": "domain_node"})
    return table.set_index(list(table.columns[:-1])).iloc[:, 0].to_xarray()


def test_the_fixed_point_is_reproduced():
    trees = [dt.read_tree(FOLDER / f"{name}_tree.csv") for name in ("domain", "cause")]
    deaths = dt.read_deaths(FOLDER / "deaths.csv")
    problem = dt.DoubleTree(*trees, 2, preset="paper", stick_variance=2.25, profile_variance=2.25).problem(deaths)
    values = {
        "profile_logit_mean": expected("profile_logits"),
        "stick_logit_mean": expected("stick_logits").expand_dims(stick=[1]),
        "slab_probability": expected("slab_probabilities"),
        "csmf_mean": expected("csmf"),
    }
    layout, causes = problem.layout, list(problem.layout.causes)
    probabilities = pd.read_csv(FOLDER / "expected" / "probabilities.csv", index_col="id")[causes]
    held = torch.tensor(probabilities.reindex(deaths.ids).to_numpy())
    spec, start, _ = warm_start(problem, values)
    stage, state = Stage(spec, make_chunks(spec, [problem.observations]), joint=False), start

    # The problem has several optima, so hold e and p while the variances settle; then release everything.
    for _ in range(50):
        scorer = Scorer(spec, state)
        classes = tuple(
            None if chunk.labelled else (scorer(chunk)[0] * held[chunk.rows].mT[:, :, :, None]).sum(2, True).softmax(3)
            for chunk in stage.chunks
        )
        state = sweep(stage, state, classes).state._replace(slab_logit=start.slab_logit)
    run = ascend(stage, state, 1e-15, 1000, classes=classes)
    assert run.converged

    found = summarise(stage, run.state, run.classes, problem.observations, None)
    domains = list(layout.domains)
    for name, value, axes in (
        (
            "profile_logit_mean",
            found.profile_logit_mean,
            {"cause": causes, "class": [1, 2], "symptom": layout.symptoms},
        ),
        ("stick_logit_mean", found.stick_logit_mean, {"cause": causes, "domain": domains, "stick": [1]}),
        ("slab_probability", found.slab_probability, {"cause": causes, "domain_node": layout.domain_tree.nodes}),
        ("csmf_mean", found.csmf_mean[:, 0], {"domain": domains, "cause": causes}),
    ):
        wanted = values[name].sel({axis: list(labels) for axis, labels in axes.items()}).transpose(*axes)
        assert_close(value, wanted, 1e-4, name)
    assert_close(found.probability, probabilities.loc[deaths.ids[~deaths.labelled]], 1e-4)
