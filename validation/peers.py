"""QuaPy's quantifiers on the baseline's logistic regression, scored on the same draws as `evaluate` makes."""

import warnings

import matplotlib
import numpy as np
import pandas as pd

from ppl_doubletree.data.deaths import YES
from ppl_doubletree.workflows.evaluate.baselines import BASELINES
from ppl_doubletree.workflows.evaluate.evaluation import scores_of, split_of
from ppl_doubletree.workflows.evaluate.scoring import Answer, every_cause

with matplotlib.rc_context():  # QuaPy restyles every plot as it is imported
    from quapy.method.aggregative import EMQ, PACC, KDEyML

PEERS = {"EMQ": EMQ, "PACC": PACC, "KDEy": KDEyML}
SCORES = ["csmf_accuracy", "resampled_csmf_accuracy", "outbreak_csmf_accuracy"]


def peer_scores(deaths, cause_tree, resamples, seed):
    """With QuaPy's own defaults. A quantifier gives a CSMF alone."""
    causes, codes = every_cause(deaths, cause_tree)
    rows = []
    for domain in deaths.domains.categories:
        split = split_of(deaths, codes, domain, resamples, 0.0, seed)
        for name, kind in PEERS.items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of causes with fewer deaths than QuaPy has folds
                row = _scores(kind, (deaths.answers == YES).astype(float), codes, len(causes), split)
            rows.append({"method": name, "domain": domain, **{score: row[score] for score in SCORES}})
    return pd.DataFrame(rows)


def _scores(kind, answers, codes, n_causes, split):
    quantifier = kind(BASELINES["logistic"]()).fit(answers[~split.hidden], codes[~split.hidden])
    scores = quantifier.classify(answers[split.hidden])
    guess, no_end = np.full((len(scores), n_causes), 1 / n_causes), np.full(n_causes, np.nan)

    def answer(rows):
        mean = np.zeros(n_causes)
        mean[quantifier.classes_] = quantifier.aggregate(scores[rows])
        return Answer(guess, mean, no_end, no_end)

    return scores_of(answer(slice(None)), split, codes, answer)
