"""Log-likelihoods of labelled deaths from fits that never saw their causes."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from ppl_doubletree.cavi.schedule.stages import FittedBatch, Schedule, solve
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.summaries import log_likelihoods, single, summarise
from ppl_doubletree.model.conditional import cause_counts
from ppl_doubletree.model.devices import converted
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.robust.coding import LevelCoding
from ppl_doubletree.robust.members import FittedModel, fit_dependence
from ppl_doubletree.robust.regression import fit_regression

MOST_FOLDS = 3
_ENOUGH_HELD_OUT = 2000  # deaths, after which no further fold is fitted
FEWEST_HELD_OUT = 20
_LARGEST_SHARE = 0.8
_CLASS_TOLERANCE, _DEPENDENCE_TOLERANCE = 1e-5, 1e-3
_MOST_RESTARTS = 2


class HeldOut(NamedTuple):
    """One held-out domain or fold, and the deaths that its members were fitted to.

    The members score the answers alone, and `terms` is what any likelihood terms add. The rows are positions among the
    labelled deaths.
    """

    log_likelihood: Float[Tensor, "death cause member"]
    deaths: Observations
    training: Observations
    training_counts: Float[Tensor, "domain stratum cause"]
    terms: Float[Tensor, "death cause"]
    fold: int
    rows: Int[np.ndarray, "death"]
    training_rows: Int[np.ndarray, "training"]


class Others(NamedTuple):
    """A fold's log-likelihoods under the dependence and the regression (0 if absent), and the first's fit."""

    log_likelihood: Float[Tensor, "death cause 2"]
    dependence: State | None


class Folds:
    """The labelled deaths that are held out in turn. With too few of them there are no folds."""

    def __init__(self, labelled: Observations, most: int, seed: int) -> None:
        generator, device = np.random.default_rng([seed, 1]), labelled.cause.device
        self._rows = np.arange(len(labelled.cause))
        if len(self._rows) > most:
            self._rows = np.sort(generator.permutation(len(self._rows))[:most])
            labelled = labelled.take(torch.tensor(self._rows, device=device))
        self._unit, fold, self.by_domain = _partition(to_numpy(labelled.domain), generator)
        masks = [fold == number for number in range(fold.max() + 1)]
        self._masks = masks[: 1 + int(np.searchsorted(np.cumsum([mask.sum() for mask in masks]), _ENOUGH_HELD_OUT))]
        self._labelled = labelled

    def by_classes(self, spec: Spec, schedule: Schedule) -> list[Float[Tensor, "death cause 2"]]:
        """Each fold's log-likelihoods under the latent classes: of the answers, and what any likelihood terms add."""
        size, found = self._labelled.answers.numel(), []
        dtype, together = spec.rough_dtype, max(spec.plan.batch_answers // size, 1)
        if spec.likelihoods:  # their code has the fit's own precision, and one set of values at a time
            dtype, together = spec.dtype, 1
        rough, labelled = converted((replace(spec, slab_patterns=None), self._labelled), dtype)
        settings = replace(schedule.settings, restarts=min(schedule.settings.restarts, _MOST_RESTARTS))
        quiet = Schedule(schedule.options, settings, None)
        for first in range(0, len(self._masks), together):
            self._tell(schedule, first)
            hidden = torch.tensor(np.stack(self._masks[first : first + together]), device=spec.device)
            datasets = [labelled._replace(cause=labelled.cause.masked_fill(mask, -1)) for mask in hidden]
            solution = solve(rough, datasets, quiet.loosened(_CLASS_TOLERANCE))[0]
            for number, deaths in enumerate(datasets):
                whole = log_likelihoods(single(solution.stage, number), solution.state.member(number))
                terms = _term_evidence(solution, deaths) if spec.likelihoods else torch.zeros_like(whole)
                found.append(torch.stack([whole - terms, terms], dim=-1))
        return converted(found, spec.dtype)

    def by_others(self, spec: Spec, dependence: Spec | None, schedule: Schedule, coding: LevelCoding) -> list[Others]:
        found = []
        for number, mask in enumerate(self._masks):
            self._tell(schedule, number)
            training, held, state = self._take(~mask), self._take(mask), None
            scores = spec.csmf_prior.new_zeros(len(held.cause), spec.n_causes, 2)
            if dependence is not None:
                quiet = schedule._replace(progress=None).loosened(_DEPENDENCE_TOLERANCE)
                state = fit_dependence(dependence, training, quiet)[0]
                scores[..., 0] = FittedModel.of_dependence(dependence, state).log_likelihood(held)
            if schedule.options.conditional:
                regression = fit_regression(spec, coding.for_regression(training))
                scores[..., 1] = regression.log_likelihood(coding.for_regression(held))
            found.append(Others(scores, state))
        return found

    def units(self, spec: Spec, by_classes: list[Tensor], by_others: list[Others]) -> list[HeldOut]:
        units = []
        for fold, (mask, first, others) in enumerate(zip(self._masks, by_classes, by_others, strict=True)):
            training, scores = self._take(~mask), torch.cat([first[..., :1], others.log_likelihood], dim=-1)
            counts = cause_counts(spec, training)
            for unit in np.unique(self._unit[mask]):
                held = mask & (self._unit == unit)
                within = torch.tensor(np.flatnonzero(held[mask]), device=spec.device)
                rows = self._rows[held], self._rows[~mask]
                units.append(
                    HeldOut(scores[within], self._take(held), training, counts, first[within, :, 1], fold, *rows)
                )
        return units

    def _take(self, mask: Bool[np.ndarray, "death"]) -> Observations:
        return self._labelled.take(torch.tensor(np.flatnonzero(mask), device=self._labelled.cause.device))

    def _tell(self, schedule: Schedule, fold: int) -> None:
        if schedule.progress:
            kind = "domains" if self.by_domain else "deaths"
            schedule.progress(f"Tuning on held-out {kind}: {fold + 1} of {len(self._masks)}")


def _term_evidence(solution: FittedBatch, deaths: Observations) -> Float[Tensor, "held cause"]:
    """Of the deaths that a fit of one fold had no causes for."""
    stage, held = single(solution.stage, 0), deaths.take(deaths.cause < 0)
    model = FittedModel.of_classes(
        stage.spec, summarise(stage, solution.state, solution.runs[-1].classes, deaths, None)
    )
    model = model._replace(
        effects={**model.effects, **{name: (value, value) for name, value in stage.spec.likelihood_values.items()}}
    )
    evidence = model.profile.new_empty(len(held.cause), stage.spec.n_causes)
    for domain in held.domain.unique().tolist():
        evidence[held.domain == domain] = model.term_evidence(held.take(held.domain == domain), domain)
    return evidence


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
