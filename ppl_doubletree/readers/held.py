"""Cells that are kept until every file has been read."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from ppl_doubletree.data.cells import Block, as_text
from ppl_doubletree.data.limits import check_memory


class HeldCells:
    """Blocks of cells, in four bytes a cell: each distinct text is stored once."""

    def __init__(self, blocks: Iterable[Block] = ()) -> None:
        self._numbers: dict[str | None, int] = {None: 0}
        self._blocks: list[Block] = []
        self._texts = np.array([], dtype=object)
        self._size = 0
        for block in blocks:
            self.add(block)

    def add(self, block: Block) -> None:
        self._size += block.cells.size
        if self._size > 2**26:
            check_memory(8.0 * self._size, "Read fewer deaths or columns at once.")
        positions, distinct = pd.factorize(block.cells.ravel())
        numbers = [self._numbers.setdefault(as_text(cell), len(self._numbers)) for cell in distinct]
        cells = np.array([*numbers, 0], dtype=np.int32)[positions].reshape(block.cells.shape)
        self._blocks.append(Block(block.rows, cells))

    def __len__(self) -> int:
        return sum(len(block.rows) for block in self._blocks)

    def blocks(self) -> Iterator[Block]:
        """The blocks again, with each cell as text or a null."""
        texts = np.array(list(self._numbers), dtype=object)
        return (Block(rows, texts[numbers]) for rows, numbers in self._blocks)

    def column(self, index: int) -> Shaped[np.ndarray, "row"]:
        """One column's texts. A null is empty."""
        if len(self._texts) < len(self._numbers):
            self._texts = np.array([text or "" for text in self._numbers], dtype=object)
        return self._texts[np.concatenate([np.zeros(0, np.int32), *(block.cells[:, index] for block in self._blocks)])]
