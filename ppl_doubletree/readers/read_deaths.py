"""Reading deaths from files and frames."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from io import IOBase
from pathlib import Path
from typing import Any

import pandas as pd

from ppl_doubletree.data.cells import table_from_frame
from ppl_doubletree.data.deaths import Columns, Deaths, Values
from ppl_doubletree.data.interviews import without_all_no
from ppl_doubletree.data.matching import fold
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers import labels
from ppl_doubletree.readers.death_table import Opener, read_table
from ppl_doubletree.readers.formats.opening import open_table
from ppl_doubletree.readers.formats.sources import FilePath, Source, reading
from ppl_doubletree.readers.joining import join_tables
from ppl_doubletree.readers.kinds.codebook import read_codebook
from ppl_doubletree.readers.kinds.from_form import form_codebook
from ppl_doubletree.readers.kinds.survey import Surveyed, decisions, infer_codebook
from ppl_doubletree.readers.reading_options import ReadingOptions, make_options
from ppl_doubletree.readers.remembered import Fitted, like_fit


def read_deaths(
    paths: FilePath | Iterable[FilePath],
    *more_paths: FilePath,
    id_column: str | None = None,
    domain_column: str | None = None,
    cause_column: str | None = None,
    covariates: Values = (),
    ignore: Values = (),
    missing_values: Values = (),
    blank: str | Iterable[str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    yes: Values = (),
    no: Values = (),
    symptoms: Values = (),
    progress: Callable[[str], None] | None = None,
    categorical: Columns = (),
    ordinal: Columns = (),
    multiple: Columns = (),
    text: Values = (),
    form: FilePath | None = None,
    kinds: str | None = None,
    codebook: FilePath | pd.DataFrame | None = None,
    like: Fitted | None = None,
    skip_all_no: bool = False,
) -> Deaths:
    """Read deaths from one file or several: CSV or TSV (compressed or not), Excel, Stata, Parquet or R.

    Files are matched by column name. `Deaths.notes` says how each one was read.

    Args:
        paths: A file, or a list of files.
        *more_paths: Further files.
        id_column: The column of ids, if not called id.
        domain_column: The column of domains, if not called domain or site.
        cause_column: The column of causes, if not called cause. An empty cell is an unknown cause.
        covariates: Columns to keep as covariates.
        ignore: Columns to leave out, by name or by a pattern such as "meta-*". Every other column is a symptom.
        missing_values: More spellings of a missing answer, such as 9; "COLUMN=VALUE" or "FILE=VALUE" for one.
        blank: What an empty answer means, "no" or "missing"; or "FILE=no" for one file. By default each file shows it.
        encoding: The code page of files that do not mark their encoding.
        sheet: The sheet of a workbook, or the data frame of an R file, that holds several.
        yes: Other codes for yes, such as "oui", in the same forms as `missing_values`.
        no: Other codes for no, such as 2, in the same forms.
        symptoms: The symptom columns, by name or by pattern. Other columns without a role are left out.
        progress: Called with a line of text as the reading goes on.
        categorical: Columns that hold one of several levels, by name or by pattern.
        ordinal: Columns of numbers or of ordered levels. {"days": [3, 7]} gives cut points, and
            {"pain": ["dull", "sharp"]} an order. Otherwise a fit learns the cut points from its labelled deaths.
        multiple: Columns that list any number of choices, such as "fever cough".
        text: Columns that hold a narrative.
        form: An XLSForm, which gives each column's kind, choices and label.
        kinds: "auto" infers the kind of each column that nothing else describes. `Deaths.codebook` shows the result.
        codebook: Such a table, as a file or a frame.
        like: A fit. Its deaths' options and kinds apply, unless those given here say otherwise.
        skip_all_no: Leave out deaths with no yes, as when interviews that were not held are written as 0.

    Returns:
        The deaths of all the files, in their order.

    Raises:
        InputError: A file or a value cannot be read safely. The message names the place, and the mend.

    Examples:
        >>> table.to_csv("deaths.csv", index=False)
        >>> dt.read_deaths("deaths.csv", symptoms=["fever", "cough*"]).symptoms
        ('cough', 'coughed_blood', 'fever')
    """
    options = _options(locals())
    if isinstance(paths, pd.DataFrame):
        raise InputError("read_deaths takes the names of files. For a data frame, use Deaths.from_frame.")
    given: Any = paths if isinstance(paths, Iterable) and not isinstance(paths, str | bytes | IOBase) else [paths]
    files = [*given, *more_paths]
    if not files:
        raise InputError("Give at least one file of deaths.")
    openers, seen = [], set()
    for file in files:
        with reading(file):
            source = Source.at(file)
        if (resolved := Path(file).resolve()) in seen:
            raise InputError(f"{file} is given twice, so its deaths would count twice. Give it once.")
        seen.add(resolved)
        openers.append((source.name, partial(open_table, source, options.keys, options.encoding, sheet)))
    deaths = _read(openers, labels.file_titles([name for name, _ in openers]), options, progress)
    return without_all_no(deaths) if skip_all_no else deaths


def read_frame(frame: pd.DataFrame, arguments: Mapping[str, Any]) -> Deaths:
    """See `Deaths.from_frame`."""
    deaths = _read([("the data frame", partial(table_from_frame, frame))], ["data"], _options(arguments), None)
    return without_all_no(deaths) if arguments["skip_all_no"] else deaths


def _options(arguments: Mapping[str, Any]) -> ReadingOptions:
    """A flag outranks a codebook, which outranks a form, which outranks what a fit remembers."""
    options, form, codebook = make_options(arguments), arguments["form"], arguments["codebook"]
    entries = [] if form is None else form_codebook(form)
    entries += [] if codebook is None else read_codebook(codebook, options.encoding)
    options = replace(options, form=str(form or ""), codebook={fold(entry.column): entry for entry in entries})
    return options if arguments["like"] is None else like_fit(options, arguments["like"])


def _read(
    openers: Sequence[tuple[str, Opener]],
    titles: Sequence[str],
    options: ReadingOptions,
    progress: Callable[[str], None] | None,
) -> Deaths:
    def each(read: Callable[[Opener], Any]) -> Iterator[Any]:
        for name, opener in openers:
            if progress:
                progress(f"Reading {name}")
            with reading(name):
                yield read(opener)

    notes = []
    if options.infer:
        tables = list(each(lambda opener: Surveyed(opener(), options)))
        inferred = infer_codebook(tables, options)
        options = replace(options, codebook=options.codebook | {fold(entry.column): entry for entry in inferred})
        openers, notes = [(table.table.name, table.again) for table in tables], decisions(inferred)
    return join_tables(list(each(lambda opener: read_table(opener, options, progress))), titles, options, notes)
