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
    """A fitted model, from `DoubleTree.fit` or `load`. It holds no raw answers.

    Attributes:
        tables (xarray.Dataset): Every summary. The methods that return tables are views of it.
        layout (Layout): The trees, the symptoms and the codings that were fitted.
        options (Options): Every option of the model.
        settings (Settings): Every setting of the computation.
        groups (dict): What a method keeps beyond the tables: its parameters ("state"), or draws ("posterior").
        diagnostics (dict): Whether the method converged, and its own figures.
        warnings (tuple): What needs care in the results.
        notes (tuple): How the input was read.
        likelihoods (tuple): The researcher's own terms, which are code, and so are not saved.

    Examples:
        >>> fit.targets, fit.options.preset, fit.diagnostics["converged"]
        (['Demo Bay'], 'two-stage', True)
    """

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

        Args:
            deaths: The new deaths. Of their labels, only groups of the cause tree are used.
            attach: The inner node of the domain tree from which new domains hang, or a mapping from each to its own.
            keep_csmf: Score each death under the saved CSMFs, which are otherwise estimated from the new deaths.
            device: Where to compute, as in `DoubleTree.fit`.
            progress: A function, such as `print`, that gets a line of text as the work goes on.
            alone: Give the new deaths' own CSMFs. A domain's otherwise count the fit's labelled deaths there too.

        Returns:
            A fit whose unlabelled deaths are the new ones.

        Examples:
            >>> new = dt.Deaths.from_frame(table[:20].assign(domain="New Harbour"))
            >>> fit.predict(new, attach="Coast").targets
            ['New Harbour']
        """
        from ppl_doubletree.workflows.methods import apart_from_caller
        from ppl_doubletree.workflows.predict import predict

        with apart_from_caller(self.options):
            return predict(self, deaths, attach, keep_csmf, alone, device, progress)

    def to_arviz(self, deaths: Deaths | None = None) -> Any:
        """Draws for ArviZ: a sampler's own, or else draws from the fitted approximation.

        Args:
            deaths: The fitted deaths. With them, it also has their log-likelihoods and posterior predictive draws.

        Returns:
            An `InferenceData` under ArviZ 0.23, and a `DataTree` from ArviZ 1.0.

        Examples:
            >>> fit.to_arviz().posterior["csmf"].dims
            ('chain', 'draw', 'domain', 'cause')
        """
        if deaths is None:
            return convert(datasets(self))
        from ppl_doubletree.workflows.pyro_export import death_groups

        return convert(datasets(self, lambda posterior: death_groups(self, deaths, posterior)))

    def loo(self) -> Any:
        """The leave-one-out densities of a fit by EP, which needs no draws for them.

        Returns:
            What `arviz.loo` would return, and `arviz.compare` takes.

        Examples:
            >>> bool(check.fits["ep"].loo().se > 0)
            True
        """
        return leave_one_out(self)

    def to_pyro(self, deaths: Deaths) -> tuple[Any, Any, dict[str, Any]]:
        """The fit as arguments for Pyro's own tools.

        Args:
            deaths: The deaths to describe.

        Returns:
            The `spec` with the fitted variances, the deaths' `observations`, and draws by site for `Predictive`.

        Examples:
            >>> spec, observations, draws = fit.to_pyro(deaths)
            >>> tuple(draws["csmf"].shape[1:])
            (6, 1, 8)
        """
        from ppl_doubletree.workflows.pyro_export import to_pyro

        return to_pyro(self, deaths)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole fit as netCDF, atomically. `load` reads it back.

        Args:
            path: The file.

        Examples:
            >>> fit.save("fit.nc")
        """
        storage.save(self, path)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def load(path: str | PathLike[str], *, likelihoods: Sequence[Any] = ()) -> Fit:
    """Read a fit that `Fit.save` wrote, in this release or an earlier one.

    Args:
        path: The file.
        likelihoods: The fit's likelihood terms, if it had any. It needs them again to score deaths.

    Returns:
        The fit.

    Examples:
        >>> fit.save("fit.nc")
        >>> dt.load("fit.nc") == fit
        True
    """
    return replace(Fit(**vars(storage.read(path))), likelihoods=tuple(likelihoods))
