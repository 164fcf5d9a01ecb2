import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import ppl_doubletree as dt
from tests.helpers import CAUSE_TREE, DOMAIN_TREE, assert_close, make_deaths

pytestmark = pytest.mark.filterwarnings("ignore::ppl_doubletree.FitWarning")

BRIEF = {"restarts": 1, "max_sweeps": 5, "correct_intervals": False}
DEATHS = make_deaths(240, 12, hide=(), classes=1)
TABLE = DEATHS.to_frame()
X, Y, SITES = TABLE[list(DEATHS.symptoms)], TABLE.cause, TABLE.domain
NEW = (SITES == "d0").to_numpy()
TOGETHER = {"check_methods_subset_invariance": "The rows are one population, whose mix of causes is estimated."}


def quick(**given):
    return dt.DoubleTreeClassifier(**{"n_classes": 1, "preset": "two-stage", "settings": BRIEF} | given)


@pytest.mark.parametrize(
    ("classifier", "excused"),
    [
        (quick(keep_csmf=True, settings=BRIEF | {"max_sweeps": 2}), {}),
        pytest.param(dt.DoubleTreeClassifier(), TOGETHER, marks=pytest.mark.slow),
    ],
    ids=["row by row", "default"],
)
def test_scikit_learns_checks_pass(classifier, excused):
    results = check_estimator(classifier, expected_failed_checks=excused, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 45


def test_it_gives_what_the_model_gives():
    classifier = quick(domain_tree=DOMAIN_TREE, cause_tree=CAUSE_TREE, n_classes=2, random_state=3)
    classifier.fit(X[~NEW], Y[~NEW], domains=SITES[~NEW])
    fit = dt.DoubleTree(DOMAIN_TREE, CAUSE_TREE, preset="two-stage").fit(DEATHS.take(~NEW), seed=3, **BRIEF)
    expected = fit.predict(DEATHS.take(NEW))
    assert_close(classifier.predict_proba(X[NEW], SITES[NEW]), expected.probabilities()[["a", "b", "c"]])
    assert_close(classifier.quantify(X[NEW], SITES[NEW]), expected.csmf().query("domain == 'd0'")["mean"])


def test_the_default_follows_a_shift_in_the_mix_and_keeps_every_label():
    labels = Y.map({"a": "unknown", "b": "99", "c": "NA"}).astype(str)
    classifier = dt.DoubleTreeClassifier(settings=BRIEF).fit(X[~NEW], labels[~NEW], domains=SITES[~NEW])
    rows = NEW & ((Y == "a") | (np.arange(len(Y)) < 60))
    assert list(classifier.classes_) == ["99", "NA", "unknown"]
    assert_close(classifier.quantify(X[rows]), labels[rows].value_counts(normalize=True).sort_index(), 0.1)
    assert classifier.score(X[rows], labels[rows]) > 0.9


@pytest.mark.parametrize("routed", [False, True])
def test_a_pipeline_is_tuned_by_leaving_out_each_site(routed):
    with sklearn.config_context(enable_metadata_routing=routed):
        classifier = quick().set_fit_request(domains=True) if routed else quick()
        pipeline = make_pipeline(SimpleImputer(strategy="most_frequent"), classifier)
        grid = {"doubletreeclassifier__options": [{"profile_variance": 1e-6}, {}]}
        search = GridSearchCV(pipeline, grid, cv=LeaveOneGroupOut(), scoring="neg_log_loss", error_score="raise")
        sites = (SITES == "d0").map({True: "north", False: "south"})
        name = "domains" if routed else "doubletreeclassifier__domains"
        search.fit(X.astype(float), Y, groups=sites, **{name: sites})
    assert search.best_index_ == 1 and search.best_score_ > -0.3
    assert search.best_estimator_[-1].fit_.layout.domains == ("north", "south")


def test_quapys_protocols_score_it():
    import quapy as qp

    numbers, codes = X.to_numpy(float, na_value=np.nan), Y.cat.codes.to_numpy()
    test = qp.data.LabelledCollection(numbers[NEW], codes[NEW])
    trained = quick().as_quantifier().fit(numbers[~NEW], codes[~NEW])
    for quantifier, protocol in (
        (trained, qp.protocol.APP(test, sample_size=60, n_prevalences=3, repeats=1)),
        (trained.classifier_.as_quantifier(), qp.protocol.UPP(test, sample_size=60, repeats=3)),
    ):
        guessing = np.mean([np.abs(shares - 1 / 3) for _, shares in protocol()])
        assert qp.evaluation.evaluate(quantifier, protocol, "mae") < guessing / 3


def test_a_frame_is_read_with_its_words_covariates_and_sites():
    frame = TABLE[["domain", "sex", "s0000"]].assign(place=Y.map({"a": "home", "b": "ward", "c": "road"}))
    classifier = quick(reading={"categorical": "place", "covariates": "sex"}, options={"covariates": "sex"})
    classifier.fit(frame[~NEW], Y[~NEW])
    assert classifier.fit_.layout.domains == ("d1", "d2", "d3")
    assert classifier.score(frame[NEW], Y[NEW]) > 0.95  # one symptom could tell two causes of the three


def test_what_would_be_misread_is_refused_or_warned_of():
    fitted = quick().fit(X, Y, domains=SITES)
    for call, message in (
        (lambda: fitted.predict(X.assign(s0001=2)), "Row 0 has 2 in 's0001'"),
        (lambda: fitted.predict(X, [None, *SITES[1:]]), "Row 0 has no domain"),
        (lambda: fitted.set_params(keep_csmf=True).predict(X), "Say which"),
        (lambda: quick(domain_tree=DOMAIN_TREE).fit(X, Y), "domains=sites"),
        (lambda: quick(cause_tree=CAUSE_TREE).fit(X, Y.cat.rename_categories({"a": "ab"})), "is a group"),
        (lambda: quick(settings={"seed": 1}).fit(X, Y), "random_state"),
        (lambda: quick(reading={}).fit(DEATHS.answers, Y), "data frame"),
    ):
        with pytest.raises(dt.InputError, match=message):
            call()
    assert any("make it NaN" in text for text in quick().fit(pd.DataFrame(DEATHS.answers), Y).fit_.warnings)
