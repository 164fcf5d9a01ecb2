"""The file in which a Gibbs run keeps its progress, so that it can be resumed."""

from __future__ import annotations

import hashlib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from ppl_doubletree.errors import InputError
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.results.atomic import replacing
from ppl_doubletree.settings import Settings

_FORMAT = "ppl-doubletree Gibbs checkpoint 2"


class CheckpointFile:
    """It belongs to one problem and one set of settings, of which only `draws` may grow. No other file is replaced."""

    def __init__(self, path: str | os.PathLike[str], problem: Problem, settings: Settings) -> None:
        self._path = Path(path).expanduser()
        digest = hashlib.sha256(repr((problem.options, problem.layout, replace(settings, draws=1))).encode())
        for column in problem.observations:
            digest.update(to_numpy(column).tobytes())
        self._key = digest.hexdigest()
        if not (self._path.parent.is_dir() and os.access(self._path.parent, os.W_OK)):
            raise InputError(f"The checkpoint {self._path} cannot be written. Name a file in a folder that exists.")
        self._saved = self._read(settings.draws) if self._path.exists() else None

    def load(self) -> dict[str, Any] | None:
        saved, self._saved = self._saved, None
        return saved

    def save(self, progress: dict[str, Any]) -> None:
        with replacing(self._path) as temporary:
            torch.save({"format": _FORMAT, "key": self._key, **progress}, temporary)

    def _read(self, draws: int) -> dict[str, Any]:
        try:
            saved = torch.load(self._path, map_location="cpu", weights_only=True)
        except Exception:  # torch has no one error for a file that is not its own
            saved = None
        if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
            raise InputError(
                f"{self._path} is not a checkpoint of this version of the sampler. Name a new file, or remove it."
            )
        if saved["key"] != self._key:
            raise InputError(
                f"The checkpoint {self._path} is of a run with other deaths, options or settings. Repeat that run "
                "exactly, but for --draws; or name a new file."
            )
        if saved["kept"] and (held := saved["kept"][0].shape[1]) > draws:
            raise InputError(f"The checkpoint {self._path} has {held} draws a chain. Set --draws to at least that.")
        return saved
