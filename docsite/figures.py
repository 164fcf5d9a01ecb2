"""Fill a page's figures and tables from `validation/results/`: `python -m docsite.figures [PAGE...]`.

A page holds each formula in a comment, beside its value, so that it also reads well as plain Markdown. In a formula,
each CSV file is a pandas frame under its own name.

A figure is the number just before a comment with one field of an f-string. Write `?` for a new one:

    The top cause is right for 45.1%<!--{row(real_data, "phmrc", "robust").top1:.1%}--> of deaths.

A table follows a comment. Its first line gives the rows. A line with `|` gives a column's heading, and an f-string over
the row. A line with `->` renames a value. A cell is empty where its number is missing:

    <!-- table: real_data.query("data == 'phmrc'")
    Method | {method}
    Top cause right | {top1:.1%}
    robust -> **The default**
    -->
"""

import re
import sys
from functools import cache
from pathlib import Path

import pandas as pd

from docsite import CHECKOUT, PAGES

FENCE = r"(?P<fence>^ *```.*?^ *```$)"
FIGURE = r"(?P<value>\?|(?<![\w%])[-+]?\d(?:[\d,.]*\d)?(?:e[-+]?\d+)?%?)?<!--(?P<field>\{.*?\})-->"
TABLE = r"^<!-- table:(?P<table>.*?)-->(?:\n+(?=\|)(?:\|[^\n]*\n)*\|[^\n]*)?"
FORMULA = re.compile(f"{FENCE}|{TABLE}|{FIGURE}", re.DOTALL | re.MULTILINE)


def row(frame: pd.DataFrame, *values: object, **columns: object) -> pd.Series:
    """The one row that holds all of `values` somewhere, and each of `columns` in the column of that name."""
    for value in values:
        frame = frame[(frame == value).any(axis=1)]
    for column, value in columns.items():
        frame = frame[frame[column] == value]
    if len(frame) != 1:
        raise LookupError(f"{len(frame)} rows match, where one should")
    return frame.astype(object).iloc[0]


@cache
def results() -> dict[str, object]:
    tables = {path.stem: pd.read_csv(path) for path in CHECKOUT.glob("validation/results/*.csv")}
    return tables | {"pd": pd, "row": row}


def _formatted(template: str, names: dict[str, object]) -> str:
    text = eval(f"f'''{template} '''", names).strip()
    return "" if re.search(r"\bnan\b", text) else text


def _table(formula: str, names: dict[str, object]) -> str:
    rows, *lines = formula.strip().splitlines()
    columns = [[part.strip() for part in line.split(" | ", 1)] for line in lines if " | " in line]
    renamed = dict(map(str.strip, line.split(" -> ", 1)) for line in lines if " | " not in line)
    records = eval(rows, dict(names)).to_dict("records")
    if not records or not columns:
        raise LookupError("the table is empty")
    body = [[_formatted(template, names | record | {"cell": record}) for _, template in columns] for record in records]
    body = [[renamed.get(cell, cell).replace("|", r"\|") for cell in cells] for cells in body]
    head, *body = ["| " + " | ".join(cells) + " |" for cells in ([heading for heading, _ in columns], *body)]
    return "\n".join([head, "|" + "---|" * len(columns), *body])


def filled(text: str, page: str, names: dict[str, object] | None = None) -> str:
    """The text with the present value of each of its formulas. `page` names it in an error."""
    names = names or results()

    def fill(found: re.Match[str]) -> str:
        if found["fence"]:
            return found[0]
        try:
            if found["table"]:
                return f"<!-- table:{found['table']}-->\n\n{_table(found['table'], names)}"
            if not found["value"]:
                raise ValueError("no number or ? stands just before it")
            if not (value := _formatted(found["field"], dict(names))):
                raise LookupError("its number is missing")
            return f"{value}<!--{found['field']}-->"
        except Exception as error:
            line = text.count("\n", 0, found.start()) + 1
            raise ValueError(f"{page}, line {line}: cannot fill in this formula: {error!r}") from None

    return FORMULA.sub(fill, text)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or PAGES):
        path.write_text(filled(path.read_text("utf-8"), path.name), "utf-8")
