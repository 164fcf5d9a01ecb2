from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import ppl_doubletree as dt
from tests.helpers import VARIANTS, assert_close, make_deaths, make_model, quiet_fit

DEATHS = make_deaths(360, 10, signal=1.0, follow_ups=3)
TARGETS = DEATHS.take(~DEATHS.labelled)


@cache
def fitted(preset, variant="base"):
    fixed = {"effect_variance": 0.5} if variant == "everything" else {}  # in far fewer sweeps
    return quiet_fit(make_model(preset, **VARIANTS[variant], **fixed), DEATHS, restarts=1)


def moved(deaths, domain):
    return replace(deaths, domains=pd.Categorical([domain] * len(deaths)))


@pytest.mark.parametrize(
    ("preset", "variant"),
    [("robust", "base"), ("robust", "strata"), ("two-stage", "base"), ("two-stage", "everything"), ("paper", "base")],
)
def test_a_saved_fit_gives_its_own_results_on_its_own_deaths(preset, variant, tmp_path):
    fit = fitted(preset, variant)
    fit.save(tmp_path / "fit.nc")
    loaded = dt.load(tmp_path / "fit.nc")
    for keep_csmf in (False, True):
        again = loaded.predict(TARGETS, keep_csmf=keep_csmf)
        assert_close(again.probabilities(), fit.probabilities(), 1e-3)
        assert_close(again.csmf()["mean"], fit.csmf()["mean"], 1e-4)
        # Without the labelled deaths, the uncertainty of their classes is left out of the intervals.
        np.testing.assert_allclose(
            again.csmf().sd, fit.csmf().sd, rtol=1e-3 if keep_csmf or preset == "robust" else 0.1
        )
    assert_close(again.predict(TARGETS).probabilities(), fit.probabilities(), 1e-3)


@pytest.mark.parametrize("variant", ["base", "offsets"])
def test_a_new_domain_gets_what_a_fit_with_it_would_give(variant):
    sources, new = DEATHS.take(DEATHS.labelled), moved(TARGETS, "a new site")
    options = {**VARIANTS[variant], "stick_variance": 1.0, "profile_variance": 1.0}
    model = make_model("two-stage", **options)
    predicted = quiet_fit(model, sources).predict(new, attach="NORTH")
    together = replace(DEATHS, domains=DEATHS.domains.rename_categories({"d0": "a new site"}))
    refit = quiet_fit(
        make_model("two-stage", domain_tree=model.domain_tree.attach("a new site", "north"), **options), together
    )
    assert predicted.targets == ["a new site"] and predicted.layout == refit.layout
    assert_close(predicted.csmf()["mean"], refit.csmf()["mean"], 0.005)
    assert_close(predicted.probabilities(), refit.probabilities(), 0.03)


@pytest.mark.parametrize("preset", ["robust", "two-stage"])
def test_the_csmf_follows_the_new_deaths_unless_it_is_kept(preset):
    fit = fitted(preset)
    mostly_a = TARGETS.take(fit.assignments().cause1.to_numpy() == "a")
    followed, kept = fit.predict(mostly_a), fit.predict(mostly_a, keep_csmf=True)
    before, after = (own.tables.csmf_mean.sel(domain="d0", cause="a").item() for own in (fit, followed))
    assert after > before + 0.2
    pd.testing.assert_frame_equal(kept.csmf(), fit.csmf())
    pd.testing.assert_frame_equal(followed.csmf().query("domain != 'd0'"), fit.csmf().query("domain != 'd0'"))


def test_symptoms_are_matched_by_name_and_strays_are_reported():
    fit, blanked = fitted("robust"), TARGETS.answers.copy()
    blanked[:, 0] = -1
    names = ("hiccups", *(name.upper() for name in TARGETS.symptoms[1:]))
    other = replace(TARGETS, symptoms=names[::-1], answers=TARGETS.answers[:, ::-1])
    with pytest.warns(dt.FitWarning) as caught:
        result = fit.predict(other)
    assert_close(result.probabilities(), fit.predict(replace(TARGETS, answers=blanked)).probabilities())
    said = sorted(str(own.message) for own in caught)
    expected = ("left out: 'hiccups'", "count as missing: 's0000'", "shares 9 of")
    assert all(words in message for words, message in zip(expected, said, strict=True)), said


def test_labels_of_new_deaths_are_not_used():
    labelled = replace(TARGETS, causes=pd.Categorical(["not a cause"] * len(TARGETS)))
    result = fitted("two-stage").predict(labelled)
    assert_close(result.probabilities(), fitted("two-stage").predict(TARGETS).probabilities(), 0)
    assert "were not used" in result.notes[-1]


@pytest.mark.parametrize(
    ("deaths", "how", "words"),
    [
        (moved(TARGETS, "elsewhere"), {}, "--attach NODE"),
        (moved(TARGETS, "elsewhere"), {"attach": "d1"}, "is a leaf"),
        (moved(TARGETS, "elsewhere"), {"attach": "north", "keep_csmf": True}, "no CSMF for 'elsewhere'"),
        (replace(TARGETS, symptoms=tuple("abcdefghij")), {}, "share no symptom"),
        (TARGETS.take(np.arange(0)), {}, "no deaths"),
    ],
)
def test_what_cannot_be_predicted_is_refused(deaths, how, words):
    with pytest.raises(dt.InputError, match=words):
        fitted("two-stage").predict(deaths, **how)
