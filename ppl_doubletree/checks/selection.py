"""Whether a domain's labelled deaths are a random sample of it.

If they are, they and its unlabelled deaths are exchangeable, however the domain reports its symptoms. So a permutation
test of their answers is exact, and needs no model to be right.
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float
from scipy.special import logit

from ppl_doubletree.checks.naive_bayes import cause_shares, posterior, spread_rows, tallies
from ppl_doubletree.data.deaths import MISSING, YES, Deaths
from ppl_doubletree.data.items import by_item
from ppl_doubletree.data.matching import counted

LEVEL = 0.005
_PERMUTATIONS, _FIRST_LOOK, _MOST_DEATHS = 1999, 200, 3000
_FEWEST_TO_SCORE = 20


def selected_domains(deaths: Deaths, how: str) -> tuple[list[str], list[str]]:
    """The domains whose labelled deaths are to count only as themselves, and the findings."""
    selected, findings = [], []
    for code in np.intersect1d(deaths.domains.codes[deaths.labelled], deaths.domains.codes[~deaths.labelled]):
        name, inside = deaths.domains.categories[code], deaths.domains.codes == code
        if how != "selected" and is_random_sample(deaths, inside, deaths.labelled):
            continue
        selected += [name] * (how != "random")
        findings += finding(name, int((inside & deaths.labelled).sum()), how)
    return selected, findings


def finding(domain: str, n_labelled: int, how: str) -> list[str]:
    """What to say of a domain that failed the test, under each value of the option `labelled`."""
    start = (
        f"The {counted(n_labelled, 'labelled death')} in {domain} are not a random sample of it: their answers differ "
        "from those of its unlabelled deaths."
    )
    if how == "auto":
        return [
            f"{start} So they count only as themselves, and say nothing of the others' mix of causes. "
            "If you know that they were chosen, --labelled selected says so."
        ]
    if how == "random":
        return [f"{start} --labelled random pools them all the same, which biases its CSMF. Leave it out."]
    return []


def unlike_their_sources(deaths: Deaths, reference: xr.Dataset) -> list[str]:
    """The domains whose new deaths do not answer as the fit's labelled deaths there did."""
    if "by_site" not in reference:
        return []
    return [
        name
        for code, name in enumerate(deaths.domains.categories)
        if name in reference.site
        and not _answer_as_labelled(deaths, deaths.domains.codes == code, reference.sel(site=name))
    ]


def _answer_as_labelled(deaths: Deaths, inside: Bool[np.ndarray, "death"], site: xr.Dataset) -> bool:
    """The test for new deaths, where a fit has kept only the `site`'s numbers of yeses and of answers.

    Half of the level goes to Fisher's exact test of each symptom, and half to a t test of each cause's score, which
    sums a small change over many symptoms. Both have Bonferroni's correction.
    """
    from scipy import stats  # slow to load, and seldom needed

    some = by_item(deaths.take(spread_rows(deaths, inside, 10 * _MOST_DEATHS)))
    answers = some.answers_to(site["item"].values.tolist(), slice(None))
    shared = (answers != MISSING).any(0) & (site.by_site.values[1] > 0)
    answers, (old_yes, old_asked) = answers[:, shared], site.by_site.values[:, shared]
    yes, asked = tallies(answers, np.zeros(len(answers), dtype=int), 1)[:, 0]
    by_chance = stats.hypergeom(asked + old_asked, yes + old_yes, asked)
    tails = [np.minimum(by_chance.cdf(yes), by_chance.sf(yes - 1))]
    if len(answers) >= _FEWEST_TO_SCORE and shared.any():
        weights = logit(site.share.values[:, shared])
        scores = ((answers == YES) - old_yes / old_asked) * (answers != MISSING) @ (weights - weights.mean(0)).T
        error = scores.std(0, ddof=1) * np.sqrt(1 / len(answers) + 1 / np.average(old_asked, weights=asked))
        tails.append(stats.t.sf(np.abs(scores.mean(0)) / (error + 1e-9), len(answers) - 1))
    return all((4 * len(tail) * tail > LEVEL).all() for tail in tails)


def is_random_sample(deaths: Deaths, inside: Bool[np.ndarray, "death"], marked: Bool[np.ndarray, "death"]) -> bool:
    """Whether the `marked` deaths `inside` a domain answer as the others there do, at the `LEVEL` of the test."""
    columns = np.argsort(deaths.symptoms)
    first, second = (spread_rows(deaths, inside & side, _MOST_DEATHS) for side in (marked, ~marked))
    answers = deaths.answers[np.concatenate([first, second])][:, columns]
    families = [np.hstack([answers == YES, answers == MISSING]).astype(float)]
    if len(others := spread_rows(deaths, deaths.labelled & ~inside, 10 * _MOST_DEATHS)):
        shares, _ = cause_shares(deaths.answers[others][:, columns], deaths.causes.codes[others])
        families.append(posterior(shares, answers, temper=True))
    # A feature that hardly varies is not blown up, or a single death could decide the test.
    features = [((family - family.mean(0)) / np.sqrt(family.var(0) + 0.01)).astype(np.float32) for family in families]

    def statistics(members: Float[np.ndarray, "trial death"]) -> Float[np.ndarray, "trial statistic"]:
        """Selection may show in one feature, or a little in many."""
        squares = [np.square(members @ family) for family in features]
        return np.column_stack([total(part, axis=1, initial=0) for part in squares for total in (np.sum, np.max)])

    generator, members = np.random.default_rng(0), (np.arange(len(answers)) < len(first)).astype(np.float32)
    table = statistics(members[None])
    while len(table) <= _PERMUTATIONS:
        table = np.vstack([table, statistics(generator.permuted(np.tile(members, (_FIRST_LOOK, 1)), axis=1))])
        combined = ((table - table.mean(0)) / (table.std(0) + 1e-9)).max(1)
        if (combined >= combined[0] - 1e-4).sum() > LEVEL * (_PERMUTATIONS + 1):
            return True
    return False
