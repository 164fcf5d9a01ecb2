"""Scaling and coding of covariates, and the strata that they define."""

from __future__ import annotations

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


@dataclass(frozen=True)
class Covariate:
    """One column's coding: a number is standardised; a category gets a centred indicator per level but the first.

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
        if pd.api.types.is_numeric_dtype(values):
            numbers = np.sort(values.to_numpy(float))  # sorted, so that row order cannot change the rounding
            return cls(name, (float(numbers.mean()),), float(numbers.std()))
        shares = _as_text(values).value_counts(normalize=True).sort_index()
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
            codes = _level_codes(deaths, _as_text(values), self.levels, f"The covariate {self.name!r}", known)
            raw = codes[:, None] == np.arange(1, len(self.levels))
        elif pd.api.types.is_numeric_dtype(values) or not known.any():
            raw = values.to_numpy(float)[:, None]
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
    values = column_of(deaths, name)
    if not pd.api.types.is_numeric_dtype(values) and values.notna().any():
        raise InputError(f"The column {name!r} holds text, and must hold numbers here. Recode it.")
    return values.to_numpy(float)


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
            f"The deaths have no covariate {name!r}. Read it with --covariate or read_deaths(covariates=[{name!r}])."
        )
    return deaths.covariates[find(name, deaths.covariates, "covariate")]


def _as_text(values: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(values)
    names = [f"{value:.15g}" if isinstance(value, float) else str(value) for value in distinct]
    return pd.Series(np.array([*names, MISSING_LEVEL], dtype=object)[codes])


def _stratum_labels(deaths: Deaths, names: Sequence[str]) -> pd.Series:
    parts = [f"{name}=" + _as_text(column_of(deaths, name)) for name in names]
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
