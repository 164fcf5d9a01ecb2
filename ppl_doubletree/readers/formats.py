"""Opening a table, whatever its format: text, Excel, Stata, Parquet or R."""

import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ppl_doubletree.data.matching import clip, find, fold, listing
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.cells import HEAD_ROWS, Row, Table, as_text, check_size, table_from_frame, table_from_rows
from ppl_doubletree.readers.text_files import FilePath, Source, text_table

_SIGNATURES = {
    "Excel": rb"PK\x03\x04",
    "Parquet": rb"PAR1\x15",
    "Stata": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01",
    "R": rb"RD[XA][23]\r?\n|X\n\x00\x00\x00",
    "an old or password-protected Excel workbook": rb"\xd0\xcf\x11\xe0",
    "an SPSS file": rb"\$FL[23]",
    "a PDF file": rb"%PDF-",
}
_READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@contextmanager
def reading(path: FilePath, errors: tuple[type[Exception], ...] = _READ_ERRORS) -> Iterator[None]:
    """Report a file that is damaged or locked as bad input."""
    try:
        yield
    except InputError:
        raise
    except errors as error:
        reason = clip(getattr(error, "strerror", None) or str(error) or type(error).__name__, 120)
        raise InputError(f"{path} cannot be read ({reason}). Check that it is whole and open to you.") from error


def format_of(source: Source) -> str:
    """The format that the file's first bytes show, whatever its name says."""
    start = source.start()
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, start)), "text")


def open_table(source: Source, keys: Collection[str], encoding: str | None, sheet: str | None) -> Table:
    """Open a table. `keys` are folded column names that mark its header row, and its sheet among several."""
    kind = format_of(source)
    if kind == "text":
        return text_table(source, keys, encoding)
    # These libraries raise errors of every class on a damaged file.
    with reading(source.name, (Exception,)), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if kind == "Excel":
            return _excel_table(source, keys, sheet)
        if kind == "R":
            return _r_table(source, keys, encoding, sheet)
        if kind not in ("Stata", "Parquet"):
            raise InputError(f"{source.name} is {kind}, which cannot be read. Save it as xlsx or CSV.")
        table = table_from_frame(_stata_frame(source) if kind == "Stata" else _parquet_frame(source), source.name)
    table.notes.append(f"Read as a {kind} file.")
    return table


def _extra(module: str, extra: str, source: Source) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'{source.name} needs the {extra} extra. In your clone of ppl-doubletree, run: pip install ".[{extra}]"'
        ) from None


def _in_memory(source: Source) -> io.BytesIO:
    with source.open() as stream:
        return io.BytesIO(stream.read())


def _choose(source: Source, names: Mapping[str, list[Any]], keys: Collection[str], sheet: str | None, kind: str) -> str:
    """The sheet or R object to read: the one asked for, the only one, or the only one with a column in `keys`."""
    if not names:
        raise InputError(f"{source.name} is empty: it has no {kind} with data.")
    if len(names) == 1:
        return next(iter(names))
    if sheet is not None:
        return find(sheet, names, f"{kind} in {source.name} called")
    likely = [name for name, cells in names.items() if any(fold(as_text(cell)) in keys for cell in cells)]
    if len(likely) != 1:
        raise InputError(
            f"{source.name} has several {kind}s: {listing(names)}. "
            "Save the right one as a file of its own or, for deaths, name it with --sheet."
        )
    return likely[0]


def _chosen_note(kind: str, chosen: str, names: Collection[str]) -> str:
    others = [name for name in names if name != chosen]
    return f"Read the {kind} {chosen!r}" + (f", and not {listing(others)} (see --sheet)." if others else ".")


def _excel_value(cell: Any) -> Any:
    """A cell's value, with the leading zeros that its number format shows."""
    if cell.value is None:
        return ""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _excel_rows(source: Source, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    with reading(source.name, (Exception,)):
        for number, cells in enumerate(sheet.iter_rows(), start=1):
            yield number, list(map(_excel_value, cells))


def _excel_table(source: Source, keys: Collection[str], sheet: str | None) -> Table:
    book = _extra("openpyxl", "excel", source).load_workbook(_in_memory(source), read_only=True, data_only=True)
    heads = {
        page.title: [cell for _, cells in islice(_excel_rows(source, page), HEAD_ROWS) for cell in cells if cell != ""]
        for page in book.worksheets
    }
    heads = {title: cells for title, cells in heads.items() if cells}
    chosen = _choose(source, heads, keys, sheet, "sheet")
    table = table_from_rows(source.name, _excel_rows(source, book[chosen]), keys, ragged=True)
    table.notes.insert(0, _chosen_note("Excel sheet", chosen, heads))
    return table


def _stata_frame(source: Source) -> pd.DataFrame:
    """A Stata file, with value labels in place of their codes: 1 and 2 may well be labelled yes and no."""
    with pd.read_stata(_in_memory(source), iterator=True, order_categoricals=False) as reader:
        return reader.read()


def _parquet_frame(source: Source) -> pd.DataFrame:
    file = _extra("pyarrow.parquet", "parquet", source).ParquetFile(_in_memory(source))
    check_size(source.name, file.metadata.num_rows, file.metadata.num_columns)
    return file.read().to_pandas(integer_object_nulls=True)


def _r_factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    """An R factor. Some writers store NA as the code 0, which rdata would read as the last level."""
    levels = np.array([None, *attributes["levels"]], dtype=object)
    return pd.Categorical(levels[np.ma.filled(codes, 0).clip(min=0)])


def r_objects(source: Source, encoding: str | None = None) -> dict[str, Any]:
    """The objects of an .rda file, or the one object of an .rds file, by name."""
    import rdata

    with reading(source.name, (Exception,)), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = _in_memory(source).getvalue()
        several = data.startswith(b"RD")
        parsed = rdata.parser.parse_data(data, extension=".rda" if several else ".rds")
        content = rdata.conversion.convert(
            parsed,
            constructor_dict={**rdata.conversion.DEFAULT_CLASS_MAP, "factor": _r_factor, "ordered": _r_factor},
            default_encoding=parsed.extra.encoding or encoding or "utf-8",
        )
    return {str(name): value for name, value in content.items()} if several else {Path(source.name).stem: content}


def _r_table(source: Source, keys: Collection[str], encoding: str | None, sheet: str | None) -> Table:
    frames = {name: value for name, value in r_objects(source, encoding).items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise InputError(
            f"{source.name} holds no data frame. In R, convert the table with as.data.frame and save that."
        )
    chosen = _choose(source, {name: list(frame) for name, frame in frames.items()}, keys, sheet, "R data frame")
    table = table_from_frame(frames[chosen], source.name)
    table.notes.append(_chosen_note("R data frame", chosen, frames))
    return table
