"""Plots of what the model learned: profiles, class weights, how domains differ, and the ELBO."""

from collections.abc import Iterable

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ppl_doubletree.data.items import item_titles, question_of_item
from ppl_doubletree.errors import InputError
from ppl_doubletree.report.grid import Grid
from ppl_doubletree.report.sheet import (
    BLUE,
    FAINT,
    FONT,
    GREY,
    INK,
    LETTERS,
    PALETTE,
    Sheet,
    choose,
    label,
    legend_below,
)
from ppl_doubletree.results.display import featured_domains
from ppl_doubletree.results.distances import distance_tables
from ppl_doubletree.results.record import FitRecord

_QUESTION_LETTERS = 80
_ONE_CLASS = "Every cause has one class, so there are no class weights to differ between domains."
_ONE_DOMAIN = "There is only one domain, so there is nothing to compare."


def profiles(
    fit: FitRecord, causes: str | Iterable[str] | None = None, *, symptoms: int | str | Iterable[str] | None = None
) -> Figure:
    """The probability of a yes (theta) to each symptom, in each class of each cause.

    A question with levels or choices has a row for each.

    Args:
        fit: The fit.
        causes: The causes to show.
        symptoms: The questions or the rows to show, or a number: that many rows, of those that vary most between the
            classes shown.

    Returns:
        The figure.

    Examples:
        >>> figure = dt.plots.profiles(fit, ["Malaria", "Pneumonia"], symptoms=10)
    """
    chosen, whole = choose(causes, fit.layout.causes, "cause"), fit.profiles()
    table, names = whole.values[chosen], whole.symptom.values.tolist()
    made = question_of_item(fit.layout.questions)
    asked = [made.get(name, name) for name in names]
    used = np.isfinite(table[:, :, 0])
    values, counts = table[used].T, used.sum(1).tolist()
    remark = "Each cause has a column for each class that its deaths use, numbered below." if max(counts) > 1 else ""
    if isinstance(symptoms, int | np.integer):
        if symptoms < 1:
            raise InputError(f"symptoms must be at least 1, not {symptoms}.")
        rows = sorted(np.argsort(-values.var(1), kind="stable")[:symptoms].tolist())
        if len(rows) < len(names):
            noun = "answers" if made else "symptoms"
            remark += f" The {len(rows)} of {len(names):,} {noun} that vary most."
    elif symptoms is None:
        rows = list(range(len(names)))
    else:
        known = list(dict.fromkeys([*names, *asked]))
        wanted = [known[place] for place in choose(symptoms, known, "symptom")]
        rows = [row for name in wanted for row in range(len(names)) if name in (names[row], asked[row])]
    titles = item_titles(fit.layout.questions)
    shown, columns = [titles.get(names[row], names[row]) for row in rows], [fit.layout.causes[c] for c in chosen]
    grid = Grid(shown, columns, spans=counts, cell_width=0.4, row_letters=_QUESTION_LETTERS if titles else LETTERS)
    grid.shade(
        values[rows],
        Normalize(0, 1),
        "Probability of the answer" if made else "Probability of yes",
        lambda p: f"{100 * p:.0f}",
        percent=True,
    )
    if max(counts) > 1:
        grid.axes.vlines(np.cumsum(counts)[:-1] - 0.5, -0.5, len(rows) - 0.5, color=INK, linewidth=0.6)
        numbers = (np.nonzero(used)[1] + 1).tolist()
        for column, number in enumerate(numbers if grid.columns.cell > 0.1 else ()):
            grid.axes.text(column, len(rows) - 0.2, str(number), ha="center", va="top", size=FONT - 2, color=GREY)
    return grid.sheet.finish("Response profiles", remark.strip())


def class_weights(fit: FitRecord, causes: str | Iterable[str] | None = None) -> Figure:
    """How the deaths of each cause divide among its classes (lambda), as a stacked bar for each domain.

    Args:
        fit: The fit.
        causes: The causes to show.

    Returns:
        The figure.

    Examples:
        >>> figure = dt.plots.class_weights(fit, "Stroke")
    """
    chosen = choose(causes, fit.layout.causes, "cause")
    n_classes = int(fit.tables.class_count.values[chosen].max())
    weights = np.nan_to_num(fit.class_weights().values[chosen, :, :n_classes])
    grid = Grid([fit.layout.causes[c] for c in chosen], fit.layout.domains, cell_width=0.85)
    colours = PALETTE if n_classes <= len(PALETTE) else colormaps["cividis"](np.linspace(0, 1, n_classes))
    row, column = np.indices(weights.shape[:2]).reshape(2, -1, 1)
    ends = 0.88 * weights.cumsum(-1).reshape(-1, n_classes, 1) - 0.44
    starts = ends - 0.88 * weights.reshape(-1, n_classes, 1)
    for k in range(n_classes):
        x = column + np.hstack([starts[:, k], ends[:, k], ends[:, k], starts[:, k]])
        corners = np.stack([x, row + np.array([-0.36, -0.36, 0.36, 0.36])], axis=-1)
        bars = PolyCollection(list(corners), facecolors=[colours[k]], linewidths=0, rasterized=len(corners) > 2000)
        grid.axes.add_collection(bars)
    legend_below(grid.axes, [Patch(color=colours[k], label=f"Class {k + 1}") for k in range(n_classes)], 0.12)
    grid.column_tree(fit.layout.domain_tree)
    meaning = "Each bar divides a cause's deaths among its classes. Compare bars within a row."
    return grid.sheet.finish("Class weights by domain", meaning if n_classes > 1 else _ONE_CLASS)


def class_counts(fit: FitRecord, causes: str | Iterable[str] | None = None) -> Figure:
    """The posterior probability of each number of classes (K), for each cause.

    Args:
        fit: The fit.
        causes: The causes to show.

    Returns:
        The figure.

    Examples:
        >>> figure = dt.plots.class_counts(fit)
    """
    title, chosen = "The number of classes in each cause", choose(causes, fit.layout.causes, "cause")
    if fit.options.n_classes != "sparse":
        return Sheet().finish(title, 'This fit holds the numbers fixed. With n_classes="sparse" they are unknown.')
    table = fit.class_counts().iloc[chosen]
    unsettled = fit.diagnostics.get("class_count_unsettled") or ()
    grid = Grid(
        [f"{cause} *" if cause in unsettled else cause for cause in table.index],
        [f"K = {count}" for count in table.columns],
    )
    grid.shade(table.to_numpy(), Normalize(0, 1), "Probability", "{:.2f}".format)
    if causes is None:
        grid.rule_groups(fit.layout.cause_tree)
    if fit.settings.method not in ("gibbs", "nuts"):
        return grid.sheet.finish(title, "These are approximate, and lean towards too few. Gibbs gives the exact ones.")
    return grid.sheet.finish(title, "* The chains disagree on this cause, so its row is not settled." * bool(unsettled))


def dissimilarity(fit: FitRecord, target: str | None = None) -> Figure:
    """For each cause, the distance along the domain tree from one domain to each of the others.

    Args:
        fit: The fit.
        target: That domain. Left out, it is the largest target.

    Returns:
        The figure.

    Examples:
        >>> figure = dt.plots.dissimilarity(fit)
    """
    domains = fit.layout.domains
    name = domains[choose(featured_domains(fit)[0] if target is None else target, domains, "domain")[0]]
    title = f"Distance from {label(name)} to each other domain"
    if reason := nothing_to_compare(fit):
        return Sheet().finish(title, reason)
    distance = next(distance_tables(fit.layout, fit.tables.slab_probability.values, [name])).distance.to_numpy()
    distance, remark = _without_single_classes(fit, distance.reshape(len(fit.layout.causes), -1))
    grid = Grid(fit.layout.causes, [domain for domain in domains if domain != name])
    grid.shade(distance, Normalize(0, max(np.nanmax(distance), 0.01)), "Distance", "{:.2f}".format)
    grid.rule_groups(fit.layout.cause_tree)
    return grid.sheet.finish(title, f"Near 0, the two domains share their class weights for that cause.{remark}")


def slab_probabilities(fit: FitRecord, causes: str | Iterable[str] | None = None) -> Figure:
    """The probability (p_cu) that a cause's class weights change on each edge of the domain tree.

    Args:
        fit: The fit.
        causes: The causes to show.

    Returns:
        The figure.

    Examples:
        >>> figure = dt.plots.slab_probabilities(fit, "Stroke")
    """
    title, tree = "Where class weights change on the domain tree", fit.layout.domain_tree
    chosen = choose(causes, fit.layout.causes, "cause")
    if reason := nothing_to_compare(fit):
        return Sheet().finish(title, reason)
    values, remark = _without_single_classes(fit, fit.tables.slab_probability.values)
    values = values[chosen]
    grid = Grid([fit.layout.causes[c] for c in chosen], tree.nodes[1:])
    grid.shade(values[:, 1:], Normalize(0, 1), "Slab probability", "{:.2f}".format)
    if causes is None:
        grid.rule_groups(fit.layout.cause_tree)
    grid.column_tree(tree, np.ma.masked_invalid(values).mean(0).filled(0))
    meaning = "Each column is the edge above a node. The edge is as thick as the column's mean."
    return grid.sheet.finish(title, meaning + remark)


def elbo(fit: FitRecord) -> Figure:
    """The evidence lower bound at each sweep or step. Each stage has its own panel, since their objectives differ.

    Args:
        fit: The fit.

    Returns:
        The figure.

    Examples:
        >>> figure = dt.plots.elbo(fit)
    """
    trace, title = fit.elbo().to_numpy(), "Evidence lower bound (ELBO)"
    if not len(trace):
        return Sheet().finish(title, "This fit has no ELBO trace.")
    lengths = fit.diagnostics.get("stage_sweeps", [])
    stages = np.split(trace, np.cumsum(lengths)[:-1]) if sum(lengths) == len(trace) else [trace]
    stages = [stage for stage in stages if len(stage)]
    sheet, width = Sheet(), 5.0 if len(stages) == 1 else 2.9
    for number, stage in enumerate(stages):
        axes = sheet.axes(number * (width + 1.15), 0, width, 2.2)
        axes.plot(np.arange(1, len(stage) + 1), stage, color=BLUE, marker="o", markersize=4, markevery=[-1])
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.11g}"))
        axes.grid(color=FAINT, linewidth=0.6)
        axes.set_xlabel("Step" if fit.settings.draws_samples else "Sweep", fontsize=FONT, color=INK)
        if len(stages) > 1:
            axes.set_title(f"Stage {number + 1}", loc="left", fontsize=FONT + 0.5, color=INK)
    remark = "The stages have different objectives, so their values do not compare." if len(stages) > 1 else ""
    return sheet.finish(title, remark)


def nothing_to_compare(fit: FitRecord) -> str:
    """Why class weights cannot differ between this fit's domains; empty if they can."""
    if len(fit.layout.domains) == 1:
        return _ONE_DOMAIN
    return _ONE_CLASS if fit.tables.class_count.max() == 1 else ""


def _without_single_classes(fit: FitRecord, by_cause: np.ndarray) -> tuple[np.ndarray, str]:
    """With one class, a cause's slab probabilities only repeat the prior."""
    single = fit.tables.class_count.values == 1
    return np.where(single[:, None], np.nan, by_cause), " A cause in grey has one class." if single.any() else ""
