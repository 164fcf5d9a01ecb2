"""The options of a model, and the presets that name sets of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ppl_doubletree import combinations
from ppl_doubletree.errors import InputError
from ppl_doubletree.option_checks import check_choice, check_kinds, check_names, check_positive, check_whole, make_plain

_TUNING = ("conditional", "shrink_csmf", "transfer_error")
PRESETS: dict[str, dict[str, Any]] = {
    "robust": {
        "cut": True,
        "joint": True,
        "joint_indicators": True,
        "dependence": "all",
        "adapt": True,
        "conditional": True,
        "shrink_csmf": True,
        "transfer_error": True,
    },
    "paper": {"cut": False, "joint": False},
    "two-stage": {"cut": True, "joint": True, "joint_indicators": True},
}
DEFAULT_PRESET = "robust"
MAX_CLASSES = 20


@dataclass(frozen=True)
class Options:
    """Everything that defines the estimator. `DoubleTree` describes each field."""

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
    dependence: int | str = 0
    reporting_offsets: bool = False
    effect_variance: float | None = None
    conditional: bool = False
    shrink_csmf: bool = False
    transfer_error: bool = False
    joint_indicators: bool = False
    labelled: str = "auto"
    keep_labels: Sequence[str] = ()
    rule_out: Sequence[str] = ()
    weight_column: str | None = None
    class_count_prior: Sequence[float] | None = None
    pyro_model: str | None = None  # this and the next hold names, since code is not saved
    likelihoods: Sequence[str] = ()
    adapt: bool = False
    profile_prior: Mapping[str, Mapping[str, float]] | None = None
    profile_prior_worth: float = 20.0

    @property
    def calibrate(self) -> bool:
        """Whether the fit has the layer of the preset robust."""
        return self.conditional or self.shrink_csmf or self.transfer_error or self.adapt

    @property
    def dependence_apart(self) -> bool:
        """Whether the classes are fitted without the dependence, which has a fit of its own. See docs/robust.md."""
        return self.calibrate and self.dependence == "all"

    @property
    def moved(self) -> set[str]:
        """The names of the options that are not at their defaults, whether a preset or the user set them."""
        return {name for name, value in vars(self).items() if value != getattr(Options, name, None)}

    @classmethod
    def from_preset(cls, preset: str, **chosen: Any) -> Options:
        """The preset's options, overridden by each of `chosen` that is not None."""
        check_choice("preset", preset, tuple(PRESETS))
        check_names(chosen, cls)
        given = {name: value for name, value in chosen.items() if value is not None}
        if "profile_prior_worth" in given and "profile_prior" not in given:
            raise InputError("profile_prior_worth is the worth of a table. Give that too, with --profile-prior FILE.")
        if _is_uneven(given.get("n_classes")):
            given.setdefault("joint", True)
        if hasattr(given.get("class_count_prior"), "__len__"):
            given.setdefault("max_classes", len(given["class_count_prior"]))
        if all(name in given and not given[name] for name in _TUNING):  # then robust is two-stage
            given = {"adapt": False, "dependence": 0} | given
        if "reporting_offsets" in given and not given["reporting_offsets"]:
            given.setdefault("adapt", False)
        return cls(preset=preset, **{**PRESETS[preset], **given})

    def __post_init__(self) -> None:
        for name in ("covariates", "strata", "keep_labels", "rule_out"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, (getattr(self, name),))
        make_plain(self)
        check_kinds(self)
        check_choice("pooling", self.pooling, ("adaptive", "complete", "none"))
        check_choice("labelled", self.labelled, ("auto", "random", "selected"))
        check_choice("symptom_effects", self.symptom_effects, ("shared", "tree", "none"))
        if self.n_classes not in ("auto", "sparse"):
            for count in self.n_classes.values() if isinstance(self.n_classes, Mapping) else [self.n_classes]:
                check_whole('n_classes (or "auto", or "sparse")', count, 1, MAX_CLASSES)
        if self.class_count_prior is not None:
            self._check_class_count_prior()
        check_whole("max_classes", self.max_classes, 1, MAX_CLASSES)
        if self.dependence != "all":
            check_whole('dependence (or "all")', self.dependence, 0, 32)
        for name in ("csmf_prior", "slab_prior", "stick_variance", "profile_variance", "effect_variance"):
            check_positive(name, getattr(self, name))
        if not (isinstance(self.profile_prior_worth, Real) and 0 < self.profile_prior_worth <= 1e6):
            raise InputError(f"profile_prior_worth is a number of deaths, up to 1e6, not {self.profile_prior_worth!r}.")
        combinations.check(vars(self))

    def _check_class_count_prior(self) -> None:
        prior = self.class_count_prior
        if self.n_classes != "sparse":
            raise InputError(
                'class_count_prior is the prior on K under n_classes="sparse". Add that, or --classes sparse.'
            )
        if not (
            isinstance(prior, tuple)
            and all(isinstance(p, Real) and 0 <= float(p) < math.inf for p in prior)
            and any(prior)
        ):
            raise InputError(
                f"class_count_prior gives the chances of 1, 2, ... classes, as in [0.5, 0.3, 0.2], not {prior!r}."
            )
        if len(prior) != self.max_classes:
            raise InputError(
                f"class_count_prior has {len(prior)} entries, but max_classes is {self.max_classes}. Leave that out."
            )


def usual_preset(method: str, chosen: Mapping[str, Any], labelled_deaths: bool) -> str:
    """The preset of a fit for which none is named."""
    if method == "cavi":
        return "two-stage" if combinations.has_additions(chosen) else DEFAULT_PRESET
    # With no labelled deaths, only the cut holds the profiles in place.
    return "two-stage" if method in ("ep", "gibbs") and not labelled_deaths else "paper"


def _is_uneven(n_classes: Any) -> bool:
    return hasattr(n_classes, "items") or (isinstance(n_classes, str) and n_classes == "sparse")
