"""Stata's .dta files."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from ppl_doubletree.data.cells import CellTable
from ppl_doubletree.readers.formats.sources import Source
from ppl_doubletree.readers.formats.text_files import decode_texts
from ppl_doubletree.readers.formats.value_labels import Column, labelled_table

_ROWS_AT_A_TIME = 20_000  # each of whose cells is then a Python object


class _Reader(StataReader):
    """Gives each byte of a text as one character. pandas would guess a code page, and not say where it had."""

    bytewise = False

    def _set_encoding(self) -> None:
        self._encoding, self.bytewise = "latin-1", True

    def label_sets(self) -> list[str]:
        """The name of each column's set of value labels. pandas only applies them, and refuses one used twice."""
        if not (self.bytewise and hasattr(self, "_lbllist")):
            raise ImportError(
                f"ppl-doubletree cannot read Stata files with pandas {pd.__version__}, which has changed its reader. "
                "The file is not at fault. Upgrade ppl-doubletree, install an earlier pandas, or save the file as CSV."
            )
        return self._lbllist


def _lettered(source: Source, frame: pd.DataFrame) -> dict[str, pd.Series]:
    """By column, the rows that hold one of the missing values .a to .z, which `frame` has as empty."""
    empty = frame.isna().loc[:, lambda table: table.any()]
    how: dict[str, Any] = {"convert_categoricals": False, "convert_dates": False, "convert_missing": True}
    found: dict[str, list[pd.Series]] = {name: [] for name in empty}
    with _Reader(source.in_memory(), columns=list(empty), chunksize=_ROWS_AT_A_TIME, **how) as reader:
        for rows in reader if found else ():
            for name, values in rows.items():
                marks = values[empty[name].to_numpy()[rows.index]]
                texts = pd.Series([getattr(mark, "string", ".") for mark in marks.tolist()], marks.index, dtype=object)
                found[name].append(texts[texts != "."])
    return {name: pd.concat(parts) for name, parts in found.items()}


def stata_table(source: Source, encoding: str | None) -> CellTable:
    """Read a Stata file of any version, with its value labels."""
    with _Reader(source.in_memory(), convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        labels = [sets.get(name, {}) for name in reader.label_sets()]
    marked = _lettered(source, frame)
    textual = [name for name, values in frame.items() if values.dtype.kind == "O"]
    texts = [*frame, *(text for label_of in labels for text in label_of.values())]
    texts += [text for name in textual for text in frame[name].unique() if isinstance(text, str)]
    decoded, page = decode_texts(
        source.name, [text.encode("latin-1") for text in texts if not text.isascii()], encoding
    )
    real = {raw.decode("latin-1"): text for raw, text in decoded.items()}
    columns = []
    for (name, values), label_of in zip(frame.items(), labels, strict=True):
        cells = values.to_numpy(dtype=None if values.dtype.kind in "fiu" else object)
        if real and name in textual:
            cells = np.array([real.get(text, text) for text in cells], dtype=object)
        if len(lettered := marked.get(name, ())):
            cells = values.astype(object).mask(values.index.isin(lettered.index), lettered).to_numpy()  # type: ignore[union-attr]
        columns.append(
            Column(real.get(name, name), cells, {code: real.get(text, text) for code, text in label_of.items()})
        )
    table = labelled_table(source.name, columns)
    table.notes.insert(0, f"Read as a Stata file{f', with text in {page}' if page else ''}.")
    return table
