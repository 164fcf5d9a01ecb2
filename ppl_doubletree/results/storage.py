"""A Fit as one netCDF file. `docs/outputs.md` gives the format."""

import hashlib
import json
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ppl_doubletree import __version__
from ppl_doubletree.data.covariates import Covariate
from ppl_doubletree.data.layout import Layout
from ppl_doubletree.data.tree import Tree
from ppl_doubletree.errors import InputError
from ppl_doubletree.options import Options
from ppl_doubletree.results.atomic import replacing
from ppl_doubletree.results.fit import Fit
from ppl_doubletree.settings import Settings

FORMAT = "ppl-doubletree fit"
FORMAT_VERSION = 2
_TREE_FIELDS = ("nodes", "parents", "lengths", "levels")


def save(fit: Fit, path: str | PathLike[str]) -> None:
    layout = asdict(fit.layout)
    for name in ("domain_tree", "cause_tree"):
        layout[name] = {key: layout[name][key] for key in _TREE_FIELDS}
    metadata = json.dumps(
        {
            "layout": layout,
            "options": asdict(fit.options),
            "settings": asdict(fit.settings),
            "diagnostics": fit.diagnostics,
            "warnings": fit.warnings,
            "notes": fit.notes,
            "groups": list(fit.groups),
        }
    )
    root = fit.tables.drop_encoding().assign_attrs(
        format=FORMAT,
        format_version=FORMAT_VERSION,
        package_version=__version__,
        seed=fit.settings.seed,
        metadata=metadata,
        checksum=_checksum(metadata, [fit.tables, *fit.groups.values()]),
    )
    try:
        with replacing(Path(path)) as temporary:
            root.to_netcdf(temporary, engine="h5netcdf")
            for name, group in fit.groups.items():
                group.drop_encoding().to_netcdf(temporary, mode="a", group=name, engine="h5netcdf")
    except OSError as error:
        raise InputError(f"{path}: cannot be written. Check that its folder exists and has room. ({error})") from error


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote."""
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file. Give the fit.nc that `ppl-doubletree fit` wrote.")
    try:
        return _read(path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5 reports damage through almost any exception type
        raise InputError(
            f"{path}: this is damaged, or is not a saved fit. Restore it from a copy, or fit again. ({error})"
        ) from error


def _read(path: str | PathLike[str]) -> Fit:
    tables = xr.load_dataset(path, engine="h5netcdf")
    attributes, tables.attrs = tables.attrs, {}
    if attributes.get("format") != FORMAT:
        raise ValueError("it was not written by ppl-doubletree")
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path}: this fit has format version {attributes['format_version']}, and ppl-doubletree {__version__} "
            f"reads up to version {FORMAT_VERSION}. Upgrade ppl-doubletree."
        )
    metadata = json.loads(attributes["metadata"])
    groups = {name: xr.load_dataset(path, group=name, engine="h5netcdf") for name in metadata["groups"]}
    if _checksum(attributes["metadata"], [tables, *groups.values()]) != attributes["checksum"]:
        raise ValueError("its checksum does not match")
    if attributes["format_version"] == 1:
        groups["state"] = _state_from_version_1(groups["state"])
    layout = _tuples(metadata["layout"])
    for name in ("domain_tree", "cause_tree"):
        layout[name] = Tree(**layout[name])
    layout["covariates"] = tuple(Covariate(**covariate) for covariate in layout["covariates"])
    return Fit(
        tables=tables,
        layout=Layout(**layout),
        options=Options(**metadata["options"]),
        settings=Settings(**metadata["settings"]),
        groups=groups,
        diagnostics=metadata["diagnostics"],
        warnings=tuple(metadata["warnings"]),
        notes=tuple(metadata["notes"]),
    )


def _state_from_version_1(state: xr.Dataset) -> xr.Dataset:
    """Version 1 named q's variances as the priors' are named. Options that it lacks take their defaults."""
    names = [name for name in map(str, [*state, *state.dims]) if "_variance" in name]
    return state.rename({name: name.replace("_variance", "_sigma2") for name in names})


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(_tuples(item) for item in value) if isinstance(value, list) else value


def _checksum(metadata: str, datasets: list[xr.Dataset]) -> str:
    """HDF5 does not notice a changed value, so the file carries a hash of its contents."""
    digest = hashlib.sha256(metadata.encode())
    for dataset in datasets:
        for name in sorted(map(str, dataset.variables)):
            values = dataset[name].values
            if values.dtype == object and values.size and not isinstance(values.flat[0], str):
                values = np.array(values.tolist())  # numbers held as objects come back as numbers
            digest.update(name.encode())
            if values.dtype.kind in "fiub":
                digest.update(np.ascontiguousarray(values, dtype="<f8").tobytes())
            else:
                digest.update("\0".join(map(str, values.ravel())).encode())
    return digest.hexdigest()
