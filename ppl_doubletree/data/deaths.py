"""Validated verbal autopsies."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Int8, Shaped

from ppl_doubletree.errors import InputError

YES, NO, MISSING = 1, 0, -1


@dataclass(frozen=True, eq=False)
class Deaths:
    """Deaths in input order.

    `answers` holds 1 (yes), 0 (no) and -1 (missing). An unknown cause is NaN in `causes`.
    `covariates` has a row per death, with float columns for numbers and categorical ones for the rest.
    `notes` says how the input was read.
    """

    ids: Shaped[np.ndarray, "death"]
    domains: pd.Categorical
    causes: pd.Categorical
    symptoms: tuple[str, ...]
    answers: Int8[np.ndarray, "death symptom"]
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def labelled(self) -> Shaped[np.ndarray, "death"]:
        """Whether each death's cause is known."""
        return self.causes.codes >= 0

    def take(self, rows: Shaped[np.ndarray, "row"]) -> Deaths:
        """Select deaths by position or by a mask."""
        covariates = self.covariates.iloc[rows].reset_index(drop=True) if self.covariates.shape[1] else self.covariates
        return replace(
            self,
            ids=self.ids[rows],
            domains=self.domains[rows].remove_unused_categories(),
            causes=self.causes[rows].remove_unused_categories(),
            answers=self.answers[rows],
            covariates=covariates,
        )

    def hide(self, which: str | Shaped[np.ndarray, "death"]) -> Deaths:
        """Forget the causes of one domain, or of the deaths in a mask."""
        if isinstance(which, str):
            if which not in self.domains.categories:
                raise InputError(f"There is no domain {which!r}. Choose from: {', '.join(self.domains.categories)}.")
            which = np.asarray(self.domains == which)
        causes = self.causes.copy()
        causes[which] = np.nan
        return replace(self, causes=causes.remove_unused_categories())
