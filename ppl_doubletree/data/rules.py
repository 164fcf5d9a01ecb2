"""The causes that each death may have: within its group, and not ruled out by its sex, age or another column."""

from __future__ import annotations

import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ppl_doubletree.data.covariates import column_of, days_of, holds_dates, level_names, numbers_in
from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.matching import find, fold, listing
from ppl_doubletree.data.tree import Tree
from ppl_doubletree.errors import InputError

_FORM = re.compile(r"(.+):([^:<>=!]+)(<=|>=|!=|<|>|=)([^<>=]+)")
_TESTS = {"=": operator.eq, "!=": operator.ne, "<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge}
_CHANCE = 1e-4  # that a cause's deaths all miss a level, below which a rule is suggested
_MOST_LEVELS = 5

Levels = tuple[tuple[str, tuple[str, ...]], ...]  # for each column of text, its values


class Rule(NamedTuple):
    """`cause`, or each cause of that group, is impossible where the column passes the test."""

    text: str
    cause: str
    column: str
    test: str
    value: str

    @classmethod
    def parse(cls, text: str) -> Rule:
        match = _FORM.fullmatch(text) if isinstance(text, str) else None
        if not match:
            raise InputError(f"The rule {text!r} cannot be read. Write it as 'Maternal:sex=male' or 'Maternal:age>55'.")
        return cls(text, *(part.strip() for part in match.groups()))

    def applies(self, deaths: Deaths, levels: Levels) -> Bool[np.ndarray, "death"]:
        """A death with no value in the column keeps the cause."""
        values, known = column_of(deaths, self.column), dict(levels).get(self.column)
        if known is None or self.test not in ("=", "!="):
            numbers = numbers_in(values)
            if numbers is None and known is not None:
                raise InputError(
                    f"The column {self.column!r} holds text, so the rule {self.text!r} can only use = or !=."
                )
            if numbers is None or np.isnan(number := self._number()):
                raise InputError(f"The rule {self.text!r} needs a number, and numbers in the column {self.column!r}.")
            if holds_dates(values) and np.isnan(days_of([self.value])[0]):
                raise InputError(
                    f"The column {self.column!r} holds dates, so the rule {self.text!r} needs one, as 2024-01-31."
                )
            return _TESTS[self.test](numbers, number) & ~np.isnan(numbers)
        wanted = fold(find(self.value, known, f"value of {self.column}"))
        codes, distinct = pd.factorize(level_names(values).where(values.notna().to_numpy()))
        if strays := [value for value in distinct if fold(str(value)) not in map(fold, known)]:
            raise InputError(
                f"The column {self.column!r} has the value {listing(strays)}, which the fit never saw, so the rule "
                f"{self.text!r} cannot be applied. Recode it as one of {listing(known)}."
            )
        return np.array([*(_TESTS[self.test](fold(str(value)), wanted) for value in distinct), False])[codes]

    def _number(self) -> float:
        (days,) = days_of([self.value])
        return float(pd.to_numeric(self.value, errors="coerce") if np.isnan(days) else days)


def learn_levels(deaths: Deaths, rules: Sequence[str]) -> Levels:
    columns = {name: column_of(deaths, name) for name in sorted(Rule.parse(text).column for text in rules)}
    return tuple(
        (name, tuple(sorted(map(str, values.dropna().unique()))))
        for name, values in columns.items()
        if not (pd.api.types.is_numeric_dtype(values) or holds_dates(values))
    )


def allowed_causes(
    deaths: Deaths, cause: Int[np.ndarray, "death"], tree: Tree, rules: Sequence[str], levels: Levels
) -> tuple[Bool[np.ndarray, "set cause"], Int[np.ndarray, "death"]] | None:
    """The distinct sets of causes, all of them first, and each death's. None if no unlabelled death is limited."""
    limits = []  # the deaths that each applies to, and the causes that it leaves them
    for group in () if deaths.groups is None else deaths.groups.categories:
        limits.append((np.asarray(deaths.groups == group), tree.ancestry[:, tree.nodes.index(group)]))
    for rule in map(Rule.parse, rules):
        rows = rule.applies(deaths, levels)
        out = tree.ancestry[:, tree.nodes.index(find(rule.cause, tree.nodes, "cause"))]
        if (against := rows & (cause >= 0) & out[cause]).any():
            raise InputError(
                f"The rule {rule.text!r} forbids the given cause of {listing(deaths.ids[against], 5)}. "
                f"Mend their cause or their {rule.column}, or change the rule."
            )
        limits.append((rows & (cause < 0), ~out))
    sets, index = np.ones((1, len(tree.leaves)), dtype=bool), np.zeros(len(deaths), dtype=np.int64)
    for rows, left in limits:
        before, position = np.unique(index[rows], return_inverse=True)
        index[rows] = len(sets) + position
        sets = np.vstack([sets, sets[before] & left])
    if (stuck := sets.sum(1)[index] == 0).any():
        raise InputError(f"The rules leave no cause for {listing(deaths.ids[stuck], 5)}. Mend those deaths, or a rule.")
    return (sets, index) if index.any() else None


def suggested_rules(deaths: Deaths, rules: Sequence[str]) -> list[str]:
    """A note for each cause that no labelled death of one sex, or of another level of a short column, has."""
    notes, covered = [], {fold(Rule.parse(text).column) for text in rules}
    for name, values in deaths.covariates.items():
        if fold(name) in covered or not 2 <= values.nunique() <= _MOST_LEVELS:
            continue
        table = pd.crosstab(values.to_numpy()[deaths.labelled], deaths.causes[deaths.labelled])
        chance = np.power.outer(1 - table.sum(axis=1).to_numpy() / table.to_numpy().sum(), table.sum().to_numpy())
        for level, cause in np.argwhere((table.to_numpy() == 0) & (chance < _CHANCE)):
            value = f"{table.index[level]:g}" if isinstance(table.index[level], float) else table.index[level]
            rule = f"{table.columns[cause]}:{name}={value}"
            notes.append(
                f"No labelled death with {name}={value} has the cause {table.columns[cause]}, yet an unlabelled one "
                f"can be given it. If that is impossible, add --rule-out {rule!r}."
            )
    return notes[:8]
