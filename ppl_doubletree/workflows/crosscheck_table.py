"""The table of a cross-check: each method's figures, and their differences from the reference's."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppl_doubletree.results.fit import Fit

_DIAGNOSTICS = ("converged", "r_hat", "ess", "divergences", "chain_distance")


def compare(fits: Mapping[str, Fit], seconds: Mapping[str, float], reference: str = "nuts") -> pd.DataFrame:
    """The tidy table of fits of the same deaths, one of which is the `reference`."""
    rows = [(name, *row) for name, fit in fits.items() for row in _rows(fit, fits[reference], seconds[name])]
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
