"""Answers with several levels, through a whole fit."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import ppl_doubletree as dt
from ppl_doubletree.model.randomness import seeded
from tests.helpers import assert_close, quiet_fit
from validation.categorical import cover, deaths_of, interviews, level_probabilities


@pytest.mark.parametrize("seed", range(3))
def test_the_joint_density_is_that_of_a_program_with_categorical_sites(seed):
    """So the posteriors are equal. This has two classes; `validation.categorical` compares the samplers' draws."""
    frame = interviews(seed, 30)[0]
    problem = dt.DoubleTree(preset="paper").problem(deaths_of(frame))
    arguments = problem.spec, problem.observations

    def categorical():
        run = poutine.trace(poutine.block(dt.generative_model, hide=["answers"])).get_trace(*arguments).nodes
        logits = run["profile_logit"]["value"].flatten(0, -3)[run["cause"]["value"], run["class"]["value"]]
        for question in problem.layout.questions:
            chances = level_probabilities(logits[:, [problem.layout.symptoms.index(name) for name in question.columns]])
            level = torch.tensor(pd.Index(question.levels).get_indexer(frame[question.name]))
            pyro.sample(question.name, dist.Categorical(chances[level >= 0]).to_event(1), obs=level[level >= 0])

    with seeded(seed, problem.spec.device):
        trace = poutine.trace(dt.generative_model).get_trace(*arguments)
    other = poutine.trace(poutine.replay(categorical, trace)).get_trace()
    assert "answers" not in other and "q6" in other
    assert_close(other.log_prob_sum(), trace.log_prob_sum(), 1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ppl_doubletree.FitWarning")
def test_intervals_cover():
    found = cover("two-stage", range(100))
    assert found.coverage.mean() > 0.95 - 3 * found.coverage.sem() > 0.85 and found.width.mean() < 0.4


def test_renaming_levels_changes_no_result_and_a_saved_fit_reads_a_raw_frame(tmp_path):
    frame = interviews(0, 40)[0]
    model = dt.DoubleTree(n_classes=1, preset="two-stage")
    renamed = frame.replace(dict(zip("uvwz", "zwvu", strict=True)))
    fit, other = (quiet_fit(model, deaths_of(each), restarts=1) for each in (frame, renamed))
    assert_close(fit.probabilities(), other.probabilities(), 1e-9)
    fit.save(tmp_path / "fit.nc")
    saved = dt.load(tmp_path / "fit.nc")
    few = saved.predict(dt.Deaths.from_frame(frame[:3], like=saved), keep_csmf=True)
    assert_close(few.probabilities(), fit.probabilities()[:3], 1e-3)


@pytest.mark.filterwarnings("ignore::ppl_doubletree.FitWarning")
def test_a_hidden_site_has_no_say_in_the_cut_points_of_evaluate(monkeypatch):
    days = np.r_[np.arange(40), 100 + np.arange(40)]
    frame = pd.DataFrame({"site": np.repeat(["x", "y"], 40), "cause": ["a", "b"] * 40, "days": days})
    cuts, plain = [], dt.DoubleTree.fit

    def fit(model, deaths, **settings):
        found = plain(model, deaths, **settings)
        cuts.append(found.layout.questions[0].cuts)
        return found

    monkeypatch.setattr(dt.DoubleTree, "fit", fit)
    model, deaths = dt.DoubleTree(n_classes=1, preset="two-stage"), dt.Deaths.from_frame(frame, ordinal="days")
    dt.evaluate(model, deaths, baselines=False, resamples=0, jobs=1, restarts=1, max_sweeps=2)
    assert cuts == [(120,), (20,)]
