import os
import signal
import socket

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import ppl_doubletree as dt
from ppl_doubletree import parallel
from tests.helpers import make_deaths, make_model

HOW = {"presets": ["two-stage"], "resamples": 2, "restarts": 1, "tolerance": 1e-6}


def scores(**how):
    return dt.evaluate(make_model("robust"), make_deaths(240, hide=()), **HOW, **how).scores


@pytest.fixture(scope="module")
def serial():
    return scores(jobs=1)


def test_local_processes_give_the_serial_results(serial):
    pd.testing.assert_frame_equal(scores(jobs=2), serial, rtol=1e-9)


def test_a_cluster_gives_the_serial_results_even_if_a_worker_is_killed(serial):
    where = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        pd.testing.assert_frame_equal(scores(scheduler=cluster.scheduler_address), serial, rtol=1e-9)
        workers, killed = client.run(os.getpid), []

        def kill_a_busy_worker(text):
            busy = [address for address, tasks in client.processing().items() if tasks]
            if ": 1 of" in text and busy:
                killed.append(workers[busy[0]])
                os.kill(killed[0], signal.SIGKILL)

        after = scores(scheduler=cluster.scheduler_address, progress=kill_a_busy_worker)
        assert killed and killed[0] not in client.run(os.getpid).values()
    pd.testing.assert_frame_equal(after, serial, rtol=1e-9)


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(dt.InputError, match=f"No Dask scheduler answers at {address}"):
            list(parallel.run_all(abs, [(-1,)], None, address))
