"""Where each chain stands. A leading axis holds the chains, which may each read a data set of their own."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int, Int8
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.model.diffusion import Moments, path_sum
from ppl_doubletree.model.spec import Spec, Variances
from ppl_doubletree.model.terms import term_sites, terms_of


class Chains(NamedTuple):
    """The parameters. The deaths' causes and classes, and the Pólya-Gamma draws, live for one step only.

    The effects are laid out as in CAVI's `State`, and have size zero where they are off. `swapped` marks the causes
    whose classes have been renumbered an odd number of times. `sites` has the values of a changed model's new sites
    and of the likelihood terms' parameters, and `priors` what they imply for the closed forms: see `changed`.
    """

    csmf: Float[Tensor, "chain domain stratum cause"]
    profile_logit: Float[Tensor, "chain cause klass symptom"]
    slab: Float[Tensor, "chain domain_node cause"]
    stick_increment: Float[Tensor, "chain domain_node cause stick"]
    shared_effect: Float[Tensor, "chain symptom feature"]
    tree_effect: Float[Tensor, "chain cause_edge symptom term"]
    weight_effect: Float[Tensor, "chain cause stick term"]
    stick_variance: Float[Tensor, "chain domain_level"]
    profile_variance: Float[Tensor, "chain cause_level"]
    effect_variance: Float[Tensor, "chain effect"]
    class_count: Int[Tensor, "chain cause"]
    swapped: Bool[Tensor, "chain cause"]
    sites: dict[str, Tensor]
    priors: dict[str, Tensor]

    def map(self, function: Callable[..., Tensor], *others: Chains) -> Chains:
        """`function` of each tensor, and of the same one in the `others`."""

        def apply(first: Any, *rest: Any) -> Any:
            if isinstance(first, Tensor):
                return function(first, *rest)
            return {name: function(value, *(other[name] for other in rest)) for name, value in first.items()}

        return Chains._make(map(apply, self, *others))

    @property
    def variances(self) -> Variances:
        return Variances(self.stick_variance, self.profile_variance, self.effect_variance)

    @property
    def class_used(self) -> Bool[Tensor, "chain cause klass"]:
        return torch.arange(self.profile_logit.shape[2], device=self.csmf.device) < self.class_count[..., None]

    def stick_logit(self, spec: Spec) -> Float[Tensor, "chain domain cause stick"]:
        return path_sum(spec.domain_tree, self.slab[..., None] * self.stick_increment)

    def effects(self, spec: Spec) -> dict[str, Tensor]:
        """Each term's effect, by its name."""
        sites = term_sites(spec, self.shared_effect, self.tree_effect, self.weight_effect)
        return {term.name: term.effect(sites) for term in terms_of(spec)}

    def profile_prior(self, spec: Spec) -> Moments:
        """The mean at each leaf of the cause tree, and the variance of each node's increment."""
        return self._prior("profile", spec.cause_tree.node_variance(self.profile_variance), spec.n_causes)

    def stick_prior(self, spec: Spec) -> Moments:
        """The mean and the variance of each increment on the domain tree, where it is switched on."""
        variance = spec.domain_tree.node_variance(self.stick_variance)
        return self._prior("stick", variance, variance.shape[1])

    def _prior(self, name: str, built_in: Float[Tensor, "chain node"], means: int) -> Moments:
        if f"{name}_mean" in self.priors:
            return moments(self.priors, name)
        return Moments(built_in.new_zeros(len(built_in), means, 1, 1), built_in[..., None, None])


def moments(priors: Mapping[str, Tensor], name: str) -> Moments:
    return Moments(priors[f"{name}_mean"], priors[f"{name}_variance"])


class Assigned(NamedTuple):
    """One chunk's draw of Y and Z."""

    cause: Int[Tensor, "chain block death"]
    klass: Int[Tensor, "chain block death"]


class Rows(NamedTuple):
    """The deaths of all chunks, one after another. Padding has weight 0."""

    answers: Int8[Tensor, "data death symptom"]
    domain: Int[Tensor, "data death"]
    covariates: Float[Tensor, "data death term"]
    weight: Float[Tensor, "data death"]

    @classmethod
    def of(cls, chunks: Sequence[Chunk]) -> Rows:
        parts = [
            (chunk.answers, chunk.domain.expand_as(chunk.rows), chunk.covariates, chunk.weight) for chunk in chunks
        ]
        return cls._make(map(in_rows, zip(*parts, strict=True)))


def in_rows(by_chunk: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1, 2) for part in by_chunk], dim=1)
