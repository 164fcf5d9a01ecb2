"""report.html: one page that needs no network and runs no script."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ppl_doubletree.data.matching import counted
from ppl_doubletree.report import model_tables, plots, trust
from ppl_doubletree.report.embed import Picture, Table, option_rows, picture, render
from ppl_doubletree.report.model_plots import nothing_to_compare
from ppl_doubletree.report.result_plots import true_fractions
from ppl_doubletree.results import display
from ppl_doubletree.results.display import Leading, percent
from ppl_doubletree.results.evaluation import BASELINES, SCORES, Evaluation, confusion_counts, methods, scored
from ppl_doubletree.results.output import has_cause_groups
from ppl_doubletree.results.record import FitRecord

_DOMAINS_IN_FULL, _DISTANCE_PLOTS, _PROFILE_CAUSES, _PROFILE_SYMPTOMS = 6, 3, 12, 40
_EVALUATION_CAPTIONS = {
    plots.scores: "Where the grey dots spread widely, a small lead in the mean says little.",
    plots.calibration: "On the diagonal, a stated probability or fraction is the true one.",
    plots.confusion: "A dark cell off the diagonal is one cause mistaken for another.",
}


def fit_report(
    fit: FitRecord,
    *,
    truth: pd.DataFrame | None = None,
    scores: pd.DataFrame | None = None,
    command: str | None = None,
    title: str | None = None,
    level: float = 0.95,
) -> str:
    """The page of a fit or a prediction.

    `truth` holds true fractions (rows: domains, columns: causes), and `scores` a held-out domain's scores.
    `command` is the command line that repeats the run.
    """
    domains = display.featured_domains(fit)
    leading = display.leading_causes(fit, domains, level)
    shown, others = leading[:_DOMAINS_IN_FULL], leading[_DOMAINS_IN_FULL:]
    answers = _answers(fit, shown, truth, rolled_up=False)
    if has_cause_groups(fit):
        rolled = display.leading_causes(fit, domains[:_DOMAINS_IN_FULL], level, rolled_up=True)
        for answer, groups in zip(answers, _answers(fit, rolled, truth, rolled_up=True), strict=True):
            answer["groups"] = groups
    place = domains[0] if len(domains) == 1 else counted(len(domains), "domain")
    return render(
        "fit.html",
        fit.notes,
        title=title or f"Causes of death in {place}",
        overview=display.overview(fit),
        predicted=bool(fit.diagnostics.get("predicted")),
        kept=display.KEPT_CSMF if display.kept_csmf(fit) else "",
        warnings=fit.warnings,
        level=display.level_name(level),
        caveat=display.interval_caveat(fit),
        answers=answers,
        others=_first_causes(others),
        strata=_strata(fit, shown, level),
        trust=[*([] if scores is None else trust.of_held_out(scores)), *trust.of_fit(fit, shown, level)],
        scores=None if scores is None else _score_table(scores, ["method", "domain"]),
        meanings=[] if scores is None else [SCORES[column] for column in scored(scores)],
        pictures=_result_pictures(fit, truth, level),
        model_pictures=_model_pictures(fit, shown),
        words=model_tables.words(fit),
        sites=model_tables.sites(fit, level),
        tuned=fit.options.calibrate,
        learned=bool(fit.tables.labelled_count.any()) or not fit.options.cut,
        command=command,
        seed=fit.settings.seed,
        options={"Model options": option_rows(asdict(fit.options)), "Run settings": option_rows(asdict(fit.settings))},
    )


def evaluation_report(evaluation: Evaluation, *, command: str | None = None) -> str:
    """The page of an evaluation, which leads with its first preset."""
    names, options = methods(evaluation), evaluation.options
    nested = {f"Options of {name}": option_rows(part) for name, part in options.items() if isinstance(part, Mapping)}
    plain = option_rows({name: value for name, value in options.items() if not isinstance(value, Mapping)})
    return render(
        "evaluation.html",
        evaluation.notes,
        title="How far to trust results on these data",
        overview=f"{counted(len(evaluation.truth), 'death')} scored in "
        f"{counted(evaluation.scores.domain.nunique(), 'domain')}, with {counted(len(evaluation.causes), 'cause')}.",
        reveal=options.get("reveal", 0),
        warnings=evaluation.warnings,
        method=names[0],
        trust=trust.of_evaluation(evaluation),
        baseline_wins=trust.baseline_wins(evaluation),
        baselines={name: meaning for name, meaning in BASELINES.items() if name in names},
        means=_score_table(evaluation.summary().loc[names].rename_axis("method").reset_index(), ["method"], rank=True),
        by_domain=_score_table(evaluation.scores.sort_values("domain", kind="stable"), ["domain", "method"]),
        by_cause=_cause_table(evaluation, names[0]),
        meanings=[SCORES[column] for column in scored(evaluation.scores)],
        pictures=[picture(caption, plot, evaluation) for plot, caption in _EVALUATION_CAPTIONS.items()],
        command=command,
        seed=options.get("seed"),
        options={**nested, "Run settings": plain},
    )


def _answers(
    fit: FitRecord, leading: list[Leading], truth: pd.DataFrame | None, rolled_up: bool
) -> list[dict[str, Any]]:
    known, tree = true_fractions(fit, truth, rolled_up), fit.layout.cause_tree
    within = {child: parent for parent, child in tree.edges if rolled_up and parent != tree.nodes[0]}
    answers = []
    for domain, deaths, table in leading:
        rows = table.to_dict("records")
        for row in rows:
            row["truth"] = known.loc[domain, row["cause"]] if domain in known.index else None
            row["within"] = within.get(row["cause"])
        answers.append(
            {"domain": domain, "deaths": deaths, "rows": rows, "scale": max(table.upper.max(), 1e-9), "groups": None}
            | {"overlap": len(rows) > 1 and rows[1]["upper"] > rows[0]["lower"], "known": domain in known.index}
        )
    return answers


def _strata(fit: FitRecord, leading: list[Leading], level: float) -> Table | None:
    if not fit.layout.strata:
        return None
    table = fit.csmf(level, by_stratum=True)
    table = table[table.domain.isin([site.domain for site in leading])]
    rows = []
    for (domain, stratum), part in table.groupby(["domain", "stratum"], sort=False):
        first, count = part.dropna(subset="mean").nlargest(1, "mean"), part.n_deaths.iloc[0]
        shown = display.first_rows(first)[0] if len(first) else ("No deaths", "", "")
        rows.append([domain, stratum, *shown, "n/a" if np.isnan(count) else f"{count:,}"])
    return Table(["Domain", "Stratum", "Leading cause", "Share", "Interval", "Deaths"], rows, labels=3)


def _first_causes(leading: list[Leading]) -> Table:
    rows = [[domain, deaths, *display.first_rows(table, 1)[0]] for domain, deaths, table in leading]
    return Table(["Domain", "Deaths", "Leading cause", "Share", "Interval"], rows, labels=3)


def _result_pictures(fit: FitRecord, truth: pd.DataFrame | None, level: float) -> list[Picture]:
    caption = "Each cause's share of the deaths: its cause-specific mortality fraction (CSMF)."
    found = [picture(caption, plots.csmf, fit, truth=truth, level=level)]
    if has_cause_groups(fit):
        caption = "The same, summed over the groups of the cause tree."
        found.append(picture(caption, plots.csmf, fit, truth=truth, level=level, rolled_up=True))
    if not fit.tables.labelled_count.any():
        return found
    caption = "What the model learned from. A cause with few labelled deaths leans on its neighbours in the tree."
    return [*found, picture(caption, plots.death_counts, fit)]


def _model_pictures(fit: FitRecord, leading: list[Leading]) -> list[Picture]:
    largest = pd.concat([site.table for site in leading]).groupby("cause")["mean"].mean().nlargest(_PROFILE_CAUSES)
    causes = [cause for cause in fit.layout.causes if cause in largest.index]
    caption = "A class is one typical pattern of answers among the deaths of a cause."
    if len(causes) < len(fit.layout.causes):
        caption += f" These are the {len(causes)} leading causes; ppl_doubletree.plots.profiles draws any others."
    found = [picture(caption, plots.profiles, fit, causes, symptoms=_PROFILE_SYMPTOMS)]
    if fit.options.n_classes == "sparse":
        found.append(picture("How many classes each cause needs, as far as its deaths show.", plots.class_counts, fit))
    if fit.tables.class_count.max() > 1:
        found.append(picture("Domains share the classes, but may mix them differently.", plots.class_weights, fit))
    if not nothing_to_compare(fit):
        caption = "The lighter the cell, the more the two domains were pooled for that cause."
        found += [picture(caption, plots.dissimilarity, fit, site.domain) for site in leading[:_DISTANCE_PLOTS]]
        caption = "A dark cell says that the domains under that node mix the cause's classes in their own way."
        found.append(picture(caption, plots.slab_probabilities, fit))
    if len(fit.elbo()):
        caption = "A flat end shows that the algorithm settled, not that the answer is right."
        found.append(picture(caption, plots.elbo, fit))
    return found


def _score_table(scores: pd.DataFrame, labels: list[str], rank: bool = False) -> Table:
    columns = scored(scores)
    rows = [
        [*(str(row[name]) for name in labels), *(SCORES[column].show(row[column]) for column in columns)]
        for row in scores.to_dict("records")
    ]
    best = set()
    for position, column in enumerate(columns, start=len(labels)):
        if rank and len(rows) > 1 and SCORES[column].better:
            top = rows[(SCORES[column].better * scores[column]).argmax()][position]
            best |= {(number, position) for number, row in enumerate(rows) if row[position] == top}
    header = [*map(str.capitalize, labels), *(SCORES[column].name for column in columns)]
    return Table(header, rows, len(labels), frozenset(best))


def _cause_table(evaluation: Evaluation, method: str) -> Table:
    counts, table = confusion_counts(evaluation, method), evaluation.csmf[evaluation.csmf.method == method]
    means = table.groupby("cause")[["truth", "mean"]].mean().reindex(evaluation.causes).to_numpy()
    true, assigned = counts.sum(1), counts.sum(0)
    rows = [
        [
            evaluation.causes[c],
            f"{true[c]:,.0f}",
            *map(percent, means[c]),
            *(percent(counts[c, c] / total[c]) if total[c] else "n/a" for total in (true, assigned)),
        ]
        for c in np.argsort(-true, kind="stable")
    ]
    return Table(["Cause", "Deaths", "True share", "Estimated share", "Found", "Right when assigned"], rows)
