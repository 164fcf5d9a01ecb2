"""Causes of death from verbal autopsies, by the nested latent class model of Wu, Li, Chen and Li."""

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
