"""Where the chains begin."""

from __future__ import annotations

from dataclasses import replace

import torch
from jaxtyping import Int
from torch import Tensor

from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.class_weights import slab_probability
from ppl_doubletree.cavi.updates.profiles import profile_logits
from ppl_doubletree.ep.arrangement import can_rearrange, rearranged
from ppl_doubletree.model.randomness import from_seed
from ppl_doubletree.model.spec import Spec, Variances
from ppl_doubletree.model.sticks import log_class_weights
from ppl_doubletree.sampling.draws import class_order
from ppl_doubletree.sampling.gibbs.gaussians import leaf_precision
from ppl_doubletree.sampling.gibbs.kernel import Kernel
from ppl_doubletree.sampling.gibbs.state import Chains
from ppl_doubletree.sampling.gibbs.variates import dirichlet, normal

_ORIENT_EVERY, _CATCHING_UP = 10, 10  # iterations, and moves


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
        class_count=spec.class_count[None],
        swapped=torch.zeros_like(state.csmf[:, 0, 0], dtype=torch.bool),
        sites={name: value[None] for bound in spec.likelihoods for name, value in (bound.values or {}).items()},
        priors={},
    )
    return chains.map(lambda field: field.expand(count, *field.shape[1:]).clone())


def scattered(spec: Spec, chains: Chains) -> Chains:
    """Chains that have forgotten CAVI's classes, class weights, indicators, effects and CSMFs.

    A class starts a random step from the mean of its cause's logits, and the CSMFs are uniform on the simplex.
    """
    used = chains.class_used[..., None]
    pooled = (chains.profile_logit * used).sum(2, keepdim=True) / used.sum(2, keepdim=True)
    free = from_seed(torch.rand_like, chains.slab).round()
    return chains._replace(
        csmf=dirichlet(torch.ones_like(chains.csmf)),
        profile_logit=pooled + normal(chains.profile_logit[:, :1]) / spec.n_symptoms**0.5,
        slab=torch.where(spec.slab_free[:, None], free, chains.slab),
        stick_increment=torch.zeros_like(chains.stick_increment),
        shared_effect=torch.zeros_like(chains.shared_effect),
        tree_effect=torch.zeros_like(chains.tree_effect),
        weight_effect=torch.zeros_like(chains.weight_effect),
    )


def oriented(spec: Spec, chains: Chains) -> Chains:
    """Each cause's classes, renumbered to resemble those of its relatives in the cause tree. For the warm-up only.

    A cause that has found its classes in another order is in a poor mode, which the swap seldom leaves: its rare
    symptoms have followed its relatives', and so oppose the swap. Probabilities give those symptoms little say.
    """
    used = chains.class_used[..., None]
    profile = chains.profile_logit.sigmoid() * used
    contrast = (profile - profile.sum(2, keepdim=True) / used.sum(2, keepdim=True)) * used
    ties = -leaf_precision(spec.cause_tree, chains.profile_variance)
    ties.diagonal(0, 1, 2).zero_()
    relatives = (ties @ contrast.flatten(2)).view_as(contrast).flatten(0, 1)
    order = class_order(contrast.flatten(0, 1)[None], chains.class_count.flatten()[None], relatives)
    return _renumbered(spec, chains, order.view(contrast.shape[:3]))


def by_size(spec: Spec, chains: Chains) -> Chains:
    """Each cause's classes, renumbered from the largest to the smallest. For the warm-up only, where K is sampled.

    A cause uses its first K classes. If a whole clade has its real ones last, none of its causes can drop the others.
    """
    log_weight = log_class_weights(chains.stick_logit(spec), chains.class_used[:, None])
    sizes = (log_weight.exp() * chains.csmf.mean(2)[..., None]).sum(1).masked_fill(~chains.class_used, -1)
    order = sizes.argsort(dim=2, descending=True, stable=True)
    return _renumbered(spec, chains, order)


def best_arranged(kernel: Kernel, chains: Chains) -> Chains:
    """Each chain, after a search of its own among the modes that no step crosses. For the warm-up only."""
    chunks = [chunk._replace(domain=chunk.domain.expand_as(chunk.rows)) for chunk in kernel.chunks]
    found = [
        rearranged(kernel.spec, [chunk.member(place) for chunk in chunks], Variances(*taus), logit[None])
        for place, (logit, *taus) in enumerate(zip(chains.profile_logit, *chains.variances, strict=True))
    ]
    return chains._replace(profile_logit=torch.cat(found), stick_increment=torch.zeros_like(chains.stick_increment))


def _renumbered(spec: Spec, chains: Chains, order: Int[Tensor, "chain cause klass"]) -> Chains:
    kept = (order == torch.arange(spec.n_classes, device=spec.device)).all(2)
    return chains._replace(
        profile_logit=chains.profile_logit.take_along_dim(order[..., None], dim=2),
        stick_increment=chains.stick_increment * kept[:, None, :, None],
    )


def settled(kernel: Kernel, start: Chains, steps: int) -> Chains:
    """Scattered chains, after they have found classes of their own in `steps` steps of the labelled deaths' `kernel`.

    Unlabelled deaths would otherwise seize a class that is still empty. The first chain keeps its `start`, unless K
    is sampled: then the chains begin at the largest K and at the smallest in turn, and stay there for half the steps.
    """
    spec, chains = kernel.spec, scattered(kernel.spec, start)

    def with_first(others: Chains) -> Chains:
        return start.map(lambda first, rest: torch.cat([first[:1], rest[1:]]), others)

    if spec.class_count_prior is not None:
        possible = spec.class_count_prior.nonzero()[:, 0] + 1
        ends = possible[[-1, 0]].repeat(len(chains.csmf))[: len(chains.csmf), None]
        chains = chains._replace(class_count=ends.expand_as(chains.class_count).clone())
    elif kernel.movers:  # they follow every chain, so none can be put back afterwards
        chains = with_first(chains)
    can_orient = spec.n_classes > 1 and not any("class" in axes for axes in spec.likelihood_axes.values())
    early = replace(kernel, counts_classes=False)
    for count in range(1, steps + 1):
        chains = (early if 2 * count <= steps else kernel).step(chains)
        if can_orient and count % _ORIENT_EVERY == 0 and not (kernel.counts_classes and 2 * count > steps):
            chains = (by_size if kernel.counts_classes else oriented)(spec, chains)
            for mover in kernel.movers:  # one that holds the profiles must now catch up with them
                mover.settling = _CATCHING_UP * ("profile_logit" in mover.held)
    if spec.class_count_prior is not None:
        return chains
    chains = chains if kernel.movers else with_first(chains)
    if not (kernel.chunks and can_rearrange(spec)):
        return chains
    for mover in kernel.movers:  # the search reads the built-in priors, and the changed ones must catch up with it
        mover.settling = _CATCHING_UP
    return best_arranged(kernel, chains)
