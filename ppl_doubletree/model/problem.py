"""From named options and deaths to tensors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int8

from ppl_doubletree.data.covariates import Covariate, learn_strata, numeric_column, stratum_codes
from ppl_doubletree.data.deaths import NO, YES, Deaths
from ppl_doubletree.data.layout import WHOLE_DOMAIN, Layout
from ppl_doubletree.data.limits import check_memory
from ppl_doubletree.data.matching import counted, find, leaf_codes
from ppl_doubletree.data.questions import question_index
from ppl_doubletree.data.rules import allowed_causes, learn_levels
from ppl_doubletree.data.tree import Tree
from ppl_doubletree.errors import FitWarning, InputError
from ppl_doubletree.model import profile_table
from ppl_doubletree.model.axes import known_axes
from ppl_doubletree.model.diffusion import Moments, on_leaves
from ppl_doubletree.model.likelihood import BoundLikelihood, Likelihood
from ppl_doubletree.model.plan import Plan
from ppl_doubletree.model.spec import Dependence, Observations, Spec, TreeTensors, Variances
from ppl_doubletree.model.terms import TERMS, effect_names
from ppl_doubletree.model.terms.dependence import learn_parents
from ppl_doubletree.options import Options

# Where empirical Bayes starts: a logit with sd 1.5 gives a nearly uniform probability.
START_VARIANCE = 2.25
START_EFFECT_VARIANCE = 1.0


@dataclass(frozen=True)
class Problem:
    """A model and its deaths, as names (`options`, `layout`, `deaths`) and as tensors (`spec`, `observations`).

    Variances that a fit would learn stand at their starting values in `spec`. `Fit.to_pyro` gives the fitted ones.
    """

    options: Options
    layout: Layout
    deaths: Deaths
    spec: Spec
    observations: Observations

    @classmethod
    def of(
        cls,
        options: Options,
        layout: Layout,
        deaths: Deaths,
        device: torch.device,
        dtype: torch.dtype,
        likelihoods: Sequence[Likelihood] = (),
        plan: Mapping[str, Any] | None = None,
    ) -> Problem:
        """Under `options.dependence_apart`, the spec is that of the classes alone. `plan` overrides the `Plan`."""
        if tuple(term.name for term in likelihoods) != options.likelihoods:
            raise InputError(
                f"This fit needs the likelihood terms [{', '.join(options.likelihoods)}], whose code a saved fit does "
                "not hold. In Python, give the same ones again: dt.load(path, likelihoods=[...])."
            )
        deaths = layout.code(deaths)
        spec = planned(build_spec(options, layout, device, dtype), options, deaths, plan or {})
        if options.dependence_apart:
            spec = replace(spec, dependence=None, dense=False)
        observations = observe(deaths, layout, options.strata, device, dtype)
        cause = observations.cause.cpu().numpy()
        if limits := allowed_causes(deaths, cause, layout.cause_tree, options.rule_out, layout.rule_levels):
            sets, index = (torch.tensor(array, device=device) for array in limits)
            spec, observations = replace(spec, allowed=sets), observations._replace(cause=observations.cause - index)
        for term in likelihoods:
            spec, observations = _with_likelihood(spec, observations, term, deaths)
        return cls(options, layout, deaths, spec, observations)

    @property
    def whole_spec(self) -> Spec:
        """With the dependence, even where that is fitted apart from the classes."""
        if not self.options.dependence_apart:
            return self.spec
        whole = build_spec(self.options, self.layout, self.spec.device, self.spec.dtype)
        return replace(self.spec, dependence=whole.dependence, dense=whole.dense)

    def as_fitted(self, variances: Variances, n_classes: int) -> Problem:
        """With what a fit has settled: the prior variances and, under "auto", the number of classes."""
        spec = self.spec.with_classes(n_classes) if self.options.n_classes == "auto" else self.spec
        return replace(self, spec=replace(spec, variances=variances))

    def has_layout(self, other: Layout) -> bool:
        """Whether its spec would be the same under another layout."""
        unread: dict[str, Any] = {"parents": (), "answer_means": ()} if self.options.dependence_apart else {}
        return replace(self.layout, **unread) == replace(other, **unread)

    def table_notes(self) -> list[str]:
        """What a `profile_prior` and the fitted deaths do not share."""
        table = self.options.profile_prior
        return [] if table is None else profile_table.table_notes(table, self.layout, self.deaths)

    def covariate_warnings(self) -> list[Warning]:
        missing = {name: int(self.deaths.covariates[name].isna().sum()) for name in self.options.covariates}
        return [
            FitWarning(f"The covariate {name} is missing for {counted(count, 'death')}; its average stands in.")
            for name, count in missing.items()
            if count
        ]


def learn_layout(deaths: Deaths, options: Options, domain_tree: Tree | None, cause_tree: Tree | None) -> Layout:
    """Fix the trees (a star where none is given), the codings and the symptoms' parents."""
    table, causes, symptoms = options.profile_prior, list(deaths.causes.categories), list(deaths.symptoms)
    if table is not None:
        causes, listed = profile_table.table_causes(table, causes), profile_table.table_symptoms(table, symptoms)
        symptoms = symptoms if deaths.labelled.any() else listed
    elif not deaths.labelled.any():
        raise InputError(
            "No death has a cause, so there is nothing to learn from. Add a file of labelled deaths, or give "
            "physicians' probabilities of the symptoms with --profile-prior."
        )
    layout = Layout(
        domain_tree=domain_tree or Tree.star(deaths.domains.categories),
        cause_tree=cause_tree or Tree.star(causes),
        symptoms=tuple(sorted(symptoms)),
        covariates=tuple(Covariate.learn(deaths, name) for name in options.covariates),
        strata=learn_strata(deaths, options.strata),
        rule_levels=learn_levels(deaths, options.rule_out),
        questions=deaths.questions,
        reading=deaths.reading,
    )
    if table is not None:
        profile_table.check_causes(table, layout, deaths)
    if not options.dependence or not deaths.labelled.any():
        return layout
    known = deaths.take(deaths.labelled)
    cause = leaf_codes(known.causes, layout.cause_tree, "cause", known)
    question = question_index(layout.symptoms, layout.questions)
    parents, means = learn_parents(_signed_answers(known, layout.symptoms), cause, options.dependence, question)
    named = tuple(tuple(layout.symptoms[parent] for parent in of_symptom) for of_symptom in parents)
    return replace(layout, parents=named, answer_means=tuple(means.tolist()))


def observe(
    deaths: Deaths, layout: Layout, strata: Sequence[str], device: torch.device, dtype: torch.dtype
) -> Observations:
    """Code deaths by a layout. A symptom that they lack counts as missing."""
    terms = np.hstack([np.zeros((len(deaths), 0)), *(covariate.encode(deaths) for covariate in layout.covariates)])
    codes = (
        leaf_codes(deaths.domains, layout.domain_tree, "domain", deaths),
        stratum_codes(deaths, strata, layout.strata),
        leaf_codes(deaths.causes, layout.cause_tree, "cause", deaths),
    )
    domain, stratum, cause = (torch.tensor(code, dtype=torch.long, device=device) for code in codes)
    answers = torch.from_numpy(_signed_answers(deaths, layout.symptoms)).to(device)
    return Observations(answers, domain, stratum, cause, torch.tensor(terms, dtype=dtype, device=device))


def build_spec(options: Options, layout: Layout, device: torch.device, dtype: torch.dtype) -> Spec:
    """The model's structure and priors. Under `n_classes="auto"` or `"sparse"`, it has `max_classes` classes."""

    def real(values: Any) -> torch.Tensor:
        return torch.tensor(np.asarray(values, dtype=float), dtype=dtype, device=device)

    counts = _class_counts(options, layout)
    domain_levels, cause_levels = layout.domain_tree.level_names, layout.cause_tree.level_names
    given = [
        real(_by_name(options.stick_variance, domain_levels, "level of the domain tree", np.nan)),
        real(_by_name(options.profile_variance, cause_levels, "level of the cause tree", np.nan)),
        real(_by_name(options.effect_variance, effect_names(), "kind of effect", np.nan)),
    ]
    starts = (START_VARIANCE, START_VARIANCE, START_EFFECT_VARIANCE)
    slab_prior = _by_name(options.slab_prior, domain_levels, "level of the domain tree", (1.0, 1.0))
    if any(np.shape(pair) != (2,) for pair in slab_prior):
        raise InputError(f"slab_prior must be a pair (a, b), or such pairs by level, not {options.slab_prior!r}.")
    slab_free, slab_value = _fixed_indicators(options, layout.domain_tree)
    on_tree = options.symptom_effects == "tree" and bool(layout.terms)
    # By default a Poisson(1) prior on each cause's number of classes, cut to 1..max_classes.
    on_counts = np.array(options.class_count_prior or 1 / np.cumprod(np.arange(1.0, max(counts) + 1)))
    cause_tree, stand_ins = TreeTensors.of(layout.cause_tree, device, dtype), {}
    if options.profile_prior is not None:
        probability = profile_table.probabilities(options.profile_prior, layout)
        mean, variance = map(real, profile_table.logit_moments(probability, options.profile_prior_worth))
        stand_ins["profile_increment"] = on_leaves(cause_tree, Moments(mean[:, None], variance[:, None]))
        given[1] = given[1].nan_to_num(START_VARIANCE)  # it governs nothing
    return Spec(
        domain_tree=TreeTensors.of(layout.domain_tree, device, dtype),
        cause_tree=cause_tree,
        stand_ins=stand_ins,
        n_symptoms=len(layout.symptoms),
        n_classes=max(counts),
        class_count=torch.tensor(counts, device=device),
        class_count_prior=real(on_counts / on_counts.sum()) if options.n_classes == "sparse" else None,
        csmf_prior=real(_csmf_prior(options, layout)),
        slab_prior=real(slab_prior),
        slab_free=torch.tensor(slab_free, device=device),
        slab_value=real(slab_value),
        selected=torch.tensor(np.isin(layout.domains, layout.selected), device=device) if layout.selected else None,
        variances=Variances(*(value.nan_to_num(start) for value, start in zip(given, starts, strict=True))),
        learned=Variances(*(value.isnan() for value in given)),
        known_terms=tuple(TERMS),
        effect_names=effect_names(),
        n_terms=len(layout.terms),
        symptom_effects=options.symptom_effects if layout.terms else "none",
        weight_effects=options.weight_effects and bool(layout.terms),
        reporting_offsets=options.reporting_offsets,
        dependence=_dependence(layout, device, dtype) if any(layout.parents) else None,
        dense=options.dependence == "all" and any(layout.parents) and not on_tree,
        labels=_labels(layout),
    )


def _labels(layout: Layout) -> dict[str, tuple[str, ...]]:
    labels = {"stratum": layout.strata or (WHOLE_DOMAIN,), "symptom": layout.symptoms, "term": layout.terms}
    for kind, tree in (("domain", layout.domain_tree), ("cause", layout.cause_tree)):
        labels |= {kind: tree.leaves, f"{kind}_node": tree.nodes, f"{kind}_edge": tree.nodes[1:]}
    return labels | {"domain_level": layout.domain_tree.level_names}


def _with_likelihood(
    spec: Spec, observations: Observations, term: Likelihood, deaths: Deaths
) -> tuple[Spec, Observations]:
    covariates = observations.covariates
    bound = BoundLikelihood.of(term, covariates.shape[1], spec.sizes, covariates.new_ones(()))
    if taken := bound.axes.keys() & {*known_axes(), *spec.sizes, *spec.likelihood_axes, "deaths", "answers", "death"}:
        raise InputError(f"{term.name}: the model already has something called {min(taken)!r}. Rename the parameter.")
    columns = [covariates.new_tensor(numeric_column(deaths, name))[:, None] for name in term.columns]
    observations = observations._replace(covariates=torch.cat([covariates, *columns], dim=1))
    failed = ~bound.scores(bound.first_values(), observations, spec.n_causes, spec.n_classes).isfinite().flatten(1).all(
        1
    )
    if bool(failed.any()):
        raise InputError(
            f"{term.name}: log_prob is not finite for the death {deaths.ids[int(failed.nonzero()[0])]}. "
            "A missing number is NaN, and its log-likelihood should be 0."
        )
    return replace(spec, likelihoods=(*spec.likelihoods, bound)), observations


def _signed_answers(deaths: Deaths, symptoms: Sequence[str]) -> Int8[np.ndarray, "death symptom"]:
    picked = deaths.answers_to(symptoms, slice(None))
    return (picked == YES).view(np.int8) - (picked == NO).view(np.int8)


def _by_name(value: Any, names: Sequence[str], kind: str, default: Any) -> list[Any]:
    """Spread one value over `names`, or look each up in a mapping."""
    if not isinstance(value, Mapping):
        return [default if value is None else value] * len(names)
    given = {find(name, names, kind): item for name, item in value.items()}
    return [given.get(name, default) for name in names]


def _class_counts(options: Options, layout: Layout) -> list[int]:
    chosen = options.max_classes if isinstance(options.n_classes, str) else options.n_classes
    return _by_name(chosen, layout.causes, "cause", Options.n_classes)


def _csmf_prior(options: Options, layout: Layout) -> Float[np.ndarray, "domain stratum cause"]:
    """A domain's strata share its prior deaths evenly, so that stratifying adds none."""
    prior = options.csmf_prior
    by_domain = isinstance(prior, Mapping) and any(isinstance(item, Mapping) for item in prior.values())
    rows = _by_name(prior, layout.domains, "domain", 1.0) if by_domain else [prior] * len(layout.domains)
    table = np.array([_by_name(row, layout.causes, "cause", 1.0) for row in rows], dtype=float)
    if table.ndim != 2:
        raise InputError("csmf_prior must be a number, {cause: number} or {domain: {cause: number}}.")
    n_strata = max(len(layout.strata), 1)
    return np.repeat(table[:, None] / n_strata, n_strata, axis=1)


def _fixed_indicators(options: Options, tree: Tree) -> tuple[Bool[np.ndarray, "node"], Float[np.ndarray, "node"]]:
    value = np.full(len(tree.nodes), np.nan)
    if options.domain_groups is not None:
        value = _group_indicators(options.domain_groups, tree)
    elif options.pooling != "adaptive":
        value = np.array([options.pooling == "none" and node in tree.leaves for node in tree.nodes], dtype=float)
    for name, switched_on in (options.slab_indicators or {}).items():
        value[tree.nodes.index(find(name, tree.nodes[1:], "node below the domain tree's root"))] = bool(switched_on)
    value[0] = 1
    return np.isnan(value), np.nan_to_num(value)


def planned(spec: Spec, options: Options, deaths: Deaths, chosen: Mapping[str, Any]) -> Spec:
    """The spec with its plan, and with every pattern of the free indicators if those are to be summed over."""
    n_free = int(spec.slab_free.sum())
    cells = spec.n_causes * max(spec.n_classes - 1, 1) * len(spec.slab_free) * 2**n_free
    sizes = int(deaths.labelled.sum()), len(deaths), spec.n_symptoms, cells if options.joint_indicators else None
    plan = Plan.by_size(*sizes, spec.device, options.cut).overridden(chosen)
    if not plan.sum_indicators:
        return replace(spec, plan=plan)
    if not options.joint_indicators:
        raise InputError("The plan's sum_indicators needs the option joint_indicators. Add that, or leave it out.")
    check_memory(160.0 * min(cells, 2**99), "Leave out sum_indicators, or fix some indicators with slab_indicators.")
    patterns, bits = spec.slab_value.repeat(2**n_free, 1), torch.arange(n_free, device=spec.device)
    patterns[:, spec.slab_free] = (torch.arange(2**n_free, device=spec.device)[:, None] >> bits & 1).to(spec.dtype)
    return replace(spec, plan=plan, slab_patterns=patterns)


def _group_indicators(groups: Sequence[Sequence[str]], tree: Tree) -> Float[np.ndarray, "node"]:
    """Switch on the edge above each group's last common ancestor. A domain in no group stands alone."""
    if any(isinstance(group, str) or not group for group in groups):
        raise InputError('domain_groups must be a list of lists of domains, such as [["a", "b"], ["c"]].')
    members = [[tree.leaves.index(find(name, tree.leaves, "domain")) for name in group] for group in groups]
    members += [[leaf] for leaf in range(len(tree.leaves)) if not any(leaf in group for group in members)]
    value, taken = np.zeros(len(tree.nodes)), np.zeros(len(tree.nodes), dtype=bool)
    for group in members:
        paths = tree.ancestry[group]
        top = np.flatnonzero(paths.all(0))[-1]
        span = paths.any(0) & (np.arange(len(tree.nodes)) >= top)
        if (span & taken).any():
            raise InputError(
                f"The group {[tree.leaves[leaf] for leaf in group]} crosses another at the node "
                f"{tree.nodes[np.flatnonzero(span & taken)[0]]!r}. Give it an inner node of its own in the domain tree."
            )
        taken |= span
        value[top] = 1
    return value


def _dependence(layout: Layout, device: torch.device, dtype: torch.dtype) -> Dependence:
    position = {name: index for index, name in enumerate(layout.symptoms)}
    parents = [[position[name] for name in of_symptom] for of_symptom in layout.parents]
    return Dependence.of(parents, torch.tensor(layout.answer_means, dtype=dtype, device=device))
