"""The result of an evaluation, and what its scores mean."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ppl_doubletree.results.display import percent


class Score(NamedTuple):
    """`better` is 1 if higher is better, -1 if lower is, and 0 if methods cannot be ranked by it."""

    name: str
    better: int
    is_share: bool
    meaning: str

    def show(self, value: float) -> str:
        if not np.isfinite(value):
            return "n/a"
        return percent(value) if self.is_share else f"{value:.3f}"


SCORES = {
    "csmf_accuracy": Score(
        "CSMF accuracy", 1, False, "How close the cause fractions are, from 0 (worst) to 1 (exact)."
    ),
    "resampled_csmf_accuracy": Score(
        "Resampled CSMF accuracy", 1, False, "The same for random mixes of causes, where guessing the usual mix fails."
    ),
    "top1": Score("Top cause right", 1, True, "The share of deaths whose likeliest cause is the true one."),
    "top3": Score("In the top three", 1, True, "The share of deaths whose true cause is among the three likeliest."),
    "ccc": Score(
        "Concordance", 1, False, "How often each cause is found, corrected for chance: 0 is chance, 1 perfect."
    ),
    "log_loss": Score("Log loss", -1, False, "The error of the probabilities, which punishes confident mistakes."),
    "coverage": Score("Coverage", 0, True, "The share of the intervals that hold the true fraction."),
    "interval_width": Score("Interval width", 0, True, "The mean distance from an interval's lower end to its upper."),
    "outbreak_csmf_accuracy": Score(
        "CSMF accuracy in an outbreak", 1, False, "The same as CSMF accuracy, when one cause has half of the deaths."
    ),
    "outbreak_coverage": Score(
        "Outbreak covered", 0, True, "The share of those outbreaks in which that cause's interval holds its fraction."
    ),
    "interval_score": Score(
        "Interval score", -1, False, "An interval's width, plus 40 times the distance by which it misses the truth."
    ),
}
BASELINES = {
    "source-mix": "ignores the symptoms, and guesses the mix of causes in the other sites",
    "naive-bayes": "treats the symptoms as independent, given the cause",
    "logistic": "is a multinomial logistic regression on the symptoms",
}


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What `evaluate` returns: how each method did on each hidden domain.

    Attributes:
        scores (pandas.DataFrame): A row for each method and domain, with a column for each score.
        csmf (pandas.DataFrame): Each method's estimate and interval for each domain and cause, beside the truth.
        causes (tuple): The causes that were scored.
        truth (numpy.ndarray): Each scored death's cause, as a position in `causes`.
        probabilities (dict): By method, each scored death's probability of each cause.
        options (dict): The options and settings of the fits.
        notes (tuple): How the input was read.
        warnings (tuple): The fits' warnings.

    Examples:
        >>> list(evaluation.csmf)
        ['method', 'domain', 'cause', 'truth', 'mean', 'lower', 'upper']
    """

    scores: pd.DataFrame
    csmf: pd.DataFrame
    causes: tuple[str, ...]
    truth: Int[np.ndarray, "death"]
    probabilities: dict[str, Float[np.ndarray, "death cause"]]
    options: dict[str, Any]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def summary(self) -> pd.DataFrame:
        """Each method's mean scores over the hidden domains.

        Returns:
            A row for each method.

        Examples:
            >>> bool(evaluation.summary().top1["two-stage"] > evaluation.summary().top1["source-mix"])
            True
        """
        return self.scores.groupby("method", sort=False)[list(SCORES)].mean()

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.3f}".format, na_rep="")


def methods(evaluation: Evaluation) -> list[str]:
    """The presets, then the baselines."""
    return sorted(evaluation.scores.method.unique(), key=lambda method: method in BASELINES)


def scored(table: pd.DataFrame) -> list[str]:
    """The scores for which a table has any value."""
    return [column for column in SCORES if column in table and table[column].notna().any()]


def confusion_counts(evaluation: Evaluation, method: str) -> Float[np.ndarray, "true assigned"]:
    """Deaths by true and by likeliest cause. Tied causes share a death, as they do in the scores."""
    probability = np.asarray(evaluation.probabilities[method])
    likeliest = probability == probability.max(1, keepdims=True)
    counts = np.zeros((len(evaluation.causes), len(evaluation.causes)))
    np.add.at(counts, evaluation.truth, likeliest / likeliest.sum(1, keepdims=True))
    return counts
