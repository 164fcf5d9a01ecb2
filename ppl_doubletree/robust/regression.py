"""The posterior mode of the conditional-likelihood term."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot

from ppl_doubletree.model.conditional import INTERCEPT_SD, cause_counts, cause_logits, regressors
from ppl_doubletree.model.spec import Observations, Spec

PRIOR_PRECISION = 10.0  # of a typical symptom's coefficients
_DOMAIN_RIDGE = 5.0
_ROWS = 8192
_MOST_STEPS = 200
_TOLERANCE = 0.01  # on the gradient, whose unit is about one posterior sd


class Regression(NamedTuple):
    centre: Float[Tensor, "symptom"]
    prior_sd: Float[Tensor, "regressor"]
    coefficients: Float[Tensor, "regressor cause"]

    def log_likelihood(self, deaths: Observations) -> Float[Tensor, "death cause"]:
        """Up to a constant for each death."""
        return torch.cat([regressors(part, self.centre) @ self.coefficients for part in deaths.split(_ROWS)])


def fit_regression(spec: Spec, labelled: Observations) -> Regression:
    """By L-BFGS, in coordinates that make the problem nearly spherical."""
    parts, counts = labelled.split(_ROWS), cause_counts(spec, labelled)
    yes, asked = (
        sum((torch.count_nonzero(test(part.answers), 0) for part in parts), counts.new_zeros(spec.n_symptoms))
        for test in (torch.relu, torch.abs)
    )
    centre = (yes + 0.5) / (asked + 1)
    prior_sd = _prior_sd(spec, parts, centre)

    gram = sum((own.T @ own for own in (regressors(part, centre) * prior_sd for part in parts)), centre.new_zeros(()))
    spectrum, axes = (own.to(spec.device) for own in torch.linalg.eigh(gram.cpu()))  # MPS has no eigh
    share = (counts.sum((0, 1)) + 1) / len(labelled.cause)
    scale = (1 + spectrum.clamp(min=0)[:, None] * share / 4).rsqrt()
    basis = prior_sd[:, None] * axes
    position = torch.zeros_like(scale, requires_grad=True)

    def loss() -> Tensor:
        position.grad = None
        total = (position * scale).square().sum() / 2
        total.backward()
        for part in parts:
            logits = cause_logits(part, centre, counts, basis @ (position * scale))
            own = cross_entropy(logits, part.cause, reduction="sum")
            own.backward()
            total = total.detach() + own.detach()
        return total

    torch.optim.LBFGS(
        [position], max_iter=_MOST_STEPS, tolerance_grad=_TOLERANCE, history_size=10, line_search_fn="strong_wolfe"
    ).step(loss)
    return Regression(centre, prior_sd, basis @ (position.detach() * scale))


def _prior_sd(spec: Spec, parts: list[Observations], centre: Float[Tensor, "symptom"]) -> Float[Tensor, "regressor"]:
    """A symptom that domains report differently, cause for cause, will travel badly, and so is held tighter."""
    gram, moment = centre.new_zeros(()), centre.new_zeros(())
    for part in parts:
        design = torch.cat([one_hot(part.cause, spec.n_causes), one_hot(part.domain, spec.n_domains)], 1).to(spec.dtype)
        gram, moment = gram + design.T @ design, moment + design.T @ regressors(part, centre)[:, : len(centre)]
    ridge = torch.cat([centre.new_full((spec.n_causes,), 1e-3), centre.new_full((spec.n_domains,), _DOMAIN_RIDGE)])
    spread = torch.linalg.solve(gram + ridge.diag(), moment)[spec.n_causes :].square().sum(0) + 1e-6
    precision = PRIOR_PRECISION * (1 + 2 * spread / spread.mean()) / 3
    others = [PRIOR_PRECISION**-0.5] * spec.n_terms + [INTERCEPT_SD]
    return torch.cat([precision.rsqrt(), centre.new_tensor(others)])
