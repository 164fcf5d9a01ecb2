"""CAVI, EP and SVI beside an exact sampler, with the same deaths and hyperparameters."""

from __future__ import annotations

import time
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Unpack

import pandas as pd

from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.errors import FitWarning, InputError
from ppl_doubletree.muting import muted
from ppl_doubletree.results.comparison import SAMPLERS, Comparison, compare, sampler_statement
from ppl_doubletree.workflows.arguments import SharedSettings, spelt_out
from ppl_doubletree.workflows.crosscheck.lineup import line_up
from ppl_doubletree.workflows.crosscheck.verdicts import CHECKS, judge
from ppl_doubletree.workflows.estimator import DoubleTree
from ppl_doubletree.workflows.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck(Comparison[Fit]):
    """What `crosscheck` returns: fits of the same deaths side by side, and the verdicts that follow.

    Attributes:
        table (pandas.DataFrame): Every figure, as `method, quantity, domain, cause, value`.
        fits (dict): Each method's `Fit`.
        deaths (Deaths): The deaths that were fitted.
        notes (tuple): Any reduction of the problem, or change of the model.
        reference (str): The fit from which the table's differences are taken.
        judged (tuple): The approximate fit and the exact one behind the verdicts.

    Examples:
        >>> check.reference
        'gibbs'
    """

    def verdicts(self) -> pd.DataFrame:
        """Which of the approximations' results can be trusted.

        Returns:
            For each kind of `result`, whether CAVI can be `trusted` for it, and the `evidence`. The columns that begin
            with `ep_` say the same of EP.

        Examples:
            >>> list(check.verdicts())[:3]
            ['result', 'trusted', 'evidence']
        """
        return self._verdicts.copy()

    @cached_property
    def _verdicts(self) -> pd.DataFrame:
        by_ep = next((fit for fit in self.fits.values() if fit.settings.method == "ep"), None)
        return judge(self.fits[self.pair[0]], self.fits[self.pair[1]], self.deaths, by_ep)

    def figure(self) -> Figure:
        """Plot each method's CSMFs, their sds, the deaths' probabilities and the slabs against the reference's.

        Returns:
            The figure.

        Examples:
            >>> figure = check.figure()
        """
        from ppl_doubletree.report.crosscheck_plot import draw

        return draw(self)

    def report(self, command: str | None = None) -> str:
        """The page report.html.

        Args:
            command: The command line that repeats the run.

        Returns:
            The page, as one file of HTML.

        Examples:
            >>> page = check.report()
        """
        from ppl_doubletree.report.crosscheck_page import crosscheck_report

        return crosscheck_report(self, self._verdicts, {name: check.rule for name, check in CHECKS.items()}, command)

    def __repr__(self) -> str:
        found = {text: name for name, fit in reversed(self.fits.items()) for text in fit.warnings}
        by_ep = self._verdicts.itertuples() if "ep_trusted" in self._verdicts else ()
        about_ep = [f"  {row.result}: {row.ep_trusted}. {row.ep_evidence}" for row in by_ep]
        return "\n".join(
            [
                *self.notes,
                self.summary().T.to_string(float_format="{:.3f}".format, na_rep=""),
                sampler_statement(self.fits[self.reference]),
                "Does '{}' agree with '{}'?".format(*self.pair),
                *(f"  {row.result}: {row.trusted}. {row.evidence}" for row in self._verdicts.itertuples()),
                *(["Does EP?", *about_ep] if about_ep else []),
                *(f"Warning ({name}): {text}" for text, name in found.items()),
            ]
        )


@spelt_out
def crosscheck(
    model: DoubleTree,
    deaths: Deaths,
    *,
    reduce: bool | None = None,
    reference: str | None = None,
    progress: Progress | None = None,
    **settings: Unpack[SharedSettings],
) -> CrossCheck:
    """Fit by CAVI, by EP and by an exact sampler, and say which of the fast methods' results can be trusted.

    Beside NUTS, SVI runs with the mean-field and full-rank guides, unless one `guide` is named. Beside Gibbs, it runs
    only if one is.

    Args:
        model: The model that every method fits.
        deaths: The labelled and the unlabelled deaths.
        reduce: True shrinks a large problem for NUTS, which otherwise happens only where Gibbs cannot fit the model.
            False never shrinks it, and takes NUTS wherever that can run at all.
        reference: The exact sampler, `"nuts"` or `"gibbs"`. Left out, it is NUTS for a problem that it can sample in
            minutes, and otherwise Gibbs, on all the deaths.
        progress: A function, such as `print`, that gets a line of text as the work goes on.
        **settings: The keywords in `SharedSettings`.

    Returns:
        The fits, a table that compares them, and the verdicts.

    Examples:
        >>> briefly = {"chains": 2, "warmup": 10, "draws": 20, "thin": 1}  # far too few for a verdict
        >>> check = dt.crosscheck(model, deaths, reference="gibbs", **briefly, **quickly)
        >>> list(check.fits)
        ['cavi', 'gibbs', 'ep']
    """
    if not isinstance(model, DoubleTree):
        raise InputError(f"model must be a DoubleTree, such as DoubleTree(domain_tree, cause_tree), not {model!r}.")
    deaths = model.resolve_labels(deaths)
    chosen = line_up(model, deaths, reduce, reference, {k: v for k, v in settings.items() if v is not None})
    fits, seconds, notes = dict[str, Fit](), {}, list(chosen.notes)
    for name, (estimator, how, start, optional) in chosen.runs.items():
        began, report = time.perf_counter(), _prefixed(progress, name)
        try:
            with muted(FitWarning):
                fits[name] = estimator.fit(chosen.deaths, start=fits.get(start), progress=report, **how)
        except InputError as refusal:
            if not optional:
                raise
            notes.append(f"'{name}' is left out. {refusal}")
        seconds[name] = time.perf_counter() - began
    if not fits[chosen.reference].diagnostics["converged"]:
        notes.append(
            f"{SAMPLERS[chosen.reference]} has not converged, so it is no sure reference. Raise --draws; if R-hat "
            "stays high, the posterior has several modes."
        )
        warnings.warn(FitWarning(notes[-1]), stacklevel=2)
    table = compare(fits, seconds, chosen.reference)
    judged = chosen.judged if chosen.judged[0] in fits else None
    return CrossCheck(table, fits, chosen.deaths, tuple(notes), chosen.reference, judged)


def _prefixed(progress: Progress | None, name: str) -> Progress | None:
    return progress and (lambda text: progress(f"{name}: {text}"))
