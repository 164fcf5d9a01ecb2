"""More deaths with a no to everything than the labelled deaths would lead one to expect."""

from __future__ import annotations

import numpy as np
import xarray as xr
from jaxtyping import Bool
from scipy.special import bdtrc

from ppl_doubletree.data.deaths import MISSING, Deaths
from ppl_doubletree.data.interviews import all_no
from ppl_doubletree.data.matching import counted, listing

FEWEST_DEATHS = 5  # of a domain, for its shares of yes to be checked
_SELDOM, _BY_CHANCE = 0.2, 1e-4  # a share of deaths with no yes, and a probability of so many


def usual_all_no(deaths: Deaths) -> float:
    """The largest share of a cause's labelled deaths that say no to everything, outside the domains that stand out."""
    silent = all_no(deaths)
    return _largest_share(deaths, silent, deaths.labelled & ~_odd_sources(deaths, silent))


def too_many_all_no(deaths: Deaths, reference: xr.Dataset) -> list[str]:
    """More deaths with no yes than any cause would give, as when interviews that were not held are written as 0."""
    silent, domain = all_no(deaths), deaths.domains.codes
    if not silent.any():
        return []
    odd = _odd_sources(deaths, silent)
    for code in np.unique(domain[silent & ~deaths.labelled]):
        inside = ~deaths.labelled & (domain == code)
        if inside.sum() >= FEWEST_DEATHS and silent[inside].all():
            continue  # that is a fault of the codes, and has a finding of its own
        # The patterns allow for short interviews, and for a fit that is too old to have counted.
        some = np.flatnonzero(inside & silent)[:200]
        asked = deaths.answers_to(reference["item"].values.tolist(), some) != MISSING
        by_patterns = np.exp(asked @ np.log1p(-np.nan_to_num(reference.pattern.values).clip(max=0.999)).T).max(1)
        if _stands_out(silent[inside], max(float(reference.get("all_no", 0)), np.median(by_patterns))):
            odd |= inside
    if not (rows := silent & odd).any():
        return []
    return [
        f"{counted(int(rows.sum()), 'death')} in {listing(sorted(set(deaths.domains[rows])))} answered no to "
        f"everything, which is rare whatever the cause: {listing(deaths.ids[rows], 5)}. Such deaths all seem to "
        "have one cause, which distorts the fractions. If these interviews were not held, leave them out with "
        "--skip-all-no."
    ]


def _odd_sources(deaths: Deaths, silent: Bool[np.ndarray, "death"]) -> Bool[np.ndarray, "death"]:
    """The labelled deaths of each domain that has far more `silent` ones than any cause has in the other domains."""
    odd, domain = np.zeros(len(deaths), dtype=bool), deaths.domains.codes
    for code in np.unique(domain[silent & deaths.labelled]):
        inside, others = (deaths.labelled & side for side in (domain == code, domain != code))
        comparable = inside & np.isin(deaths.causes.codes, deaths.causes.codes[others])
        if _stands_out(silent[comparable], _largest_share(deaths, silent, others)):
            odd |= inside
    return odd


def _largest_share(deaths: Deaths, silent: Bool[np.ndarray, "death"], among: Bool[np.ndarray, "death"]) -> float:
    """Over the causes, each with one more death at the share of them all."""
    cause, overall = deaths.causes.codes[among], (silent[among].sum() + 1) / (among.sum() + 1)
    return float(((np.bincount(cause, silent[among]) + overall) / (np.bincount(cause) + 1)).max(initial=overall))


def _stands_out(silent: Bool[np.ndarray, "death"], usual: float) -> bool:
    return bool(usual <= _SELDOM and silent.any() and bdtrc(silent.sum() - 1, len(silent), usual) < _BY_CHANCE)
