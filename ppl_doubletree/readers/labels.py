"""The ids, domains, causes and covariates of several tables, joined."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np
import pandas as pd
from jaxtyping import Int8, Shaped

from ppl_doubletree.data.cells import as_numbers, is_number
from ppl_doubletree.data.deaths import MISSING, Deaths
from ppl_doubletree.data.limits import check_count
from ppl_doubletree.data.matching import counted, fold, listing, look_alike_notes, tidy, usual_spellings
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.answers.yes_no import MISSING_WORDS, spelling
from ppl_doubletree.readers.columns import missing_words
from ppl_doubletree.readers.death_table import DeathTable
from ppl_doubletree.readers.reading_options import ReadingOptions

Texts = Shaped[np.ndarray, "death"]
_FEWEST_COPIES = 5
_DEATHS_PER_LEVEL, _FEWEST_TO_TELL = 5, 50  # to tell that an answer gives the cause
_VAGUE_WORDS = {"unknown", "missing", "none", "unlabelled", "unlabeled", "?"}


def file_titles(names: Sequence[str]) -> list[str]:
    """Each file's name without its endings; with as many of its folders as it takes to tell the files apart."""
    paths = [
        PurePath(re.sub(r"(\.[a-z]\w{0,6})?(\.(gz|bz2|xz|zip))?$", "", name, count=1, flags=re.I)) for name in names
    ]
    for depth in range(1, max(len(path.parts) for path in paths) + 1):
        titles = [tidy("/".join(path.parts[-depth:])) for path in paths]
        if len(set(map(fold, titles))) == len(titles):
            return titles
    return list(names)


def place_of(parts: Sequence[DeathTable], position: int, column: str = "") -> str:
    """Where a death of the joined tables, or its cell in a held column, stands in its own file."""
    for part in parts:
        if position < len(part.rows):
            break
        position -= len(part.rows)
    return part.place(position, part.column_of(column))


def _required(part: DeathTable, role: str, mend: str) -> Texts:
    texts = part.texts[part.roles[role]]
    if len(empty := np.flatnonzero(texts == "")):
        more = f" So is that of {counted(len(empty) - 1, 'later row')}." if len(empty) > 1 else ""
        raise InputError(f"{part.place(empty[0], part.roles[role])}: the {role} is empty.{more} {mend}")
    return texts


def join_ids(parts: Sequence[DeathTable], titles: Sequence[str]) -> Texts:
    """The ids as typed. Deaths without one are numbered from 1, after their file's name if there are several files."""
    pieces = []
    for part, title in zip(parts, titles, strict=True):
        if "id" in part.roles:
            pieces.append(_required(part, "id", "Give every death an id, and remove any row that is not a death."))
        else:
            prefix = f"{title}:" if len(parts) > 1 else ""
            pieces.append(np.array([f"{prefix}{number + 1}" for number in range(len(part.rows))], dtype=object))
            keys = [name for name in part.table.header if re.search(r"(instanceid|^_uuid)$", fold(name))]
            hint = f" To join results by the export's own key, give --id-column {keys[0]}." if keys else ""
            part.table.notes.append(f"There is no id column, so the deaths are numbered from {prefix}1.{hint}")
    return np.concatenate(pieces)


def check_ids(
    parts: Sequence[DeathTable], ids: Texts, domains: pd.Categorical, answers: Int8[np.ndarray, "death symptom"]
) -> list[str]:
    """Refuse an id that repeats within a domain. One that repeats across domains is kept, with a note."""
    codes = pd.factorize(ids)[0]
    if codes.max() + 1 == len(ids):
        return []
    keys = codes * len(domains.categories) + domains.codes
    if len(repeats := np.flatnonzero(pd.Index(keys).duplicated())):
        first = int(np.argmax(keys == keys[repeats[0]]))
        column = next((part.table.header[part.roles["id"]] for part in parts if "id" in part.roles), "") or "id"
        different = (
            f" If these are different deaths, change their ids, or give --ignore {column} to have them numbered."
        )
        raise InputError(
            f"{place_of(parts, repeats[0])}: the id {ids[first]!r} is a duplicate of that in {place_of(parts, first)}, "
            f"in the same domain ({counted(len(repeats), 'duplicate')} in all). Remove any death that is there twice."
            + ("" if (answers[first] == answers[repeats[0]]).all() else different)
        )
    repeats = np.flatnonzero(pd.Index(codes).duplicated())
    firsts = np.unique(codes, return_index=True)[1][codes[repeats]]
    notes = [f"Some ids, such as {ids[repeats[0]]!r}, are in several domains, so join results by domain and id."]
    alike, by_chance = ((answers[repeats] == answers[rows]).all(axis=1).mean() for rows in (firsts, np.roll(firsts, 1)))
    if len(repeats) >= _FEWEST_COPIES and alike > 0.5 > 2 * by_chance:
        notes.append(
            f"Warning: of the {counted(len(repeats), 'death')} whose id is also in another domain, {alike:.0%} have "
            "the same answers there too. If they are the same deaths, they count twice: remove one copy."
        )
    return notes


def _categorical(texts: Texts, kind: str, notes: list[str]) -> pd.Categorical:
    """Labels in sorted categories, with spellings that fold alike merged. The empty text is NaN."""
    codes, distinct = pd.factorize(texts)
    names = list(map(tidy, distinct))
    counts: Counter[str] = Counter()
    for name, count in zip(names, np.bincount(codes).tolist(), strict=True):
        counts[name] += count
    usual = usual_spellings(counts)
    if merged := [f"{name!r} as {usual[name]!r}" for name in sorted(counts) if usual[name] != name]:
        more = f", and {len(merged) - 8:,} more" if len(merged) > 8 else ""
        notes.append(f"Spellings of one {kind} that differ in letter case were merged: {', '.join(merged[:8])}{more}.")
    categories = sorted(set(usual.values()) - {""})
    notes += look_alike_notes(categories, kind)
    position = {name: index for index, name in enumerate(categories)}
    return pd.Categorical.from_codes(np.array([position.get(usual[name], -1) for name in names])[codes], categories)


def join_domains(parts: Sequence[DeathTable], titles: Sequence[str], notes: list[str]) -> pd.Categorical:
    """The domains. No value means missing here: a site may be called NA."""
    pieces = []
    for part, title in zip(parts, titles, strict=True):
        if "domain" in part.roles:
            pieces.append(_required(part, "domain", "Fill it in, and remove any row that is not a death."))
        else:
            pieces.append(np.full(len(part.rows), title, dtype=object))
            part.table.notes.append(f"There is no domain column, so all its deaths are in the domain {title!r}.")
    domains = _categorical(np.concatenate(pieces), "domain", notes)
    check_count("domains", len(domains.categories), parts[0].table.name if len(parts) == 1 else "")
    return domains


def _without_missing(part: DeathTable, column: int | None, options: ReadingOptions, if_absent: str) -> Texts:
    """A cause or covariate column with its missing values emptied. If there is no such column, note `if_absent`.

    A number in --missing-values counts here only as COLUMN=VALUE: 9 may be a missing answer, and also an age.
    """
    if column is None:
        part.table.notes.append(if_absent)
        return np.full(len(part.rows), "", dtype=object)
    name = part.table.header[column]
    general = {word for word, meaning in options.codes_in_file(part.table.name).items() if meaning == MISSING}
    words = MISSING_WORDS | missing_words(part.table, column, options, lambda word: not is_number(word))
    codes, distinct = pd.factorize(part.texts[column])
    spellings = list(map(spelling, distinct))
    missing = np.array([word in words for word in spellings])
    if missing.any():
        cells = counted(int(missing[codes].sum()), "cell")
        part.table.notes.append(f"In the column {name!r}, {listing(distinct[missing])} was read as unknown ({cells}).")
    vague = () if column == part.roles.get("cause") else _VAGUE_WORDS  # a fit decides about such a cause, and says so
    for word in sorted(general.union(vague).intersection(spellings) - words):
        part.table.notes.append(
            f"In the column {name!r}, {word!r} was kept as a value of its own. "
            f'If it means unknown, give --missing-values "{name}={word}".'
        )
    texts = np.where(missing, "", distinct)[codes]
    part.table.refuse_errors(part.rows, column, texts)
    return texts


def join_causes(parts: Sequence[DeathTable], options: ReadingOptions, notes: list[str]) -> pd.Categorical:
    """The causes, NaN where unknown."""
    note = "There is no cause column, so its deaths are unlabelled."
    texts = np.concatenate([_without_missing(part, part.roles.get("cause"), options, note) for part in parts])
    # pandas writes a column of cause numbers that has gaps as 1.0, 2.0, ...
    codes, distinct = pd.factorize(texts)
    if all(re.fullmatch(r"(\d+(\.0)?)?", text) for text in distinct):
        texts = np.array([text.removesuffix(".0") for text in distinct], dtype=object)[codes]
    causes = _categorical(texts, "cause", notes)
    check_count("causes", len(causes.categories), parts[0].table.name if len(parts) == 1 else "")
    return causes


def copies_of_the_cause(deaths: Deaths) -> list[str]:
    """A warning on each question whose answer all but gives the cause, as a second coding of the causes does.

    It is only a warning, since causes that are later hidden must have no say in which columns a fit has.
    """
    suspects, n_causes = [], len(deaths.causes.categories)
    for name, responses in deaths.responses.items():
        levels, distinct = pd.factorize(responses.array)
        rows = deaths.labelled & (levels >= 0)
        if (total := rows.sum()) >= max(_DEATHS_PER_LEVEL * len(distinct), deaths.labelled.sum() / 2, _FEWEST_TO_TELL):
            cells = np.bincount(levels[rows] * n_causes + deaths.causes.codes[rows], minlength=len(distinct) * n_causes)
            table = cells.reshape(len(distinct), n_causes)
            suspects += [name] * bool(total - table.max(1).sum() < (total - table.sum(0).max()) / 20)
    return [
        f"Warning: The answer to {name!r} all but gives the cause. If it is another coding of the causes, leave it "
        "out with --ignore, or the fit and its scores will mislead."
        for name in suspects
    ]


def first_places(parts: Sequence[DeathTable], labels: pd.Categorical, kind: str) -> dict[tuple[str, str], str]:
    """The file and row in which each label first stands."""
    codes, firsts = np.unique(labels.codes, return_index=True)
    return {
        (kind, labels.categories[code]): place_of(parts, first)
        for code, first in zip(codes, firsts, strict=True)
        if code >= 0
    }


def join_covariate(
    parts: Sequence[DeathTable], name: str, options: ReadingOptions, notes: list[str]
) -> np.ndarray | pd.Categorical:
    """A covariate as floats if it is numeric, and as categories if it is not or if a file declares it to be those."""
    note = f"There is no column {name!r}, so this covariate is missing for all its deaths."
    texts = np.concatenate([_without_missing(part, part.covariates.get(name), options, note) for part in parts])
    codes, distinct = pd.factorize(texts)
    numeric = np.array(list(map(is_number, distinct)))
    words = ~numeric & (distinct != "")
    if declared := [part for part in parts if part.covariates.get(name) in part.table.factors]:
        if numeric.any():
            notes.append(f"{declared[0].table.name} declares {name!r} a category, so its numbers are read as levels.")
        return _categorical(texts, f"value of {name!r}", notes)
    if any(part.covariates.get(name) in part.table.dates for part in parts):
        notes.append(f"{name!r} holds dates, which are read as R counts them from 1970: in days, or a time in seconds.")
    if not words.any():
        values = np.full(len(distinct), np.nan)
        files = ", ".join(part.table.name for part in parts if name in part.covariates)
        values[numeric] = as_numbers(list(distinct[numeric]), f"{files}, column {name!r}")
        return values[codes]
    if numeric[codes].sum() >= words[codes].sum():
        first = int(np.argmax(words[codes]))
        raise InputError(
            f"{place_of(parts, first)}, column {name!r}: {texts[first]!r} is not a number, though most of this "
            f'covariate is. Mend it or, if it means missing, give --missing-values "{name}={texts[first]}".'
        )
    return _categorical(texts, f"value of {name!r}", notes)
