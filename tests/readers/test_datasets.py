"""The PHMRC loader: on stand-in files served from the loopback address, and on the real ones where they are given."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest
import rdata

from ppl_doubletree import InputError, Tree, datasets, read_deaths, read_tree

STAND_INS = {
    "X0": np.array([[1, 0, np.nan], [0, 0, 1]]),
    "cause_ids": np.array(["a", "b"]),
    "domain_ids": np.array(["x", "y"]),
    "example_cause_edges": np.array(["r", "r", "a", "b"]),
    "example_domain_edges": np.array(["r", "g", "g", "g", "x", "y"]),
}


@pytest.fixture
def source(tmp_path, monkeypatch):
    folder, sums = tmp_path / "source", {}
    folder.mkdir()
    for name, value in STAND_INS.items():
        rdata.write_rda(folder / f"{name}.rda", {name: value})
        sums[f"{name}.rda"] = hashlib.sha256((folder / f"{name}.rda").read_bytes()).hexdigest()
    monkeypatch.setattr(datasets, "_PHMRC_SHA256", sums)
    return folder


@pytest.fixture
def requests(source, monkeypatch):
    """Serve the stand-ins, and list the requests made."""
    paths = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            paths.append(self.path)

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=source)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(datasets, "_PHMRC_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield paths
        server.shutdown()


def test_download_once_and_mend_a_damaged_cache(requests, tmp_path):
    data = datasets.load_phmrc(cache=tmp_path / "cache")
    assert data.deaths.answers.tolist() == [[1, 0, -1], [0, 0, 1]]
    assert data.domain_tree.edges == [("r", "g"), ("g", "x"), ("g", "y")]
    assert len(requests) == 5
    (tmp_path / "cache" / "X0.rda").write_bytes(b"damaged")
    assert (datasets.load_phmrc(cache=tmp_path / "cache").deaths.answers == data.deaths.answers).all()
    assert requests[5:] == ["/X0.rda"]


def test_a_changed_file_is_refused_and_not_cached(requests, source, tmp_path):
    (source / "X0.rda").write_bytes(b"another version")
    with pytest.raises(InputError, match="checksum"):
        datasets.load_phmrc(cache=tmp_path / "cache")
    assert not list((tmp_path / "cache").iterdir())
    with pytest.raises(InputError, match="checksum"):
        datasets.load_phmrc(source)


def test_an_absent_file(requests, source, tmp_path):
    (source / "cause_ids.rda").unlink()
    with pytest.raises(InputError, match=r"cause_ids\.rda could not be downloaded.*404"):
        datasets.load_phmrc(cache=tmp_path / "cache")
    with pytest.raises(InputError, match=r"lacks cause_ids\.rda"):
        datasets.load_phmrc(source)


def test_export_reads_back_and_overwrites_nothing_else(source, tmp_path):
    data = datasets.load_phmrc(source)._replace(cause_tree=Tree.from_edges([("r", "a")], {"a": 2}, {"r": "top"}))
    datasets.export(data, tmp_path / "out")
    deaths, domains, causes = datasets.export(data, tmp_path / "out")
    assert deaths.read_text() == "id,domain,cause,s001,s002,s003\n1,x,a,1,0,\n2,y,b,0,0,1\n"
    assert (read_tree(domains), read_tree(causes)) == data[1:]
    deaths.write_text("mine")
    with pytest.raises(InputError, match="already there"):
        datasets.export(data, tmp_path / "out")
    assert deaths.read_text() == "mine"
    assert len(list((tmp_path / "out").iterdir())) == 3
    with pytest.raises(InputError, match="cannot be written"):
        datasets.export(data, deaths / "below")


def test_phmrc_equals_its_csv_files(phmrc_folder):
    data = datasets.load_phmrc(phmrc_folder)
    assert data.deaths.answers.shape == (7841, 168)
    pd.testing.assert_frame_equal(data.deaths.to_frame(), read_deaths(phmrc_folder / "deaths.csv").to_frame())
    assert data.domain_tree == read_tree(phmrc_folder / "domain_tree.csv")
    assert data.cause_tree == read_tree(phmrc_folder / "cause_tree.csv")
