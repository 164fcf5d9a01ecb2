"""Log-likelihoods of labelled deaths from fits that never saw their causes."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from ppl_doubletree.cavi.stages import BATCH_ANSWERS, Schedule, solve
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.summaries import log_likelihoods, single
from ppl_doubletree.model.conditional import cause_counts
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.robust.members import Part, fit_dependence
from ppl_doubletree.robust.regression import fit_regression

MOST_DEATHS = 30_000  # a sample of this many labelled deaths is enough to tune on
MOST_FOLDS = 3
_ENOUGH_HELD_OUT = 2000  # deaths, after which no further fold is fitted
FEWEST_HELD_OUT = 20
_LARGEST_SHARE = 0.8
_CLASS_TOLERANCE, _DEPENDENCE_TOLERANCE = 1e-5, 1e-3
_MOST_RESTARTS = 2


class HeldOut(NamedTuple):
    """One held-out domain or fold, and the deaths that its members were fitted to."""

    log_likelihood: Float[Tensor, "death cause member"]
    deaths: Observations
    training: Observations
    training_counts: Float[Tensor, "domain stratum cause"]
    dependence: State | None


def held_out_units(
    spec: Spec, dependence: Spec | None, labelled: Observations, schedule: Schedule
) -> tuple[list[HeldOut], bool]:
    """Each unit's log-likelihoods, and whether the units are domains. With too few labelled deaths there are none."""
    generator = np.random.default_rng([schedule.settings.seed, 1])
    if len(labelled.cause) > MOST_DEATHS:
        kept = np.sort(generator.permutation(len(labelled.cause))[:MOST_DEATHS])
        labelled = labelled.take(torch.tensor(kept, device=spec.device))
    unit, fold, by_domain = _partition(labelled.domain.cpu().numpy(), generator)
    masks = [torch.tensor(fold == number, device=spec.device) for number in range(fold.max() + 1)]
    masks = masks[: 1 + int(np.searchsorted(np.cumsum([int(mask.sum()) for mask in masks]), _ENOUGH_HELD_OUT))]
    together = max(BATCH_ANSWERS // labelled.answers.numel(), 1)
    units = []
    for first in range(0, len(masks), together):
        if schedule.progress:
            schedule.progress(f"Tuning on held-out {'domains' if by_domain else 'deaths'}: {first + 1} of {len(masks)}")
        batch = masks[first : first + together]
        for mask, latent in zip(batch, _latent_class_scores(spec, labelled, batch, schedule), strict=True):
            training, held = labelled.take(~mask), labelled.take(mask)
            second, third, state = latent * 0, latent * 0, None
            if dependence is not None:
                quiet = schedule._replace(progress=None).loosened(_DEPENDENCE_TOLERANCE)
                state = fit_dependence(dependence, training, quiet)[0]
                second = Part.of_dependence(dependence, state).log_likelihood(held)
            if schedule.options.conditional:
                third = fit_regression(spec, training).log_likelihood(held)
            scores, counts = torch.stack([latent, second, third], dim=-1), cause_counts(spec, training)
            owner = torch.tensor(unit, device=spec.device)[mask]
            units += [
                HeldOut(scores[owner == own], held.take(owner == own), training, counts, state)
                for own in owner.unique()
            ]
    return units, by_domain


def _partition(
    domain: Int[np.ndarray, "death"], generator: np.random.Generator
) -> tuple[Int[np.ndarray, "death"], Int[np.ndarray, "death"], bool]:
    """Each death's unit and fold; fold -1 is never held out. Many domains share a few folds, but are scored apart."""
    sizes = np.bincount(domain)
    usable = np.flatnonzero((sizes >= FEWEST_HELD_OUT) & (sizes <= _LARGEST_SHARE * len(domain)))
    if len(usable) >= 2:
        fold_of = np.full(len(sizes), -1)
        fold_of[usable] = generator.permutation(len(usable)) % MOST_FOLDS
        return domain, fold_of[domain], True
    if len(domain) < 2 * FEWEST_HELD_OUT:
        return domain, np.full(len(domain), -1), False
    fold = generator.permutation(len(domain)) % MOST_FOLDS
    return fold, fold, False


def _latent_class_scores(
    spec: Spec, labelled: Observations, masks: list[Bool[Tensor, "death"]], schedule: Schedule
) -> list[Float[Tensor, "held_out cause"]]:
    datasets = [labelled._replace(cause=labelled.cause.masked_fill(mask, -1)) for mask in masks]
    settings = replace(schedule.settings, restarts=min(schedule.settings.restarts, _MOST_RESTARTS))
    solution = solve(spec, datasets, Schedule(schedule.options, settings, None).loosened(_CLASS_TOLERANCE))[0]
    return [log_likelihoods(single(solution.stage, n), solution.state.member(n)) for n in range(len(masks))]
