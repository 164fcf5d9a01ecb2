"""The flags that say how deaths and trees are read, shared by every command."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import ppl_doubletree as dt
from ppl_doubletree.cli import console
from ppl_doubletree.errors import InputError


def _flag(metavar: str, text: str, panel: str = "Reading the files") -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


def _kind(metavar: str, text: str) -> Any:
    return _flag(metavar, text, "Answers that are not yes or no")


CODEBOOK = "codebook.csv"
Several = list[str] | None
DeathFiles = Annotated[
    list[Path],
    typer.Argument(
        metavar="DEATHS...", help="Files of deaths: CSV, TSV, xlsx, Stata, Parquet or R.", show_default=False
    ),
]
DomainTree = Annotated[
    Path | None, _flag("FILE", "A parent,child table, nested groups or Newick. By default a star.", "Trees")
]
CauseTree = Annotated[Path | None, _flag("FILE", "The same for the causes.", "Trees")]
DomainCovariates = Annotated[
    Path | None, _flag("FILE", "A row of numbers per domain, clustered to make the domain tree.", "Trees")
]


@dataclass(frozen=True)
class Reading:
    id_column: Annotated[str | None, _flag("COLUMN", "The column of ids, if not called id.")] = None
    domain_column: Annotated[str | None, _flag("COLUMN", "The column of domains, if not called domain or site.")] = None
    cause_column: Annotated[str | None, _flag("COLUMN", "The column of causes, if not called cause.")] = None
    blank: Annotated[
        Several, _flag("no|missing", "What an empty answer means; FILE=no for one file. By default each file shows it.")
    ] = None
    missing_values: Annotated[
        Several, _flag("VALUES", "More codes for a missing answer, as in 9,99; COLUMN=9 or FILE=9 for one.")
    ] = None
    yes: Annotated[Several, _flag("VALUES", "Other codes for yes, as in oui; COLUMN=1 or FILE=1 for one.")] = None
    no: Annotated[Several, _flag("VALUES", "Other codes for no, as in non; COLUMN=2 or FILE=2 for one.")] = None
    ignore: Annotated[Several, _flag("COLUMNS", 'Columns to leave out, as in "age,meta-*". Can be repeated.')] = None
    symptoms: Annotated[Several, _flag("PATTERN", 'The symptom columns, as in "Id10*". Others are left out.')] = None
    encoding: Annotated[str | None, _flag("NAME", "The code page of files that are not Unicode: cp1251.")] = None
    sheet: Annotated[str | None, _flag("NAME", "The sheet, or R data frame, that holds the deaths.")] = None
    skip_all_no: Annotated[
        bool,
        typer.Option(
            "--skip-all-no",
            help="Leave out deaths with no yes, as when interviews that were not held are written as 0.",
            rich_help_panel="Reading the files",
        ),
    ] = False
    form: Annotated[Path | None, _kind("FILE", "The XLSForm of a raw export: its kinds, choices and labels.")] = None
    kinds: Annotated[str | None, _kind("auto", "Infer each column's kind, and write codebook.csv.")] = None
    codebook: Annotated[Path | None, _kind("FILE", "Such a table of kinds, perhaps edited.")] = None
    categorical: Annotated[Several, _kind("COLUMNS", 'Columns with one of several levels, as in "sex,place_*".')] = None
    ordinal: Annotated[
        Several, _kind("COLUMNS", "Numbers or ordered levels; days=3,7 gives cut points, and pain=dull,sharp an order.")
    ] = None
    multiple: Annotated[Several, _kind("COLUMNS", 'Columns that list several choices, as in "fever cough".')] = None
    text: Annotated[Several, _kind("COLUMNS", "Columns that hold a narrative.")] = None

    @property
    def files(self) -> list[Path | None]:
        return [self.form, self.codebook]

    @property
    def outputs(self) -> list[str]:
        """The codebook is written if it holds decisions that the user has not seen."""
        return [CODEBOOK] if self.form or self.kinds else []

    def deaths(self, paths: Sequence[Path], covariates: Sequence[str], like: "dt.Fit | None" = None) -> "dt.Deaths":
        columns = list(dict.fromkeys(covariates))
        with console.progress() as progress:
            return dt.read_deaths(paths, covariates=columns, progress=progress, like=like, **vars(self))


def read_trees(
    domain_tree: Path | None,
    cause_tree: Path | None,
    domain_covariates: Path | None = None,
    encoding: str | None = None,
) -> "tuple[dt.Tree | None, dt.Tree | None]":
    """The domain tree and the cause tree that the flags name, with None for one left out."""
    if domain_tree and domain_covariates:
        raise InputError("--domain-tree and --domain-covariates both give the domain tree. Choose one.")
    domains = domain_tree or domain_covariates
    trees = (
        dt.read_tree(domains, cluster=domain_covariates is not None, encoding=encoding) if domains else None,
        dt.read_tree(cause_tree, encoding=encoding) if cause_tree else None,
    )
    console.tell(note for tree in trees if tree for note in tree.notes)
    return trees
