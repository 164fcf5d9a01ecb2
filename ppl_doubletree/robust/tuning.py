"""What the held-out domains teach: how to weigh the two members, and how each CSMF rule fares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.functional import cross_entropy

from ppl_doubletree.data.metrics import csmf_accuracy
from ppl_doubletree.data.resampling import resample
from ppl_doubletree.robust.folds import HeldOut
from ppl_doubletree.robust.fractions import BAYES, RULES, covariances, estimate, shares, smoothed_mix, total_variation

MARGIN = 0.01  # the gain, in log loss or CSMF accuracy, that it takes to leave the ordinary Bayesian answer
_LARGEST_WEIGHT = 5.0
_RESAMPLES = 120  # over all units
_MOST_WIDENING = 2.0  # of the transfer sd, for a CSMF further from the sources' than the held-out ones were


class Choice(NamedTuple):
    """The best CSMF rule, the `fallback` for deaths more novel than `reach`, and each rule's record.

    Novelty is the total variation from the sources' mix to the Bayesian estimate.
    `error` is the squared error that the model does not account for, as a multiple of the sum of p (1 - p), and
    `distance` the total variation from the sources' mix to the estimate. Both are means over the held-out units.
    """

    best: Float[Tensor, ""]
    fallback: Float[Tensor, ""]
    reach: Float[Tensor, ""]
    accuracy: Float[Tensor, "rule"]
    error: Float[Tensor, "rule"]
    distance: Float[Tensor, "rule"]

    def transfer_error(self, rule: int, distance: Tensor) -> Tensor:
        return self.error[rule] * _widening(distance, self.distance[rule])


def _widening(distance: Tensor, usual: Tensor) -> Tensor:
    return (distance / usual.clamp(min=1e-9)).clamp(1, _MOST_WIDENING) ** 2


def stack(units: Sequence[HeldOut]) -> Float[Tensor, "member"]:
    """The members' weights that minimise the held-out log loss, or (1, 0) if that gains little."""
    scores, priors, causes = [], [], []
    for log_likelihood, cause, training_counts in units:
        seen = training_counts[cause] > 0
        mix = smoothed_mix(torch.bincount(cause, minlength=len(training_counts)).to(training_counts.dtype))
        scores.append((log_likelihood - log_likelihood.amax(1, keepdim=True))[seen])
        priors.append(mix.log().expand(int(seen.sum()), -1))
        causes.append(cause[seen])
    score, prior, cause = map(torch.cat, (scores, priors, causes))
    plain = score.new_tensor([1.0, 0.0])
    if len(cause) < 2:
        return plain

    def losses(weights: Tensor) -> Float[Tensor, "death"]:
        return cross_entropy(score @ weights + prior, cause, reduction="none")

    def with_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        gradient, loss = torch.func.grad_and_value(lambda weights: losses(weights).mean())(score.new_tensor(values))
        return float(loss), gradient.cpu().numpy().astype(float)

    best = score.new_tensor(minimize(with_gradient, [0.25, 0.25], jac=True, bounds=[(0, _LARGEST_WEIGHT)] * 2).x)
    gain = losses(plain) - losses(best)
    return best if float(gain.mean()) > max(2 * float(gain.std()) / len(gain) ** 0.5, MARGIN) else plain


def choose_rules(
    units: Sequence[HeldOut],
    weights: Float[Tensor, "member"],
    dirichlet: Float[Tensor, "cause"],
    allowed: Sequence[int],
    seed: int,
) -> Choice:
    """Try every rule on each unit as it is, and redrawn to Dirichlet(1) cause mixes.

    A rule must beat the first of `allowed` on the redrawn mixes, where guessing the usual mix does not pay.
    """
    generator, times = np.random.default_rng([seed, 2]), max(_RESAMPLES // len(units), 2)
    accuracies, errors, distances, novelties = [], [], [], []
    for scores, cause, training_counts in units:
        codes, log_likelihood, source_mix = cause.cpu().numpy(), scores @ weights, smoothed_mix(training_counts)
        drawn = [resample(codes, generator) for _ in range(times)]
        copies = weights.new_tensor(np.array([np.bincount(rows, minlength=len(codes)) for rows in drawn]))
        copies = torch.cat([torch.ones_like(copies[:1]), copies])
        truth = shares(copies.new_zeros(len(copies), len(dirichlet)).index_add_(1, cause, copies))
        for rule in RULES:
            found = estimate(rule, log_likelihood, copies, source_mix, dirichlet)
            if rule == BAYES:
                novelties.append(total_variation(found.mean, source_mix).max())
            kinds = zip(*(own.cpu().split([1, times]) for own in (found.mean, truth)), strict=True)
            accuracies.append([csmf_accuracy(*pair) for pair in kinds])
            mean, (known_causes, unknown_causes) = found.mean[0], covariances(rule, log_likelihood, found)
            # The truth here is the deaths' own mix, so the sampling of deaths is no part of the error.
            excess = (mean - truth[0]).square().sum() - (unknown_causes - known_causes).trace()
            errors.append(excess / (mean * (1 - mean)).sum())
            distances.append(total_variation(mean, source_mix))

    natural, redrawn = weights.new_tensor(accuracies).view(len(units), len(RULES), 2).mean(0).T
    error, distance = (torch.stack(own).view(len(units), -1) for own in (errors, distances))
    eligible = [rule for rule in allowed if bool(redrawn[rule] > redrawn[allowed[0]] + MARGIN)] or allowed[:1]
    return Choice(
        best=weights.new_tensor(max(eligible, key=lambda rule: float(natural[rule] + redrawn[rule]))),
        fallback=weights.new_tensor(allowed[0]),
        reach=torch.stack(novelties).max(),
        accuracy=natural,
        error=(error / _widening(distance, distance.mean(0))).mean(0).clamp(min=0),
        distance=distance.mean(0),
    )
