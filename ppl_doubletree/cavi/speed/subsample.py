"""Fewer deaths that stand for many, for a start or for the intervals' correction."""

from __future__ import annotations

import numpy as np
import torch
from jaxtyping import Bool, Float, Int

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.speed.arrange import canonical_order, make_chunks
from ppl_doubletree.model.packing import to_numpy
from ppl_doubletree.model.spec import Observations, Spec


def thinned(
    group: Int[np.ndarray, "death"], most: int, seed: int
) -> tuple[Int[np.ndarray, "kept"], Float[np.ndarray, "kept"]]:
    """The rows of `most` deaths, dropped at random from the largest groups, and how many each stands for.

    Every group keeps one, even if that makes more.
    """
    shuffled = np.random.default_rng([seed, 3]).permutation(len(group))
    shuffled = shuffled[np.argsort(group[shuffled], kind="stable")]
    place = np.arange(len(group)) - np.searchsorted(group[shuffled], group[shuffled])
    kept = np.sort(shuffled[np.argsort(place, kind="stable")[: max(most, int((place == 0).sum()))]])
    return kept, np.bincount(group)[group[kept]] / np.bincount(group[kept])[group[kept]]


def sampled_chunks(
    spec: Spec,
    deaths: Observations,
    kind: Int[np.ndarray, "death"],
    most: int,
    seed: int,
    batch: int,
    spared: Bool[np.ndarray, "death"] | None = None,
) -> list[Chunk]:
    """A sample that is weighted to keep each population's count of each `kind`, and all that are `spared`.

    Beside those it has the `most` labelled deaths, and as many unlabelled. Its `rows` are places among all the deaths.
    """
    order = canonical_order(deaths)
    population, labelled = to_numpy(deaths.domain * spec.n_strata + deaths.stratum), to_numpy(deaths.cause >= 0)
    group = np.unique(population * (kind.max() - kind.min() + 1) + kind, return_inverse=True)[1]
    rows, weights = [], []
    if spared is not None:
        rows, weights, order = [np.flatnonzero(spared)], [np.ones(spared.sum())], order[~spared[order]]
    for candidates in (order[labelled[order]], order[~labelled[order]]):
        kept, weight = thinned(group[candidates], most, seed)
        rows.append(candidates[kept])
        weights.append(weight)
    taken = torch.tensor(np.concatenate(rows), device=spec.device)
    chunks = make_chunks(spec, [deaths.take(taken)], batch, np.concatenate(weights))
    return [chunk._replace(rows=torch.where(chunk.rows >= 0, taken[chunk.rows], -1)) for chunk in chunks]
