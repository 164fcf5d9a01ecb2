"""The private parts of other libraries that the package uses, because nothing public serves.

If one moves, the test with its name fails. If the package takes up another, the last test does.
"""

import ast
import pkgutil
import sys
from pathlib import Path

import pandas as pd
import pyro
import pytest
import torch
from pandas.io.stata import StataReader

import ppl_doubletree as dt

SAVED_BY_R = Path(__file__).parent / "readers" / "r" / "native.rds"
PRIVATE = {
    "pandas.io.stata:StataReader._set_encoding": "to read a Stata file's text in the user's code page",
    "pandas.io.stata:StataReader._lbllist": "to tell which column has which value labels",
    "rdata.parser._xdr:ParserXDR._parse_vector_value": "to parse each repeated text once; R files are read without it",
    "newick:Node._length": "to tell a length of 0 from none",
    "torch:_standard_gamma": "to draw gammas from the fit's generator",
    "torch:_sample_dirichlet": "to draw Pyro's Dirichlets from it",
    "torch._dynamo.exc:BackendCompilerFailed": "to tell a missing compiler from other errors",
    **{
        f"torch.utils._pytree:{name}": "to map over nests of tensors, as torch.vmap does"
        for name in ("tree_flatten", "tree_leaves", "tree_map", "tree_map_only", "tree_unflatten")
    },
    "torch.fx.experimental.proxy_tensor:make_fx": "to record a gradient once",
    "pyro.poutine.runtime:_PYRO_STACK": "to set the caller's handlers aside",
    "pyro.poutine.runtime:_DIM_ALLOCATOR._stack": "to set the caller's plates aside",
    **{
        f"pyro.infer:NUTS.{name}": "to report the energy of each draw"
        for name in ("_sample_r", "_kinetic_energy", "_potential_energy_last")
    },
}


def is_there(part):
    """An attribute of instances shows among the names that its class's methods use."""
    try:
        return pkgutil.resolve_name(part) is not None
    except AttributeError:
        home, _, name = part.rpartition(".")
        bases = getattr(pkgutil.resolve_name(home), "__mro__", ())
        methods = [getattr(member, "fget", member) for base in bases for member in vars(base).values()]
        return any(name in method.__code__.co_names for method in methods if hasattr(method, "__code__"))


@pytest.mark.parametrize("part", PRIVATE)
def test_a_private_part_is_where_it_was(part):
    assert is_there(part), f"{part} has moved. The package uses it {PRIVATE[part]}."
    assert not is_there("pandas.io.stata:StataReader._no_such_part")


def test_pyro_marks_a_deterministic_site_as_it_did():
    trace = pyro.poutine.trace(lambda: pyro.deterministic("site", torch.ones(()))).get_trace()
    assert trace.nodes["site"]["infer"].get("_deterministic")


def test_a_change_in_pandas_is_not_blamed_on_a_stata_file(tmp_path, monkeypatch):
    from ppl_doubletree.readers.formats import stata

    pd.DataFrame({"id": ["a", "b"], "fever": [0, 1]}).to_stata(tmp_path / "a.dta", write_index=False)
    monkeypatch.setattr(stata._Reader, "_set_encoding", StataReader._set_encoding)  # as if pandas no longer called ours
    with pytest.raises(ImportError, match="The file is not at fault"):
        dt.read_deaths(tmp_path / "a.dta")


def test_an_r_file_is_read_without_the_private_parser(monkeypatch):
    expected = dt.read_deaths(SAVED_BY_R).to_frame()
    monkeypatch.setitem(sys.modules, "ppl_doubletree.readers.formats.r_texts", None)
    assert dt.read_deaths(SAVED_BY_R).to_frame().equals(expected)


def test_the_list_is_whole():
    used, ours = set(), {"_replace", "_asdict", "_fields", "_make"}  # a named tuple's are public
    for path in Path(dt.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute):
                (ours if isinstance(node.ctx, ast.Store) else used).add(node.attr)
            elif isinstance(node, ast.ImportFrom):
                used |= {*(node.module or "").split("."), *(alias.name for alias in node.names)}
            elif isinstance(node, ast.FunctionDef | ast.ClassDef):
                ours.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                ours.add(node.id)
    listed = {name for part in PRIVATE for name in part.replace(":", ".").split(".")}
    foreign = {name for name in used - ours if name.startswith("_") and not name.endswith("__")}
    assert "_standard_gamma" in foreign and foreign <= listed
