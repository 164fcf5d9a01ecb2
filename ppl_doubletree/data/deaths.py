"""Validated verbal autopsies."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int8, Shaped

from ppl_doubletree.data.limits import check_count
from ppl_doubletree.data.matching import counted, find, listing
from ppl_doubletree.data.questions import MISSING, NO, YES, YES_NO, Question
from ppl_doubletree.data.reading import ReadingRecord, codebook_frame
from ppl_doubletree.errors import InputError

Values = str | float | Iterable[str | float] | None  # an option that takes one value or several
Columns = Values | Mapping[str, Values]  # columns or patterns, each perhaps with its levels or cut points


@dataclass(frozen=True, eq=False, repr=False)
class Deaths:
    """Deaths with their answers, domains and any known causes, in input order.

    Make them with `read_deaths` or `Deaths.from_frame`.

    Args:
        ids: Each death's id.
        domains: Each death's domain, which is the population that it comes from.
        causes: Each death's cause, and NaN where that is unknown.
        symptoms: The names of the columns of `answers`. They end with the yes/no columns made from `responses`.
        answers: A row for each death, of 1 (yes), 0 (no) and -1 (missing).
        covariates: A row for each death, with float columns for numbers and categorical ones for the rest.
        notes: How the input was read.
        groups: Set by a fit: the node of the cause tree, for each death whose cause is known only that far.
        findings: Set by a fit: its warnings about the labels.
        questions: A description of each question that is not a plain yes or no, or that has a label.
        responses: A column for each question that is categorical, ordinal or multiple.
        narratives: Each death's free text, which no fit keeps.
        reading: How to read more such files.
        private_words: The folded words of the names and addresses that were left out, which no fit keeps.

    Examples:
        >>> len(deaths), int(deaths.labelled.sum())
        (360, 300)
    """

    ids: Shaped[np.ndarray, "death"]
    domains: pd.Categorical
    causes: pd.Categorical
    symptoms: tuple[str, ...]
    answers: Int8[np.ndarray, "death symptom"]
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: tuple[str, ...] = ()
    # The file and row in which each ("domain" or "cause", label) first stands, for error messages.
    _places: Mapping[tuple[str, str], str] = field(default_factory=dict)
    groups: pd.Categorical | None = None
    findings: tuple[str, ...] = ()
    questions: tuple[Question, ...] = ()
    responses: pd.DataFrame = field(default_factory=pd.DataFrame)
    narratives: Shaped[np.ndarray, "death"] | None = None
    reading: ReadingRecord | None = None
    private_words: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        check_count("deaths", len(self.ids))
        check_count("symptoms", len(self.symptoms))
        object.__setattr__(self, "ids", np.asarray(self.ids))
        object.__setattr__(self, "symptoms", tuple(self.symptoms))
        for kind, labels in (("domains", self.domains), ("causes", self.causes)):
            if not isinstance(labels, pd.Categorical) or not all(isinstance(name, str) for name in labels.categories):
                raise InputError(f"The {kind} must be a pandas Categorical of text. Deaths.from_frame converts them.")
            check_count(kind, len(labels.categories))
        sizes = {"domains": len(self.domains), "causes": len(self.causes)}
        for what, table in (("covariates", self.covariates), ("responses", self.responses)):
            if table.shape[1]:
                sizes[f"rows of {what}"] = len(table)
        if self.narratives is not None:
            sizes["narratives"] = len(self.narratives)
        for what, size in sizes.items():
            if size != len(self):
                raise InputError(f"There are {len(self):,} ids but {size:,} {what}. Each death needs one of each.")
        if (self.domains.codes < 0).any():
            raise InputError(f"The death {self.ids[np.argmin(self.domains.codes)]!r} has no domain. Give it one.")
        if len(set(self.symptoms)) < len(self.symptoms):
            repeated = [name for name, count in Counter(self.symptoms).items() if count > 1]
            raise InputError(f"Symptoms need different names, but these repeat: {listing(repeated)}.")
        self._check_answers()

    def _check_answers(self) -> None:
        answers, shape = self.answers, (len(self), len(self.symptoms))
        if not isinstance(answers, np.ndarray) or answers.shape != shape:
            raise InputError(f"The answers must be an array of shape {shape}: a row per death, a column per symptom.")
        if answers.dtype == np.int8:
            valid = answers.min(initial=NO) >= MISSING and answers.max(initial=NO) <= YES
        else:
            valid = np.isin(answers, (YES, NO, MISSING)).all()
        if not valid:
            death, symptom = np.argwhere(~np.isin(answers, (YES, NO, MISSING)))[0]
            raise InputError(
                f"The answer of death {self.ids[death]!r} to {self.symptoms[symptom]!r} is {answers[death, symptom]}. "
                "Answers are 1 (yes), 0 (no) or -1 (missing). Deaths.from_frame reads other codings."
            )
        object.__setattr__(self, "answers", answers.astype(np.int8, copy=False))

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        id_column: str | None = None,
        domain_column: str | None = None,
        cause_column: str | None = None,
        covariates: str | Iterable[str] | None = (),
        ignore: str | Iterable[str] | None = (),
        missing_values: Values = (),
        blank: str | None = None,
        yes: Values = (),
        no: Values = (),
        symptoms: str | Iterable[str] | None = (),
        categorical: Columns = (),
        ordinal: Columns = (),
        multiple: Columns = (),
        text: Values = (),
        form: str | PathLike[str] | None = None,
        kinds: str | None = None,
        codebook: str | PathLike[str] | pd.DataFrame | None = None,
        like: Any = None,
        skip_all_no: bool = False,
    ) -> Deaths:
        """Read deaths from a data frame, as `read_deaths` reads a file. NaN and None are its empty cells.

        Args:
            frame: A row for each death. Without a domain column it is one domain, called "data".
            id_column: The column of ids, if not called id.
            domain_column: The column of domains, if not called domain or site.
            cause_column: The column of causes, if not called cause.
            covariates: Columns to keep as covariates.
            ignore: Columns to leave out, by name or by pattern.
            missing_values: More spellings of a missing answer.
            blank: What an empty answer means, "no" or "missing".
            yes: Other codes for yes.
            no: Other codes for no.
            symptoms: The symptom columns, by name or by pattern.
            categorical: Columns that hold one of several levels.
            ordinal: Columns of numbers or of ordered levels.
            multiple: Columns that list any number of choices.
            text: Columns that hold a narrative.
            form: An XLSForm, which gives each column's kind.
            kinds: "auto" infers the kind of each other column.
            codebook: A table of kinds, as `codebook` returns one.
            like: A fit, whose deaths' options and kinds apply.
            skip_all_no: Leave out deaths with no yes.

        Returns:
            The deaths.

        Examples:
            >>> frame = pd.DataFrame({"cause": ["Fall", None], "fever": ["no", "yes"], "injury": ["yes", "no"]})
            >>> dt.Deaths.from_frame(frame).answers.tolist()
            [[0, 1], [1, 0]]
        """
        from ppl_doubletree.readers.read_deaths import read_frame

        return read_frame(frame, locals())

    def to_frame(self) -> pd.DataFrame:
        """The deaths as a table.

        Returns:
            The columns id, domain and cause; the covariates; the symptoms as 1, 0 and `<NA>`; and the other answers.

        Examples:
            >>> list(deaths.to_frame())[:4]
            ['id', 'domain', 'cause', 'bedridden']
        """
        labels = pd.DataFrame({"id": self.ids, "domain": self.domains, "cause": self.causes})
        answers = {
            name: pd.arrays.IntegerArray(column.copy(), column == MISSING)
            for name, column, plain in zip(self.symptoms, self.answers.T, self._plain, strict=True)
            if plain
        }
        answers |= {name: column.array for name, column in self.responses.items() if name not in self.covariates}
        if self.narratives is not None:
            answers["narrative"] = self.narratives
        covariates = [self.covariates.reset_index(drop=True)] if self.covariates.shape[1] else []
        return pd.concat([labels, *covariates, pd.DataFrame(answers)], axis=1)

    def codebook(self) -> pd.DataFrame:
        """How each column was read, where a flag, a form or `kinds="auto"` said so.

        Returns:
            A row for each such column. `read_deaths` takes it back as `codebook`, perhaps edited.

        Examples:
            >>> frame = pd.DataFrame({"fever": [0, 1], "place": ["home", "ward"]})
            >>> dt.Deaths.from_frame(frame, categorical="place").codebook()[["column", "kind"]]
              column         kind
            0  place  categorical
        """
        return codebook_frame(self.reading.codebook if self.reading else ())

    def __repr__(self) -> str:
        sizes = {"domain": len(self.domains.categories), "cause": len(self.causes.categories)}
        sizes |= {"symptom": int(self._plain.sum()), "other question": sum(q.kind != YES_NO for q in self.questions)}
        sizes["covariate"] = self.covariates.shape[1]
        parts = [counted(size, noun) for noun, size in sizes.items() if size or noun == "cause"]
        return f"<Deaths: {len(self):,}, of which {self.labelled.sum():,} labelled; {', '.join(parts)}>"

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def labelled(self) -> Shaped[np.ndarray, "death"]:
        """Whether each death's cause is known."""
        return self.causes.codes >= 0

    @property
    def says_yes(self) -> Bool[np.ndarray, "death"]:
        """Whether each death has a yes to any symptom or choice. A level of an exclusive question is no yes."""
        levels = {column for question in self.questions if question.exclusive for column in question.columns}
        return ((self.answers == YES) & np.array([name not in levels for name in self.symptoms], dtype=bool)).any(1)

    @property
    def _plain(self) -> Bool[np.ndarray, "symptom"]:
        """Whether each symptom was read as it is, and not made from a response."""
        made = {column for question in self.questions if question.kind != YES_NO for column in question.columns}
        return np.array([name not in made for name in self.symptoms], dtype=bool)

    def with_questions(self, questions: Sequence[Question]) -> Deaths:
        """These deaths with their responses coded by other levels. Each of `questions` is named as one of theirs.

        :meta private:
        """
        if tuple(questions) == self.questions:
            return self
        coded, plain = [question for question in questions if question.kind != YES_NO], self._plain
        return replace(
            self,
            symptoms=(*compress(self.symptoms, plain), *(name for question in coded for name in question.columns)),
            answers=np.hstack(
                [self.answers.compress(plain, 1), *(each.encode(self.responses[each.name]) for each in coded)]
            ),
            questions=tuple(questions),
        )

    def learn_questions(self, questions: Sequence[Question] | None = None) -> Deaths:
        """These deaths as a fit codes them: by the levels and cut points of the labelled deaths alone.

        Deaths of which none is labelled go by all their responses. `questions` stand in for their own.

        :meta private:
        """
        questions = self.questions if questions is None else questions
        rows = self.labelled if self.labelled.any() else np.ones(len(self), dtype=bool)
        causes = self.causes.codes[rows].clip(0)
        return self.with_questions(
            [each.learn(self.responses[each.name][rows], causes) if each.learned else each for each in questions]
        )

    def coding_notes(self) -> list[str]:
        """Which responses the levels of their questions leave out.

        :meta private:
        """
        coded = [question for question in self.questions if question.kind != YES_NO]
        notes = [
            f"{question.name!r} has {listing(unknown, 5)} ({counted(sum(unknown.values()), 'time')}), which no "
            f"labelled death of the fit has. {'It is missing' if question.exclusive else 'It is passed over'} there."
            for question in coded
            if question.columns and (unknown := question.unknown_levels(self.responses[question.name]))
        ]
        if unused := [question.name for question in coded if not question.columns]:
            notes.append(f"Left out, because the labelled deaths do not differ in them: {listing(unused)}.")
        return notes

    def answers_to(self, symptoms: Sequence[str], rows: np.ndarray | slice) -> Int8[np.ndarray, "row symptom"]:
        """Some deaths' answers, by name. A symptom that the deaths lack is missing.

        :meta private:
        """
        column = {name: index for index, name in enumerate(self.symptoms)}
        picked = np.take(self.answers[rows], [column.get(name, 0) for name in symptoms], axis=1)
        picked[:, [name not in column for name in symptoms]] = MISSING
        return picked

    def take(self, rows: Shaped[np.ndarray, "row"]) -> Deaths:
        """Select some deaths.

        Args:
            rows: Their positions, or a mask.

        Returns:
            Those deaths.

        Examples:
            >>> len(deaths.take(deaths.domains == target))
            60
        """

        def taken(table: pd.DataFrame) -> pd.DataFrame:
            return table.iloc[rows].reset_index(drop=True) if table.shape[1] else table

        return replace(
            self,
            ids=self.ids[rows],
            domains=self.domains[rows].remove_unused_categories(),
            causes=self.causes[rows].remove_unused_categories(),
            answers=self.answers[rows],
            covariates=taken(self.covariates),
            responses=taken(self.responses),
            narratives=None if self.narratives is None else self.narratives[rows],
            groups=None if self.groups is None else self.groups[rows],
        )

    def hide(self, which: str | Shaped[np.ndarray, "death"]) -> Deaths:
        """Forget some causes, so that a fit has to estimate them.

        Args:
            which: The name of a domain, or a mask of deaths.

        Returns:
            The same deaths, without those causes.

        Examples:
            >>> int(deaths.hide("Testville").labelled.sum())
            240
        """
        if isinstance(which, str):
            which = np.asarray(self.domains == find(which, self.domains.categories, "domain"))
        causes, groups = self.causes.copy(), None if self.groups is None else self.groups.copy()
        causes[which] = np.nan
        if groups is not None:
            groups[which] = np.nan
        return replace(self, causes=causes.remove_unused_categories(), groups=groups)


def check_deaths(deaths: object) -> None:
    if not isinstance(deaths, Deaths):
        raise InputError("deaths must be Deaths. Use read_deaths(path), or Deaths.from_frame(frame).")
