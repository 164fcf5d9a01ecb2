"""Covariates' effects on the symptoms, shared by the causes or shrunk along their tree, and on the class weights."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from jaxtyping import Float, Int
from torch import Tensor, einsum

from ppl_doubletree.model.diffusion import Moments, Quadratic, beyond, clade_sum, plus, solve
from ppl_doubletree.model.spec import COVARIATE_TREE
from ppl_doubletree.model.terms.base import Normal, Term


class _ByCause(Term):
    reads = "covariates"

    def shift(self, effect: Tensor, draw: Any, cause: Int[Tensor, "*death"], deaths: Any) -> Tensor:
        return einsum("...jp,...p->...j", effect[draw, cause], deaths.covariates[..., : self.spec.n_terms])


class SymptomCovariates(_ByCause):
    name, variance = "covariate_effect", "covariate"
    axes: ClassVar = {
        "shared_effect": "symptom | term",
        "effect_increment": "cause_edge symptom | term",
        name: "cause symptom term",
    }

    def present(self) -> bool:
        return self.spec.symptom_effects != "none"

    def sample(self, normal: Normal) -> dict[str, Tensor]:
        sd = self.spec.variances.effect.sqrt()
        sites = {"shared_effect": normal("shared_effect", sd[self.kind])}
        if self.spec.symptom_effects == "tree":
            edge_sd = sd[COVARIATE_TREE] * self.spec.cause_tree.length[1:, None, None].sqrt()
            sites["effect_increment"] = normal("effect_increment", edge_sd)
        return sites

    def effect(self, sites: Mapping[str, Tensor]) -> Float[Tensor, "draw cause symptom term"]:
        shared = sites["shared_effect"][:, None].expand(-1, self.spec.n_causes, -1, -1)
        return shared + self.departures(sites["effect_increment"]) if "effect_increment" in sites else shared

    def departures(self, below_root: Float[Tensor, "draw cause_edge *rest"]) -> Float[Tensor, "draw cause *rest"]:
        """Each cause's departure from the shared effects."""
        return einsum("cu,bu...->bc...", self.spec.cause_tree.ancestry[:, 1:], below_root)

    def lengths(self) -> Float[Tensor, "feature"]:
        return self.spec.csmf_prior.new_ones(self.spec.n_terms)

    def features(self, deaths: Any) -> Float[Tensor, "*death 1 feature"]:
        return deaths.covariates[..., None, : self.spec.n_terms]

    def as_sites(self, shared: Tensor, others: Mapping[str, Tensor]) -> dict[str, Tensor]:
        on_tree = {"effect_increment": others["tree_effect"]} if self.spec.symptom_effects == "tree" else {}
        return {"shared_effect": shared, **on_tree}

    def tree_prior(self, effect_tau: Float[Tensor, "batch effect"]) -> Float[Tensor, "batch cause_node #symptom #term"]:
        """The root's increment is the shared effect, so here its variance is zero."""
        tree = self.spec.cause_tree
        by_edge = (effect_tau[:, COVARIATE_TREE, None] * tree.length[1:])[..., None, None]
        return _with_root(self.spec.prior_variance("tree", by_edge))

    def tree_step(self, effect_tau: Float[Tensor, "batch effect"], leaves: Quadratic, term: int) -> Moments:
        """CAVI's q of one covariate's increments below the root, as (batch, cause_edge, symptom)."""
        tree, prior, centre = self.spec.cause_tree, self.tree_prior(effect_tau), self.spec.prior_mean("tree")
        prior = prior[..., term % prior.shape[-1]]
        centre = None if centre is None else _with_root(centre)[..., term]
        mean = plus(solve(tree, prior, beyond(tree, centre, leaves)) * prior, centre)
        return Moments(mean[:, 1:], 1 / (clade_sum(tree, leaves.precision)[:, 1:] + 1 / prior[:, 1:]))


def _with_root(below_root: Float[Tensor, "batch cause_edge symptom term"]) -> Tensor:
    return torch.nn.functional.pad(below_root, (0, 0, 0, 0, 1, 0))


class WeightCovariates(_ByCause):
    name, variance, on_sticks = "weight_effect", "weight", True
    axes: ClassVar = {name: "cause | stick term"}

    def present(self) -> bool:
        return self.spec.weight_effects

    def as_sites(self, shared: Tensor, others: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {self.name: others[self.name]}

    @staticmethod
    def step(prior: Tensor, gram: Float[Tensor, "*batch term term"], linear: Float[Tensor, "*batch term"]) -> Moments:
        """CAVI's q of the effects."""
        gram = gram + torch.diag_embed(prior.reciprocal().expand_as(linear))
        return Moments(torch.linalg.solve_ex(gram, linear[..., None]).result[..., 0], 1 / gram.diagonal(0, -2, -1))
