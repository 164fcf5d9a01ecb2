"""The settings of one run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ppl_doubletree import combinations
from ppl_doubletree.errors import InputError
from ppl_doubletree.option_checks import check_choice, check_kinds, check_names, check_positive, check_whole, make_plain

METHOD_DEFAULTS: dict[str, dict[str, Any]] = {
    "gibbs": {"dtype": "float32", "warmup": 300, "draws": 500, "thin": 8},
    "reference": {"accelerate": False, "correct_intervals": False},
}


@dataclass(frozen=True)
class Settings:
    """How one fit is computed. `DoubleTree.fit` describes each field."""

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
    thin: int = 1
    inner_steps: int = 10
    variance_prior: Sequence[float] | None = None
    compile: bool = False
    plan: Mapping[str, Any] | None = None

    @classmethod
    def choose(cls, **chosen: Any) -> Settings:
        """The method's defaults, overridden by each of `chosen` that is not None."""
        check_names(chosen, cls)
        given = {name: value for name, value in chosen.items() if value is not None}
        settings = cls(**METHOD_DEFAULTS.get(str(given.get("method")), {}) | given)
        combinations.check(vars(settings) | {"moved": settings.moved})
        return settings

    @property
    def moved(self) -> set[str]:
        """The names of the settings that are not at the method's defaults."""
        defaults = METHOD_DEFAULTS.get(self.method, {})
        return {name for name, value in vars(self).items() if value != defaults.get(name, getattr(Settings, name))}

    @property
    def draws_samples(self) -> bool:
        """Whether the method ends in draws."""
        return self.method in ("gibbs", "svi", "nuts")

    def __post_init__(self) -> None:
        object.__setattr__(self, "device", str(self.device))
        object.__setattr__(self, "dtype", str(self.dtype).removeprefix("torch."))
        make_plain(self)
        check_kinds(self)
        check_choice("method", self.method, combinations.METHODS)
        check_choice("dtype", self.dtype, ("float64", "float32"))
        check_choice("guide", self.guide, ("mean-field", "low-rank", "full-rank"))
        check_whole("seed", self.seed, 0, 2**32 - 1)
        check_whole("max_tree_depth", self.max_tree_depth, 1, 20)
        check_positive("tolerance", self.tolerance)
        if not (isinstance(self.target_accept, Real) and 0 < self.target_accept < 1):
            raise InputError(f"target_accept lies between 0 and 1, such as 0.9, not {self.target_accept!r}.")
        prior = self.variance_prior
        if prior is not None and not (
            isinstance(prior, tuple) and len(prior) == 2 and all(isinstance(x, Real) for x in prior)
        ):
            raise InputError(f"variance_prior is an inverse gamma's (shape, scale), such as (2, 1), not {prior!r}.")
        check_positive("variance_prior", prior)
        if not isinstance(self.plan, Mapping | None):
            raise InputError(f'plan maps choices to values, as in {{"rough_float32": False}}, not {self.plan!r}.')
        for name in ("restarts", "max_sweeps", "chains", "warmup", "draws", "steps", "thin", "inner_steps"):
            check_whole(name, getattr(self, name), 1, 10**7)
