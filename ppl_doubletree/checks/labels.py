"""Labels that name no single cause (words for "no cause found", and groups), and causes that are spelt two ways."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import lru_cache

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ppl_doubletree.checks.naive_bayes import cause_shares, posterior, spread_rows
from ppl_doubletree.checks.selection import is_random_sample
from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.matching import counted, find, fold, listing
from ppl_doubletree.data.tree import Tree

_NOTHING_FOUND = (
    r"(un ?known|unk|un ?determin(ed|able)|in ?determinate|ill ?defined|un ?specified|un ?classifi(ed|able)"
    r"|un ?assigned|un ?certain|un ?clear|un ?coded|un ?labell?ed|un ?diagnosed|un ?explained|un ?available"
    r"|inconclusive|pending|tb[ad]"
    r"|(not|no|cannot be|could not be|to be|unable to) (known|determined?|specified|classif(ied|y)|assign(ed)?|coded"
    r"|available|found|stated|recorded|established|given|diagnosis|consensus|data|information|applicable)"
    r"|insufficient (data|information)|no|none|missing|blank|r9[5-9]|vas ?9[89]|9{2,4}"
    r"|inconnue?|indeterminee?|non determinee?|desconocid[ao]|desconhecid[ao]|indeterminad[ao]|mal definid[ao]"
    r"|ignorad[ao]|unbekannt|haijulikani)"
)
_FILLER = re.compile(r"\b(causes?|causa|cod|of|de|death|deces|muerte|morte|and|or|[er]?tiology)\b")
_SOURCE_SHARE = 0.9  # of a domain's deaths have a label, if it is a source
_FEWEST_ALIKE, _MOST_DEATHS, _MOST_PAIRS = 5, 5000, 5
_ALSO_CLASSES = ("no", "none")  # as in "no disease", which may well be most of a source's labels
_LIKENESS = 0.85


def resolve_labels(deaths: Deaths, cause_tree: Tree | None, keep: Sequence[str] = ()) -> Deaths:
    """Deaths whose `causes` are single causes, with the rest in `groups` or `findings`. A second call does nothing."""
    if deaths.groups is not None:
        return deaths
    kept = {find(name, deaths.causes.categories, "cause to keep") for name in keep}
    deaths = with_groups(deaths, cause_tree)
    cells, doubts = _words_for_no_cause(deaths, kept)
    deaths = _drop(deaths, cells, "says that no cause was found")
    deaths = _drop(deaths, _placeholders(deaths, kept), "is in no other domain, and seems to stand for no cause there")
    findings = [*doubts, *_two_spellings(deaths, kept), *_only_in_targets(deaths, kept)]
    return replace(deaths, findings=(*deaths.findings, *findings))


def with_groups(deaths: Deaths, cause_tree: Tree | None) -> Deaths:
    """Move the labels that name an inner node of the tree from `causes` to `groups`."""
    if deaths.groups is not None:
        return deaths
    inner: dict[str, str | None] = {}
    if cause_tree is not None:
        inner = {_key(node): node for node in cause_tree.nodes} | dict.fromkeys(map(_key, cause_tree.leaves))
    nodes = np.array([*(inner.get(_key(name)) for name in deaths.causes.categories), None], dtype=object)
    groups = pd.Categorical(nodes).take(deaths.causes.codes % len(nodes))
    if not (count := int(groups.notna().sum())):
        return replace(deaths, groups=groups)
    note = (
        f"{counted(count, 'death')} with a group as the cause, {listing(groups.categories)}, may have any cause in it."
    )
    return replace(deaths.hide(groups.notna()), groups=groups, notes=(*deaths.notes, note))


def means_no_cause(label: str) -> bool:
    plain = _without_accents(label)
    text = " ".join(_FILLER.sub(" ", re.sub(r"[\W_]+", " ", plain)).split())
    return not re.search(r"\w", plain) or bool(re.fullmatch(rf"{_NOTHING_FOUND}( {_NOTHING_FOUND})*", text))


def _without_accents(label: str) -> str:
    return "".join(sign for sign in unicodedata.normalize("NFKD", fold(label)) if not unicodedata.combining(sign))


def _key(name: str) -> str:
    return fold(name.replace("_", " "))


def _counts(deaths: Deaths) -> tuple[Int[np.ndarray, "domain label"], Int[np.ndarray, "domain"]]:
    table = np.zeros((len(deaths.domains.categories), len(deaths.causes.categories) + 1), dtype=int)
    np.add.at(table, (deaths.domains.codes, deaths.causes.codes), 1)
    return table[:, :-1], table.sum(1)


def _words_for_no_cause(deaths: Deaths, kept: set[str]) -> tuple[Bool[np.ndarray, "domain label"], list[str]]:
    """Where such words are to be dropped. One that the sources use as a cause is a cause in every domain.

    The exception is a domain that has it on every death, where the answers show other causes: its column was filled in.
    """
    table, sizes = _counts(deaths)
    names, used = deaths.causes.categories, table > 0
    words = np.array([means_no_cause(name) and name not in kept for name in names], dtype=bool)
    complete = table.sum(1) >= _SOURCE_SHARE * sizes
    sources = complete & (2 * table[:, words].sum(1) <= table.sum(1))
    is_cause = used[sources].sum(0) >= np.clip(sources.sum() / 2, 0.5, 2)
    if (mixed := complete & (used.sum(1) > 1)).any():
        is_cause |= np.isin([*map(fold, names)], _ALSO_CLASSES) & used[mixed].all(0)
    cells, doubts = words & ~is_cause & used, []
    for domain, label in np.argwhere(words & is_cause & (2 * table > table.sum(1, keepdims=True))):
        if _looks_like_its_label(deaths, domain, label):
            continue
        cells[domain, label] = table[domain, label] == sizes[domain]
        if not cells[domain, label]:
            doubts.append(
                f"The label {names[label]!r} is taken as a cause, since the sources use it. But it is most of the "
                f"labels in {deaths.domains.categories[domain]!r}, where its deaths answer like those of other causes. "
                "If it means there that the cause is not known, empty those cells. If not, --keep-label says so."
            )
    return cells, doubts


def _looks_like_its_label(deaths: Deaths, domain: int, label: int) -> bool:
    """Whether the other domains would give that label to most of the deaths that have it in this one."""
    inside = deaths.domains.codes == domain
    others = spread_rows(deaths, deaths.labelled & ~inside, _MOST_DEATHS)
    shares, codes = cause_shares(deaths.answers[others], deaths.causes.codes[others])
    rows = spread_rows(deaths, inside & (deaths.causes.codes == label), _MOST_DEATHS)
    return label not in codes or posterior(shares, deaths.answers[rows])[:, codes == label].mean() > 0.5


def _two_spellings(deaths: Deaths, kept: set[str]) -> list[str]:
    """Labels that look alike and never share a domain."""
    table, names = _counts(deaths)[0], deaths.causes.categories
    used, findings = (table > 0).astype(float), []
    for first, second in np.argwhere(np.triu(used.T @ used == 0, 1) & np.outer(used.any(0), used.any(0))):
        common = table[:, [first, second]].sum(0).min() >= _FEWEST_ALIKE
        if kept.isdisjoint(names[[first, second]]) and look_alike(names[first], names[second], common):
            one, other = (
                f"{names[label]!r} ({listing(deaths.domains.categories[table[:, label] > 0], 3)})"
                for label in (first, second)
            )
            findings.append(
                f"The labels {one} and {other} look alike, and no domain has both. They are taken as two causes, each "
                f"with a part of the deaths. If they are one, spell them the same. If not, give --keep-label "
                f"{names[first]!r}."
            )
        if len(findings) == _MOST_PAIRS:
            break
    return findings


def look_alike(first: str, second: str, may_be_shortened: bool) -> bool:
    """Whether two labels' words are nearly the same, in any order. A number or a single letter tells them apart."""
    short, long = sorted((_words(first), _words(second)), key=len)
    if "".join(short) == "".join(long):
        return True
    marks = [[word for word in words if word.isdigit() or len(word) == 1] for words in (short, long)]
    if marks[0] != marks[1] or ("non" in short) != ("non" in long):
        return False
    if len(short) == len(long) or may_be_shortened:
        return bool(short) and all(get_close_matches(word, long, 1, _LIKENESS) for word in short)
    return False


@lru_cache(1024)
def _words(label: str) -> list[str]:
    """In American spelling. A capital letter may begin one, as in LungCancer."""
    plain = _without_accents(re.sub("(?<=[a-z])(?=[A-Z])", " ", label))
    return re.findall(r"\d+|[^\W\d_]+", re.sub("[ao]e", "e", plain))


def _placeholders(deaths: Deaths, kept: set[str]) -> Bool[np.ndarray, "domain label"]:
    """A label of any wording that is most of one domain's labels, and is on all its deaths or on a random part.

    A true new cause sets its deaths apart from the others.
    """
    table, sizes = _counts(deaths)
    alone = (table == table.sum(0)) & (table >= _FEWEST_ALIKE) & (2 * table > table.sum(1, keepdims=True))
    for domain, label in np.argwhere(alone):
        if deaths.causes.categories[label] in kept or (np.delete(table, domain, 0).sum(0) > 0).sum() < 2:
            alone[domain, label] = False
        elif table[domain, label] < sizes[domain]:
            inside, marked = deaths.domains.codes == domain, deaths.causes.codes == label
            is_target = table[domain].sum() < _SOURCE_SHARE * sizes[domain]
            alone[domain, label] = is_target and is_random_sample(deaths, inside, marked)
    return alone


def _drop(deaths: Deaths, cells: Bool[np.ndarray, "domain label"], reason: str) -> Deaths:
    if not cells.any():
        return deaths
    rows, findings = cells[deaths.domains.codes, deaths.causes.codes] & deaths.labelled, []
    for label in np.flatnonzero(cells.any(0)):
        name, count = deaths.causes.categories[label], int((rows & (deaths.causes.codes == label)).sum())
        findings.append(
            f"The label {name!r} {reason}, so its {counted(count, 'death')} in "
            f"{listing(deaths.domains.categories[cells[:, label]])} count as unlabelled. "
            f"If it is a cause, give --keep-label {name!r}."
        )
    return replace(deaths.hide(rows), findings=(*deaths.findings, *findings))


def _only_in_targets(deaths: Deaths, kept: set[str]) -> list[str]:
    table, sizes = _counts(deaths)
    targets = table.sum(1) < _SOURCE_SHARE * sizes
    names = [name for name in deaths.causes.categories[~table[~targets].any(0)] if name not in kept]
    if not names or targets.all():
        return []
    return [
        f"No source has the label {listing(names)}, which only a target has. It is taken as a cause, and may draw in "
        "deaths that are merely reported in that target's way. If it is a misspelling or means no cause, mend or "
        "empty it. If it is a cause, --keep-label says so."
    ]
