"""Physicians' probabilities as the profiles' prior, in place of the diffusion along the cause tree."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.layout import Layout
from ppl_doubletree.data.matching import counted, fold, listing, nearest
from ppl_doubletree.errors import InputError

Table = Mapping[str, Mapping[str, float]]

_RAREST = 0.1  # deaths: a table is not taken to know of anything rarer among those that it is worth
_VAGUE_VARIANCE = 4.5  # of a logit that the table leaves out: a root's and a leaf's starting variances


def table_causes(table: Table, labels: Iterable[str]) -> list[str]:
    """The causes of the labelled deaths, and then those that only the table has."""
    known = {_key(name): name for name in labels}
    return [*known.values(), *(name for name in table if _key(name) not in known)]


def table_symptoms(table: Table, symptoms: Sequence[str]) -> list[str]:
    """Those of the deaths' symptoms that the table has."""
    columns = {fold(name): name for row in table.values() for name in row}
    if shared := [name for name in symptoms if fold(name) in columns]:
        return shared
    turned = any(fold(name) in map(fold, table) for name in symptoms)
    mend = "Its rows are symptoms, so head its first column 'symptom'." if turned else "Name them alike."
    raise InputError(
        f"The profile prior shares no symptom with the deaths. It has {listing(columns.values(), 4)}, and they have "
        f"{listing(symptoms, 4)}. {mend}"
    )


def probabilities(table: Table, layout: Layout) -> Float[np.ndarray, "cause symptom"]:
    """NaN where the table is silent."""
    rows: dict[str, dict[str, float]] = {}
    for name, row in table.items():
        if _key(name) not in map(_key, layout.causes):
            raise InputError(
                f"The profile prior has the cause {name!r}, which is not a leaf of the cause tree. "
                f"{nearest(name, layout.causes)} Mend the name, or remove its row."
            )
        rows[_key(name)] = {fold(symptom): value for symptom, value in row.items()}
    symptoms = [fold(name) for name in layout.symptoms]
    return np.array([[rows.get(_key(cause), {}).get(name, np.nan) for name in symptoms] for cause in layout.causes])


def logit_moments(
    probability: Float[np.ndarray, "cause symptom"], worth: float
) -> tuple[Float[np.ndarray, "cause symptom"], Float[np.ndarray, "cause symptom"]]:
    """Each logit's prior mean, and the variance of a log odds that was counted among `worth` deaths.

    Where the table is silent, the prior is vague, around the symptom's average over the other causes.
    """
    rarest, given = _RAREST / (worth + 2 * _RAREST), np.isfinite(probability)
    probability = np.where(given, probability, 0.5).clip(rarest, 1 - rarest)
    mean = np.log(probability / (1 - probability))
    variance = 1 / (worth * probability + 0.5) + 1 / (worth * (1 - probability) + 0.5)
    return np.where(given, mean, mean.sum(0) / given.sum(0).clip(1)), np.where(given, variance, _VAGUE_VARIANCE)


def check_causes(table: Table, layout: Layout, deaths: Deaths) -> None:
    """Refuse a cause of which neither the table nor a death says anything."""
    labels = {_key(name) for name in deaths.causes.dropna().unique()}
    if unknown := [name for name in _absent_causes(table, layout) if _key(name) not in labels]:
        raise InputError(
            f"Neither the profile prior nor a labelled death has the cause {listing(unknown)}. Add a row for it, or "
            "take it out of the cause tree."
        )


def table_notes(table: Table, layout: Layout, deaths: Deaths) -> list[str]:
    """What the table and the deaths do not share."""
    columns, asked = dict.fromkeys(name for row in table.values() for name in row), set(map(fold, deaths.symptoms))
    unlisted = sorted(set(deaths.symptoms) - set(table_symptoms(table, deaths.symptoms)))
    fate = "learned from the labelled deaths alone" if deaths.labelled.any() else "left out"
    lists = [
        (_absent_causes(table, layout), "cause", f"the profile prior lacks, {fate}"),
        (unlisted, "symptom", f"the profile prior lacks, {fate}"),
        ([name for name in columns if fold(name) not in asked], "symptom", "only the profile prior has, left out"),
    ]
    return [f"{counted(len(names), kind)} that {what}: {listing(names)}." for names, kind, what in lists if names]


def _absent_causes(table: Table, layout: Layout) -> list[str]:
    given = np.isfinite(probabilities(table, layout)).any(1)
    return [name for name, has_row in zip(layout.causes, given, strict=True) if not has_row]


def _key(name: str) -> str:
    return fold(name.replace("_", " "))
