"""Trees and deaths built in Python, the matching of names, and the limits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ppl_doubletree import Deaths, InputError, Tree, read_deaths, read_tree
from ppl_doubletree.data import limits
from ppl_doubletree.data.matching import find, fold, leaf_codes
from ppl_doubletree.readers.formats import text_files

TREE = Tree.from_edges([("root", "São Paulo"), ("root", "India"), ("India", "Andhra_Pradesh"), ("India", "UP")])
FRAME = pd.DataFrame({"site": ["AP", "UP", "UP"], "cause": ["TB", "Falls", None], "a": [1, 0, 1], "b": [0, None, 1]})
DEATHS = Deaths.from_frame(FRAME)


def test_ancestry():
    assert TREE.nodes == ("root", "India", "Andhra_Pradesh", "UP", "São Paulo")
    assert TREE.ancestry.astype(int).tolist() == [[1, 1, 1, 0, 0], [1, 1, 0, 1, 0], [1, 0, 0, 0, 1]]


def test_attach():
    tree = TREE.attach("Bihar", "india", 2)
    assert set(tree.edges) == {*TREE.edges, ("India", "Bihar")}
    assert tree.lengths[tree.nodes.index("Bihar")] == 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: TREE.attach("Bihar", "Indai"), "no node 'Indai'. The nearest is 'India'"),
        (lambda: TREE.attach("Bihar", "UP"), "'UP' is a leaf"),
        (lambda: TREE.attach("up", "root"), "already has"),
        (lambda: TREE.attach("Bihar", "root", 0), "positive"),
        (lambda: Tree.star([]), "empty"),
        (lambda: Tree.from_edges([("r", 1)]), "must be text"),
        (lambda: Tree.from_edges([("r", "a"), ("r", "g"), ("g", "a")]), "two parents"),
        (lambda: Tree.from_edges([("r", "a")], {"a": np.nan}), "positive"),
        (lambda: Tree.from_edges([("r", "a")], {"b": 2}), "no node"),
        (lambda: replace(TREE, parents=(-1, 2, 1, 1, 0)), "after its parent"),
        (lambda: replace(DEATHS, answers=DEATHS.answers * 2), "death '1' to 'a' is 2"),
        (lambda: replace(DEATHS, answers=DEATHS.answers / 2), "is 0.5"),
        (lambda: replace(DEATHS, answers=DEATHS.answers.T), "shape"),
        (lambda: replace(DEATHS, symptoms=("a", "a")), "repeat"),
        (lambda: replace(DEATHS, causes=DEATHS.causes[:2]), "3 ids but 2 causes"),
        (lambda: replace(DEATHS, domains=DEATHS.causes), "death '3' has no domain"),
        (lambda: replace(DEATHS, domains=["x"] * 3), "Categorical"),
        (lambda: DEATHS.hide("UPP"), "The nearest is 'UP'"),
        (lambda: Tree.from_edges((f"n{step}", f"n{step + 1}") for step in range(201)), "limit is 200"),
        (lambda: Tree.star(map(str, range(10_000))), "limit is 10,000"),
        (lambda: Deaths.from_frame(pd.DataFrame({"cause": range(1001), "a": 1})), "1,001 causes"),
        (lambda: Deaths.from_frame(pd.DataFrame({"site": range(2001), "a": 1})), "2,001 domains"),
        (lambda: replace(DEATHS, symptoms=tuple(map(str, range(10_001)))), "10,001 symptoms"),
        (lambda: replace(DEATHS, ids=np.broadcast_to("x", 10_000_001)), "10,000,001 deaths"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_hide_take_and_repr():
    assert DEATHS.hide(" up").labelled.tolist() == [True, False, False]
    assert repr(DEATHS.take(np.array([1, 2]))) == "<Deaths: 2, of which 1 labelled; 1 domain, 1 cause, 2 symptoms>"
    assert repr(Tree.star("ab")) == "<Tree: 3 nodes, depth 1; leaves 'a', 'b'>"


def test_fold_and_find():
    assert fold(" SA\u0303O\xa0 Paulo\u200b") == fold("são paulo") != fold("sao paulo")
    assert find("FEVER ", ["cough", "Fever"], "symptom") == "Fever"
    assert find("a", ["A", "a"], "symptom") == "a"
    with pytest.raises(InputError, match="could be any of"):
        find("Ab", ["AB", "ab"], "symptom")
    with pytest.raises(InputError, match=r"no symptom 'xyz'\. Choose from: 'cough'"):
        find("xyz", ["cough"], "symptom")


def test_leaf_codes():
    labels = pd.Categorical(["up", None, "SA\u0303O PAULO", "Andhra Pradesh"])
    assert leaf_codes(labels, TREE, "domain").tolist() == [1, -1, 2, 0]
    with pytest.raises(InputError, match="'India' is a group"):
        leaf_codes(pd.Categorical(["India"]), TREE, "domain")


def test_a_stray_label_is_traced_to_its_files(tmp_path):
    (tmp_path / "a.csv").write_text("cause,a\nTB,1\n")
    (tmp_path / "b.csv").write_text("cause,a\nTB,1\n\nStrok,0\nStrok,1\nFalls,1\n")
    (tmp_path / "causes.nwk").write_text("(TB,Stroke);")
    deaths = read_deaths(tmp_path / "a.csv", tmp_path / "b.csv")
    message = r"b\.csv, row 4: the cause 'Strok'.*causes\.nwk\. The nearest is 'Stroke'.*'Falls'"
    with pytest.raises(InputError, match=message):
        leaf_codes(deaths.causes, read_tree(tmp_path / "causes.nwk"), "cause", deaths)


def test_too_many_lines_are_refused_before_any_row_is_parsed(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_bytes(b"a\n" + b"1\n" * 10_001_000)
    monkeypatch.delattr(text_files, "_rows")
    with pytest.raises(InputError, match=r"a\.csv has at least 10,001,000 deaths"):
        read_deaths(tmp_path / "a.csv")


def test_memory_is_bounded_by_the_limit_and_by_the_machine(monkeypatch):
    limits.check_memory(2**20, "")
    monkeypatch.setattr(limits, "allowances", lambda: [(2**30, "this machine has")])
    with pytest.raises(InputError, match=r"2\.0 GB of memory, and this machine has 1\.0 GB\. Use less\."):
        limits.check_memory(2**31, "Use less.")
    monkeypatch.setattr(limits, "allowances", lambda: [(2**50, "this machine has")])
    with pytest.raises(InputError, match=r"the limit is 64\.0 GB"):
        limits.check_memory(2**40, "")
