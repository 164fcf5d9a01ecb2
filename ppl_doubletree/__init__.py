"""Causes of death from verbal autopsies, by the nested latent class model of Wu, Li, Chen and Li.

The examples in every docstring go on from these lines, which simulate deaths at six sites, hide the causes of one, and
fit them. `evaluation` and `check` are made in the examples of `evaluate` and `crosscheck`.

Examples:
    >>> import numpy as np
    >>> import pandas as pd
    >>> import ppl_doubletree as dt
    >>> simulation, target = dt.simulate(seed=0, n_deaths=60), "Demo Bay"
    >>> table = simulation.deaths.to_frame()
    >>> deaths = simulation.deaths.hide(target)
    >>> model = dt.DoubleTree(simulation.domain_tree, simulation.cause_tree, preset="two-stage")
    >>> quickly = {"restarts": 1, "tolerance": 1e-4}
    >>> fit = model.fit(deaths, **quickly)
"""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

# Names load on first use, so that `--help` and reading a saved fit never wait for torch.
# `__init__.pyi` gives the same names to editors and type checkers.
_HOMES = {
    "ConvergenceWarning": "errors",
    "Deaths": "data.deaths",
    "DoubleTree": "workflows.estimator",
    "DoubleTreeClassifier": "workflows.classifier",
    "Fit": "workflows.fit",
    "FitWarning": "errors",
    "InputError": "errors",
    "Likelihood": "model.likelihood",
    "Tree": "data.tree",
    "crosscheck": "workflows.crosscheck.check",
    "evaluate": "workflows.evaluate.evaluation",
    "generative_model": "model.generative",
    "load": "workflows.fit",
    "marginal_model": "model.marginal_model",
    "read_deaths": "readers.read_deaths",
    "read_tree": "readers.read_tree",
    "simulate": "workflows.simulate.simulation",
}
_MODULES = {
    "cavi": "cavi",
    "datasets": "readers.datasets",
    "metrics": "data.metrics",
    "plots": "report.plots",
    "priors": "model.authoring",
    "reference": "reference",
}

__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
