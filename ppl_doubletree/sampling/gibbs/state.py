"""Where each chain stands. A leading axis holds the chains, which may each read a data set of their own."""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Bool, Float, Int
from torch import Tensor

from ppl_doubletree.model.diffusion import path_sum
from ppl_doubletree.model.spec import Spec, Variances
from ppl_doubletree.model.terms import term_sites, terms_of


class Chains(NamedTuple):
    """The parameters. The deaths' causes and classes, and the Pólya-Gamma draws, live for one step only.

    The effects are laid out as in CAVI's `State`, and have size zero where they are off. `swapped` marks the causes
    whose last two classes have changed places an odd number of times.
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
    swapped: Bool[Tensor, "chain cause"]

    @property
    def variances(self) -> Variances:
        return Variances(self.stick_variance, self.profile_variance, self.effect_variance)

    def stick_logit(self, spec: Spec) -> Float[Tensor, "chain domain cause stick"]:
        return path_sum(spec.domain_tree, self.slab[..., None] * self.stick_increment)

    def effects(self, spec: Spec) -> dict[str, Tensor]:
        """Each term's effect, by its name."""
        sites = term_sites(spec, self.shared_effect, self.tree_effect, self.weight_effect)
        return {term.name: term.effect(sites) for term in terms_of(spec)}


class Assigned(NamedTuple):
    """One chunk's draw of Y and Z."""

    cause: Int[Tensor, "chain block death"]
    klass: Int[Tensor, "chain block death"]
