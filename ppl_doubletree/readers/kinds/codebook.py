"""Reading a codebook: a table that people edit, with a row for each column of the deaths."""

import re
from collections.abc import Sequence
from dataclasses import fields

import pandas as pd

from ppl_doubletree.data.cells import as_texts, is_number, table_from_frame
from ppl_doubletree.data.matching import fold, listing, nearest, tidy
from ppl_doubletree.data.questions import ORDINAL, YES_NO
from ppl_doubletree.data.reading import KINDS, LEFT_OUT, UNIT, Entry
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.formats.opening import open_table
from ppl_doubletree.readers.formats.sources import FilePath, Source, reading

_HEADER = [field.name for field in fields(Entry)]


def read_codebook(codebook: FilePath | pd.DataFrame, encoding: str | None) -> list[Entry]:
    """Read a table with the columns `column` and `kind`, and any of the other fields of an `Entry`."""
    with reading("The codebook" if isinstance(codebook, pd.DataFrame) else codebook):
        if isinstance(codebook, pd.DataFrame):
            table = table_from_frame(codebook, "the codebook")
        else:
            table = open_table(Source.at(codebook), {"column", "kind"}, encoding, None)
        table.check_header()
        header = list(map(fold, table.header))
        if not {"column", "kind"} <= set(header):
            raise InputError(
                f"{table.name} is no codebook: it needs the columns 'column' and 'kind'. --kinds auto writes one to "
                "start from. For an XLSForm, give --form."
            )
        if unknown := [name for name in header if name and name not in _HEADER]:
            raise InputError(f"{table.name}: a codebook has no column {unknown[0]!r}. {nearest(unknown[0], _HEADER)}")
        entries: dict[str, Entry] = {}
        for block in table.blocks:
            for row, cells in zip(block.rows, block.cells, strict=True):
                # The apostrophe keeps a spreadsheet from taking the text for a formula.
                texts = [re.sub(r"^'(?=[-=+@])", "", text) for text in as_texts(cells)]
                entry = _entry(dict.fromkeys(_HEADER, "") | dict(zip(header, texts, strict=True)), table.place(row))
                if entries.setdefault(fold(entry.column), entry) is not entry:
                    raise InputError(f"{table.place(row)}: {entry.column!r} has a row already. Remove one of them.")
    for entry in list(entries.values()):
        if entry.unit and entries.setdefault(fold(entry.unit), Entry(entry.unit, UNIT)).kind != UNIT:
            raise InputError(f"{table.name}: {entry.unit!r} is the unit of {entry.column!r}. Give it the kind 'unit'.")
    return list(entries.values())


def parse_cuts(texts: Sequence[str], place: str) -> tuple[float, ...]:
    cuts = [float(text.replace(",", ".")) for text in texts if is_number(text)]
    if len(cuts) < len(texts) or cuts != sorted(set(cuts)):
        raise InputError(f"{place}: cut points are numbers that rise, such as 3, 7 and 14, and not {listing(texts)}.")
    return tuple(cuts)


def _items(text: str) -> list[list[str]]:
    """A cell's items, each in its parts. A backslash makes the next character plain text."""
    items = [re.findall(r"(?:\\.|[^=])+", item) for item in re.findall(r"(?:\\.|[^|])+", text) if item.strip(" =")]
    return [[tidy(re.sub(r"\\(.)", r"\1", part)) for part in parts] for parts in items]


def _entry(row: dict[str, str], place: str) -> Entry:
    kind = fold(row["kind"])
    if not row["column"]:
        raise InputError(f"{place} names no column. Fill it in, or remove the row.")
    if kind not in KINDS:
        raise InputError(f"{place}: {row['kind']!r} is not a kind. Choose from: {listing(KINDS)}.")
    choices = tuple((parts[0], "=".join(parts[1:]) or parts[0]) for parts in _items(row["choices"]))
    if len({fold(code) for code, _ in choices}) < len(choices):
        raise InputError(f"{place}: a code stands twice among the choices. Give each once.")
    if kind == YES_NO:
        choices = tuple((code, fold(level)) for code, level in choices)
        if any(level not in ("yes", "no") for _, level in choices):
            raise InputError(f"{place}: write the choices of a yes/no column as in 1=yes | 2=no.")
    cuts = parse_cuts(re.findall(r"[^|;\s]+", row["cuts"].replace(", ", "|")), place)
    if (cuts or row["unit"]) and (choices or kind != ORDINAL) and kind not in LEFT_OUT:
        raise InputError(f"{place}: only an ordinal column without choices has cuts or a unit. Empty those cells.")
    missing = [code.strip() for parts in _items(row["missing"]) for code in "=".join(parts).split(",") if code.strip()]
    unit = tidy(row["unit"]) if kind == ORDINAL else ""
    return Entry(tidy(row["column"]), kind, row["label"], choices, cuts, tuple(missing), unit, row["note"])
