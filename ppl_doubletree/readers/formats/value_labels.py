"""The value labels of Stata and R, which stand in for their codes: 1 and 2 may well be labelled yes and no."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from ppl_doubletree.data.cells import CellTable, Factor, as_text, check_size, column_blocks, is_number
from ppl_doubletree.data.matching import counted, listing, tidy
from ppl_doubletree.errors import InputError


class Column(NamedTuple):
    """A named column, with the labels of its codes. `is_date` marks numbers that count days or seconds."""

    name: str
    values: Shaped[np.ndarray, "row"]
    labels: Mapping[Any, str]
    factor: Factor | None = None
    is_date: bool = False


def labelled_table(name: str, columns: Sequence[Column]) -> CellTable:
    """A table with each label in place of its code. Codes may share a label, and one that has none stays as it is."""
    header, cells, labels = [tidy(column.name) for column in columns], [], {}
    if not any(header):
        raise InputError(f"{name} is empty: it has no named columns.")
    check_size(name, len(columns[0].values), len(columns))
    factors = {position: column.factor for position, column in enumerate(columns) if column.factor}
    for position, column in enumerate(columns):
        cells.append(column.values)
        label_of = {as_text(code): label for code, label in column.labels.items() if as_text(code) and as_text(label)}
        if label_of:
            labels[position] = label_of
            positions, distinct = pd.factorize(column.values)
            shown = [label_of.get(text, text) for text in map(as_text, distinct)]
            cells[-1] = np.array([*shown, None], dtype=object)[positions]
            if all(text in label_of for text in map(as_text, distinct) if is_number(text)):
                factors[position] = Factor(tuple(dict.fromkeys(label_of.values())), ordered=False)
    dates = {position for position, column in enumerate(columns) if column.is_date}
    table = CellTable(name, header, iter(()), labels=labels, factors=factors, dates=dates)
    table.blocks = column_blocks(table, len(cells[0]), lambda rows: [values[rows].astype(object) for values in cells])
    if names := [header[position] for position in labels]:
        which = f"{counted(len(names), 'column')}: {listing(names, 5)}"
        table.notes.append(f"Value labels were read in place of the codes of {which}.")
    return table
