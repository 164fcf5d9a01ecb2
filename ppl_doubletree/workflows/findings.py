"""The checks of the data, as a fit and a prediction run them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ppl_doubletree.checks.answers import check_answers
from ppl_doubletree.checks.selection import selected_domains
from ppl_doubletree.data.covariates import survey_weights
from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.layout import Layout
from ppl_doubletree.data.matching import leaf_codes, listing
from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.options import Options
from ppl_doubletree.workflows.fit import Fit

_READERS_MARK = "Warning: "


def with_selection(deaths: Deaths, layout: Layout, how: str) -> tuple[Deaths, Layout]:
    """Settle which domains' labelled deaths count only as themselves."""
    names, findings = selected_domains(deaths, how)
    codes = leaf_codes(pd.Categorical(names), layout.domain_tree, "domain")
    selected = tuple(layout.domains[code] for code in sorted(codes))
    notes = [f"The labelled deaths in {name} count only as themselves." for name in selected if how == "selected"]
    return (
        replace(deaths, findings=tuple(dict.fromkeys([*deaths.findings, *findings])), notes=(*deaths.notes, *notes)),
        replace(layout, selected=selected),
    )


def checked(deaths: Deaths, layout: Layout, options: Options) -> tuple[Deaths, Layout]:
    """Refuse, before a fit, the columns that it would misread, and settle how the deaths were labelled."""
    if options.weight_column is not None:
        survey_weights(deaths, options.weight_column)
    return with_selection(deaths, layout, options.labelled)


def data_warnings(problem: Problem, reference: xr.Dataset) -> list[Warning]:
    """What is wrong with the answers, then with the labels."""
    deaths = problem.deaths
    from_readers = [note.replace(_READERS_MARK, "", 1) for note in deaths.notes if _READERS_MARK in note]
    findings = [*check_answers(deaths, reference), *from_readers, *deaths.findings]
    return [*map(FitWarning, findings), *problem.covariate_warnings()]


def unlearned_causes(problem: Problem) -> list[Warning]:
    cause = problem.observations.cause.cpu().numpy()
    absent = np.array(problem.layout.causes)[np.bincount(cause[cause >= 0], minlength=problem.spec.n_causes) == 0]
    text = (
        f"No labelled death has the cause {', '.join(absent)}. Its profile is only a guess from its neighbours in the "
        "cause tree, so its fraction and its probabilities cannot be trusted: its deaths will mostly go to other "
        "causes. Add labelled deaths, or merge it with a neighbour in the tree."
    )
    return [FitWarning(text)] if len(absent) else []


def unused_classes(fit: Fit) -> list[str]:
    """A note, and no warning: it is common, and changes no cause fraction."""
    unused = (fit.profiles().isnull().all("symptom") & fit.class_weights().notnull().any("domain")).to_series()
    names = [f"{cause} ({number})" for cause, number in unused.index[unused]]
    note = (
        f"No death uses these classes, so their profiles would be the prior's and are not shown: {listing(names)}. "
        "--classes sparse leaves them out."
    )
    return [note] if names else []
