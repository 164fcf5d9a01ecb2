"""The simulated problems on which `crosscheck.py` sets CAVI and SVI beside NUTS."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import ppl_doubletree as dt

JOINT = {"joint": True, "joint_indicators": True}  # the variational family of two-stage and robust
CAUSES = dt.Tree.star(["a", "b", "c"])
# Simulation I's tree. Its class weights shift by -2 under A and by +2 under B.
SIX = dt.Tree.from_edges(
    [("r", "A"), ("r", "B"), ("A", "g0"), ("A", "g1"), ("B", "g2"), ("B", "g3"), ("r", "g4"), ("r", "g5")]
)
FOUR = dt.Tree.from_edges([("r", "g0"), ("r", "g1"), ("r", "B"), ("B", "g2"), ("B", "g3")])


class Design(NamedTuple):
    """`signal` is the probability of a yes in a profile's high symptoms, and of a no in its low ones."""

    signal: float
    symptoms: int = 12
    deaths: int = 100
    tree: dt.Tree = SIX
    classes: int | dict = 2
    missing: float = 0.0
    targets: tuple = ("g0",)
    labelled_share: float = 0.0
    options: dict = {}  # noqa: RUF012


def extension(**options):
    return Design(0.78, symptoms=10, tree=FOUR, options=options)


BASE = {
    "strong signal": Design(0.95, symptoms=20, deaths=167),
    "weak signal": Design(0.8, symptoms=20, deaths=167),
    "overlapping causes": Design(0.72),
    "30% missing": Design(0.8, missing=0.3),
    "K = 3": Design(0.82, classes=3, options={"n_classes": 3}),
    "partly labelled": Design(0.72, labelled_share=0.3),
    "two targets": Design(0.75, targets=("g0", "g1")),
    "heavy overlap": Design(0.65),
}
EXTENSIONS = {
    "sparse K": Design(
        0.82, tree=FOUR, classes={"a": 1, "b": 2, "c": 3}, options={"n_classes": "sparse", "max_classes": 3}
    ),
    "shared covariate": extension(covariates=["age"], weight_effects=False),
    "tree covariate": extension(covariates=["age"], weight_effects=False, symptom_effects="tree"),
    "class-weight effects": extension(covariates=["age"], symptom_effects="none"),
    "strata": extension(strata=["sex"]),
    "dependence": extension(dependence=1),
    "reporting offsets": extension(reporting_offsets=True),
}
DESIGNS = BASE | EXTENSIONS


def draw(name, replicate=0):
    """The deaths of a problem, with the targets' causes hidden. The first seed is its place in the list."""
    design, seed = DESIGNS[name], list(DESIGNS).index(name) + 100 * replicate
    rng, domains = np.random.default_rng(seed), design.tree.leaves
    classes = max(design.classes.values()) if isinstance(design.classes, dict) else design.classes
    high = rng.random((3, classes, design.symptoms)) < 0.5
    if classes > 1:
        high[:, 1] = ~high[:, 0]
    shift = np.array([{"A": -2.0, "B": 2.0}.get(node, 0.0) for node in design.tree.nodes])
    even = -np.log(np.arange(classes - 1, 0, -1))
    truth = {
        "profile": np.where(high, design.signal, 1 - design.signal),
        "csmf": np.array([np.roll([5, 3, 3], place) for place in range(len(domains))]) / 11,
        "stick_logit": even + rng.normal(0, 0.4, (3, 1, classes - 1)) + (design.tree.ancestry @ shift)[:, None],
    }
    options = {key: value for key, value in design.options.items() if key not in ("covariates", "dependence")}
    frame = pd.DataFrame({"domain": np.repeat(domains, design.deaths)})
    if "covariates" in design.options:
        frame["age"] = rng.normal(50, 12, len(frame)) + 10 * frame.domain.isin(design.targets)
    if "strata" in options:
        frame["sex"] = rng.choice(["female", "male"], len(frame))
        truth["csmf"] = np.stack([truth["csmf"], truth["csmf"][:, ::-1]], axis=1)
    parents = None
    if "dependence" in design.options:
        parents, truth["dependence_effect"] = {"s02": ["s01"], "s04": ["s03"], "s06": ["s05"]}, 2.5
    deaths = dt.simulate(
        seed,
        domain_tree=design.tree,
        cause_tree=CAUSES,
        symptoms=design.symptoms,
        missing=design.missing,
        covariates=frame,
        parents=parents,
        truth=truth,
        **options
        | {"n_classes": design.classes, "effect_variance": {"covariate": 0.5, "covariate_tree": 0.2, "offset": 0.2}},
    ).deaths
    return deaths.hide(np.isin(deaths.domains, design.targets) & (rng.random(len(deaths)) >= design.labelled_share))
