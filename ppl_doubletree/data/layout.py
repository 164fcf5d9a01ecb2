"""The names behind every axis of a model's tensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ppl_doubletree.data.covariates import Covariate
from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.matching import fold
from ppl_doubletree.data.questions import YES_NO, Question
from ppl_doubletree.data.reading import ReadingRecord
from ppl_doubletree.data.tree import Tree
from ppl_doubletree.errors import InputError

WHOLE_DOMAIN = "all"  # the stratum that stands for all of a domain's deaths


@dataclass(frozen=True)
class Layout:
    """Trees, symptoms and codings: all that is needed to turn deaths into tensors, and results into tables.

    `symptoms` are sorted by name. With symptom dependence, `parents[j]` names the answers that symptom j depends on,
    and `answer_means[j]` is the share of yes by which answer j is centred when it acts as a parent.
    The labelled deaths of the `selected` domains are no random sample. `rule_levels` has the values of the
    columns that rules read. `questions` and `reading` are those of the fitted deaths.
    """

    domain_tree: Tree
    cause_tree: Tree
    symptoms: tuple[str, ...]
    covariates: tuple[Covariate, ...] = ()
    strata: tuple[str, ...] = ()
    parents: tuple[tuple[str, ...], ...] = ()
    answer_means: tuple[float, ...] = ()
    selected: tuple[str, ...] = ()
    rule_levels: tuple[tuple[str, tuple[str, ...]], ...] = ()
    questions: tuple[Question, ...] = ()
    reading: ReadingRecord | None = field(default=None, compare=False, repr=False)

    @property
    def domains(self) -> tuple[str, ...]:
        return self.domain_tree.leaves

    @property
    def causes(self) -> tuple[str, ...]:
        return self.cause_tree.leaves

    @property
    def terms(self) -> tuple[str, ...]:
        """The coded covariate columns."""
        return tuple(term for covariate in self.covariates for term in covariate.terms)

    def code(self, deaths: Deaths) -> Deaths:
        """Deaths with their responses coded by the fitted levels, and with notes on what differs from the fit.

        Coding them a second time changes nothing.
        """
        fitted = {fold(question.name): question for question in self.questions}
        questions, names = [], {}
        for question in deaths.questions:
            if fold(question.name) not in fitted and question.name in deaths.covariates:
                continue
            known = fitted.get(fold(question.name), question)
            numbers = question.kind != YES_NO and deaths.responses[question.name].dtype == float
            if known.kind != question.kind or (known.columns and bool(known.cuts) != numbers):
                raise InputError(
                    f"{question.name!r} is not the kind of answer that it was in the fit, where it was {known.kind}"
                    f"{', from numbers' if known.cuts else ''}. Read the new deaths with like=fit, or without flags."
                )
            questions.append(question if question.kind == YES_NO else known)
            names[question.name] = known.name
        if any(name != fitted_name for name, fitted_name in names.items()):
            deaths = replace(deaths, responses=deaths.responses.rename(columns=names))
        coded = deaths.with_questions(questions)
        notes = deaths.reading.differences(self.reading) if deaths.reading and self.reading else []
        return _noted(coded, [*notes, *coded.coding_notes()])


def coded_for_fit(deaths: Deaths, conditioned_on: Sequence[str]) -> Deaths:
    """The deaths with levels learned from the labelled ones.

    `conditioned_on` names the covariates and the strata. Such a column is no answer as well, or it would count twice.
    """
    twice = [name for name in deaths.responses if fold(name) in map(fold, conditioned_on)]
    notes = [f"{name!r} is a covariate or a stratum, so it does not count as an answer too." for name in twice]
    coded = deaths.learn_questions([question for question in deaths.questions if question.name not in twice])
    if deaths.questions and not coded.symptoms:
        raise InputError("The labelled deaths all give the same answers, so there is nothing to learn from.")
    return _noted(coded, [*notes, *coded.coding_notes()])


def _noted(deaths: Deaths, notes: Sequence[str]) -> Deaths:
    new = [note for note in notes if note not in deaths.notes]
    return replace(deaths, notes=(*deaths.notes, *new)) if new else deaths
