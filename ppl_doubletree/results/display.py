"""A Fit's short summary, for a terminal and for a notebook, and the wording that the report shares with it."""

import re
import textwrap
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd

from ppl_doubletree.data.items import question_names, question_of_item
from ppl_doubletree.data.matching import clip, counted
from ppl_doubletree.results.record import FitRecord

_DOMAINS, _CAUSES, _WIDTH = 6, 5, 100
KEPT_CSMF = "These are the saved fit's fractions, not those of the new deaths, which were only scored under them."


class Leading(NamedTuple):
    """A domain's rows of `Fit.csmf`, the largest fraction first."""

    domain: str
    deaths: str
    table: pd.DataFrame


def percent(share: float) -> str:
    """A fraction as a percentage. One that is not quite 0 or 1 is never rounded to it."""
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 - 1e-12 else f"{share:.1%}"


def level_name(level: float) -> str:
    return f"{100 * level:.10g}%"


def featured_domains(fit: FitRecord) -> list[str]:
    """The domains that a reader came for: the targets, or all if there are none. The largest comes first."""
    counts = fit.tables.unlabelled_count.values if fit.targets else fit.tables.labelled_count.values.sum(1)
    return [fit.layout.domains[row] for row in np.argsort(-counts, kind="stable") if counts[row]]


def leading_causes(fit: FitRecord, domains: list[str], level: float = 0.95, rolled_up: bool = False) -> list[Leading]:
    tables, found = fit.csmf(level, rolled_up=rolled_up).groupby("domain"), []
    for domain in domains:
        row = fit.layout.domains.index(domain)
        counts = {"unlabelled": fit.tables.unlabelled_count[row], "labelled": fit.tables.labelled_count[row].sum()}
        if domain in fit.diagnostics.get("alone", ()):
            del counts["labelled"]
        deaths = " and ".join(counted(int(count), f"{kind} death") for kind, count in counts.items() if count)
        table = tables.get_group(domain).sort_values("mean", ascending=False, kind="stable")
        found.append(Leading(domain, deaths, table))
    return found


def overview(fit: FitRecord) -> str:
    """A line on the size of the problem and how it was fitted."""
    layout, labelled = fit.layout, int(fit.tables.labelled_count.sum())
    noun = "question" if question_of_item(layout.questions) else "symptom"
    return (
        f"{counted(labelled, 'labelled death')} and {int(fit.tables.unlabelled_count.sum()):,} unlabelled; "
        f"{counted(len(layout.domains), 'domain')}, {counted(len(layout.causes), 'cause')}, "
        f"{counted(len(question_names(layout.symptoms, layout.questions)), noun)}. "
        f"Preset {fit.options.preset}, method {fit.settings.method}, seed {fit.settings.seed}."
        + (f" The Pyro model is changed: {printable(fit.options.pyro_model)}." if fit.options.pyro_model else "")
        + (f" The profiles' prior is {table_worth(fit)}." if fit.options.profile_prior else "")
        + "".join(f" It has the likelihood term {printable(name)}." for name in fit.options.likelihoods)
    )


def table_worth(fit: FitRecord) -> str:
    return f"a table of physicians' probabilities, worth {fit.options.profile_prior_worth:,.10g} deaths a cause"


def leave_one_out_score(fit: FitRecord) -> str:
    """In a sentence; empty if the method gives none."""
    if "leave_one_out" not in fit.groups:
        return ""
    total, error = fit.diagnostics["elpd_loo"], fit.diagnostics["elpd_loo_se"]
    return f"The leave-one-out log density is {total:,.1f}, with a standard error of {error:,.1f}."


def kept_csmf(fit: FitRecord) -> bool:
    """Whether the fit scored new deaths without estimating their fractions."""
    return bool(fit.diagnostics.get("predicted")) and any("under the saved CSMFs" in note for note in fit.notes)


def interval_caveat(fit: FitRecord) -> str:
    """What the intervals leave out, in a sentence."""
    if not fit.targets:
        return "Every death has a known cause, so the intervals show sampling error alone."
    if "table_misfit" in fit.diagnostics:
        return "The intervals allow for the table's stated error, and for any misfit of it that these deaths show."
    if not fit.tables.labelled_count.any():
        return "The intervals assume that the table is as good as its stated worth, which no labelled death has tested."
    if fit.options.transfer_error and "shift" in fit.diagnostics:
        return "The intervals allow for how differently each site reports its symptoms, as far as its answers show it."
    if fit.options.transfer_error and "calibration" in fit.diagnostics:
        if fit.diagnostics["calibration"]["held_out"] == "domains":
            return "The intervals include the error seen when labelled sites were held out in turn."
        return "No whole site could be held out, so the intervals miss the error of moving between sites."
    return "The intervals assume that the model is right, and miss the error of moving between sites."


def as_text(fit: FitRecord, level: float = 0.95, *, warnings: bool = True) -> str:
    """The leading causes of each target, with their intervals, then any warnings."""
    domains = featured_domains(fit)
    lines = textwrap.wrap(f"Fit: {overview(fit)}", _WIDTH, break_on_hyphens=False)
    for domain, deaths, table in leading_causes(fit, domains[:_DOMAINS], level):
        rows = first_rows(table)
        names = [clip(printable(row[0]), 50) for row in rows]
        width = max(map(len, names))
        lines += ["", f"Leading causes in {printable(domain)} ({deaths}), with {level_name(level)} intervals:"]
        lines += [f"  {name:<{width}}  {row[1]:>6}  ({row[2]})" for name, row in zip(names, rows, strict=True)]
    lines.append("")
    for remark in [*_remarks(fit, domains), *(f"Warning: {warning}" for warning in fit.warnings if warnings)]:
        lines += textwrap.wrap(printable(remark), _WIDTH, break_on_hyphens=False)
    return "\n".join(lines)


def as_html(fit: FitRecord, level: float = 0.95) -> str:
    """The same summary as `as_text`, as tables."""
    domains = featured_domains(fit)
    parts = [f"<p><strong>Fit</strong>: {escape(overview(fit))}</p>"]
    for domain, deaths, table in leading_causes(fit, domains[:_DOMAINS], level):
        body = "".join(f"<tr><td>{'</td><td>'.join(map(escape, row))}</td></tr>" for row in first_rows(table))
        parts.append(
            f"<table><caption>Leading causes in {escape(domain)} ({deaths})</caption><thead><tr><th>Cause</th>"
            f"<th>Fraction</th><th>{level_name(level)} interval</th></tr></thead><tbody>{body}</tbody></table>"
        )
    parts += [f"<p>{escape(remark)}</p>" for remark in _remarks(fit, domains)]
    parts += [f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in fit.warnings]
    # These classes keep MathJax from reading a label's dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def first_rows(table: pd.DataFrame, most: int = _CAUSES) -> list[tuple[str, str, str]]:
    """The cause, its fraction and its interval, as they are shown."""
    return [
        (row.cause, percent(row.mean), f"{percent(row.lower)} to {percent(row.upper)}")
        for row in table.head(most).itertuples()
    ]


def _remarks(fit: FitRecord, domains: list[str]) -> list[str]:
    hidden = len(domains) - _DOMAINS
    more = [f"Not shown: {counted(hidden, 'smaller domain')}. The CSMF table has them all."] if hidden > 0 else []
    return [*more, *[KEPT_CSMF] * kept_csmf(fit), interval_caveat(fit), *filter(None, [leave_one_out_score(fit)])]


def printable(text: str) -> str:
    """Text with no control character, which could steer a terminal or break a picture."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]", " ", text)
