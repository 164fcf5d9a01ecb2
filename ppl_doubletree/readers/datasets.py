"""Published data sets. The package holds none of their data."""

import filecmp
import hashlib
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppl_doubletree.data.deaths import MISSING, Deaths
from ppl_doubletree.data.matching import clip
from ppl_doubletree.data.tree import OTHER_LEVEL, ROOT_LEVEL, Tree
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.formats.sources import FilePath, Source, reading

__all__ = ["Dataset", "export", "load_phmrc"]

_PHMRC_COMMIT = "ecc18c264219c485efec728967355107079e8c67"
_PHMRC_URL = f"https://raw.githubusercontent.com/zhenkewu/doubletree/{_PHMRC_COMMIT}/data/"
_PHMRC_SHA256 = {
    "X0.rda": "2f8c2b4512dddda7182daa1a6be6803350ca0a9867a12a8f4ca00758a9bae5eb",
    "cause_ids.rda": "b425369094d82cfa54a49eee16ccac614ff07c439247893ddb40d6b69cc54a28",
    "domain_ids.rda": "b321b65ae1d4b95cb51f601694835322d107f9f1c087c3f66d6f0a5653302ffb",
    "example_cause_edges.rda": "8aed67425aac7408e411cef682eb2d8537e1a998e7af9f096035477295d57f4a",
    "example_domain_edges.rda": "249f69ab407a99144b33ef1379b75cc962a7f57847643b696a55ee0e45a03adf",
}
_PHMRC_NOTE = (
    "The PHMRC gold-standard adult verbal autopsies (Murray et al. 2011), as preprocessed by McCormick et al. (2016) "
    "and shipped in the R package doubletree. IHME distributes the study under its own terms."
)


class Dataset(NamedTuple):
    """Deaths with their two trees.

    Args:
        deaths: The deaths, all labelled.
        domain_tree: The tree over their sites.
        cause_tree: The tree over their causes.

    Examples:
        >>> len(dt.datasets.Dataset(*simulation[:3]).deaths)
        360
    """

    deaths: Deaths
    domain_tree: Tree
    cause_tree: Tree


def load_phmrc(folder: FilePath | None = None, *, cache: FilePath | None = None) -> Dataset:
    """The paper's data, from the Population Health Metrics Research Consortium (PHMRC).

    It has 7,841 adult deaths at 6 sites, with 168 symptoms and 35 physician-established causes. It comes from five .rda
    files of the R package doubletree, which must match the checksums of the pinned commit. IHME distributes the study
    under its own terms.

    Args:
        folder: A folder that holds those files. Without one, they are downloaded once.
        cache: Where to keep the download. Left out, it is the user's cache folder.

    Returns:
        The deaths and the paper's two trees.

    Examples:
        >>> dt.datasets.load_phmrc("phmrc").deaths.answers.shape
        (7841, 168)
    """
    from ppl_doubletree.readers.formats.r_files import r_objects

    files = _download(cache) if folder is None else _local_files(Path(folder).expanduser())
    objects: dict[str, Any] = {}
    for file in files:
        objects |= r_objects(Source.at(file))
    answers = np.nan_to_num(np.asarray(objects["X0"], dtype=float), nan=MISSING)
    deaths = Deaths(
        ids=np.array([str(row + 1) for row in range(len(answers))], dtype=object),
        domains=pd.Categorical(objects["domain_ids"].tolist()),
        causes=pd.Categorical(objects["cause_ids"].tolist()),
        symptoms=tuple(f"s{column + 1:03}" for column in range(answers.shape[1])),
        answers=answers,
        notes=(_PHMRC_NOTE,),
    )
    # Each tree is stored as all the parents, then all the children.
    edges = [np.ravel(objects[f"example_{kind}_edges"], order="F").reshape(2, -1) for kind in ("domain", "cause")]
    return Dataset(deaths, *(Tree.from_edges(zip(*pairs.tolist(), strict=True)) for pairs in edges))


def _local_files(folder: Path) -> list[Path]:
    home = next((place for place in (folder, folder / "rda", folder / "data") if (place / "X0.rda").exists()), folder)
    if absent := [name for name in _PHMRC_SHA256 if not (home / name).is_file()]:
        raise InputError(
            f"{home} lacks {', '.join(absent)}. Get them from {_PHMRC_URL}, or give no folder to download."
        )
    for name, expected in _PHMRC_SHA256.items():
        with reading(home / name):
            if hashlib.sha256((home / name).read_bytes()).hexdigest() != expected:
                raise InputError(f"{home / name} has the wrong checksum. Fetch it again from {_PHMRC_URL}{name}.")
    return [home / name for name in _PHMRC_SHA256]


def _download(cache: FilePath | None) -> list[Path]:
    import pooch

    home = Path(cache).expanduser() if cache is not None else Path(pooch.os_cache("ppl-doubletree")) / "phmrc"
    store = pooch.create(home, _PHMRC_URL, registry={name: f"sha256:{sha}" for name, sha in _PHMRC_SHA256.items()})
    files = []
    for name in _PHMRC_SHA256:
        try:
            files.append(Path(store.fetch(name)))
        except (OSError, ValueError) as error:
            reason = "its checksum is wrong" if "SHA256" in str(error) else clip(str(error), 150)
            raise InputError(
                f"{_PHMRC_URL}{name} could not be downloaded to {home} ({reason}). "
                "Try again, or fetch the five .rda files by other means and give their folder."
            ) from error
    return files


def _tree_frame(tree: Tree) -> pd.DataFrame:
    """A tree's table, without the columns that hold only defaults."""
    frame = tree.to_frame()
    usual = {"length": set(tree.lengths) == {1.0}, "level": tree.levels == (ROOT_LEVEL, *[OTHER_LEVEL] * len(frame))}
    return frame.drop(columns=[name for name, is_usual in usual.items() if is_usual])


def export(dataset: Dataset, folder: FilePath) -> list[Path]:
    """Write a data set as CSV files. A file of one of their names that holds anything else is never overwritten.

    Args:
        dataset: The deaths and their trees.
        folder: Where to write them.

    Returns:
        The paths of deaths.csv, domain_tree.csv and cause_tree.csv.

    Examples:
        >>> [path.name for path in dt.datasets.export(dt.datasets.Dataset(*simulation[:3]), "exported")]
        ['deaths.csv', 'domain_tree.csv', 'cause_tree.csv']
    """
    home = Path(folder).expanduser()
    frames = {
        "deaths.csv": dataset.deaths.to_frame(),
        "domain_tree.csv": _tree_frame(dataset.domain_tree),
        "cause_tree.csv": _tree_frame(dataset.cause_tree),
    }
    try:
        home.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".export-", dir=home) as draft:
            for name, frame in frames.items():
                frame.to_csv(Path(draft, name), index=False, lineterminator="\n")
                if (home / name).exists() and not filecmp.cmp(home / name, Path(draft, name), shallow=False):
                    raise InputError(f"{home / name} is already there, with other content. Choose another folder.")
            for name in frames:
                Path(draft, name).replace(home / name)
    except OSError as error:
        raise InputError(f"{home} cannot be written to ({error.strerror}). Choose another folder.") from error
    return [home / name for name in frames]
