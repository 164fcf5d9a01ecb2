"""Tables of many domains take memory in proportion to their size."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ppl_doubletree as dt
from ppl_doubletree.data import limits
from ppl_doubletree.results.distances import distance_tables
from tests.results.save_fits import SAVED

N = 300


@pytest.fixture(scope="module")
def fit():
    """A fit's slabs alone, on a tree of 300 targets in 10 regions."""
    small = dt.load(SAVED / "format_1" / "paper.nc")
    edges = [(f"r{k % 10}", f"d{k}") for k in range(N)] + [("all", f"r{k}") for k in range(10)]
    tree = dt.Tree.from_edges(edges, {"r3": 2.5, "d7": 0.1})
    slab = np.random.default_rng(0).random((3, len(tree.nodes)))
    tables = xr.Dataset({"slab_probability": (("cause", "domain_node"), slab), "unlabelled_count": ("domain", [1] * N)})
    return replace(small, tables=tables, layout=replace(small.layout, domain_tree=tree))


def peak_of(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_distances_are_the_sums_along_paths_in_little_memory(fit):
    table, peak = peak_of(fit.dissimilarity)
    assert len(table) == 3 * N * (N - 1) and peak < 100 * len(table)
    tree = fit.layout.domain_tree
    parent = {child: above for above, child in tree.edges}
    for cause, target, source, distance in table.iloc[::997].to_numpy():
        slab = fit.tables.slab_probability.values[fit.layout.causes.index(cause)]
        edge = dict(zip(tree.nodes, slab * tree.lengths, strict=True))
        assert distance == pytest.approx(sum(edge[u] for u in {target, parent[target]} ^ {source, parent[source]}))


@pytest.mark.parametrize("most_rows", [1, 1000, 3000])
def test_parts_make_up_the_whole(fit, most_rows):
    given = fit.layout, fit.tables.slab_probability.values, fit.targets[3:8]
    parts = list(distance_tables(*given, most_rows))
    assert max(map(len, parts)) <= max(most_rows, N)
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), *distance_tables(*given))


def test_domain_groups_take_little_memory(fit):
    table, peak = peak_of(fit.domain_groups)
    assert peak < 500 * table.size


def test_a_table_too_large_for_memory_is_refused(fit, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MEMORY_BYTES", 2**20)
    with pytest.raises(dt.InputError, match="in parts"):
        fit.dissimilarity()
