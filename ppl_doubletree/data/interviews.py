"""Interviews that were not held, and were written as a no to every question."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from ppl_doubletree.data.deaths import MISSING, NO, Deaths
from ppl_doubletree.data.matching import counted, listing
from ppl_doubletree.errors import InputError


def all_no(deaths: Deaths) -> Bool[np.ndarray, "death"]:
    """The deaths that have a no, and no yes. An answer with levels, such as an age, is neither."""
    levels = {column for question in deaths.questions if question.exclusive for column in question.columns}
    plain = np.array([name not in levels for name in deaths.symptoms], dtype=bool)
    return deaths.answers.max(1, initial=MISSING, where=plain) == NO


def without_all_no(deaths: Deaths) -> Deaths:
    """Leave those deaths out, with a note."""
    silent = all_no(deaths)
    if silent.all():
        raise InputError("--skip-all-no would leave no death, since none has a yes. Check the codes with --yes.")
    note = f"--skip-all-no left out {counted(int(silent.sum()), 'death')} with no yes"
    note += f": {listing(deaths.ids[silent], 5)}." if silent.any() else "."
    return replace(deaths.take(~silent), notes=(*deaths.notes, note))
