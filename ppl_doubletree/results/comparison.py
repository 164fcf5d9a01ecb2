"""Fits of the same deaths side by side: each method's figures, and their differences from the reference's."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.matching import counted
from ppl_doubletree.results.record import FitRecord

Kind = TypeVar("Kind", bound=FitRecord)
SAMPLERS = {"nuts": "NUTS", "gibbs": "Gibbs"}
_DIAGNOSTICS = ("converged", "r_hat", "ess", "divergences", "chain_distance")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Generic[Kind]):
    """`table` has `method, quantity, domain, cause, value`, and `fits` a Fit for each method.

    `deaths` are those that were fitted, and `notes` state any reduction or change of the model. The table's
    differences are from `fits[reference]`. `judged` names the approximate fit and the exact one behind the `verdicts`.
    """

    table: pd.DataFrame
    fits: dict[str, Kind]
    deaths: Deaths
    notes: tuple[str, ...] = ()
    reference: str = "nuts"
    judged: tuple[str, str] | None = None

    def summary(self) -> pd.DataFrame:
        """Each method's worst disagreements with the reference.

        Returns:
            A row for each method.

        Examples:
            >>> float(check.summary().max_csmf_difference["gibbs"])
            0.0
        """
        return summarise(self.table)

    @property
    def pair(self) -> tuple[str, str]:
        """`judged`, or else the first other fit and the reference."""
        return self.judged or (next(name for name in self.fits if name != self.reference), self.reference)


def sampler_statement(fit: FitRecord) -> str:
    r_hat, ess, divergences = (fit.diagnostics.get(name) for name in ("r_hat", "ess", "divergences"))
    mixing = "no R-hat" if r_hat is None else f"at worst R-hat {r_hat:.3f} and ESS {ess:,.0f}"
    more = "" if divergences is None else f", and {counted(divergences, 'divergence')}"
    return f"{SAMPLERS[fit.settings.method]} has {mixing} on the CSMFs{more}."


def compare(fits: Mapping[str, FitRecord], seconds: Mapping[str, float], reference: str = "nuts") -> pd.DataFrame:
    """The tidy table of fits of the same deaths, one of which is the `reference`."""
    rows = [(name, *row) for name, fit in fits.items() for row in _rows(fit, fits[reference], seconds[name])]
    return pd.DataFrame(rows, columns=["method", "quantity", "domain", "cause", "value"]).astype({"value": float})


def _rows(fit: FitRecord, reference: FitRecord, seconds: float) -> Iterator[tuple[str, str, str, Any]]:
    """CSMFs are those of the domains with unlabelled deaths, if there are any. A slab's `domain` is its node."""
    table, exact = fit.csmf(), reference.csmf()
    columns = {"csmf_mean": table["mean"], "csmf_sd": table.sd, "csmf_lower": table.lower, "csmf_upper": table.upper}
    columns |= {"csmf_difference": table["mean"] - exact["mean"], "sd_ratio": table.sd / exact.sd}
    if fit.settings.method == "cavi":
        columns["raw_sd_ratio"] = fit.csmf(raw=True).sd / exact.sd
    for quantity, values in columns.items():
        for row in table.assign(value=values)[table.domain.isin(fit.targets or fit.layout.domains)].itertuples():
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


def total_variation(fit: FitRecord, reference: FitRecord) -> np.ndarray:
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
