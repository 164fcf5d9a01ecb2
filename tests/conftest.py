import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries' objects live to the end, and searching them for cycles is slow."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(scope="session")
def phmrc_folder():
    folder = os.environ.get("PPL_DOUBLETREE_PHMRC")
    if not folder:
        pytest.skip("set PPL_DOUBLETREE_PHMRC to the folder of the PHMRC data")
    return Path(folder)


@pytest.fixture
def rough_whitening(monkeypatch):
    """For NUTS and Gaussian guides that run only a few steps, which take far less time than preparing them well."""
    from ppl_doubletree.sampling import whitening

    monkeypatch.setattr(whitening, "compiled", lambda function, *_: function)
    monkeypatch.setattr(whitening, "_MOST_POINTS", 1)
