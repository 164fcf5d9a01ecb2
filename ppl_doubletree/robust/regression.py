"""The posterior mode of the conditional-likelihood term."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.speed import lbfgs
from ppl_doubletree.cavi.speed.lbfgs import Flat
from ppl_doubletree.cavi.updates.divergences import wide
from ppl_doubletree.model.conditional import INTERCEPT_SD, cause_counts, mix_offsets, regressors
from ppl_doubletree.model.devices import converted, eigh
from ppl_doubletree.model.spec import Observations, Spec, marks
from ppl_doubletree.robust.recipe import RECIPE

_DOMAIN_RIDGE = 5.0
_ROWS = 8192
_MOST_STEPS, _STEPS_BETWEEN_CHECKS = 200, 10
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
    dtype, whole = spec.rough_dtype, spec.dtype
    spec, labelled = converted((replace(spec, likelihoods=()), labelled), dtype)
    parts, counts = labelled.split(_ROWS), cause_counts(spec, labelled)
    yes, asked = labelled.tallies(dtype)
    centre = (yes + 0.5) / (asked + 1)
    prior_sd = _prior_sd(spec, parts, centre)

    @lru_cache(None if labelled.answers.numel() <= spec.plan.cache_elements else 0)
    def read(number: int) -> tuple[Tensor, Tensor, Tensor]:
        part = parts[number]
        return regressors(part, centre), mix_offsets(part, counts), marks(part.cause, spec.n_causes, dtype)

    scaled = (read(number)[0] * prior_sd for number in range(len(parts)))
    spectrum, axes = eigh(sum((design.T @ design for design in scaled), centre.new_zeros(())))
    share = (counts.sum((0, 1)) + 1) / len(labelled.cause)
    scale = (1 + spectrum.clamp(min=0)[:, None] * share / 4).rsqrt()
    basis = prior_sd[:, None] * axes

    def log_density(position: Flat) -> tuple[Tensor, Flat]:
        standard = position.view_as(scale) * scale
        total, coefficients = -standard.square().sum(dtype=wide(scale)) / 2, basis @ standard
        slope = torch.zeros_like(scale)
        for design, offsets, cause in map(read, range(len(parts))):
            log_chance = torch.addmm(offsets, design, coefficients).log_softmax(1)
            total += (log_chance * cause).sum(1).sum(dtype=total.dtype)
            slope.addmm_(design.T, cause - log_chance.exp_())
        return total, ((basis.T @ slope - standard) * scale).view(1, -1)

    mode = _climb(log_density, scale.new_zeros(1, scale.numel()))
    return converted(Regression(centre, prior_sd, basis @ (mode.view_as(scale) * scale)), whole)


def _climb(concave: Callable[[Flat], tuple[Tensor, Flat]], position: Flat) -> Flat:
    """A step is kept if it ends higher, or still climbing, which rounding cannot hide. If not, the next is shorter."""
    (height, slope), length = concave(position), position.new_ones(1, 1)
    pairs: deque[tuple[Flat, Flat]] = deque(maxlen=lbfgs.MEMORY)
    for count in range(1, _MOST_STEPS + 1):
        move = length * lbfgs.direction(slope, pairs, Tensor.clone, 1.0)
        new_height, new_slope = concave(position + move)
        pairs.appendleft((move, slope - new_slope))
        keep = (new_height >= height) | (lbfgs.dot(move, new_slope)[0, 0] >= 0)
        position, length = position + move * keep, lbfgs.next_length(length, keep)
        height, slope = torch.where(keep, new_height, height), torch.where(keep, new_slope, slope)
        if count % _STEPS_BETWEEN_CHECKS == 0 and float(slope.abs().max()) < _TOLERANCE:
            break
    return position


def _prior_sd(spec: Spec, parts: list[Observations], centre: Float[Tensor, "symptom"]) -> Float[Tensor, "regressor"]:
    """A symptom that domains report differently, cause for cause, will travel badly, and so is held tighter."""
    gram, moment = centre.new_zeros(()), centre.new_zeros(())
    for part in parts:
        design = torch.cat(
            [marks(part.cause, spec.n_causes, spec.dtype), marks(part.domain, spec.n_domains, spec.dtype)], 1
        )
        gram, moment = gram + design.T @ design, moment + design.T @ regressors(part, centre)[:, : len(centre)]
    ridge = torch.cat([centre.new_full((spec.n_causes,), 1e-3), centre.new_full((spec.n_domains,), _DOMAIN_RIDGE)])
    spread = torch.linalg.solve_ex(gram + ridge.diag(), moment).result[spec.n_causes :].square().sum(0) + 1e-6
    precision = RECIPE.regression_precision * (1 + RECIPE.regression_caution * (spread / spread.mean() - 1))
    others = [RECIPE.regression_precision**-0.5] * spec.n_terms + [INTERCEPT_SD]
    return torch.cat([precision.rsqrt(), centre.new_tensor(others)])
