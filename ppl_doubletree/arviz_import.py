"""Importing ArviZ where the user has no cache folder."""

import os
import tempfile
import threading
from importlib import import_module
from typing import Any

from ppl_doubletree.muting import muted

_CACHE, _ONE_IMPORT = "XDG_CACHE_HOME", threading.Lock()


def import_arviz() -> Any:
    """ArviZ 0.23 writes the date of its daily notice to a cache as it loads. Where that fails, it is lent another."""
    with _ONE_IMPORT, muted(FutureWarning):
        try:
            return import_module("arviz")
        except OSError:
            usual = os.environ.get(_CACHE)
        with tempfile.TemporaryDirectory() as folder:
            os.environ[_CACHE] = folder
            try:
                return import_module("arviz")
            finally:
                if usual is None:
                    del os.environ[_CACHE]
                else:
                    os.environ[_CACHE] = usual
