"""The columns that a model reads beside the answers: numbers far from the others, and text that is coded two ways."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import connected_components

from ppl_doubletree.data.covariates import amounts_in, column_of, holds_dates
from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.matching import counted, fold, listing
from ppl_doubletree.errors import InputError

# What forms write for "don't know" and "refused".
_CODES = (8, 9, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 8888, 9998, 9999, 99999, -1, -7, -8, -9, -88, -99, -999)
_FAR = 3  # a number is far from some others at this many times their range
_MANY_FAR, _MOST_DOMAINS = 0.2, 20  # the share of far values that marks other units, and the domains tested
_MANY_VALUES, _HEAP, _LONGEST_ABBREVIATION = 10, 5, 3


class Range(NamedTuple):
    """The least and greatest usual value of a column of numbers, and how far beyond them a value may lie."""

    low: float
    high: float
    slack: float

    @classmethod
    def of(cls, values: pd.Series) -> Range:
        """Two codes, such as 1 and 2 for sex, leave no room for a third."""
        usual = _usual_values(values)
        two_codes = len(usual) == 2 and set(usual) <= {0, 1, 2}
        return cls(usual[0], usual[-1], 0 if two_codes else _FAR * (usual[-1] - usual[0]))


def learn_ranges(deaths: Deaths, names: Iterable[str]) -> xr.DataArray:
    """For each column of numbers, the labelled deaths' `Range`; or all the deaths', if those do not vary."""
    ranges = {}
    for name in names:
        values = pd.Series(amounts_in(column_of(deaths, name)), dtype=float)
        if values.nunique() > 1:
            ranges[name] = Range.of(values[deaths.labelled] if values[deaths.labelled].nunique() > 1 else values)
    table = np.array([*ranges.values()], dtype=float).reshape(-1, len(Range._fields))
    return xr.DataArray(table, {"column": np.array([*ranges], dtype=str)}, ("column", "bound"))


def far_values(deaths: Deaths, names: Iterable[str], ranges: xr.DataArray | None) -> Iterator[str]:
    """Numbers that are far beyond the fitted range, or beyond it and set apart from the rest of their column."""
    fitted = {} if ranges is None else dict(zip(ranges.column.values.tolist(), ranges.values, strict=True))
    for name in names:
        values = pd.Series(amounts_in(column_of(deaths, name)), dtype=float)
        if values.isna().all():
            continue
        show = _as_date if holds_dates(column_of(deaths, name)) else "{:.12g}".format
        usual = _usual_values(values)
        low, high, slack = fitted.get(name, Range(usual[0], usual[-1], np.inf))
        within = values.between(low - slack, high + slack) & values.between(usual[0], usual[-1])
        far = (values.notna() & ~values.between(low, high) & ~within).to_numpy()
        if not far.any():
            continue
        found = [show(value) for value in values[far].value_counts().sort_index().nlargest(4).index]
        yield (
            f"The column {name!r} has {', '.join(found[:3])}{' and more' * (len(found) > 3)} for "
            f"{counted(int(far.sum()), 'death')} in {listing(sorted(set(deaths.domains[far])))}, far outside the usual "
            f"{show(low)} to {show(high)}. The model takes such a number at its word, which can decide those deaths' "
            f"causes. If it means unknown, give --missing-values {name}={found[0]}. If the column is in other units or "
            "codes there, convert it."
        )


def other_units(deaths: Deaths, name: str, among: Bool[np.ndarray, "death"]) -> list[str]:
    """A domain whose usual numbers are far from the other domains', though the deaths together show no gap."""
    values, domains = column_of(deaths, name)[among].dropna(), pd.Series(deaths.domains)[among]
    if not pd.api.types.is_numeric_dtype(values):
        return []
    for domain in domains.value_counts().index[:_MOST_DOMAINS][::-1]:
        inside, others = values[domains == domain], values[domains != domain]
        if min(inside.nunique(), others.nunique()) < 2:
            continue
        here, (low, high, slack) = Range.of(inside), Range.of(others)
        if (inside.between(here.low, here.high) & ~inside.between(low - slack, high + slack)).mean() > _MANY_FAR:
            return [
                f"The column {name!r} runs from {here.low:.12g} to {here.high:.12g} in {domain!r}, but from {low:.12g} "
                f"to {high:.12g} in the other domains. If it is in other units or codes there, convert it."
            ]
    return []


def _as_date(days: float) -> str:
    return str(np.datetime64(int(np.floor(days)), "D"))


def code_as_weight(deaths: Deaths, name: str) -> Iterator[str]:
    """A code for unknown among survey weights, whose usual range says nothing, since each domain has its own."""
    for domain, weights in column_of(deaths, name).groupby(np.asarray(deaths.domains)):
        top = weights.max()
        if top >= 99 and top in _CODES and top > _FAR * weights[weights < top].max():
            yield (
                f"The weight in the column {name!r} is {top:g} for {counted(int((weights == top).sum()), 'death')} in "
                f"{domain!r}, far above the others. If it means unknown, mend those weights, or remove the deaths."
            )


def _usual_values(values: pd.Series) -> Float[np.ndarray, "value"]:
    """The distinct values in order, less those at either end that are set apart."""
    distinct, counts = np.unique(values.dropna().to_numpy(float), return_counts=True)
    for _ in range(2):
        kept = _before_a_break(distinct, counts)
        distinct, counts = distinct[:kept][::-1], counts[:kept][::-1]
    return distinct


def _before_a_break(ordered: Float[np.ndarray, "value"], counts: Int[np.ndarray, "value"]) -> int:
    """How many values come before a wide gap, or before codes for unknown that are heaped or alone in being negative.

    It goes by distinct values, since a code may be on most of the deaths.
    """
    size, is_code = len(ordered), np.isin(ordered, _CODES)
    gaps, reach = np.abs(np.diff(ordered)), np.abs(ordered[:-1] - ordered[(size - 1) // 4])
    breaks = is_code[1:] & (gaps > reach)
    if size >= _MANY_VALUES:
        only_codes = np.logical_and.accumulate(is_code[::-1])[::-1][1:]
        neighbours = np.convolve(counts, np.ones(_HEAP))[: size - 1]
        heaped = (ordered[1:] > 90) & (counts[1:] > neighbours)
        breaks |= (gaps > _FAR * reach) | (only_codes & (heaped | ((ordered[1:] < 0) & (ordered[:-1] >= 0))))
    breaks[: max((size - 1) // 2, 1)] = False
    return int(breaks.argmax()) + 1 if breaks.any() else size


def coded_alike(deaths: Deaths, name: str, in_rule: bool) -> list[str]:
    """Refuse a column of text that domains code in different ways, and warn of values that no labelled death has.

    Domains may rightly have values of their own, such as districts. So but for a rule's column, where the harm is
    greatest, it takes abbreviations, or numbers in place of words, to be refused.
    """
    values = column_of(deaths, name)
    if amounts_in(values) is not None:
        return []
    table = pd.crosstab(np.asarray(deaths.domains), values.to_numpy(object)).rename(columns=str)
    folded = table.T.groupby(fold).sum().T.to_numpy(float)
    shared = (folded / folded.sum(1, keepdims=True)) @ (folded > 0).T  # of one domain's deaths, with another's values
    n_codings, coding = connected_components(shared > 0.5, directed=False)
    nested = (np.count_nonzero(folded, axis=1) == 1).all() or n_codings == len(table) > 2
    parts = sorted((table[coding == number] for number in range(n_codings)), key=lambda part: -part.to_numpy().sum())
    usual, *others = (part.loc[:, part.any()] for part in parts)
    for other in others:
        if (in_rule and not nested) or _respelt(usual.columns, other.columns):
            raise InputError(f"{_two_codings(name, other, usual)} Recode it alike in every domain.")
    if others and not nested:
        return [f"{_two_codings(name, others[0], usual)} If they are the same things, recode them alike."]
    known = {fold(str(value)) for value in values[deaths.labelled].dropna().unique()}
    unseen = [value for value in table.columns if fold(value) not in known]
    if nested or not (known and unseen):
        return []
    return [
        f"The column {name!r} has {listing(unseen)} for {counted(int(table[unseen].to_numpy().sum()), 'death')}, and "
        "for no labelled one. If that is another spelling of one of its values, recode it. If it means unknown, give "
        f'--missing-values "{name}={unseen[0]}".'
    ]


def _two_codings(name: str, other: pd.DataFrame, usual: pd.DataFrame) -> str:
    return (
        f"The column {name!r} has {listing(other.columns, 4)} in {listing(other.index, 4)}, but "
        f"{listing(usual.columns, 4)} in {listing(usual.index, 4)}. The model reads this column, and takes them for "
        "different things."
    )


def _respelt(first: Iterable[str], second: Iterable[str]) -> bool:
    """Whether the values on one side, but for those on both, are all numbers or abbreviations of the other's words."""
    one, other = ({fold(value).rstrip(".") for value in side} for side in (first, second))

    def stands_for(short: str, words: set[str]) -> bool:
        is_short = short.isalpha() and len(short) <= _LONGEST_ABBREVIATION
        return any(word[:1].isalpha() and (short.isdigit() or (is_short and word.startswith(short))) for word in words)

    sides = (one - other, other - one)
    return any(shorts and all(stands_for(short, words) for short in shorts) for shorts, words in (sides, sides[::-1]))
