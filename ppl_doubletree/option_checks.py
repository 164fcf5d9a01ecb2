"""Checks that options and settings share."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

from ppl_doubletree.errors import InputError


def _plain(value: Any) -> Any:
    """Dicts, tuples and Python scalars only, so that options compare equal after a trip through JSON."""
    if hasattr(value, "items"):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    return tuple(_plain(item) for item in value) if isinstance(value, list | tuple) else value


def make_plain(record: Any) -> None:
    for item in fields(record):
        object.__setattr__(record, item.name, _plain(getattr(record, item.name)))


def check_kinds(record: Any) -> None:
    """Refuse what Python would read as something else, such as the text "no", which is true."""
    for item in fields(record):
        name, value = item.name, getattr(record, item.name)
        parts = value.values() if isinstance(value, Mapping) else [value]
        if item.type == "bool" and value not in (True, False):
            raise InputError(f"{name} must be True or False, not {value!r}.")
        if name == "slab_indicators" and value and not (isinstance(value, Mapping) and all(s in (0, 1) for s in parts)):
            raise InputError(f"{name} must map nodes to True or False, not {value!r}.")
        if name.endswith("_variance") and any(isinstance(part, Mapping | tuple) for part in parts):
            raise InputError(f"{name} must be a number, or map names to numbers, not {value!r}.")
        if name in ("covariates", "strata") and len(set(value)) < len(value):
            raise InputError(f"{name} names a column twice: {value!r}. Give each once.")


def check_names(chosen: Mapping[str, Any], record: type, kind: str = "option") -> None:
    known = [item.name for item in fields(record)]
    for name in chosen:
        if name not in known:
            raise InputError(f"There is no {kind} {name!r}. Choose from: {', '.join(known)}.")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. Choose from: {', '.join(choices)}.")


def check_whole(name: str, value: Any, lowest: int, highest: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise InputError(f"{name} must be a whole number from {lowest} to {highest:,}, not {value!r}.")


def check_positive(name: str, value: Any) -> None:
    if isinstance(value, Mapping | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            check_positive(name, item)
    elif value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be positive and finite, not {value!r}.")
