"""Small trees, deaths, problems and fits that many tests share."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from ppl_doubletree import Deaths, DoubleTree, FitWarning, Tree
from ppl_doubletree.cavi.state import N_SIGNED, State, blank_state

DOMAIN_TREE = Tree.from_edges(
    [("world", "north"), ("north", "d0"), ("north", "d1"), ("world", "south"), ("south", "d2"), ("world", "d3")],
    lengths={"north": 0.6, "d0": 1.7, "d1": 0.4, "south": 2.0, "d3": 1.2},
    levels={"north": "region", "south": "region"},
)
CAUSE_TREE = Tree.from_edges(
    [("any", "ab"), ("ab", "a"), ("ab", "b"), ("any", "c")],
    lengths={"ab": 0.7, "a": 1.4, "b": 0.5, "c": 1.9},
    levels={"ab": "group"},
)

# Each variant's options, on top of a preset.
VARIANTS = {
    "base": {},
    "joint": {"joint": True},
    "uneven": {"n_classes": {"a": 3, "b": 1, "c": 2}},
    "shared-effects": {"covariates": ["age", "sex"], "weight_effects": False},
    "tree-effects": {"covariates": ["age", "sex"], "symptom_effects": "tree", "weight_effects": False},
    "weight-effects": {"covariates": ["age", "sex"], "symptom_effects": "none"},
    "strata": {"strata": ["sex"]},
    "dependence": {"dependence": 2},
    "offsets": {"reporting_offsets": True},
    "everything": {
        "n_classes": {"a": 3, "b": 1, "c": 2},
        "covariates": ["age", "sex"],
        "symptom_effects": "tree",
        "strata": ["sex"],
        "dependence": 2,
        "reporting_offsets": True,
    },
}


def deaths_of(answers, domains, causes, covariates=None, symptoms=None):
    """Deaths from plain arrays. An unknown cause is None."""
    answers = np.asarray(answers)
    return Deaths(
        ids=np.array([f"i{row}" for row in range(len(answers))], dtype=object),
        domains=pd.Categorical(list(domains)),
        causes=pd.Categorical(list(causes)),
        symptoms=symptoms or tuple(f"s{column:04}" for column in range(answers.shape[1])),
        answers=answers,
        covariates=pd.DataFrame(covariates),
    )


def make_deaths(
    n=120,
    n_symptoms=8,
    *,
    seed=0,
    hide=("d0",),
    missing=0.1,
    classes=2,
    signal=2.0,
    follow_ups=0,
    domains=DOMAIN_TREE.leaves,
    causes=CAUSE_TREE.leaves,
):
    """Deaths from a latent class model, with the covariates age and sex.

    Domains and causes take turns, so that each pair occurs. `classes` is one count, or one for each cause.
    Each of the last `follow_ups` symptoms mostly repeats one of the first.
    """
    rng = np.random.default_rng(seed)
    domain, cause = np.arange(n) % len(domains), np.arange(n) // len(domains) % len(causes)
    counts = np.broadcast_to(classes, len(causes))
    logits = signal * rng.choice([-1, 1], (len(causes), counts.max(), n_symptoms))
    age = rng.normal(50, 10, n)
    logit = logits[cause, rng.integers(counts[cause])] + np.outer(age - 50, np.arange(n_symptoms) == 0) / 10
    answers = (rng.logistic(size=logit.shape) < logit).astype(np.int8)
    absent = rng.random(answers.shape) < missing
    for first in range(follow_ups):
        answers[:, -1 - first] = answers[:, first] * (rng.random(n) < 0.95)
        absent[:, -1 - first] = absent[:, first]
    answers[absent] = -1
    sex = pd.Categorical(rng.permutation(np.resize(["f", "m"], n)))
    labels = [None if domains[g] in hide else causes[c] for g, c in zip(domain, cause, strict=True)]
    return deaths_of(answers, np.array(domains)[domain].tolist(), labels, {"age": age, "sex": sex})


def make_model(preset, **options):
    """A model on the two trees above."""
    return DoubleTree(**{"domain_tree": DOMAIN_TREE, "cause_tree": CAUSE_TREE, **options}, preset=preset)


def quiet_fit(model, deaths, **settings):
    """A fit whose warnings are left in `Fit.warnings` alone."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return model.fit(deaths, **{"restarts": 2, **settings})


def planned(spec, **choices):
    return replace(spec, plan=spec.plan.overridden(choices))


def random_state(spec, seed=0, batch=1):
    """Variational parameters far from any optimum, so that no term of a formula vanishes."""
    rng = np.random.default_rng(seed)
    fields = [
        field.new_tensor(rng.normal(0, 0.7, field.shape) if index < N_SIGNED else rng.uniform(0.3, 2, field.shape))
        for index, field in enumerate(blank_state(spec, batch))
    ]
    state = State(*fields)
    return state.with_taus(spec.feasible(state.taus))


def assert_close(actual, expected, tolerance=1e-9, label=""):
    """Equal shapes, and finite values that differ by at most `tolerance`."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    assert actual.shape == expected.shape, label
    assert np.isfinite(actual).all(), label
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, err_msg=label)


def assert_same_results(first, second, tolerance):
    """The same CSMFs, intervals, and probabilities of each death, in whatever order the deaths stand."""
    for column in ("mean", "sd"):
        assert_close(first.csmf()[column], second.csmf()[column], tolerance, column)
    assert_close(first.probabilities().sort_index(), second.probabilities().sort_index(), tolerance, "probabilities")
