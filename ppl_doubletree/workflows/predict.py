"""Applying a saved fit to new deaths."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from ppl_doubletree.cavi.speed.cores import Progress
from ppl_doubletree.checks.labels import with_groups
from ppl_doubletree.checks.reference import reference_from_profiles
from ppl_doubletree.data.deaths import Deaths, check_deaths
from ppl_doubletree.data.matching import counted, find, fold, leaf_codes, listing
from ppl_doubletree.data.tree import Tree
from ppl_doubletree.errors import FitWarning, InputError
from ppl_doubletree.model import devices
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.model.summary import PosteriorSummary
from ppl_doubletree.robust.layer import recalibrate
from ppl_doubletree.workflows.findings import data_warnings
from ppl_doubletree.workflows.fit import Fit
from ppl_doubletree.workflows.labelling import death_tables, to_fit
from ppl_doubletree.workflows.populations import for_whole_domains, with_exact_zeros
from ppl_doubletree.workflows.resume import resume

_CSMF_TABLES = ("csmf_mean", "csmf_covariance", "csmf_raw_covariance")


def predict(
    fit: Fit,
    deaths: Deaths,
    attach: str | Mapping[str, str] | None,
    keep_csmf: bool,
    device: str,
    progress: Progress | None,
) -> Fit:
    """See `Fit.predict`."""
    check_deaths(deaths)
    if not len(deaths):
        raise InputError("There are no deaths to assign causes to.")
    deaths, found = _match_symptoms(fit, _without_labels(with_groups(deaths, fit.layout.cause_tree)))
    layout = replace(fit.layout, domain_tree=_grown_tree(fit.layout.domain_tree, deaths, attach))
    from_draws = fit.settings.draws_samples
    if (keep_csmf or from_draws) and layout != fit.layout:
        new = listing(name for name in layout.domains if name not in fit.layout.domains)
        mend = "Fit by CAVI, or fit again with these deaths." if from_draws else "Leave out --keep-csmf."
        raise InputError(f"The fit has no CSMF for {new}. {mend}")
    if fit.options.labelled == "selected" and not (keep_csmf or from_draws):
        new_deaths = leaf_codes(deaths.domains, layout.domain_tree, "domain", deaths)
        layout = replace(
            layout, selected=tuple(sorted({*layout.selected, *(layout.domains[n] for n in set(new_deaths))}))
        )
    problem = Problem.of(
        fit.options, layout, deaths, *devices.resolve(device, fit.settings.dtype), fit.likelihoods, fit.settings.plan
    )
    reference = fit.groups["reference"] if "reference" in fit.groups else reference_from_profiles(fit.profiles())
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
            summary = recalibrate(fit.groups["calibration"], fit.layout, problem, summary, keep_csmf)
            if "shift" in summary.diagnostics:
                summary = summary.extended(
                    diagnostics={"shift": fit.diagnostics["shift"] | summary.diagnostics["shift"]}
                )
        found += summary.warnings
        summary = _for_whole_domains(fit, problem, with_exact_zeros(problem, summary), keep_csmf)
        result = to_fit(problem, replace(fit.settings, device=str(device)), summary)
    for warning in found:
        warnings.warn(warning, stacklevel=3)

    notes = list(result.notes)
    if keep_csmf or from_draws:
        notes.append("Each death was scored under the saved CSMFs, which the new deaths did not change.")
    kept = [name for name in fit.layout.domains if keep_csmf or from_draws or name not in result.targets]
    return replace(
        result,
        tables=_with_saved_rows(result.tables, fit.tables, kept),
        diagnostics={**fit.diagnostics, **result.diagnostics, "predicted": True},
        warnings=tuple(dict.fromkeys([*fit.warnings, *map(str, found)])),
        notes=tuple(notes),
    )


def _for_whole_domains(fit: Fit, problem: Problem, summary: PosteriorSummary, keep_csmf: bool) -> PosteriorSummary:
    if "reference" not in fit.groups:
        return summary
    saved = fit.groups["reference"].assign_coords(domain=list(fit.layout.domains))
    saved = saved.reindex(domain=list(problem.layout.domains), fill_value=0.0).drop_vars("domain")
    summary = summary.extended(groups={"reference": saved})
    if keep_csmf:
        return summary
    domains = problem.observations.domain.unique().tolist()
    return for_whole_domains(problem, summary, saved.labelled.values, domains, fit.settings.seed)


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
    absent, unknown = sorted(set(known) - set(names)), sorted(set(names) - set(known))
    if len(absent) == len(known):
        raise InputError(
            f"The new deaths share no symptom with the fit. They have {listing(names, 4)}, "
            f"and the fit has {listing(known, 4)}. Name the columns as in the fitted files."
        )
    found: list[Warning] = []
    notes = list(deaths.notes)
    for listed, text in (
        (absent, f"The new deaths lack {len(absent)} of the fit's {len(known)} symptoms, which count as missing"),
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
    for name in _CSMF_TABLES:
        tables[name] = tables[name].copy()
        tables[name].loc[{"domain": kept}] = saved[name].sel(domain=kept)
    counts = saved.labelled_count.reindex(domain=tables.domain, fill_value=np.int64(0))
    names = [name for name in ("class_count_probability", "class_deaths", "elbo", "symptom_position") if name in saved]
    return tables.assign({"labelled_count": counts} | {name: saved[name] for name in names})
