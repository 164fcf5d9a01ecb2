"""How far a target's answers are from any that a mix of the sources' causes would give. It takes no labels.

Under a change of cause mix alone, the target's mean answers are a mix of the causes' means in the sources, whatever
the model. What the nearest such mix leaves over is sampling noise, or else a change in reporting.
"""

from __future__ import annotations

from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int, Int8
from scipy.optimize import nnls
from torch import Tensor

from ppl_doubletree.model.packing import all_to_numpy
from ppl_doubletree.model.spec import Observations, centred_answers

_SPARE_FEATURES = 20  # beyond the number of cells. Products of two answers make up the number
_FEWEST_IN_CELL = 5
_LEAST_ASKED = 0.1  # the share of deaths that must have a feature, on both sides, for it to count
_RIDGE = 0.01  # on the features' variances, so that one very rare symptom cannot dominate
_BORROWED_DEATHS = 10  # of the sources' noise, beside the target's own
_STANDARD_ERRORS = 2.0
_ROWS = 8192

Questions = Int[np.ndarray, "symptom"] | None  # a number that only the levels of one question share


class Reference(NamedTuple):
    """The sources' features by cell, which is a cause or a class of one. A missing answer's feature is zero."""

    centre: Float[Tensor, "symptom"]
    sizes: Float[Tensor, "cell"]
    mean: Float[Tensor, "cell feature"]
    asked: Float[Tensor, "cell feature"]
    slope: Float[Tensor, "term feature"]
    covariance: Float[Tensor, "feature feature"]


class Shift(NamedTuple):
    """`ratio` is the squared distance over what sampling would give: about 1 with no shift.

    `excess` is the part that is clearly beyond sampling, for each feature and in units of its variance.
    `observed` and `expected` are shares of yes, and `departure` their difference in standard deviations of an answer.
    """

    ratio: float
    excess: float
    observed: Float[np.ndarray, "symptom"]
    expected: Float[np.ndarray, "symptom"]
    departure: Float[np.ndarray, "symptom"]


def reference(labelled: Observations, cells: Float[Tensor, "death cell"], question: Questions = None) -> Reference:
    """By least squares on the deaths' memberships of the cells, and on any covariates."""
    centre = _yes_share(labelled, cells.dtype)
    sizes = cells.sum(0)
    cells = cells[:, sizes >= sizes.max().clamp(max=_FEWEST_IN_CELL)]
    sizes, n_cells = cells.sum(0), cells.shape[1]
    pairs = _pairs(len(centre), n_cells + _SPARE_FEATURES, question)
    # A death's share of a cell weighs it, as if the cell were drawn; the memberships are not regressors.
    mixed = cells.T @ labelled.covariates
    design = torch.cat([cells, labelled.covariates], 1)
    gram = torch.cat([torch.cat([sizes.diag(), mixed], 1), labelled.covariates.T @ design])
    moment = asked = squares = cells.new_zeros(())
    for answers, rows in zip(labelled.answers.split(_ROWS), design.split(_ROWS), strict=True):
        values, present = _features(answers, centre, pairs)
        values = values * rows[:, :n_cells].sum(1, keepdim=True)
        moment, asked = moment + rows.T @ values, asked + rows[:, :n_cells].T @ present
        squares = squares + values.T @ values
    solved = torch.linalg.solve_ex(gram + torch.full_like(gram[0], 1e-3).diag(), moment).result
    covariance = (squares - solved.T @ moment) / (sizes.sum() - n_cells).clamp(min=1)
    return Reference(centre, sizes, solved[:n_cells], asked / sizes[:, None], solved[n_cells:], covariance)


def measure(sources: Reference, target: Observations, question: Questions = None) -> Shift:
    """The target's deaths are read once. The rest is small, and is done on the host."""
    n, n_symptoms = len(target.cause), len(sources.centre)
    pairs = _pairs(n_symptoms, sources.mean.shape[1], question)
    total = present = products = sources.centre.new_zeros(())
    for part in target.split(_ROWS):
        values, there = _features(part.answers, sources.centre, pairs)
        values = values - part.covariates @ sources.slope * there
        total, present, products = total + values.sum(0), present + there.sum(0), products + values.T @ values
    read = all_to_numpy([total / n, present / n, products / n, _yes_share(target, total.dtype), *sources])
    mean, asked, squares, observed, centre, sizes, cells, cells_asked, _, covariance = (
        array.astype(float) for array in read
    )
    mix = sizes / sizes.sum()
    kept = (asked > _LEAST_ASKED) & (mix @ cells_asked > _LEAST_ASKED)
    ratio, excess, residual = 1.0, 0.0, np.zeros_like(mean)

    if kept.any():
        within, cells, cells_asked = covariance[kept][:, kept], cells[:, kept], cells_asked[:, kept]
        pull = len(within) / (len(within) + sizes.sum())
        spectrum, axes = np.linalg.eigh((1 - pull) * within + pull * np.diag(within.diagonal()))
        whiten = axes / np.sqrt(spectrum.clip(0) + _RIDGE)
        # A question may be skipped more often here, and how often it would be asked depends on the mix.
        for _ in range(2):
            scale = (mix @ cells_asked).clip(_LEAST_ASKED) / asked[kept]
            gaps = (mean[kept] * scale - cells) @ whiten
            mix = _nearest_mix(gaps, (whiten * (within @ whiten)).sum() / sizes)
        residual[kept] = (mean[kept] * scale - mix @ cells) / (asked[kept] * scale)
        along = np.linalg.qr((gaps[mix > 0][1:] - gaps[mix > 0][0]).T).Q
        across, freedom = whiten - whiten @ along @ along.T, len(within) - along.shape[1]
        here = (squares - np.outer(mean, mean))[kept][:, kept] * np.outer(scale, scale)
        theirs, ours = (float((across * (noise @ across)).sum()) for noise in (within, here))
        if freedom > 0:
            theirs = max(theirs, _RIDGE * freedom)
            ours = (n * ours + _BORROWED_DEATHS * theirs) / (n - 1 + _BORROWED_DEATHS)
            sampling, distance = ours / n + theirs * float(mix**2 @ (1 / sizes)), float(((mix @ gaps) ** 2).sum())
            ratio = distance / sampling
            excess = max(distance - sampling * (1 + _STANDARD_ERRORS * (2 / freedom) ** 0.5), 0) / theirs

    departure = residual[:n_symptoms] / np.sqrt(centre * (1 - centre) + _RIDGE)
    return Shift(ratio, excess, observed, (observed - residual[:n_symptoms]).clip(0, 1), departure)


def _yes_share(deaths: Observations, dtype: torch.dtype) -> Float[Tensor, "symptom"]:
    yes, asked = deaths.tallies(dtype)
    return yes / asked.clamp(min=1)


def _pairs(n_symptoms: int, n_features: int, question: Questions) -> list[tuple[int, int]]:
    """The nearest neighbours whose products make up the number of features. Two levels' product is nothing new."""
    neighbours = ((first + gap, first) for gap in range(1, n_symptoms) for first in range(n_symptoms - gap))
    apart = (pair for pair in neighbours if question is None or question[pair[0]] != question[pair[1]])
    return list(islice(apart, max(n_features - n_symptoms, 0)))


def _features(
    answers: Int8[Tensor, "death symptom"], centre: Float[Tensor, "symptom"], pairs: list[tuple[int, int]]
) -> tuple[Float[Tensor, "death feature"], Float[Tensor, "death feature"]]:
    """The centred answers, then the pairs' products; and whether each is there."""
    values, there = centred_answers(answers, centre), (answers != 0).to(centre.dtype)
    if not pairs:
        return values, there
    first, second = torch.tensor(pairs, device=answers.device).T
    values, there = (torch.cat([part, part[:, first] * part[:, second]], 1) for part in (values, there))
    return values, there


def _nearest_mix(
    gaps: Float[np.ndarray, "cell feature"], noise: Float[np.ndarray, "cell"]
) -> Float[np.ndarray, "cell"]:
    """The mix of the gaps that is shortest once their squared errors, `noise`, are taken off.

    Left on, they would reward spreading the mix over many cells. A penalised solution, rescaled, is the exact one.
    """
    spectrum, axes = np.linalg.eigh(gaps @ gaps.T - np.diag(noise))
    matrix = np.vstack([(axes * np.sqrt(spectrum.clip(1e-9))).T, np.ones(len(gaps))])
    weights = nnls(matrix, np.eye(len(matrix))[-1], maxiter=100 * len(gaps))[0]
    return weights / weights.sum()
