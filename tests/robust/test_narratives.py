from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.stats import chi2_contingency

import ppl_doubletree as dt
from ppl_doubletree.robust.word_regression import Writing, _excess_uses, _strengths
from tests.helpers import assert_close, assert_same_results, make_deaths, make_model, quiet_fit

SIGNS = {"a": "drowned", "b": "बुखार", "c": "咳嗽"}
FILLER = ["the", "family", "said", "he", "was", "ill", "for", "some", "days"]
MODEL, QUICK = make_model("robust", n_classes=1), {"restarts": 1, "tolerance": 1e-5}
TRUE = make_deaths(720, signal=0.5, hide=())
HIDDEN = np.asarray(TRUE.domains == "d0")


def written(deaths, seed=0, habit=""):
    """Three narratives in four have their cause's sign, and one in ten another's. Site d0 adds its `habit` to all."""
    rng, texts = np.random.default_rng(seed), []
    for domain, cause in zip(deaths.domains, deaths.causes, strict=True):
        signs = [sign for name, sign in SIGNS.items() if rng.random() < (0.75 if name == cause else 0.05)]
        texts.append(" ".join([*rng.choice(FILLER, 4), *signs, *[habit] * (domain == "d0")]))
    return replace(deaths, narratives=np.array(texts, dtype=object))


def with_texts(deaths, change):
    return replace(deaths, narratives=np.array([*map(change, range(len(deaths)), deaths.narratives)], dtype=object))


def fitted(deaths):
    return quiet_fit(MODEL, deaths.hide("d0"), **QUICK)


def top_cause(fit, deaths=TRUE):
    return np.mean(fit.assignments().cause1 == np.asarray(deaths.causes[deaths.domains == "d0"]))


DEATHS = written(TRUE)


@pytest.fixture(scope="module")
def fit():
    return fitted(DEATHS)


@pytest.fixture(scope="module")
def plain():
    return fitted(TRUE)


def test_words_in_any_script_raise_the_accuracy_and_are_shown_for_their_causes(fit, plain):
    assert top_cause(fit) > top_cause(plain) + 0.15
    shown = fit.diagnostics["narrative"]["words"]
    assert {cause: [row["word"] for row in rows] for cause, rows in shown.items()} == {c: [w] for c, w in SIGNS.items()}
    assert shown["a"][0]["deaths"] == sum("drowned" in text for text in DEATHS.narratives[~HIDDEN])
    assert "narrative" not in plain.diagnostics


def test_a_saved_fit_reads_new_narratives_as_the_fit_did_and_holds_no_rare_word_or_name(tmp_path):
    def with_secrets(row, text):
        is_a = TRUE.causes[row] == "a"  # so that each would be a telling word
        return text + " wrote Mwajuma to kariuki of ward77x at zed@example.org" * is_a + " quagga" * (is_a and row < 36)

    deaths = replace(with_texts(DEATHS, with_secrets), private_words=frozenset({"kariuki"}))
    assert sum("quagga" in text for text in deaths.narratives[~HIDDEN]) == 9
    fit = fitted(deaths)
    fit.save(tmp_path / "fit.nc")
    loaded = dt.load(tmp_path / "fit.nc")
    held = str([loaded.diagnostics, loaded.notes, loaded.warnings, loaded.groups["calibration"].to_dict()]).lower()
    held += (tmp_path / "fit.nc").read_bytes().decode("latin-1").lower()
    assert "wrote" in held and not [
        word for word in ("mwajuma", "kariuki", "ward77", "example", "quagga") if word in held
    ]
    target = deaths.hide("d0").take(HIDDEN)
    assert_same_results(loaded.predict(target), fit, 1e-6)
    one = loaded.predict(target.take(np.arange(1)), keep_csmf=True)
    assert_close(one.probabilities(), loaded.predict(target, keep_csmf=True).probabilities()[:1], 1e-6)
    # These classes hold, so EP scores them. In a fit, unlike here, each of its draws has a CSMF of its own.
    assert_close(one.probabilities(), fit.probabilities()[:1], 1 / len(target))


def test_having_a_narrative_is_no_evidence(plain):
    """Nearly all the deaths of one cause have one, and few of the others."""
    rng = np.random.default_rng(1)
    kept = rng.random(len(TRUE)) < np.where(TRUE.causes == "a", 0.95, 0.3)
    deaths = with_texts(DEATHS, lambda row, text: (text + " please") * int(kept[row]))
    fit, target = fitted(deaths), deaths.hide("d0").take(HIDDEN)
    assert "please" not in fit.groups["calibration"]["narrative.words"]
    with pytest.warns(dt.FitWarning, match="no narratives"):
        assert_same_results(fit.predict(with_texts(target, lambda *_: "")), plain, 1e-6)
    with pytest.warns(dt.FitWarning, match="another language"):
        assert_same_results(fit.predict(with_texts(target, lambda *_: "please the family")), plain, 1e-6)


def test_a_word_that_a_site_puts_in_every_narrative_does_not_become_its_cause():
    found = fitted(written(TRUE, habit="drowned")).csmf().query("domain == 'd0'")["mean"]
    assert_close(found, np.full(3, 1 / 3), 0.08)


def test_an_outbreak_is_not_taken_for_a_way_of_writing(fit, plain):
    rows = np.flatnonzero(HIDDEN & ((TRUE.causes == "a") | (np.arange(len(TRUE)) < 120)))
    assert np.mean(TRUE.causes[rows] == "a") == 0.75
    with_words, without = (
        each.predict(deaths.hide("d0").take(rows)).csmf().query("domain == 'd0'").iloc[0]
        for each, deaths in ((fit, DEATHS), (plain, TRUE))
    )
    assert with_words.lower < 0.75 < with_words.upper and with_words["mean"] > without["mean"] + 0.1


def test_narratives_that_say_nothing_change_nothing_and_the_fit_says_so(plain):
    fit = fitted(with_texts(DEATHS, lambda row, _: FILLER[row // 12 % 4]))  # each cause in each domain uses each alike
    assert any("narratives add nothing" in text for text in fit.warnings)
    assert_close(fit.probabilities(), plain.probabilities(), 1e-3)


def test_words_that_are_used_at_random_seldom_enter():
    rng, codes = np.random.default_rng(0), [labels.codes.astype(int) for labels in (TRUE.domains, TRUE.causes)]
    noise = (csr_array(1.0 * (rng.random((len(TRUE), 40)) < 0.1)) for _ in range(200))
    assert np.mean([_strengths(Writing(used, *codes), 3).any() for used in noise]) < 0.08


def test_the_order_of_the_rows_changes_nothing(fit):
    assert_same_results(fitted(DEATHS.take(np.random.default_rng(0).permutation(len(DEATHS)))), fit, 1e-9)


def test_two_causes_and_one_source():
    deaths = DEATHS.take(np.asarray(TRUE.causes != "c") & np.isin(TRUE.domains, ["d0", "d1"]))
    fit = quiet_fit(dt.DoubleTree(n_classes=1), deaths.hide("d0"), **QUICK)
    assert top_cause(fit, deaths) > 0.8 and fit.diagnostics["narrative"]["words"]["b"][0]["word"] == SIGNS["b"]


def test_within_one_site_a_words_excess_is_pearsons():
    rng = np.random.default_rng(0)
    cause = rng.integers(3, size=300)
    used = np.column_stack([rng.random(300) < 0.2 + 0.2 * cause, np.ones(300)])
    excess, variance = _excess_uses(Writing(csr_array(used), 0 * cause, cause), 3)
    table = [np.bincount(cause[used[:, 0] == value]) for value in (0, 1)]
    pearson = excess[0] ** 2 / variance[0] @ (1 - np.bincount(cause) / 300)
    assert pearson == pytest.approx(chi2_contingency(table).statistic)


@pytest.mark.parametrize(
    "has_one", [np.zeros_like(HIDDEN), HIDDEN, np.arange(len(TRUE)) == 1], ids=["none", "target", "one"]
)
def test_too_few_labelled_narratives_are_a_warning(has_one):
    deaths = with_texts(DEATHS, lambda row, text: text * int(has_one[row])).take(np.arange(36))
    fit = quiet_fit(MODEL, deaths.hide("d0"), max_sweeps=3, **QUICK)
    assert fit.diagnostics["narrative"]["vocabulary"] == 0 and any("add nothing" in text for text in fit.warnings)


def test_another_preset_refuses_them():
    with pytest.raises(dt.InputError, match="narratives cannot be used"):
        make_model("two-stage").fit(DEATHS.hide("d0"))
