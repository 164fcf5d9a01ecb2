"""Every method's operations, against torch's own lists of what CUDA and MPS have, and of what CUDA does not repeat."""

import re
from functools import cache
from pathlib import Path

import pytest
import torch
import torchgen
import yaml

from ppl_doubletree import Tree
from ppl_doubletree.model import randomness
from ppl_doubletree.model.devices import has_recent_torch
from tests.helpers import VARIANTS, make_deaths, make_model, quiet_fit
from validation.operations import Copies, Operations

# From the documentation of torch.use_deterministic_algorithms: those that the mode mends, and those that it cannot.
# It still lists cumsum among the second, but torch's ScanUtils.cuh has a deterministic form of it.
MENDED = {"index_add", "scatter_add", "scatter_reduce", "index_reduce", "cumsum"}
UNMENDED = {"nll_loss_forward", "nll_loss_backward", "put", "histc", "median"}

BRIEF = {"max_sweeps": 2, "restarts": 1, "dtype": "float32"}
DRAWN = {"chains": 1, "warmup": 2, "draws": 4}
EFFECTS = {"covariates": ["age"], "dependence": 1, "reporting_offsets": True}
SMALL = {"domain_tree": Tree.star(["d0", "d1"]), "cause_tree": Tree.star(["a", "b"])}
CASES = {
    "robust": ("robust", {"covariates": ["sex"]}, {}),
    "paper": ("paper", {}, {}),
    "everything": ("two-stage", VARIANTS["everything"], {}),
    "shared bounds": ("two-stage", {"dependence": 1}, {}),
    "ep": ("paper", {}, {"method": "ep"}),
    "ep under the cut": ("two-stage", VARIANTS["everything"], {"method": "ep"}),
    "gibbs": ("two-stage", {}, {"method": "gibbs", "thin": 1, "inner_steps": 1, "variance_prior": (2, 1), **DRAWN}),
    "gibbs with effects": ("paper", EFFECTS, {"method": "gibbs", "thin": 1, **DRAWN}),
    "nuts": ("paper", SMALL, {"method": "nuts", "max_tree_depth": 1, **DRAWN}),
    **{
        guide: ("paper", SMALL, {"method": "svi", "guide": guide, "steps": 2, "draws": 4})
        for guide in ("mean-field", "low-rank", "full-rank")
    },
}


@cache
def native_functions():
    listed = Path(torchgen.__file__).parent / "packaged" / "ATen" / "native" / "native_functions.yaml"
    return {entry["func"].partition("(")[0]: entry for entry in yaml.load(listed.read_text(), yaml.CSafeLoader)}


def lacking(seen, back_end):
    def has(name):
        entry = native_functions().get(name, {})  # one that is not listed is generated from one that is
        keys = {key for listed in entry.get("dispatch", {}) for key in re.split(r",\s*", listed)}
        if back_end in keys or any(key.startswith("Composite") for key in keys):
            return True
        if "structured_delegate" in entry:
            return has(entry["structured_delegate"])
        return "dispatch" not in entry or (back_end == "CUDA" and "ufunc_inner_loop" in entry)

    return sorted(name for name in (own.name().removeprefix("aten::") for own in seen.counts) if not has(name))


def among(seen, names):
    return {name.rstrip("_") for name in seen.names} & names


@pytest.mark.filterwarnings("ignore::ppl_doubletree.FitWarning")
@pytest.mark.usefixtures("rough_whitening")  # a replay has the same operations
@pytest.mark.parametrize("case", CASES)
def test_a_gpu_has_every_operation_and_repeats_it(case, monkeypatch):
    preset, options, settings = CASES[case]
    leaves = {"domains": ["d0", "d1"], "causes": ["a", "b"]} if options is SMALL else {}
    deaths, deterministic = make_deaths(72, 2, follow_ups=1, missing=0, **leaves), []
    monkeypatch.setattr(randomness, "UNORDERED_DEVICES", ("cpu",))
    if case == "shared bounds":
        settings = {"plan": {"share_parent_bounds": True, "rough_float32": True}}

    class Watched(Operations):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.overloadpacket.__name__.rstrip("_") in MENDED:
                deterministic.append(torch.are_deterministic_algorithms_enabled())
            return super().__torch_dispatch__(function, types, args, kwargs)

    with Watched() as seen:
        fit = quiet_fit(make_model(preset, **options), deaths, **BRIEF | settings)
        if "method" not in settings:
            fit.predict(deaths.take(~deaths.labelled))
    assert lacking(seen, "CUDA") == []
    assert lacking(seen, "MPS") == [] or not has_recent_torch()  # an older one is refused that device
    assert not among(seen, UNMENDED if "method" in settings else UNMENDED | MENDED)
    assert all(deterministic) and not torch.are_deterministic_algorithms_enabled()
    assert ("_embedding_bag_forward_only" in seen.names) or case != "shared bounds"


def test_the_checks_can_fail():
    table = torch.eye(2, requires_grad=True)
    with Operations() as seen, Copies() as copies:
        torch.linalg.eigh(table.detach())
        table.index_select(0, torch.tensor([0, 0])).sum().backward()
        float(table.detach().cumsum(0).cpu()[0, 0]), table[table > 0]
    assert (lacking(seen, "CUDA"), lacking(seen, "MPS")) == ([], ["_linalg_eigh"])
    assert among(seen, MENDED | UNMENDED) == {"index_add", "cumsum"}
    assert (seen.waits, copies.count) == (2, 1)
