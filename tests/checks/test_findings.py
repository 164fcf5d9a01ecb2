"""Each kind of fault on other inputs than its file, and silence on clean ones."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppl_doubletree as dt
from ppl_doubletree.checks.answers import check_answers
from ppl_doubletree.checks.labels import means_no_cause, resolve_labels
from ppl_doubletree.checks.reference import learn_reference
from ppl_doubletree.checks.selection import selected_domains
from tests.helpers import VARIANTS, assert_close, make_deaths, make_model, quiet_fit

DEMO = dt.simulate(n_deaths=200).deaths
TARGET = np.asarray(DEMO.domains == "Demo Bay")


def findings(deaths):
    deaths = resolve_labels(deaths, None)
    return [*check_answers(deaths, learn_reference(deaths)), *deaths.findings, *selected_domains(deaths, "auto")[1]]


def with_target(answers):
    return replace(DEMO, answers=np.where(TARGET[:, None], answers, DEMO.answers)).hide(TARGET)


def relabelled(rows, label, deaths=DEMO):
    return replace(deaths, causes=pd.Categorical(np.where(rows, label, np.asarray(deaths.causes, dtype=object))))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda own: np.where(own < 0, own, 1 - own), "seem to be swapped"),
        (lambda own: np.roll(own, 1, axis=1), "one column to the right"),
        (lambda own: np.hstack([own[:, :12], own[:, 13:], own[:, :1]]), "one column to the left"),
        (lambda own: np.where(own == 0, -1, own), "--blank no"),
        (lambda own: np.minimum(own, 0), "no yes at all"),
        (lambda own: np.where((np.arange(own.shape[1]) == 0) & (own >= 0), 1 - own, own), "are 'bedridden' ("),
        (lambda own: np.where(np.arange(own.shape[1]) < 10, own, -1), "shares 10 of"),
    ],
    ids=["swapped", "shifted", "shifted in part", "no as blank", "no yes", "one column", "few shared"],
)
def test_a_mistake_in_a_targets_answers_is_found(change, words):
    assert words in findings(with_target(change(DEMO.answers)))[0]


@pytest.mark.parametrize(
    ("in_target", "words"), [(0, "is not a yes where"), (1, "most other deaths"), (-1, "never answered"), (None, None)]
)
def test_a_column_that_gives_away_a_cause_is_found_if_the_target_differs(in_target, words):
    column = np.asarray(DEMO.causes == "Malaria").astype(np.int8)
    column = column if in_target is None else np.where(TARGET, in_target, column)
    deaths = replace(DEMO, symptoms=(*DEMO.symptoms, "coded"), answers=np.column_stack([DEMO.answers, column]))
    found = [text for text in findings(deaths.hide(TARGET)) if "'coded' gives away the cause 'Malaria'" in text]
    assert [words in text for text in found] == ([True] if words else [])


@pytest.mark.parametrize(
    "label",
    [
        "Cause of death unknown",
        "ILL-DEFINED",
        "Not determined",
        "?",
        "R99",
        "Indéterminée",
        "Undetermined / unknown",
        "no cause found",
    ],
)
def test_words_for_no_cause(label):
    assert means_no_cause(label)


@pytest.mark.parametrize(
    "label", ["OtherUnspecifiedNCD", "Other", "Fever of unknown origin", "TB", "c09", "9", "Noma", "COD"]
)
def test_causes_that_only_look_like_them(label):
    assert not means_no_cause(label)


def test_a_word_that_the_sources_use_stays_a_cause_but_not_where_it_is_every_label():
    deaths = resolve_labels(relabelled(TARGET | (DEMO.causes == "Fall"), "Undetermined"), None)
    assert (~deaths.labelled == TARGET).all() and "Undetermined" in deaths.causes.categories


def test_a_true_new_cause_in_a_target_is_kept_with_a_warning():
    new = TARGET & np.asarray(DEMO.causes == "Fall")
    found = findings(relabelled(new, "Crush").hide(TARGET & ~new))
    assert "No source has the label 'Crush'" in found[0] and "not a random sample" in found[1]


def test_selection_is_found_by_cause_and_by_symptom_and_seldom_by_chance():
    rng = np.random.default_rng(0)
    for chosen in (np.asarray(DEMO.causes == "Stroke") & (rng.random(len(DEMO)) < 0.5), DEMO.answers[:, 3] == 1):
        assert selected_domains(DEMO.hide(TARGET & ~chosen), "auto")[0] == ["Demo Bay"]
    alarms = [selected_domains(DEMO.hide(TARGET & (rng.random(len(DEMO)) > 0.1)), "auto")[0] for _ in range(50)]
    assert sum(map(len, alarms)) <= 1


def test_clean_simulated_deaths_seldom_raise_a_finding():
    star = dt.Tree.star
    sets = [
        dt.simulate(seed, domain_tree=star("xyz"), cause_tree=star("abc"), symptoms=12, n_deaths=100)
        for seed in range(50)
    ]
    assert sum(bool(findings(own.deaths.hide("x"))) for own in sets) <= 1


@pytest.mark.parametrize("name", ["phmrc", "phmrc-child", "agincourt"])
def test_clean_real_deaths_raise_none(name):
    if not os.environ.get("PPL_DOUBLETREE_DATA"):
        pytest.skip("set PPL_DOUBLETREE_DATA to the folder of the real data sets")
    deaths = dt.read_deaths(Path(os.environ["PPL_DOUBLETREE_DATA"], name, "deaths.csv"))
    for hidden in deaths.domains.categories if name != "agincourt" else [np.arange(len(deaths)) % 2 == 0]:
        assert not findings(deaths.hide(hidden))


def test_a_class_that_no_death_uses_is_not_shown():
    deaths = make_deaths(240, 30, classes=1, signal=3.0)
    fit = quiet_fit(make_model("two-stage", n_classes=3, profile_variance=4.0), deaths)
    empty = fit.tables.class_deaths < 0.5
    assert empty.any() and (fit.profiles().isnull().all("symptom") == empty).all()
    assert_close(fit.tables.class_deaths.sum("class"), [60] * 3)
    assert any("No death uses these classes" in note for note in fit.notes)
    assert dt.plots.profiles(fit).axes


def test_tables_follow_the_files_order_of_symptoms_and_the_fit_does_not():
    deaths, order = make_deaths(90, 5, follow_ups=2), [3, 0, 4, 2, 1]
    moved = replace(deaths, symptoms=tuple(deaths.symptoms[j] for j in order), answers=deaths.answers[:, order])
    model = make_model("two-stage", **VARIANTS["dependence"])
    first, second = (quiet_fit(model, own, max_sweeps=9, draws=8) for own in (deaths, moved))
    for table in (second.profiles(), second.effects(), second.predict(deaths.take(~deaths.labelled)).profiles()):
        assert tuple(table.symptom.values) == moved.symptoms
    assert first.effects().equals(second.effects().sortby("symptom"))
    assert first.to_arviz().posterior.equals(second.to_arviz().posterior)
    labels = [text.get_text() for axes in dt.plots.profiles(second).axes for text in axes.get_yticklabels()]
    assert tuple(label for label in labels if label in moved.symptoms) == moved.symptoms
