"""Plots of an evaluation: scores against the baselines, confusion and calibration."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ppl_doubletree.report.grid import Grid
from ppl_doubletree.report.sheet import (
    BLUE,
    FAINT,
    FONT,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    Sheet,
    choose,
    label,
    legend_below,
    percent_axis,
)
from ppl_doubletree.results.evaluation import BASELINES, SCORES, Evaluation, confusion_counts, methods, scored

_BINS, _LEAST_IN_BIN = 10, 10
_MARKERS = "osD^vPX*"


def scores(evaluation: Evaluation) -> Figure:
    """Each method's scores beside the baselines': a dot for each hidden domain, and their mean.

    Args:
        evaluation: What `evaluate` returned.

    Returns:
        The figure.

    Examples:
        >>> figure = dt.plots.scores(evaluation)
    """
    sheet, names, means = Sheet(), methods(evaluation), evaluation.summary()
    ranked = [column for column in scored(means) if SCORES[column].better]
    height = 0.27 * len(names)
    for panel, column in enumerate(ranked):
        score, (down, along) = SCORES[column], divmod(panel, 2)
        axes = sheet.axes(along * 3.6, down * (height + 0.75), 2.7, height)
        for row, method in enumerate(names):
            values = evaluation.scores[column][evaluation.scores.method == method].to_numpy(dtype=float)
            colour, marker = (ORANGE, "s") if method in BASELINES else (BLUE, "o")
            axes.plot(values, np.full(len(values), row), ".", color=GREY, alpha=0.5, markeredgewidth=0, markersize=7)
            axes.plot(means[column][method], row, marker, color=colour, markersize=7, label=method)
            beside = axes.get_yaxis_transform()
            axes.text(1.02, row, score.show(means[column][method]), transform=beside, va="center", size=FONT, color=INK)
        axes.set_yticks(range(len(names)), [label(name) if along == 0 else "" for name in names])
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.tick_params(axis="y", length=0)
        axes.grid(axis="y", color=FAINT, linewidth=0.6)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        if score.is_share:
            percent_axis(axes.xaxis)
        heading = score.name + (" (lower is better)" if score.better < 0 else "")
        axes.set_title(heading, loc="left", fontsize=FONT + 0.5, color=INK)
        if along == 0 and panel + 2 >= len(ranked):
            keys = (("o", BLUE, "Model, mean"), ("s", ORANGE, "Baseline, mean"), (".", GREY, "One hidden domain"))
            legend_below(axes, [Line2D([], [], ls="", marker=m, color=c, label=words) for m, c, words in keys], 0.4)
    return sheet.finish("Scores on hidden domains")


def confusion(evaluation: Evaluation, method: str | None = None) -> Figure:
    """Where the deaths of each true cause were assigned by one method.

    Args:
        evaluation: What `evaluate` returned.
        method: The method. Left out, it is the first.

    Returns:
        The figure.

    Examples:
        >>> figure = dt.plots.confusion(evaluation, "naive-bayes")
    """
    method = _method(evaluation, method)
    counts = confusion_counts(evaluation, method)
    totals = counts.sum(1, keepdims=True)
    rows = [f"{label(cause, 34)} ({n:,.0f})" for cause, n in zip(evaluation.causes, totals[:, 0], strict=True)]
    grid = Grid(rows, evaluation.causes, cell_width=0.36, cell_height=0.36 if len(rows) < 20 else 0.2)
    shares = counts / np.where(totals > 0, totals, np.nan)
    shades = PowerNorm(0.6, 0, 1)
    grid.shade(shares, shades, "Share of the row", lambda p: f"{100 * p:.0f}" if p >= 0.05 else "", percent=True)
    corners = np.arange(len(rows))[:, None, None] + 0.5 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)])
    grid.axes.plot(corners[..., 0].T, corners[..., 1].T, color=INK, linewidth=0.6)
    return grid.sheet.finish(
        f"True and assigned causes: {label(method)}",
        "Rows are true causes, with their deaths; columns are the likeliest cause. Right answers are outlined.",
    )


def calibration(evaluation: Evaluation, method: str | None = None) -> Figure:
    """How often each method's top cause is right, by its probability; and one method's CSMFs against the truth.

    Args:
        evaluation: What `evaluate` returned.
        method: The method whose CSMFs are shown. Left out, it is the first.

    Returns:
        The figure.

    Examples:
        >>> figure = dt.plots.calibration(evaluation)
    """
    sheet, method = Sheet(), _method(evaluation, method)
    axes = _square(sheet, 0, 1, "Single deaths", "Probability given to the likeliest cause", "Share that were right")
    lines = []
    for number, name in enumerate(name for name in methods(evaluation) if name in evaluation.probabilities):
        stated, right = _reliability(np.asarray(evaluation.probabilities[name]), evaluation.truth)
        colour, marker = PALETTE[number % len(PALETTE)], _MARKERS[number % len(_MARKERS)]
        dashes = "--" if name in BASELINES else "-"
        lines += axes.plot(stated, right, dashes, marker=marker, color=colour, ms=4.5, label=label(name), clip_on=False)
    legend_below(axes, lines, 0.55, columns=2)

    table = evaluation.csmf[evaluation.csmf.method == method]
    largest = min(1.05 * table[["truth", "mean", "upper"]].max().max(), 1)
    axes = _square(sheet, 4.0, largest, f"Cause fractions: {label(method)}", "True fraction", "Estimated fraction")
    many = len(table) > 2000
    axes.vlines(table.truth, table.lower, table.upper, color=BLUE, linewidth=0.7, alpha=0.35, rasterized=many)
    axes.plot(table.truth, table["mean"], "o", color=BLUE, markersize=3, rasterized=many)
    return sheet.finish(
        "Calibration",
        "On the left, a curve under the diagonal is overconfident. On the right, "
        "a dot is a cause in a domain, with any interval.",
    )


def _method(evaluation: Evaluation, method: str | None) -> str:
    names = methods(evaluation)
    return names[choose(method, names, "method")[0]]


def _square(sheet: Sheet, left: float, limit: float, title: str, across: str, up: str) -> Axes:
    axes = sheet.axes(left, 0, 3.1, 3.1)
    axes.plot([0, limit], [0, limit], color=GREY, linewidth=0.8)
    axes.set(xlim=(0, limit), ylim=(0, limit))
    axes.set_title(title, loc="left", fontsize=FONT + 0.5, color=INK)
    for axis, words in ((axes.xaxis, across), (axes.yaxis, up)):
        axis.set_label_text(words, fontsize=FONT, color=INK)
        percent_axis(axis)
    return axes


def _reliability(probability: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean top probability and the share right, in each bin that has enough deaths to tell."""
    top = probability.max(1)
    right = (probability[np.arange(len(truth)), truth] == top) / (probability == top[:, None]).sum(1)
    bins = np.minimum((top * _BINS).astype(int), _BINS - 1)
    sizes = np.bincount(bins)
    kept = sizes >= min(_LEAST_IN_BIN, sizes.max())
    return np.bincount(bins, top)[kept] / sizes[kept], np.bincount(bins, right)[kept] / sizes[kept]
