from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss

import ppl_doubletree as dt
from ppl_doubletree.data.resampling import outbreaks, resample
from ppl_doubletree.workflows.evaluate.evaluation import Split, scores_of
from ppl_doubletree.workflows.evaluate.scoring import Answer, score, score_held_out
from tests.helpers import assert_close, make_deaths, make_model, quiet_fit

DEATHS = make_deaths(240, hide=(), signal=1.0)
QUICK = {"jobs": 1, "restarts": 1, "resamples": 2, "tolerance": 1e-6}
TWO_SITES = DEATHS.take(DEATHS.domains.isin(["d0", "d1"]))


def test_scores_are_those_of_a_fit_with_the_domain_hidden():
    model = make_model("two-stage")
    result = dt.evaluate(model, DEATHS, **QUICK)
    columns = "method domain csmf_accuracy resampled_csmf_accuracy top1 top3 ccc log_loss coverage interval_width"
    assert list(result.scores) == [*columns.split(), "outbreak_csmf_accuracy", "outbreak_coverage", "interval_score"]
    assert list(result.summary().index) == ["two-stage", "source-mix", "naive-bayes", "logistic"]

    fit, truth = quiet_fit(model, DEATHS.hide("d2"), restarts=1, tolerance=1e-6), DEATHS.causes[DEATHS.domains == "d2"]
    row = result.scores.set_index(["method", "domain"]).loc["two-stage", "d2"]
    assert row.top1 == np.mean(fit.assignments().cause1 == np.asarray(truth))
    assert row.log_loss == pytest.approx(log_loss(truth, fit.probabilities()))
    assert row.csmf_accuracy == pytest.approx(
        1 - abs(fit.csmf().query("domain == 'd2'")["mean"] - 1 / 3).sum() / (4 / 3)
    )
    alone = score_held_out(fit, DEATHS, "d2", model.cause_tree)[0].iloc[0]
    redrawn = ["resampled_csmf_accuracy", "outbreak_csmf_accuracy", "outbreak_coverage", "interval_score"]
    assert alone.drop(redrawn).iloc[2:].to_dict() == row.drop(redrawn).to_dict()

    mix = result.summary().loc["source-mix"]
    assert (mix.csmf_accuracy, mix.log_loss) == pytest.approx((1, np.log(3))) and mix.resampled_csmf_accuracy < 0.9


def test_a_hidden_domains_causes_reach_neither_the_fit_nor_the_tuning():
    three = DEATHS.take(DEATHS.domains != "d3")  # the fewest with which tuning can hold a source out
    causes = np.array(three.causes, dtype=object)
    causes[three.domains == "d0"] = ["a"] * 59 + ["only here"]
    model, how = make_model("robust", cause_tree=None), QUICK | {"resamples": 0, "max_sweeps": 5}
    honest, changed = (
        dt.evaluate(model, deaths, **how) for deaths in (three, replace(three, causes=pd.Categorical(causes)))
    )
    for method, probabilities in honest.probabilities.items():
        assert_close(changed.probabilities[method][:60, :3], probabilities[:60], 0, method)
        assert not np.allclose(changed.probabilities[method][60:, :3], probabilities[60:])


def test_the_seed_fixes_the_resampling_whatever_the_order_of_rows():
    model, shuffled = make_model("paper", n_classes=1), TWO_SITES.take(np.random.default_rng(0).permutation(120))
    how = QUICK | {"baselines": False, "resamples": 1, "max_sweeps": 5}
    first, again, other = (
        dt.evaluate(model, deaths, seed=seed, **how).scores
        for deaths, seed in ((TWO_SITES, 0), (shuffled, 0), (TWO_SITES, 1))
    )
    pd.testing.assert_frame_equal(first, again)
    assert not np.allclose(first.resampled_csmf_accuracy, other.resampled_csmf_accuracy)


def test_resampled_mixes_are_dirichlet_over_the_causes_that_occur():
    causes, generator = np.repeat([0, 2, 5], [900, 90, 10]), np.random.default_rng(0)
    mixes = np.array([np.bincount(causes[resample(causes, generator)], minlength=6) / 1000 for _ in range(2000)])
    assert_close(mixes.mean(0), np.array([1, 0, 1, 0, 0, 1]) / 3, 0.02)
    assert_close(mixes.var(0)[[0, 2, 5]], np.full(3, 1 / 18), 0.005)


def test_revealed_deaths_are_not_scored():
    assert len(dt.evaluate(make_model("two-stage", n_classes=1), DEATHS, reveal=0.25, **QUICK).truth) == 180
    answer = Answer(np.full((6, 2), 0.5), np.array([0.7, 0.3]), np.array([0.52, 0.0]), np.array([0.8, 0.2]))
    scores = score(answer, np.array([0, 0, 0, 1, 1, 1]), np.array([0, 0, 0, 0]))
    assert (scores["csmf_accuracy"], scores["coverage"], scores["interval_width"]) == pytest.approx((1, 0.5, 0.24))
    assert scores["interval_score"] == pytest.approx(0.24 + 40 * 0.1 / 2)


def test_the_interval_score_weighs_the_domain_its_resamples_and_its_outbreaks_alike():
    codes, everyone = np.array([0, 0, 1, 1]), np.ones(4, dtype=bool)
    answer = Answer(np.full((4, 2), 0.5), np.full(2, 0.5), np.full(2, 0.4), np.full(2, 0.6))
    split = Split("d", everyone, ~everyone, [np.array([0, 1, 2, 3]), np.array([0, 0, 0, 2])], [(0, np.zeros(4, int))])
    scores = scores_of(answer, split, codes, lambda rows: answer)
    assert scores["interval_score"] == pytest.approx(0.2 + 40 * (0 + 0.15 / 2 + 0.4) / 3)


@pytest.mark.parametrize(
    ("deaths", "how", "words"),
    [
        (make_deaths(domains=("d0", "d1")), {}, "at least two"),
        (DEATHS, {"reveal": 1}, "reveal must"),
        (DEATHS, {"jobs": 0}, "jobs must"),
        (DEATHS, {"presets": ["best"]}, "preset cannot"),
    ],
)
def test_bad_requests_are_refused(deaths, how, words):
    with pytest.raises(dt.InputError, match=words):
        dt.evaluate(make_model("two-stage"), deaths, **how)


def test_the_default_holds_its_accuracy_on_a_phmrc_site(phmrc_folder):
    deaths = dt.read_deaths(phmrc_folder / "deaths.csv")
    trees = [dt.read_tree(phmrc_folder / f"{kind}_tree.csv") for kind in ("domain", "cause")]
    scores = score_held_out(quiet_fit(dt.DoubleTree(*trees), deaths.hide("AP")), deaths, "AP", trees[1])[0].iloc[0]
    assert scores.csmf_accuracy > 0.76 and scores.top1 > 0.42 and scores.log_loss < 2.3 and scores.coverage > 0.88


def test_an_outbreak_gives_half_of_the_deaths_to_a_cause_that_has_enough():
    causes = np.repeat([0, 1, 2], [500, 19, 81])
    drawn = outbreaks(causes, 40, np.random.default_rng(0))
    assert np.bincount([cause for cause, _ in drawn]).tolist() == [20, 0, 20]
    shares = [np.mean(causes[rows] == 2) for cause, rows in drawn if cause == 2]
    assert np.mean(shares) == pytest.approx(0.5 + 0.5 * 81 / 600, abs=0.01)
    assert outbreaks(causes[500:519], 3, np.random.default_rng(0)) == []


def test_the_outbreak_scores_tell_a_guess_of_the_usual_mix_from_a_right_model():
    how = QUICK | {"resamples": 4, "tolerance": 1e-4}
    scores = dt.evaluate(make_model("two-stage"), make_deaths(360, hide=()), **how).summary()
    # Even thirds against two thirds and two sixths: 1 - (2 / 3) / (2 * 5 / 6).
    assert scores.outbreak_csmf_accuracy["source-mix"] == pytest.approx(0.6, abs=0.04)
    assert scores.outbreak_csmf_accuracy["two-stage"] > 0.9 and scores.outbreak_coverage["two-stage"] > 0.8
    assert np.isnan(scores.outbreak_coverage["logistic"])
