"""What the labelled deaths look like, in the few numbers that a fit saves for checking new deaths against."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int, Int8, Shaped
from scipy.optimize import nnls

from ppl_doubletree.checks.interviews import usual_all_no
from ppl_doubletree.checks.naive_bayes import posterior, smoothed, spread_rows, tallies
from ppl_doubletree.data.deaths import MISSING, YES, Deaths
from ppl_doubletree.data.items import by_item, question_of_item
from ppl_doubletree.data.questions import Question

MOST_DEATHS = 30_000
_FEWEST_TO_SPLIT, _FEWEST_HELD_OUT, _MOST_HELD_OUT, _FEWEST_ANSWERS = 10, 20, 8, 5
_SENSITIVITY, _FALSE_SHARE, _MOST_GIVE_AWAYS = 0.95, 0.1, 40


class Misfit(NamedTuple):
    """How far some deaths' shares of yes are from those of the nearest mix of causes."""

    seen: Float[np.ndarray, "symptom"]
    expected: Float[np.ndarray, "symptom"]
    error: Float[np.ndarray, "symptom"]  # the standard error of `seen`; NaN where too few answered

    @property
    def size(self) -> float:
        """The root mean square over the symptoms, less what sampling could well account for.

        The worst tenth are left out, since real sites do code a few questions in wholly different ways.
        """
        squares = np.sort(((self.seen - self.expected) ** 2 - 2 * self.error**2)[np.isfinite(self.error)])
        return float(np.sqrt(max(squares[: len(squares) - len(squares) // 10].mean(), 0))) if len(squares) else 0.0

    @property
    def gaps(self) -> Float[np.ndarray, "symptom"]:
        """Each symptom's distance, less three standard errors."""
        return np.nan_to_num(np.abs(self.seen - self.expected) - 3 * self.error).clip(0)


def misfit(patterns: Float[np.ndarray, "pattern symptom"], counts: Float[np.ndarray, "2 symptom"]) -> Misfit:
    yes, asked = counts
    usable = (asked >= _FEWEST_ANSWERS) & np.isfinite(patterns[0])
    seen, fitted = yes / np.maximum(asked, 1), np.flatnonzero(usable)
    for _ in range(2):  # the second time without the worst tenth, which would drag the mix towards themselves
        weight = np.sqrt(np.minimum(asked[fitted], 100) / 100)
        system = np.vstack([patterns[:, fitted].T * weight[:, None], np.full(len(patterns), 100.0)])  # it sums to 1
        mix = nnls(system, np.append(seen[fitted] * weight, 100.0), maxiter=50 * len(patterns))[0]
        fitted = fitted[np.argsort(np.abs(seen - mix @ patterns)[fitted])[: len(fitted) - len(fitted) // 10]]
    middle = (yes + 2) / (asked + 4)
    return Misfit(seen, mix @ patterns, np.where(usable, np.sqrt(middle * (1 - middle) / np.maximum(asked, 1)), np.nan))


def learn_reference(deaths: Deaths) -> xr.Dataset:
    """`pattern` has two typical sets of answers for each cause, since domains may mix a cause's classes as they like.

    `usual` and `usual_gap` are the worst misfit of a labelled domain to the others, in all and in one symptom.
    `give_away` names the cause that a symptom all but equals, and `agreement` is its share of yes where the other
    symptoms point to that cause. `by_site` has each domain's numbers of yeses and of answers, and `question` is the
    one that each item belongs to. `all_no` is the largest share of a cause's deaths that say no to everything.
    """
    silent, questions, deaths = usual_all_no(deaths), deaths.questions, by_item(deaths)
    rows, symptoms = spread_rows(deaths, deaths.labelled, MOST_DEATHS), sorted(deaths.symptoms)
    answers, domain = deaths.answers_to(symptoms, rows), deaths.domains.codes[rows]
    codes, cause = np.unique(deaths.causes.codes[rows], return_inverse=True)
    by_cause = tallies(answers, cause, len(codes))
    shares = smoothed(by_cause)
    kinds, kind = np.unique(2 * cause + _halves(answers, cause, shares), return_inverse=True)
    by_kind = tallies(answers, kind, len(kinds))

    def patterns(counts: np.ndarray) -> np.ndarray:
        return np.where(counts[1].sum(0) >= _FEWEST_ANSWERS, smoothed(counts), np.nan)

    sizes, misfits = np.bincount(domain), []
    for held in np.argsort(-sizes, kind="stable")[:_MOST_HELD_OUT]:
        if _FEWEST_HELD_OUT <= sizes[held] <= 0.8 * len(rows):
            held_out = tallies(answers[domain == held], kind[domain == held], len(kinds))
            misfits.append(misfit(patterns(by_kind - held_out), held_out.sum(1)))

    yes, count = by_cause[0], np.bincount(cause)[:, None]
    exact = (yes >= _SENSITIVITY * count) & (yes.sum(0) - yes <= _FALSE_SHARE * count) & (count >= _FEWEST_TO_SPLIT)
    give_away, agreement = np.where(exact.any(0) & (len(codes) > 1), exact.argmax(0), -1), np.zeros(len(symptoms))
    give_away[np.flatnonzero(give_away >= 0)[_MOST_GIVE_AWAYS:]] = -1
    for symptom in np.flatnonzero(give_away >= 0).tolist():
        weight = pointed_to(shares, answers[:: len(rows) // 5000 + 1], symptom, give_away[symptom])
        agreement[symptom] = weight @ (answers[:: len(rows) // 5000 + 1, symptom] == YES) / max(weight.sum(), 1e-9)
    sites = np.flatnonzero(sizes >= _FEWEST_TO_SPLIT)  # fewer would give away single deaths' answers
    return xr.Dataset(
        {
            "all_no": silent,
            **_questions(symptoms, questions),
            "by_site": (("tally", "site", "item"), tallies(answers, domain, len(sizes))[:, sites].astype(np.int32)),
            "pattern": (("kind", "item"), patterns(by_kind)),
            "share": (("label", "item"), shares),
            "usual": max((found.size for found in misfits), default=np.nan),
            "usual_gap": max((found.gaps.max() for found in misfits), default=1.0),
            "answered": ("item", by_cause[1].sum(0) / len(rows)),
            "give_away": ("item", give_away),
            "agreement": ("item", agreement),
        },
        coords={
            "item": symptoms,
            "label": list(deaths.causes.categories[codes]),
            "site": np.array(deaths.domains.categories[sites], dtype=str),
        },
    )


def reference_from_profiles(profiles: xr.DataArray, questions: Sequence[Question]) -> xr.Dataset:
    """For a fit that rests on physicians' probabilities, or was saved with no reference. The `profiles` are by item."""
    profiles = profiles.sortby("symptom")
    patterns = profiles.values.reshape(-1, profiles.sizes["symptom"])
    constants = {"answered": 1.0, "give_away": -1, "agreement": 0.0}
    return xr.Dataset(
        {name: ("item", np.full(patterns.shape[1], value)) for name, value in constants.items()}
        | {"pattern": (("kind", "item"), patterns[np.isfinite(patterns[:, 0])]), "usual": np.nan, "usual_gap": 1.0}
        | _questions(profiles.symptom.values.tolist(), questions),
        coords={"item": profiles.symptom.values},
    )


def _questions(items: Sequence[str], questions: Sequence[Question]) -> dict[str, tuple[str, np.ndarray]]:
    made = question_of_item(questions)
    return {"question": ("item", np.array([made.get(item, item) for item in items], dtype=str))}


def questions_in(reference: xr.Dataset) -> Shaped[np.ndarray, "item"]:
    return reference["question" if "question" in reference else "item"].values


def pointed_to(
    shares: Float[np.ndarray, "cause symptom"], answers: Int8[np.ndarray, "death symptom"], symptom: int, cause: int
) -> Float[np.ndarray, "death"]:
    """Each death's probability of a cause, from all its answers but one."""
    return posterior(np.delete(shares, symptom, 1), np.delete(answers, symptom, 1))[:, cause]


def _halves(
    answers: Int8[np.ndarray, "death symptom"],
    cause: Int[np.ndarray, "death"],
    shares: Float[np.ndarray, "cause symptom"],
) -> Int[np.ndarray, "death"]:
    """Split each cause's deaths in two: along their first principal axis, and then by a few steps of 2-means."""
    side = np.zeros(len(cause), dtype=int)
    for code in np.flatnonzero(np.bincount(cause) >= _FEWEST_TO_SPLIT):
        members = answers[cause == code]
        centred = ((members == YES) - shares[code]) * (members != MISSING)
        score = centred @ centred[np.square(centred).sum(1).argmax()]
        for _ in range(10):
            score = centred @ (score @ centred)
            score /= np.abs(score).max() + 1e-12
        cut = 0.0
        for _ in range(5):
            if 0 < (score > cut).sum() < len(score):
                cut = (score[score > cut].mean() + score[score <= cut].mean()) / 2
        side[cause == code] = score > cut
    return side
