"""A fit gives the same answer whatever its caller is doing, and changes nothing of the caller's."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial

import joblib
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import ppl_doubletree as dt
from examples.missingness import Missingness
from ppl_doubletree.muting import muted
from tests.helpers import make_deaths

pytestmark = [
    pytest.mark.filterwarnings("ignore::ppl_doubletree.FitWarning"),
    pytest.mark.usefixtures("rough_whitening"),
]

LABELLED = make_deaths(48, 3, hide=(), domains=("d0", "d1", "d2"), causes=("a", "b"))
DEATHS = LABELLED.hide("d0")
BRIEF = {"restarts": 1, "max_sweeps": 2}
DRAWN = {"chains": 1, "warmup": 2, "draws": 4}
SVI = {"method": "svi", "steps": 3, "draws": 4}


def changed(spec, observations):
    size = pyro.sample("size", dist.Gamma(spec.csmf_prior.new_tensor(4.0), 1))
    return dt.generative_model(spec, observations, priors={"csmf": dist.Dirichlet(size * spec.csmf_prior)})


CASES = {
    "default": ({}, {}),
    "cavi": ({"preset": "paper"}, {}),
    "cavi, changed": ({"pyro_model": changed, "n_classes": 1}, {"correct_intervals": False}),
    "ep": ({"preset": "two-stage"}, {"method": "ep"}),
    "gibbs": ({"preset": "two-stage", "n_classes": "sparse"}, {"method": "gibbs", "thin": 1, **DRAWN}),
    "gibbs, changed": (
        {"pyro_model": changed, "likelihoods": [Missingness()], "n_classes": 1},
        {"method": "gibbs", "thin": 1, **DRAWN},
    ),
    "svi, changed": ({"pyro_model": changed}, SVI),
    "svi, full-rank": ({"n_classes": 1}, {"guide": "full-rank", **SVI}),
    "nuts": ({"n_classes": 1}, {"method": "nuts", "max_tree_depth": 2, **DRAWN}),
}


def fitted(case, **more):
    options, settings = CASES[case]
    return dt.DoubleTree(**options).fit(DEATHS, **BRIEF | settings | more)


usual = cache(fitted)


@contextmanager
def in_a_pyro_model_with_no_gradients():
    """The plates have the names and the dims of the model's own."""
    with (
        pyro.get_param_store().scope(),
        pyro.settings.context(module_local_params=True),
        pyro.poutine.trace() as tracer,
    ):
        pyro.get_param_store()["guide.0"] = torch.ones(2)
        with (
            pyro.plate("deaths", 3, dim=-1),
            pyro.plate("more", 2, dim=-2),
            pyro.validation_enabled(False),
            torch.no_grad(),
        ):
            yield
            assert not dist.is_validation_enabled() and not torch.is_grad_enabled()
            assert pyro.sample("after", dist.Normal(0.0, 1.0)).shape == (2, 3)
        assert [*tracer.trace] == ["deaths", "more", "after"] and [*pyro.get_param_store().keys()] == ["guide.0"]


@contextmanager
def in_other_numerical_modes():
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu"), np.errstate(all="raise"):
            yield
            assert torch.is_inference_mode_enabled() and np.geterr()["under"] == "raise"
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("case", CASES)
def test_a_fit_is_the_same_whatever_its_caller_is_doing(case):
    expected = usual(case)
    with in_a_pyro_model_with_no_gradients(), in_other_numerical_modes():
        assert fitted(case) == expected


def test_svi_learns_under_no_grad():
    """Under `inference_mode` it raised, but under this it was silent."""
    expected = usual("svi, changed")
    with torch.no_grad():
        assert fitted("svi, changed") == expected


def test_predictions_batches_exports_and_simulations_are_the_same_too():
    def results():
        predicted = [usual(case).predict(DEATHS.take(~DEATHS.labelled)) for case in ("default", "ep", "gibbs, changed")]
        replicates = usual("gibbs").to_arviz(DEATHS).posterior_predictive.yes_count.values.tolist()
        batch = dt.DoubleTree(preset="paper").fit_many([DEATHS], **BRIEF)
        return predicted, replicates, batch, dt.simulate(n_deaths=5).deaths.answers.tolist()

    expected = results()
    with in_a_pyro_model_with_no_gradients(), in_other_numerical_modes():
        assert results() == expected


@pytest.mark.parametrize("case", CASES)
def test_a_fit_shares_no_random_numbers_with_another_thread(case, monkeypatch):
    """The other thread draws whenever the fit reports its progress, or draws a normal or a uniform itself."""
    expected, theirs = usual(case), []
    with ThreadPoolExecutor(1) as other:

        def draw_elsewhere(*_):
            theirs.append(other.submit(lambda: float(torch.empty(()).exponential_())).result())

        class Interrupting(torch.overrides.TorchFunctionMode):
            def __torch_function__(self, function, types, args=(), kwargs=None):
                if function in (torch.rand, torch.randn, torch.normal, torch.Tensor.normal_):
                    draw_elsewhere()
                return function(*args, **kwargs or {})

        torch.manual_seed(5)
        before = np.random.get_state()[1:3]
        monkeypatch.setattr(torch.random, "fork_rng", None)  # which wakes every GPU
        with Interrupting():
            assert fitted(case, progress=draw_elsewhere) == expected
        draw_elsewhere()
    alone = torch.Generator().manual_seed(5)
    assert theirs == [float(torch.empty(()).exponential_(generator=alone)) for _ in theirs]
    np.testing.assert_equal(np.random.get_state()[1:3], before)


def test_fits_in_threads_are_those_made_one_by_one():
    cases = ["gibbs", "svi, changed", "nuts", "cavi, changed", "ep"]
    expected = [usual(case) for case in cases]
    with ThreadPoolExecutor(len(cases)) as pool:
        assert list(pool.map(fitted, cases)) == expected
    assert dist.is_validation_enabled()


def scores(model=None, **how):
    model = model or dt.DoubleTree(preset="two-stage", n_classes=1)
    return dt.evaluate(model, LABELLED, baselines=False, resamples=0, **BRIEF | how).scores


def test_evaluate_in_threads_leaves_the_warnings_on():
    """The second evaluation begins inside a fit of the first, and ends after it."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    class Paced(dt.DoubleTree):
        def fit(self, deaths, **settings):
            self.arrived.set()
            assert self.awaited.wait(60)
            return super().fit(deaths, **settings)

    first, second = Paced(preset="two-stage", n_classes=1), Paced(preset="two-stage", n_classes=1)
    first.arrived, first.awaited, second.arrived, second.awaited = first_in, second_in, second_in, first_out
    with warnings.catch_warnings(action="error", category=dt.FitWarning), ThreadPoolExecutor(2) as pool:
        running = pool.submit(scores, first, jobs=1)
        first_in.wait(60)
        later = pool.submit(scores, second, jobs=1)
        running.result()
        try:
            with pytest.raises(dt.ConvergenceWarning):
                fitted("cavi")
        finally:
            first_out.set()
        later.result()
        with pytest.raises(dt.ConvergenceWarning):
            fitted("cavi")


def test_a_muted_warning_still_reaches_other_threads():
    warn = partial(warnings.warn, "of a library", UserWarning)
    with warnings.catch_warnings(action="error"), ThreadPoolExecutor(1) as pool:
        filters = list(warnings.filters)
        with muted(UserWarning, "of a"):
            warn()
            assert isinstance(pool.submit(warn).exception(), UserWarning)
            for other in (UserWarning("another"), FutureWarning("of a library")):
                with pytest.raises(type(other)):
                    warnings.warn(other, stacklevel=1)
        assert warnings.filters == filters


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_evaluate_runs_under_any_back_end_of_joblib(backend):
    expected = scores(jobs=1)
    with joblib.parallel_config(backend=backend):  # tests/test_parallel.py has several processes
        assert scores(jobs=2 if backend == "threading" else 1).equals(expected)


def test_gibbs_keeps_its_draws_where_no_cache_folder_can_be_made(tmp_path):
    (tmp_path / "file").touch()  # unlike a folder's permissions, this also stops root
    home = {"HOME": str(tmp_path / "file/home"), "XDG_CACHE_HOME": str(tmp_path / "file/cache")}
    script = f"""
import os
from tests.helpers import make_deaths, make_model
fit = make_model("paper").fit(make_deaths(48, 3), method="gibbs", thin=1, **{BRIEF | DRAWN})
assert fit.to_arviz().posterior.sizes["draw"] == 4 and os.environ["XDG_CACHE_HOME"] == {home["XDG_CACHE_HOME"]!r}
"""
    run = subprocess.run([sys.executable, "-c", script], env=os.environ | home, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
