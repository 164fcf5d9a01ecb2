"""The unlabelled deaths' answers, against the labelled deaths' reference."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from itertools import compress

import numpy as np
import xarray as xr
from jaxtyping import Float, Int8

from ppl_doubletree.checks.interviews import FEWEST_DEATHS, too_many_all_no
from ppl_doubletree.checks.naive_bayes import posterior, spread_rows, tallies
from ppl_doubletree.checks.reference import Misfit, misfit, pointed_to, questions_in
from ppl_doubletree.data.deaths import MISSING, NO, YES, Deaths
from ppl_doubletree.data.items import by_item, question_of_item
from ppl_doubletree.data.matching import counted, fold, listing

# Distances between shares of yes. The second stands in where no two sources could be compared.
_FAR, _FAR_FROM_ONE_SOURCE, _ODD, _FAR_IN_ONE_COLUMN = 0.12, 0.2, 0.1, 0.3
_TIMES_THE_USUAL, _EXPLAINED = 2.5, 0.4
_SHIFT_GAIN, _SHIFT_DEATHS, _SHIFT_STARTS = 0.25, 300, 12  # the gain is in the log-likelihood of one death
_MOST_DEATHS, _MOST_DOMAINS_NAMED = 5000, 3
_FEW_ANSWERS = 0.1  # of a labelled death's usual number


def check_answers(deaths: Deaths, reference: xr.Dataset) -> list[str]:
    """The findings, the gravest first."""
    symptoms, by_domain = reference["item"].values.tolist(), []
    hidden, made = deaths.domains.codes[~deaths.labelled], question_of_item(deaths.questions)
    for code in np.flatnonzero(np.bincount(hidden) >= FEWEST_DEATHS):
        rows = spread_rows(deaths, ~deaths.labelled & (deaths.domains.codes == code), _MOST_DEATHS)
        name, some = deaths.domains.categories[code], by_item(deaths.take(rows))
        answers, often = some.answers_to(symptoms, slice(None)), (some.answers != MISSING).mean(0) >= 0.5
        asked = list(dict.fromkeys(made.get(item, item) for item in compress(some.symptoms, often)))
        found = [
            *_shared(name, asked, (answers != MISSING).any(0), reference),
            *_fits_no_cause(name, answers, deaths.symptoms, reference),
            *_give_aways(name, answers, reference),
        ]
        by_domain += [(name, found)] if found else []
    findings = [text for _, found in by_domain[:_MOST_DOMAINS_NAMED] for text in found]
    if others := [name for name, _ in by_domain[_MOST_DOMAINS_NAMED:]]:
        findings.append(f"The answers in {listing(others)} have such faults too. Fit each alone to see its columns.")
    return [*too_many_all_no(deaths, reference), *findings, *_few_answers(deaths, reference)]


def _shared(domain: str, asked: list[str], answered: np.ndarray, reference: xr.Dataset) -> Iterator[str]:
    names, first = np.unique(questions_in(reference), return_index=True)
    known, answered = reference.answered.values[first], answered[first]
    usable = set(names[known > 0])
    unused = [name for name in asked if name not in usable]
    absent, usual = names[(known > 0) & ~answered].tolist(), known >= 0.5
    few = 2 * (usual & answered).sum() < usual.sum()
    if "from_table" in reference:  # a note says what the table lacks
        unused = []
    if not (unused or few):
        return
    total = counted(int((known > 0).sum()), "symptom" if len(names) == reference.sizes["item"] else "question")
    text = f"{domain} shares {((known > 0) & answered).sum()} of {_basis(reference)} {total}"
    if unused:
        text += f", and has {len(unused)} that they lack, which cannot be used: {listing(unused, 5)}"
    if matches := _likely_matches(unused, absent):
        text += f". Likely matches: {', '.join(f'{new!r} for {old!r}' for new, old in matches[:5])}"
    mend = "Rename any column that is the same question, or leave it out with --ignore."
    yield f"{text}. {mend if unused else f'It lacks {listing(absent, 5)}. Check that the files use one questionnaire.'}"


def _basis(reference: xr.Dataset) -> str:
    return "the profile prior's" if "from_table" in reference else "the labelled deaths'"


def _likely_matches(new: list[str], old: list[str]) -> list[tuple[str, str]]:
    """For each of the first few new names, the old one that it ends with or most resembles."""

    def likeness(first: str, second: str) -> float:
        short, long = sorted(("".join(filter(str.isalnum, fold(name))) for name in (first, second)), key=len)
        return SequenceMatcher(None, short, long).ratio() + (bool(short) and long.endswith(short))

    best = [max(((likeness(name, other), name, other) for other in old), default=(0, "", "")) for name in new[:20]]
    return [(name, other) for score, name, other in best if score >= 0.6]


def _fits_no_cause(
    domain: str, answers: Int8[np.ndarray, "death symptom"], file_order: Sequence[str], reference: xr.Dataset
) -> Iterator[str]:
    names, patterns = reference["item"].values.tolist(), reference.pattern.values
    counts = tallies(answers, np.zeros(len(answers), dtype=int), 1)[:, 0]
    found, usual = misfit(patterns, counts), float(reference.usual)
    plain = questions_in(reference) == names  # codes can be swapped or lost only in a yes/no question
    among_plain = found if plain.all() else misfit(patterns, counts * plain)
    reason = _explanation(among_plain, patterns, counts * plain) or _shifted(patterns, answers, names, file_order)
    stray = found.gaps.max() > max(_FAR_IN_ONE_COLUMN, _TIMES_THE_USUAL * float(reference.usual_gap))
    far = max(_FAR, _TIMES_THE_USUAL * usual) if np.isfinite(usual) else _FAR_FROM_ONE_SOURCE
    if not (reason or stray or found.size > far):
        return
    worst = ", ".join(
        f"{names[j]!r} ({found.seen[j]:.0%}{' yes' * bool(plain[j])}, against {found.expected[j]:.0%})"
        for j in np.argsort(-found.gaps, kind="stable")[: min(5, max((found.gaps > 0).sum(), 1))]
    )
    mend = reason or "Check that these columns hold the same questions there, with the same codes."
    yield (
        f"The answers in {domain} fit no mix of causes, and differ from {_basis(reference)} far more than sites "
        f"usually do, so its results cannot be trusted. The worst columns are {worst}. {mend}"
    )


def _explanation(found: Misfit, patterns: np.ndarray, counts: Float[np.ndarray, "2 symptom"]) -> str | None:
    """A mistake in the codes that would account for the misfit."""
    yes, asked = counts
    if found.size < _ODD:
        return None
    if yes.sum() == asked.sum():
        return "It has no no at all. If an empty cell there means no, give --blank no, or --blank FILE=no."
    if not yes.any():
        return "It has no yes at all. Check its codes, and give --yes and --no."
    if misfit(patterns, np.stack([asked - yes, asked])).size < _EXPLAINED * found.size:
        return "Its yes and no seem to be swapped. Recode them, or give --yes and --no for that file."
    return None


def _shifted(
    patterns: np.ndarray, answers: Int8[np.ndarray, "death symptom"], names: list[str], file_order: Sequence[str]
) -> str | None:
    """Columns from some point on that fit far better under their neighbours' names, as after an inserted column."""
    position = {name: index for index, name in enumerate(names) if np.isfinite(patterns[0, index])}
    order = [position[name] for name in file_order if name in position]
    patterns, answers = patterns[:, order].clip(0.02, 0.98), answers[:: len(answers) // _SHIFT_DEATHS + 1, order]

    def scores(given: np.ndarray) -> Float[np.ndarray, "death symptom"]:
        """Each answer's log-likelihood under its death's likely patterns, less what guessing would give."""
        weight = posterior(patterns, given, temper=True)
        return (given == YES) * (weight @ np.log(2 * patterns)) + (given == NO) * (weight @ np.log(2 - 2 * patterns))

    best, found, as_given = _SHIFT_GAIN, None, scores(answers) if order else 0
    for start in range(0, len(order) - 4, len(order) // _SHIFT_STARTS + 1):
        for step, side in ((1, "left"), (-1, "right")):
            gains = scores(np.hstack([answers[:, :start], np.roll(answers[:, start:], step, axis=1)])) - as_given
            # A shift mends many columns, so the best few, which another fault could explain, do not count.
            by_death = gains[:, np.argsort(gains.sum(0))[: -max(len(order) // 30, 1)]].sum(1)
            if (sure := by_death.mean() - 4 * by_death.std() / len(by_death) ** 0.5) > best:
                best, found = sure, (names[order[start]], side)
    return found and f"From about {found[0]!r} on, they seem to be one column to the {found[1]}. Mend the header."


def _give_aways(domain: str, answers: Int8[np.ndarray, "death symptom"], reference: xr.Dataset) -> Iterator[str]:
    for symptom in np.flatnonzero(reference.give_away.values >= 0).tolist():
        cause = int(reference.give_away[symptom])
        weight, yes = pointed_to(reference.share.values, answers, symptom, cause), answers[:, symptom] == YES
        agreement, elsewhere = float(reference.agreement[symptom]), 1 - weight
        expected = weight.sum() * agreement
        if (answers[:, symptom] == MISSING).all():
            how = "is never answered"
        elif expected >= 5 and weight @ yes < 0.2 * expected:
            how = "is not a yes where the other answers point to that cause"
        elif yes.sum() >= 10 and elsewhere @ yes > 0.5 * elsewhere.sum() >= 5 and agreement > 0.7:
            how = "is a yes for most other deaths too"
        else:
            continue
        yield (
            f"Among the labelled deaths, the column {reference['item'].values.tolist()[symptom]!r} gives away the "
            f"cause {reference.label.values.tolist()[cause]!r}, but in {domain} it {how}. If it was filled in from "
            "the cause, it misleads the fit: leave it out with --ignore."
        )


def _few_answers(deaths: Deaths, reference: xr.Dataset) -> list[str]:
    names, first = np.unique(questions_in(reference), return_index=True)
    answered = reference.answered.values[first]
    column = {question.name: question.columns[0] for question in deaths.questions if question.columns}
    usable = [column.get(name, name) for name in names[answered > 0].tolist()]
    parts = np.array_split(np.flatnonzero(~deaths.labelled), len(deaths) // 2**15 + 1)
    counts = np.concatenate([(deaths.answers_to(usable or deaths.symptoms, rows) != MISSING).sum(1) for rows in parts])
    few = counts <= _FEW_ANSWERS * answered.sum()
    if not few.any():
        return []
    how = "very few answers" if counts[few].any() else "no answers"
    return [
        f"{counted(int(few.sum()), 'unlabelled death')} had {how}: {listing(deaths.ids[~deaths.labelled][few], 5)}. "
        "The cause given to such a death is only its domain's commonest. The column n_answers of assignments.csv "
        "marks them; leave them out of any analysis of single deaths."
    ]
