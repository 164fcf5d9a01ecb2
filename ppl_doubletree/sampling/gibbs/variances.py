"""The prior variances, where they have a prior of their own in place of their empirical-Bayes values."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.model.diffusion import clade_sum, path_sum
from ppl_doubletree.model.randomness import from_seed
from ppl_doubletree.model.spec import WEIGHT, Spec, TreeTensors
from ppl_doubletree.sampling.gibbs.effects import coefficients, effect_lengths
from ppl_doubletree.sampling.gibbs.gaussians import leaf_precision
from ppl_doubletree.sampling.gibbs.state import Chains
from ppl_doubletree.sampling.gibbs.variates import normal


def draw_answer_variances(spec: Spec, chains: Chains, prior: Sequence[float]) -> Chains:
    """tau*, and the variances of the effects on symptoms. The increments are first drawn, given the leaves."""
    tree, logit = spec.cause_tree, chains.profile_logit.flatten(2)
    variance = tree.node_variance(chains.profile_variance)[..., None]
    increments = normal(logit.new_empty(len(logit), len(tree.length), logit.shape[2])) * variance.sqrt()
    pull = leaf_precision(tree, chains.profile_variance) @ (logit - path_sum(tree, increments))
    increments += variance * clade_sum(tree, pull)
    profile = _by_level(tree, increments, torch.ones_like(increments), prior)

    effects = coefficients(chains)
    runs, variances = effect_lengths(spec, chains), chains.effect_variance.clone()
    for (kind, lengths), part in zip(runs, effects.split([len(lengths) for _, lengths in runs], dim=-1), strict=True):
        if len(lengths):
            variances[:, kind] = _draw(prior, (part**2 / lengths).sum((1, 2)), part[0].numel(), lengths.mean())
    return chains._replace(
        profile_variance=torch.where(spec.learned.profile, profile, chains.profile_variance),
        effect_variance=torch.where(spec.learned.effect, variances, chains.effect_variance),
    )


def draw_weight_variances(spec: Spec, chains: Chains, prior: Sequence[float]) -> Chains:
    """tau, from the increments that are switched on; and the variance of the effects on class weights."""
    used = (chains.slab[..., None] * spec.stick_used).flatten(2)
    stick = _by_level(spec.domain_tree, chains.stick_increment.flatten(2), used, prior)
    effect, variances = chains.weight_effect, chains.effect_variance.clone()
    if spec.weight_effects:
        variances[:, WEIGHT] = _draw(prior, (effect**2).sum((1, 2, 3)), effect[0].numel(), 1)
    return chains._replace(
        stick_variance=torch.where(spec.learned.stick, stick, chains.stick_variance),
        effect_variance=torch.where(spec.learned.effect, variances, chains.effect_variance),
    )


def _by_level(
    tree: TreeTensors, increments: Float[Tensor, "chain node entry"], used: Tensor, prior: Sequence[float]
) -> Float[Tensor, "chain level"]:
    squares = (increments**2 * used).sum(2) / tree.length @ tree.in_level
    return _draw(prior, squares, used.sum(2) @ tree.in_level, tree.length @ tree.in_level / tree.in_level.sum(0))


def _draw(prior: Sequence[float], squares: Tensor, count: Tensor | int, length: Tensor | int) -> Tensor:
    """The prior is InverseGamma(shape, scale) for the variance on an edge of the average `length`."""
    shape, scale = prior
    gamma = from_seed(torch._standard_gamma, torch.full_like(squares, shape) + count / 2)
    return (scale / length + squares / 2) / gamma
