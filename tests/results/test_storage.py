import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from ppl_doubletree import DoubleTree, InputError, load
from ppl_doubletree.results import seal
from ppl_doubletree.results.storage import FORMAT_VERSION
from tests.helpers import VARIANTS, make_deaths, make_model, quiet_fit
from tests.results.full_disk import files_limited_to
from tests.results.save_fits import SAVED

DEATHS = make_deaths(48, 4, follow_ups=2)
ODD = ("Côte d'Ivoire", "孟加拉/北", "=1+1", "007", "NA", 'a,"b"\\')


def quick(model, deaths=DEATHS, **settings):
    return quiet_fit(model, deaths, max_sweeps=2, restarts=1, **settings)


@pytest.fixture(scope="module")
def fit():
    return quick(make_model("paper"))


@pytest.fixture(scope="module")
def original(fit, tmp_path_factory):
    fit.save(place := tmp_path_factory.mktemp("saved") / "fit.nc")
    return place


@pytest.fixture
def path(original, tmp_path):
    return Path(shutil.copy(original, tmp_path))


def odd_names():
    deaths = make_deaths(72, 6, domains=ODD, causes=ODD[:4], hide=ODD[:1])
    covariates = pd.DataFrame({"âge/ans": deaths.covariates.age, "性": pd.Categorical(np.resize(ODD[:3], 72))})
    ids = np.array([f"{ODD[row % 6]} {row}" for row in range(72)], dtype=object)
    deaths = replace(deaths, symptoms=ODD, ids=ids, covariates=covariates, notes=("lu comme « oui »",))
    model = DoubleTree(preset="two-stage", covariates=list(covariates), strata="性", csmf_prior={ODD[1]: 2})
    return quick(model, deaths)


FITS = {
    "paper": lambda: quick(make_model("paper", domain_groups=[["d0", "d1"]])),
    "everything": lambda: quick(make_model("two-stage", **VARIANTS["everything"]), dtype="float32"),
    "auto": lambda: quick(make_model("two-stage", n_classes="auto", max_classes=2), seed=2**32 - 1),
    "one class": lambda: quick(make_model("two-stage", n_classes=1)),
    "no unlabelled deaths": lambda: quick(make_model("paper"), make_deaths(48, 4, hide=())),
    "numbers as ids": lambda: quick(make_model("two-stage"), replace(DEATHS, ids=np.arange(48))),
    "odd names": odd_names,
}


@pytest.mark.parametrize("kind", FITS)
def test_a_fit_loads_back_equal(kind, tmp_path):
    fit, path = FITS[kind](), tmp_path / "résultat 1.nc"
    fit.save(str(path))
    loaded = load(path)
    assert loaded == fit
    for table in ("csmf", "probabilities", "assignments", "dissimilarity", "domain_groups"):
        found, expected = getattr(loaded, table)(), getattr(fit, table)()
        pd.testing.assert_frame_equal(found, expected, check_index_type=False, check_dtype=False, rtol=1e-14, atol=0)
    if kind in ("everything", "odd names"):
        loaded.save(path)
        assert load(path) == fit
    assert list(tmp_path.iterdir()) == [path]


def test_equality_notices_a_difference(fit):
    state = fit.groups["state"]
    for change in ({"tables": fit.tables * 2}, {"groups": {"state": state + 1}}, {"groups": {}}, {"notes": ("x",)}):
        assert replace(fit, **change) != fit


@pytest.mark.parametrize("share", [0.02, 0.9999])
def test_a_disk_that_fills_keeps_the_old_file(fit, path, share):
    with files_limited_to(int(share * path.stat().st_size)), pytest.raises(InputError, match=r"fit\.nc: cannot be"):
        replace(fit, notes=("new",)).save(path)
    assert load(path) == fit
    assert list(path.parent.iterdir()) == [path]


def test_a_tilde_is_the_home_folder(fit, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    fit.save("~/x.nc")
    assert load("~/x.nc") == fit
    assert list(tmp_path.iterdir()) == [tmp_path / "x.nc"]


def zeroed(content, start):
    return (content[:start] + bytes(512) + content[start + 512 :])[: len(content)]


def test_no_zeroed_sector_of_a_new_file_reaches_hdf5(fit, path, monkeypatch):
    content, real, parsed = path.read_bytes(), h5py.File.__init__, []
    monkeypatch.setattr(h5py.File, "__init__", lambda *given, **how: parsed.append(start) or real(*given, **how))
    for start in range(0, len(content), 512):
        if zeroed(content, start) == content:
            continue
        path.write_bytes(zeroed(content, start))
        try:
            assert load(path) == fit  # the sector held nothing but the seal
        except InputError as error:
            assert "this is damaged" in str(error)
    assert all(start > len(content) - 1024 for start in parsed), "only a file that lost its seal may be parsed"


def test_an_old_file_on_which_hdf5_hangs_is_refused(tmp_path, monkeypatch):
    content = (SAVED / "format_1" / "paper.nc").read_bytes()
    in_the_heap_of_strings = (content.rindex(b"GCOL") // 512 + 1) * 512
    (tmp_path / "fit.nc").write_bytes(zeroed(content, in_the_heap_of_strings))
    monkeypatch.setattr(seal, "_PROBE_SECONDS", 0.3)
    monkeypatch.setattr(h5py.File, "__init__", lambda *_, **__: pytest.fail("this process would hang"))
    with pytest.raises(InputError, match=r"this is damaged.*cannot read it through"):
        load(tmp_path / "fit.nc")


def test_a_sealed_file_is_ordinary_netcdf(fit, path):
    with xr.open_dataset(path) as stored:
        assert stored.equals(fit.tables)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows refuses to read a locked file")
def test_a_locked_file_is_not_called_damaged(fit, path, monkeypatch):
    with h5py.File(path, "r+") as holder:
        assert load(path) == fit
        holder["probability"][0, 0] = 2
        holder.flush()
        with pytest.raises(InputError, match="another program has locked"):
            load(path)

    def refuse(*_, **__):  # as Windows does
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "open", refuse)
    with pytest.raises(InputError, match=r"cannot be opened.*locks it"):
        load(path)


def test_a_wrong_path_is_named(fit, tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        fit.save(tmp_path / "absent" / "fit.nc")
    for wrong in (tmp_path / "absent.nc", tmp_path):
        with pytest.raises(InputError, match="no such file"):
            load(wrong)


def test_a_newer_format_asks_for_an_upgrade(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(InputError, match=f"format version {FORMAT_VERSION + 1}.*Upgrade"):
        load(path)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file_is_refused(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"fit\.nc: this is damaged"):
        load(path)


@pytest.mark.parametrize("name", ["probability", "state/state.profile_mean"])
def test_a_changed_value_is_noticed(path, name):
    with h5py.File(path, "r+") as file:
        file[name][(0,) * file[name].ndim] += 1e-9
    with pytest.raises(InputError, match="checksum"):
        load(path)


def test_another_programs_file_is_refused(tmp_path):
    xr.Dataset({"x": ("t", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(InputError, match="not a saved fit"):
        load(tmp_path / "other.nc")


def test_reading_a_fit_needs_no_torch(path):
    code = (
        "import sys, ppl_doubletree as dt; fit = dt.load(sys.argv[1]); "
        "fit.csmf(), fit.assignments(), fit.dissimilarity(), fit.profiles(), repr(fit); "
        "sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, path], check=True, cwd=Path(__file__).parents[2])
