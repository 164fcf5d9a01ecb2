"""How a researcher's Pyro model differs from the built-in one, found by running both.

The sites that differ, and the new ones, fall into blocks that are independent under the prior. Every other site keeps
its built-in prior, and so each method's closed form.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyro
import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import Dirichlet, Independent, Normal, biject_to

from ppl_doubletree.model.generative import generative_model
from ppl_doubletree.model.prior_trace import SUMMED_SITES, Model, PriorTrace
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.model.spec import Observations, Spec, Variances
from ppl_doubletree.model.terms import terms_of

CSMFS, CLASS_WEIGHTS, PROFILES, EFFECTS = "CSMFs", "class weights", "profiles", "effects on the symptoms"
CLASS_COUNTS, LIKELIHOODS = "numbers of classes", "likelihood terms"
SECOND_STAGE = frozenset({CSMFS, CLASS_WEIGHTS})  # the parts that unlabelled deaths inform under the cut

_TRIALS = 2


def parts_by_site(spec: Spec) -> dict[str, str]:
    """The part of the model that each built-in site belongs to."""
    return {
        "csmf": CSMFS,
        "extra_classes": CLASS_COUNTS,
        **dict.fromkeys(("slab_rate", "slab", "stick_increment"), CLASS_WEIGHTS),
        **dict.fromkeys(("profile_increment", "profile_logit"), PROFILES),
        **{name: CLASS_WEIGHTS if term.on_sticks else EFFECTS for term in terms_of(spec) for name in term.axes},
        **dict.fromkeys(spec.likelihood_axes, LIKELIHOODS),
    }


class UnconstrainedTrace(PriorTrace):
    """A run in which `free(name, shape)` gives each unknown on the real line, or None to leave it to `values`.

    A site is mapped to its support as it is reached, since that may depend on earlier sites.
    """

    def __init__(
        self,
        model: Model,
        spec: Spec,
        observations: Observations,
        free: Callable[[str, torch.Size], Tensor | None],
        values: Mapping[str, Tensor] = {},
    ) -> None:
        self._free, self.log_jacobians = free, list[Tensor]()
        # A guide may call this from a model of its own, which must not take these sites for its own.
        with pyro.validation_enabled(False), pyro.poutine.block():
            super().__init__(model, spec, observations, values)

    def _pyro_sample(self, site: Any) -> None:
        super()._pyro_sample(site)
        if site["name"] in self.sites and site["name"] not in SUMMED_SITES and not site["is_observed"]:
            transform = biject_to(site["fn"].support)
            if (free := self._free(site["name"], transform.inverse_shape(site["fn"].shape()))) is not None:
                site["value"] = transform(free)
                if site["value"] is not free:
                    self.log_jacobians.append(transform.log_abs_det_jacobian(free, site["value"]).sum())

    def unconstrained(self, name: str) -> Tensor:
        return biject_to(self.sites[name]["fn"].support).inv(self.sites[name]["value"])

    def family(self, name: str) -> Any:
        """A site's distribution without its `to_event`, or None if a handler has scaled or masked it."""
        site = self.sites[name]
        prior = site["fn"]
        while isinstance(prior, Independent):
            prior = prior.base_dist
        return prior if site["mask"] is None and not torch.is_tensor(site["scale"]) and site["scale"] == 1 else None


@dataclass(frozen=True)
class Block:
    """Sites that are tied together by the prior, and independent of all others. A point holds its `unknowns`.

    Of its `sites`, those in `changed` are built in but have another prior or formula, and those in `added` are new.
    Those in `conjugate` are built in, Gaussian or Dirichlet given the others, and read by no prior.
    `unknowns` has the unconstrained shape of each continuous one. A built-in site that is not among them is discrete,
    or is a function of them. `parts` says what the block is about: CSMFS, PROFILES and so on.
    """

    model: Model
    spec: Spec
    observations: Observations
    sites: tuple[str, ...]
    changed: tuple[str, ...]
    added: tuple[str, ...]
    conjugate: tuple[str, ...]
    parts: frozenset[str]
    unknowns: Mapping[str, torch.Size]
    placeholders: Mapping[str, Tensor]  # for the model's other unknowns, so that a run draws no random number

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.unknowns.values()))

    def without(self, names: Iterable[str]) -> Block:
        """The block with these `conjugate` sites left to their closed forms. `log_prior` then integrates them out."""
        dropped = set(names)
        return replace(
            self,
            sites=tuple(name for name in self.sites if name not in dropped),
            unknowns={name: shape for name, shape in self.unknowns.items() if name not in dropped},
        )

    def joined(self, other: Block) -> Block:
        """One block for both, as is needed where a likelihood ties them together."""
        names = ("sites", "changed", "added", "conjugate", "parts", "unknowns")
        ours, theirs = ([getattr(block, name) for name in names] for block in (self, other))
        both = (a + b if isinstance(a, tuple) else a | b for a, b in zip(ours, theirs, strict=True))
        return replace(self, **dict(zip(names, both, strict=True)))

    def split(self, point: Float[Tensor, "*batch unknown"]) -> dict[str, Tensor]:
        """Each unknown's share of a point, still unconstrained."""
        shares = point.split([math.prod(shape) for shape in self.unknowns.values()], dim=-1) if self.unknowns else ()
        named = zip(self.unknowns.items(), shares, strict=True)
        return {name: share.reshape((*point.shape[:-1], *shape)) for (name, shape), share in named}

    def run(self, point: Float[Tensor, "unknown"]) -> UnconstrainedTrace:
        """The model at a point. Its `values` and distributions are differentiable, and `torch.vmap` batches them."""
        free = self.split(point)
        return UnconstrainedTrace(
            self.model, self.spec, self.observations, lambda name, _: free.get(name), self.placeholders
        )

    def log_prior(self, run: UnconstrainedTrace) -> Float[Tensor, ""]:
        """The density of the point behind `run`. The terms of "slab" and "extra_classes" are left to the caller."""
        counted = [name for name in self.sites if name not in SUMMED_SITES]
        terms = [run.log_prob(name).sum() for name in counted if not run.sites[name]["infer"].get("_deterministic")]
        return sum([*terms, *run.log_jacobians], self.spec.csmf_prior.new_zeros(()))

    def point(self, values: Mapping[str, Tensor] = {}) -> Float[Tensor, "unknown"]:
        """The point at which the unknowns have these values. Any others are drawn from their priors."""
        others = {name: value for name, value in self.placeholders.items() if name not in self.unknowns}
        run = UnconstrainedTrace(self.model, self.spec, self.observations, lambda *_: None, {**others, **values})
        shares = (run.unconstrained(name).flatten() for name in self.unknowns)
        return torch.cat([self.spec.csmf_prior.new_zeros(0), *shares])


def find_blocks(model: Model | None, spec: Spec, observations: Observations, also: Iterable[str] = ()) -> list[Block]:
    """The blocks that differ from the built-in model, or hold a site in `also`. `model` must pass `check_model`."""
    model, parts, also = model or generative_model, parts_by_site(spec), set(also)
    # At other variances, a prior that only happens to equal the built-in one shows that it does not follow them.
    probed = replace(spec, variances=Variances(*(1.37 * variance for variance in spec.variances)))
    with seeded(0, spec.device), torch.no_grad():
        trials = [_probe(model, probed, observations) for _ in range(_TRIALS)]
    run, changed = trials[0][0], set().union(*(differing for _, differing, _ in trials))
    readers = {name: set().union(*(found[name] for _, _, found in trials)) for name in run.latent}

    def is_conjugate(name: str) -> bool:
        family = Dirichlet if name == "csmf" else Normal
        sums = {reader for reader in readers[name] if run.sites[reader]["is_observed"] and reader in parts}
        has_closed_form = name in parts and name != "slab_rate" and parts[name] != LIKELIHOODS
        return (
            has_closed_form and type(run.family(name)).__name__ == family.__name__ and readers[name] <= sums - changed
        )

    groups = [{name} for name in run.sites if name != "stick_logit"]
    for name, reading in readers.items():
        tied = [group for group in groups if group & {name, *reading}]
        groups = [*(group for group in groups if group not in tied), set().union(*tied)]
    blocks = []
    for sites in sorted(([name for name in run.sites if name in group] for group in groups), key=sorted):
        if any(name in changed or name in also or name not in parts for name in sites):
            block = Block(
                model=model,
                spec=spec,
                observations=observations,
                sites=tuple(sites),
                changed=tuple(name for name in sites if name in changed),
                added=tuple(name for name in sites if name not in parts),
                conjugate=tuple(name for name in sites if name in readers and is_conjugate(name)),
                parts=frozenset(parts[name] for name in sites if name in parts),
                unknowns={name: run.unconstrained(name).shape for name in sites if name in readers},
                placeholders={name: run.values[name] for name in readers},
            )
            blocks.append(block)
    return blocks


def _probe(
    model: Model, spec: Spec, observations: Observations
) -> tuple[UnconstrainedTrace, set[str], dict[str, set[str]]]:
    """A run at a random point, the built-in sites that differ there, and the sites that read each unknown."""
    point: dict[str, Tensor] = {}

    def at_point(name: str, shape: torch.Size) -> Tensor:
        return point.setdefault(name, torch.rand(shape, dtype=spec.dtype, device=spec.device) - 0.5)

    run, readers = UnconstrainedTrace(model, spec, observations, at_point), {}
    for name in run.latent:
        before = point.pop(name)
        moved = UnconstrainedTrace(model, spec, observations, at_point)
        point[name] = before
        readers[name] = {other for other in run.sites.keys() - {name, "stick_logit"} if _differ(other, run, moved)}
    built_in = UnconstrainedTrace(generative_model, spec, observations, lambda *_: None)
    shared = {name: value for name, value in run.values.items() if name in built_in.latent}
    shared = {name: value for name, value in shared.items() if value.shape == built_in.values[name].shape}
    built_in = UnconstrainedTrace(generative_model, spec, observations, lambda *_: None, shared)
    names = (run.sites.keys() & built_in.sites.keys()) - {"stick_logit"}
    return run, {name for name in names if _differ(name, run, built_in)}, readers


def _differ(name: str, first: PriorTrace, second: PriorTrace) -> bool:
    def marks(run: PriorTrace) -> list[Tensor]:
        site = run.sites[name]
        return [site["fn"].probs] if name in SUMMED_SITES else [site["value"], run.log_prob(name)]

    return first.sites[name]["is_observed"] != second.sites[name]["is_observed"] or any(
        one.shape != other.shape or not torch.allclose(one, other.to(one.dtype), rtol=0, atol=0, equal_nan=True)
        for one, other in zip(marks(first), marks(second), strict=True)
    )
