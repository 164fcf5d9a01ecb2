"""The numbers in a grid's cells, as one artist. A `Text` for each would take most of a report's time."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text


class Cell(NamedTuple):
    row: int
    column: int
    words: str
    colour: str


class CellNumbers(Artist):
    zorder = Text.zorder

    def __init__(self, cells: Sequence[Cell], size: float) -> None:
        super().__init__()
        self.cells, self._size = cells, size
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        if not (self.get_visible() and self.cells):
            return
        # With an anchor, an SVG centres each number in whatever font the browser has.
        anchor, pen = Text(size=self._size, ha="center", rotation_mode="anchor"), renderer.new_gc()
        font, height = anchor.get_fontproperties(), renderer.get_canvas_width_height()[1]
        sizes = {
            words: renderer.get_text_width_height_descent(words, font, False)
            for words in {"0", *(cell.words for cell in self.cells)}
        }
        places = self.get_transform().transform([(cell.column, cell.row) for cell in self.cells])
        for cell, (x, y) in zip(self.cells, places - (0, (sizes["0"][1] - sizes["0"][2]) / 2), strict=True):
            anchor.set_position((x, y))
            pen.set_foreground(cell.colour)
            left, baseline = x - sizes[cell.words][0] / 2, height - y if renderer.flipy() else y
            renderer.draw_text(pen, left, baseline, cell.words, font, 0, mtext=anchor)
        pen.restore()
