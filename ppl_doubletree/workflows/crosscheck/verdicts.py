"""Which results of an approximate fit agree with an exact sampler's, in words."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr

from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model.problem import build_spec
from ppl_doubletree.muting import muted
from ppl_doubletree.results.display import percent
from ppl_doubletree.sampling.draws import class_order
from ppl_doubletree.workflows.fit import Fit

YES, NO, UNSURE = "yes", "no", "cannot tell"
_FEWEST_DRAWS, _DRAWS_FOR_DEATHS = 50, 100


class Results(NamedTuple):
    """What is compared. The CSMFs are (domain, cause), for the targets if there are any."""

    csmf: xr.DataArray
    sd: xr.DataArray
    probability: np.ndarray
    slab: np.ndarray
    profile: np.ndarray
    class_weight: np.ndarray


class Gap(NamedTuple):
    size: float
    words: str


def results_of(fit: Fit) -> Results:
    """Indicators that are fixed, or that have no effect because their cause has one class, are left out."""
    table, tables = fit.csmf().set_index(["domain", "cause"]).to_xarray(), fit.tables
    table = table.sel(domain=list(fit.targets or fit.layout.domains), cause=list(fit.layout.causes))
    return Results(
        table["mean"],
        table["sd"],
        tables.probability.values,
        tables.slab_probability.values[_open_indicators(fit)],
        tables.profile.where(_real_classes(fit)).values,
        tables.class_weight.where(_real_classes(fit)).values,
    )


def results_by_chain(fit: Fit, deaths: Deaths) -> list[Results]:
    """The results that each of a sampler's chains would give alone."""
    found, unlabelled = [], deaths.take(~deaths.labelled)
    for chain in range(fit.groups["posterior"].sizes["chain"]):
        draws = fit.groups["posterior"].isel(chain=chain).sel(symptom=fit.tables.symptom.values)
        some = slice(None, None, max(draws.sizes["draw"] // _DRAWS_FOR_DEATHS, 1))
        groups = {name: fit.groups[name].isel(chain=[chain], draw=some) for name in ("posterior", "as_sampled")}
        with muted(FitWarning):
            scored = replace(fit, groups=groups).predict(unlabelled) if len(unlabelled) else fit
        csmf = draws.csmf.isel(stratum=0, drop=True).sel(domain=list(fit.targets or fit.layout.domains))
        real = _real_classes(fit)
        found.append(
            Results(
                csmf.mean("draw"),
                csmf.std("draw"),
                scored.tables.probability.values,
                draws.slab.mean("draw").values[_open_indicators(fit)],
                (1 / (1 + np.exp(-draws.profile_logit))).mean("draw").where(real).values,
                draws.class_weight.mean("draw").where(real).values,
            )
        )
    return found


def _real_classes(fit: Fit) -> xr.DataArray:
    """Those that a cause has. A class that one fit has left empty is compared like any other."""
    return fit.tables["class"] <= fit.tables.class_count


def _open_indicators(fit: Fit) -> np.ndarray:
    free = build_spec(fit.options, fit.layout, torch.device("cpu"), torch.float64).slab_free.numpy()
    return free & (fit.tables.class_count.values[:, None] > 1)


def fractions_gap(fast: Results, exact: Results) -> Gap | None:
    gaps = abs(fast.csmf - exact.csmf)
    worst = {name: int(place) for name, place in gaps.argmax(...).items()}  # type: ignore[union-attr]
    first, second = fast.csmf[worst], exact.csmf[worst]
    return Gap(
        float(gaps.max()),
        f"The largest difference is for {first.cause.item()} in {first.domain.item()}: {percent(float(first))} against "
        f"the sampler's {percent(float(second))}. To match the sampler, up to "
        f"{percent(float(gaps.sum('cause').max()) / 2)} of a domain's deaths would have to change cause.",
    )


def widths_gap(fast: Results, exact: Results) -> Gap | None:
    varies = exact.sd.values > 1e-9
    if not (ratio := fast.sd.values[varies] / exact.sd.values[varies]).size:
        return None
    return Gap(
        float(np.quantile(np.abs(ratio - 1), 0.9)),
        f"They are {ratio.min():.2f} to {ratio.max():.2f} times as wide as the sampler's, with a median of "
        f"{np.median(ratio):.2f}.",
    )


def deaths_gap(fast: Results, exact: Results) -> Gap | None:
    if not len(fast.probability):
        return None
    moved = float(np.abs(fast.probability - exact.probability).sum(1).mean() / 2)
    same = np.mean(fast.probability.argmax(1) == exact.probability.argmax(1))
    return Gap(
        moved,
        f"On average {percent(moved)} of a death's probability lies on other causes than the sampler's. The likeliest "
        f"cause is the same for {percent(same)} of the deaths.",
    )


def slabs_gap(fast: Results, exact: Results) -> Gap | None:
    if not fast.slab.size or fast.slab.shape != exact.slab.shape:
        return None
    gaps = np.abs(fast.slab - exact.slab)
    return Gap(
        gaps.mean(), f"The slab probabilities differ by {gaps.mean():.2f} on average, and {gaps.max():.2f} at most."
    )


def profiles_gap(fast: Results, exact: Results) -> Gap | None:
    if (order := _matching(fast, exact)) is None:
        return None
    gap = np.nanmean(np.abs(np.take_along_axis(fast.profile, order[:, :, None], 1) - exact.profile))
    return Gap(gap, f"The chance of a yes differs by {gap:.3f} on average.")


def weights_gap(fast: Results, exact: Results) -> Gap | None:
    if (order := _matching(fast, exact)) is None or order.shape[1] == 1:
        return None
    gap = np.nanmean(np.abs(np.take_along_axis(fast.class_weight, order[:, None], 2) - exact.class_weight))
    return Gap(gap, f"A class's share of a cause's deaths in a domain differs by {gap:.3f} on average.")


def _matching(fast: Results, exact: Results) -> np.ndarray | None:
    """The order of one fit's classes that matches the other's, if each cause has as many in both."""
    if not np.array_equal(np.isnan(fast.profile), np.isnan(exact.profile)):
        return None
    first, second = (torch.tensor(np.nan_to_num(x.profile), dtype=torch.float64) for x in (fast, exact))
    count = torch.tensor(np.isfinite(fast.profile[..., 0]).sum(1))
    return class_order(first[None], count[None], second)[0].numpy()


class Check(NamedTuple):
    gap: Callable[[Results, Results], Gap | None]
    limit: float
    rule: str


CHECKS = {
    "Cause fractions": Check(fractions_gap, 0.02, "Every fraction is within 2 points of the sampler's."),
    "Widths of the intervals": Check(widths_gap, 0.25, "Nine in ten sds are within 25% of the sampler's."),
    "Each death's probabilities": Check(deaths_gap, 0.05, "The mean total variation is at most 0.05."),
    "Which sites resemble each other": Check(slabs_gap, 0.08, "Slab probabilities are within 0.08 on average."),
    "Symptom profiles": Check(profiles_gap, 0.02, "Probabilities are within 0.02 on average."),
    "Class weights": Check(weights_gap, 0.08, "Weights are within 0.08 on average."),
}


def judge(fit: Fit, exact: Fit, deaths: Deaths, by_ep: Fit | None = None) -> pd.DataFrame:
    """Where the chains have not converged, a verdict stands only if each of them alone would give it too."""
    pooled, sizes = results_of(exact), exact.groups["posterior"].sizes
    settled, comparable = exact.diagnostics["converged"], sizes["chain"] > 1 and sizes["draw"] >= _FEWEST_DRAWS
    chains = results_by_chain(exact, deaths) if comparable and not settled else []
    table = _verdicts(results_of(fit), pooled, chains, settled)
    if by_ep is None:
        return table
    more = _verdicts(results_of(by_ep), pooled, chains, settled).set_index("result").drop(columns="limit")
    return table.join(more.add_prefix("ep_"), on="result")


def _verdicts(fast: Results, pooled: Results, chains: list[Results], settled: bool) -> pd.DataFrame:
    rows = []
    for result, (measure, limit, _) in CHECKS.items():
        if (gap := measure(fast, pooled)) is None:
            continue
        verdict, words = YES if gap.size <= limit else NO, gap.words
        agreeing = sum(found.size <= limit for chain in chains if (found := measure(fast, chain)))
        if not settled and not chains:
            verdict, words = UNSURE, f"{words} The sampler ran too briefly to be a reference."
        elif chains and agreeing != len(chains) * (verdict == YES):
            verdict, words = UNSURE, f"{words} The chains disagree: alone, {agreeing} of {len(chains)} would say yes."
        rows.append((result, verdict, words, gap.size, limit))
    return pd.DataFrame(rows, columns=["result", "trusted", "evidence", "gap", "limit"])
