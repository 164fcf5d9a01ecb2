"""Results and findings speak of questions and levels, and a level's column is not taken for a missing answer."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import ppl_doubletree as dt
from ppl_doubletree.data.interviews import all_no
from ppl_doubletree.data.items import by_item
from ppl_doubletree.data.questions import Question
from ppl_doubletree.report.page import fit_report
from tests.checks.test_cases import fitted, read
from tests.helpers import assert_close
from tests.report.test_page import Page

pytestmark = pytest.mark.filterwarnings("ignore::ppl_doubletree.errors.FitWarning")
PLACES = ["home", "clinic", "road", *(f"ward {letter}" for letter in "abcdefghijklmnopq")]
QUESTIONS = (
    Question("place", "categorical", "Where did it happen?", learned=True),
    Question("days", "ordinal").with_cuts([3, 7]),
    Question("signs", "multiple", learned=True),
)


@cache
def asked():
    """Injuries mostly happen on the road."""
    deaths, generator = read("clean"), np.random.default_rng(0)
    place = generator.choice(PLACES, len(deaths), p=[0.5, 0.25, 0.08, *[0.01] * 17])
    place[(deaths.answers[:, deaths.symptoms.index("wound")] == 1) & (generator.random(len(deaths)) < 0.8)] = "road"
    responses = {
        "place": pd.Categorical(place),
        "days": generator.integers(10, size=len(deaths)).astype(float),
        "signs": pd.Categorical(generator.choice(["", "itch", "itch; pallor"], len(deaths))),
    }
    return answering(deaths, pd.DataFrame(responses))


def answering(deaths, responses):
    plain = len(read("clean").symptoms)
    deaths = replace(deaths, symptoms=deaths.symptoms[:plain], answers=deaths.answers[:, :plain], questions=())
    return (
        replace(deaths, responses=responses)
        .with_questions([each for each in QUESTIONS if each.name in responses])
        .learn_questions()
    )


@cache
def fit():
    return fitted(asked(), "robust", n_classes=1)


def target():
    return asked().take(~asked().labelled)


def test_a_profile_has_each_levels_probability():
    profiles = fit().profiles().sel({"class": 1})
    levels = [name for name in profiles.symptom.values if name.startswith("place = ")]
    assert_close(profiles.sel(symptom=levels).sum("symptom"), np.ones(5))
    on_the_road = (asked().responses.place[asked().causes == "Injury"] == "road").mean()
    assert_close(profiles.sel(cause="Injury", symptom="place = road"), on_the_road, 0.1)
    assert {"days = 7 or more", "signs: pallor", "fever"} < set(profiles.symptom.values)
    labels = [text.get_text() for text in dt.plots.profiles(fit(), symptoms="place").axes[0].get_yticklabels()]
    assert labels == [name.replace("place", "Where did it happen?") for name in levels]


def test_nothing_shows_a_column_and_each_question_counts_once():
    page = Page(fit_report(fit()))
    shown = [page.text.partition("Leading causes")[2], *(" ".join(words) for words in page.pictures())]
    shown += [*fit().effects().symptom.values, *fit().effects().parent.values.ravel()]
    assert not [text for text in shown if "place#" in text or "days#" in text or "signs#" in text]
    assert not fit().warnings and "17 questions" in repr(fit()).replace("\n", " ")
    known = target().responses.place.isin(fit().layout.questions[0].levels)
    assert (fit().assignments().n_answers == 16 + known).all()


def test_a_target_that_gives_the_first_level_is_told_of_that_and_of_no_missing_answer():
    new = target()
    (warning,) = fit().predict(answering(new, new.responses.assign(place=pd.Categorical(["home"] * len(new))))).warnings
    assert "'place = home' (100%, against" in warning


def test_a_question_that_is_absent_is_named_once():
    found = fit().predict(answering(target(), target().responses.drop(columns="place"))).warnings
    assert found == ("The new deaths lack 1 of the fit's 17 symptoms, which count as missing: 'place'.",)


def test_swapped_codes_and_all_no_go_by_the_yes_no_questions():
    new = target()
    plain = np.arange(len(new.symptoms)) < 14
    swapped = replace(new, answers=np.where(plain, 1 - new.answers, new.answers))
    assert "seem to be swapped" in fit().predict(swapped).warnings[0]
    silent = replace(new, answers=np.where(plain, 0, new.answers))
    assert (all_no(silent) == (new.responses.signs == "")).all()
    assert (by_item(silent).answers == 1).any(1).all()
