"""Gaussian increments that add up along a tree. Tensors have the axes (batch, node or leaf, anything)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.model.spec import TreeTensors

_NO_VARIANCE = 1e-6  # the closed forms divide by it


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
    return along_second_axis(tree.ancestry, on_nodes)


def clade_sum(tree: TreeTensors, by_leaf: Float[Tensor, "batch leaf *rest"]) -> Float[Tensor, "batch node *rest"]:
    """For each node, the sum over the leaves below it."""
    return along_second_axis(tree.ancestry.T, by_leaf)


def on_leaves(tree: TreeTensors, leaves: Moments) -> Moments:
    """A prior on the increments under which the leaves, on the first axis, are independent and have these moments."""
    inner = leaves.mean.new_zeros(len(tree.length), *leaves.mean.shape[1:])
    mean = inner.index_copy(0, tree.leaves, leaves.mean)
    return Moments(mean, (inner + _NO_VARIANCE).index_copy(0, tree.leaves, leaves.variance))


def beyond(tree: TreeTensors, prior_mean: Float[Tensor, "batch node *#rest"] | None, leaves: Quadratic) -> Quadratic:
    """The evidence about the increments' departures from their prior means."""
    if prior_mean is None:
        return leaves
    return Quadratic(leaves.precision, leaves.linear - leaves.precision * path_sum(tree, prior_mean))


def plus(value: Tensor, prior_mean: Tensor | None, weight: Tensor | float = 1) -> Tensor:
    """`value` + `weight` * `prior_mean`, at no cost where the prior is centred on 0."""
    return value if prior_mean is None else value + weight * prior_mean


class Message(NamedTuple):
    """What one generation's clades say about their parents' values, once their own increments are integrated out.

    Given its parent's value x, a node's value has the mean `keep` * x + `variance` * `linear`.
    """

    precision: Tensor
    linear: Tensor
    keep: Tensor
    variance: Tensor


def upward(tree: TreeTensors, variance: Float[Tensor, "batch node *#rest"], leaves: Quadratic) -> list[Message]:
    """Each generation's message, the root's first, where the increments have N(0, variance) priors."""
    sizes = [1, *(len(generation.parents) for generation in tree.generations)]
    variances = variance.index_select(1, tree.by_depth).split(sizes, 1)
    precisions, linears = (
        torch.cat([part, torch.zeros_like(part[:, :1])], 1).index_select(1, tree.leaf_number).split(sizes, 1)
        for part in leaves
    )
    messages: list[Message] = []
    for depth in reversed(range(len(sizes))):
        precision, linear = precisions[depth], linears[depth]
        if messages:
            precision = along_second_axis(tree.generations[depth].family, messages[-1].precision).add_(precision)
            linear = along_second_axis(tree.generations[depth].family, messages[-1].linear).add_(linear)
        keep = (precision * variances[depth]).add_(1).reciprocal_()
        messages.append(Message(precision * keep, linear * keep, keep, variances[depth]))
    return messages[::-1]


def solve(tree: TreeTensors, variance: Float[Tensor, "batch node *#rest"], leaves: Quadratic) -> Tensor:
    """Maximise the leaves' evidence plus the increments' N(0, variance) log priors, in one pass up and one down.

    Returns each increment divided by its variance, which stays defined where a variance is zero.
    """
    root, *messages = upward(tree, variance, leaves)
    pulls, value = [root.linear], root.linear * root.variance
    for generation, message in zip(tree.generations, messages, strict=True):
        value = value.index_select(1, generation.parents)
        pulls.append(torch.addcmul(message.linear, message.precision, value, value=-1))
        if message is not messages[-1]:
            value.addcmul_(pulls[-1], message.variance)
    return torch.cat(pulls, 1).index_select(1, tree.places)


def log_evidence(messages: list[Message]) -> Float[Tensor, "batch *rest"]:
    """The log of the leaves' evidence, averaged over the prior."""
    first, *others = (
        message.keep.log().addcdiv_(message.linear.square().mul_(message.variance), message.keep).sum(1)
        for message in messages
    )
    return sum(others, first) / 2


def expectations(
    tree: TreeTensors, messages: list[Message], average: Callable[[Tensor], Tensor], prior_mean: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The `average` of the posterior mean and mean square of each increment, and then of each leaf's value.

    With a `prior_mean`, the messages are those of the evidence `beyond` it.
    """
    root = messages[0]
    value = increment = Moments(root.linear * root.variance, root.variance * root.keep)
    found, first, inherited = [], 0, root.linear
    for generation, message in zip((None, *tree.generations), messages, strict=True):
        if generation is not None:
            above = Moments(*(part.index_select(1, generation.parents) for part in value))
            mean = torch.addcmul(message.linear, message.precision, above.mean, value=-1).mul_(message.variance)
            spread = message.variance * message.keep
            increment = Moments(mean, torch.addcmul(spread, (1 - message.keep).square_(), above.variance))
            value = Moments(above.mean + mean, spread.addcmul_(message.keep.square(), above.variance))
        pair = [increment, value]
        if prior_mean is not None:
            nodes = tree.by_depth[first : (first := first + increment.mean.shape[1])]
            centre = prior_mean.index_select(1, nodes)
            inherited = centre + (0 if generation is None else inherited.index_select(1, generation.parents))
            pair = [Moments(m.mean + shift, m.variance) for m, shift in zip(pair, (centre, inherited), strict=True)]
        parts = (part for m in pair for part in (m.mean, torch.addcmul(m.variance, m.mean, m.mean)))
        found.append(torch.stack([average(part) for part in parts]))
    mean, square, leaf_mean, leaf_square = torch.cat(found, 2).index_select(2, tree.places)
    return mean, square, leaf_mean.index_select(1, tree.leaves), leaf_square.index_select(1, tree.leaves)


def along_second_axis(matrix: Float[Tensor, "out in"], values: Float[Tensor, "batch in *rest"]) -> Tensor:
    product = torch.bmm(matrix.expand(len(values), -1, -1), values[..., None].flatten(2))
    return product.view(len(values), len(matrix), *values.shape[2:])
