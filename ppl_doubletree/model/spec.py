"""A model and its data as tensors: what the Pyro program and CAVI both read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from graphlib import TopologicalSorter
from itertools import chain, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Int8
from torch import Tensor

from ppl_doubletree.data.tree import Tree
from ppl_doubletree.model.likelihood import BoundLikelihood
from ppl_doubletree.model.plan import Plan

if TYPE_CHECKING:
    from ppl_doubletree.model.terms.base import Term

# The first entries of `Variances.effect`, in the order of saved fits. CAVI has a factor of its own for two of them.
EFFECT_NAMES = ("covariate", "covariate_tree", "offset", "dependence", "weight")
COVARIATE_TREE, WEIGHT = 1, 4

# The least variance of an increment on an edge of average length. Empirical Bayes on the quadratic bound errs towards
# zero, where a slab is the same as its spike, and where all causes have the same profiles.
_STICK_FLOOR, _PROFILE_FLOOR, _EFFECT_FLOOR = 0.25, 0.1, 1e-6
IMPOSSIBLE = -1e30  # stands for log 0, which would give 0 * inf in expectations and gradients
_RULED_OUT = -1e6  # the same, for a cause
_TALLIED_ROWS = 8192


class Generation(NamedTuple):
    """The nodes at one depth below the root. `parents` are places in the generation above, which `family` marks."""

    parents: Int[Tensor, "member"]
    family: Float[Tensor, "parent member"]


@dataclass(frozen=True)
class TreeTensors:
    """A `Tree` on a device. Node 0 is the root.

    `by_depth` lists the nodes a generation after another, and `places` is its inverse. In that order, `leaf_number` is
    each node's number among the leaves, or one more than the last.
    """

    ancestry: Float[Tensor, "leaf node"]
    leaves: Int[Tensor, "leaf"]
    length: Float[Tensor, "node"]
    level: Int[Tensor, "node"]
    in_level: Float[Tensor, "node level"]
    at_depth: Bool[Tensor, "depth node"]
    generations: tuple[Generation, ...]
    by_depth: Int[Tensor, "node"]
    places: Int[Tensor, "node"]
    leaf_number: Int[Tensor, "node"]

    @classmethod
    def of(cls, tree: Tree, device: torch.device, dtype: torch.dtype) -> TreeTensors:
        def index(values: list[int]) -> Tensor:
            return torch.tensor(values, dtype=torch.long, device=device)

        def generation(above: list[int], nodes: list[int]) -> Generation:
            parents = index([above.index(tree.parents[u]) for u in nodes])
            return Generation(parents, marks(parents, len(above), dtype).T.contiguous())

        layers = [[u for u, d in enumerate(tree.depths) if d == depth] for depth in range(max(tree.depths) + 1)]
        order, leaf = list(chain(*layers)), {name: number for number, name in enumerate(tree.leaves)}
        level = index([tree.level_names.index(name) for name in tree.levels])
        return cls(
            ancestry=torch.tensor(tree.ancestry, dtype=dtype, device=device),
            leaves=index([tree.nodes.index(leaf) for leaf in tree.leaves]),
            length=torch.tensor(tree.lengths, dtype=dtype, device=device),
            level=level,
            in_level=torch.eye(len(tree.level_names), dtype=dtype, device=device)[level],
            at_depth=index(list(tree.depths)) == index(list(range(len(layers))))[:, None],
            generations=tuple(generation(*pair) for pair in pairwise(layers)),
            by_depth=index(order),
            places=index(sorted(range(len(order)), key=order.__getitem__)),
            leaf_number=index([leaf.get(tree.nodes[u], len(leaf)) for u in order]),
        )

    def node_variance(self, by_level: Float[Tensor, "*batch level"]) -> Float[Tensor, "*batch node"]:
        """The prior variance of each node's increment: tau[l_u] * w_u."""
        return by_level[..., self.level] * self.length


class Variances(NamedTuple):
    """The prior variances: tau, tau*, and one for each kind of effect in `Spec.effect_names`."""

    stick: Float[Tensor, "*batch domain_level"]
    profile: Float[Tensor, "*batch cause_level"]
    effect: Float[Tensor, "*batch effect"]


def marks(codes: Int[Tensor, "*shape"], count: int, dtype: torch.dtype) -> Float[Tensor, "*shape count"]:
    """A 1 at each code and 0 elsewhere, in any dtype. A code outside the range has no 1."""
    return (codes[..., None] == torch.arange(count, device=codes.device)).to(dtype)


def centred_answers(
    answers: Int8[Tensor, "*death symptom"], centre: Float[Tensor, "symptom"]
) -> Float[Tensor, "*death symptom"]:
    """1 for yes or 0 for no, less the centre; and 0 for a missing answer."""
    signs = answers.to(centre.dtype)
    return torch.addcmul(signs.clamp(min=0), signs.abs_(), centre, value=-1)


class Dependence(NamedTuple):
    """Which answers enter each symptom's logit.

    `slots` is the inverse of `parents`, with one past the last slot for an answer that is no parent.
    """

    parents: Int[Tensor, "symptom slot"]
    used: Bool[Tensor, "symptom slot"]
    centre: Float[Tensor, "symptom"]
    slots: Int[Tensor, "symptom symptom"]

    @classmethod
    def of(cls, parents: list[list[int]], centre: Float[Tensor, "symptom"]) -> Dependence:
        count = max(map(len, parents))
        padded, slots = np.full((len(parents), count), -1), np.full((len(parents),) * 2, count)
        for symptom, of_symptom in enumerate(parents):
            padded[symptom, : len(of_symptom)], slots[symptom, of_symptom] = of_symptom, range(len(of_symptom))
        first, inverse = (torch.tensor(table, device=centre.device) for table in (padded, slots))
        return cls(first.clamp(min=0), first >= 0, centre, inverse)

    @property
    def order(self) -> tuple[int, ...]:
        """The symptoms, with parents before their children."""
        padded = self.parents.where(self.used, -1).tolist()
        return tuple(TopologicalSorter({n: [p for p in row if p >= 0] for n, row in enumerate(padded)}).static_order())


@dataclass(frozen=True)
class Spec:
    """The structure and the priors of a model.

    Cause c uses its first `class_count[c]` classes. Where `class_count_prior` is set, that number is itself unknown.
    Where `slab_free` is false, the indicator s_cu equals `slab_value[u]`; the root's is 1.
    `variances` are fixed, but for those marked in `learned`, which empirical Bayes starts from.
    `dense` leaves the model as it is, and has CAVI fit the effects on the symptoms by gradient steps.
    `allowed` has the sets of causes that unlabelled deaths are limited to. In the `selected` domains, labelled deaths
    are no random sample, so the CSMF there is that of the unlabelled ones.
    `stand_ins` take the place of priors in the closed forms: `Moments` for each entry of a Gaussian site, and log odds
    for "slab". A table of profiles sets one, and `cavi.changes` sets others. `labels` names the entries of the axes.
    """

    domain_tree: TreeTensors
    cause_tree: TreeTensors
    n_symptoms: int
    n_classes: int
    class_count: Int[Tensor, "*batch cause"]
    class_count_prior: Float[Tensor, "klass"] | None
    csmf_prior: Float[Tensor, "domain stratum cause"]
    slab_prior: Float[Tensor, "domain_level 2"]
    slab_free: Bool[Tensor, "domain_node"]
    slab_value: Float[Tensor, "domain_node"]
    variances: Variances
    learned: Variances
    n_terms: int = 0
    symptom_effects: str = "none"
    weight_effects: bool = False
    reporting_offsets: bool = False
    dependence: Dependence | None = None
    slab_patterns: Float[Tensor, "pattern domain_node"] | None = None  # all of them, if CAVI is to sum over them
    allowed: Bool[Tensor, "set cause"] | None = None
    selected: Bool[Tensor, "domain"] | None = None
    likelihoods: tuple[BoundLikelihood, ...] = ()
    dense: bool = False
    known_terms: tuple[type[Term], ...] = ()  # those that it may have: each says whether it is present
    effect_names: tuple[str, ...] = EFFECT_NAMES
    plan: Plan = field(default_factory=Plan)
    stand_ins: Mapping[str, Any] = field(default_factory=dict)
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def n_domains(self) -> int:
        return self.csmf_prior.shape[0]

    @property
    def n_strata(self) -> int:
        return self.csmf_prior.shape[1]

    @property
    def n_causes(self) -> int:
        return self.csmf_prior.shape[2]

    @property
    def device(self) -> torch.device:
        return self.csmf_prior.device

    @property
    def dtype(self) -> torch.dtype:
        return self.csmf_prior.dtype

    @property
    def rough_dtype(self) -> torch.dtype:
        """For a run that only gives a start, or ranks some."""
        return torch.float32 if self.plan.rough_float32 else self.dtype

    def with_classes(self, count: int) -> Spec:
        """The same model with `count` classes for every cause."""
        return replace(
            self, n_classes=count, class_count=torch.full_like(self.class_count, count), class_count_prior=None
        )

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The length of each axis that `axes.known_axes` names."""
        sizes = dict(zip(("domain", "stratum", "cause"), self.csmf_prior.shape, strict=True))
        for kind, tree in (("domain", self.domain_tree), ("cause", self.cause_tree)):
            sizes |= {f"{kind}_node": len(tree.length), f"{kind}_edge": len(tree.length) - 1}
        sizes |= {"domain_level": len(self.slab_prior), "symptom": self.n_symptoms, "term": self.n_terms}
        for term in self.known_terms:
            sizes |= term(self).sizes()
        return sizes | {"class": self.n_classes, "stick": self.n_classes - 1}

    def prior_mean(self, site: str) -> Tensor | None:
        """A stand-in's mean, with a batch axis. None stands for the built-in 0."""
        return self.stand_ins[site].mean[None] if site in self.stand_ins else None

    def prior_variance(self, site: str, built_in: Float[Tensor, "batch *#axes"]) -> Float[Tensor, "batch *#axes"]:
        """A stand-in's variance, or else the built-in one."""
        if site not in self.stand_ins:
            return built_in
        variance = self.stand_ins[site].variance
        return variance.expand(len(built_in), *variance.shape)

    def log_allowed(self, cause: Int[Tensor, "*death"]) -> Float[Tensor, "*death cause"]:
        """0 for the causes that each death may have, and for the others so little that exp() gives 0."""
        assert self.allowed is not None
        return (~self.allowed[(-1 - cause).clamp(min=0)]).to(self.dtype) * _RULED_OUT

    def from_csmf(self, deaths: Any) -> Bool[Tensor, "*death"]:
        """Whether each death's cause is a draw from its domain's CSMF. `deaths` has `cause` and `domain`."""
        if self.selected is None:
            return torch.ones_like(deaths.cause, dtype=torch.bool)
        return (deaths.cause < 0) | ~self.selected[deaths.domain]

    @property
    def likelihood_axes(self) -> dict[str, tuple[str, ...]]:
        """The axes of each parameter of the likelihood terms."""
        return {name: axes for bound in self.likelihoods for name, axes in bound.axes.items()}

    @property
    def likelihood_values(self) -> dict[str, Tensor]:
        """CAVI's value of each, once it has one."""
        return {name: value for bound in self.likelihoods for name, value in (bound.values or {}).items()}

    def likelihood_scores(self, values: Mapping[str, Tensor], deaths: Any) -> Float[Tensor, "*death cause klass"]:
        """The sum of the likelihood terms, of which there must be one."""
        first, *others = (bound.scores(values, deaths, self.n_causes, self.n_classes) for bound in self.likelihoods)
        return sum(others, first)

    @cached_property
    def any_slab_free(self) -> bool:
        return bool(self.slab_free.any())

    @cached_property
    def has_symptom_effects(self) -> bool:
        """Whether a symptom's logit differs between deaths of one cause and class."""
        return any(term(self).present() for term in self.known_terms if not term.on_sticks)

    @property
    def has_solved_effects(self) -> bool:
        """Whether CAVI solves for effects on the symptoms in closed form."""
        return self.has_symptom_effects and not self.dense

    @cached_property
    @torch.inference_mode(False)
    def class_used(self) -> Bool[Tensor, "*batch cause klass"]:
        return torch.arange(self.n_classes, device=self.device) < self.class_count[..., None]

    @cached_property
    @torch.inference_mode(False)
    def log_class_used(self) -> Float[Tensor, "*batch cause klass"]:
        return (~self.class_used).to(self.dtype) * IMPOSSIBLE

    @cached_property
    @torch.inference_mode(False)
    def smallest(self) -> Variances:
        """The floors of the learned variances."""
        stick, profile = (
            floor * tree.in_level.sum(0) / (tree.length @ tree.in_level)
            for floor, tree in ((_STICK_FLOOR, self.domain_tree), (_PROFILE_FLOOR, self.cause_tree))
        )
        return Variances(stick, profile, torch.full_like(self.variances.effect, _EFFECT_FLOOR))

    @cached_property
    @torch.inference_mode(False)
    def pattern_log_prior(self) -> Float[Tensor, "*cause pattern"]:
        """Of the `slab_patterns`, with each level's rho integrated out."""
        assert self.slab_patterns is not None
        if (odds := self.stand_ins.get("slab")) is not None:
            return ((odds * self.slab_free[:, None]).T @ self.slab_patterns.T).log_softmax(-1)
        free = self.domain_tree.in_level * self.slab_free[:, None]
        counts = torch.stack([self.slab_patterns @ free, (1 - self.slab_patterns) @ free], dim=-1)
        after, before = (
            beta.lgamma().sum(-1) - beta.sum(-1).lgamma() for beta in (self.slab_prior + counts, self.slab_prior)
        )
        return (after - before).sum(-1)

    def feasible(self, variances: Variances) -> Variances:
        """These variances, lifted to their floors where they are learned, and replaced where they are fixed."""
        return Variances(*map(torch.where, self.learned, map(torch.maximum, variances, self.smallest), self.variances))

    @property
    def stick_used(self) -> Bool[Tensor, "*batch cause stick"]:
        """A cause with K classes breaks its stick K - 1 times."""
        return self.class_used[..., 1:]


class Observations(NamedTuple):
    """Deaths in input order. `answers` is X*: +1 yes, -1 no, 0 missing.

    An unknown `cause` is -1, or -1 - n if it lies in the n-th of `Spec.allowed`.
    `covariates` has the `Spec.n_terms` coded ones, then the columns that any likelihood terms read.
    """

    answers: Int8[Tensor, "death symptom"]
    domain: Int[Tensor, "death"]
    stratum: Int[Tensor, "death"]
    cause: Int[Tensor, "death"]
    covariates: Float[Tensor, "death term"]

    def take(self, rows: Tensor) -> Observations:
        return Observations(*(column[rows] for column in self))

    def split(self, size: int) -> list[Observations]:
        return [Observations(*part) for part in zip(*(column.split(size) for column in self), strict=True)]

    def tallies(self, dtype: torch.dtype) -> Float[Tensor, "2 symptom"]:
        """How many say yes, and how many answer. In parts, since torch counts in a copy eight times the size."""
        parts = (torch.stack([part > 0, part != 0]).sum(1) for part in self.answers.split(_TALLIED_ROWS))
        return torch.stack(list(parts)).sum(0).to(dtype)
