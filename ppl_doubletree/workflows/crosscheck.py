"""CAVI and SVI beside NUTS, with the same deaths and hyperparameters."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppl_doubletree.cavi.stages import Progress
from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.matching import counted
from ppl_doubletree.errors import FitWarning, InputError
from ppl_doubletree.results.fit import Fit
from ppl_doubletree.sampling.pyro_methods import PYRO_PRESETS, check_method
from ppl_doubletree.settings import Settings
from ppl_doubletree.workflows.crosscheck_reduction import Case, reduced
from ppl_doubletree.workflows.estimator import DoubleTree

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REFERENCE = "nuts"
_WARMUP = 200  # enough, since the chains start beside CAVI's solution
_ONE_POSTERIOR = dict.fromkeys(("cut", "conditional", "shrink_csmf", "transfer_error"), False)
_DIAGNOSTICS = ("converged", "r_hat", "ess", "divergences")


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck:
    """`table` has `method, quantity, domain, cause, value`, and `fits` a Fit for each method.

    `deaths` are those that were fitted, and `notes` state any reduction or change of the model.
    """

    table: pd.DataFrame
    fits: dict[str, Fit]
    deaths: Deaths
    notes: tuple[str, ...] = ()

    def summary(self) -> pd.DataFrame:
        """Each method's worst disagreements with NUTS."""
        return summarise(self.table)

    def figure(self) -> Figure:
        from ppl_doubletree.report.crosscheck_plot import draw

        return draw(self)

    def __repr__(self) -> str:
        found = {text: name for name, fit in reversed(self.fits.items()) for text in fit.warnings}
        return "\n".join(
            [
                *self.notes,
                self.summary().T.to_string(float_format="{:.3f}".format, na_rep=""),
                nuts_statement(self.fits[REFERENCE]),
                *(f"Warning ({name}): {text}" for text, name in found.items()),
            ]
        )


def crosscheck(
    model: DoubleTree, deaths: Deaths, *, reduce: bool = True, progress: Progress | None = None, **settings: Any
) -> CrossCheck:
    """Fit by CAVI, SVI and NUTS, and compare. `settings` are those of `DoubleTree.fit`.

    SVI runs with the mean-field and full-rank guides, unless one `guide` is named. A problem that would keep NUTS for
    more than some minutes is first reduced, unless `reduce` is false. The methods are compared without the cut or the
    preset robust's tuning, and a model that has either is fitted as it stands beside them.
    """
    if not isinstance(model, DoubleTree):
        raise InputError(f"model must be a DoubleTree, such as DoubleTree(domain_tree, cause_tree), not {model!r}.")
    given: dict[str, Any] = {"warmup": _WARMUP} | {key: value for key, value in settings.items() if value is not None}
    guides = [given["guide"]] if "guide" in given else ["mean-field", "full-rank"]
    own, preset = model.options, model.options_for("nuts").preset
    preset = preset if preset in PYRO_PRESETS else "paper"
    case = Case(model.domain_tree, model.cause_tree, dict(model._chosen), deaths)
    if reduce:
        case = reduced(case, preset, Settings.choose(**given).seed)

    uncut, notes = case.model(preset, **_ONE_POSTERIOR), list(case.notes)
    runs: dict[str, tuple[DoubleTree, dict[str, Any]]] = {"cavi": (uncut, {"method": "cavi"})}
    runs |= {f"svi {guide}": (uncut, {"method": "svi", "guide": guide}) for guide in guides}
    runs[REFERENCE] = uncut, {"method": "nuts"}
    if model.pyro_model is not None:
        del runs["cavi"]
        notes.append(f"Every method fits the changed model {own.pyro_model}. CAVI cannot, so it is left out.")
    elif any(getattr(own, option) for option in _ONE_POSTERIOR):
        name = f"cavi {own.preset}" if own.preset != "paper" else "cavi as chosen"
        runs[name] = case.model(own.preset), {"method": "cavi"}
        notes.append(
            "NUTS can only sample one model's posterior, so the methods are compared without the cut or any "
            f"tuning. '{name}' is the model as you chose it: it has another aim, and need not agree."
        )
    problem = uncut.problem(case.deaths, **given)
    for _, how in runs.values():
        if how["method"] != "cavi":
            check_method(problem, Settings.choose(**given | how))

    fits, seconds = {}, {}
    for name, (estimator, how) in runs.items():
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            fits[name] = estimator.fit(case.deaths, progress=_prefixed(progress, name), **given | how)
        seconds[name] = time.perf_counter() - began
    if not fits[REFERENCE].diagnostics["converged"]:
        notes.append(
            "NUTS has not converged, so it is no sure reference. Raise --draws; if R-hat stays high, the posterior "
            "has several modes."
        )
        warnings.warn(FitWarning(notes[-1]), stacklevel=2)
    return CrossCheck(compare(fits, seconds), fits, case.deaths, tuple(notes))


def nuts_statement(fit: Fit) -> str:
    r_hat, ess, divergences = (fit.diagnostics[name] for name in ("r_hat", "ess", "divergences"))
    mixing = "no R-hat" if r_hat is None else f"at worst R-hat {r_hat:.3f} and ESS {ess:,.0f}"
    return f"NUTS has {mixing} on the CSMFs, and {counted(divergences, 'divergence')}."


def _prefixed(progress: Progress | None, name: str) -> Progress | None:
    return progress and (lambda text: progress(f"{name}: {text}"))


def compare(fits: Mapping[str, Fit], seconds: Mapping[str, float]) -> pd.DataFrame:
    """The tidy table of fits of the same deaths, one of which is named "nuts"."""
    rows = [(name, *row) for name, fit in fits.items() for row in _rows(fit, fits[REFERENCE], seconds[name])]
    return pd.DataFrame(rows, columns=["method", "quantity", "domain", "cause", "value"]).astype({"value": float})


def _rows(fit: Fit, reference: Fit, seconds: float) -> Iterator[tuple[str, str, str, Any]]:
    """CSMFs are those of the domains with unlabelled deaths, if there are any. A slab's `domain` is its node."""
    own, exact = fit.csmf(), reference.csmf()
    columns = {"csmf_mean": own["mean"], "csmf_sd": own.sd, "csmf_lower": own.lower, "csmf_upper": own.upper}
    columns |= {"csmf_difference": own["mean"] - exact["mean"], "sd_ratio": own.sd / exact.sd}
    if fit.settings.method == "cavi":
        columns["raw_sd_ratio"] = fit.csmf(raw=True).sd / exact.sd
    for quantity, values in columns.items():
        for row in own.assign(value=values)[own.domain.isin(fit.targets or fit.layout.domains)].itertuples():
            yield quantity, row.domain, row.cause, row.value

    slabs = fit.slab_probabilities().iloc[:, 1:]
    differences = slabs - reference.slab_probabilities().iloc[:, 1:]
    for quantity, table in (("slab_probability", slabs), ("slab_difference", differences)):
        for (cause, node), value in table.stack().items():
            yield quantity, node, cause, value

    distance = total_variation(fit, reference)
    for domain in fit.targets:
        part = distance[fit.tables.death_domain.values == fit.layout.domains.index(domain)]
        yield "mean_total_variation", domain, "", part.mean()
        yield "max_total_variation", domain, "", part.max()
    for name in _DIAGNOSTICS:
        if fit.diagnostics.get(name) is not None:
            yield name, "", "", fit.diagnostics[name]
    yield "seconds", "", "", seconds


def total_variation(fit: Fit, reference: Fit) -> np.ndarray:
    """For each unlabelled death, the share of its probability that the two fits place differently."""
    return np.abs(fit.tables.probability.values - reference.tables.probability.values).sum(1) / 2


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each method of a table from `compare`."""

    def over(quantity: str, how: str) -> pd.Series:
        rows = table[table.quantity == quantity]
        return rows.value.abs().groupby(rows.method).agg(how)

    columns = {
        "max_csmf_difference": over("csmf_difference", "max"),
        "min_sd_ratio": over("sd_ratio", "min"),
        "max_sd_ratio": over("sd_ratio", "max"),
        "min_raw_sd_ratio": over("raw_sd_ratio", "min"),
        "max_raw_sd_ratio": over("raw_sd_ratio", "max"),
        "mean_total_variation": over("mean_total_variation", "mean"),
        "max_total_variation": over("max_total_variation", "max"),
        "max_slab_difference": over("slab_difference", "max"),
        "seconds": over("seconds", "max"),
    }
    return pd.DataFrame(columns).reindex(table.method.unique()).rename_axis("method")
