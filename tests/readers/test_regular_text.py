"""The quick way through a text file, against the csv module's."""

import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppl_doubletree import InputError
from ppl_doubletree.readers.formats import regular_text, text_files
from ppl_doubletree.readers.formats.sources import Source

REGULAR = ["", "1", " no ", "12345678", "123456789", "é" * 4, "a long answer", '""', '"a,b"', '"say ""no"""', '"a\nb"']
ODD = ['5" tall', ' "a,b"', '"a"b', '"open', "a\rb", "a,b", "\n", '"a,b,c\nd"', "\x1a"]


def outcome(content, quick, chunk=16):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(regular_text, "_CHUNK", chunk)
        patch.setattr(text_files, "ENCODINGS", regular_text.ENCODINGS * quick)
        try:
            table = text_files.text_table(Source("a.csv", lambda: io.BytesIO(content)), {"id"}, None)
            rows = [(row, *cells) for each in table.blocks for row, cells in zip(each.rows, each.cells, strict=True)]
        except InputError as error:
            return str(error)
    return table.header, rows, table.empty_rows


@settings(max_examples=400, derandomize=True, deadline=None)
@given(
    st.lists(st.lists(st.sampled_from(REGULAR * 8 + ODD), min_size=3, max_size=3), max_size=6),
    st.sampled_from(["id,b,c", '\ufeff"id","b","c"', "A title\nid,b,c", 'id,"b\nb",c']),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([0, 1, 2]),
    st.sampled_from([1, 16, 4096]),
)
def test_both_ways_give_the_same_cells_rows_and_errors(rows, header, ending, trailing, chunk):
    content = (ending.join([header, *map(",".join, rows)]) + ending * trailing).encode()
    assert outcome(content, True, chunk) == outcome(content, False)


def test_a_regular_file_never_needs_the_csv_module_below_its_header(monkeypatch):
    monkeypatch.setattr(text_files, "row_blocks", None)
    content = "\r\n".join(["id,b,c", *(f"{cell},x,{cell}" for cell in REGULAR)]).encode()
    assert [row[1] for row in outcome(content, True)[1]][-4:] == ["", "a,b", 'say "no"', "a\nb"]
