"""A table as every file format yields it: a header, then blocks of raw cells with their row numbers."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from ppl_doubletree.data.limits import check_count, check_memory
from ppl_doubletree.data.matching import PADDING, fold, tidy
from ppl_doubletree.errors import InputError

BLOCK_CELLS = 120_000
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_GROUPED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# What the reader of workbooks puts in place of a formula that has no saved value.
UNSAVED = "#UNSAVED!"
# Excel's in any language (#REF!, #DIV/0!, #NOM?), the bar of a column too narrow, and LibreOffice's.
_ERROR = re.compile(r"#[\xa1\xbf]?[^\W\d][\w/]+[!?]|#(N/A|N/D|NV|N/B|GETTING_DATA|#{3,})|Err:5\d\d")


class RowBlock(NamedTuple):
    """Some rows of a table. Each cell is a position in `distinct`, which holds texts, and None for a null."""

    rows: Int[np.ndarray, "row"]
    codes: Int[np.ndarray, "row column"]
    distinct: Shaped[np.ndarray, "text"]

    @classmethod
    def of(cls, rows: Int[np.ndarray, "row"], cells: Shaped[np.ndarray, "row column"]) -> "RowBlock":
        """From cells that are text, numbers, truth values or nulls."""
        # True and 1 compare equal, so cells of several types are taken a column at a time.
        only_text = pd.api.types.infer_dtype(cells.ravel(), skipna=False) == "string"
        codes, texts = np.empty(cells.shape, dtype=np.int32), list[str | None]([None])
        for part in [slice(None)] if only_text else range(cells.shape[1]):
            positions, distinct = pd.factorize(cells[:, part].ravel())
            codes[:, part] = np.where(positions < 0, 0, positions + len(texts)).reshape(cells[:, part].shape)
            texts += map(as_text, distinct)
        return cls(rows, codes, np.array(texts, dtype=object))

    @property
    def cells(self) -> Shaped[np.ndarray, "row column"]:
        return self.distinct[self.codes]

    def texts(self, column: int) -> Shaped[np.ndarray, "row"]:
        """One column's cells, in which a null is empty."""
        texts = self.distinct[self.codes[:, column]]
        return np.where(texts.astype(bool), texts, "")


class Factor(NamedTuple):
    """The levels that a file declares for a column."""

    levels: tuple[str, ...]
    ordered: bool


@dataclass
class CellTable:
    """A table that is read once. An unnamed column has "" in `header`. `empty_rows` counts those skipped so far."""

    name: str
    header: list[str]
    blocks: Iterator[RowBlock]
    notes: list[str] = field(default_factory=list)
    empty_rows: int = 0
    # A frame has no blank lines, so where nothing else marks a death, a row of nulls is one.
    keep_null_rows: bool = False
    header_row: int = 0
    # Whether its columns have letters, as those of a sheet do.
    lettered: bool = False
    # For each column that has value labels, the label that stands in the cells for each code.
    labels: dict[int, dict[str, str]] = field(default_factory=dict)
    # The columns that the file declares to be categories, and those whose numbers it declares to be dates.
    factors: dict[int, Factor] = field(default_factory=dict)
    dates: set[int] = field(default_factory=set)
    # For each column whose name in `header` has lost its groups, the name as the file writes it.
    written: dict[int, str] = field(default_factory=dict)

    @property
    def names(self) -> dict[str, str]:
        """Each folded name by which a column can be called, with its folded name in `header`."""
        written = {fold(name): fold(self.header[column]) for column, name in self.written.items()}
        return written | {key: key for key in map(fold, self.header) if key}

    def place(self, row: int, column: int | None = None) -> str:
        """Where a row or a cell is, for a message."""
        where = f"{self.name}, row {row}"
        if column is None:
            return where
        cell = f" (cell {_letters(column)}{row})" if self.lettered else ""
        return f"{where}, column {repr(self.header[column]) if self.header[column] else column + 1}{cell}"

    def check_header(self, ignore: Collection[str] = ()) -> None:
        """Refuse two columns of one name, unless its folded form is in `ignore`."""
        seen: dict[str, int] = {}
        for index, name in enumerate(map(fold, self.header), start=1):
            if name and name not in ignore and seen.setdefault(name, index) != index:
                raise InputError(
                    f"{self.name}: columns {seen[name]} and {index} are both called {self.header[index - 1]!r}. "
                    "Rename or remove the duplicate, and check that the table has a header row."
                )

    def refuse_errors(self, rows: Int[np.ndarray, "row"], column: int, texts: Shaped[np.ndarray, "row"]) -> None:
        """Refuse the first error value in a column of names or numbers."""
        for text in pd.unique(texts):
            if text.startswith(("#", "Err:")) and is_error(text):
                raise error_in(self.place(int(rows[np.argmax(texts == text)]), column), text)


def is_error(text: str) -> bool:
    """Whether a cell's text is a spreadsheet's error value, which stays in any CSV file saved from it."""
    return _ERROR.fullmatch(text) is not None


def error_in(place: str, text: str) -> InputError:
    """The refusal of such a cell."""
    if text == UNSAVED:
        return InputError(
            f"{place} is a formula with no saved value. Open the workbook in Excel or LibreOffice, "
            "have it recalculate, and save it."
        )
    # SPSS writes this for a missing value. Any other error stands where a value was meant to be.
    hint = f" If SPSS wrote it for a missing value, give --missing-values '{text}'." * (text == "#NULL!")
    return InputError(f"{place} holds the spreadsheet error {text}. Mend its formula, or type the value in.{hint}")


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def as_text(cell: Any) -> str:
    """A cell as it would be typed: 7.0 is "7", and a null is empty."""
    if isinstance(cell, str):
        return str(cell).strip(PADDING)
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace").strip(PADDING)
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, datetime) and cell.time() == time():
        return cell.date().isoformat()
    return str(cell)


def as_texts(cells: Shaped[np.ndarray, "row"]) -> Shaped[np.ndarray, "row"]:
    """One column's cells as text."""
    codes, distinct = pd.factorize(cells)
    return np.array([*map(as_text, distinct), ""], dtype=object)[codes]


def is_number(text: str) -> bool:
    """Whether text is a plain number, with a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(text) is not None


def as_numbers(texts: Sequence[str], what: str) -> Float[np.ndarray, "text"]:
    """Read one column's numbers, all of which pass `is_number`. `what` names the column in an error."""
    commas = [text for text in texts if "," in text]
    if commas and (all(map(_GROUPED_THOUSANDS.fullmatch, commas)) or any("." in text for text in texts)):
        raise InputError(
            f"{what}: the comma in {commas[0]!r} could mark decimals or thousands. "
            "Write the numbers with a decimal point and no thousands mark."
        )
    points = [text for text in texts if "." in text]
    hundreds = any(re.fullmatch(r"[1-7]\d\d|[89][0-7]\d", text) for text in texts)  # and not a code such as 999
    if points and hundreds and all(_GROUPED_THOUSANDS.fullmatch(text.replace(".", ",")) for text in points):
        raise InputError(
            f"{what}: the point in {points[0]!r} could mark decimals or thousands. Write the numbers with no "
            "thousands mark or, if it is a decimal point, add a 0 to the decimals."
        )
    numbers = np.array([float(text.replace(",", ".")) for text in texts])
    if not np.isfinite(numbers).all():
        raise InputError(f"{what}: {texts[int(np.argmin(np.isfinite(numbers)))]!r} is too large a number. Mend it.")
    return numbers


def no_deaths(table: CellTable) -> InputError:
    return InputError(f"{table.name} has a header but no deaths. Add a row for each death.")


def check_size(name: str, rows: int, columns: int) -> None:
    """Refuse a table that is too large, before its cells are read."""
    check_count("deaths", rows, name)
    check_memory(rows * (2.0 * columns + 200), f"Split {name} into parts, or remove columns from it.")


def is_filled(cells: Iterable[Any]) -> bool:
    """Whether a row holds anything."""
    return any(map(as_text, cells))


def table_from_frame(frame: pd.DataFrame, name: str = "the data frame") -> CellTable:
    """A pandas frame as a table, with rows counted from 1. A named or textual index counts as columns."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Expected a pandas DataFrame, not {type(frame).__name__}.")
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(f"{name} has several levels of column names. Flatten them to one.")
    check_size(name, *frame.shape)
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif frame.index.names == [None] and frame.index.inferred_type == "string":
        frame = frame.rename_axis("").reset_index(allow_duplicates=True)
    header = [re.sub(r"^Unnamed: \d+$", "", tidy(as_text(column))) for column in frame.columns]
    if not any(header):
        raise InputError(f"{name} is empty: it has no named columns.")
    table = CellTable(name, header, iter(()))
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):
            table.factors[position] = Factor(tuple(map(as_text, dtype.categories)), bool(dtype.ordered))
    table.blocks = column_blocks(table, len(frame), lambda rows: _frame_columns(frame.iloc[rows]))
    return table


def _frame_columns(frame: pd.DataFrame) -> Iterator[Shaped[np.ndarray, "row"]]:
    # Column by column, so that a long whole-number id never passes through a float.
    for _, column in frame.items():
        cells = column.astype(object).to_numpy()
        if column.dtype == object and not all(map(pd.api.types.is_hashable, cells)):
            cells = np.array(list(map(as_text, cells)), dtype=object)
        yield cells


def column_blocks(
    table: CellTable, n_rows: int, columns_of: Callable[[slice], Iterable[Shaped[np.ndarray, "row"]]]
) -> Iterator[RowBlock]:
    """The blocks of a table that is held by column. `columns_of` gives some rows of each, as objects."""
    step = max(1, 16 * BLOCK_CELLS // len(table.header))
    for start in range(0, n_rows, step):
        cells = np.column_stack(list(columns_of(slice(start, start + step))))
        filled = np.fromiter(map(is_filled, cells), dtype=bool) | table.keep_null_rows
        table.empty_rows += int((~filled).sum())
        if filled.any():
            yield RowBlock.of(start + 1 + np.flatnonzero(filled), cells[filled])
