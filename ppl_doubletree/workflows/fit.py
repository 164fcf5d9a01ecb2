"""The fit that a user holds: its record, and what it can do with deaths. Only that work loads torch."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.results import storage
from ppl_doubletree.results.arviz_export import convert, datasets, leave_one_out
from ppl_doubletree.results.display import as_html, as_text
from ppl_doubletree.results.record import FitRecord


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitRecord):
    """A fitted model: the tables of a `FitRecord`, which it can also apply to deaths."""

    def predict(
        self,
        deaths: Deaths,
        *,
        attach: str | Mapping[str, str] | None = None,
        keep_csmf: bool = False,
        device: str = "cpu",
        progress: Callable[[str], None] | None = None,
        alone: bool = False,
    ) -> Fit:
        """Assign causes to new deaths, which take the place of the fit's unlabelled ones.

        Of their labels, only groups of the cause tree are used.
        `attach` names the inner node of the domain tree from which new domains hang, or maps each to its own.
        `keep_csmf` scores each death under the saved CSMFs, where they are otherwise estimated from the new deaths.
        `alone` gives the new deaths' own CSMFs, where a domain's otherwise count the fit's labelled deaths there too.
        """
        from ppl_doubletree.workflows.methods import apart_from_caller
        from ppl_doubletree.workflows.predict import predict

        with apart_from_caller(self.options):
            return predict(self, deaths, attach, keep_csmf, alone, device, progress)

    def to_arviz(self, deaths: Deaths | None = None) -> Any:
        """Draws for ArviZ. Given the fitted `deaths`, also their log-likelihoods and posterior predictive draws."""
        if deaths is None:
            return convert(datasets(self))
        from ppl_doubletree.workflows.pyro_export import death_groups

        return convert(datasets(self, lambda posterior: death_groups(self, deaths, posterior)))

    def loo(self) -> Any:
        """An EP fit's leave-one-out densities, as `arviz.loo` would return them and as `arviz.compare` takes them."""
        return leave_one_out(self)

    def to_pyro(self, deaths: Deaths) -> tuple[Any, Any, dict[str, Any]]:
        """`spec` with the fitted variances, the deaths' `observations`, and draws by site for Pyro's `Predictive`."""
        from ppl_doubletree.workflows.pyro_export import to_pyro

        return to_pyro(self, deaths)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole fit as netCDF, atomically. `load` reads it back."""
        storage.save(self, path)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def load(path: str | PathLike[str], *, likelihoods: Sequence[Any] = ()) -> Fit:
    """Read a fit that `Fit.save` wrote. If it has `likelihoods`, it needs them again to score deaths."""
    return replace(Fit(**vars(storage.read(path))), likelihoods=tuple(likelihoods))
