import os
import signal
import socket
from functools import partial

import pandas as pd
import pytest
from distributed import LocalCluster

import ppl_doubletree as dt
from ppl_doubletree import parallel
from tests.helpers import make_deaths, make_model

HOW = {"presets": ["two-stage"], "resamples": 1, "restarts": 1, "max_sweeps": 5}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


def scores(**how):
    return dt.evaluate(make_model("robust"), make_deaths(96, hide=(), domains=("d0", "d1")), **HOW, **how).scores


@pytest.fixture(scope="module")
def serial():
    return scores(jobs=1)


def test_local_processes_give_the_serial_results(serial):
    pd.testing.assert_frame_equal(scores(jobs=2), serial, rtol=1e-9)


def test_a_cluster_gives_the_serial_results_even_if_a_worker_is_killed(serial, tmp_path):
    def square(number):
        if number == 2 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return number**2

    with LocalCluster(n_workers=1, threads_per_worker=2, **LOOPBACK) as cluster:
        assert list(parallel.run_all(square, [(1,), (2,), (3,)], None, cluster.scheduler_address)) == [1, 4, 9]
        pd.testing.assert_frame_equal(scores(scheduler=cluster.scheduler_address), serial, rtol=1e-9)
    assert (tmp_path / "killed").exists()


@pytest.mark.filterwarnings("ignore::ppl_doubletree.FitWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"method": "svi", "steps": 10, "draws": 10},
        {"method": "nuts", "chains": 1, "warmup": 3, "draws": 4, "max_tree_depth": 2},
    ],
    ids=["svi", "nuts"],
)
def test_pyros_methods_run_side_by_side_on_a_workers_threads(settings, rough_whitening):
    fit = partial(dt.DoubleTree(preset="paper", n_classes=1).fit, restarts=1, max_sweeps=2, **settings)
    twice = [(make_deaths(24, 2, domains=("d0", "d1"), causes=("a", "b")),)] * 2
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, protocol="tcp://", **LOOPBACK) as cluster:
        first, second = parallel.run_all(fit, twice, None, cluster.scheduler_address)
    assert first is not second and first.groups["posterior"].equals(second.groups["posterior"])


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(dt.InputError, match=f"No Dask scheduler answers at {address}"):
            list(parallel.run_all(abs, [(-1,)], None, address))
