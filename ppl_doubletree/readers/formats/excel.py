"""Excel workbooks, read as they look: with merged cells filled in, and no formula taken for an empty cell."""

import posixpath
import re
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import IO, Any, NamedTuple
from xml.etree.ElementTree import fromstring, iterparse

from openpyxl import load_workbook
from openpyxl.utils import coordinate_to_tuple, range_boundaries

from ppl_doubletree.data.cells import UNSAVED, CellTable, RowBlock, as_text
from ppl_doubletree.data.matching import counted, fold
from ppl_doubletree.readers.formats.rows import HEAD_ROWS, Row, table_from_rows
from ppl_doubletree.readers.formats.sheets import choose, chosen_note
from ppl_doubletree.readers.formats.sources import Source, reading

_FORMULA_OR_MERGE = re.compile(rb"<(\w+:)?(f|mergeCell)[\s>/]")
_CHUNK = 2**22


class _Merge(NamedTuple):
    """The first and last columns and rows of merged cells, from 1."""

    left: int
    top: int
    right: int
    bottom: int


@dataclass
class _Unseen:
    """What openpyxl's stream of values does not show. Both are keyed by row, and `unsaved` holds columns from 1."""

    merges: dict[int, list[_Merge]] = field(default_factory=dict)
    unsaved: dict[int, list[int]] = field(default_factory=dict)


def _sheet_path(archive: zipfile.ZipFile, title: str) -> str:
    """Where the archive keeps a sheet. The package links to its workbook, and that to each sheet."""

    def linked(part: str, attribute: str, ending: str) -> str:
        folder, name = posixpath.split(part)
        links = fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
        matches = (link for link in links if f"/{link.get(attribute)}".endswith(f"/{ending}"))
        return posixpath.normpath(posixpath.join(folder, next(matches).attrib["Target"])).lstrip("/")

    book = linked("", "Type", "officeDocument")
    sheet = next(each for each in fromstring(archive.read(book)).iterfind(".//{*}sheet") if each.get("name") == title)
    return linked(book, "Id", next(value for key, value in sheet.items() if key.endswith("id")))


def _has_formula_or_merge(stream: IO[bytes]) -> bool:
    tail = b""
    while chunk := stream.read(_CHUNK):
        if _FORMULA_OR_MERGE.search(tail + chunk):
            return True
        tail = chunk[-64:]
    return False


def _unseen(archive: zipfile.ZipFile, path: str) -> _Unseen:
    found, zeros, calculated = _Unseen(), dict[int, list[int]](), False
    with archive.open(path) as stream:
        if not _has_formula_or_merge(stream):
            return found
    row = 0
    with archive.open(path) as stream:
        for _, element in iterparse(stream):
            space, _, tag = element.tag.rpartition("}")
            if tag == "mergeCell":
                merge = _Merge(*range_boundaries(element.attrib["ref"]))
                found.merges.setdefault(merge.top, []).append(merge)
            elif tag == "row":
                row, column = int(element.get("r", row + 1)), 0
                for cell in element:
                    column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                    if cell.find(f"{space}}}f") is None:
                        continue
                    value = cell.findtext(f"{space}}}v")
                    if value == "0":
                        zeros.setdefault(row, []).append(column)
                    elif value or cell.get("t") == "inlineStr" or (value == "" and cell.get("t") == "str"):
                        calculated = True
                    else:
                        found.unsaved.setdefault(row, []).append(column)
                element.clear()
    # XlsxWriter, which pandas uses, saves 0 for every formula and asks Excel to work them out on opening.
    if not calculated and "xl/workbook.xml" in archive.namelist():
        asks = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
        for row, columns in zeros.items() if asks else ():
            found.unsaved.setdefault(row, []).extend(columns)
    return found


def _value(cell: Any) -> Any:
    """A cell's value, with the leading zeros that its number format shows."""
    if cell.value is None:
        return ""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _rows(source: Source, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    with reading(source.name, (Exception,)):
        for number, cells in enumerate(sheet.iter_rows(), start=1):
            yield number, list(map(_value, cells))


def _filled_down(rows: Iterator[Row], unseen: _Unseen, keys: Collection[str]) -> Iterator[Row]:
    """Mark unsaved formulas, and repeat each merged value in the rows that it spans."""

    def put(cells: list[Any], column: int, value: Any) -> None:
        cells.extend([""] * (column - len(cells)))
        cells[column - 1] = value

    spanning: list[tuple[_Merge, Any]] = []
    for number, cells in rows:
        for column in unseen.unsaved.get(number, ()):
            put(cells, column, UNSAVED)
        spanning = [(merge, value) for merge, value in spanning if number <= merge.bottom]
        spanning += [(new, cells[new.left - 1]) for new in unseen.merges.get(number, ()) if new.left <= len(cells)]
        for merge, value in spanning:
            # A name such as "id" that spans a header of several rows marks the last of them as the header.
            put(cells, merge.left, "" if number < merge.bottom and fold(as_text(value)) in keys else value)
        yield number, cells


def _filled_across(blocks: Iterator[RowBlock], merges: list[_Merge]) -> Iterator[RowBlock]:
    """Repeat each merged value in the columns that it spans. Only in the body, so that a title stays one cell."""
    for block in blocks:
        for merge in merges:
            first, last = block.rows.searchsorted([merge.top, merge.bottom + 1])
            block.codes[first:last, merge.left : merge.right] = block.codes[first:last, merge.left - 1 : merge.left]
        yield block


def excel_table(source: Source, keys: Collection[str], sheet: str | None) -> CellTable:
    """Read the sheet that holds the table."""
    content = source.in_memory()
    book = load_workbook(content, read_only=True, data_only=True)
    heads = {
        page.title: [cell for _, cells in islice(_rows(source, page), HEAD_ROWS) for cell in cells if cell != ""]
        for page in book.worksheets
    }
    heads = {title: cells for title, cells in heads.items() if cells}
    chosen = choose(source.name, heads, keys, sheet, "sheet")
    archive = zipfile.ZipFile(content)
    unseen = _unseen(archive, _sheet_path(archive, chosen))
    table = table_from_rows(source.name, _filled_down(_rows(source, book[chosen]), unseen, keys), keys, ragged=True)
    table.lettered = True
    merges = [merge for in_row in unseen.merges.values() for merge in in_row if merge.bottom > table.header_row]
    wide = [merge for merge in merges if merge.left < min(merge.right, len(table.header))]
    table.blocks = _filled_across(table.blocks, wide)
    table.notes.insert(0, chosen_note("Excel sheet", chosen, heads))
    if merges:
        table.notes.append(f"Each cell of {counted(len(merges), 'merged range')} was given the range's value.")
    return table
