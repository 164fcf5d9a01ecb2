"""How far to trust a fit or an evaluation, in plain words. Each function gives paragraphs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppl_doubletree.data.items import column_titles
from ppl_doubletree.data.matching import counted, listing
from ppl_doubletree.results.confusion import confused_pairs
from ppl_doubletree.results.display import (
    Leading,
    interval_caveat,
    kept_csmf,
    leave_one_out_score,
    level_name,
    percent,
    table_worth,
)
from ppl_doubletree.results.evaluation import BASELINES, SCORES, Evaluation, methods, scored
from ppl_doubletree.results.record import FitRecord

_FEW_DEATHS, _FEW_PER_CAUSE = 20, 5
_SYMPTOMS_NAMED, _PAIRS_NAMED = 5, 3
_SLIGHT_SHIFT = 0.05
_NOMINAL_COVERAGE, _POOR_COVERAGE = 0.95, 0.9


def of_fit(fit: FitRecord, leading: list[Leading], level: float) -> list[str]:
    if not fit.targets:
        use = "To assign causes to other deaths, give this fit to ppl-doubletree predict."
        return [interval_caveat(fit), *_left_out(fit), use]
    found = _calibration(fit) if "calibration" in fit.diagnostics else _no_calibration(fit)
    shifts = fit.diagnostics.get("shift", {})
    names = {column: f'"{title}"' for column, title in column_titles(fit.layout.questions).items()}
    found += [_shift(site.domain, shifts[site.domain], names) for site in leading if site.domain in shifts]
    found += [text for site in leading for text in _confused(fit, site.domain, level)]
    found += _method(fit)
    counts = fit.tables.labelled_count.sum("domain").to_series()
    named = dict.fromkeys(cause for site in leading for cause in site.table.cause.head(5))
    if counts.any() and (thin := [cause for cause in named if counts[cause] < _FEW_DEATHS]):
        found.append(
            f"Among the leading causes, fewer than {_FEW_DEATHS} labelled deaths stand behind {listing(thin)}."
        )
    sizes = (fit.tables.unlabelled_count + fit.tables.labelled_count.sum("cause")).to_series()
    if small := [domain for domain in fit.targets if sizes[domain] < _FEW_PER_CAUSE * len(counts)]:
        found.append(
            f"There are fewer than {_FEW_PER_CAUSE} deaths for each cause in {listing(small)}, so the fractions there "
            "owe much to the prior."
        )
    top = percent(fit.tables.probability.values.max(1).mean())
    found.append(
        f"The likeliest cause of a single death has a probability of {top} on average. That is the model's own "
        "confidence, not a measured accuracy. Use single assignments for statistics, never as a diagnosis."
    )
    return found


def _confused(fit: FitRecord, domain: str, level: float) -> list[str]:
    pairs = [] if kept_csmf(fit) else confused_pairs(fit, domain, level)
    return [
        f"In {domain}, the answers cannot tell {pair.first} from {pair.second}. Together they have "
        f"{percent(pair.mean)} of the deaths, with a {level_name(level)} interval of {percent(pair.lower)} to "
        f"{percent(pair.upper)}. How that is split between them owes much to the prior."
        for pair in pairs[:_PAIRS_NAMED]
    ]


def _method(fit: FitRecord) -> list[str]:
    """What the way of fitting adds to the doubt, or says about it."""
    method, seen, found = fit.settings.method, fit.diagnostics, []
    if method == "reference":
        found.append("This fit follows the paper's Algorithm 1 as printed, a mean-field approximation.")
    if method == "ep":
        sweeps = counted(sum(seen["stage_sweeps"]), "sweep")
        found.append(
            "This fit is by expectation propagation, which approximates the exact posterior. It has no bound that must "
            "rise, so it is judged by how far a sweep still moves the deaths' probabilities. "
            + (f"It settled in {sweeps}" if seen["converged"] else f"It had not settled after {sweeps}")
            + f", with a last move of {seen['last_change']:.1g} on average."
        )
    if method == "svi" or not (fit.settings.draws_samples or fit.settings.correct_intervals):
        found.append("These are the approximation's own intervals, which tend to be too narrow in any case.")
    return found + _left_out(fit)


def _left_out(fit: FitRecord) -> list[str]:
    if not (score := leave_one_out_score(fit)):
        return []
    return [
        f"{score} That is how well the model predicts each death without it. Higher is better, and it compares "
        "numbers of classes and trees on the same deaths. It does not measure accuracy at another site."
    ]


def _calibration(fit: FitRecord) -> list[str]:
    seen = fit.diagnostics["calibration"]
    by_domain = seen["held_out"] == "domains"
    return [
        f"The fit was tuned by holding out {'labelled sites' if by_domain else 'parts of the labelled deaths'}, in "
        f"{counted(seen['folds'], 'turn')}. On the deaths held out, CSMF accuracy was {seen['csmf_accuracy']:.2f} "
        f"(1 is exact), the likeliest cause was right for {percent(seen['top1'])}, and log loss was "
        f"{seen['log_loss']:.2f}. These figures are slightly optimistic, since the same deaths tuned the fit.",
        interval_caveat(fit)
        + (
            " A site that differs more from the labelled ones than they do from each other can still be further off."
            if by_domain
            else " No whole site could be held out, so at a new site expect lower accuracy than the figures above."
        ),
    ]


def _shift(domain: str, seen: Mapping[str, Any], names: Mapping[str, str]) -> str:
    """`names` says what the columns mean that are not a question of their own."""
    if not seen["excess"]:
        return (
            f"Reporting in {domain}: its answers are what some mix of the labelled sites' causes would give, as far as "
            f"{counted(seen['deaths'], 'death')} can show. "
        ) + (
            "The labelled sites differ among themselves, so the intervals still allow for a shift that does not show."
            if seen.get("shift", 0) > _SLIGHT_SHIFT
            else "So they are taken at face value."
        )
    differing = [
        f"{names.get(item['symptom'], item['symptom'])} "
        f"({percent(item['observed'])} yes, against {percent(item['expected'])} expected)"
        for item in seen["symptoms"][:_SYMPTOMS_NAMED]
    ]
    discounted = (
        f" So for the fractions its {counted(seen['deaths'], 'death')} count as about {seen['worth']:,.0f}, and the "
        "labelled sites' mix of causes makes up the rest."
    )
    return (
        f"Reporting in {domain}: its answers differ from the labelled sites' in a way that no change of causes "
        f"explains, by {seen['ratio']:,.1f} times what chance would give."
        + (discounted if round(seen["worth"]) < seen["deaths"] else "")
        + f" The symptoms that differ most are {'; '.join(differing)}. Check that they were asked and coded alike."
    )


def _no_calibration(fit: FitRecord) -> list[str]:
    if not fit.tables.labelled_count.any():
        return [
            f"No death has a known cause. All that ties the answers to the causes is {table_worth(fit)}. Where it is "
            "wrong about how families here answer, the fractions are wrong too, and more deaths do not mend that. "
            "Labelled deaths from a similar site would improve the fit, and let ppl-doubletree evaluate measure it."
        ]
    found = [
        f"{interval_caveat(fit)} Real sites report symptoms in their own ways, so the true fractions can lie well "
        "outside the intervals. To measure this on your own labelled sites, run ppl-doubletree evaluate."
    ]
    if not fit.options.cut:
        found.append(
            "In this fit the unlabelled deaths also shape the symptom profiles. On real data that can draw them into "
            "a few causes, so compare the result with that of the preset robust or two-stage."
        )
    return found


def of_held_out(scores: pd.DataFrame) -> list[str]:
    return [
        f"The causes in {row.domain} are known, and were hidden from the fit. Against them, "
        f"{row.method} has a CSMF accuracy of {row.csmf_accuracy:.2f} (1 is exact), and its likeliest cause is right "
        f"for {percent(row.top1)} of the deaths. {_coverage(row.coverage)}".strip()
        for row in scores.itertuples()
        if row.method not in BASELINES
    ]


def of_evaluation(evaluation: Evaluation) -> list[str]:
    """What the first method's scores mean for the analyst's own results."""
    method = methods(evaluation)[0]
    mean, sites = evaluation.summary().loc[method], evaluation.scores[evaluation.scores.method == method]
    worst, best = sites.iloc[sites.csmf_accuracy.argmin()], sites.iloc[sites.csmf_accuracy.argmax()]
    table = evaluation.csmf[evaluation.csmf.method == method]
    error = (table["mean"] - table.truth).abs()
    furthest = table.iloc[error.argmax()]
    top3 = f", and the true cause was among the top three for {percent(mean.top3)}" * (len(evaluation.causes) > 3)
    found = [
        f"Cause fractions: {method} has a CSMF accuracy of {mean.csmf_accuracy:.2f} on average (1 is exact), from "
        f"{worst.csmf_accuracy:.2f} in {worst.domain} to {best.csmf_accuracy:.2f} in {best.domain}. To reach the true "
        f"fractions, {percent(error.groupby(table.domain).sum().mean() / 2)} of a site's deaths would have to move to "
        f"another cause. The largest miss was {furthest.cause} in {furthest.domain}: {percent(furthest['mean'])} "
        f"against a true {percent(furthest.truth)}.",
        f"Single deaths: the likeliest cause was right for {percent(mean.top1)} of deaths{top3}.",
    ]
    if np.isfinite(mean.coverage):
        found.append(f"Intervals: {_coverage(mean.coverage).replace('The', 'the', 1)}")
    if np.isfinite(mean.get("outbreak_csmf_accuracy", np.nan)):
        held = mean.outbreak_coverage
        found.append(
            f"Outbreaks: with half of a site's deaths from one cause, CSMF accuracy was "
            f"{mean.outbreak_csmf_accuracy:.2f}"
            + (f", and that cause's interval held the truth {percent(held)} of the time." if np.isfinite(held) else ".")
        )
    found.append(
        f"Expect about this at a new site that is as like the labelled ones as they are like each other, and worse "
        f"at one with another questionnaire or other causes. The figures rest on {counted(len(sites), 'hidden domain')}"
        + (", which is few: take them as rough." if len(sites) < 5 else ".")
    )
    return found


def _coverage(coverage: float) -> str:
    if not np.isfinite(coverage):
        return ""
    held = f"The {_NOMINAL_COVERAGE:.0%} intervals held the true fraction in {percent(coverage)} of cases"
    return held + (", so they are too narrow: the real error is larger." if coverage < _POOR_COVERAGE else ".")


def baseline_wins(evaluation: Evaluation) -> list[str]:
    """For each preset, the mean scores on which the best baseline does better, as far as the page's digits show."""
    means, found = evaluation.summary(), []
    rivals = means[means.index.isin(list(BASELINES))]
    for method in means.index.difference(rivals.index, sort=False):
        losses = []
        for column in scored(rivals):
            score = SCORES[column]
            rival = (score.better * rivals[column]).idxmax()
            theirs, ours = rivals[column][rival], means[column][method]
            if score.better * (theirs - ours) > 0 and score.show(theirs) != score.show(ours):
                losses.append(f"{score.name}: {rival} {score.show(theirs)}, against {score.show(ours)}.")
        if losses:
            found.append(f"A baseline beats {method} on {counted(len(losses), 'score')}. {' '.join(losses)}")
    return found
