"""Simple rivals of the model. Each gives probabilities of the causes, whose mean is its CSMF."""

from functools import partial

import numpy as np
from jaxtyping import Float, Int, Int8
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import BernoulliNB

from ppl_doubletree.data.deaths import YES

BASELINES = {
    "source-mix": DummyClassifier,
    "naive-bayes": BernoulliNB,
    "logistic": partial(LogisticRegression, C=0.1, max_iter=1000),
}


def baseline_probabilities(
    name: str,
    training: Int8[np.ndarray, "death symptom"],
    causes: Int[np.ndarray, "death"],
    new: Int8[np.ndarray, "new symptom"],
    n_causes: int,
) -> Float[np.ndarray, "new cause"]:
    """A missing answer counts as no. Patterns of missing answers mark the site, so other codings travel worse."""
    classifier = BASELINES[name]() if len(np.unique(causes)) > 1 else DummyClassifier()
    classifier.fit((training == YES).astype(float), causes)
    probabilities = np.zeros((len(new), n_causes))
    probabilities[:, classifier.classes_] = classifier.predict_proba((new == YES).astype(float))
    return probabilities
