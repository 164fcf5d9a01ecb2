"""`method="reference"`: Algorithm 1's own numbers, in an ordinary Fit."""

import math
import sys

import numpy as np
import pytest
import torch

import ppl_doubletree as dt
from ppl_doubletree import reference
from ppl_doubletree.cli.main import main
from ppl_doubletree.workflows.by_reference import as_given, as_q
from ppl_doubletree.workflows.warm_start import saved_state
from tests.helpers import assert_close, make_deaths, make_model, quiet_fit

DEATHS = make_deaths(signal=1.0)
VARIANCES = {"stick_variance": 2.0, "profile_variance": 1.0}


def by_reference(deaths=DEATHS, options=VARIANCES, **settings):
    return quiet_fit(make_model(None, **options), deaths, **{"method": "reference", "restarts": 1, **settings})


@pytest.fixture(scope="module")
def fit():
    return by_reference(tolerance=1e-10)


def test_the_fit_holds_what_algorithm_1_returns(fit):
    problem = make_model("paper", **VARIANCES).problem(DEATHS)
    given, (seed,) = as_given(problem.spec, problem.observations), np.random.SeedSequence(0).generate_state(1)
    q, trace, settled = reference.fit(given, reference.init(given, int(seed)), 1e-10)
    assert settled and fit.diagnostics["converged"] and fit.options.preset == "paper"
    assert_close(fit.elbo(), trace)
    assert_close(fit.tables.csmf_mean[:, 0], torch.distributions.Dirichlet(q.d).mean)
    assert_close(fit.csmf().sd, torch.distributions.Dirichlet(q.d).stddev.flatten())
    assert_close(fit.slab_probabilities(), q.p)
    assert_close(fit.probabilities(), reference.step_1a(given, q).e[given.unlabelled])
    saved = as_q(given, saved_state(fit, problem.spec))
    for name in set(q._fields) - {"e", "r"}:
        assert_close(getattr(saved, name), getattr(q, name), label=name)


def test_it_saves_and_predicts(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = dt.load(tmp_path / "fit.nc")
    assert loaded == fit
    predicted = loaded.predict(DEATHS.take(~DEATHS.labelled))
    assert_close(predicted.probabilities(), fit.probabilities(), 1e-3)
    assert_close(predicted.csmf()["mean"], fit.csmf()["mean"], 1e-3)


def test_the_command_fits_and_reports_and_refuses_an_extension(tmp_path, monkeypatch, capsys):
    def status(flags):
        monkeypatch.setattr(sys, "argv", f"ppl-doubletree fit deaths.csv --ignore age,sex {flags}".split())
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code

    monkeypatch.chdir(tmp_path)
    DEATHS.to_frame().to_csv("deaths.csv", index=False)
    assert status("--method reference --dependence 2 --out out") == 2
    assert "dependence cannot be used with method=reference" in " ".join(capsys.readouterr().err.split())
    assert status("--method reference --restarts 1 --max-sweeps 5 --out out") == 0
    expected = quiet_fit(dt.DoubleTree(), DEATHS, method="reference", restarts=1, max_sweeps=5)
    assert_close(dt.load("out/fit.nc").probabilities(), expected.probabilities())
    assert "method reference" in " ".join((tmp_path / "out/report.html").read_text("utf-8").split())


def test_from_one_start_it_ends_where_cavi_does():
    model = make_model("paper", **VARIANCES)
    start = quiet_fit(model, DEATHS, tolerance=1e-4)
    ours, cavis = by_reference(start=start, tolerance=1e-11), quiet_fit(model, DEATHS, start=start, tolerance=1e-11)
    assert_close(ours.elbo().iloc[-1], cavis.elbo().iloc[-1], 1e-5)
    assert_close(ours.probabilities(), cavis.probabilities(), 1e-3)
    assert (ours.probabilities() - start.probabilities()).abs().max(axis=None) > 0.01


def test_the_best_start_and_the_best_k_are_kept(monkeypatch):
    ends, lines, plain = {}, [], reference.fit

    def watched(given, *arguments, **settings):
        q, trace, settled = plain(given, *arguments, **settings)
        ends.setdefault(given.K, []).append(float(trace[-1]))
        return q, trace, settled

    monkeypatch.setattr(reference, "fit", watched)
    options = {"n_classes": "auto", "max_classes": 3}
    chosen = by_reference(make_deaths(240, 12), options, restarts=3, max_sweeps=10, progress=lines.append)
    assert [len(set(ends[K])) for K in (1, 2, 3)] == [1, 3, 3]
    evidence = {str(K): max(ends[K]) + math.log(math.factorial(K)) for K in ends}
    assert chosen.diagnostics["class_evidence"] == pytest.approx(evidence, abs=1e-9)
    assert chosen.tables.sizes["class"] == 2 and chosen.elbo().iloc[-1] == max(ends[2])
    assert "Algorithm 1 with K = 3, start 3: sweep 10" in lines


def test_it_says_when_it_stops_early_and_when_a_variance_collapses():
    assert any("still rising after 2 sweeps" in warning for warning in by_reference(max_sweeps=2).warnings)
    same_causes = make_deaths(signal=0.0)
    assert any("fix profile_variance" in warning for warning in by_reference(same_causes, {}, max_sweeps=60).warnings)


def test_deaths_that_all_have_causes_and_single_precision_are_fitted():
    wide, narrow = (by_reference(make_deaths(hide=()), max_sweeps=5, dtype=dtype) for dtype in ("float64", "float32"))
    assert not wide.targets and not wide.profiles().equals(narrow.profiles())
    assert_close(narrow.tables.profile, wide.tables.profile, 1e-4)
