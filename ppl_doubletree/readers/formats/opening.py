"""Opening a table, whatever its format: text, Excel, Stata, Parquet or R."""

import re
from collections.abc import Collection
from importlib import import_module
from types import ModuleType

from ppl_doubletree.data.cells import CellTable, check_size, table_from_frame
from ppl_doubletree.errors import InputError
from ppl_doubletree.muting import muted
from ppl_doubletree.readers.formats.sources import Source, reading
from ppl_doubletree.readers.formats.text_files import text_table

_SIGNATURES = {
    "Excel": rb"PK\x03\x04",
    "Parquet": rb"PAR1\x15",
    "Stata": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01",
    "R": rb"RD[XAB][23]\r?\n|X\n\x00\x00\x00|B\n[\x02\x03]\x00\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n",
    "an old or password-protected Excel workbook": rb"\xd0\xcf\x11\xe0",
    "an SPSS file": rb"\$FL[23]",
    "a SAS file": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "a Feather file": rb"ARROW1\x00",
    "a 7-Zip, RAR or Zstandard archive": rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd",
    "a PDF file": rb"%PDF-",
}


def format_of(source: Source) -> str:
    """The format that the file's first bytes show, whatever its name says."""
    start = source.start()
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, start)), "text")


def open_table(source: Source, keys: Collection[str], encoding: str | None, sheet: str | None) -> CellTable:
    """Open a table. `keys` are folded column names that mark its header row, and its sheet among several."""
    kind = format_of(source)
    if kind == "text":
        return text_table(source, keys, encoding)
    # These libraries raise errors of every class on a damaged file.
    with reading(source.name, (Exception,)), muted():
        return _typed_table(source, kind, keys, encoding, sheet)


def _typed_table(
    source: Source, kind: str, keys: Collection[str], encoding: str | None, sheet: str | None
) -> CellTable:
    """Each reader is imported only for a file that needs it."""
    if kind == "Excel":
        import_extra("openpyxl", "excel", source)
        from ppl_doubletree.readers.formats.excel import excel_table

        return excel_table(source, keys, sheet)
    if kind == "R":
        from ppl_doubletree.readers.formats.r_files import r_table

        return r_table(source, keys, encoding, sheet)
    if kind == "Stata":
        from ppl_doubletree.readers.formats.stata import stata_table

        return stata_table(source, encoding)
    if kind != "Parquet":
        raise InputError(f"{source.name} is {kind}, which cannot be read. Save it as xlsx or CSV.")
    file = import_extra("pyarrow.parquet", "parquet", source).ParquetFile(source.in_memory())
    check_size(source.name, file.metadata.num_rows, file.metadata.num_columns)
    table = table_from_frame(file.read().to_pandas(integer_object_nulls=True), source.name)
    table.notes.append("Read as a Parquet file.")
    return table


def import_extra(module: str, extra: str, source: Source) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'{source.name} needs the {extra} extra. In your clone of ppl-doubletree, run: pip install ".[{extra}]"'
        ) from None
