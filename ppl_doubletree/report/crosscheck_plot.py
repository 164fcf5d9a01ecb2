"""The figure of a cross-check."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ppl_doubletree.report.sheet import FAINT, FONT, GREY, INK, PALETTE, Sheet, label, legend_below, percent_axis
from ppl_doubletree.results.comparison import SAMPLERS, Comparison, sampler_statement, total_variation

_WIDTH, _GAP, _LOWER_HEIGHT = 3.0, 0.75, 2.3
_MARKERS = "osD^vP<"
_MOST_ROWS = 20
_AGREEMENT = 0.15  # the shaded band of sd ratios


def draw(check: Comparison) -> Figure:
    """CSMFs and their sds, each death's distance from the reference, and the slab probabilities."""
    reference, sampler = check.reference, SAMPLERS[check.fits[check.reference].settings.method]
    table, others = check.table, [name for name in check.fits if name != reference]
    styles: dict[str, dict[str, Any]] = {
        name: {"color": PALETTE[n % len(PALETTE)], "marker": _MARKERS[n]} for n, name in enumerate(others)
    }
    styles = {reference: {"color": INK, "marker": "X"}, **styles}

    def values(method: str, quantity: str) -> pd.Series:
        return table[(table.method == method) & (table.quantity == quantity)].set_index(["domain", "cause"]).value

    every = table[table.quantity == "csmf_mean"].groupby(["domain", "cause"], sort=False).value.max()
    rows = every.index[every.rank(method="first", ascending=False) <= _MOST_ROWS]
    sheet, height = Sheet(), max(len(rows) * (0.12 * len(styles) + 0.1), 1.2)
    means = _panel(sheet, 0, 0, height, "CSMF, with 95% interval", "Share of deaths")
    ratios = _panel(sheet, 1, 0, height, f"Posterior sd, as a ratio to {sampler}'s", "Shaded: within 15%")
    ratios.axvspan(1 - _AGREEMENT, 1 + _AGREEMENT, color=FAINT)
    ratios.axvline(1, color=GREY, linewidth=0.8)
    for number, (name, style) in enumerate(styles.items()):
        place = np.arange(len(rows)) + 0.75 * (number - (len(styles) - 1) / 2) / len(styles)
        mean, lower, upper = (values(name, f"csmf_{part}")[rows] for part in ("mean", "lower", "upper"))
        means.hlines(place, lower, upper, color=style["color"], linewidth=1.2)
        means.plot(mean, place, ls="", markersize=4.5, **style)
        if name != reference:
            ratios.plot(values(name, "sd_ratio")[rows], place, ls="", markersize=4.5, **style)
        if len(raw := values(name, "raw_sd_ratio")):
            ratios.plot(raw[rows], place, ls="", markersize=4.5, markerfacecolor="white", **style)
    for axes, names in ((means, [label(f"{domain}: {cause}") for domain, cause in rows]), (ratios, [""] * len(rows))):
        axes.set_yticks(range(len(rows)), names)
        axes.set_ylim(len(rows) - 0.5, -0.5)
        axes.set_xlim(left=0)
        axes.tick_params(axis="y", length=0)
    percent_axis(means.xaxis)

    top = height + 0.95
    deaths = _panel(sheet, 0, top, _LOWER_HEIGHT, f"Each death's distance from {sampler}", "Total variation")
    slabs = _panel(sheet, 1, top, _LOWER_HEIGHT, "Slab probabilities", f"By {sampler}")
    slabs.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    for name in others:
        distance = np.sort(total_variation(check.fits[name], check.fits[reference]))
        deaths.step(distance, np.linspace(0, 1, len(distance) + 1)[1:], where="post", color=styles[name]["color"])
        pair = values(reference, "slab_probability"), values(name, "slab_probability")
        slabs.plot(*pair, ls="", markersize=3.5, alpha=0.7, **styles[name])
    deaths.set(xlim=(0, None), ylim=(0, 1.02))
    deaths.set_ylabel("Unlabelled deaths within it", fontsize=FONT, color=INK)
    slabs.set_ylabel("By the other method", fontsize=FONT, color=INK)
    percent_axis(deaths.yaxis)

    keys = [Line2D([], [], ls="", label=name, **style) for name, style in styles.items()]
    keys.append(Line2D([], [], ls="", marker="o", color=GREY, markerfacecolor="white", label="CAVI's uncorrected sd"))
    legend_below(deaths, keys, 0.6, columns=3)
    remarks = [sampler_statement(check.fits[reference]), *check.notes]
    remarks += [f"The {len(rows)} largest of {len(every)} fractions are shown."] * (len(rows) < len(every))
    methods = dict.fromkeys(
        fit.settings.method.upper() for fit in check.fits.values() if fit.settings.method not in SAMPLERS
    )
    *others, last = methods
    return sheet.finish(f"{', '.join(others)}{' and ' * bool(others)}{last} beside {sampler}", " ".join(remarks))


def _panel(sheet: Sheet, column: int, top: float, height: float, title: str, across: str) -> Axes:
    axes = sheet.axes(column * (_WIDTH + _GAP), top, _WIDTH, height)
    axes.set_title(title, loc="left", fontsize=FONT + 0.5, color=INK)
    axes.set_xlabel(across, fontsize=FONT, color=INK)
    return axes
