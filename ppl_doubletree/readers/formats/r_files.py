"""R's .rds and .rda files. rdata parses them; data frames are built here, since its own lose labels and columns."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata
from rdata.parser import CharFlags, RData, RObject, RObjectType

from ppl_doubletree.data.cells import CellTable, Factor, as_text
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.formats.sheets import choose, chosen_note
from ppl_doubletree.readers.formats.sources import Source
from ppl_doubletree.readers.formats.text_files import decode_texts
from ppl_doubletree.readers.formats.value_labels import Column, labelled_table


def _parse(source: Source) -> tuple[RData, bool]:
    """The file's content, and whether it is a list of named objects, as an .rda file is."""
    data = source.in_memory().getvalue()
    several = data.startswith(b"RD")
    if binary := re.match(rb"(RDX[23]\n)?X\n", data):
        with suppress(Exception):  # whether rdata has changed or the file is damaged, its public parser will tell
            from ppl_doubletree.readers.formats.r_texts import RepeatedTextParser

            parser = RepeatedTextParser(data, binary.end())
            parsed = parser.parse_all()
            parser.check_complete()
            return parsed, several
    return rdata.parser.parse_data(data, extension=".rda" if several else ".rds"), several


def _pairs(node: RObject | None) -> Iterator[tuple[str, RObject]]:
    """The named values of a pairlist, which holds an object's attributes or a file's objects."""
    while node is not None and node.info.type is RObjectType.LIST and node.tag is not None:
        yield (node.tag.referenced_object or node.tag).value.value.decode(errors="replace"), node.value[0]
        node = node.value[1]


class _Vectors:
    """Turns parsed vectors into arrays."""

    def __init__(self, name: str, parsed: RData, encoding: str | None) -> None:
        self._name, self._encoding, self._native = name, encoding, parsed.extra.encoding
        self.page = ""

    def texts(self, vector: RObject | None) -> np.ndarray:
        """A character vector, with None for NA."""
        if vector is None or vector.info.type is not RObjectType.STR:
            return np.array([], dtype=object)
        objects = np.fromiter(map(id, vector.value), dtype=np.uint64, count=len(vector.value))
        _, firsts, positions = np.unique(objects, return_index=True, return_inverse=True)
        found = [self._marked(vector.value[first]) for first in firsts]
        unmarked, page = decode_texts(self._name, [raw for raw in found if isinstance(raw, bytes)], self._encoding)
        self.page = self.page or page
        return np.array([unmarked.get(text, text) for text in found], dtype=object)[positions]

    def _marked(self, text: RObject) -> Any:
        """A text, decoded as it or its file says. It stays as bytes if neither says, or if what they say is untrue."""
        if not isinstance(text.value, bytes):
            return text.value
        marks = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "cp1252"}  # R itself reads its "latin1" so
        page = next((page for flag, page in marks.items() if text.info.gp & flag), self._native or "utf-8")
        try:
            return text.value.decode(page)
        except (UnicodeError, LookupError):
            return text.value

    def values(self, vector: RObject) -> Any:
        """A vector's values, with a null for NA."""
        attributes = dict(_pairs(vector.attributes))
        classes = set(self.texts(attributes.get("class")))
        if vector.info.type is RObjectType.STR:
            return self.texts(vector)
        if "factor" in classes:  # Some writers store NA as the code 0.
            levels = np.array([None, *self.texts(attributes["levels"])], dtype=object)
            return levels[np.ma.filled(vector.value, 0).clip(min=0)]
        values, absent = np.ma.getdata(vector.value), np.ma.getmask(vector.value)
        if "integer64" in classes:  # data.table's long ids, which are kept in the bits of doubles
            values = values.view(np.int64)
            absent = values == np.iinfo(np.int64).min
        elif values.dtype == float and (tagged := _tags(values)).any():
            return np.where(tagged > 0, [f".{chr(tag)}" for tag in tagged], np.where(absent, None, values))  # type: ignore[call-overload]
        return np.where(absent, None, values) if absent.any() else values  # type: ignore[call-overload]

    def labels(self, named: RObject | None) -> dict[Any, str]:
        """The labels in a vector of codes whose names they are."""
        if named is None or not _is_atomic(named):
            return {}
        pairs = zip(self.values(named), self.texts(dict(_pairs(named.attributes)).get("names")), strict=False)
        return {code: label for code, label in pairs if not re.fullmatch(r"\.[a-z]", as_text(code))}

    def column(self, name: str, vector: RObject, rows: int, frames_labels: RObject | None) -> Column:
        """A column, with the labels that haven, sjlabelled, foreign or readstata13 gave it."""
        attributes = dict(_pairs(vector.attributes))
        if not _is_atomic(vector) or len(vector.value) != rows:
            return Column(name, np.full(rows, "(a list or matrix)", dtype=object), {})
        values, classes = self.values(vector), set(self.texts(attributes.get("class")))
        if "levels" in attributes:
            levels = tuple(map(as_text, self.texts(attributes["levels"])))
            return Column(name, values, {}, Factor(levels, "ordered" in classes) if "factor" in classes else None)
        labels = self.labels(attributes.get("labels") or attributes.get("value.labels") or frames_labels)
        # SPSS's own missing codes are written answers, and not empty cells.
        if "na_values" in attributes:
            labels |= dict.fromkeys(self.values(attributes["na_values"]), "NA")
        if "na_range" in attributes:
            low, high = self.values(attributes["na_range"])
            labels |= {code: "NA" for code in pd.unique(values) if code is not None and low <= code <= high}
        return Column(name, values, labels, is_date=bool(classes & {"Date", "POSIXct"}))

    def table(self, frame: RObject) -> CellTable:
        """A data frame, a tibble or a data.table."""
        attributes = dict(_pairs(frame.attributes))
        given = attributes["row.names"]
        row_names = self.texts(given) if given.info.type is RObjectType.STR else None
        compact = row_names is None and np.ma.is_masked(given.value)
        rows = abs(int(given.value[1])) if compact else len(given.value)
        sets: dict[str, RObject] = {}
        if (stored := attributes.get("label.table")) and stored.info.type is RObjectType.VEC:
            sets = dict(zip(self.texts(dict(_pairs(stored.attributes)).get("names")), stored.value, strict=False))
        used = list(self.texts(attributes.get("val.labels")))
        used = used if len(used) == len(frame.value) else [None] * len(frame.value)
        columns = [
            self.column(name or "", vector, rows, sets.get(label_set))
            for name, vector, label_set in zip(self.texts(attributes.get("names")), frame.value, used, strict=True)
        ]
        return labelled_table(self._name, columns if row_names is None else [Column("", row_names, {}), *columns])


def _tags(values: np.ndarray) -> np.ndarray:
    """The letter of each of Stata's missing values .a to .z, which haven keeps in the bits of an NA; otherwise 0."""
    letters = (values.astype(float).view(np.uint64) >> 32 & 0xFF).astype(int)
    return letters * (np.isnan(values) & (letters >= ord("a")) & (letters <= ord("z")))


def _is_atomic(vector: RObject) -> bool:
    return vector.info.type in (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)


def r_objects(source: Source) -> dict[str, Any]:
    """Every object of an .rda file by name, as rdata converts it."""
    return {
        str(name): value
        for name, value in rdata.conversion.convert(_parse(source)[0], default_encoding="utf-8").items()
    }


def r_table(source: Source, keys: Collection[str], encoding: str | None, sheet: str | None) -> CellTable:
    """Read the file's data frame. Its other objects are passed over."""
    parsed, several = _parse(source)
    vectors, frames, headers = _Vectors(source.name, parsed, encoding), {}, {}
    for name, value in _pairs(parsed.object) if several else [(Path(source.name).stem, parsed.object)]:
        attributes = dict(_pairs(value.attributes))
        if "data.frame" in list(vectors.texts(attributes.get("class"))):
            frames[name], headers[name] = value, list(vectors.texts(attributes.get("names")))
    if not frames:
        raise InputError(
            f"{source.name} holds no data frame. In R, convert the table with as.data.frame and save that."
        )
    chosen = choose(source.name, headers, keys, sheet, "R data frame")
    table = vectors.table(frames[chosen])
    table.notes.insert(0, chosen_note("R data frame", chosen, frames))
    if vectors.page:
        table.notes.insert(1, f"Its text was read as {vectors.page}.")
    return table
