"""Results as files: CSV for spreadsheets and programs alike. `docs/outputs.md` lists the files and their columns."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from os import PathLike

import numpy as np
import pandas as pd

from ppl_doubletree.results import storage
from ppl_doubletree.results.distances import distance_tables
from ppl_doubletree.results.output_folder import OutputFolder
from ppl_doubletree.results.record import FitRecord

FIT_FILES = (
    "csmf.csv",
    "csmf_groups.csv",
    "csmf_by_stratum.csv",
    "probabilities.csv",
    "assignments.csv",
    "dissimilarity.csv",
    "fit.nc",
)

_CELLS_AT_ONCE = 200_000
_NUMBER = "%.12g"
_SMALLEST = 1e-300  # Excel takes numbers near the limit of a float for text
# Apostrophes already in front count too, so that taking one off always gives the original back.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@])")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def write_table(frame: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write the columns as CSV, in UTF-8 with a byte-order mark. Text that would be a formula gets a leading `'`."""
    step = _rows_at_once(frame.shape[1])
    _write_parts((frame.iloc[start : start + step] for start in range(0, max(len(frame), 1), step)), path)


def write_fit(fit: FitRecord, folder: OutputFolder, level: float = 0.95) -> None:
    """Write those of `FIT_FILES` that apply to the fit, with intervals at `level`.

    The fit comes first, and is kept whatever fails after it.
    """
    storage.write(fit, folder.path("fit.nc"))
    folder.keep("fit.nc")
    write_table(fit.csmf(level), folder.path("csmf.csv"))
    if has_cause_groups(fit):
        write_table(fit.csmf(level, rolled_up=True), folder.path("csmf_groups.csv"))
    if fit.layout.strata:
        write_table(fit.csmf(level, by_stratum=True), folder.path("csmf_by_stratum.csv"))
    _write_parts(map(_probabilities, _by_deaths(fit)), folder.path("probabilities.csv"))
    _write_parts(map(FitRecord.assignments, _by_deaths(fit)), folder.path("assignments.csv"))
    distances = distance_tables(fit.layout, fit.tables.slab_probability.values, fit.targets, _rows_at_once(4))
    _write_parts(distances, folder.path("dissimilarity.csv"))


def has_cause_groups(fit: FitRecord) -> bool:
    """Whether the cause tree has a node between its root and its leaves."""
    return max(fit.layout.cause_tree.depths) > 1


def _rows_at_once(n_columns: int) -> int:
    return max(_CELLS_AT_ONCE // max(n_columns, 1), 1)


def _by_deaths(fit: FitRecord) -> Iterator[FitRecord]:
    """Views of the fit, each with the next few unlabelled deaths; one even if there are none."""
    step = _rows_at_once(len(fit.layout.causes))
    for start in range(0, max(fit.tables.sizes["death"], 1), step):
        yield replace(fit, tables=fit.tables.isel(death=slice(start, start + step)))


def _probabilities(fit: FitRecord) -> pd.DataFrame:
    table = fit.probabilities()
    domains = np.array(fit.layout.domains, dtype=object)[fit.tables.death_domain.values]
    labels = pd.DataFrame({"id": table.index, "domain": domains})
    for name in table.columns.intersection(labels.columns):
        header = name
        while header in table.columns:
            header += " (cause)"
        table = table.rename(columns={name: header})
    return pd.concat([labels, table.reset_index(drop=True)], axis=1)


def _write_parts(parts: Iterable[pd.DataFrame], path: str | PathLike[str]) -> None:
    # One format string for a whole row is several times faster than DataFrame.to_csv.
    with open(path, "w", encoding="utf-8-sig", newline="") as file:
        for number, part in enumerate(parts):
            if number == 0:
                file.write(",".join(map(_cell, part.columns)) + "\n")
            columns = [_column(column) for _, column in part.items()]
            row = ",".join(pattern for pattern, _ in columns) + "\n"
            file.write("".join([row % cells for cells in zip(*(values for _, values in columns), strict=True)]))


def _column(column: pd.Series) -> tuple[str, list]:
    """A column's format and its values."""
    if column.dtype.kind == "f" and not column.hasnans:
        values = column.to_numpy(dtype=float)
        return _NUMBER, np.where(np.abs(values) < _SMALLEST, 0, values).tolist()
    codes, distinct = pd.factorize(column)
    return "%s", np.array([*map(_cell, distinct.tolist()), ""], dtype=object)[codes].tolist()


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return _NUMBER % (0 if abs(float(value)) < _SMALLEST else value)
    text = str(value)
    if isinstance(value, int | np.integer):
        return text
    if _FORMULA.match(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
