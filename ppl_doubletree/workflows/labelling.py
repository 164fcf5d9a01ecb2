"""From a method's summary to a Fit."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.combinations import unread
from ppl_doubletree.data.items import first_columns
from ppl_doubletree.data.rules import suggested_rules
from ppl_doubletree.model.axes import axis_labels, result_axes
from ppl_doubletree.model.packing import all_to_numpy, to_numpy
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.model.table_misfit import rests_on_table, with_table_misfit
from ppl_doubletree.model.terms import loadings
from ppl_doubletree.muting import warn
from ppl_doubletree.settings import Settings
from ppl_doubletree.workflows.findings import (
    data_warnings,
    reference_of,
    rough_class_counts,
    unlearned_causes,
    unused_classes,
    without_deaths,
)
from ppl_doubletree.workflows.fit import Fit
from ppl_doubletree.workflows.impossible import possible_counts, with_exact_zeros, without_impossible_causes
from ppl_doubletree.workflows.populations import cell_sums, for_whole_domains, labelled_sums
from ppl_doubletree.workflows.starving import starved_causes


def finish(problem: Problem, settings: Settings, summary: PosteriorSummary) -> Fit:
    """Any method's summary as a Fit, with the whole domains' CSMFs and the checks' findings."""
    reference, sums = reference_of(problem, summary), labelled_sums(problem)
    summary = with_table_misfit(problem, settings, summary) if rests_on_table(problem) else summary
    summary = for_whole_domains(problem, with_exact_zeros(problem, summary), sums, [*range(len(sums))], settings.seed)
    reference["labelled"] = (("domain", "own_stratum", "cause", "power"), sums)
    if problem.options.rule_out:
        of_labelled, of_others = possible_counts(problem)
        reference["possible"] = (reference.labelled.dims[:3], of_labelled)
        summary = without_impossible_causes(summary, of_labelled + of_others, cell_sums(problem, sums)[..., 1])
    starved = starved_causes(problem, settings.method, summary)
    summary = replace(
        summary,
        groups=summary.groups | {"reference": reference},
        warnings=[*data_warnings(problem, reference), *unlearned_causes(problem), *summary.warnings, *starved],
    )
    for warning in summary.warnings:
        warn(warning, stacklevel=3)
    fit = to_fit(problem, settings, summary)
    notes = [*suggested_rules(problem.deaths, problem.options.rule_out), *unused_classes(fit), *without_deaths(fit)]
    notes += rough_class_counts(fit)
    idle = unread(vars(problem.options), settings.method, settings.moved | problem.options.moved)
    return replace(fit, notes=(*fit.notes, *notes, *idle, *problem.table_notes()))


def death_tables(problem: Problem) -> dict[str, Any]:
    """The counts of deaths, and the unlabelled ones' ids and domains."""
    domain, cause = all_to_numpy([problem.observations.domain, problem.observations.cause])
    counts = np.zeros((problem.spec.n_domains, problem.spec.n_causes + 1), dtype=np.int64)
    np.add.at(counts, (domain, cause.clip(-1)), 1)
    asked = first_columns(problem.layout.symptoms, problem.layout.questions)
    answered = (to_numpy(problem.observations.answers) != 0).sum(1, where=asked)
    return {
        **stratum_table(problem),
        "labelled_count": (("domain", "cause"), counts[:, :-1]),
        "unlabelled_count": ("domain", counts[:, -1]),
        "death_domain": ("death", domain[cause < 0]),
        "answer_count": ("death", answered[cause < 0]),
        "death": ("death", problem.deaths.ids[cause < 0].astype(object)),
    }


def stratum_table(problem: Problem, earlier: Float[np.ndarray, "domain stratum"] | int = 0) -> dict[str, Any]:
    """If there are strata, the number of deaths behind each CSMF: the problem's, and any `earlier` ones."""
    if not problem.layout.strata:
        return {}
    counts = (np.zeros(problem.spec.csmf_prior.shape[:2]) + earlier).astype(np.int64)
    np.add.at(counts, tuple(all_to_numpy(problem.observations[1:3])), 1)
    whole = counts.sum(1, keepdims=True)
    return {"stratum_count": (("domain", "stratum"), np.hstack([whole, counts]) if counts.shape[1] > 1 else whole)}


def notes_of(problem: Problem) -> tuple[str, ...]:
    layout, spec = problem.layout, problem.spec
    notes = (*problem.deaths.notes, *layout.domain_tree.notes, *layout.cause_tree.notes)
    if problem.options.joint_indicators and spec.slab_patterns is None and spec.n_classes > 1:
        notes += (
            "The domain tree is too large to sum over its slab indicators, so each has a factor of its own. Slab "
            "probabilities and distances between domains are then too near 0 or 1. --plan sum_indicators=true sums "
            "over them all the same.",
        )
    return notes


def _loadings(spec: Spec) -> xr.Dataset:
    """With these, the terms' effects can be drawn from a saved state without the terms' code, which needs torch."""
    labelled = {name: (("feature", *result_axes(name, spec)), to_numpy(part)) for name, part in loadings(spec).items()}
    return xr.Dataset(labelled).isel(symptom=0, missing_dims="ignore")


def to_fit(problem: Problem, settings: Settings, summary: PosteriorSummary) -> Fit:
    """Label a summary."""
    tensors = {name: value for name, value in vars(summary).items() if isinstance(value, Tensor)}
    tensors.pop("log_likelihood", None)
    for name, (mean, sd) in summary.effects.items():
        tensors |= {f"{name}_mean": mean, f"{name}_sd": sd}
    tensors |= {f"{name}_variance": value for name, value in summary.variances._asdict().items()}
    variables: dict[str, Any] = {
        name: (result_axes(name, problem.spec), value)
        for name, value in zip(tensors, all_to_numpy(tensors.values()), strict=True)
    }
    variables["symptom_position"] = ("symptom", pd.Index(problem.deaths.symptoms).get_indexer(problem.layout.symptoms))
    tables = xr.Dataset(variables | death_tables(problem))
    labels = axis_labels(problem.layout, summary.profile.shape[1])
    tables = tables.assign_coords({name: values for name, values in labels.items() if name in tables.dims})
    return Fit(
        tables=tables,
        layout=problem.layout,
        options=problem.options,
        settings=settings,
        groups=summary.groups | {"loadings": _loadings(problem.spec)},
        diagnostics=summary.diagnostics | {"plan": asdict(problem.spec.plan)},
        warnings=tuple(str(warning) for warning in summary.warnings),
        notes=notes_of(problem),
        likelihoods=tuple(bound.term for bound in problem.spec.likelihoods),
    )
