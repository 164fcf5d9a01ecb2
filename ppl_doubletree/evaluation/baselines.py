"""Simple rivals of the model. Each gives probabilities of the causes, whose mean is its CSMF."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int, Int8
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import BernoulliNB

from ppl_doubletree.data.deaths import MISSING, YES

Answers = Int8[np.ndarray, "death symptom"]


def _yes(answers: Answers) -> Float[np.ndarray, "death symptom"]:
    return (answers == YES).astype(float)


def _yes_and_missing(answers: Answers) -> Float[np.ndarray, "death 2*symptom"]:
    return np.hstack([answers == YES, answers == MISSING]).astype(float)


BASELINES: dict[str, tuple[Callable[[], object], Callable[[Answers], np.ndarray]]] = {
    "source-mix": (DummyClassifier, _yes),
    "naive-bayes": (BernoulliNB, _yes),
    "logistic": (lambda: LogisticRegression(C=0.1, max_iter=1000), _yes_and_missing),
}


def baseline_probabilities(
    name: str, training: Answers, causes: Int[np.ndarray, "death"], new: Answers, n_causes: int
) -> Float[np.ndarray, "new cause"]:
    make, code = BASELINES[name]
    classifier = (make() if len(np.unique(causes)) > 1 else DummyClassifier()).fit(code(training), causes)  # type: ignore[attr-defined]
    probabilities = np.zeros((len(new), n_causes))
    probabilities[:, classifier.classes_] = classifier.predict_proba(code(new))
    return probabilities
