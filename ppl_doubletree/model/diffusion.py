"""Gaussian increments that add up along a tree. Tensors have the axes (batch, node or leaf, anything)."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.model.spec import TreeTensors


class Moments(NamedTuple):
    """The mean and variance of a logit under q."""

    mean: Tensor
    variance: Tensor


class Quadratic(NamedTuple):
    """What the deaths say about a logit x under the quadratic bound: linear * x - precision * x^2 / 2."""

    precision: Tensor
    linear: Tensor


def path_sum(tree: TreeTensors, on_nodes: Float[Tensor, "batch node *rest"]) -> Float[Tensor, "batch leaf *rest"]:
    """For each leaf, the sum over its ancestors."""
    return _apply(tree.ancestry, on_nodes)


def clade_sum(tree: TreeTensors, on_leaves: Float[Tensor, "batch leaf *rest"]) -> Float[Tensor, "batch node *rest"]:
    """For each node, the sum over the leaves below it."""
    return _apply(tree.ancestry.T, on_leaves)


def solve(tree: TreeTensors, variance: Float[Tensor, "batch node *#rest"], leaves: Quadratic) -> Tensor:
    """Maximise the leaves' evidence plus the increments' N(0, variance) log priors, in one pass up and one down.

    Returns each increment divided by its variance, which stays defined where a variance is zero.
    """
    precision, linear = (
        part.new_zeros(len(part), len(tree.length), *part.shape[2:]).index_copy_(1, tree.leaves, part)
        for part in leaves
    )
    messages = []
    for nodes, parents in reversed(tree.generations):
        own = precision.index_select(1, nodes)
        damping = (own * variance.index_select(1, nodes)).add_(1)
        message = Quadratic(own / damping, linear.index_select(1, nodes) / damping)
        precision.index_add_(1, parents, message.precision)
        linear.index_add_(1, parents, message.linear)
        messages.append(message)
    pull = torch.zeros_like(linear)
    pull[:, 0] = linear[:, 0] / (1 + precision[:, 0] * variance[:, 0])
    value = pull * variance
    for (nodes, parents), message in zip(tree.generations, reversed(messages), strict=True):
        above = value.index_select(1, parents)
        own = torch.addcmul(message.linear, message.precision, above, value=-1)
        pull.index_copy_(1, nodes, own)
        value.index_copy_(1, nodes, above.addcmul_(own, variance.index_select(1, nodes)))
    return pull


def posterior(
    tree: TreeTensors, variance: Float[Tensor, "batch node *#rest"], leaves: Quadratic
) -> tuple[Float[Tensor, "batch *rest"], Moments, Moments]:
    """The log evidence, and the exact margins of the increments and of the leaves' values."""
    shape = torch.broadcast_shapes(variance.shape[2:], leaves.linear.shape[2:])
    precision, linear = (
        part.new_zeros(len(part), len(tree.length), *shape).index_copy_(1, tree.leaves, part.expand(-1, -1, *shape))
        for part in leaves
    )
    for nodes, parents in reversed(tree.generations):
        own = precision.index_select(1, nodes)
        damping = (own * variance.index_select(1, nodes)).add_(1)
        precision.index_add_(1, parents, own.div_(damping))
        linear.index_add_(1, parents, linear.index_select(1, nodes).div_(damping))
    # Given its parent's value x, a node's value has the mean keep * x + shift, and the variance spread.
    keep = (precision * variance).add_(1).reciprocal_()
    spread = variance * keep
    shift = linear * spread
    log_evidence = torch.addcmul(keep.log(), linear, shift).sum(1) / 2
    above = Moments(torch.zeros_like(keep), torch.zeros_like(keep))
    for nodes, parents in tree.generations:
        factor = keep.index_select(1, parents)
        above.mean.index_copy_(
            1, nodes, shift.index_select(1, parents).addcmul_(factor, above.mean.index_select(1, parents))
        )
        inherited = above.variance.index_select(1, parents)
        above.variance.index_copy_(1, nodes, spread.index_select(1, parents).addcmul_(factor.square_(), inherited))

    def given(factor: Tensor, shift: Tensor, spread: Tensor, mean: Tensor, variance: Tensor) -> Moments:
        return Moments(torch.addcmul(shift, factor, mean), torch.addcmul(spread, factor * factor, variance))

    at_leaves = (own.index_select(1, tree.leaves) for own in (keep, shift, spread, *above))
    return log_evidence, given(keep - 1, shift, spread, *above), given(*at_leaves)


def _apply(matrix: Float[Tensor, "out in"], values: Float[Tensor, "batch in *rest"]) -> Tensor:
    product = torch.bmm(matrix.expand(len(values), -1, -1), values.flatten(2))
    return product.view(len(values), len(matrix), *values.shape[2:])
