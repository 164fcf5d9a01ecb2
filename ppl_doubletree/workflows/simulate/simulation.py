"""Simulated deaths, with the parameters that produced them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ppl_doubletree.data.covariates import Covariate, learn_strata
from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.layout import Layout
from ppl_doubletree.data.limits import check_count, check_memory
from ppl_doubletree.data.matching import find
from ppl_doubletree.data.tree import Tree
from ppl_doubletree.errors import InputError
from ppl_doubletree.options import Options
from ppl_doubletree.settings import Settings
from ppl_doubletree.workflows.simulate import demo


class Simulation(NamedTuple):
    """What `simulate` returns. `deaths.hide(domain)` makes a target.

    Args:
        deaths: The deaths, all labelled.
        domain_tree: The tree over their domains.
        cause_tree: The tree over their causes.
        truth: The true parameters, by name.

    Examples:
        >>> simulation.truth.csmf.dims
        ('domain', 'cause')
    """

    deaths: Deaths
    domain_tree: Tree
    cause_tree: Tree
    truth: xr.Dataset


def simulate(
    seed: int = 0,
    *,
    domain_tree: Tree | None = None,
    cause_tree: Tree | None = None,
    n_deaths: int | Mapping[str, int] | None = None,
    symptoms: int | Sequence[str] | None = None,
    missing: float | None = None,
    covariates: pd.DataFrame | None = None,
    parents: Mapping[str, Sequence[str]] | None = None,
    truth: Mapping[str, Any] | None = None,
    **options: Any,
) -> Simulation:
    """Draw deaths from `generative_model`. A tree or the symptoms left out are the demo's.

    `truth` fixes any of the values below, and the rest come from the prior. Each is a labelled `DataArray`, or an array
    that broadcasts to these axes, on which domains and causes stand in the order of `Tree.leaves`: csmf (domain,
    [stratum,] cause), profile (cause, class, symptom), class_weight (cause, domain, class) or stick_logit (cause,
    domain, stick) or slab (cause, domain_node) and stick_increment (cause, domain_node, stick), covariate_effect
    (cause, symptom, term), weight_effect (cause, stick, term), reporting_offset (domain, symptom) and dependence_effect
    (symptom, slot).

    Args:
        seed: The seed of the draws.
        domain_tree: The tree over the domains.
        cause_tree: The tree over the causes.
        n_deaths: The number of deaths in every domain, or `{domain: number}`.
        symptoms: Their number, or their names.
        missing: The share of the answers that are missing at random.
        covariates: In place of `n_deaths`, a row for each death: its `domain`, and columns that have effects, but for
            those named in `strata`. Effects apply to the coded columns, as in a fit: numbers are standardised.
        parents: For some symptoms, the answers on which each depends. They are centred at a half.
        truth: Parameters to fix, by name.
        **options: Those of `DoubleTree`, such as `n_classes`, `reporting_offsets` and the priors.

    Returns:
        The deaths, their trees and the true parameters.

    Examples:
        >>> causes = dt.Tree.star(["a", "b"])
        >>> drawn = dt.simulate(1, cause_tree=causes, symptoms=5, n_deaths=10, truth={"csmf": [0.7, 0.3]})
        >>> drawn.deaths.answers.shape
        (60, 5)
    """
    from ppl_doubletree.workflows.simulate.draw import draw

    seed, fixed = Settings(seed=seed).seed, dict(truth or {})
    if not all(tree is None or isinstance(tree, Tree) for tree in (domain_tree, cause_tree)):
        raise InputError("domain_tree and cause_tree must be Trees. Use read_tree(path), or Tree.star(names).")
    if cause_tree is None and symptoms is None:
        missing = demo.MISSING_RATE if missing is None else missing
        options.setdefault("csmf_prior", demo.CSMF_PRIOR)
        if options.get("n_classes") in (None, 2):
            fixed.setdefault("profile", demo.profiles())
    if missing is not None and not (isinstance(missing, Real) and 0 <= missing <= 1):
        raise InputError(f"missing is a share from 0 to 1, such as 0.1, not {missing!r}.")
    if options.keys() & {"pyro_model", "likelihoods", "profile_prior", "rule_out", "weight_column"}:
        raise InputError("simulate draws from the built-in model alone. Draw from a changed one with Pyro itself.")
    chosen = Options.from_preset("paper", **options)
    if chosen.n_classes == "auto" or chosen.dependence:
        raise InputError('n_classes="auto" and dependence are learned from deaths. Give a number, and `parents`.')

    layout = Layout(domain_tree or demo.DOMAIN_TREE, cause_tree or demo.CAUSE_TREE, _symptom_names(symptoms))
    blank = _blank_deaths(layout, n_deaths, covariates)
    layout = replace(
        layout,
        covariates=tuple(Covariate.learn(blank, name) for name in blank.covariates if name not in chosen.strata),
        strata=learn_strata(blank, chosen.strata),
        parents=_parents(parents, layout.symptoms) if parents else (),
        answer_means=(0.5,) * len(layout.symptoms) if parents else (),
    )
    causes, answers, parameters = draw(chosen, layout, blank, fixed, missing or 0.0, seed)
    deaths = replace(
        blank,
        causes=_labels(causes, layout.causes),
        symptoms=layout.symptoms,
        answers=answers,
        notes=(f"These deaths are simulated (seed {seed}). They describe no real person or place.",),
    )
    return Simulation(deaths, layout.domain_tree, layout.cause_tree, parameters)


def _count(name: str, value: Any, lowest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
        raise InputError(f"{name} must be a whole number of at least {lowest}, not {value!r}.")
    return int(value)


def _symptom_names(symptoms: int | Sequence[str] | None) -> tuple[str, ...]:
    if symptoms is None:
        return demo.SYMPTOMS
    if isinstance(symptoms, str | Real):
        count = _count("symptoms", symptoms, 1)
        check_count("symptoms", count)
        return tuple(f"s{number:0{len(str(count))}}" for number in range(1, count + 1))
    names = tuple(map(str, symptoms))  # type: ignore[arg-type]
    _count("The number of symptoms", len(names), 1)
    return names


def _labels(codes: np.ndarray, names: Sequence[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, list(names)).reorder_categories(sorted(names)).remove_unused_categories()


def _blank_deaths(layout: Layout, n_deaths: int | Mapping[str, int] | None, covariates: pd.DataFrame | None) -> Deaths:
    """Deaths that have a domain and covariates, and as yet no cause or symptom."""
    domains, frame = layout.domains, pd.DataFrame()
    if covariates is not None:
        if not isinstance(covariates, pd.DataFrame) or "domain" not in covariates or n_deaths is not None:
            raise InputError(
                "covariates must be a data frame with a row per death and a domain column, in place of n_deaths."
            )
        codes, names = pd.factorize(covariates["domain"].astype(str), use_na_sentinel=False)
        codes = np.array([domains.index(find(str(name), domains, "domain")) for name in names], dtype=int)[codes]
        frame = covariates.drop(columns="domain").reset_index(drop=True)
        frame = frame.astype({name: float if frame[name].dtype.kind in "fiub" else "category" for name in frame})
    else:
        if not isinstance(n_deaths, Mapping):
            n_deaths = dict.fromkeys(domains, demo.DEATHS_PER_DOMAIN if n_deaths is None else n_deaths)
        sizes = {find(name, domains, "domain"): _count("n_deaths", size, 0) for name, size in n_deaths.items()}
        check_count("deaths", sum(sizes.values()))
        codes = np.repeat(np.arange(len(domains)), [sizes.get(name, 0) for name in domains])
    total = _count("The number of deaths", len(codes), 1)
    check_memory(total * (2.0 * len(layout.symptoms) + 200), "Simulate fewer deaths or symptoms.")
    return Deaths(
        ids=np.array([f"sim{number}" for number in range(1, total + 1)], dtype=object),
        domains=_labels(codes, domains),
        causes=_labels(np.full(total, -1), layout.causes),
        symptoms=layout.symptoms[:1],
        answers=np.zeros((total, 1), dtype=np.int8),
        covariates=frame,
    )


def _parents(parents: Mapping[str, Sequence[str]], symptoms: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
    named = {
        find(child, symptoms, "symptom"): tuple(
            find(name, symptoms, "symptom") for name in ([given] if isinstance(given, str) else given)
        )
        for child, given in parents.items()
    }
    try:
        TopologicalSorter(named).prepare()
    except CycleError as error:
        raise InputError(f"The parents form a cycle, {' > '.join(error.args[1])}. Remove one of them.") from error
    return tuple(named.get(name, ()) for name in symptoms)
