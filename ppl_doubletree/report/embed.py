"""Figures and tables in the form that the templates take, and the rendering of a page."""

import base64
import json
from collections.abc import Callable, Mapping, Sequence
from io import BytesIO
from typing import Any, NamedTuple

import jinja2
import matplotlib
from matplotlib.figure import Figure

from ppl_doubletree import __version__
from ppl_doubletree.data.matching import counted
from ppl_doubletree.muting import muted
from ppl_doubletree.results.display import percent

# Text stays text, so that the browser's fonts draw the scripts that matplotlib's lack.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "ppl-doubletree", "svg.image_inline": True}
_PIXELS_PER_INCH = 100
_SIMULATED = "These deaths are simulated"


class Picture(NamedTuple):
    title: str
    caption: str
    source: str
    width: int
    height: int


class Table(NamedTuple):
    """The first `labels` columns are names, and the rest numbers. `best` holds the (row, column) of cells in bold."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    best: frozenset[tuple[int, int]] = frozenset()


def picture(caption: str, plot: Callable[..., Figure], *arguments: Any, **options: Any) -> Picture:
    """Draw a plot in matplotlib's default style, whatever the user's, as an SVG that the page holds within it."""
    file = BytesIO()
    with muted(message="Glyph .* missing from|Matplotlib currently does not support"), matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SVG)  # type: ignore[arg-type]
        figure = plot(*arguments, **options)
        figure.savefig(file, format="svg", dpi=150, metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    width, height = (round(_PIXELS_PER_INCH * inches) for inches in figure.get_size_inches())
    source = f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
    return Picture(figure.get_suptitle(), caption, source, width, height)


def option_rows(options: Mapping[str, Any]) -> list[tuple[str, str]]:
    if table := options.get("profile_prior"):
        symptoms = {name for row in table.values() for name in row}
        options = {**options, "profile_prior": f"{counted(len(table), 'cause')} by {counted(len(symptoms), 'symptom')}"}
    return [
        (name, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str))
        for name, value in options.items()
    ]


def render(template: str, notes: Sequence[str], **context: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ppl_doubletree.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["percent"] = percent
    simulated = [note for note in notes if note.startswith(_SIMULATED)]
    page = environment.get_template(template).render(version=__version__, notes=notes, simulated=simulated, **context)
    # A file name that is not valid Unicode must not stop the page from being written.
    return page.encode(errors="replace").decode()
