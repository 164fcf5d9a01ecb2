"""Deaths arranged for matrix products: int8 answers in chunks of blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int, Int8
from torch import Tensor

from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.model.terms import n_features

CHUNK_ELEMENTS = 2**21  # the size of a chunk's largest working array, on a CPU; a GPU takes 16 times as much
CACHE_ELEMENTS = 2**24  # floats are kept between sweeps only if all chunks together stay under this


class Chunk(NamedTuple):
    """Blocks of deaths. The deaths of a block share their `candidates`: their own cause, or all causes.

    The `data` axis has size one when the whole batch reads the same deaths. Padding has weight 0 and row -1.
    `cached_design` is [S M] as floats, and `cached_scores` the answers' terms while the profiles are fixed.
    """

    labelled: bool
    candidates: Int[Tensor, "block candidate"]
    answers: Int8[Tensor, "data block death symptom"]
    domain: Int[Tensor, "data block death"]
    population: Int[Tensor, "data block death"]
    covariates: Float[Tensor, "data block death term"]
    weight: Float[Tensor, "data block death"]
    rows: Int[Tensor, "data block death"]
    cause: Int[Tensor, "data block death"]
    cached_design: Float[Tensor, "data block death 2*symptom"] | None = None
    cached_scores: Float[Tensor, "batch block candidate klass death"] | None = None

    def design(self) -> Float[Tensor, "data block death 2*symptom"]:
        """The signed answers S beside the mask M of those observed."""
        if self.cached_design is not None:
            return self.cached_design
        return torch.cat([self.answers, self.answers.abs()], dim=-1).to(self.weight.dtype)

    def pick(self, by_cause: Float[Tensor, "batch cause *rest"]) -> Float[Tensor, "batch block candidate *rest"]:
        """Each block's slice of a table over causes."""
        if not self.labelled:
            return by_cause[:, None]
        return by_cause.index_select(1, self.candidates[:, 0])[:, :, None]

    def pool(self, by_block: Float[Tensor, "batch block candidate *rest"], n_causes: int) -> Tensor:
        """The transpose of `pick`: sum blocks by cause."""
        if not self.labelled:
            return by_block[:, 0]
        pooled = by_block.new_zeros(len(by_block), n_causes, *by_block.shape[3:])
        return pooled.index_add_(1, self.candidates[:, 0], by_block[:, :, 0])

    def look_up(self, table: Float[Tensor, "batch cause item cell"], cell: Int[Tensor, "data block death"]) -> Tensor:
        """Each death's column of a table over domains or populations: (batch, block, candidate, item, death)."""
        picked = self.pick(table)
        return picked.gather(-1, cell[:, :, None, None].expand(*picked.shape[:-1], -1))

    def tally(self, values: Tensor, cell: Int[Tensor, "data block death"], n_causes: int, n_cells: int) -> Tensor:
        """The transpose of `look_up`: sum deaths by cause and cell."""
        sums = values.new_zeros(*values.shape[:-1], n_cells)
        return self.pool(sums.scatter_add_(-1, cell[:, :, None, None].expand(values.shape), values), n_causes)

    def log_allowed(self, spec: Spec) -> Float[Tensor, "data block candidate 1 death"]:
        """For a chunk of unlabelled deaths, in a model that limits their causes."""
        return spec.log_allowed(self.cause).mT[:, :, :, None]

    def member(self, index: int) -> Chunk:
        """The chunk of one member of the batch."""
        return self._map(lambda part: part[index % len(part)][None])

    def repeat(self, times: int) -> Chunk:
        """Serve a batch in which each data set stands `times` times in a row."""
        return self if len(self.answers) == 1 else self._map(lambda part: part.repeat_interleave(times, 0))

    def _map(self, function: Callable[[Tensor], Tensor]) -> Chunk:
        mapped: list[Any] = [part if part is None else function(part) for part in self[2:]]
        return Chunk(self.labelled, self.candidates, *mapped)


def block_product(left: Float[Tensor, "batch block candidate klass inner"], right: Tensor) -> Tensor:
    """Multiply by a (data, block, inner, outer) tensor. Shared data meets the whole batch in one product."""
    batch, blocks, candidates, classes, inner = left.shape
    if len(right) == batch:
        product = torch.bmm(left.reshape(batch * blocks, -1, inner), right.flatten(0, 1))
        return product.view(batch, blocks, candidates, classes, -1)
    product = torch.bmm(left.transpose(0, 1).reshape(blocks, -1, inner), right[0])
    return product.view(blocks, batch, candidates, classes, -1).transpose(0, 1)


def make_chunks(spec: Spec, datasets: Sequence[Observations], batch: int = 1) -> list[Chunk]:
    """Chunk one or more data sets, labelled deaths first. `batch` is how many members will read each."""
    causes = [data.cause.cpu().numpy() for data in datasets]
    orders = [canonical_order(data) for data in datasets]
    bounds = [np.searchsorted(cause[order], range(spec.n_causes)) for cause, order in zip(causes, orders, strict=True)]
    # The rows of each data set by cause, the unlabelled ones first.
    groups = list(zip(*map(np.split, orders, bounds), strict=True))
    chunks = []

    labelled_rows = _rows_per_chunk(spec, 1, batch, len(datasets))
    typical = max(int((cause >= 0).sum()) for cause in causes) // (3 * spec.n_causes)
    width = min(max(8, 8 * (typical // 8)), 256, labelled_rows)
    blocks = [_pad(group, width) for group in groups[1:]]
    rows = np.concatenate(blocks, axis=1)
    owners = np.repeat(np.arange(spec.n_causes), [block.shape[1] for block in blocks])[:, None]
    for part in _even_parts(len(owners), labelled_rows // width):
        chunks.append(_gather(spec, datasets, True, owners[part], rows[:, part]))

    rows = _pad(groups[0], 1).transpose(0, 2, 1)
    for part in _even_parts(rows.shape[2], _rows_per_chunk(spec, spec.n_causes, batch, len(datasets))):
        chunks.append(_gather(spec, datasets, False, np.arange(spec.n_causes)[None], rows[:, :, part]))

    if 2 * sum(chunk.answers.numel() for chunk in chunks) <= CACHE_ELEMENTS:
        return [chunk._replace(cached_design=chunk.design()) for chunk in chunks]
    return chunks


def in_input_order(chunks: Sequence[Chunk], values: Sequence[Tensor], member: int) -> Float[Tensor, "death item"]:
    """Turn (batch, block, item, death) tensors, one per chunk, into a row per death of one member's data."""
    rows = torch.cat([chunk.rows[member % len(chunk.rows)].flatten() for chunk in chunks])
    stacked = torch.cat([part[member].transpose(1, 2).flatten(0, 1) for part in values])
    return stacked[rows.argsort()[int((rows < 0).sum()) :]]


def _rows_per_chunk(spec: Spec, candidates: int, batch: int, n_datasets: int) -> int:
    per_death = max(spec.n_symptoms, 2 * batch * candidates * spec.n_classes)
    if spec.dense:  # the restarts are run without dense effects
        per_death = max(per_death, 8 * spec.n_symptoms * candidates * spec.n_classes)
    elif spec.has_symptom_effects:
        per_death = 4 * spec.n_symptoms * max(batch * candidates * spec.n_classes, n_features(spec) // 2)
    budget = CHUNK_ELEMENTS * (1 if spec.device.type == "cpu" else 16)
    return max(budget // (per_death * n_datasets), 8)


def _even_parts(total: int, most: int) -> list[slice]:
    edges = np.linspace(0, total, -(-total // most) + 1).round().astype(int)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def canonical_order(data: Observations) -> Int[np.ndarray, "death"]:
    """An order by content, so that shuffling a file's rows cannot change even the rounding."""
    answers = np.ascontiguousarray(data.answers.cpu().numpy())
    order = np.argsort(answers.view(f"V{answers.shape[1]}").ravel(), kind="stable")
    keys = (*data.covariates.T, data.stratum, data.domain, data.cause)
    return order[np.lexsort([key.cpu().numpy()[order] for key in keys])]


def _pad(rows_by_dataset: Sequence[np.ndarray], width: int) -> Int[np.ndarray, "data block death"]:
    blocks = -(-max(map(len, rows_by_dataset)) // width)
    padded = [np.pad(rows, (0, blocks * width - len(rows)), constant_values=-1) for rows in rows_by_dataset]
    return np.stack(padded).reshape(len(padded), blocks, width)


def _gather(
    spec: Spec, datasets: Sequence[Observations], labelled: bool, candidates: np.ndarray, positions: np.ndarray
) -> Chunk:
    rows = torch.tensor(positions, device=spec.device)
    taken = [data.take(own) for data, own in zip(datasets, rows, strict=True)]
    answers, domain, stratum, cause, covariates = (torch.stack(column) for column in zip(*taken, strict=True))
    return Chunk(
        labelled=labelled,
        candidates=torch.tensor(candidates, device=spec.device),
        answers=answers,
        domain=domain,
        population=domain * spec.n_strata + stratum,
        covariates=covariates,
        weight=(rows >= 0).to(spec.dtype),
        rows=rows,
        cause=cause,
    )
