"""Scaling and coding of covariates, and the strata that they define."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.matching import find, fold, listing
from ppl_doubletree.errors import InputError

MAX_LEVELS = 50
MISSING_LEVEL = "(missing)"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d\S*)?")
_ANY_DATE = re.compile(
    r"\d{1,4}[-/. ](\d\d?|[^\W\d]{3,9})[-/. ]\d{2,4}\b|\d\d?[a-zA-Z]{3}\d{4}|[^\W\d]{3,9} \d\d?, \d{4}"
)


@dataclass(frozen=True)
class Covariate:
    """One column's coding: a number or date is standardised, and each level but the first gets a centred indicator.

    `centres` are the means in the fitted deaths, so a missing value, coded 0, stands for the average death.
    """

    name: str
    centres: tuple[float, ...]
    scale: float = 1.0
    levels: tuple[str, ...] = ()

    @classmethod
    def learn(cls, deaths: Deaths, name: str) -> Covariate:
        values = column_of(deaths, name).dropna()
        if values.nunique() < 2:
            raise InputError(f"The covariate {name!r} has fewer than two distinct values. Leave it out.")
        if (amounts := amounts_in(values)) is not None:
            numbers = np.sort(amounts)  # sorted, so that row order cannot change the rounding
            return cls(name, (float(numbers.mean()),), float(numbers.std()))
        shares = level_names(values).value_counts(normalize=True).sort_index()
        if 2 * len(dates := list(filter(_ANY_DATE.match, shares.index))) > len(shares):
            stray = next((text for text in shares.index if np.isnan(days_of([text])[0])), dates[0])
            raise InputError(
                f"The covariate {name!r} seems to hold dates, but {stray!r} cannot be read as one for certain. "
                "Write each as year-month-day, as in 2024-01-31."
            )
        _check_levels(f"The covariate {name!r}", len(shares))
        return cls(name, tuple(shares.iloc[1:].tolist()), levels=tuple(shares.index))

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the coded columns."""
        return tuple(f"{self.name}={level}" for level in self.levels[1:]) if self.levels else (self.name,)

    def encode(self, deaths: Deaths) -> Float[np.ndarray, "death term"]:
        values = column_of(deaths, self.name)
        known = values.notna().to_numpy()
        if self.levels:
            codes = _level_codes(deaths, level_names(values), self.levels, f"The covariate {self.name!r}", known)
            raw = codes[:, None] == np.arange(1, len(self.levels))
        elif (numbers := numbers_in(values)) is not None:
            raw = numbers[:, None]
        else:
            raise InputError(f"The covariate {self.name!r} was a number in the fit, but holds text here.")
        return np.where(known[:, None], (raw - np.array(self.centres)) / self.scale, 0.0)


def learn_strata(deaths: Deaths, names: Sequence[str]) -> tuple[str, ...]:
    """The combinations of the named columns that occur, such as "sex=female, period=2010"."""
    if not names:
        return ()
    strata = tuple(sorted(_stratum_labels(deaths, names).unique()))
    _check_levels(f"Stratifying by {', '.join(names)}", len(strata))
    return strata


def stratum_codes(deaths: Deaths, names: Sequence[str], strata: Sequence[str]) -> Int[np.ndarray, "death"]:
    """Each death's position in `strata`. Without strata, all deaths share position 0."""
    if not names:
        return np.zeros(len(deaths), dtype=np.int64)
    return _level_codes(deaths, _stratum_labels(deaths, names), strata, "The stratum", np.ones(len(deaths), bool))


def numeric_column(deaths: Deaths, name: str) -> Float[np.ndarray, "death"]:
    """A column as it was read, with NaN where it is missing."""
    if (numbers := numbers_in(column_of(deaths, name))) is None:
        raise InputError(f"The column {name!r} holds text, and must hold numbers here. Recode it.")
    return numbers


def days_of(texts: Sequence[str]) -> Float[np.ndarray, "text"]:
    """The days since 1970 of dates such as 2024-01-31, with a time or without, and NaN for any other text."""
    dates = pd.Index([text if _ISO_DATE.fullmatch(text) else None for text in texts], dtype=object)
    moments = pd.to_datetime(dates, format="ISO8601", errors="coerce", utc=True)
    return ((moments - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(float)


def amounts_in(values: pd.Series) -> Float[np.ndarray, "death"] | None:
    """A column of numbers, or of dates as days. None if it is a category."""
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(float)
    codes, distinct = pd.factorize(values)
    days = days_of([*map(str, distinct)])
    return np.append(days, np.nan)[codes] if np.isfinite(days).all() else None


def holds_dates(values: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(values) and values.notna().any() and amounts_in(values) is not None


def numbers_in(values: pd.Series) -> Float[np.ndarray, "death"] | None:
    """A column's amounts, or the numerals that are the levels of a category. None if it holds other text."""
    if (amounts := amounts_in(values)) is not None:
        return amounts
    codes, distinct = pd.factorize(values)
    numbers = pd.to_numeric(np.asarray(distinct, dtype=object), errors="coerce").astype(float)
    return np.append(numbers, np.nan)[codes] if np.isfinite(numbers).all() else None


def survey_weights(deaths: Deaths, name: str) -> Float[np.ndarray, "death"]:
    """A domain with no weight at all, such as a source from another study, has equal ones."""
    weight, domain = numeric_column(deaths, name), deaths.domains.codes
    if np.isnan(weight).all():
        raise InputError(f"The weight column {name!r} is empty. Fill it in, or leave out --weight-column.")
    weight = np.where(np.bincount(domain, ~np.isnan(weight))[domain] > 0, weight, 1.0)
    if (wrong := ~(np.isfinite(weight) & (weight > 0))).any():
        raise InputError(
            f"The weight in the column {name!r} is missing or not positive for {listing(deaths.ids[wrong], 5)}. "
            "Give each death of a weighted domain a positive weight, or remove those deaths."
        )
    return weight


def column_of(deaths: Deaths, name: str) -> pd.Series:
    if fold(name) not in map(fold, deaths.covariates):
        raise InputError(
            f"The deaths have no covariate {name!r}: no column {name!r} was kept. "
            f"Read it with --covariate or read_deaths(covariates=[{name!r}])."
        )
    return deaths.covariates[find(name, deaths.covariates, "covariate")]


def level_names(values: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(values)
    names = [f"{value:.15g}" if isinstance(value, float) else str(value) for value in distinct]
    return pd.Series(np.array([*names, MISSING_LEVEL], dtype=object)[codes])


def _stratum_labels(deaths: Deaths, names: Sequence[str]) -> pd.Series:
    parts = [f"{name}=" + level_names(column_of(deaths, name)) for name in names]
    return parts[0].str.cat(parts[1:], sep=", ") if len(parts) > 1 else parts[0]


def _level_codes(
    deaths: Deaths, text: pd.Series, levels: Sequence[str], subject: str, known: np.ndarray
) -> Int[np.ndarray, "death"]:
    codes = pd.Index(levels).get_indexer(text)
    unseen = np.flatnonzero(known & (codes < 0))
    if len(unseen):
        raise InputError(
            f"{subject} is {text.iloc[unseen[0]]!r} for death {deaths.ids[unseen[0]]}, which the fit never saw. "
            f"Recode it as one of {'; '.join(levels)}, or fit again with these deaths included."
        )
    return codes


def _check_levels(subject: str, count: int) -> None:
    if count > MAX_LEVELS:
        raise InputError(f"{subject} gives {count:,} levels, and the limit is {MAX_LEVELS}. Group the values in bands.")
