"""A grid of cells with named rows and columns, and with trees in its margins."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from ppl_doubletree.data.tree import Tree
from ppl_doubletree.report.sheet import (
    FONT,
    GREY,
    INK,
    LETTERS,
    POINTS_PER_INCH,
    Sheet,
    label,
    percent_axis,
    text_width,
)

_USUAL_WIDTH, _USUAL_HEIGHT, _LONGEST_SIDE = 7.0, 9.0, 30.0
_SMALLEST_CELL, _SMALLEST_FONT = 0.125, 7.0
_MOST_NAMED_GROUPS = 24


class _Side(NamedTuple):
    """The rows or the columns: a cell's size in inches, and the labels that there is room for."""

    cell: float
    font: float
    positions: np.ndarray
    labels: list[str]
    label_width: float


def _side(
    names: Sequence[str], spans: Sequence[int] | None, largest_cell: float, usual_length: float, letters: int = LETTERS
) -> _Side:
    sizes = np.ones(len(names)) if spans is None else np.array(spans)
    cell = min(max(min(largest_cell, usual_length / sizes.sum()), _SMALLEST_CELL), _LONGEST_SIDE / sizes.sum())
    room = 0.8 * POINTS_PER_INCH * cell * sizes.min()
    step, font = math.ceil(_SMALLEST_FONT / room), min(max(room, _SMALLEST_FONT), FONT)
    labels = [label(name, letters) for name in names[::step]]
    return _Side(cell, font, (sizes.cumsum() - (sizes + 1) / 2)[::step], labels, text_width(labels, font))


class Grid:
    """Cell (row, column) is centred on y = row, x = column. A column's name may span several cells."""

    def __init__(
        self,
        rows: Sequence[str],
        columns: Sequence[str],
        *,
        spans: Sequence[int] | None = None,
        cell_width: float = 0.62,
        cell_height: float = 0.21,
        row_letters: int = LETTERS,
    ) -> None:
        self.sheet = Sheet()
        self.shape = len(rows), len(columns) if spans is None else sum(spans)
        self.rows = _side(rows, None, cell_height, _USUAL_HEIGHT, row_letters)
        self.columns = _side(columns, spans, cell_width, _USUAL_WIDTH)
        level_cell = (self.columns.label_width + 0.1) / min(spans or [1])
        if cell_width < level_cell <= _USUAL_WIDTH / self.shape[1]:  # wider cells save turning the names
            self.columns = _side(columns, spans, level_cell, _USUAL_WIDTH)
        self.height, self.width = self.shape[0] * self.rows.cell, self.shape[1] * self.columns.cell
        self.axes = axes = self.sheet.axes(0, 0, self.width, self.height)
        axes.set(xlim=(-0.5, self.shape[1] - 0.5), ylim=(self.shape[0] - 0.5, -0.5), autoscale_on=False)
        axes.spines[:].set(visible=True, color="#c4cbd2", linewidth=0.6)
        axes.tick_params(length=0, labeltop=True, labelbottom=False)
        axes.set_yticks(self.rows.positions, self.rows.labels, fontsize=self.rows.font)
        upright = self.columns.label_width > self.columns.cell * min(spans or [1]) - 0.06
        turned: dict[str, Any] = {"rotation": 90, "rotation_mode": "anchor", "ha": "left", "va": "center"}
        axes.set_xticks(
            self.columns.positions, self.columns.labels, fontsize=self.columns.font, **(turned if upright else {})
        )
        self._header = (self.columns.label_width if upright else 0.14) + 0.1

    def shade(
        self,
        values: Float[np.ndarray, "row column"],
        norm: Normalize,
        meaning: str,
        text: Callable[[float], str] | None = None,
        percent: bool = False,
    ) -> None:
        """Colour the cells from light to dark, NaN in grey, and write `text` of each value where there is room."""
        colours = colormaps["Blues"].with_extremes(bad="#d0d0d0")
        image = self.axes.imshow(values, cmap=colours, norm=norm, aspect="auto", interpolation="nearest")
        key = self.sheet.axes(self.width + 0.15, 0, 0.13, min(max(self.height, 1.3), 2.2))
        bar = self.sheet.figure.colorbar(image, cax=key, extend="max" if (norm(values) > 1.001).any() else "neither")
        bar.set_label(meaning, fontsize=FONT, color=INK)
        key.spines[:].set_visible(False)
        if percent:
            percent_axis(key.yaxis)
        elif values.dtype.kind == "i":
            key.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=True))
        if text is None or values.size > 1500 or self.rows.cell < 0.15:
            return
        cells = {place: text(value) for place, value in np.ndenumerate(values) if np.isfinite(value)}
        if text_width(set(cells.values()), FONT - 1.5) < self.columns.cell - 0.02:
            inks = np.where(np.ma.filled(norm(values), 0) > 0.62, "white", "black")
            self.axes.add_artist(_Numbers({place: words for place, words in cells.items() if words}, inks))

    def rule_groups(self, tree: Tree) -> None:
        """Rule lines between the rows of the tree's main groups."""
        if max(tree.depths) > 1:
            group = (tree.ancestry & (np.array(tree.depths) == 1)).argmax(1)
            self.axes.hlines(np.flatnonzero(np.diff(group)) + 0.5, -0.5, self.shape[1] - 0.5, color=GREY, lw=0.5)

    def row_tree(self, tree: Tree) -> None:
        """Draw a tree whose leaves are the first rows, with the names of its groups."""
        place, depth, deepest = _leaf_centred(tree), _aligned_depths(tree), max(tree.depths)
        groups = sorted(set(tree.parents) - {-1, 0})
        named = len(groups) <= _MOST_NAMED_GROUPS and deepest <= 4 and self.rows.cell >= 0.15
        names = {node: label(tree.nodes[node], 30 if deepest < 4 else 18) for node in groups if named}
        steps = [
            max(text_width((names[node] for node in names if depth[node] == level), FONT - 2) + 0.1, 0.15)
            for level in range(1, deepest + 1)
        ]
        across = np.cumsum([0, *steps])[depth] if named else depth * min(0.2, 1.5 / deepest)
        axes = self.sheet.axes(-self.rows.label_width - 0.12 - across.max(), 0, across.max(), self.height)
        _draw_edges(axes, _elbows(tree, across, place))
        axes.set(xlim=(0, across.max()), ylim=self.axes.get_ylim())
        for node, name in names.items():
            axes.text(across[node] - 0.04, place[node] - 0.2, name, ha="right", size=FONT - 2, color=GREY)
        # Dotted leaders carry the eye from each leaf to its name, which is set flush right.
        for row, name in zip(self.rows.positions[: len(tree.leaves)], self.rows.labels, strict=False):
            end = across.max() + self.rows.label_width - text_width([name], self.rows.font)
            axes.plot([across.max(), end], [row, row], ":", color="#aab2ba", lw=0.7, clip_on=False)

    def column_tree(self, tree: Tree, weights: Float[np.ndarray, "node"] | None = None) -> None:
        """Draw a tree whose leaves are the columns.

        With `weights` from 0 to 1, every node but the root has a column, and its edge is as thick as its weight.
        """
        deepest = max(tree.depths)
        height = min(0.28 * deepest, 1.4)
        axes = self.sheet.axes(0, -self._header - height, self.width, height)
        if weights is None:
            place, depth = _leaf_centred(tree), _aligned_depths(tree)
            _draw_edges(axes, _elbows(tree, depth, place)[..., ::-1])
            groups = sorted(set(tree.parents) - {-1, 0})
            for node in groups if deepest <= 5 else ():
                name = label(tree.nodes[node], 20)
                if text_width([name], FONT - 2) < self.columns.cell * tree.ancestry[:, node].sum() / 2 + 0.1:
                    axes.text(place[node], depth[node] - 0.15, f"\N{NO-BREAK SPACE}{name}", size=FONT - 2, color=GREY)
        else:
            place, depth = np.maximum(np.arange(len(tree.nodes)) - 1.0, -0.4), np.array(tree.depths)
            edges = _elbows(tree, depth, place)[..., ::-1]
            axes.vlines(place[1:], depth[1:], deepest, color="#aab2ba", lw=0.7, linestyles=":")
            _draw_edges(axes, edges)
            thickest = min(9.0, 0.7 * POINTS_PER_INCH * self.columns.cell)
            axes.vlines(place[1:], depth[1:] - 1, depth[1:], color="#08519c", lw=thickest * weights[1:], zorder=3)
            axes.plot(place, depth, "o", color=INK, ms=2.5, clip_on=False, zorder=4)
        axes.set(xlim=self.axes.get_xlim(), ylim=(deepest, 0))


class _Numbers(Artist):
    """The words in some cells, as one artist. A `Text` for each would take most of a report's time."""

    zorder = Text.zorder

    def __init__(self, cells: dict[tuple[int, ...], str], inks: np.ndarray) -> None:
        super().__init__()
        self.cells, self._inks = cells, inks
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        if not (self.get_visible() and self.cells):
            return
        # With an anchor, an SVG centres each number in whatever font the browser has.
        anchor, pen = Text(size=FONT - 1.5, ha="center", rotation_mode="anchor"), renderer.new_gc()
        font, height = anchor.get_fontproperties(), renderer.get_canvas_width_height()[1]
        texts = {"0", *self.cells.values()}
        sizes = {text: renderer.get_text_width_height_descent(text, font, False) for text in texts}
        places = self.get_transform().transform(np.fliplr(list(self.cells))) - (0, (sizes["0"][1] - sizes["0"][2]) / 2)
        for (cell, text), (x, y) in zip(self.cells.items(), places, strict=True):
            anchor.set_position((x, y))
            pen.set_foreground(str(self._inks[cell]))
            left, baseline = x - sizes[text][0] / 2, height - y if renderer.flipy() else y
            renderer.draw_text(pen, left, baseline, text, font, 0, mtext=anchor)
        pen.restore()


def _leaf_centred(tree: Tree) -> Float[np.ndarray, "node"]:
    """Leaves at 0, 1, 2 and so on, and each group midway between its first and last child."""
    place, parents = tree.ancestry.argmax(0).astype(float), np.array(tree.parents)
    for group in np.unique(parents[1:])[::-1]:
        place[group] = place[parents == group][[0, -1]].mean()
    return place


def _aligned_depths(tree: Tree) -> np.ndarray:
    """Depths, with every leaf as deep as the deepest."""
    return np.where(np.isin(np.arange(len(tree.nodes)), tree.parents), tree.depths, max(tree.depths))


def _elbows(tree: Tree, depth: np.ndarray, place: np.ndarray) -> Float[np.ndarray, "edge 3 2"]:
    above = list(tree.parents[1:])
    corners = [(depth[above], place[above]), (depth[above], place[1:]), (depth[1:], place[1:])]
    return np.transpose(corners, (2, 0, 1))


def _draw_edges(axes: Axes, edges: Float[np.ndarray, "edge 3 2"]) -> None:
    axes.add_collection(LineCollection(list(edges), colors=GREY, linewidths=0.8, clip_on=False))
    axes.set(xticks=[], yticks=[])
    axes.set_axis_off()
