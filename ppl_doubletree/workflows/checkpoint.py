"""The file in which a Gibbs run keeps its progress, so that it can be resumed."""

from __future__ import annotations

import hashlib
import os
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Int
from torch import Tensor

from ppl_doubletree.errors import InputError
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.results.atomic import replacing
from ppl_doubletree.settings import Settings

_FIRST_FORMAT, _FORMAT = (f"ppl-doubletree Gibbs checkpoint {number}" for number in (1, 2))
_FIELDS_AT_FIRST = {"Options": "adapt", "Layout": "rule_levels", "Settings": "compile"}  # the last of each


class CheckpointFile:
    """It belongs to one problem and one set of settings, of which only `draws` may grow. No other file is replaced."""

    def __init__(self, path: str | os.PathLike[str], problem: Problem, settings: Settings) -> None:
        self._path = Path(path).expanduser()
        described = map(_described, (problem.options, problem.layout, replace(settings, draws=1)))
        digest = hashlib.sha256(f"({', '.join(described)})".encode())
        for column in problem.observations:
            digest.update(to_numpy(column).tobytes())
        self._keys = {_FIRST_FORMAT: digest.hexdigest()}
        for tree in (problem.spec.domain_tree, problem.spec.cause_tree):  # their descriptions give only their sizes
            digest.update(to_numpy(tree.ancestry * tree.length).tobytes())
        self._keys[_FORMAT] = digest.hexdigest()
        if not (self._path.parent.is_dir() and os.access(self._path.parent, os.W_OK)):
            raise InputError(f"The checkpoint {self._path} cannot be written. Name a file in a folder that exists.")
        self._saved = self._read(problem, settings.draws) if self._path.exists() else None

    def load(self) -> dict[str, Any] | None:
        saved, self._saved = self._saved, None
        return saved

    def save(self, progress: dict[str, Any]) -> None:
        with replacing(self._path) as temporary:
            torch.save({"format": _FORMAT, "key": self._keys[_FORMAT], **progress}, temporary)

    def _read(self, problem: Problem, draws: int) -> dict[str, Any]:
        try:
            saved = torch.load(self._path, map_location="cpu", weights_only=True)
        except Exception:  # torch has no one error for a file that is not its own
            saved = None
        if not isinstance(saved, dict) or saved.get("format") not in (_FIRST_FORMAT, _FORMAT):
            raise InputError(
                f"{self._path} is not a checkpoint of this version of the sampler. Name a new file, or remove it."
            )
        if saved["key"] != self._keys[saved["format"]]:
            raise InputError(
                f"The checkpoint {self._path} is of a run with other deaths, options or settings. Repeat that run "
                "exactly, but for --draws; or name a new file."
            )
        if saved["format"] == _FIRST_FORMAT:
            if problem.spec.class_count_prior is not None:
                raise InputError(
                    f"The checkpoint {self._path} is from a release that held each number of classes at CAVI's choice. "
                    "They are now sampled, so its draws are of another posterior. Name a new file."
                )
            saved = _upgraded(saved, problem.spec.class_count.cpu())
        if saved["kept"] and (held := saved["kept"][0].shape[1]) > draws:
            raise InputError(f"The checkpoint {self._path} has {held} draws a chain. Set --draws to at least that.")
        return saved


def _described(record: Any) -> str:
    """Its `repr`, less the later releases' fields that are at their defaults, so that a new option keeps the keys."""
    kind, shown = type(record).__name__, [field for field in fields(record) if field.repr]
    last = [field.name for field in shown].index(_FIELDS_AT_FIRST[kind])
    kept = [field for place, field in enumerate(shown) if place <= last or getattr(record, field.name) != field.default]
    return f"{kind}({', '.join(f'{field.name}={getattr(record, field.name)!r}' for field in kept)})"


def _upgraded(saved: dict[str, Any], class_count: Int[Tensor, "cause"]) -> dict[str, Any]:
    """The first format had no changed priors, and its chains did not hold their numbers of classes."""

    def chains(earlier: list[Tensor]) -> list[Any]:
        profile_logit, swapped = earlier[1], earlier[-1]
        count = class_count.clamp(max=profile_logit.shape[-2])  # "auto" may have chosen fewer than the most
        return [*earlier[:-1], count.expand_as(swapped).clone(), swapped, {}, {}]

    kept = chains(saved["kept"]) if saved["kept"][0].shape[1] else None
    return saved | {"chains": list(map(chains, saved["chains"])), "kept": kept, "movers": [], "code": []}
