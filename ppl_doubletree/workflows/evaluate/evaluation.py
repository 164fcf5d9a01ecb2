"""Hiding each labelled domain in turn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.items import by_item
from ppl_doubletree.data.matching import counted
from ppl_doubletree.data.metrics import csmf_accuracy, interval_score
from ppl_doubletree.data.resampling import outbreaks, resample
from ppl_doubletree.errors import FitWarning, InputError
from ppl_doubletree.muting import muted
from ppl_doubletree.parallel import run_all
from ppl_doubletree.results.evaluation import Evaluation
from ppl_doubletree.settings import Settings
from ppl_doubletree.workflows.arguments import FitSettings, spelt_out
from ppl_doubletree.workflows.estimator import DoubleTree
from ppl_doubletree.workflows.evaluate.baselines import BASELINES, baseline_probabilities
from ppl_doubletree.workflows.evaluate.scoring import Answer, answer_of, covered, every_cause, fractions, score


class Split(NamedTuple):
    """One domain's turn. `resamples` and the rows of `outbreaks` are positions among its hidden deaths."""

    domain: str
    hidden: Bool[np.ndarray, "death"]
    revealed: Bool[np.ndarray, "death"]
    resamples: list[Int[np.ndarray, "hidden"]]
    outbreaks: list[tuple[int, Int[np.ndarray, "hidden"]]]


@spelt_out
def evaluate(
    model: DoubleTree,
    deaths: Deaths,
    *,
    presets: Sequence[str] | None = None,
    baselines: bool = True,
    resamples: int = 20,
    reveal: float = 0.0,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
    **settings: Unpack[FitSettings],
) -> Evaluation:
    """Hide each labelled domain's causes in turn, and score how well the model recovers them.

    Args:
        model: The model to score.
        deaths: Deaths with labels in at least two domains. Unlabelled ones take no part.
        presets: Score the model under each of these presets, in place of its own.
        baselines: Also score the sources' mix of causes, naive Bayes and a logistic regression.
        resamples: Also redraw each hidden domain to so many random mixes of causes, and to half as many outbreaks, in
            which one cause has half of the deaths.
        reveal: The share of the hidden domain's deaths that keep their causes. The rest are scored, and nothing is
            redrawn.
        jobs: The number of local processes. Left out, it is one for each core, or one in all on a GPU.
        scheduler: The address of a Dask scheduler, whose cluster then runs the fits.
        progress: A function, such as `print`, that gets a line of text as the work goes on.
        **settings: The keywords in `FitSettings`.

    Returns:
        The scores of each method in each domain, with the estimates behind them.

    Examples:
        >>> two_sites = deaths.take(deaths.domains.isin(["Mock Ridge", "Testville"]))
        >>> evaluation = dt.evaluate(model, two_sites, resamples=0, jobs=1, **quickly)
        >>> list(evaluation.summary().index)
        ['two-stage', 'source-mix', 'naive-bayes', 'logistic']
    """
    chosen = Settings.choose(**settings)
    if model.options.weight_column is not None:
        raise InputError("evaluate scores the deaths as they are, with no weights. Leave out --weight-column.")
    if not 0 <= reveal < 1 or resamples < 0:
        raise InputError("reveal must be a share from 0 to below 1, and resamples must be 0 or more.")
    deaths = model.resolve_labels(deaths)
    notes, about_labels, deaths = list(deaths.notes), deaths.findings, replace(deaths, findings=())
    if not deaths.labelled.all():
        notes.append(
            f"{counted(int((~deaths.labelled).sum()), 'unlabelled death')} cannot be scored, and took no part."
        )
        deaths = deaths.take(deaths.labelled)
    if len(deaths.domains.categories) < 2:
        raise InputError(
            "Hiding a domain takes labelled deaths in at least two. Add a domain, or split the one in two."
        )
    models = [model.with_preset(name) for name in ([presets] if isinstance(presets, str) else presets or [])] or [model]
    methods: dict[str, DoubleTree | str] = {variant.options_for(chosen.method).preset: variant for variant in models}
    options = {name: asdict(variant.options_for(chosen.method)) for name, variant in zip(methods, models, strict=False)}
    methods |= {name: name for name in BASELINES if baselines}
    for variant in models:
        variant.check_method(chosen)
        variant.check_problem(variant.problem(deaths, **settings), chosen)  # so that it fails here, and not in a worker

    causes, codes = every_cause(deaths, model.cause_tree)
    splits = [split_of(deaths, codes, name, resamples, reveal, chosen.seed) for name in deaths.domains.categories]
    turns = [(name, split) for name in methods for split in splits]
    tasks = [(methods[name], deaths, causes, codes, split, settings) for name, split in turns]
    rows, tables, found = [], [], []
    probabilities: dict[str, list[np.ndarray]] = {name: [] for name in methods}
    if progress:
        progress(f"Hiding each domain: 0 of {len(turns)} fits")
    outcomes = run_all(_run, tasks, 1 if jobs is None and chosen.device != "cpu" else jobs, scheduler)
    for (name, split), (answer, scores, warned) in zip(turns, outcomes, strict=True):
        key = {"method": name, "domain": split.domain}
        rows.append(key | scores)
        truth = fractions(codes[split.hidden | split.revealed], len(causes))
        ends = {"mean": answer.mean, "lower": answer.lower, "upper": answer.upper}
        tables.append(pd.DataFrame({**key, "cause": causes, "truth": truth, **ends}))
        probabilities[name].append(answer.probabilities)
        found += [f"{name}, with {split.domain} hidden: {text}" for text in warned]
        if progress:
            progress(f"Hiding each domain: {len(rows)} of {len(turns)} fits")
    return Evaluation(
        scores=pd.DataFrame(rows),
        csmf=pd.concat(tables, ignore_index=True),
        causes=causes,
        truth=np.concatenate([codes[split.hidden] for split in splits]),
        probabilities={name: np.concatenate(parts) for name, parts in probabilities.items()},
        options={**options, "resamples": resamples, "reveal": reveal, **asdict(chosen)},
        notes=tuple(notes),
        warnings=(*about_labels, *found),
    )


def split_of(
    deaths: Deaths, codes: Int[np.ndarray, "death"], domain: str, resamples: int, reveal: float, seed: int
) -> Split:
    generator = np.random.default_rng([seed, *domain.encode()])
    inside = np.asarray(deaths.domains == domain)
    # Draws go by the deaths' contents, so that the order of the rows does not matter.
    texts = [] if deaths.narratives is None else [pd.factorize(deaths.narratives[inside], sort=True)[0]]
    order = np.lexsort([*texts, *deaths.answers[inside][:, np.argsort(deaths.symptoms)].T, codes[inside]])
    revealed = np.zeros_like(inside)
    revealed[np.flatnonzero(inside)[generator.permutation(order)[: int(reveal * len(order))]]] = True
    count = 0 if reveal else resamples
    drawn = [order[resample(codes[inside][order], generator)] for _ in range(count)]
    surges = [(cause, order[rows]) for cause, rows in outbreaks(codes[inside][order], -(-count // 2), generator)]
    return Split(domain, inside & ~revealed, revealed, drawn, surges)


def scores_of(
    answer: Answer, split: Split, codes: Int[np.ndarray, "death"], again: Callable[[np.ndarray], Answer]
) -> dict[str, float]:
    """`again` answers for some rows of the hidden deaths.

    The interval score gives equal weight to the domain as it is, its resamples and its outbreaks, where it has them.
    """
    hidden, redrawn = codes[split.hidden], []
    for cause, rows in [*((None, rows) for rows in split.resamples), *split.outbreaks]:
        found, truth = again(rows), fractions(hidden[rows], len(answer.mean))
        row = {
            "csmf_accuracy": csmf_accuracy(found.mean, truth),
            "interval_score": interval_score(found.lower, found.upper, truth),
        }
        if cause is not None:
            row["coverage"] = covered(found, hidden[rows])[cause]
        redrawn.append({f"{'resampled' if cause is None else 'outbreak'}_{name}": row[name] for name in row})
    scores = score(answer, hidden, codes[split.revealed]) | pd.DataFrame(redrawn).mean().to_dict()
    others = [scores.pop(name) for name in ("resampled_interval_score", "outbreak_interval_score") if name in scores]
    return scores | {"interval_score": float(np.mean([scores["interval_score"], *others]))}


def _run(
    method: DoubleTree | str,
    deaths: Deaths,
    causes: tuple[str, ...],
    codes: Int[np.ndarray, "death"],
    split: Split,
    settings: FitSettings,
) -> tuple[Answer, dict[str, float], tuple[str, ...]]:
    """One method's answer for one hidden domain, its scores, and its warnings."""
    if isinstance(method, str):
        known = ~split.hidden
        answers = by_item(deaths.hide(split.hidden).learn_questions()).answers
        chances = baseline_probabilities(method, answers[known], codes[known], answers[~known], len(causes))
        counts = chances.sum(0) + np.bincount(codes[split.revealed], minlength=len(causes))
        guess = Answer(chances, counts / counts.sum(), *np.full((2, len(causes)), np.nan))
        return guess, scores_of(guess, split, codes, lambda rows: guess._replace(mean=chances[rows].mean(0))), ()
    masked = deaths.hide(split.hidden)
    with muted(FitWarning):
        fit = method.fit(masked, **settings)

        def again(drawn: Int[np.ndarray, "hidden"]) -> Answer:
            rows = np.flatnonzero(split.hidden)[drawn]
            if fit.options.cut and fit.settings.method == "cavi":
                found = fit.predict(masked.take(rows), device=fit.settings.device)
            else:  # the profiles depend on the hidden deaths, so nothing of the first fit may stay
                rows = np.concatenate([np.flatnonzero(~split.hidden), rows])
                found = method.fit(masked.take(rows), **settings)
            return answer_of(found, split.domain, causes)

        answer = answer_of(fit, split.domain, causes)
        return answer, scores_of(answer, split, codes, again), fit.warnings
