"""Logistic stick-breaking, written as a set of yes/no questions that each class answers."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import logsigmoid

_CERTAIN = 50.0  # a logit that stands for infinity


def stick_signs(n_classes: int, like: Tensor) -> Float[Tensor, "klass stick"]:
    """Class k says no (-1) to the sticks before it and yes (+1) to its own; it never reaches (0) the later ones."""
    shape = (n_classes, n_classes - 1)
    return 2 * torch.eye(*shape, dtype=like.dtype, device=like.device) - like.new_ones(shape).tril()


def log_class_weights(
    logit: Float[Tensor, "*batch stick"], class_used: Bool[Tensor, "*#batch klass"]
) -> Float[Tensor, "*batch klass"]:
    """log lambda from eta. The last class in use takes the rest of the stick, and unused ones get -inf."""
    signs = stick_signs(class_used.shape[-1], logit)
    asked = signs.abs() * class_used[..., None, 1:]
    return (logsigmoid(signs * logit[..., None, :]) * asked).sum(-1).masked_fill(~class_used, -torch.inf)


def to_stick_logits(log_weight: Float[Tensor, "*batch klass"]) -> Float[Tensor, "*batch stick"]:
    """eta from log lambda. A stick with nothing left to break gets 0."""
    later = log_weight.flip(-1).logcumsumexp(-1).flip(-1)[..., 1:]
    return (log_weight[..., :-1] - later).nan_to_num(0.0, _CERTAIN, -_CERTAIN)
