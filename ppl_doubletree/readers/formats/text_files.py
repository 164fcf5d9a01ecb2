"""Text files: their encoding and their separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import islice

from ppl_doubletree.data.cells import CellTable, RowBlock, check_size
from ppl_doubletree.data.limits import LIMITS, check_count
from ppl_doubletree.data.matching import clip
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.formats.regular_text import ENCODINGS, regular_blocks
from ppl_doubletree.readers.formats.rows import HEAD_ROWS, Row, row_blocks, table_from_rows
from ppl_doubletree.readers.formats.sources import Source

_CHUNK = 2**22
_LONGEST_LINE = 2**24
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "vertical bars", " ": "spaces"}
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What text in another code page looks like when it is read as Windows-1252: rare signs, a capital inside a word,
# or a run of accented letters.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0\xc0-\xcf\xd1-\xdc\xdf-\xef\xf1-\xfc\u0153\u2013\u2014\u2018\u2019\u201c\u201d\u2026"
    r"\u20ac\xab\xbb\xb0\xb4\xb5\xb7\xba\xaa\xbf\xa1]"
    r"|[a-z][\xc0-\xdc]|[\xc0-\xff]{3}|[\xc2\xc3][\xa0-\xbf]|[a-z][\u2013\u2014\u201c\u2026\xa1\xbf][a-z]{1,2}\b"
)


def _count_lines(source: Source, encoding: str) -> int:
    """Decode the whole file, a chunk at a time. A UnicodeError leaves with the line's number as its last argument."""
    decoder = codecs.getincrementaldecoder(encoding)()
    lines = unbroken = 0
    with source.open() as stream:
        while True:
            chunk = stream.read(_CHUNK)
            try:
                text = decoder.decode(chunk, final=not chunk)
            except UnicodeError as error:
                raise UnicodeError(lines + chunk.count(b"\n", 0, getattr(error, "start", 0)) + 1) from None
            if not chunk:
                return lines
            if "\0" in text:
                raise InputError(
                    f"{source.name} is not a text file. It holds zero bytes: save it again as CSV (UTF-8)."
                )
            breaks = text.count("\n") or text.count("\r")
            lines, unbroken = lines + breaks, 0 if breaks else unbroken + len(text)
            if unbroken > _LONGEST_LINE:
                raise InputError(f"{source.name}, row {lines + 1} is too long to be a row of a table. Check the file.")
            if lines > LIMITS["deaths"] + HEAD_ROWS:
                check_count("deaths", lines - 1, source.name)


def _marked_encoding(start: bytes) -> str | None:
    """The encoding that the file shows by a byte-order mark, or by the zero bytes of UTF-16."""
    for mark, marked in _MARKS.items():
        if start.startswith(mark):
            return marked
    for offset, unmarked in enumerate(["utf-16-be", "utf-16-le"]):
        if start[offset::2].count(0) > len(start) / 4 > 10 * start[1 - offset :: 2].count(0):
            return unmarked
    return None


def _western_example(source: Source) -> str:
    """A non-ASCII value of a file that reads well as Windows-1252. Refuse a file that does not."""
    example = ""
    with source.open() as stream:
        while chunk := stream.read(_CHUNK) + stream.readline(_CHUNK):
            values = dict.fromkeys(re.findall(rb"[\w -]{0,20}[\x80-\xff][\w \x80-\xff-]{0,40}", chunk))
            for value in values:
                text = value.decode("cp1252", errors="replace")
                if _NOT_WESTERN.search(text):
                    raise InputError(_code_page_question(source.name, value))
                example = example or text.strip()
    return example


def _code_page_question(name: str, value: bytes) -> str:
    readings: dict[str, str] = {}
    for page in ("cp1252", "cp1250", "cp1251", "cp1256", "cp850", "mac_roman", "gb18030"):
        readings.setdefault(value.decode(page, errors="replace").strip(), page)
    choices = ", ".join(f"{page} gives {clip(text, 30)!r}" for text, page in readings.items() if "\ufffd" not in text)
    return f"{name} is not UTF-8, and its code page is unclear: {choices}. Give --encoding, or save it as UTF-8."


def _check_encoding(encoding: str | None) -> None:
    try:
        "".encode("ascii" if encoding is None else encoding)
    except (LookupError, UnicodeError):
        raise InputError(f"There is no encoding {encoding!r}. Give --encoding a name such as cp1252.") from None


def _western(source: Source) -> str:
    return f"Windows-1252 (if {_western_example(source)!r} looks wrong, give --encoding)"


def decode_texts(name: str, texts: Iterable[bytes], encoding: str | None) -> tuple[dict[bytes, str], str]:
    """Decode a Stata or R file's unmarked texts as a text file would be. Also names the code page, if any."""
    _check_encoding(encoding)
    decoded, others = {}, []
    for text in texts:
        try:
            decoded[text] = text.decode()
        except UnicodeError:
            others.append(text)
    if not others:
        return decoded, ""
    in_words = encoding.upper() if encoding else _western(Source(name, lambda: io.BytesIO(b"\n".join(others))))
    for text in others:
        try:
            decoded[text] = text.decode(encoding or "cp1252")
        except UnicodeError:
            raise InputError(_code_page_question(name, text)) from None
    return decoded, in_words


def survey(source: Source, encoding: str | None) -> tuple[str, int, str]:
    """The file's encoding, its number of lines, and the encoding in words.

    `encoding` applies only to a file that is not Unicode, since one option serves all the files of a run.
    """
    _check_encoding(encoding)
    marked = _marked_encoding(source.start())
    for candidate in [marked] if marked else filter(None, ["utf-8", encoding]):
        try:
            return candidate, _count_lines(source, candidate), candidate.upper().replace("-SIG", "")
        except UnicodeError as error:
            row = error.args[-1]
    if marked or encoding:
        raise InputError(
            f"{source.name}, row {row} is not valid {marked or encoding}. "
            f"{'Mend the row' if marked else 'Give another --encoding'}, or save the file again as UTF-8."
        )
    lines = _count_lines(source, "latin-1")
    return "cp1252", lines, _western(source)


def _separator(sample: str) -> str:
    """The separator that splits the most rows into one number of cells."""
    lines = list(islice(filter(str.strip, io.StringIO(sample, newline=None)), HEAD_ROWS))

    def score(separator: str) -> tuple[int, int]:
        try:
            widths = Counter(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
        except csv.Error:
            return 0, 0
        return max(((rows, width) for width, rows in widths.items() if width > 1), default=(0, 0))

    best = max(",;\t|", key=score)
    # Under spaces the header may be one cell short, as R writes it; and a list of names is not split at its spaces.
    spaced = score(" ")[0] >= max(2, len(lines) - 1) and 2 * score(best)[0] < len(lines) and " " in lines[0].strip()
    return " " if spaced else best


def _rows(source: Source, encoding: str, separator: str) -> Iterator[Row]:
    with io.TextIOWrapper(source.open(), encoding=encoding, newline="") as stream:
        reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
        last = 0
        try:
            for cells in reader:
                # An unclosed quote would swallow whole rows, and could leave a row of the right width behind.
                if reader.line_num > last + 1 and any(_holds_rows(cell, separator, len(cells)) for cell in cells):
                    raise csv.Error
                if cells != ["\x1a"]:
                    yield last + 1, cells
                last = reader.line_num
        except csv.Error:
            raise InputError(
                f'{source.name}, row {last + 1}: a quote (") is never closed. Close or remove it.'
            ) from None


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    return separator != " " and len(cell.splitlines()) > 1 and cell.count(separator) >= max(1, width - 1)


def _quick_blocks(table: CellTable, source: Source, encoding: str, separator: str) -> Iterator[RowBlock]:
    table.empty_rows = 0
    with source.open() as stream:
        line = yield from regular_blocks(table, stream, encoding, separator)
    if line:
        first = max(line, table.header_row + 1)
        yield from row_blocks(table, (row for row in _rows(source, encoding, separator) if row[0] >= first), False)


def text_table(source: Source, keys: Collection[str], encoding: str | None) -> CellTable:
    """Read delimited text."""
    encoding, lines, in_words = survey(source, encoding)
    separator = _separator(source.start(_CHUNK // 4).decode(encoding, errors="ignore"))
    table = table_from_rows(source.name, _rows(source, encoding, separator), keys)
    if encoding in ENCODINGS and separator != " ":
        table.blocks = _quick_blocks(table, source, encoding, separator)
    check_size(source.name, max(0, lines - HEAD_ROWS), len(table.header))
    table.notes.insert(0, f"Read as {in_words} text, separated by {_SEPARATORS[separator]}.")
    return table
