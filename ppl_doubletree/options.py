"""The options of a model, the presets that name sets of them, and the settings of one run."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from ppl_doubletree.errors import InputError

PRESETS: dict[str, dict[str, Any]] = {
    "robust": {"cut": True, "joint": True, "conditional": True, "shrink_csmf": True, "transfer_error": True},
    "paper": {"cut": False, "joint": False},
    "two-stage": {"cut": True, "joint": True},
}
DEFAULT_PRESET = "robust"
METHODS = ("cavi", "svi", "nuts")
MAX_CLASSES = 20


@dataclass(frozen=True)
class Options:
    """Everything that defines the estimator. `docs/options.md` describes each field."""

    preset: str
    cut: bool
    joint: bool
    n_classes: int | str | Mapping[str, int] = 2
    max_classes: int = 4
    pooling: str = "adaptive"
    domain_groups: Sequence[Sequence[str]] | None = None
    slab_indicators: Mapping[str, bool] | None = None
    csmf_prior: float | Mapping[str, Any] = 1.0
    slab_prior: Sequence[float] | Mapping[str, Sequence[float]] = (1.0, 1.0)
    stick_variance: float | Mapping[str, float] | None = None
    profile_variance: float | Mapping[str, float] | None = None
    covariates: Sequence[str] = ()
    symptom_effects: str = "shared"
    weight_effects: bool = True
    strata: Sequence[str] = ()
    dependence: int = 0
    reporting_offsets: bool = False
    effect_variance: float | None = None
    conditional: bool = False
    shrink_csmf: bool = False
    transfer_error: bool = False

    @property
    def calibrate(self) -> bool:
        """Whether the fit is tuned on held-out labelled deaths."""
        return self.conditional or self.shrink_csmf or self.transfer_error

    @classmethod
    def from_preset(cls, preset: str, **chosen: Any) -> Options:
        """The preset's options, overridden by each of `chosen` that is not None."""
        _check_choice("preset", preset, tuple(PRESETS))
        _check_names(chosen, cls)
        given = {name: value for name, value in chosen.items() if value is not None}
        if _is_uneven(given.get("n_classes")):
            given.setdefault("joint", True)
        return cls(preset=preset, **{**PRESETS[preset], **given})

    def __post_init__(self) -> None:
        for name in ("covariates", "strata"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, (getattr(self, name),))
        _make_plain(self)
        _check_kinds(self)
        _check_choice("pooling", self.pooling, ("adaptive", "complete", "none"))
        _check_choice("symptom_effects", self.symptom_effects, ("shared", "tree", "none"))
        if self.n_classes not in ("auto", "sparse"):
            for count in self.n_classes.values() if isinstance(self.n_classes, Mapping) else [self.n_classes]:
                _check_whole('n_classes (or "auto", or "sparse")', count, 1, MAX_CLASSES)
        if _is_uneven(self.n_classes) and not self.joint:
            raise InputError("Causes with their own numbers of classes need the joint factor q(Y, Z): add --joint.")
        _check_whole("max_classes", self.max_classes, 1, MAX_CLASSES)
        _check_whole("dependence", self.dependence, 0, 32)
        for name in ("csmf_prior", "slab_prior", "stick_variance", "profile_variance", "effect_variance"):
            _check_positive(name, getattr(self, name))
        if self.domain_groups is not None and (self.pooling != "adaptive" or self.slab_indicators):
            raise InputError("domain_groups fixes every slab indicator: leave out pooling and slab_indicators.")


@dataclass(frozen=True)
class Settings:
    """How one fit is computed. `docs/options.md` describes each field."""

    method: str = "cavi"
    seed: int = 0
    restarts: int = 4
    device: str = "cpu"
    dtype: str = "float64"
    tolerance: float = 1e-8
    max_sweeps: int = 2000
    accelerate: bool = True
    correct_intervals: bool = True
    chains: int = 4
    warmup: int = 500
    draws: int = 1000
    target_accept: float = 0.8
    max_tree_depth: int = 10
    guide: str = "mean-field"
    steps: int = 3000

    @classmethod
    def choose(cls, **chosen: Any) -> Settings:
        """The defaults, overridden by each of `chosen` that is not None."""
        _check_names(chosen, cls)
        return cls(**{name: value for name, value in chosen.items() if value is not None})

    def __post_init__(self) -> None:
        object.__setattr__(self, "device", str(self.device))
        object.__setattr__(self, "dtype", str(self.dtype).removeprefix("torch."))
        _make_plain(self)
        _check_kinds(self)
        _check_choice("method", self.method, METHODS)
        _check_choice("dtype", self.dtype, ("float64", "float32"))
        _check_choice("guide", self.guide, ("mean-field", "low-rank", "full-rank"))
        _check_whole("seed", self.seed, 0, 2**32 - 1)
        _check_whole("max_tree_depth", self.max_tree_depth, 1, 20)
        _check_positive("tolerance", self.tolerance)
        if not (isinstance(self.target_accept, Real) and 0 < self.target_accept < 1):
            raise InputError(f"target_accept lies between 0 and 1, such as 0.9, not {self.target_accept!r}.")
        for name in ("restarts", "max_sweeps", "chains", "warmup", "draws", "steps"):
            _check_whole(name, getattr(self, name), 1, 10**7)


def _is_uneven(n_classes: Any) -> bool:
    return hasattr(n_classes, "items") or (isinstance(n_classes, str) and n_classes == "sparse")


def _plain(value: Any) -> Any:
    """Dicts, tuples and Python scalars only, so that options compare equal after a trip through JSON."""
    if hasattr(value, "items"):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    return tuple(_plain(item) for item in value) if isinstance(value, list | tuple) else value


def _make_plain(record: Options | Settings) -> None:
    for item in fields(record):
        object.__setattr__(record, item.name, _plain(getattr(record, item.name)))


def _check_kinds(record: Options | Settings) -> None:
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


def _check_names(chosen: Mapping[str, Any], record: type) -> None:
    known = [item.name for item in fields(record)]
    for name in chosen:
        if name not in known:
            raise InputError(f"There is no option {name!r}. Choose from: {', '.join(known)}.")


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. Choose from: {', '.join(choices)}.")


def _check_whole(name: str, value: Any, lowest: int, highest: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise InputError(f"{name} must be a whole number from {lowest} to {highest:,}, not {value!r}.")


def _check_positive(name: str, value: Any) -> None:
    if isinstance(value, Mapping | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            _check_positive(name, item)
    elif value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be positive and finite, not {value!r}.")
