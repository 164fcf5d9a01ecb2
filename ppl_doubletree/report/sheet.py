"""What all plots share: colours, labels, and a sheet that grows to hold whatever is drawn on it."""

import textwrap
from collections.abc import Iterable, Sequence
from io import BytesIO
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import Bbox

from ppl_doubletree.data.matching import find
from ppl_doubletree.errors import InputError
from ppl_doubletree.results.display import printable

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
BLUE, ORANGE = PALETTE[0], PALETTE[5]
INK, GREY, FAINT = "#1c2530", "#5c6773", "#e3e7eb"
FONT = 9.0
LETTERS = 44  # the most in a name on an axis
POINTS_PER_INCH = 72
_MARGIN, _LEAST_WIDTH = 0.2, 5.5


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain Figure only once pyplot has been used."""
        picture = BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


class Sheet:
    """Axes are placed in inches, rightwards and downwards from any origin. `finish` fits the figure around them.

    So a row keeps its height however many there are, and long names never squeeze the data.
    """

    def __init__(self) -> None:
        self.figure = _Figure(figsize=(1, 1), dpi=100, facecolor="white")
        self.figure.set_layout_engine("none")
        FigureCanvasAgg(self.figure)

    def axes(self, left: float, top: float, width: float, height: float) -> Axes:
        axes = self.figure.add_axes((left, -top - height, width, height), facecolor="white")
        axes.tick_params(labelsize=FONT, colors=GREY, labelcolor=INK, length=3)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set_color(GREY)
        return axes

    def finish(self, title: str, subtitle: str = "") -> Figure:
        figure = self.figure
        for text in figure.findobj(Text):
            text.set(parse_math=False, usetex=False)
        boxes = [box for axes in figure.axes if (box := axes.get_tightbbox()) is not None]
        content = (
            Bbox.union(boxes).transformed(figure.dpi_scale_trans.inverted()) if boxes else Bbox.unit().shrunk(0, 0)
        )
        width = max(content.width, _LEAST_WIDTH, 1.12 * text_width([title], FONT + 3)) + 2 * _MARGIN
        lines = textwrap.wrap(subtitle, min(int((width - 2 * _MARGIN) * 14), 130))
        height = content.height + 0.35 + 0.17 * len(lines) + 2 * _MARGIN
        for axes in figure.axes:
            left, bottom, across, up = axes.get_position().bounds
            left, bottom = left - content.x0 + _MARGIN, bottom - content.y0 + _MARGIN
            axes.set_position((left / width, bottom / height, across / width, up / height))
        figure.set_size_inches(width, height)
        style: dict[str, Any] = {"x": _MARGIN / width, "ha": "left", "va": "top", "parse_math": False, "usetex": False}
        figure.suptitle(title, y=1 - _MARGIN / height, fontsize=FONT + 3, weight="bold", color=INK, **style)
        for number, line in enumerate(lines):
            figure.text(s=line, y=1 - (_MARGIN + 0.25 + 0.17 * number) / height, fontsize=FONT, color=GREY, **style)
        return figure


def label(name: object, most: int = LETTERS) -> str:
    """A name short enough for an axis. The middle goes, since long names often differ only at their ends."""
    text = printable(str(name))
    return text if len(text) <= most else f"{text[: most - most // 3 - 1]}\N{HORIZONTAL ELLIPSIS}{text[-(most // 3) :]}"


def text_width(texts: Iterable[str], size: float) -> float:
    """The width of the widest text, in inches, with room for the rounding of letters to pixels."""
    font = FontProperties(size=size)
    widths = [text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] for text in texts]
    return 1.06 * max(widths, default=0) / POINTS_PER_INCH


def choose(wanted: str | Iterable[str] | None, names: Sequence[str], kind: str) -> list[int]:
    """The positions in `names` of those wanted; all of them for None."""
    if wanted is None:
        return list(range(len(names)))
    chosen = [names.index(find(str(name), names, kind)) for name in ([wanted] if isinstance(wanted, str) else wanted)]
    if not chosen:
        raise InputError(f"Name at least one {kind} to plot, or leave the argument out.")
    return list(dict.fromkeys(chosen))


def percent_axis(axis: Any, ticks: int = 5) -> None:
    axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.4g}%"))


def legend_below(axes: Axes, handles: Sequence[Artist], inches: float, columns: int = 4) -> None:
    """A legend whose top lies `inches` under the axes."""
    axes.legend(
        handles=handles,
        loc="upper left",
        bbox_to_anchor=(0, -inches / axes.get_position().height),
        ncols=columns,
        frameon=False,
        fontsize=FONT,
        labelcolor=INK,
        borderaxespad=0,
        borderpad=0,
    )
