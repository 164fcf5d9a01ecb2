"""The answers' log-likelihood, as the engine, the samplers and the marginal model all take it.

With S = +1 for a yes, -1 for a no and 0 for a missing answer, M = |S|, and x the logit of a yes, an answer scores

    M log sigmoid(S x) = S x / 2 + M level,    where level = log sigmoid(x) - x / 2.

CAVI's bound has the same form, with E[x] for x and a lower level. A `level` that is left out is the exact one.
"""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import logsigmoid


def signs_and_mask(answers: Tensor, dtype: torch.dtype) -> Float[Tensor, "*death 2*symptom"]:
    """[S M]."""
    return torch.cat([answers, answers.abs()], dim=-1).to(dtype)


def shared_weights(
    logit: Float[Tensor, "*batch symptom"], level: Float[Tensor, "*batch symptom"] | None = None
) -> Float[Tensor, "*batch 2*symptom"]:
    """Where deaths share their logits: the weights whose product with a death's [S M] is the sum of its scores."""
    return torch.cat([logit / 2, _exact_level(logit) if level is None else level], dim=-1)


def each_answer(logit: Tensor, signs: Tensor, level: Tensor | None = None, asked: Tensor | None = None) -> Tensor:
    """Where they do not: each answer's score, in the shape of `logit`. It overwrites `level`. `asked` is M."""
    asked = signs.abs() if asked is None else asked
    if level is None:  # not in place, which torch.vmap cannot batch
        return torch.addcmul(_exact_level(logit) * asked, logit, signs, value=0.5)
    return level.mul_(asked).addcmul_(logit, signs, value=0.5)


def _exact_level(logit: Tensor) -> Tensor:
    return logsigmoid(logit).sub(logit, alpha=0.5)
