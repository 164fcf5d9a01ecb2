"""Sorting deaths into chunks and blocks, on the host."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int

from ppl_doubletree.cavi.chunks import Band, Chunk
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.assignments import answer_scores
from ppl_doubletree.cavi.updates.dense_effects import Design
from ppl_doubletree.cavi.updates.parent_patterns import find_cells
from ppl_doubletree.cavi.updates.symptom_effects import features
from ppl_doubletree.model.packing import all_to_numpy
from ppl_doubletree.model.spec import Observations, Spec, marks
from ppl_doubletree.model.terms import n_features, terms_of

MOST_POPULATIONS = 128  # in one chunk, where each death is multiplied by a row of 0s and 1s over them
_UNLABELLED_ALIKE = 8  # times as many unlabelled deaths as labelled ones must be alike, to share bounds
_WIDEST_BLOCK = 256

Codes = Int[np.ndarray, "death"]


def make_chunks(
    spec: Spec, datasets: Sequence[Observations], batch: int = 1, weight: Float[np.ndarray, "death"] | None = None
) -> list[Chunk]:
    """Chunk one or more data sets, labelled deaths first. `batch` is how many members will read each.

    With `weight`, each death of a single data set stands for so many.
    """
    hosts = [_on_host(data) for data in datasets]
    orders = [_order(data) for data in hosts]
    weights = None if weight is None else spec.csmf_prior.new_tensor(weight)
    chunks = []
    for labelled in (True, False):
        picked = [order[(data.cause[order] >= 0) == labelled] for data, order in zip(hosts, orders, strict=True)]
        for uniform, causes, rows in _pieces(spec, hosts, picked, labelled, batch):
            domains = np.concatenate([data.domain[some[some >= 0]] for data, some in zip(hosts, rows, strict=True)])
            band = Band(int(domains.min()), int(domains.max()) + 1, spec.n_domains)
            chunk = _gather(spec, datasets, labelled, uniform, band, causes, rows)
            chunks.append(chunk if weights is None else chunk._replace(weight=chunk.weight * weights[chunk.rows]))
    return _with_caches(spec, chunks)


def _with_caches(spec: Spec, chunks: list[Chunk]) -> list[Chunk]:
    """Work out once what every sweep needs as floats, if memory allows."""
    answers, room = sum(chunk.answers.numel() for chunk in chunks), spec.plan.cache_elements
    if _has_room(spec, answers):
        chunks = [chunk._replace(cached_design=chunk.design()) for chunk in chunks]
    if spec.dense and answers <= room:
        return [chunk._replace(cached_features=Design(spec)(chunk)) for chunk in chunks]
    if spec.has_solved_effects and answers * n_features(spec) <= room:
        return [chunk._replace(cached_features=features(spec, chunk)) for chunk in chunks]
    return chunks


def _read_by_terms(spec: Spec) -> set[str]:
    return {term.reads for term in terms_of(spec, on_sticks=False)}


def _has_room(spec: Spec, n_answers: int) -> bool:
    return 2 * n_answers <= spec.plan.cache_elements


def with_cells(spec: Spec, chunks: list[Chunk]) -> list[Chunk]:
    """Under dependence, let one large data set's labelled deaths share their bounds, if enough of them can."""
    labelled = [chunk for chunk in chunks if chunk.labelled]
    answers = sum(chunk.answers.numel() for chunk in labelled)
    large = spec.plan.share_parent_bounds and answers * n_features(spec) <= spec.plan.cache_elements
    shared = spec.has_solved_effects and spec.symptom_effects != "tree"
    if not (large and shared and "answers" in _read_by_terms(spec) and len(chunks[0].answers) == 1):
        return chunks
    found = [chunk._replace(cells=find_cells(spec, chunk)) for chunk in merged(spec, labelled)]
    return [*found, *chunks[len(labelled) :]] if all(chunk.cells for chunk in found) else chunks


def with_fixed_profiles(spec: Spec, state: State, chunks: Sequence[Chunk], merge: bool = False) -> list[Chunk]:
    """Score the answers once, for sweeps that leave the profiles alone, if memory allows. Then chunks may `merge`."""
    deaths_by_candidates = sum(chunk.rows[0].numel() * chunk.candidates.shape[1] for chunk in chunks)
    if deaths_by_candidates * spec.n_classes * len(state.csmf) > 4 * spec.plan.cache_elements:
        return list(chunks)
    score = answer_scores(spec, state)
    scored = [chunk._replace(cached_scores=score(chunk)[0].contiguous()) for chunk in chunks]
    return merged(spec, scored) if merge else scored


def merged(spec: Spec, chunks: Sequence[Chunk]) -> list[Chunk]:
    """Fewer, larger chunks, for sweeps that form no death's own logits. The labelled ones' are still formed once."""
    runs: list[list[Chunk]] = []
    size, room = 0, spec.plan.chunk_elements
    for chunk in chunks:
        elements = chunk.answers.numel() * (max(n_features(spec) // 4, 1) if chunk.labelled else 1)
        elements = max(elements, 0 if chunk.cached_scores is None else 2 * chunk.cached_scores.numel())
        if runs and runs[-1][0].labelled == chunk.labelled and size + elements <= room:
            band = _span([*runs[-1], chunk])
            if (band.stop - band.first) * spec.n_strata <= MOST_POPULATIONS:
                runs[-1].append(chunk)
                size += elements
                continue
        runs, size = [*runs, [chunk]], elements
    return [run[0] if len(run) == 1 else _joined(run) for run in runs]


def _span(chunks: Sequence[Chunk]) -> Band:
    first, stop, n_domains = zip(*(chunk.band for chunk in chunks), strict=True)
    return Band(min(first), max(stop), n_domains[0])


def _joined(chunks: Sequence[Chunk]) -> Chunk:
    """Labelled chunks join by their blocks, and the others within their one block."""
    first, names = chunks[0], ("answers", "domain", "population", "covariates", "weight", "rows", "cause")
    if first.labelled:
        axes = dict.fromkeys((*names, "owners", "cached_scores"), 1) | {"candidates": 0}
    else:
        axes = dict.fromkeys(names, 2) | {"cached_scores": 4}
    present = {name: axis for name, axis in axes.items() if getattr(first, name) is not None}
    parts: dict[str, Any] = {
        name: torch.cat([getattr(chunk, name) for chunk in chunks], axis) for name, axis in present.items()
    }
    uniform = first.uniform and first.labelled
    return first._replace(
        uniform=uniform, band=_span(chunks), cached_design=None, cached_features=None, cells=None, **parts
    )


def canonical_order(data: Observations) -> Codes:
    """An order by content, so that shuffling a file's rows cannot change even the rounding."""
    return _order(_on_host(data))


def _on_host(data: Observations) -> Observations:
    """With NumPy arrays for tensors."""
    return Observations._make(all_to_numpy(data))


def _order(host: Observations) -> Codes:
    answers = np.ascontiguousarray(host.answers)
    order = np.argsort(answers.view(f"V{answers.shape[1]}").ravel(), kind="stable")
    return order[np.lexsort([key[order] for key in (*host.covariates.T, host.stratum, host.domain, host.cause)])]


def _pieces(
    spec: Spec, hosts: Sequence[Observations], rows: Sequence[Codes], labelled: bool, batch: int
) -> Iterator[tuple[bool, Int[np.ndarray, "block candidate"], Int[np.ndarray, "data block death"]]]:
    """For each chunk of the labelled deaths, or of the others: whether it is uniform, its candidates and its rows."""
    largest = max(map(len, rows))
    if not largest:
        return
    domain, cause, covariates = (
        np.concatenate([getattr(data, name)[picked] for data, picked in zip(hosts, rows, strict=True)])
        for name in ("domain", "cause", "covariates")
    )
    band, cause = domain // max(MOST_POPULATIONS // spec.n_strata, 1), cause.clip(min=0)
    group, uniform = _numbered(band, cause), False
    if spec.has_solved_effects and "answers" not in (read := _read_by_terms(spec)):
        columns = spec.n_terms * ("covariates" in read)
        alike = _numbered(group, domain * ("domain" in read), *covariates[:, :columns].T)
        uniform = bool((alike.max() + 1) * spec.plan.fewest_alike * (1 if labelled else _UNLABELLED_ALIKE) <= largest)
        group = alike if uniform else group
    most = _rows_per_chunk(spec, 1 if labelled else spec.n_causes, batch, len(hosts), uniform)
    if spec.device.type == "cpu" and not _has_room(spec, sum(len(data.cause) for data in hosts) * spec.n_symptoms):
        most = min(
            most, max(spec.plan.chunk_elements // (2 * spec.n_symptoms), 8)
        )  # floats made anew should stay in cache
    typical = largest // ((1 if uniform else 3) * (int(group.max()) + 1))
    width = min(max(8, 8 * (typical // 8)), _WIDEST_BLOCK, most) if labelled else 1
    blocks, owner = _blocks(rows, np.split(group, np.cumsum([len(picked) for picked in rows])[:-1]), width)
    example = np.unique(group, return_index=True)[1][owner]
    for start, stop in pairwise([0, *np.flatnonzero(np.diff(band[example] if labelled else owner)) + 1, len(owner)]):
        edges = np.linspace(start, stop, -(-(stop - start) // (most // width)) + 1).round().astype(int)
        for part in map(slice, edges, edges[1:]):
            if labelled:
                yield uniform, cause[example[part], None], blocks[:, part]
            else:
                yield uniform, np.arange(spec.n_causes)[None], blocks[:, part].transpose(0, 2, 1)


def _numbered(*keys: np.ndarray) -> Codes:
    """0, 1, 2 and so on for the distinct combinations of the keys, in their order."""
    number = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        distinct, code = np.unique(key, return_inverse=True)
        number = np.unique(number * len(distinct) + code, return_inverse=True)[1]
    return number


def _blocks(
    rows: Sequence[Codes], groups: Sequence[Codes], width: int
) -> tuple[Int[np.ndarray, "data block death"], Int[np.ndarray, "block"]]:
    """The rows in blocks of one group each, padded with -1, and each block's group."""
    count = 1 + max(group.max(initial=0) for group in groups)
    sizes = np.stack([np.bincount(group, minlength=count) for group in groups])
    needed = -(-sizes.max(0) // width)
    blocks, first = np.full((len(rows), needed.sum() * width), -1), (needed.cumsum() - needed) * width
    for filled, picked, group, size in zip(blocks, rows, groups, sizes, strict=True):
        filled[np.arange(len(picked)) + np.repeat(first + size - size.cumsum(), size)] = picked[
            group.argsort(kind="stable")
        ]
    return blocks.reshape(len(rows), -1, width), np.repeat(np.arange(count), needed)


def _rows_per_chunk(spec: Spec, candidates: int, batch: int, n_datasets: int, uniform: bool) -> int:
    per_death = max(spec.n_symptoms, 2 * batch * candidates * spec.n_classes)
    if spec.dense:  # the restarts are run without dense effects
        per_death = max(per_death, 8 * spec.n_symptoms * candidates * spec.n_classes)
    elif spec.has_symptom_effects:
        for_logits = 4 * spec.n_symptoms * max(batch * candidates * spec.n_classes, n_features(spec) // 2)
        per_death = (
            max(per_death, for_logits // (4 * spec.plan.fewest_alike) * (candidates == 1)) if uniform else for_logits
        )
    return max(spec.plan.chunk_elements // (per_death * n_datasets), 8)


def _gather(
    spec: Spec,
    datasets: Sequence[Observations],
    labelled: bool,
    uniform: bool,
    band: Band,
    causes: np.ndarray,
    positions: np.ndarray,
) -> Chunk:
    rows, candidates = (torch.tensor(index, device=spec.device) for index in (positions, causes))
    taken = [data.take(picked) for data, picked in zip(datasets, rows, strict=True)]
    answers, domain, stratum, cause, covariates = (torch.stack(column) for column in zip(*taken, strict=True))
    return Chunk(
        labelled=labelled,
        uniform=uniform,
        band=band,
        candidates=candidates,
        owners=marks(candidates[:, 0], spec.n_causes, spec.dtype).T.contiguous(),
        answers=answers,
        domain=domain,
        population=domain * spec.n_strata + stratum,
        covariates=covariates,
        weight=(rows >= 0).to(spec.dtype),
        rows=rows,
        cause=cause,
    )
