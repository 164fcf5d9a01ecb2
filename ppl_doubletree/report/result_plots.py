"""Plots of the answer and of the data: cause fractions, and counts of deaths."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ppl_doubletree.data.matching import counted
from ppl_doubletree.errors import InputError
from ppl_doubletree.report.grid import Grid
from ppl_doubletree.report.sheet import BLUE, FAINT, FONT, INK, ORANGE, Sheet, choose, label, legend_below, percent_axis
from ppl_doubletree.results.display import featured_domains, level_name
from ppl_doubletree.results.record import FitRecord

_MOST_PANELS, _PANELS_ACROSS, _MOST_CAUSES = 6, 3, 120
_ESTIMATE: dict[str, Any] = {"color": BLUE, "marker": "o", "markersize": 4.5}
_TRUTH: dict[str, Any] = {"color": ORANGE, "marker": "D", "markersize": 5.5, "fillstyle": "none", "mew": 1.2}


def csmf(
    fit: FitRecord,
    domains: str | Iterable[str] | None = None,
    *,
    truth: pd.DataFrame | None = None,
    level: float = 0.95,
    rolled_up: bool = False,
) -> Figure:
    """Cause fractions with their intervals, largest first, in a panel for each domain.

    Args:
        fit: The fit.
        domains: The domains to show. Left out, they are the six largest targets.
        truth: True fractions, with a row for each domain where they are known and a column for each cause.
        level: The probability that an interval holds.
        rolled_up: Plot the cause tree's groups.

    Returns:
        The figure.

    Examples:
        >>> figure = dt.plots.csmf(fit, truth=simulation.truth.csmf.to_pandas())
    """
    featured, remarks = featured_domains(fit), []
    if domains is None and len(featured) > _MOST_PANELS:
        remarks.append(f"The {_MOST_PANELS} largest of {len(featured):,} domains.")
    chosen = choose(featured[:_MOST_PANELS] if domains is None else domains, fit.layout.domains, "domain")
    names = [fit.layout.domains[row] for row in chosen]
    table = fit.csmf(level, rolled_up=rolled_up).set_index(["domain", "cause"]).loc[names]
    known = true_fractions(fit, truth, rolled_up)
    known = known[known.index.isin(names)]
    causes = list(table["mean"].groupby("cause").mean().sort_values(ascending=False, kind="stable").index)
    if unknown := [cause for cause in known if cause not in causes and known[cause].any()]:
        remarks.append("A cause with no estimate is one that the model does not have.")
    if len(causes) > _MOST_CAUSES:
        remarks.append(f"The {_MOST_CAUSES} largest of {len(causes):,} causes.")
    if rolled_up and max(fit.layout.cause_tree.depths) > 2:
        remarks.append("Some groups lie within others, so the fractions add up to more than 100%.")
    causes = causes[:_MOST_CAUSES] + unknown

    sheet, rows = Sheet(), np.arange(len(causes))
    across = 2 if len(names) == 4 else min(len(names), _PANELS_ACROSS)
    width, height = (4.8, 3.1, 2.3)[across - 1], len(causes) * (0.27 if len(causes) <= 15 else 0.19)
    largest = max(table.upper.max(), known.to_numpy().max(initial=0))
    for panel, (position, domain) in enumerate(zip(chosen, names, strict=True)):
        down, along = divmod(panel, across)
        axes = sheet.axes(along * (width + 0.3), down * (height + 1.3), width, height)
        shares = table.loc[domain].reindex(causes)
        axes.hlines(rows, 0, 2, color=FAINT, linewidth=0.6)
        axes.hlines(rows, shares.lower, shares.upper, color=BLUE, linewidth=1.8)
        axes.plot(shares["mean"].to_numpy(), rows, linestyle="", clip_on=False, label="estimate", **_ESTIMATE)
        if domain in known.index:
            actual = known.loc[domain].reindex(causes, fill_value=0).to_numpy()
            axes.plot(actual, rows, linestyle="", clip_on=False, label="truth", **_TRUTH)
        axes.set(xlim=(0, min(1.05 * largest, 1)), ylim=(len(causes) - 0.5, -0.5))
        axes.set_yticks(*((rows, [label(cause) for cause in causes]) if along == 0 else ([],)))
        axes.tick_params(axis="y", length=0, pad=6)
        axes.tick_params(axis="x", labeltop=len(causes) > 25)
        axes.grid(axis="x", color=FAINT, linewidth=0.6)
        axes.set_axisbelow(True)
        percent_axis(axes.xaxis, 7 if across == 1 else 4)
        axes.set_xlabel("Share of deaths", fontsize=FONT, color=INK)
        size = int(fit.tables.unlabelled_count[position] + fit.tables.labelled_count[position].sum())
        heading = (" " if across == 1 else "\n").join([label(domain, int(12.5 * width)), f"({counted(size, 'death')})"])
        axes.set_title(heading, loc="left", fontsize=FONT + 0.5, color=INK, y=1, pad=20 if len(causes) > 25 else 6)
        if along == 0 and panel + across >= len(names):
            handles = [Line2D([], [], label=f"Estimate and {level_name(level)} interval", **_ESTIMATE)]
            handles += [Line2D([], [], linestyle="", label="Truth", **_TRUTH)] * bool(len(known))
            legend_below(axes, handles, 0.55)
    return sheet.finish("Deaths by group of causes" if rolled_up else "Deaths by cause", " ".join(remarks))


def true_fractions(fit: FitRecord, truth: pd.DataFrame | None, rolled_up: bool = False) -> pd.DataFrame:
    """`truth`, checked, with a column for each cause of the fit (or each node), then for any cause that it lacks."""
    if truth is None:
        return pd.DataFrame()
    shape = (
        "truth must be a DataFrame of fractions from 0 to 1, with a row for each domain and a column for each cause."
    )
    if not isinstance(truth, pd.DataFrame) or not all(dtype.kind in "fiu" for dtype in truth.dtypes):
        raise InputError(shape)
    truth = truth.dropna(how="all").fillna(0).rename(index=str, columns=str)
    if ((truth < 0) | (truth > 1)).any(axis=None) or not truth.columns.isin(fit.layout.causes).any():
        raise InputError(shape)
    tree = fit.layout.cause_tree
    known = truth.reindex(columns=tree.leaves, fill_value=0.0)
    if rolled_up:
        known = pd.DataFrame(known.to_numpy() @ tree.ancestry, truth.index, tree.nodes)
        known = known[fit.csmf(rolled_up=True).cause.unique()]
    known = pd.concat([known, truth.loc[:, ~truth.columns.isin(tree.nodes)]], axis=1)
    return known.set_axis([fit.layout.domains[choose(name, fit.layout.domains, "domain")[0]] for name in known.index])


def death_counts(fit: FitRecord) -> Figure:
    """The number of deaths by cause and domain, with the cause tree and the domain tree in the margins.

    Args:
        fit: The fit.

    Returns:
        The figure.

    Examples:
        >>> figure = dt.plots.death_counts(fit)
    """
    layout, counts = fit.layout, fit.tables.labelled_count.values.T
    largest, rows = max(counts.max(), 1), list(layout.causes)
    if fit.targets:
        counts, rows = np.vstack([counts, fit.tables.unlabelled_count.values]), [*rows, "(cause unknown)"]
    grid = Grid(rows, layout.domains)
    shades = PowerNorm(0.5, 0, largest)
    grid.shade(counts, shades, "Deaths", lambda count: f"{count:,.0f}" if count else "")
    grid.rule_groups(layout.cause_tree)
    if fit.targets:
        grid.axes.axhline(len(rows) - 1.5, color=INK, linewidth=1.2)
    grid.row_tree(layout.cause_tree)
    grid.column_tree(layout.domain_tree)
    return grid.sheet.finish("Deaths by cause and domain", "The trees show their branching, not their edge lengths.")
