"""Step 3: the prior variances, by empirical Bayes."""

import torch
from torch import Tensor

from ppl_doubletree.cavi.class_weights import increments, slab_probability
from ppl_doubletree.cavi.diffusion import path_sum
from ppl_doubletree.cavi.state import Evidence, State
from ppl_doubletree.cavi.symptom_effects import shared_groups
from ppl_doubletree.model.problem import COVARIATE_TREE, WEIGHT, Spec

SMALLEST_VARIANCE = 1e-6


def update_stick_tau(spec: Spec, state: State) -> State:
    """tau, together with q(alpha | s = 0), which follows it. The paper's step has the same fixed point, but crawls."""
    tree, slab = spec.domain_tree, slab_probability(spec, state)
    squares = (torch.addcmul(state.stick_variance, state.stick_mean, state.stick_mean).sum(-1) * slab).sum(-1)
    count = slab.sum(-1) @ tree.in_level * (spec.n_classes - 1)
    return state._replace(
        stick_tau=_mean(squares / tree.length @ tree.in_level, count, spec.learned.stick, state.stick_tau)
    )


def rescale_sticks(spec: Spec, state: State, evidence: Evidence) -> State:
    """Stretch each level's increments, and its tau with them, by the factor that suits the deaths best.

    This leaves every KL term as it was. Step 3 alone nears a small tau ever more slowly; this gets there geometrically.
    """
    tree, (precision, linear) = spec.domain_tree, evidence
    mean, variance = (
        path_sum(tree, part[:, :, None] * tree.in_level[..., None, None]) for part in increments(spec, state)
    )
    residual = torch.addcmul(linear, precision, mean.sum(2), value=-1)
    noise = (precision[:, :, None] * variance).sum((1, 3, 4))
    mean, precision, residual = mean.transpose(1, 2).flatten(2), precision.flatten(1)[:, None], residual.flatten(1)
    gram = (mean * precision) @ mean.mT
    # The absolute row sums bound the Gram matrix, so all levels can move at once and the ELBO still cannot fall.
    change = ((mean @ residual[..., None])[..., 0] - noise) / (gram.abs().sum(-1) + noise + 1e-12)
    lowest = (SMALLEST_VARIANCE / state.stick_tau).sqrt().clamp_(max=1)
    factor = torch.maximum(change.clamp_(-0.5, 1) * spec.learned.stick + 1, lowest)
    by_node = factor[:, tree.level, None, None]
    return state._replace(
        stick_mean=state.stick_mean * by_node,
        stick_variance=state.stick_variance * by_node**2,
        stick_tau=state.stick_tau * factor**2,
    )


def update_profile_tau(spec: Spec, state: State) -> State:
    """tau*."""
    tree = spec.cause_tree
    squares = torch.addcmul(state.profile_variance, state.profile_mean, state.profile_mean).mean((2, 3))
    total = squares / tree.length @ tree.in_level
    return state._replace(profile_tau=_mean(total, tree.in_level.sum(0), spec.learned.profile, state.profile_tau))


def update_symptom_effect_tau(spec: Spec, state: State) -> State:
    members, lengths = shared_groups(spec)
    total = (state.shared_effect_mean**2 + state.shared_effect_variance).mean(1) / lengths @ members
    count = members.sum(0)
    if spec.symptom_effects == "tree":
        squares = (state.tree_effect_mean**2 + state.tree_effect_variance).mean((2, 3))
        total[:, COVARIATE_TREE] = (squares / spec.cause_tree.length[1:]).mean(1)
        count[COVARIATE_TREE].fill_(1)
    return state._replace(effect_tau=_mean(total, count, spec.learned.effect, state.effect_tau))


def update_weight_effect_tau(spec: Spec, state: State) -> State:
    squares = (state.weight_effect_mean**2 + state.weight_effect_variance).flatten(1)
    count = torch.zeros_like(state.effect_tau)
    count[:, WEIGHT].fill_(squares.shape[1])
    return state._replace(effect_tau=_mean(squares.sum(1, keepdim=True), count, spec.learned.effect, state.effect_tau))


def _mean(total: Tensor, count: Tensor, learned: Tensor, current: Tensor) -> Tensor:
    return torch.where(learned & (count > 1e-12), (total / count).clamp(min=SMALLEST_VARIANCE), current)
