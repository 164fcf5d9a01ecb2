"""Stata's .dta files."""

import numpy as np
from pandas.io.stata import StataReader

from ppl_doubletree.data.cells import CellTable
from ppl_doubletree.readers.formats.sources import Source
from ppl_doubletree.readers.formats.text_files import decode_texts
from ppl_doubletree.readers.formats.value_labels import Column, labelled_table


class _Reader(StataReader):
    """Gives each byte of a text as one character. Before Stata 14 a file does not record its code page."""

    def _set_encoding(self) -> None:
        self._encoding = "latin-1"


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
    for (name, values), label_of in zip(frame.items(), labels, strict=True):
        cells = values.to_numpy(dtype=None if values.dtype.kind in "fiu" else object)
        if real and name in textual:
            cells = np.array([real.get(text, text) for text in cells], dtype=object)
        columns.append(
            Column(real.get(name, name), cells, {code: real.get(text, text) for code, text in label_of.items()})
        )
    table = labelled_table(source.name, columns)
    table.notes.insert(0, f"Read as a Stata file{f', with text in {page}' if page else ''}.")
    return table
