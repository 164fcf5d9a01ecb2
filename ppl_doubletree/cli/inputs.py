"""The flags that say how deaths and trees are read, shared by every command."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ppl_doubletree.errors import InputError

if TYPE_CHECKING:
    from ppl_doubletree.data.deaths import Deaths
    from ppl_doubletree.data.tree import Tree


def _flag(name: str, metavar: str, text: str, panel: str = "Reading the files") -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


DeathFiles = Annotated[
    list[Path],
    typer.Argument(
        metavar="DEATHS...", help="Files of deaths: CSV, TSV, xlsx, Stata, Parquet or R.", show_default=False
    ),
]
IdColumn = Annotated[str | None, _flag("--id-column", "COLUMN", "The column of ids, if not called id.")]
DomainColumn = Annotated[
    str | None, _flag("--domain-column", "COLUMN", "The column of domains, if not called domain or site.")
]
CauseColumn = Annotated[str | None, _flag("--cause-column", "COLUMN", "The column of causes, if not called cause.")]
Blank = Annotated[
    list[str] | None,
    _flag("--blank", "no|missing", "What an empty answer means; FILE=no for one file. By default each file shows it."),
]
MissingValues = Annotated[
    list[str] | None,
    _flag("--missing-values", "VALUES", "More codes for a missing answer, as in 9,99; COLUMN=9 or FILE=9 for one."),
]
Yes = Annotated[
    list[str] | None, _flag("--yes", "VALUES", "Other codes for yes, as in oui; COLUMN=1 or FILE=1 for one.")
]
No = Annotated[list[str] | None, _flag("--no", "VALUES", "Other codes for no, as in non; COLUMN=2 or FILE=2 for one.")]
Ignore = Annotated[
    list[str] | None, _flag("--ignore", "COLUMNS", 'Columns to leave out, as in "age,meta-*". Can be repeated.')
]
Symptoms = Annotated[
    list[str] | None, _flag("--symptoms", "PATTERN", 'The symptom columns, as in "Id10*". Others are left out.')
]
Encoding = Annotated[str | None, _flag("--encoding", "NAME", "The code page of files that are not Unicode: cp1251.")]
Sheet = Annotated[str | None, _flag("--sheet", "NAME", "The sheet, or R data frame, that holds the deaths.")]

DomainTree = Annotated[
    Path | None,
    _flag("--domain-tree", "FILE", "A parent,child table, nested groups or Newick. By default a star.", "Trees"),
]
CauseTree = Annotated[Path | None, _flag("--cause-tree", "FILE", "The same for the causes.", "Trees")]
DomainCovariates = Annotated[
    Path | None,
    _flag("--domain-covariates", "FILE", "A row of numbers per domain, clustered to make the domain tree.", "Trees"),
]


@dataclass(frozen=True)
class Reading:
    id_column: IdColumn = None
    domain_column: DomainColumn = None
    cause_column: CauseColumn = None
    blank: Blank = None
    missing_values: MissingValues = None
    yes: Yes = None
    no: No = None
    ignore: Ignore = None
    symptoms: Symptoms = None
    encoding: Encoding = None
    sheet: Sheet = None

    def deaths(self, paths: Sequence[Path], covariates: Sequence[str]) -> "Deaths":
        from ppl_doubletree.cli import console
        from ppl_doubletree.readers.read_deaths import read_deaths

        with console.progress() as progress:
            return read_deaths(paths, covariates=list(dict.fromkeys(covariates)), progress=progress, **vars(self))


def read_trees(
    domain_tree: Path | None,
    cause_tree: Path | None,
    domain_covariates: Path | None = None,
    encoding: str | None = None,
) -> "tuple[Tree | None, Tree | None]":
    """The domain tree and the cause tree that the flags name, with None for one left out."""
    from ppl_doubletree.cli import console
    from ppl_doubletree.readers.read_tree import read_tree

    if domain_tree and domain_covariates:
        raise InputError("--domain-tree and --domain-covariates both give the domain tree. Choose one.")
    domains = domain_tree or domain_covariates
    trees = (
        read_tree(domains, cluster=domain_covariates is not None, encoding=encoding) if domains else None,
        read_tree(cause_tree, encoding=encoding) if cause_tree else None,
    )
    console.tell(note for tree in trees if tree for note in tree.notes)
    return trees
