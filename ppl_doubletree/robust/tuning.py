"""What the held-out deaths teach: how to weigh the members."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.functional import cross_entropy

from ppl_doubletree.robust.folds import HeldOut
from ppl_doubletree.robust.fractions import smoothed_mix

MARGIN = 0.01  # the gain in log loss that it takes to leave the latent class model as it is
_UNRIVALLED = 0.85  # the classes' share of the weight
PLAIN = (1.0, 0.0, 0.0)


def stack(units: Sequence[HeldOut]) -> Float[Tensor, "member"]:
    """The members' weights that minimise the held-out log loss, or `PLAIN` if the classes hold as they are.

    The dependence and the regression are too alike to be told apart, and share a weight. An absent member scores 0.
    The weights add up to at most 1, since no new site is easier than the held-out deaths.
    """
    scores, priors, causes = [], [], []
    for unit in units:
        cause, n_causes = unit.deaths.cause, unit.log_likelihood.shape[1]
        seen = unit.training_counts.sum((0, 1))[cause] > 0
        mix = smoothed_mix(torch.bincount(cause, minlength=n_causes).to(unit.log_likelihood.dtype))
        scores.append((unit.log_likelihood - unit.log_likelihood.amax(1, keepdim=True))[seen])
        priors.append(mix.log().expand(int(seen.sum()), -1))
        causes.append(cause[seen])
    score, prior, cause = map(torch.cat, (scores, priors, causes))
    plain = score.new_tensor(PLAIN)
    if len(cause) < 2:
        return plain

    others = score.flatten(0, 1).any(0) * (1 - plain)
    pair = torch.stack([plain, others / others.sum().clamp(min=1)])

    def losses(weights: Tensor) -> Float[Tensor, "death"]:
        return cross_entropy(score @ weights + prior, cause, reduction="none")

    def with_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        gradient, loss = torch.func.grad_and_value(lambda two: losses(two @ pair).mean())(score.new_tensor(values))
        return float(loss), gradient.cpu().numpy().astype(float)

    best = score.new_tensor(minimize(with_gradient, [0.25, 0.25], jac=True, bounds=[(0, 2)] * 2).x) @ pair
    best = best / best.sum().clamp(min=1)
    gain, share = losses(plain) - losses(best), float(best[0] / best.sum().clamp(min=1e-9))
    slight = float(gain.mean()) <= max(2 * float(gain.std()) / len(gain) ** 0.5, MARGIN)
    # Where the others add nothing, the classes are overconfident only because a fold has fewer deaths to learn from.
    return plain if (slight and share > 0.5) or (bool(others.any()) and share > _UNRIVALLED) else best
