"""Stata's .dta files."""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue, StataReader

from ppl_doubletree.data.cells import CellTable
from ppl_doubletree.readers.formats.sources import Source
from ppl_doubletree.readers.formats.text_files import decode_texts
from ppl_doubletree.readers.formats.value_labels import Column, labelled_table


class _Reader(StataReader):
    """Gives each byte of a text as one character, since before Stata 14 a file does not record its code page.

    `lettered` has, by column, the rows that hold one of the missing values .a to .z, which pandas would make empty.
    """

    lettered: Mapping[int, pd.Series] = MappingProxyType({})

    def _set_encoding(self) -> None:
        self._encoding = "latin-1"

    def _do_convert_missing(self, data: pd.DataFrame, convert_missing: bool) -> pd.DataFrame:
        self.lettered = lettered = {}
        for position, ((_, values), kind) in enumerate(zip(data.items(), self._typlist, strict=True)):
            if kind in self.VALID_RANGE and self._format_version > 111:
                found = values[values > self.VALID_RANGE[kind][1]]
                positions, codes = pd.factorize(found)
                texts = np.array([StataMissingValue.MISSING_VALUES.get(code, ".") for code in codes.tolist()], object)
                lettered[position] = pd.Series(texts[positions], found.index, dtype=object)[texts[positions] != "."]
        return super()._do_convert_missing(data, convert_missing)


def stata_table(source: Source, encoding: str | None) -> CellTable:
    """Read a Stata file of any version, with its value labels."""
    with _Reader(source.in_memory(), convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        labels = [sets.get(name, {}) for name in reader._lbllist]
    textual = [name for name, values in frame.items() if values.dtype.kind == "O"]
    texts = [*frame, *(text for label_of in labels for text in label_of.values())]
    texts += [text for name in textual for text in frame[name].unique() if isinstance(text, str)]
    decoded, page = decode_texts(
        source.name, [text.encode("latin-1") for text in texts if not text.isascii()], encoding
    )
    real = {raw.decode("latin-1"): text for raw, text in decoded.items()}
    columns = []
    for position, ((name, values), label_of) in enumerate(zip(frame.items(), labels, strict=True)):
        cells = values.to_numpy(dtype=None if values.dtype.kind in "fiu" else object)
        if real and name in textual:
            cells = np.array([real.get(text, text) for text in cells], dtype=object)
        if len(lettered := reader.lettered.get(position, ())):
            cells = values.astype(object).mask(values.index.isin(lettered.index), lettered).to_numpy()  # type: ignore[union-attr]
        columns.append(
            Column(real.get(name, name), cells, {code: real.get(text, text) for code, text in label_of.items()})
        )
    table = labelled_table(source.name, columns)
    table.notes.insert(0, f"Read as a Stata file{f', with text in {page}' if page else ''}.")
    return table
