"""The quick way through delimited text, which makes a Python object only of each distinct value.

It takes rows that are all of one width, with quotes only around whole cells, as programs write them. It stops at the
first chunk with anything else, and the csv module reads on from there, so it decides nothing about a doubtful file.
"""

import codecs
import re
from collections.abc import Generator
from typing import IO

import numpy as np
import pandas as pd
from jaxtyping import Int

from ppl_doubletree.data.cells import CellTable, RowBlock
from ppl_doubletree.data.matching import PADDING

ENCODINGS = ("utf-8", "utf-8-sig", "cp1252")  # in these, the byte of an ASCII character is part of no other
_CHUNK, _LONGEST_CHUNK = 2**19, 2**24
_QUOTE, _RETURN, _NEWLINE = b'"\r\n'
_QUOTED = re.compile(r'"[^"]*(""[^"]*)*"')
_LONE_RETURN = re.compile(rb"\r(?!\n)")
_FIRST_BYTES = np.array([2 ** (8 * size) - 1 for size in range(9)] + [0], dtype=np.uint64)


def regular_blocks(
    table: CellTable, stream: IO[bytes], encoding: str, separator: str
) -> Generator[RowBlock, None, int]:
    """The blocks below the header, as far as they are regular. Returns the line to read on from, or 0 at the end."""
    line = table.header_row
    if _LONE_RETURN.search(b"".join(stream.readline() for _ in range(line - 1))):
        return line
    while chunk := stream.read(_CHUNK) + stream.readline(_LONGEST_CHUNK):
        quotes = chunk.count(b'"')
        while quotes % 2 and len(chunk) < _LONGEST_CHUNK and (more := stream.readline(_LONGEST_CHUNK)):
            chunk, quotes = chunk + more, quotes + more.count(b'"')
        chunk = chunk.removeprefix(codecs.BOM_UTF8) if line == 1 else chunk
        if quotes % 2 or len(chunk) >= _LONGEST_CHUNK or _LONE_RETURN.search(chunk):
            return line
        block = _block(chunk, line, len(table.header), encoding.removesuffix("-sig"), separator)
        if block is None:
            return line
        below = block.rows > table.header_row
        filled = block.distinct.astype(bool).take(block.codes).any(axis=1)
        table.empty_rows += int((below & ~filled).sum())
        if (kept := below & filled).any():
            yield block if kept.all() else RowBlock(block.rows[kept], block.codes[kept], block.distinct)
        line += chunk.count(b"\n")
    return 0


def _block(chunk: bytes, line: int, width: int, encoding: str, separator: str) -> RowBlock | None:
    """Some whole lines, of which the first has the number `line`, if they are regular."""
    chunk = chunk.removesuffix(b"\n") + b"\n"
    data = np.frombuffer(chunk + bytes(8), dtype=np.uint8)
    newlines = data == _NEWLINE
    breaks = newlines | (data == ord(separator))
    if b'"' in chunk:
        runs = np.diff(np.flatnonzero(data == _QUOTE), prepend=0, append=len(data))
        breaks &= np.repeat(np.arange(len(runs)) % 2 == 0, runs)
    ends = np.flatnonzero(breaks)
    last = slice(width - 1, None, width)
    if len(ends) != width * np.count_nonzero(newlines & breaks) or not newlines[ends[last]].all():
        return None
    starts = np.concatenate([[0], ends[:-1] + 1])
    ends[last] -= data[ends[last] - 1] == _RETURN
    codes, distinct = _distinct(chunk, data, starts, ends)
    texts = [cell.decode(encoding) for cell in distinct]
    for index, text in enumerate(texts if b'"' in chunk else ()):
        if '"' in text:
            # Two stray quotes could enclose whole rows.
            if not _QUOTED.fullmatch(text) or ("\n" in text and text.count(separator) >= width - 1):
                return None
            texts[index] = text[1:-1].replace('""', '"')
    rows = line + np.flatnonzero(newlines).searchsorted(starts[::width])
    return RowBlock(rows, codes.reshape(-1, width), np.array([text.strip(PADDING) for text in texts], dtype=object))


def _distinct(
    chunk: bytes, data: np.ndarray, starts: Int[np.ndarray, "cell"], ends: Int[np.ndarray, "cell"]
) -> tuple[Int[np.ndarray, "cell"], list[bytes]]:
    """Each cell's position among the distinct ones. A cell of up to eight bytes is compared as one number."""
    sizes = ends - starts
    windows = np.ndarray(len(chunk), dtype="<u8", buffer=data, strides=1)
    codes, numbers = pd.factorize(windows.take(starts) & _FIRST_BYTES.take(sizes, mode="clip"), size_hint=256)
    short = numbers.astype("<u8").view("S8").tolist()
    long, found = np.flatnonzero(sizes > 8), dict[bytes, int]()
    spans = zip(starts[long].tolist(), ends[long].tolist(), strict=True)
    codes[long] = [found.setdefault(chunk[start:end], len(short) + len(found)) for start, end in spans]
    return codes, [*short, *found]
