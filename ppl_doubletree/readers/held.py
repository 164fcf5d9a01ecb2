"""Cells that are kept until every file has been read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from ppl_doubletree.data.cells import RowBlock
from ppl_doubletree.data.limits import check_memory

_CELLS_UNCHECKED = 2**26


class TextColumn(NamedTuple):
    """A column as its texts, and each death's position among them. A text may stand there more than once."""

    codes: Int[np.ndarray, "death"]
    distinct: list[str]

    @classmethod
    def repeated(cls, text: str, size: int) -> TextColumn:
        return cls(np.zeros(size, dtype=int), [text])

    @classmethod
    def joined(cls, columns: Sequence[TextColumn]) -> TextColumn:
        if len(columns) == 1:
            return columns[0]
        starts = np.cumsum([0, *(len(column.distinct) for column in columns)])
        codes = np.concatenate([column.codes + start for column, start in zip(columns, starts, strict=False)])
        return cls(codes, [text for column in columns for text in column.distinct])

    @property
    def texts(self) -> Shaped[np.ndarray, "death"]:
        return np.array(self.distinct, dtype=object)[self.codes]

    @property
    def filled(self) -> Bool[np.ndarray, "death"]:
        return np.array(list(map(bool, self.distinct)))[self.codes]

    def counts(self) -> Counter[str]:
        """How often each text stands, but for the empty one."""
        counts = Counter[str]()
        for text, count in zip(self.distinct, np.bincount(self.codes).tolist(), strict=False):
            if text and count:
                counts[text] = counts.get(text, 0) + count
        return counts

    def mapped(self, levels: dict[str, str]) -> pd.Categorical:
        """Each cell's level, and NaN if it has none."""
        position = {level: index for index, level in enumerate(sorted(set(levels.values())))}
        codes = np.array([position[levels[text]] if text in levels else -1 for text in self.distinct])
        return pd.Categorical.from_codes(codes[self.codes], list(position), validate=False)


class HeldCells:
    """Blocks of cells, in four bytes a cell: each distinct text is stored once. Add them all before reading any."""

    def __init__(self, blocks: Iterable[RowBlock] = ()) -> None:
        self._numbers: dict[str | None, int] = {}
        self._blocks: list[tuple[np.ndarray, np.ndarray]] = []
        self.n_rows = 0
        for block in blocks:
            self.add(block)

    def add(self, block: RowBlock, columns: Sequence[int] | None = None) -> None:
        codes = block.codes if columns is None else block.codes.take(columns, axis=1)
        self.n_rows += len(codes)
        if (size := self.n_rows * codes.shape[1]) > _CELLS_UNCHECKED:
            check_memory(8.0 * size, "Read fewer deaths or columns at once.")
        numbers, known = np.zeros(len(block.distinct), dtype=np.int32), self._numbers
        used = np.flatnonzero(np.bincount(codes.ravel()))
        numbers[used] = [known.setdefault(text, len(known)) for text in block.distinct[used].tolist()]
        self._blocks.append((block.rows, numbers.take(codes)))

    @cached_property
    def _texts(self) -> Shaped[np.ndarray, "text"]:
        return np.array(list(self._numbers), dtype=object)

    @cached_property
    def _columns(self) -> Int[np.ndarray, "column row"]:
        columns = np.empty((self._blocks[0][1].shape[1], self.n_rows), dtype=np.int32)
        return np.concatenate([codes.T for _, codes in self._blocks], axis=1, out=columns)

    def blocks(self) -> Iterator[RowBlock]:
        return (RowBlock(rows, codes, self._texts) for rows, codes in self._blocks)

    def column(self, index: int) -> TextColumn:
        """One column, in which a null is empty."""
        numbers = self._columns[index]
        # Most columns hold only the first few texts, and counting is quicker than hashing.
        used = np.flatnonzero(np.bincount(numbers)) if numbers.max() < len(numbers) else pd.unique(numbers)
        position = np.empty(used.max() + 1, dtype=int)
        position[used] = np.arange(len(used))
        return TextColumn(position.take(numbers), [text or "" for text in self._texts[used].tolist()])
