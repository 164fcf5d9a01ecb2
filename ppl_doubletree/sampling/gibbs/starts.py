"""Where the chains begin."""

from __future__ import annotations

from collections.abc import Callable

import torch

from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.class_weights import slab_probability
from ppl_doubletree.cavi.updates.profiles import profile_logits
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.sampling.draws import class_order
from ppl_doubletree.sampling.gibbs.gaussians import leaf_precision
from ppl_doubletree.sampling.gibbs.state import Chains
from ppl_doubletree.sampling.gibbs.variates import dirichlet, normal

_ORIENT_EVERY = 10


def at_cavi(spec: Spec, state: State, count: int) -> Chains:
    """`count` chains at CAVI's means, or one for each member of a batch of that size."""
    chains = Chains(
        csmf=state.csmf / state.csmf.sum(-1, keepdim=True),
        profile_logit=profile_logits(spec, state).mean,
        slab=slab_probability(spec, state).round(),
        stick_increment=state.stick_mean,
        shared_effect=state.shared_effect_mean,
        tree_effect=state.tree_effect_mean,
        weight_effect=state.weight_effect_mean,
        stick_variance=state.stick_tau,
        profile_variance=state.profile_tau,
        effect_variance=state.effect_tau,
        swapped=torch.zeros_like(state.csmf[:, 0, 0], dtype=torch.bool),
    )
    return Chains(*(field.expand(count, *field.shape[1:]).clone() for field in chains))


def scattered(spec: Spec, chains: Chains) -> Chains:
    """Chains that have forgotten CAVI's classes, class weights, indicators, effects and CSMFs.

    A class starts a random step from the mean of its cause's logits, and the CSMFs are uniform on the simplex.
    """
    used = spec.class_used[..., None]
    pooled = (chains.profile_logit * used).sum(2, keepdim=True) / used.sum(1, keepdim=True)
    free = torch.rand_like(chains.slab).round()
    return chains._replace(
        csmf=dirichlet(torch.ones_like(chains.csmf)),
        profile_logit=pooled + normal(chains.profile_logit[:, :1]) / spec.n_symptoms**0.5,
        slab=torch.where(spec.slab_free[:, None], free, chains.slab),
        **{
            name: torch.zeros_like(getattr(chains, name))
            for name in ("stick_increment", "shared_effect", "tree_effect", "weight_effect")
        },
    )


def oriented(spec: Spec, chains: Chains) -> Chains:
    """Each cause's classes, renumbered to resemble those of its relatives in the cause tree. For the warm-up only.

    A cause that has found its classes in another order is in a poor mode, which the swap seldom leaves: its rare
    symptoms have followed its relatives', and so oppose the swap. Probabilities give those symptoms little say.
    """
    used = spec.class_used[..., None]
    profile = chains.profile_logit.sigmoid() * used
    contrast = (profile - profile.sum(2, keepdim=True) / used.sum(1, keepdim=True)) * used
    ties = -leaf_precision(spec.cause_tree, chains.profile_variance)
    ties.diagonal(0, 1, 2).zero_()
    relatives = (ties @ contrast.flatten(2)).view_as(contrast).flatten(0, 1)
    order = class_order(contrast.flatten(0, 1)[None], spec.class_count.repeat(len(contrast))[None], relatives)
    order = order.view(*contrast.shape[:3], 1)
    kept = (order[..., 0] == torch.arange(spec.n_classes, device=spec.device)).all(2)
    return chains._replace(
        profile_logit=chains.profile_logit.take_along_dim(order, dim=2),
        stick_increment=chains.stick_increment * kept[:, None, :, None],
    )


def settled(spec: Spec, chains: Chains, step: Callable[[Chains], Chains], steps: int) -> Chains:
    """Scattered chains, after they have found classes of their own in `steps` steps on the labelled deaths.

    Unlabelled deaths would otherwise seize a class that is still empty.
    """
    chains = scattered(spec, chains)
    for count in range(1, steps + 1):
        chains = step(chains)
        if spec.n_classes > 1 and count % _ORIENT_EVERY == 0:
            chains = oriented(spec, chains)
    return chains
