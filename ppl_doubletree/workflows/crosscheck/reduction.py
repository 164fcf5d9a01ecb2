"""Shrinking a problem until NUTS can sample it in minutes, and saying how."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppl_doubletree.data.deaths import MISSING, YES, Deaths
from ppl_doubletree.data.matching import fold, listing
from ppl_doubletree.data.tree import Tree
from ppl_doubletree.errors import InputError
from ppl_doubletree.model.indicators import free_paths
from ppl_doubletree.model.marginal import count_parameters, size
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.workflows.estimator import DoubleTree

MOST_LABELLED, MOST_UNLABELLED, MOST_PARAMETERS, MOST_COMBINATIONS = 1500, 400, 500, 512
FEWEST_CAUSES, MOST_CAUSES, FEWEST_SYMPTOMS = 3, 6, 10
MERGED = "other causes"


@dataclass(frozen=True)
class Case:
    """Trees, the options that the user chose, and deaths."""

    domain_tree: Tree | None
    cause_tree: Tree | None
    chosen: dict[str, Any]
    deaths: Deaths
    notes: tuple[str, ...] = ()

    def model(self, preset: str, **more: Any) -> DoubleTree:
        return DoubleTree(self.domain_tree, self.cause_tree, preset=preset, **self.chosen | more)

    def changed(self, note: str, **parts: Any) -> Case:
        return replace(self, notes=(*self.notes, f"Reduced for NUTS: {note}"), **parts)


def reduced(case: Case, preset: str, seed: int) -> Case:
    """Each step leaves a case alone if it is small enough. No step sees a hidden cause."""
    layout = case.model(preset).problem(case.deaths).layout
    case = replace(case, domain_tree=layout.domain_tree, cause_tree=layout.cause_tree)
    for step in (_one_target, _fixed_indicators, _fewer_causes, _fewer_symptoms):
        case = step(case, case.model(preset).problem(case.deaths))
    return _fewer_deaths(case, np.random.default_rng(seed))


def _too_coupled(problem: Problem) -> bool:
    per_cause = size(problem.spec, problem.observations).per_cause
    return (
        not problem.deaths.labelled.all() and per_cause ** min(FEWEST_CAUSES, problem.spec.n_causes) > MOST_COMBINATIONS
    )


def _one_target(case: Case, problem: Problem) -> Case:
    domain, hidden = problem.observations.domain.numpy(), ~case.deaths.labelled
    if len(set(domain[hidden])) < 2 or not _too_coupled(problem):
        return case
    largest = int(np.bincount(domain[hidden]).argmax())
    note = f"of the unlabelled deaths, only those of {problem.layout.domains[largest]} are kept."
    return case.changed(note, deaths=case.deaths.take(~hidden | (domain == largest)))


def _fixed_indicators(case: Case, problem: Problem) -> Case:
    work = size(problem.spec, problem.observations)
    if not (_too_coupled(problem) and work.coupled):
        return case
    path = free_paths(problem.spec)[int(problem.observations.domain[problem.observations.cause < 0][0])]
    count = 1
    while count < len(path) and (work.per_cause >> count) ** FEWEST_CAUSES > MOST_COMBINATIONS:
        count += 1
    nodes = [problem.layout.domain_tree.nodes[node] for node in path[:count]]
    fixed = {**(problem.options.slab_indicators or {}), **dict.fromkeys(nodes, True)}
    note = f"the slab indicators of {listing(nodes)} are fixed at 1."
    return case.changed(note, chosen=case.chosen | {"slab_indicators": fixed})


def _fewer_causes(case: Case, problem: Problem) -> Case:
    """Merge, since dropping a cause would leave its unlabelled deaths with none."""
    names, cause, tree = problem.layout.causes, problem.observations.cause.numpy(), problem.layout.cause_tree
    per_cause, count = size(problem.spec, problem.observations).per_cause, min(len(names), MOST_CAUSES)
    while count > 2 and (cause < 0).any() and per_cause**count > MOST_COMBINATIONS:
        count -= 1
    if count == len(names):
        return case
    if problem.spec.allowed is not None or problem.options.rule_out:
        raise InputError("Causes cannot be merged for NUTS where groups or rules limit them. Use --reference gibbs.")
    commonest = np.argsort(-np.bincount(cause[cause >= 0], minlength=len(names)), kind="stable")[: count - 1]
    merged = MERGED
    while fold(merged) in map(fold, tree.nodes):
        merged = f"all {merged}"
    nodes = {tree.nodes[node] for node in np.flatnonzero(tree.ancestry[commonest].any(0))}
    lengths = {node: length for node, length in zip(tree.nodes, tree.lengths, strict=True) if node in nodes}
    levels = {node: level for node, level in zip(tree.nodes, tree.levels, strict=True) if node in nodes}
    edges = [*(edge for edge in tree.edges if edge[1] in nodes), (tree.nodes[0], merged)]
    tree = Tree.from_edges(edges, lengths, levels | {merged: levels[names[commonest[0]]]})
    labels = np.array([*(name if name in nodes else merged for name in names), None], dtype=object)

    gone = {fold(name) for name in names if name not in nodes}
    chosen = case.chosen | {name: _without(case.chosen.get(name), gone) for name in ("n_classes", "csmf_prior")}
    gone = {fold(level) for level in problem.layout.cause_tree.level_names if level not in tree.level_names}
    chosen["profile_variance"] = _without(chosen.get("profile_variance"), gone)
    return case.changed(
        f"the {count - 1} commonest labelled causes are kept, and the other {len(names) - count + 1} are merged as "
        f"'{merged}'.",
        cause_tree=tree,
        chosen=chosen,
        deaths=replace(case.deaths, causes=pd.Categorical(labels[cause])),
    )


def _without(option: Any, keys: set[str]) -> Any:
    if not hasattr(option, "items"):
        return option
    return {
        key: _without(value, keys)
        for key, value in option.items()
        if isinstance(value, Mapping) or fold(key) not in keys
    }


def _fewer_symptoms(case: Case, problem: Problem) -> Case:
    """Keep those whose share of yes differs most between the labelled causes, by the chi-square statistic."""
    deaths, total = case.deaths, count_parameters(problem.spec)
    others = count_parameters(replace(problem.spec, n_symptoms=0))
    count = max((MOST_PARAMETERS - others) * len(deaths.symptoms) // (total - others), FEWEST_SYMPTOMS)
    if count >= len(deaths.symptoms):
        return case
    groups = [deaths.answers[deaths.causes.codes == code] for code in range(len(deaths.causes.categories))]
    yes, asked = np.array([[(rows == YES).sum(0), (rows != MISSING).sum(0)] for rows in groups]).transpose(1, 0, 2)
    share = (yes.sum(0) + 0.5) / (asked.sum(0) + 1)
    statistic = ((yes - asked * share) ** 2 / (np.maximum(asked, 1) * share * (1 - share))).sum(0)
    kept = np.sort(np.lexsort((deaths.symptoms, -statistic))[:count])
    return case.changed(
        f"the {count} of {len(deaths.symptoms)} symptoms that best tell the labelled causes apart are kept.",
        deaths=replace(deaths, symptoms=tuple(deaths.symptoms[j] for j in kept), answers=deaths.answers[:, kept]),
    )


def _fewer_deaths(case: Case, generator: np.random.Generator) -> Case:
    for kind, most in (("labelled", MOST_LABELLED), ("unlabelled", MOST_UNLABELLED)):
        of_kind = case.deaths.labelled == (kind == "labelled")
        if of_kind.sum() > most:
            kept = ~of_kind
            kept[generator.choice(np.flatnonzero(of_kind), most, replace=False)] = True
            note = f"a random {most:,} of the {of_kind.sum():,} {kind} deaths are kept."
            case = case.changed(note, deaths=case.deaths.take(kept))
    return case
