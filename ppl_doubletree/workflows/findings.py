"""The checks of the data, as a fit and a prediction run them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from ppl_doubletree.checks.answers import check_answers
from ppl_doubletree.checks.columns import code_as_weight, coded_alike, far_values, learn_ranges, other_units
from ppl_doubletree.checks.reference import learn_reference, reference_from_profiles
from ppl_doubletree.checks.selection import selected_domains
from ppl_doubletree.data.covariates import column_of, holds_dates, survey_weights
from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.items import item_probabilities
from ppl_doubletree.data.layout import Layout
from ppl_doubletree.data.matching import counted, fold, leaf_codes, listing
from ppl_doubletree.data.rules import Rule
from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model import profile_table
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.options import Options
from ppl_doubletree.workflows.fit import Fit

_READERS_MARK = "Warning: "
_FEWEST_TO_COMPARE = 10  # labelled deaths of each cause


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
    ruled = [Rule.parse(text).column for text in options.rule_out]
    names = _once_each([*ruled, *options.covariates, *options.strata])
    found = [text for name in names for text in coded_alike(deaths, name, name in ruled)]
    for name in names:  # a stratum has no fitted range, by which `far_values` would judge the unlabelled deaths
        found += other_units(deaths, name, deaths.labelled | (name not in [*ruled, *options.covariates]))
    dated = [name for name in options.covariates if holds_dates(column_of(deaths, name))]
    notes = [f"The covariate {name!r} holds dates, and is taken as a number of days." for name in dated]
    deaths = replace(deaths, findings=(*deaths.findings, *found), notes=(*deaths.notes, *notes))
    return with_selection(deaths, layout, options.labelled)


def reference_of(problem: Problem, summary: PosteriorSummary) -> xr.Dataset:
    """What a fit saves of its labelled deaths, for the checks. Physicians' probabilities stand in for too few."""
    deaths, layout, table = problem.deaths, problem.layout, problem.options.profile_prior
    if table is None or _labelled_counts(problem).min() >= _FEWEST_TO_COMPARE:
        reference = learn_reference(deaths)
    else:
        given = profile_table.probabilities(table, layout)[:, None]
        profiles = np.where(np.isnan(given), to_numpy(summary.profile), given.clip(0.001, 0.999))
        yes = xr.DataArray(profiles, {"symptom": list(layout.symptoms)}, ("cause", "class", "symptom"))
        reference = reference_from_profiles(item_probabilities(yes, layout.questions), layout.questions)
        reference["from_table"] = 1
    return reference.assign(range=learn_ranges(deaths, _read_as_numbers(problem)))


def _read_as_numbers(problem: Problem) -> list[str]:
    """The columns whose size matters, if they hold numbers."""
    ruled = (Rule.parse(text).column for text in problem.options.rule_out)
    of_terms = (name for bound in problem.spec.likelihoods for name in bound.term.columns)
    return _once_each([*(each.name for each in problem.layout.covariates if not each.levels), *ruled, *of_terms])


def _once_each(names: list[str]) -> list[str]:
    return list({fold(name): name for name in reversed(names)}.values())[::-1]


def data_warnings(problem: Problem, reference: xr.Dataset) -> list[Warning]:
    """What is wrong with the answers, then with the other columns, then with the labels."""
    deaths, weight = problem.deaths, problem.options.weight_column
    from_readers = [note.replace(_READERS_MARK, "", 1) for note in deaths.notes if _READERS_MARK in note]
    findings = [
        *check_answers(deaths, reference),
        *far_values(deaths, _read_as_numbers(problem), reference.get("range")),
        *(code_as_weight(deaths, weight) if weight else ()),
        *from_readers,
        *deaths.findings,
    ]
    return [*map(FitWarning, findings), *problem.covariate_warnings()]


def unlearned_causes(problem: Problem) -> list[Warning]:
    absent = np.array(problem.layout.causes)[_labelled_counts(problem) == 0]
    text = (
        f"No labelled death has the cause {', '.join(absent)}. Its profile is only a guess from its neighbours in the "
        "cause tree, so its fraction and its probabilities cannot be trusted: its deaths will mostly go to other "
        "causes. Add labelled deaths, or merge it with a neighbour in the tree."
    )
    return [FitWarning(text)] if len(absent) and problem.options.profile_prior is None else []


def _labelled_counts(problem: Problem) -> Int[np.ndarray, "cause"]:
    cause = to_numpy(problem.observations.cause)
    return np.bincount(cause[cause >= 0], minlength=problem.spec.n_causes)


def without_deaths(fit: Fit) -> list[str]:
    """Notes on the CSMFs that rest on no death."""
    sizes, notes = fit.tables.unlabelled_count + fit.tables.labelled_count.sum("cause"), []
    if empty := sizes.domain.values[sizes == 0].tolist():
        notes.append(f"There is no death in {listing(empty)}, so the CSMF there is only the prior.")
    if fit.layout.strata and (count := int((fit.tables.stratum_count[sizes > 0] == 0).sum())):
        notes.append(f"A domain has no death in a stratum in {counted(count, 'case')}, where n_deaths is 0.")
    return notes


def rough_class_counts(fit: Fit) -> list[str]:
    """Gibbs, NUTS and SVI's Gaussian guides sum or sample over K. The other methods approximate it."""
    method = fit.settings.method
    summed = method in ("gibbs", "nuts") or (method == "svi" and fit.settings.guide != "mean-field")
    note = (
        "The probabilities of each cause's number of classes are approximate. They lean towards too few, and are often "
        "far from the posterior's. Read the chosen number as a lower bound, or use --method gibbs."
    )
    return [note] if fit.options.n_classes == "sparse" and not summed else []


def unused_classes(fit: Fit) -> list[str]:
    """A note, and no warning: it is common, and changes no cause fraction."""
    unused = (fit.profiles().isnull().all("symptom") & fit.class_weights().notnull().any("domain")).to_series()
    names = [f"{cause} ({number})" for cause, number in unused.index[unused]]
    note = (
        f"No death uses these classes, so their profiles would be the prior's and are not shown: {listing(names)}. "
        "--classes sparse leaves them out."
    )
    return [note] if names else []
