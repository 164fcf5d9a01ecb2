"""A Fit as one netCDF file. `docs/outputs.md` gives the format."""

import hashlib
import io
import json
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr
from xarray.backends import H5NetCDFStore

from ppl_doubletree import __version__
from ppl_doubletree.data.covariates import Covariate
from ppl_doubletree.data.layout import Layout
from ppl_doubletree.data.questions import Question
from ppl_doubletree.data.reading import Entry, ReadingRecord
from ppl_doubletree.data.tree import Tree
from ppl_doubletree.errors import InputError
from ppl_doubletree.options import Options
from ppl_doubletree.results.atomic import replacing
from ppl_doubletree.results.record import FitRecord
from ppl_doubletree.results.seal import is_being_written, seal_of, verify
from ppl_doubletree.settings import Settings

FORMAT = "ppl-doubletree fit"
FORMAT_VERSION = 3
_TREE_FIELDS = ("nodes", "parents", "lengths", "levels")


class _Hdf5(h5py.File):
    """Opens each object once. h5netcdf asks for them again thousands of times, which is half of a save's time."""

    def __getitem__(self, name: Any) -> Any:
        opened = self.__dict__.setdefault("opened", {})
        if name not in opened or opened[name].name != name:  # it may have been moved or deleted since
            opened[name] = super().__getitem__(name)
        return opened[name]


def save(fit: FitRecord, path: str | PathLike[str]) -> None:
    try:
        write(fit, Path(path).expanduser())
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). Check that its folder exists and has room."
        ) from error


def write(fit: FitRecord, path: Path) -> None:
    """Replace the file in one step, or raise OSError. It is built in memory, since HDF5 crashes if a write fails."""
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
    image = io.BytesIO()
    with _Hdf5(image, "w", track_order=True) as hdf5, h5netcdf.File(hdf5, "w") as netcdf:
        root.dump_to_store(H5NetCDFStore(netcdf, mode="w"))
        for name, group in fit.groups.items():
            group.drop_encoding().dump_to_store(H5NetCDFStore(netcdf.create_group(name), mode="w"))
    with replacing(path) as temporary, temporary.open("wb") as file, image.getbuffer() as content:
        file.write(content)
        file.write(seal_of(content))


def read(path: str | PathLike[str]) -> FitRecord:
    place = Path(path).expanduser()
    try:
        if not place.is_file():
            raise InputError(f"{path}: there is no such file. Give the fit.nc that `ppl-doubletree fit` wrote.")
        # HDF5 is given the open file: what it reads is then what was verified, and it asks for no lock.
        with place.open("rb", buffering=0) as file:
            verify(file)
            with _Hdf5(io.BufferedReader(file)) as hdf5, h5netcdf.File(hdf5, decode_vlen_strings=True) as netcdf:
                return _read(netcdf, path)
    except (PermissionError, BlockingIOError) as error:
        raise InputError(
            f"{path}: cannot be opened ({error.strerror}). Check its permissions, and close any program that locks it."
        ) from error
    except Exception as error:  # HDF5 reports damage through almost any exception type
        if is_being_written(place):
            raise InputError(f"{path}: another program has locked this file to write to it. Close it there.") from error
        raise InputError(
            f"{path}: this is damaged, or is not a saved fit. Restore it from a copy, or fit again. ({error})"
        ) from error


def _read(netcdf: h5netcdf.File, path: str | PathLike[str]) -> FitRecord:
    def dataset(group: str | None) -> xr.Dataset:
        found = xr.open_dataset(H5NetCDFStore(netcdf, group=group)).load()
        found.set_close(None)  # or it would keep hold of the file
        return found

    tables = dataset(None)
    attributes, tables.attrs = tables.attrs, {}
    if attributes.get("format") != FORMAT:
        raise ValueError("it was not written by ppl-doubletree")
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path}: this fit has format version {attributes['format_version']}, and ppl-doubletree {__version__} "
            f"reads up to version {FORMAT_VERSION}. Upgrade ppl-doubletree."
        )
    metadata = json.loads(attributes["metadata"])
    groups = {name: dataset(name) for name in metadata["groups"]}
    if _checksum(attributes["metadata"], [tables, *groups.values()]) != attributes["checksum"]:
        raise ValueError("its checksum does not match")
    if attributes["format_version"] == 1:
        groups["state"] = _state_from_version_1(groups["state"])
        metadata["options"]["labelled"] = "random"
    layout = _tuples(metadata["layout"])
    for name in ("domain_tree", "cause_tree"):
        layout[name] = Tree(**layout[name])
    layout["covariates"] = tuple(Covariate(**covariate) for covariate in layout["covariates"])
    layout["questions"] = tuple(Question(**question) for question in layout.get("questions", ()))
    if reading := layout.get("reading"):
        layout["reading"] = ReadingRecord(**reading | {"codebook": tuple(Entry(**row) for row in reading["codebook"])})
    if "loadings" not in groups:
        groups["loadings"] = _loadings_before_version_3(
            groups["state"], layout["domain_tree"], tables, metadata["options"]
        )
    return FitRecord(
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
    """Version 1 named q's variances as the priors' are named, and had no one factor over the indicators.

    Options that it lacks take their defaults.
    """
    names = [name for name in map(str, [*state, *state.dims]) if "_variance" in name]
    unused = (f"state.{name}" for name in ("tilt_linear", "tilt_precision", "stick_logit_sigma2", "stick_kl"))
    state = state.rename({name: name.replace("_variance", "_sigma2") for name in names})
    return state.assign({name: ((f"{name}.0", f"{name}.1"), np.zeros((1, 0))) for name in unused})


def _loadings_before_version_3(state: xr.Dataset, tree: Tree, tables: xr.Dataset, options: dict) -> xr.Dataset:
    """The shared coefficients were the covariates', then the offsets' along the domain tree, then the parents'."""
    terms = tables.sizes["term"] if "covariate_effect_mean" in tables else 0
    edges = (len(tree.nodes) - 1) * options["reporting_offsets"]
    covariates, offsets, parents = np.split(
        np.eye(state["state.shared_effect_mean"].shape[-1]), [terms, terms + edges], 1
    )
    found = {
        "covariate_effect": (("feature", "cause", "term"), covariates[:, None].repeat(tables.sizes["cause"], 1)),
        "reporting_offset": (("feature", "domain"), offsets @ tree.ancestry[:, 1 : 1 + edges].T),
        "dependence_effect": (("feature", "slot"), parents),
    }
    return xr.Dataset({name: loading for name, loading in found.items() if loading[1].any()})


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
                digest.update(np.ascontiguousarray(values, dtype="<f8").ravel().data)
            else:
                digest.update("\0".join(map(str, values.ravel())).encode())
    return digest.hexdigest()
