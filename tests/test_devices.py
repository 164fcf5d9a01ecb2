"""Every tensor follows the chosen device and dtype. Without a GPU, torch's meta device stands in for one."""

from contextlib import contextmanager
from dataclasses import fields, is_dataclass, replace

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ppl_doubletree import InputError
from ppl_doubletree.cavi.speed.arrange import make_chunks, with_fixed_profiles
from ppl_doubletree.cavi.speed.extrapolation import Ascent
from ppl_doubletree.cavi.state import blank_state
from ppl_doubletree.cavi.updates import sweep as sweeps
from ppl_doubletree.cavi.updates.sweep import Stage
from ppl_doubletree.model.devices import resolve
from tests.cavi.bench import variant_problem
from tests.helpers import VARIANTS, assert_close, make_deaths, make_model, quiet_fit

STAGES = {"all": {}, "cut": {"profiles": "none"}, "search": {"profiles": "leaves", "shared": False}}


class StrayTensorError(Exception):
    pass


def to_meta(value):
    if torch.is_tensor(value):
        return value.to("meta")
    if is_dataclass(value):
        return replace(value, **{item.name: to_meta(getattr(value, item.name)) for item in fields(value)})
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(map(to_meta, value))
    return value


class OnlyMeta(TorchDispatchMode):
    """Refuses a tensor on the host. Meta tensors have no values, so torch itself refuses to read one back."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if "_linalg_check_errors" in str(function):
            raise StrayTensorError(f"{function} waits for the device")
        result = function(*args, **kwargs or {})
        if any(torch.is_tensor(part) and not part.is_meta for part in tree_leaves((args, kwargs, result))):
            raise StrayTensorError(function)
        return result


def step_on_meta(variant, kind):
    problem = variant_problem(variant)
    spec, chunks = to_meta((problem.spec, make_chunks(problem.spec, [problem.observations])))
    with OnlyMeta():
        state = blank_state(spec, 2)
        chunks = with_fixed_profiles(spec, state, chunks) if kind == "cut" else chunks
        ascent = Ascent(Stage(spec, chunks, problem.options.joint, **STAGES[kind]), state, None, accelerate=True)
        for _ in range(1 if problem.options.joint else 2):
            ascent.step()
        return state, ascent.state


@pytest.mark.parametrize(
    ("variant", "kind"),
    [
        *((name, "all") for name in VARIANTS),
        *((name, kind) for name in ("base", "everything") for kind in ("cut", "search")),
    ],
)
def test_a_sweep_stays_on_the_device_and_never_waits_for_it(variant, kind):
    before, after = step_on_meta(variant, kind)
    assert [(field.is_meta, field.shape) for field in after] == [(True, field.shape) for field in before]


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: torch.ones(3),
        lambda x: x[torch.arange(1)],
        lambda x: x.sum().item(),
        lambda x: bool((x > 0).all()),
        lambda x: x[x > 0],
        lambda x: x.cpu(),
        lambda x: torch.linalg.inv(x.new_ones(2, 2)),
    ],
    ids=["made on the host", "index on the host", "item", "branch", "mask", "copy", "checked inverse"],
)
def test_the_meta_check_can_fail(fault, monkeypatch):
    update, reached = sweeps.update_csmf, []

    def faulty(stage, state, statistics):
        reached.append("before")
        fault(state.csmf)
        reached.append("after")
        return update(stage, state, statistics)

    monkeypatch.setattr(sweeps, "update_csmf", faulty)
    with pytest.raises((StrayTensorError, RuntimeError, NotImplementedError)):
        step_on_meta("joint", "search")
    assert reached == ["before"]


class NoDefaults(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if torch.is_tensor(result) and (result.is_meta or result.dtype == torch.bfloat16):
            raise StrayTensorError(function)
        return result


@contextmanager
def poisoned_defaults():
    """A tensor that takes torch's default device or dtype, and not the fit's, raises."""
    usual = torch.get_default_dtype()
    torch.set_default_dtype(torch.bfloat16)
    try:
        with torch.device("meta"), NoDefaults():
            yield
    finally:
        torch.set_default_dtype(usual)


@pytest.mark.parametrize(
    "fault", [lambda x: torch.zeros(2, dtype=x.dtype), lambda x: torch.zeros(2, device=x.device), lambda x: (x > 0) / 2]
)
def test_the_defaults_check_can_fail(fault):
    like = torch.ones(2, dtype=torch.float64)
    with poisoned_defaults(), pytest.raises(StrayTensorError):
        fault(like)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("preset", "options"),
    [
        ("paper", {"n_classes": "auto", "max_classes": 2}),
        ("two-stage", {**VARIANTS["everything"], "n_classes": "sparse", "max_classes": 2}),
    ],
    ids=["base", "everything"],
)
def test_a_whole_fit_takes_no_default_device_or_dtype(preset, options, dtype):
    model, deaths = make_model(preset, **options), make_deaths(48, 4, follow_ups=1)
    with poisoned_defaults():
        fit = quiet_fit(model, deaths, dtype=dtype, max_sweeps=5, restarts=1)
        for start in (fit, fit.tables) if preset == "paper" else (fit,):
            quiet_fit(model, deaths, dtype=dtype, max_sweeps=1, start=start, correct_intervals=False)
    kinds = {name: str(table.dtype) for name, table in fit.tables.data_vars.items() if table.dtype.kind == "f"}
    assert kinds.pop("elbo") == "float64"
    assert set(kinds.values()) == {dtype}


@pytest.mark.parametrize("preset", ["robust", "paper"])
def test_tuning_and_prediction_take_no_default_device_or_dtype(preset):
    deaths = make_deaths(120, 6, signal=1.0, follow_ups=2)
    with poisoned_defaults():
        fit = quiet_fit(make_model(preset, strata=["sex"]), deaths, max_sweeps=9, restarts=1)
        predicted = fit.predict(deaths.take(~deaths.labelled))
    assert predicted.tables.probability.dtype == "float64"


def assert_parity(preset, variant, **settings):
    fixed = {"effect_variance": 0.5, "stick_variance": 2.0} if variant == "everything" else {}  # in far fewer sweeps
    model, deaths = make_model(preset, **VARIANTS[variant], **fixed), make_deaths(120, follow_ups=1)
    reference, other = quiet_fit(model, deaths), quiet_fit(model, deaths, **settings)
    for column in ("mean", "sd"):
        assert_close(other.csmf()[column], reference.csmf()[column], 1e-3, column)


PARITY = pytest.mark.parametrize(
    ("preset", "variant"), [("paper", "base"), ("two-stage", "base"), ("two-stage", "everything"), ("robust", "base")]
)


@PARITY
def test_float32_agrees_with_float64(preset, variant):
    assert_parity(preset, variant, dtype="float32")


@PARITY
@pytest.mark.parametrize(("device", "dtype"), [("cuda", "float64"), ("cuda", "float32"), ("mps", "float32")])
def test_a_gpu_agrees_with_the_cpu(preset, variant, device, dtype):
    if not (torch.cuda if device == "cuda" else torch.backends.mps).is_available():
        pytest.skip(f"no {device} device")
    assert_parity(preset, variant, device=device, dtype=dtype)


@pytest.fixture
def machine(monkeypatch):
    def pretend(cuda=0, mps=False, version="2.13.0+cpu"):
        monkeypatch.setattr(torch.cuda, "device_count", lambda: cuda)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda > 0)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
        monkeypatch.setattr(torch, "__version__", type(torch.__version__)(version))

    return pretend


@pytest.mark.parametrize(
    ("present", "device", "dtype", "message"),
    [
        ({}, "cuda", "float64", "'cuda' is not available.*--device cpu"),
        ({}, "mps", "float32", "'mps' is not available"),
        ({"cuda": 1}, "cuda:1", "float64", "'cuda:1' is not available"),
        ({"mps": True}, "mps", "float64", "no float64.*--dtype float32"),
        ({"mps": True, "version": "2.9.1"}, "mps", "float32", "'mps' needs torch 2.13 or later, and this is 2.9.1"),
        ({}, "gpu", "float64", "no device 'gpu'. Choose from"),
        ({"cuda": 1}, "cuda:-1", "float64", "no device"),
    ],
)
def test_an_absent_device_is_named(machine, present, device, dtype, message):
    machine(**present)
    with pytest.raises(InputError, match=message):
        make_model("paper").fit(make_deaths(), device=device, dtype=dtype)


@pytest.mark.parametrize(
    ("present", "dtype", "expected"),
    [
        ({}, "float64", "cpu"),
        ({"cuda": 2}, "float64", "cuda"),
        ({"mps": True}, "float32", "mps"),
        ({"mps": True}, "float64", "cpu"),
        ({"mps": True, "version": "2.9.1"}, "float32", "cpu"),
    ],
)
def test_auto_takes_the_best_device_that_has_the_dtype(machine, present, dtype, expected):
    machine(**present)
    assert resolve("auto", dtype) == (torch.device(expected), getattr(torch, dtype))


def test_compiling_is_refused_on_an_older_torch(machine):
    machine(version="2.6.0")
    with pytest.raises(InputError, match=r"compile needs torch 2\.13 or later.*leave out --compile"):
        make_model("paper").fit(make_deaths(), compile=True)
