"""The Gaussian conditionals: along a tree, or with a dense precision."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.model.diffusion import Moments, Quadratic, log_evidence, path_sum, solve, upward
from ppl_doubletree.model.spec import TreeTensors
from ppl_doubletree.sampling.gibbs.variates import FRESH_SHARE, OVERRELAXATION, normal


class JointQuadratic(NamedTuple):
    """Given Pólya-Gamma draws, what the deaths say of a tree's leaves x and of the effects e that shift them:

    linear x - precision x^2 / 2 - x (cross . e) + effect_linear . e - e' gram e / 2
    """

    precision: Float[Tensor, "chain leaf *rest"]
    linear: Float[Tensor, "chain leaf *rest"]
    cross: Float[Tensor, "chain leaf *rest effect"]
    gram: Float[Tensor, "chain *group effect effect"]
    effect_linear: Float[Tensor, "chain *group effect"]

    @classmethod
    def without_effects(cls, leaves: Quadratic, effect: Float[Tensor, "chain *group 0"]) -> JointQuadratic:
        return cls(*leaves, leaves.linear[..., None][..., :0], effect[..., None][..., :0], effect)

    def leaves(self, effect: Float[Tensor, "chain #leaf *#rest effect"]) -> Quadratic:
        """The evidence for the leaves, given the effects."""
        return Quadratic(self.precision, self.linear - (self.cross * effect).sum(-1) if effect.numel() else self.linear)

    def of_effects(self, effect: Float[Tensor, "chain *group effect"]) -> Float[Tensor, "chain *group effect"]:
        """The terms that have no leaf in them."""
        return effect * (self.effect_linear - (self.gram * effect[..., None, :]).sum(-1) / 2)


def around(mean: Float[Tensor, "chain leaf *#rest"], leaves: Quadratic) -> Quadratic:
    """The evidence for the leaves' departures from `mean`."""
    return Quadratic(leaves.precision, leaves.linear - leaves.precision * mean)


def log_marginal(tree: TreeTensors, prior: Moments, leaves: Quadratic) -> Float[Tensor, "chain *rest"]:
    """The log of the evidence's average, where the leaves have the `prior`'s mean and the increments its variance."""
    left = around(prior.mean, leaves)
    return log_evidence(upward(tree, prior.variance, left)) + (prior.mean * (leaves.linear + left.linear)).sum(1) / 2


def posterior_leaves(tree: TreeTensors, variance: Float[Tensor, "chain node *#rest"], leaves: Quadratic) -> Tensor:
    """The leaves' posterior mean, where their prior's is zero."""
    return path_sum(tree, solve(tree, variance, leaves) * variance)


def draw_increments(
    tree: TreeTensors, variance: Float[Tensor, "chain node *#rest"], leaves: Quadratic, spread: float = 1.0
) -> Float[Tensor, "chain node *rest"]:
    """The increments given the leaves' evidence, with their sd times `spread`.

    A draw from the prior, moved by the posterior mean of what it fails to explain, is a draw from the posterior.
    """
    precision, linear = leaves
    prior = normal(linear.new_empty(len(linear), len(tree.length), *linear.shape[2:])).mul_(variance.sqrt() * spread)
    left = linear.addcmul(precision.sqrt(), normal(linear), value=spread)
    left.addcmul_(precision, path_sum(tree, prior), value=-1)
    return prior.addcmul_(solve(tree, variance, Quadratic(precision, left)), variance)


def draw_dense(
    precision: Float[Tensor, "*batch size size"], linear: Float[Tensor, "*batch size"], before: Tensor
) -> Float[Tensor, "*batch size"]:
    """An overrelaxed step from `before`, under N(precision^-1 linear, precision^-1)."""
    lower = torch.linalg.cholesky_ex(precision).L
    white = torch.linalg.solve_triangular(lower, linear[..., None], upper=False).mul_(1 - OVERRELAXATION)
    white.add_(normal(white), alpha=FRESH_SHARE)
    return torch.linalg.solve_triangular(lower.mT, white, upper=True)[..., 0].add(before, alpha=OVERRELAXATION)


def leaf_precision(tree: TreeTensors, by_level: Float[Tensor, "chain level"]) -> Float[Tensor, "chain leaf leaf"]:
    """The prior precision of the leaves' values, with the inner nodes integrated out."""
    return torch.linalg.inv_ex((tree.ancestry * tree.node_variance(by_level)[:, None]) @ tree.ancestry.T).inverse
