"""Applying a saved fit to new deaths."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.checks.labels import with_groups
from ppl_doubletree.checks.reference import reference_from_profiles
from ppl_doubletree.checks.selection import finding, unlike_their_sources
from ppl_doubletree.data.deaths import Deaths, check_deaths
from ppl_doubletree.data.items import question_names
from ppl_doubletree.data.layout import Layout
from ppl_doubletree.data.matching import counted, find, fold, leaf_codes, listing
from ppl_doubletree.data.tree import Tree
from ppl_doubletree.errors import FitWarning, InputError
from ppl_doubletree.model import devices
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.muting import warn
from ppl_doubletree.robust.layer import recalibrate
from ppl_doubletree.workflows.findings import data_warnings
from ppl_doubletree.workflows.fit import Fit
from ppl_doubletree.workflows.impossible import possible_counts, with_exact_zeros, without_impossible_causes
from ppl_doubletree.workflows.labelling import death_tables, stratum_table, to_fit
from ppl_doubletree.workflows.populations import cell_sums, for_whole_domains
from ppl_doubletree.workflows.resume import resume

_CSMF_TABLES = ("csmf_mean", "csmf_covariance", "csmf_raw_covariance", "stratum_count")


def predict(
    fit: Fit,
    deaths: Deaths,
    attach: str | Mapping[str, str] | None,
    keep_csmf: bool,
    alone: bool,
    device: str,
    progress: Progress | None,
) -> Fit:
    """See `Fit.predict`."""
    check_deaths(deaths)
    if not len(deaths):
        raise InputError("There are no deaths to assign causes to.")
    deaths = with_groups(fit.layout.code(deaths), fit.layout.cause_tree)
    deaths, found = _match_symptoms(fit, _without_labels(deaths))
    if deaths.narratives is not None and "narrative" not in fit.diagnostics:
        found.append(FitWarning("The fit learned from no narratives, so those of the new deaths were left out."))
    layout = replace(fit.layout, domain_tree=_grown_tree(fit.layout.domain_tree, deaths, attach))
    from_draws = fit.settings.draws_samples
    keep_csmf |= from_draws
    mend = "Fit by CAVI, or fit again with these deaths." if from_draws else "Leave out --keep-csmf."
    if keep_csmf and layout != fit.layout:
        new = listing(name for name in layout.domains if name not in fit.layout.domains)
        raise InputError(f"The fit has no CSMF for {new}. {mend}")
    if keep_csmf and alone:
        raise InputError(f"--alone asks for the new deaths' own CSMFs, but the saved ones would be kept. {mend}")
    reference = fit.groups.get("reference") or reference_from_profiles(fit.profiles(), layout.questions)
    deaths, layout = _beside_the_labelled(fit, deaths, layout, reference, alone, mend if keep_csmf else None)
    problem = Problem.of(
        fit.options, layout, deaths, *devices.resolve(device, fit.settings.dtype), fit.likelihoods, fit.settings.plan
    )
    found[:0] = data_warnings(problem, reference)

    if from_draws:
        from ppl_doubletree.sampling.draws import cause_probabilities, read_draws

        tables = fit.tables.drop_dims("death").assign(death_tables(problem))
        draws = read_draws(problem, fit.groups["posterior"], fit.groups["as_sampled"])
        tables["probability"] = (("death", "cause"), to_numpy(cause_probabilities(problem, draws)))
        result = replace(fit, tables=tables, notes=deaths.notes)
    else:
        summary = resume(fit, problem, keep_csmf, progress)
        if "calibration" in fit.groups:
            saved = fit.groups["calibration"], fit.diagnostics.get("recipe")
            summary = recalibrate(*saved, fit.layout, problem, summary, keep_csmf)
            if "shift" in summary.diagnostics:
                summary = summary.extended(
                    diagnostics={"shift": fit.diagnostics["shift"] | summary.diagnostics["shift"]}
                )
        found += summary.warnings
        summary = _for_whole_domains(fit, problem, with_exact_zeros(problem, summary), keep_csmf, alone)
        result = to_fit(problem, replace(fit.settings, device=str(device)), summary)
        if "reference" in summary.groups and not alone:
            earlier = summary.groups["reference"].labelled.values[..., 0].sum(2)
            result = replace(result, tables=result.tables.assign(stratum_table(problem, earlier)))
    for warning in found:
        warn(warning, stacklevel=3)

    notes = list(result.notes)
    if keep_csmf:
        notes.append("Each death was scored under the saved CSMFs, which the new deaths did not change.")
    kept = [name for name in fit.layout.domains if keep_csmf or name not in result.targets]
    apart = [name for name in fit.diagnostics.get("alone", ()) if name in kept] + result.targets * alone
    return replace(
        result,
        tables=_with_saved_rows(result.tables, fit.tables, kept),
        diagnostics={**fit.diagnostics, **result.diagnostics, "predicted": True, "alone": apart},
        warnings=tuple(dict.fromkeys([*fit.warnings, *map(str, found)])),
        notes=tuple(notes),
    )


def _beside_the_labelled(
    fit: Fit, deaths: Deaths, layout: Layout, reference: xr.Dataset, alone: bool, if_kept: str | None
) -> tuple[Deaths, Layout]:
    """Settle, as a fit would, whether the new deaths and their domain's labelled ones are draws from one CSMF.

    `if_kept` is the way to a CSMF of the new deaths, if they are only to be scored under the saved one.
    """
    codes = leaf_codes(deaths.domains, layout.domain_tree, "domain", deaths)
    named = replace(deaths, domains=pd.Categorical.from_codes(codes, layout.domains).remove_unused_categories())
    names, how = list(named.domains.categories), fit.options.labelled
    labelled = fit.tables.labelled_count.sum("cause").to_series()
    shared = [name for name in names if labelled.get(name, 0)]
    apart = alone or (how == "selected" and not if_kept)
    unlike = [] if apart else [name for name in unlike_their_sources(named, reference) if name not in layout.selected]
    if if_kept:
        text = (
            f"The new deaths in {listing(unlike)} do not answer as the labelled deaths there did. They were scored "
            f"under the saved CSMF all the same, which may not be theirs. {if_kept}"
        )
        return replace(deaths, findings=(*deaths.findings, *[text] * bool(unlike))), layout
    advice = "--alone (alone=True) gives the CSMF of the new deaths alone."
    findings = [f"{text} {advice}" for name in unlike for text in finding(name, int(labelled[name]), how)]
    note = f"The CSMF of {listing(shared)} " + (
        "is that of the new deaths alone." if alone else f"counts the fit's labelled deaths there too. {advice}"
    )
    selected = names if how == "selected" else shared if alone else unlike * (how == "auto")
    return (
        replace(deaths, findings=(*deaths.findings, *findings), notes=(*deaths.notes, *[note] * bool(shared))),
        replace(layout, selected=tuple(sorted({*layout.selected, *selected}))) if selected else layout,
    )


def _for_whole_domains(
    fit: Fit, problem: Problem, summary: PosteriorSummary, keep_csmf: bool, alone: bool
) -> PosteriorSummary:
    if "reference" not in fit.groups:
        return summary
    saved = fit.groups["reference"].assign_coords(domain=list(fit.layout.domains))
    saved = saved.reindex(domain=list(problem.layout.domains), fill_value=0).drop_vars("domain")
    summary = summary.extended(groups={"reference": saved})
    if keep_csmf:
        return summary
    domains, labelled = problem.observations.domain.unique().tolist(), saved.labelled.values * (not alone)
    summary = for_whole_domains(problem, summary, labelled, domains, fit.settings.seed)
    if "possible" not in saved:
        return summary
    possible = saved.possible.values * (not alone) + possible_counts(problem)[1]
    return without_impossible_causes(summary, possible, cell_sums(problem, labelled)[..., 1])


def _without_labels(deaths: Deaths) -> Deaths:
    if not deaths.labelled.any():
        return deaths
    note = f"The given causes of {counted(int(deaths.labelled.sum()), 'death')} were not used."
    return replace(deaths.hide(deaths.labelled), notes=(*deaths.notes, note))


def _match_symptoms(fit: Fit, deaths: Deaths) -> tuple[Deaths, list[Warning]]:
    """Respell the symptoms as the fit has them, and report those that only one side has."""
    known = fit.layout.symptoms
    spelling = {fold(name): name for name in known}
    names = tuple(name if name in known else spelling.get(fold(name), name) for name in deaths.symptoms)
    fitted, given = question_names(known, fit.layout.questions), question_names(names, deaths.questions)
    absent, unknown = sorted(set(fitted) - set(given)), sorted(set(given) - set(fitted))
    if len(absent) == len(fitted):
        raise InputError(
            f"The new deaths share no symptom with the fit. They have {listing(given, 4)}, "
            f"and the fit has {listing(fitted, 4)}. Name the columns as in the fitted files."
        )
    found: list[Warning] = []
    notes = list(deaths.notes)
    for listed, text in (
        (absent, f"The new deaths lack {len(absent)} of the fit's {len(fitted)} symptoms, which count as missing"),
        (unknown, f"The fit does not know {counted(len(unknown), 'column')} of the new deaths, which it left out"),
    ):
        if listed:
            found.append(FitWarning(f"{text}: {listing(listed)}."))
            notes.append(f"{text}: {', '.join(listed)}.")
    return replace(deaths, symptoms=names, notes=tuple(notes)), found


def _grown_tree(tree: Tree, deaths: Deaths, attach: str | Mapping[str, str] | None) -> Tree:
    known = {fold(spelt) for leaf in tree.leaves for spelt in (leaf, leaf.replace("_", " "))}
    inner = [node for node in tree.nodes if node not in tree.leaves]
    parents = dict.fromkeys(deaths.domains.categories, attach if isinstance(attach, str) else None)
    if isinstance(attach, Mapping):
        parents |= {find(name, parents, "domain among the new deaths"): node for name, node in attach.items()}
    for name, parent in parents.items():
        if fold(name) in known:
            continue
        if parent is None and len(inner) > 1:
            raise InputError(
                f"The domain {name!r} is not one of the fit's: {listing(tree.leaves)}. If it is new, say where it "
                f"belongs in the domain tree with --attach NODE, one of {listing(inner)}."
            )
        tree = tree.attach(name, parent or inner[0])
    return tree


def _with_saved_rows(tables: xr.Dataset, saved: xr.Dataset, kept: list[str]) -> xr.Dataset:
    """Carry over what the new deaths have no bearing on."""
    tables = tables.drop_dims("sweep").drop_vars("symptom_position", errors="ignore")
    if "stratum_count" not in saved:  # an earlier release did not count them
        tables = tables.drop_vars("stratum_count", errors="ignore")
    for name in filter(saved.__contains__, _CSMF_TABLES):
        tables[name] = tables[name].copy()
        tables[name].loc[{"domain": kept}] = saved[name].sel(domain=kept)
    counts = saved.labelled_count.reindex(domain=tables.domain, fill_value=np.int64(0))
    names = [name for name in ("class_count_probability", "class_deaths", "elbo", "symptom_position") if name in saved]
    return tables.assign({"labelled_count": counts} | {name: saved[name] for name in names})
