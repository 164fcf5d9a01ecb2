"""Deaths as a sweep reads them: int8 answers in chunks of blocks.

Every sum over deaths is a matrix product. `index_add_` and `scatter_add_` would add in a new order each time on CUDA.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int, Int8
from torch import Tensor
from torch.nn.functional import pad

from ppl_doubletree.model.answers import signs_and_mask
from ppl_doubletree.model.diffusion import along_second_axis
from ppl_doubletree.model.spec import Spec


class Band(NamedTuple):
    """The run of domains that a chunk's deaths come from, among so many in all."""

    first: int
    stop: int
    n_domains: int


class Cells(NamedTuple):
    """See `parent_patterns`. Cells are sorted by their `pair`, which numbers a cause and a symptom.

    An answer's outcome is twice its cell, plus 1 for a yes; a missing one has one past the last. `deaths` lists each
    outcome's deaths in turn. The `starts` are where each outcome's deaths and each pair's cells begin.
    """

    design: Float[Tensor, "cell feature"]
    pair: Int[Tensor, "cell"]
    outcomes: Int[Tensor, "block*death symptom"]
    deaths: Int[Tensor, "answer"]
    outcome_starts: Int[Tensor, "2*cell"]
    pair_starts: Int[Tensor, "cause*symptom"]


class Chunk(NamedTuple):
    """Blocks of deaths. The deaths of a block share their `candidates`: their own cause, or all causes.

    If the chunk is `uniform`, they also share the features of the terms on the symptoms. `owners` marks each block's
    first candidate. The `data` axis has size one when the whole batch reads the same deaths. Padding has weight 0 and
    row -1. `cached_design` is [S M] as floats, `cached_features` are the terms', and `cached_scores` are the answers'
    part of the scores while the profiles are fixed.
    """

    labelled: bool
    uniform: bool
    band: Band
    candidates: Int[Tensor, "block candidate"]
    owners: Float[Tensor, "cause block"]
    answers: Int8[Tensor, "data block death symptom"]
    domain: Int[Tensor, "data block death"]
    population: Int[Tensor, "data block death"]
    covariates: Float[Tensor, "data block death term"]
    weight: Float[Tensor, "data block death"]
    rows: Int[Tensor, "data block death"]
    cause: Int[Tensor, "data block death"]
    cached_design: Float[Tensor, "data block death 2*symptom"] | None = None
    cached_features: Float[Tensor, "data block *rest"] | None = None
    cached_scores: Float[Tensor, "batch block candidate klass death"] | None = None
    cells: Cells | None = None

    def design(self) -> Float[Tensor, "data block death 2*symptom"]:
        """The signed answers S beside the mask M of those observed."""
        if self.cached_design is not None:
            return self.cached_design
        return signs_and_mask(self.answers, self.weight.dtype)

    def pick(self, by_cause: Float[Tensor, "batch cause *rest"]) -> Float[Tensor, "batch block candidate *rest"]:
        """Each block's slice of a table over causes."""
        if not self.labelled:
            return by_cause[:, None]
        if by_cause.requires_grad:  # the gradient of index_select is an index_add_
            return along_second_axis(self.owners.T, by_cause)[:, :, None]
        return by_cause.index_select(1, self.candidates[:, 0])[:, :, None]

    def pool(self, by_block: Float[Tensor, "batch block candidate *rest"]) -> Float[Tensor, "batch cause *rest"]:
        """The transpose of `pick`: sum blocks by cause."""
        if not self.labelled:
            return by_block[:, 0]
        return along_second_axis(self.owners.to(by_block.dtype), by_block[:, :, 0])

    def look_up(
        self, table: Float[Tensor, "batch cause item cell"]
    ) -> Float[Tensor, "batch block candidate item #death"]:
        """Each death's column of a finite table over domains or populations."""
        first, stop = self._cells(table.shape[-1])
        picked = self.pick(table[..., first:stop])
        return picked if stop - first == 1 else block_product(picked, self._members(table.shape[-1]))

    def tally(
        self, values: Float[Tensor, "batch block candidate item death"], n_cells: int
    ) -> Float[Tensor, "batch cause item cell"]:
        """The transpose of `look_up`: sum deaths by cause and cell. Padding must have the value 0."""
        first, stop = self._cells(n_cells)
        sums = values.sum(-1, keepdim=True) if stop - first == 1 else block_product(values, self._members(n_cells).mT)
        return pad(self.pool(sums), (first, n_cells - stop))

    def log_allowed(self, spec: Spec) -> Float[Tensor, "data block candidate 1 death"]:
        """For a chunk of unlabelled deaths, in a model that limits their causes."""
        return spec.log_allowed(self.cause).mT[:, :, :, None]

    def member(self, index: int) -> Chunk:
        """The chunk of one member of the batch."""
        return self._map(lambda part: part[index % len(part)][None])

    def repeat(self, times: int) -> Chunk:
        """Serve a batch in which each data set stands `times` times in a row."""
        return self if len(self.answers) == 1 else self._map(lambda part: part.repeat_interleave(times, 0))

    def _cells(self, n_cells: int) -> tuple[int, int]:
        each = n_cells // self.band.n_domains
        return self.band.first * each, self.band.stop * each

    def _members(self, n_cells: int) -> Float[Tensor, "data block cell death"]:
        cell = self.domain if n_cells == self.band.n_domains else self.population
        return (cell[:, :, None] == torch.arange(*self._cells(n_cells), device=cell.device)[:, None]).to(
            self.weight.dtype
        )

    def _map(self, function: Callable[[Tensor], Tensor]) -> Chunk:
        parts = {name: getattr(self, name) for name in self._fields[self._fields.index("answers") : -1]}
        mapped: dict[str, Any] = {name: function(part) for name, part in parts.items() if part is not None}
        return self._replace(**mapped)


def block_product(left: Float[Tensor, "batch block candidate klass inner"], right: Tensor) -> Tensor:
    """Multiply by a (data, block, inner, outer) tensor. Shared data meets the whole batch in one product."""
    batch, blocks, candidates, classes, inner = left.shape
    if len(right) == batch:
        product = torch.bmm(left.reshape(batch * blocks, candidates * classes, inner), right.flatten(0, 1))
        return product.view(batch, blocks, candidates, classes, right.shape[-1])
    product = torch.bmm(left.transpose(0, 1).reshape(blocks, batch * candidates * classes, inner), right[0])
    return product.view(blocks, batch, candidates, classes, right.shape[-1]).transpose(0, 1)


def by_chunk(chunks: Sequence[Chunk], values: Float[Tensor, "unlabelled item"]) -> tuple[Tensor | None, ...]:
    """One data set's unlabelled deaths, from input order to (1, block, 1, item, death) for each of their chunks."""
    rows = torch.cat([chunk.rows.flatten()[: 0 if chunk.labelled else None] for chunk in chunks])
    rows = rows[rows >= 0].sort().values
    return tuple(
        None if chunk.labelled else values[torch.searchsorted(rows, chunk.rows.contiguous())].mT[:, :, None]
        for chunk in chunks
    )


def in_input_order(chunks: Sequence[Chunk], values: Sequence[Tensor], member: int) -> Float[Tensor, "death item"]:
    """Turn (batch, block, item, death) tensors, one per chunk, into a row per death of one member's data."""
    rows = torch.cat([chunk.rows[member % len(chunk.rows)].flatten() for chunk in chunks])
    stacked = torch.cat([part[member].transpose(1, 2).flatten(0, 1) for part in values])
    return stacked[rows.argsort()[int((rows < 0).sum()) :]]
