"""What a narrative adds to a death's log-likelihoods: a regression on its words, less its site's way of writing.

A death with none of the regression's words gets 0 for every cause, so having a narrative is no evidence of anything.
The words are sparse, and all of this runs on the host. `docs/narratives.md` gives the steps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy.special import softmax
from torch import Tensor

from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.words import FEWEST_DEATHS, common_words, uses
from ppl_doubletree.errors import FitWarning
from ppl_doubletree.model.packing import all_to_numpy
from ppl_doubletree.model.problem import Problem
from ppl_doubletree.robust.folds import HeldOut
from ppl_doubletree.robust.tuning import further_weight
from ppl_doubletree.robust.word_regression import WordRegression, Writing

_USUAL_WEIGHT = 0.5  # before any held-out deaths are seen, since a narrative repeats much of the answers
_BORROWED_DEATHS = 5  # of the sources', beside a site's own narratives
_INTERCEPT_ROUNDS, _OFFSET_ROUNDS = 20, 4
_FEWEST_CHECKED, _MOST_CHECKED = 20, 200  # narratives of a domain, for their language
_FEWEST_READ = 0.2  # the share of them with a known word, below which it is in doubt
_NO_WORDS = (
    f"The narratives add nothing: no word that {FEWEST_DEATHS} or more labelled deaths use tells the causes apart. "
    "More labelled deaths with narratives would mend this."
)
_NO_GAIN = "The narratives add nothing: their words did not help to tell the causes of held-out deaths."

# From what the narratives add to some deaths' log-likelihoods, to those deaths' probabilities.
Chances = Callable[[Float[np.ndarray, "death cause"]], Float[np.ndarray, "death cause"]]


class Sources(NamedTuple):
    """The sources' narratives: their mix of causes, and the mean and the summed variance of their scores.

    With `intercept` added, their centred scores leave that mix as the answers alone make it.
    """

    mix: Float[np.ndarray, "cause"]
    centre: Float[np.ndarray, "cause"]
    variance: float
    intercept: Float[np.ndarray, "cause"]

    @classmethod
    def of(
        cls,
        scores: Float[np.ndarray, "death cause"],
        chance: Float[np.ndarray, "death cause"],
        domain: Int[np.ndarray, "death"],
    ) -> Sources:
        """`chance` is each death's probabilities by its answers."""
        found, centred = cls(chance.mean(0), scores.mean(0), 0.0, np.zeros(scores.shape[1])), scores.copy()
        for rows in (domain == number for number in np.unique(domain)):
            centred[rows] -= found._centre(scores[rows], chance[rows])
        both, intercept = np.log(chance) + centred, found.intercept
        for _ in range(_INTERCEPT_ROUNDS):
            intercept = intercept + np.log(found.mix / softmax(both + intercept, axis=1).mean(0))
        return found._replace(variance=float(centred.var(0).sum()), intercept=intercept)

    def offset(
        self, scores: Float[np.ndarray, "death cause"], chance: Float[np.ndarray, "death cause"]
    ) -> Float[np.ndarray, "cause"]:
        """What to add to one site's scores. The intercept makes up for their spread, and so is scaled to it."""
        if not len(scores):
            return self.intercept - self.centre
        spread = len(scores) * scores.var(0).sum() / max(self.variance, 1e-12)
        scale = min((spread + _BORROWED_DEATHS) / (len(scores) + _BORROWED_DEATHS), 1) ** 0.5
        return scale * self.intercept - self._centre(scores, chance)

    def _centre(
        self, scores: Float[np.ndarray, "death cause"], chance: Float[np.ndarray, "death cause"]
    ) -> Float[np.ndarray, "cause"]:
        """A site's mean score if it had the sources' mix of causes. Its plain mean would swallow an outbreak."""
        weight = chance @ (self.mix / chance.mean(0))
        return (weight @ scores + _BORROWED_DEATHS * self.centre) / (weight.sum() + _BORROWED_DEATHS)


class Narrative(NamedTuple):
    """What is saved. The coefficients have the held-out weight in them, and `offset` is each domain's latest."""

    words: tuple[str, ...]
    regression: WordRegression
    sources: Sources
    offset: Float[np.ndarray, "domain cause"]

    def read(self, narratives: Sequence[str]) -> tuple[Float[np.ndarray, "death cause"], Bool[np.ndarray, "death"]]:
        """The scores before any offset, and whether each narrative has any of the words."""
        used = uses(narratives, self.words)
        return self.regression.scores(used), self.regression.reads(used)

    def evidence(
        self, narratives: Sequence[str], domain: int, chances: Chances | None
    ) -> Float[np.ndarray, "death cause"]:
        """Of one domain's deaths. With `chances`, its offset is learned anew, in place, by turns with its CSMF."""
        scores, read = self.read(narratives)
        found = np.zeros_like(scores)
        for _ in range(_OFFSET_ROUNDS if chances else 1):
            if chances:
                self.offset[domain] = self.sources.offset(scores[read], chances(found)[read].astype(float))
            found = (scores + self.offset[domain]) * read[:, None]
        return found

    def saved(self) -> xr.Dataset:
        arrays = {"words": np.array(self.words, dtype=object), "offset": self.offset}
        arrays |= self.regression._asdict() | self.sources._asdict()
        named = {f"narrative.{name}": np.asarray(array) for name, array in arrays.items()}
        return xr.Dataset({name: ([f"{name}.{axis}" for axis in range(a.ndim)], a) for name, a in named.items()})

    @classmethod
    def of_saved(cls, saved: xr.Dataset, old_domains: Sequence[str], domains: Sequence[str]) -> Narrative | None:
        """A domain that has been attached since has no offset until its deaths are assigned."""
        if "narrative.words" not in saved:
            return None

        def record(kind: Any) -> Any:
            return kind(*(saved[f"narrative.{name}"].values for name in kind._fields))

        regression, sources = record(WordRegression), record(Sources)
        known = dict(zip(old_domains, saved["narrative.offset"].values, strict=True))
        offset = np.stack([known.get(name, sources.intercept - sources.centre) for name in domains])
        return cls(tuple(map(str, saved["narrative.words"].values)), regression, sources, offset)


class LearnedNarrative(NamedTuple):
    """`held_out` are the units' log-likelihoods with the narratives' part, and `record` goes in the diagnostics."""

    narrative: Narrative | None
    held_out: list[Tensor]
    record: dict[str, Any]
    warnings: list[Warning]


def learn_narrative(
    problem: Problem,
    rows: Int[np.ndarray, "labelled"],
    sample: Int[np.ndarray, "sampled"],
    chance: Float[np.ndarray, "sampled cause"],
    units: Sequence[HeldOut],
    held_out: Sequence[Float[Tensor, "_ cause"]],
) -> LearnedNarrative:
    """From the labelled deaths in these `rows` of the problem. The `sample` and the `units` have positions among them.

    `chance` is the sample's probabilities by their answers, and `held_out` the units' log-likelihoods so far.
    """
    deaths, n_causes = problem.deaths, problem.spec.n_causes
    assert deaths.narratives is not None
    vocabulary = common_words(deaths.narratives[rows[sample]], deaths.private_words)
    domain, cause = all_to_numpy([problem.observations.domain, problem.observations.cause])
    labelled = Writing(uses(deaths.narratives[rows], vocabulary), domain[rows], cause[rows])

    folds = {unit.fold: unit.training_rows for unit in units}
    fits = {fold: WordRegression.fit(labelled.take(training), n_causes) for fold, training in folds.items()}
    evidence = [
        scores.new_tensor(fits[unit.fold].centred_scores(labelled.uses[unit.rows]))
        for unit, scores in zip(units, held_out, strict=True)
    ]
    weight, labelled = further_weight(units, held_out, evidence, _USUAL_WEIGHT), labelled.take(sample)
    regression = WordRegression.fit(labelled, n_causes)
    kept, read = np.flatnonzero(regression.strength), regression.reads(labelled.uses)
    record = {"deaths": int((deaths.narratives[rows] != "").sum()), "vocabulary": 0, "weight": 0.0, "words": {}}
    if not (len(kept) and weight):
        return LearnedNarrative(None, list(held_out), record, [FitWarning(_NO_GAIN if len(kept) else _NO_WORDS)])

    regression = regression._replace(coefficients=weight * regression.coefficients)
    scores, chance, domain = regression.scores(labelled.uses)[read], chance[read], labelled.domain[read]
    sources = Sources.of(scores, chance, domain)
    narrative = Narrative(
        tuple(vocabulary[column] for column in kept),
        WordRegression(regression.strength[kept], regression.usual_length, regression.coefficients[kept]),
        sources,
        np.stack([sources.offset(scores[domain == n], chance[domain == n]) for n in range(problem.spec.n_domains)]),
    )
    words = dict(zip(problem.layout.causes, regression.speaking_words(vocabulary, labelled), strict=True))
    record |= {"vocabulary": len(kept), "weight": weight, "words": words}
    return LearnedNarrative(
        narrative, [scores + weight * more for scores, more in zip(held_out, evidence, strict=True)], record, []
    )


def unread_warnings(narrative: Narrative | None, deaths: Deaths) -> list[Warning]:
    """Of the domains whose unlabelled deaths lack the narratives that the fit reads, or write them in other words."""
    if narrative is None:
        return []
    found: list[Warning] = []
    for name in deaths.domains[~deaths.labelled].unique():
        rows = np.flatnonzero((deaths.domains == name) & ~deaths.labelled)
        written = [] if deaths.narratives is None else sorted(text for text in deaths.narratives[rows] if text)
        read = narrative.read(written[:: len(written) // _MOST_CHECKED + 1])[1]
        if not written:
            found.append(FitWarning(f"The deaths in {name!r} have no narratives, so their answers alone were used."))
        elif len(read) >= _FEWEST_CHECKED and read.mean() < _FEWEST_READ:
            found.append(
                FitWarning(
                    f"Only {read.mean():.0%} of the narratives in {name!r} have any word that the fit learned, so "
                    "they add little. If they are in another language than the labelled deaths', translate them."
                )
            )
    return found
