"""Step 3: the prior variances, by empirical Bayes."""

import torch
from torch import Tensor

from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.class_weights import slab_probability
from ppl_doubletree.cavi.updates.symptom_effects import shared_groups
from ppl_doubletree.model.spec import COVARIATE_TREE, WEIGHT, Spec


def update_stick_tau(spec: Spec, state: State) -> State:
    """tau, together with q(alpha | s = 0), which follows it. The paper's step has the same fixed point, but crawls."""
    tree, slab = spec.domain_tree, slab_probability(spec, state)
    squares = (torch.addcmul(state.stick_sigma2, state.stick_mean, state.stick_mean).sum(-1) * slab).sum(-1)
    count = slab.sum(-1) @ tree.in_level * (spec.n_classes - 1)
    total = squares / tree.length @ tree.in_level
    return _learn(spec, state, "stick", total, count)


def update_profile_tau(spec: Spec, state: State) -> State:
    """tau*."""
    tree = spec.cause_tree
    squares = torch.addcmul(state.profile_sigma2, state.profile_mean, state.profile_mean).mean((2, 3))
    total = squares / tree.length @ tree.in_level
    return _learn(spec, state, "profile", total, tree.in_level.sum(0))


def update_symptom_effect_tau(spec: Spec, state: State) -> State:
    members, lengths = shared_groups(spec)
    total = (state.shared_effect_mean**2 + state.shared_effect_sigma2).mean(1) / lengths @ members
    count = members.sum(0)
    if spec.symptom_effects == "tree":
        squares = (state.tree_effect_mean**2 + state.tree_effect_sigma2).mean((2, 3))
        total[:, COVARIATE_TREE] = (squares / spec.cause_tree.length[1:]).mean(1)
        count[COVARIATE_TREE].fill_(1)
    return _learn(spec, state, "effect", total, count)


def update_weight_effect_tau(spec: Spec, state: State) -> State:
    squares = (state.weight_effect_mean**2 + state.weight_effect_sigma2).flatten(1)
    count = torch.zeros_like(state.effect_tau)
    count[:, WEIGHT].fill_(squares.shape[1])
    return _learn(spec, state, "effect", squares.sum(1, keepdim=True), count)


def _learn(spec: Spec, state: State, kind: str, total: Tensor, count: Tensor) -> State:
    """Set the variances of one kind to their mean squares, unless they are fixed or govern nothing."""
    learned, floor, current = (getattr(variances, kind) for variances in (spec.learned, spec.smallest, state.taus))
    return state._replace(
        **{f"{kind}_tau": torch.where(learned & (count > 1e-12), floor.maximum(total / count), current)}
    )
