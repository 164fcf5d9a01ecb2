"""Step 1e under dependence on a few answers, where many labelled deaths share each pattern of a symptom's parents.

A *cell* is a cause, a symptom and one row of its design. It has one bound, whatever the number of its deaths.
"""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ppl_doubletree.cavi.chunks import Cells, Chunk
from ppl_doubletree.cavi.updates.bound import tangent
from ppl_doubletree.cavi.updates.symptom_effects import EffectQuadratic, RowAnswerScores, features
from ppl_doubletree.model.answers import each_answer
from ppl_doubletree.model.diffusion import Moments
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.spec import Spec

FEWEST_IN_CELL = 4  # answers, on average, for cells to be the faster way


def find_cells(spec: Spec, chunk: Chunk) -> Cells | None:
    """For a chunk of one data set's labelled deaths, unless too few of them are alike."""
    design = to_numpy(features(spec, chunk)[0].movedim(-1, 1).flatten(0, 1))
    signs = to_numpy((chunk.answers * (chunk.rows >= 0)[..., None]).flatten(0, 2))
    death, symptom = signs.nonzero()
    pair, rows = to_numpy(chunk.cause).ravel()[death] * spec.n_symptoms + symptom, design[death, symptom]
    order = np.lexsort([signs[death, symptom], *rows.T, pair])
    death, symptom, pair, rows = (column[order] for column in (death, symptom, pair, rows))
    first = np.r_[True, (np.diff(pair) != 0) | np.diff(rows, axis=0).any(1)][: len(pair)]
    if not 0 < (count := first.sum()) * FEWEST_IN_CELL <= len(death):
        return None
    outcome, table = 2 * (first.cumsum() - 1) + (signs[death, symptom] > 0), np.full(signs.shape, 2 * count)
    table[death, symptom] = outcome
    starts = (
        np.searchsorted(outcome, range(2 * count)),
        np.searchsorted(pair[first], range(spec.n_causes * spec.n_symptoms)),
    )
    indices = (torch.tensor(index, device=spec.device) for index in (pair[first], table, death, *starts))
    return Cells(spec.csmf_prior.new_tensor(rows[first]), *indices)


class CellAnswerScores(RowAnswerScores):
    """The answers' part of F_ik^(c), by cells in the chunks that have them."""

    def __call__(self, chunk: Chunk) -> tuple[Tensor, Callable[[Tensor], EffectQuadratic]]:
        cells = chunk.cells
        if cells is None:
            return super().__call__(chunk)
        mean = _logits(cells, cells.design, *self._mean[:2])
        level, curvature = tangent(Moments(mean, _logits(cells, cells.design.square(), *self._variance[:2])))
        no_and_yes = torch.arange(-1, 2, 2, dtype=mean.dtype, device=mean.device)[:, None, None]
        by_outcome = each_answer(mean[:, None], no_and_yes, torch.stack([level, level], dim=1)).flatten(0, 1)
        scores = embedding_bag(cells.outcomes, pad(by_outcome.flatten(1), (0, 0, 0, 1)), mode="sum")

        def collect(responsibility: Tensor) -> EffectQuadratic:
            share = responsibility[:, :, 0].permute(1, 3, 0, 2).flatten(2).flatten(0, 1)
            no, yes = _sums(share, cells.deaths, cells.outcome_starts).view(-1, 2, *mean.shape[1:]).unbind(1)
            return _evidence(self._spec, cells, (no + yes).mul_(curvature), (yes - no).mul_(0.5))

        return scores.view(*chunk.rows.shape[1:], 1, *mean.shape[1:]).permute(3, 0, 2, 4, 1), collect


def _logits(
    cells: Cells,
    design: Float[Tensor, "cell feature"],
    profile: Float[Tensor, "batch cause klass symptom"],
    shared: Float[Tensor, "batch symptom feature"],
) -> Float[Tensor, "cell batch klass"]:
    batch, _, classes, symptoms = profile.shape
    effects = (cells.pair % symptoms * design.shape[1])[:, None] + torch.arange(design.shape[1], device=design.device)
    shift = embedding_bag(effects, shared.flatten(1).T.contiguous(), mode="sum", per_sample_weights=design)
    by_pair = profile.permute(1, 3, 0, 2).reshape(-1, batch, classes)
    return by_pair.index_select(0, cells.pair).add_(shift[..., None])


def _evidence(
    spec: Spec, cells: Cells, precision: Float[Tensor, "cell batch klass"], signed: Float[Tensor, "cell batch klass"]
) -> EffectQuadratic:
    batch, classes = precision.shape[1:]
    both, every = torch.cat([precision, signed], dim=1).flatten(1), torch.arange(len(precision), device=spec.device)

    def by_pair(values: Tensor, weights: Tensor | None = None) -> Float[Tensor, "cause symptom item"]:
        return _sums(values, every, cells.pair_starts, weights).unflatten(0, (spec.n_causes, spec.n_symptoms))

    columns = cells.design.T.contiguous()
    moments = torch.stack([by_pair(both), *(by_pair(both, column) for column in columns)], dim=-1)
    second, first = moments.unflatten(2, (2, batch, classes)).permute(2, 3, 0, 4, 1, 5)
    weighted = (precision.sum(2, keepdim=True) * cells.design[:, None]).flatten(1)
    gram = torch.stack([by_pair(weighted, column).sum(0) for column in columns], dim=-1)
    nothing = gram.new_zeros(batch, spec.n_causes, spec.n_symptoms, 0, len(columns))
    return EffectQuadratic(
        precision=second[..., 0],
        linear=first[..., 0],
        cross=second[..., 1:],
        gram=gram.unflatten(1, (batch, len(columns))).transpose(0, 1),
        shared_linear=first[..., 1:].sum((1, 2)),
        tree_gram=nothing,
        tree_linear=nothing.sum(-1),
    )


def _sums(
    values: Float[Tensor, "row item"],
    rows: Int[Tensor, "pick"],
    starts: Int[Tensor, "run"],
    weights: Tensor | None = None,
) -> Float[Tensor, "run item"]:
    """Of each run of `rows`, in a fixed order."""
    return embedding_bag(rows, values, starts, mode="sum", per_sample_weights=weights)
