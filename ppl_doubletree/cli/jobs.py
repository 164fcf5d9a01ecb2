"""What each command does: it claims its folder, reads, calls the public API, writes and prints."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import ppl_doubletree as dt
from ppl_doubletree.cli import console
from ppl_doubletree.cli.flags import Modelling, other_columns
from ppl_doubletree.cli.inputs import Reading
from ppl_doubletree.data.matching import find
from ppl_doubletree.errors import InputError
from ppl_doubletree.results.display import as_text
from ppl_doubletree.results.intervals import tail_probabilities
from ppl_doubletree.results.output import FIT_FILES, write_fit, write_table
from ppl_doubletree.results.output_folder import OutputFolder

if TYPE_CHECKING:
    from ppl_doubletree.data.deaths import Deaths
    from ppl_doubletree.workflows.estimator import DoubleTree
    from ppl_doubletree.workflows.fit import Fit
    from ppl_doubletree.workflows.simulate.simulation import Simulation

REPORT = "report.html"
_SIMULATED_FILES = (
    "simulated_deaths.csv",
    "simulated_domain_tree.csv",
    "simulated_cause_tree.csv",
    "simulated_truth.csv",
)


def fit(
    paths: list[Path],
    out: Path,
    reading: Reading,
    modelling: Modelling,
    settings: dict[str, Any],
    hold_out: str | None,
    preset: str | None,
    start: Path | None,
    level: float,
) -> None:
    tail_probabilities(level)
    with OutputFolder(out, [*FIT_FILES, REPORT], [*paths, *modelling.files, start]) as folder:
        model, deaths = modelling.load(paths, reading, preset)
        _fit_and_write(model, deaths, hold_out, folder, level, {**settings, "start": start and dt.load(start)})
    console.written(folder.written)


def demo(out: Path, seed: int) -> None:
    with OutputFolder(out, [*FIT_FILES, REPORT, *_SIMULATED_FILES]) as folder:
        simulation, target = _write_simulation(folder, seed)
        model = dt.DoubleTree(simulation.domain_tree, simulation.cause_tree)
        _fit_and_write(model, simulation.deaths, target, folder, 0.95, {"seed": seed})
    console.written(folder.written)


def simulate(out: Path, seed: int) -> None:
    with OutputFolder(out, _SIMULATED_FILES) as folder:
        simulation, target = _write_simulation(folder, seed)
    print(f"Simulated {len(simulation.deaths):,} deaths. The causes of {target} are in simulated_truth.csv alone.")
    console.written(folder.written)


def predict(
    saved: Path,
    paths: list[Path],
    out: Path,
    reading: Reading,
    attach: list[str],
    keep_csmf: bool,
    level: float,
    device: str,
) -> None:
    tail_probabilities(level)
    with OutputFolder(out, [*FIT_FILES, REPORT], [saved, *paths]) as folder:
        earlier = dt.load(saved)
        deaths = reading.deaths(
            paths, [*earlier.options.covariates, *earlier.options.strata, *other_columns(earlier.options)]
        )
        console.tell(deaths.notes)
        nodes = {name: node for node in attach if "=" not in node for name in deaths.domains.categories}
        nodes |= dict(pair.split("=", 1) for pair in attach if "=" in pair)
        with console.progress() as progress:
            result = earlier.predict(deaths, attach=nodes, keep_csmf=keep_csmf, device=device, progress=progress)
        _write(result, folder, level)
    console.written(folder.written)


def evaluate(paths: list[Path], out: Path, reading: Reading, modelling: Modelling, how: dict[str, Any]) -> None:
    from ppl_doubletree.report.page import evaluation_report

    with OutputFolder(out, ["scores.csv", "held_out_csmf.csv", REPORT], [*paths, *modelling.files]) as folder:
        model, deaths = modelling.load(paths, reading, (how["presets"] or [None])[0])
        console.tell(deaths.notes)
        with console.progress() as progress:
            evaluation = dt.evaluate(model, deaths, progress=progress, **how)
        write_table(evaluation.scores, folder.path("scores.csv"))
        write_table(evaluation.csmf, folder.path("held_out_csmf.csv"))
        folder.path(REPORT).write_text(evaluation_report(evaluation, command=console.command_line()), "utf-8")
        console.tell(evaluation.notes[len(deaths.notes) :])
        console.tell(evaluation.warnings, "Warning: ")
        print(f"Means over the hidden domains:\n{evaluation}")
    console.written(folder.written)


def crosscheck(
    paths: list[Path],
    out: Path,
    reading: Reading,
    modelling: Modelling,
    settings: dict[str, Any],
    hold_out: str | None,
    preset: str | None,
) -> None:
    with OutputFolder(out, ["crosscheck.csv", "crosscheck.png", REPORT], [*paths, *modelling.files]) as folder:
        model, deaths = modelling.load(paths, reading, preset)
        console.tell(deaths.notes)
        with console.progress() as progress:
            check = dt.crosscheck(model, deaths.hide(hold_out) if hold_out else deaths, progress=progress, **settings)
        write_table(check.table, folder.path("crosscheck.csv"))
        check.figure().savefig(folder.path("crosscheck.png"), dpi=150)
        folder.path(REPORT).write_text(check.report(console.command_line()), "utf-8")
        print(check)
    console.written(folder.written)


def _fit_and_write(
    model: DoubleTree, deaths: Deaths, hold_out: str | None, folder: OutputFolder, level: float, how: dict[str, Any]
) -> None:
    from ppl_doubletree.workflows.evaluate.scoring import every_cause, score_held_out

    deaths = model.resolve_labels(deaths)
    console.tell(deaths.notes)
    visible, scores, truth = deaths, None, None
    if hold_out is not None:
        hold_out = find(hold_out, deaths.domains.categories, "domain")
        if not deaths.labelled[deaths.domains == hold_out].any():
            raise InputError(f"{hold_out} has no labelled death to hide, so it is a target already. Drop --hold-out.")
        every_cause(deaths, model.cause_tree)  # a stray label among the hidden ones should not wait for the fit
        visible = deaths.hide(hold_out)
    with console.progress() as progress:
        result = model.fit(visible, progress=progress, **how)
    if hold_out is not None:
        scores, truth = score_held_out(result, deaths, hold_out, model.cause_tree)
    console.tell(result.notes[len(deaths.notes) :])
    _write(result, folder, level, truth, scores)
    if scores is not None:
        row = scores.iloc[0]
        print(
            f"\nAgainst the hidden causes of {hold_out}: CSMF accuracy {row.csmf_accuracy:.3f}, "
            f"top-cause accuracy {row.top1:.3f}, top-3 accuracy {row.top3:.3f}, log loss {row.log_loss:.2f}."
        )


def _write(
    result: Fit,
    folder: OutputFolder,
    level: float,
    truth: pd.DataFrame | None = None,
    scores: pd.DataFrame | None = None,
) -> None:
    from ppl_doubletree.report.page import fit_report

    console.tell(["Writing the results"])
    write_fit(result, folder, level)
    page = fit_report(result, truth=truth, scores=scores, command=console.command_line(), level=level)
    folder.path(REPORT).write_text(page, "utf-8")
    print(as_text(result, level))


def _write_simulation(folder: OutputFolder, seed: int) -> tuple[Simulation, str]:
    simulation = dt.simulate(seed=seed)
    deaths, target = simulation.deaths, simulation.domain_tree.leaves[0]
    truth = deaths.to_frame().loc[deaths.domains == target, ["id", "domain", "cause"]]
    tables = deaths.hide(target).to_frame(), simulation.domain_tree.to_frame(), simulation.cause_tree.to_frame(), truth
    for name, table in zip(_SIMULATED_FILES, tables, strict=True):
        write_table(table, folder.path(name))
    return simulation, target
