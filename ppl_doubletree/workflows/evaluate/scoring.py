"""Scoring one method's answer for one domain against the causes that were hidden from it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ppl_doubletree.data import metrics
from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.matching import leaf_codes
from ppl_doubletree.data.tree import Tree
from ppl_doubletree.results.evaluation import SCORES
from ppl_doubletree.workflows.fit import Fit


class Answer(NamedTuple):
    """What a method said of a domain. A method without intervals has NaN for their ends."""

    probabilities: Float[np.ndarray, "death cause"]
    mean: Float[np.ndarray, "cause"]
    lower: Float[np.ndarray, "cause"]
    upper: Float[np.ndarray, "cause"]


def every_cause(deaths: Deaths, tree: Tree | None) -> tuple[tuple[str, ...], Int[np.ndarray, "death"]]:
    """The causes to score, which may include some that only the hidden domain has, and each death's among them."""
    tree = tree or Tree.star(deaths.causes.categories)
    return tree.leaves, leaf_codes(deaths.causes, tree, "cause", deaths)


def leaf_of(fit: Fit, domain: str) -> str:
    """A domain as the fit's tree spells it."""
    return fit.layout.domains[leaf_codes(pd.Categorical([domain]), fit.layout.domain_tree, "domain")[0]]


def answer_of(fit: Fit, domain: str, causes: Sequence[str]) -> Answer:
    """A fit's answer for a domain, and all its unlabelled deaths' probabilities, with zeros for causes it lacks."""
    table = fit.csmf()
    table = table[table.domain == leaf_of(fit, domain)].set_index("cause")[["mean", "lower", "upper"]]
    probabilities = fit.probabilities().reindex(columns=causes, fill_value=0.0)
    return Answer(probabilities.to_numpy(), *table.reindex(causes, fill_value=0.0).to_numpy().T)


def fractions(causes: Int[np.ndarray, "death"], n_causes: int) -> Float[np.ndarray, "cause"]:
    return np.bincount(causes, minlength=n_causes) / len(causes)


def covered(answer: Answer, causes: Int[np.ndarray, "death"]) -> Float[np.ndarray, "cause"]:
    """1 where a cause's interval holds its share of these deaths, to half a death; NaN with no intervals."""
    truth, slack = fractions(causes, len(answer.mean)), 0.5 / len(causes)
    return np.where(np.isnan(answer.lower), np.nan, (answer.lower - slack <= truth) & (truth <= answer.upper + slack))


def score(answer: Answer, hidden: Int[np.ndarray, "death"], revealed: Int[np.ndarray, "revealed"]) -> dict[str, float]:
    """Every score but the redraws'. Accuracy is that of the hidden deaths; intervals are of the whole domain."""
    n_causes, size = len(answer.mean), len(hidden) + len(revealed)
    rest = np.maximum(answer.mean * size - np.bincount(revealed, minlength=n_causes), 0)
    whole = np.concatenate([hidden, revealed])
    return dict.fromkeys(SCORES, np.nan) | {
        "csmf_accuracy": metrics.csmf_accuracy(rest / rest.sum(), fractions(hidden, n_causes)),
        "top1": metrics.top_k_accuracy(answer.probabilities, hidden, 1),
        "top3": metrics.top_k_accuracy(answer.probabilities, hidden, 3),
        "ccc": metrics.chance_corrected_concordance(answer.probabilities, hidden),
        "log_loss": metrics.log_loss(answer.probabilities, hidden),
        "coverage": float(covered(answer, whole).mean()),
        "interval_width": float((answer.upper - answer.lower).mean()),
        "interval_score": metrics.interval_score(answer.lower, answer.upper, fractions(whole, n_causes)),
    }


def score_held_out(fit: Fit, deaths: Deaths, domain: str, tree: Tree | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores and the true CSMF of a fit of `deaths.hide(domain)`, from that domain's labelled deaths."""
    causes, codes = every_cause(deaths, tree)
    inside = np.asarray(deaths.domains == domain)
    leaf, answer = leaf_of(fit, domain), answer_of(fit, domain, causes)
    scored = (inside & deaths.labelled)[inside | ~deaths.labelled]
    hidden = codes[inside & deaths.labelled]
    row = score(answer._replace(probabilities=answer.probabilities[scored]), hidden, hidden[:0])
    truth = pd.DataFrame([fractions(hidden, len(causes))], index=[leaf], columns=list(causes))
    return pd.DataFrame([{"method": fit.options.preset, "domain": leaf, **row}]), truth
