"""Deaths from a bare matrix of numbers, as scikit-learn passes one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.questions import MISSING, ORDINAL, Question
from ppl_doubletree.errors import InputError

_MINUS_ONE = "X holds only -1, 0 and 1, and -1 was taken as a level. If it marks a missing answer, make it NaN."


def deaths_from_numbers(
    numbers: Float[np.ndarray, "death column"], names: Sequence[str], fitted: Sequence[Question] | None
) -> Deaths:
    """Unlabelled deaths of one domain. A column of 0, 1 and NaN is a symptom, and any other is ordinal.

    `fitted` are the questions of the fit that the deaths are for, which has settled that already.
    """
    usual = (numbers == 0) | (numbers == 1) | np.isnan(numbers)
    plain = usual.all(0) if fitted is None else ~np.isin(names, [question.name for question in fitted])
    for row, column in np.argwhere(~usual & plain)[:1]:
        raise InputError(
            f"Row {row} has {numbers[row, column]:g} in {names[column]!r}, which held only 0, 1 and NaN in the fit. "
            f'Mend it, or fit a data frame with reading={{"ordinal": [{names[column]!r}]}}.'
        )
    responses = pd.DataFrame(numbers, columns=list(names)).loc[:, ~plain]
    is_doubtful = fitted is None and set(np.unique(numbers[~usual])) == {-1} and (numbers == 0).any()
    return Deaths(
        ids=np.arange(len(numbers)).astype(str).astype(object),
        domains=pd.Categorical(["data"] * len(numbers)),
        causes=pd.Categorical.from_codes(np.full(len(numbers), -1), pd.Index([], dtype=object)),
        symptoms=tuple(name for name, is_plain in zip(names, plain, strict=True) if is_plain),
        answers=np.nan_to_num(numbers[:, plain], nan=MISSING),
        findings=(_MINUS_ONE,) if is_doubtful else (),
        questions=tuple(Question(name, ORDINAL, learned=True) for name in responses),
        responses=responses,
    )
