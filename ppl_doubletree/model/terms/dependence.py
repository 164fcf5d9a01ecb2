"""Dependence between symptoms: earlier answers shift a symptom's logit, whatever the cause."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from jaxtyping import Float, Int, Int8
from torch import Tensor, einsum
from torch.nn.functional import pad

from ppl_doubletree.model.spec import Dependence, centred_answers
from ppl_doubletree.model.terms.base import Term

_ROWS = 20_000
_RIDGE = 1e-3


class SymptomDependence(Term):
    name, variance, reads = "dependence_effect", "dependence", "answers"
    axes: ClassVar = {name: "symptom | slot"}

    def present(self) -> bool:
        return self.spec.dependence is not None

    def sizes(self) -> dict[str, int]:
        return {"slot": self.graph.parents.shape[1] if self.present() else 0}

    @property
    def graph(self) -> Dependence:
        assert self.spec.dependence is not None
        return self.spec.dependence

    def shift(self, effect: Tensor, draw: Any, cause: Int[Tensor, "*death"], deaths: Any) -> Tensor:
        return einsum("...jp,...p->...j", self.to_columns(effect)[draw], self.design(deaths))

    def lengths(self) -> Float[Tensor, "feature"]:
        return self.spec.csmf_prior.new_ones(self.spec.sizes["slot"])

    def features(self, deaths: Any) -> Float[Tensor, "*death symptom slot"]:
        """Each symptom's parents: the answer less its mean, and 0 where it is missing or the slot is unused."""
        return self.design(deaths)[..., self.graph.parents] * self.graph.used

    def design(self, deaths: Any) -> Float[Tensor, "*death column"]:
        return centred_answers(deaths.answers, self.graph.centre)

    def n_columns(self) -> int:
        return self.spec.n_symptoms

    def to_columns(self, values: Float[Tensor, "*batch symptom slot"]) -> Float[Tensor, "*batch symptom column"]:
        return pad(values, (0, 1)).gather(-1, self.graph.slots.expand(*values.shape[:-1], -1))

    def to_features(self, values: Float[Tensor, "*batch symptom column"]) -> Float[Tensor, "*batch symptom slot"]:
        return values.gather(-1, self.graph.parents.expand(*values.shape[:-1], -1)) * self.graph.used

    def answer_in_turn(
        self,
        answer: Callable[[str, Tensor, Tensor], Tensor],
        effect: Float[Tensor, "*draw symptom slot"],
        logit: Float[Tensor, "*death symptom"],
        answers: Int8[Tensor, "death symptom"],
    ) -> Int8[Tensor, "*death symptom"]:
        """A site for each symptom, parents first, so that a child follows its parents when they too are drawn."""
        columns = list(answers.split(1, dim=-1))
        for symptom in self.graph.order:
            parents = self.graph.parents[symptom]
            given = torch.cat(torch.broadcast_tensors(*(columns[parent] for parent in parents.tolist())), dim=-1)
            features = centred_answers(given, self.graph.centre[parents]) * self.graph.used[symptom]
            shift = (features * effect[..., symptom, :]).sum(-1, keepdim=True)
            columns[symptom] = answer(f"answer_{symptom}", logit[..., symptom, None] + shift, columns[symptom])
        return torch.cat(torch.broadcast_tensors(*columns), dim=-1)


def learn_parents(
    answers: Int8[np.ndarray, "death symptom"],
    cause: Int[np.ndarray, "death"],
    most: int | str,
    question: Int[np.ndarray, "symptom"] | None = None,
) -> tuple[list[list[int]], Float[np.ndarray, "symptom"]]:
    """Choose up to `most` parents for each symptom, or "all", from labelled deaths (+1 yes, -1 no, 0 missing).

    Symptoms are ranked by their number of yeses, so that a question comes before its follow-ups, and parents come
    from earlier ranks: the likelihood is then a product of normalised conditionals. Parents are added by forward
    selection on the within-cause correlations, while the BIC improves. Also returns each symptom's share of yes.
    The columns of one `question` stand together, and none is a parent of another.
    """
    yes, asked = (answers > 0).sum(0), (answers != 0).sum(0)
    question = np.arange(len(yes)) if question is None else question
    most_yes = np.zeros_like(yes)
    np.maximum.at(most_yes, question, yes)
    order = np.lexsort([question, -most_yes[question]])
    earlier = [order[: np.argmax(question[order] == number)] for number in question]
    if isinstance(most, str):
        return [before.tolist() for before in earlier], yes / np.maximum(asked, 1)
    correlation = _within_cause_correlation(answers, cause)
    parents: list[list[int]] = [[] for _ in order]
    for symptom, before in enumerate(earlier):
        among = np.append(before, symptom)
        chosen = _select(correlation[np.ix_(among, among)], max(int(asked[symptom]), 2), most)
        parents[symptom] = [int(among[position]) for position in chosen]
    return parents, yes / np.maximum(asked, 1)


def _within_cause_correlation(
    answers: Int8[np.ndarray, "death symptom"], cause: Int[np.ndarray, "death"]
) -> Float[np.ndarray, "symptom symptom"]:
    scatter = np.zeros((answers.shape[1],) * 2)
    for code in np.unique(cause):
        of_cause = answers[cause == code]
        # Whole-number cross products are exact, so the order of the deaths cannot break a tie.
        both = np.zeros((2 * answers.shape[1],) * 2)
        for start in range(0, len(of_cause), _ROWS):
            part = of_cause[start : start + _ROWS]
            design = np.hstack([part > 0, part != 0]).astype(float)
            both += design.T @ design
        (yes_yes, yes_asked), (_, asked_asked) = (np.hsplit(half, 2) for half in np.vsplit(both, 2))
        mean = yes_yes.diagonal() / np.maximum(asked_asked.diagonal(), 1)
        scatter += yes_yes - yes_asked * mean - (yes_asked * mean).T + asked_asked * np.outer(mean, mean)
    spread = np.sqrt(np.maximum(scatter.diagonal(), 1e-6))
    return scatter / np.outer(spread, spread)


def _select(correlation: Float[np.ndarray, "symptom symptom"], n_deaths: int, most: int) -> list[int]:
    """Forward selection of predictors for the last symptom, by pivoting on each one chosen."""
    left, with_target = correlation.diagonal() + _RIDGE, correlation[-1].copy()
    pivots: list[np.ndarray] = []
    chosen: list[int] = []
    while len(chosen) < min(most, len(left) - 1):
        explained = with_target[:-1] ** 2 / (left[:-1] * left[-1])
        explained[chosen] = 0
        best = int(explained.argmax())
        if -n_deaths * np.log1p(-explained[best]) < np.log(n_deaths) + 2 * np.log(len(left) - 1):
            break
        pivot = (correlation[best] - sum(earlier * earlier[best] for earlier in pivots)) / np.sqrt(left[best])
        left, with_target = left - pivot**2, with_target - pivot * pivot[-1]
        pivots.append(pivot)
        chosen.append(best)
    return chosen
