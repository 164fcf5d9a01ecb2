"""A faster parser of R's binary files. It builds on private parts of rdata, so `r_files` can do without it."""

import re
from itertools import accumulate
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RObject
from rdata.parser._xdr import ParserXDR

# A text as R stores it: flags that show no attributes, then a length of -1 for NA, or a length under 128 and its bytes.
_TEXT = rb"(?s:\0.[\0\x10\x20\x40\x80]\x09(?:\xff{4}|\0\0\0(?:%b)))" % b"|".join(
    rb"\x%02x.{%d}" % (size, size) for size in range(128)
)
_MANY = 50


class RepeatedTextParser(ParserXDR):
    """Parses each distinct text once. A table of answers repeats a few texts, hundreds of thousands of times."""

    def __init__(self, data: bytes, start: int) -> None:
        super().__init__(data, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)  # type: ignore[arg-type]
        self.file.seek(start)
        self._data, self._texts = data, dict[bytes, RObject]()

    def _parse_vector_value(self, reference_list: Any, bytecode_rep_list: Any = None) -> list[RObject]:
        length, start = self.parse_int(), self.file.tell()
        if length < _MANY or not (run := re.compile(rb"%b{%d}+" % (_TEXT, length)).match(self._data, start)):
            return [self.parse_R_object(reference_list, bytecode_rep_list) for _ in range(length)]
        stored = re.findall(_TEXT, run[0])
        for raw, offset in dict(zip(stored, accumulate(map(len, stored), initial=start), strict=False)).items():
            if raw not in self._texts:
                self.file.seek(offset)
                self._texts[raw] = self.parse_R_object(reference_list, bytecode_rep_list)
        self.file.seek(run.end())
        return list(map(self._texts.__getitem__, stored))
