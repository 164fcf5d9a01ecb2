"""A table from the rows of a text file or a sheet, which may have a title above the header."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from ppl_doubletree.data.cells import BLOCK_CELLS, CellTable, RowBlock, as_text, is_filled
from ppl_doubletree.data.matching import clip, counted, fold, listing, tidy
from ppl_doubletree.errors import InputError

HEAD_ROWS = 60
Row = tuple[int, list[Any]]


def _header_position(head: Sequence[Row], keys: Collection[str]) -> int:
    """Which of the first filled rows is the header: the first with a column in `keys`, or else the first full one."""
    names = [list(filter(None, map(as_text, cells))) for _, cells in head]
    # The header's cell above a column of row names is empty, and must not count against it.
    sizes = [len(row) + (len(row) > 1 and not as_text(cells[0])) for row, (_, cells) in zip(names, head, strict=True)]
    fullest = max(sizes)
    full = [index for index, size in enumerate(sizes) if 4 * size >= 3 * fullest]
    for index, row in enumerate(names[: full[0] + 4]):
        if 2 * sizes[index] > fullest and any(fold(name) in keys for name in row):
            return index
    return full[0]


def table_from_rows(name: str, rows: Iterable[Row], keys: Collection[str], *, ragged: bool = False) -> CellTable:
    """Find the header among numbered rows. With `ragged`, a row may stop before its last empty cells."""
    rows = iter(rows)
    head: list[Row] = []
    empty_rows = 0
    for row in rows:
        if is_filled(row[1]):
            head.append(row)
        elif head:
            empty_rows += 1
        if len(head) == HEAD_ROWS:
            break
    if not head:
        raise InputError(f"{name} is empty. It needs a header row, and rows of data below it.")
    start = _header_position(head, keys)
    header, body = [tidy(as_text(cell)) for cell in head[start][1]], head[start + 1 :]
    notes = []
    if start:
        titles = [" ".join(filter(None, map(as_text, cells))) for _, cells in head[:start]]
        notes.append(f"The header is row {head[start][0]}; skipped above it: {listing(titles, 3)}.")
    if not ragged and _has_row_names(header, body):
        header.insert(0, "")
    table = CellTable(name, header, iter(()), notes, empty_rows, header_row=head[start][0])
    table.blocks = row_blocks(table, chain(body, rows), ragged)
    return table


def _has_row_names(header: list[str], body: list[Row]) -> bool:
    """Whether each row starts with a name that the header has no cell for, as R's write.table leaves it."""
    return (
        len(body) > 1
        and all(len(cells) == len(header) + 1 for _, cells in body)
        and any(as_text(cells[-1]) for _, cells in body)
        and all(cells[0].isdigit() for _, cells in body)
        and len({cells[0] for _, cells in body}) == len(body)
    )


def row_blocks(table: CellTable, rows: Iterator[Row], ragged: bool) -> Iterator[RowBlock]:
    width = len(table.header)
    needed = 0 if ragged else max(index for index, name in enumerate(table.header, start=1) if name)
    while batch := list(islice(rows, max(1, BLOCK_CELLS // width))):
        numbers, kept = [], []
        for number, cells in batch:
            if not is_filled(cells):
                table.empty_rows += 1
                continue
            if len(cells) != width:
                if len(cells) < needed or is_filled(cells[width:]):
                    raise InputError(
                        f"{table.place(number)} has {counted(len(cells), 'cell')}, but the header has {width}. "
                        f"It starts with {clip(as_text(cells[0]))!r}. Complete or remove the row, and put quotes "
                        "around any value that holds the separator."
                    )
                cells = cells[:width] + [""] * (width - len(cells))
            numbers.append(number)
            kept.append(cells)
        if kept:
            flat = np.fromiter(chain.from_iterable(kept), dtype=object, count=len(kept) * width)
            yield RowBlock.of(np.array(numbers), flat.reshape(len(kept), width))
