"""The variational parameters that all deaths share. A leading batch axis holds restarts or replicates."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.model.spec import Spec, Variances
from ppl_doubletree.model.terms import n_features, term_sites


class State(NamedTuple):
    """q(pi), q(s, alpha), q(rho), q(gamma), the effects and the prior variances. Fields from `csmf` on are positive.

    The Gaussians describe increments on the nodes of a tree; those of alpha are conditional on s = 1.
    `_mean` and `_sigma2` are q's mu and sigma^2. The shared effects are those of each term's `features`, in turn.
    An extension that is switched off has tensors of size zero. So have the `SUMMED_FIELDS` of separate indicators.
    """

    slab_logit: Float[Tensor, "batch domain_node cause"]
    stick_mean: Float[Tensor, "batch domain_node cause stick"]
    profile_mean: Float[Tensor, "batch cause_node klass symptom"]
    shared_effect_mean: Float[Tensor, "batch symptom feature"]
    tree_effect_mean: Float[Tensor, "batch cause_node-1 symptom term"]
    weight_effect_mean: Float[Tensor, "batch cause stick term"]
    tilt_linear: Float[Tensor, "batch domain cause stick"]
    stick_kl: Float[Tensor, "batch cause"]
    csmf: Float[Tensor, "batch domain stratum cause"]
    slab_rate: Float[Tensor, "batch domain_level cause 2"]
    stick_sigma2: Float[Tensor, "batch domain_node cause stick"]
    profile_sigma2: Float[Tensor, "batch cause_node klass symptom"]
    shared_effect_sigma2: Float[Tensor, "batch symptom feature"]
    tree_effect_sigma2: Float[Tensor, "batch cause_node-1 symptom term"]
    weight_effect_sigma2: Float[Tensor, "batch cause stick term"]
    tilt_precision: Float[Tensor, "batch domain cause stick"]
    stick_logit_sigma2: Float[Tensor, "batch domain cause stick"]
    stick_tau: Float[Tensor, "batch domain_level"]
    profile_tau: Float[Tensor, "batch cause_level"]
    effect_tau: Float[Tensor, "batch effect"]

    def map(self, function: Callable[[Tensor], Tensor]) -> State:
        return State(*map(function, self))

    def effects(self, spec: Spec, part: str) -> dict[str, Tensor]:
        """The "mean" or "sigma2" of each site that the terms add, by its name in the Pyro model."""
        return term_sites(spec, *(getattr(self, f"{name}_effect_{part}") for name in ("shared", "tree", "weight")))

    @property
    def sums_indicators(self) -> bool:
        return self.tilt_linear.shape[1] > 0

    @property
    def taus(self) -> Variances:
        return Variances(self.stick_tau, self.profile_tau, self.effect_tau)

    def with_taus(self, taus: Variances) -> State:
        return self._replace(stick_tau=taus.stick, profile_tau=taus.profile, effect_tau=taus.effect)

    def member(self, index: int) -> State:
        """One member, as a batch of one."""
        return self.map(lambda field: field[index : index + 1])


N_SIGNED = State._fields.index("csmf")
SUMMED_FIELDS = ("tilt_linear", "tilt_precision", "stick_logit_sigma2", "stick_kl")


def blank_state(spec: Spec, batch: int) -> State:
    """Step 0: equal class weights, even odds on every slab and symptom, and little variance."""
    domain_nodes, cause_nodes = len(spec.domain_tree.length), len(spec.cause_tree.length)
    causes, symptoms, sticks = spec.n_causes, spec.n_symptoms, spec.n_classes - 1
    shapes = {
        "stick": (domain_nodes, causes, sticks),
        "profile": (cause_nodes, spec.n_classes, symptoms),
        "shared_effect": (symptoms, n_features(spec)),
        "tree_effect": (cause_nodes - 1, symptoms, spec.n_terms * (spec.symptom_effects == "tree")),
        "weight_effect": (causes, sticks, spec.n_terms * spec.weight_effects),
    }
    fields = {f"{name}_mean": spec.csmf_prior.new_zeros(batch, *shape) for name, shape in shapes.items()}
    fields |= {f"{name}_sigma2": spec.csmf_prior.new_full((batch, *shape), 1e-2) for name, shape in shapes.items()}
    fields |= {name: spec.csmf_prior.new_zeros(batch, 0) for name in SUMMED_FIELDS}
    later_classes = spec.class_count[..., None] - torch.arange(1, spec.n_classes, device=spec.device)
    fields["stick_mean"][:, 0] = -later_classes.clamp(min=1).to(spec.dtype).log()
    return State(
        slab_logit=spec.csmf_prior.new_zeros(batch, domain_nodes, causes),
        csmf=spec.csmf_prior.repeat(batch, 1, 1, 1),
        slab_rate=spec.slab_prior[:, None].repeat(batch, 1, causes, 1),
        **{f"{name}_tau": tau.repeat(batch, 1) for name, tau in spec.feasible(spec.variances)._asdict().items()},
        **fields,
    )
