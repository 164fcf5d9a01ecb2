"""XLSForm, the workbook in which the questionnaires of ODK, KoBoToolbox and SurveyCTO are written."""

import html
import re
from typing import Any, NamedTuple

from ppl_doubletree.data.cells import as_text
from ppl_doubletree.data.matching import fold, tidy
from ppl_doubletree.errors import InputError
from ppl_doubletree.muting import muted
from ppl_doubletree.readers.formats.opening import format_of, import_extra
from ppl_doubletree.readers.formats.sources import FilePath, Source, reading

_Row = dict[str, str]
_SHEETS = ("survey", "choices", "settings")
_SYNONYMS = {"list name": "list_name", "relevance": "relevant", "calculate": "calculation"}


class Field(NamedTuple):
    """A row of the survey. `groups` are those around it, and a choice is its code, then its label in each language."""

    name: str
    type: str
    label: str
    groups: tuple[str, ...]
    choices: tuple[tuple[str, ...], ...]
    relevant: str
    constraint: str
    calculation: str


def read_fields(path: FilePath) -> list[Field]:
    """The fields of a form, but for those of its repeats, which an export keeps in tables of their own."""
    sheets = _sheets(path)
    language = next((row.get("default_language", "") for _, row in sheets.get("settings", ())), "")
    lists: dict[str, list[tuple[str, ...]]] = {}
    for _, row in sheets.get("choices", ()):
        if code := row.get("name") or row.get("value"):
            lists.setdefault(row.get("list_name", ""), []).append((code, *(_labels(row, language) or [code])))
    fields, groups = [], list[tuple[str, str]]()
    for number, row in sheets["survey"]:
        written = re.sub(r"^(begin|end|select)[ _]+", r"\1_", row.get("type", ""), flags=re.I).split()
        kind, name = fold(written[0]) if written else "", row.get("name", "")
        if kind.startswith("begin_"):
            groups.append((kind, name))
        elif kind.startswith("end_"):
            del groups[-1:]
        elif kind and name and all(opened != "begin_repeat" for opened, _ in groups):
            choices: list[tuple[str, ...]] = []
            if kind in ("select_one", "select_multiple"):
                if (listed := "".join(written[1:2])) not in lists and not listed.startswith("$"):
                    raise InputError(
                        f"{path}, row {number} of the sheet 'survey': the sheet 'choices' has no list {listed!r}. "
                        "Give the form as it was deployed."
                    )
                choices = [*lists.get(listed, ()), *[("other", "Other")] * (len(written) > 2)]
            label = next(iter(_labels(row, language)), "").removeprefix(f"({name})").strip()
            logic = (row.get(key, "") for key in ("relevant", "constraint", "calculation"))
            fields.append(Field(name, kind, label, tuple(name for _, name in groups), tuple(choices), *logic))
    return fields


def _sheets(path: FilePath) -> dict[str, list[tuple[int, _Row]]]:
    with reading(path, (Exception,)), muted():
        source = Source.at(path)
        if format_of(source) != "Excel":
            raise InputError(f"{path} is not an xlsx workbook. Give --form the XLSForm, saved as xlsx.")
        book = import_extra("openpyxl", "excel", source).load_workbook(source.in_memory(), True, data_only=True)
        sheets = {fold(page.title): _rows(page) for page in book if fold(page.title) in _SHEETS}
    if not any({"type", "name"} <= row.keys() for _, row in sheets.get("survey", ())):
        raise InputError(
            f"{path} is no XLSForm: it has no sheet 'survey' with the columns 'type' and 'name'. "
            "Give --form the questionnaire, and not its export."
        )
    return sheets


def _rows(sheet: Any) -> list[tuple[int, _Row]]:
    """The filled cells of each row below the header, by the folded name of their column."""
    sheet.reset_dimensions()
    rows = [(number, list(map(as_text, cells))) for number, cells in enumerate(sheet.values, start=1)]
    rows = [(number, cells) for number, cells in rows if any(cells)]
    header = [_SYNONYMS.get(fold(name), fold(name)) for name in rows[0][1]] if rows else []
    return [
        (number, {name: text for name, text in zip(header, cells, strict=False) if text}) for number, cells in rows[1:]
    ]


def _labels(row: _Row, language: str) -> list[str]:
    """A row's labels as plain text: the default language's first, or else the English one."""
    names = [name for name in row if re.match(r"label\s*($|:)", name)]
    names.sort(key=lambda name: (not (language and fold(language) in name), name != "label", "english" not in name))
    marks = r"</?[a-zA-Z][^<>]*>|\*+|^#+ "
    return [tidy(html.unescape(re.sub(r"\$\{\w+\}", "...", re.sub(marks, "", row[name])))) for name in names]
