"""Other methods' answers for a turn: two baselines, and two of QuaPy's quantifiers on the same regression."""

import warnings

import matplotlib
import numpy as np

from ppl_doubletree.data.deaths import YES
from ppl_doubletree.workflows.evaluate.baselines import BASELINES, baseline_probabilities

with matplotlib.rc_context():  # QuaPy restyles every plot as it is imported
    from quapy.method.aggregative import EMQ, PACC

SCORES = ["csmf_accuracy", "resampled_csmf_accuracy", "outbreak_csmf_accuracy"]


def peer_scores(turn, baselines=("source-mix", "logistic"), quantifiers=(EMQ, PACC)):
    """A quantifier has QuaPy's own defaults, and gives a CSMF alone."""
    hidden, count = turn.split.hidden, len(turn.causes)
    answers, draws, no_ends = turn.deaths.answers, [slice(None), *turn.redraws], np.full((2, count), np.nan)
    rows = []
    for name in baselines:
        chances = baseline_probabilities(name, answers[~hidden], turn.codes[~hidden], answers[hidden], count)
        rows.append({"method": name, **turn.scores([(chances, chances[each].mean(0), *no_ends) for each in draws])})
    yes = (answers == YES).astype(float)
    for kind in quantifiers:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of causes with fewer deaths than QuaPy has folds
            quantifier = kind(BASELINES["logistic"]()).fit(yes[~hidden], turn.codes[~hidden])
            scores = quantifier.classify(yes[hidden])
            means = [np.bincount(quantifier.classes_, quantifier.aggregate(scores[each]), count) for each in draws]
        found = turn.scores([(chances, mean, *no_ends) for mean in means])
        rows.append({"method": kind.__name__, **{name: found[name] for name in SCORES}})
    return rows
