"""Small fits with awkward names, shared by the tests of tables, plots and pages."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import ppl_doubletree as dt

CAUSES = ("=SUM(A1)", "IHD\N{EN DASH}acute", r"<script>a</script> $\oops{$", "id")
DOMAINS = ("@North", "NA", "<i>South</i> $_$")
TARGET = DOMAINS[2]


def deaths(causes=CAUSES, domains=DOMAINS, covariates=()):
    generator, n = np.random.default_rng(0), 240
    cause = generator.integers(len(causes), size=n)
    yes = generator.random((n, 8)) < generator.beta(0.5, 0.5, (len(causes), 8))[cause]
    frame = pd.DataFrame(yes.astype(int), columns=[f"s{j} $^$" for j in range(8)]).assign(
        id=[f"{row:03}" for row in range(n)],
        domain=np.resize(domains, n),
        cause=np.array(causes)[cause],
        **{name: np.resize(["f", "m"], n) for name in covariates},
    )
    return dt.Deaths.from_frame(frame, covariates=covariates)


def fitted(data, cause_tree=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.FitWarning)
        model = dt.DoubleTree(cause_tree=cause_tree, preset="two-stage", **options)
        return model.fit(data, restarts=1, tolerance=1e-4)


@cache
def usual():
    edges = [("all", "Group"), ("Group", CAUSES[0]), ("Group", CAUSES[1]), ("all", CAUSES[2]), ("all", CAUSES[3])]
    return fitted(deaths().hide(TARGET), dt.Tree.from_edges(edges))


@cache
def bare():
    """One domain, two causes, one class, and no unlabelled death."""
    return fitted(deaths(("a", "b"), ("here",)), n_classes=1)


@cache
def uneven():
    """Two causes with their own numbers of classes, and strata."""
    return fitted(
        deaths(("a", "domain"), covariates=["sex"]).hide(TARGET), n_classes={"a": 1, "domain": 3}, strata="sex"
    )


@cache
def evaluation():
    model = dt.DoubleTree(preset="two-stage", n_classes=1)
    return dt.evaluate(model, deaths(), resamples=0, restarts=1, jobs=1, tolerance=1e-4)
