"""Draws from the Gaussian conditionals: along a tree, or with a dense precision."""

from __future__ import annotations

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.model.diffusion import Quadratic, path_sum, solve
from ppl_doubletree.model.spec import TreeTensors
from ppl_doubletree.sampling.gibbs.variates import FRESH_SHARE, OVERRELAXATION, normal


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
