"""The commands. Each claims its folder, reads, calls the public API, writes and prints.

They import pandas and torch only when they run, so that `--help` is quick.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import ppl_doubletree as dt
from ppl_doubletree.cli import console, flags
from ppl_doubletree.cli.computing import Computing, Device, Method, Seed
from ppl_doubletree.cli.flags import Modelling, other_columns
from ppl_doubletree.cli.inputs import CODEBOOK, DeathFiles, Reading
from ppl_doubletree.errors import InputError
from ppl_doubletree.results.output_folder import OutputFolder

REPORT = "report.html"
_SIMULATED_FILES = [f"simulated_{name}.csv" for name in ("deaths", "domain_tree", "cause_tree", "truth")]
_RAW_FILES = ["simulated_export.csv", *_SIMULATED_FILES[1:], "simulated_form.xlsx"]

HoldOut = Annotated[str | None, typer.Option(metavar="DOMAIN", help="Hide this domain's causes, then score the fit.")]


def demo(out: flags.Out, seed: Seed = 0) -> None:
    """Simulate deaths, hide one site's causes, and fit them."""
    with _fit_folder(out, _SIMULATED_FILES) as folder:
        simulation, target = _write_simulation(folder, seed)
        model = dt.DoubleTree(simulation.domain_tree, simulation.cause_tree)
        _fit_and_write(model, simulation.deaths, target, folder, 0.95, {"seed": seed})


def fit(
    paths: DeathFiles,
    out: flags.Out,
    reading: Reading,
    modelling: Modelling,
    computing: Computing,
    hold_out: HoldOut = None,
    preset: flags.Preset = None,
    method: Method = None,
    start: Annotated[Path | None, typer.Option(metavar="FIT", help="Start from this fit.nc.")] = None,
    level: flags.Level = 0.95,
    checkpoint: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Gibbs: keep the run's progress here, and resume from it.")
    ] = None,
) -> None:
    """Estimate every domain's cause fractions, and the cause of each unlabelled death."""
    with _fit_folder(out, reading.outputs, [*paths, *reading.files, *modelling.files, start], level) as folder:
        model, deaths = modelling.load(paths, reading, preset)
        _write_codebook(folder, deaths)
        how = {**computing.settings, "method": method, "checkpoint": checkpoint, "start": start and dt.load(start)}
        _fit_and_write(model, deaths, hold_out, folder, level, how)


def predict(
    saved: Annotated[Path, typer.Argument(metavar="FIT", help="A fit.nc.", show_default=False)],
    paths: DeathFiles,
    out: flags.Out,
    reading: Reading,
    attach: Annotated[
        list[str] | None,
        typer.Option(metavar="NODE", help="Where new domains hang in the domain tree; DOMAIN=NODE for one of them."),
    ] = None,
    keep_csmf: Annotated[
        bool, typer.Option("--keep-csmf", help="Score each death under the saved CSMFs: best for a few deaths.")
    ] = False,
    alone: Annotated[
        bool,
        typer.Option("--alone", help="Give the new deaths' own CSMFs, not pooled with their domain's labelled deaths."),
    ] = False,
    level: flags.Level = 0.95,
    device: Device = "cpu",
) -> None:
    """Apply a saved fit to new deaths."""
    with _fit_folder(out, reading.outputs, [saved, *paths, *reading.files], level) as folder:
        earlier = dt.load(saved)
        options = earlier.options
        deaths = reading.deaths(paths, [*options.covariates, *options.strata, *other_columns(options)], like=earlier)
        _write_codebook(folder, deaths)
        console.tell(deaths.notes)
        nodes = {name: node for node in attach or () if "=" not in node for name in deaths.domains.categories}
        nodes |= dict(pair.split("=", 1) for pair in attach or () if "=" in pair)
        with console.progress() as progress:
            result = earlier.predict(
                deaths, attach=nodes, keep_csmf=keep_csmf, alone=alone, device=device, progress=progress
            )
        console.tell(note for note in result.notes if note not in deaths.notes and "Warning: " not in note)
        _write(result, folder, level)


def evaluate(
    paths: DeathFiles,
    out: flags.Out,
    reading: Reading,
    modelling: Modelling,
    computing: Computing,
    preset: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A preset to score. Can be repeated.")
    ] = None,
    method: Method = None,
    resamples: Annotated[int, typer.Option(help="Random cause mixes for each hidden domain.")] = 20,
    reveal: Annotated[float, typer.Option(help="The share of the hidden domain's causes to reveal.")] = 0.0,
    jobs: Annotated[int | None, typer.Option(metavar="N", help="Local processes. By default, one a core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run the fits.")] = None,
) -> None:
    """Hide each labelled domain in turn, and score the model beside three baselines."""
    from ppl_doubletree.report.page import evaluation_report

    how: dict[str, Any] = {"presets": preset, "resamples": resamples, "reveal": reveal, **computing.settings}
    how |= {"method": method, "jobs": jobs, "scheduler": scheduler}
    names = ["scores.csv", "held_out_csmf.csv", REPORT, *reading.outputs]
    with _folder(out, names, [*paths, *reading.files, *modelling.files]) as folder:
        model, deaths = modelling.load(paths, reading, preset[0] if preset else None)
        _write_codebook(folder, deaths)
        console.tell(deaths.notes)
        with console.progress() as progress:
            evaluation = dt.evaluate(model, deaths, progress=progress, **how)
        _write_tables(folder, {"scores.csv": evaluation.scores, "held_out_csmf.csv": evaluation.csmf})
        folder.path(REPORT).write_text(evaluation_report(evaluation, command=console.command_line()), "utf-8")
        console.tell(evaluation.notes[len(deaths.notes) :])
        console.tell(evaluation.warnings, "Warning: ")
        print(f"Means over the hidden domains:\n{evaluation}")


def crosscheck(
    paths: DeathFiles,
    out: flags.Out,
    reading: Reading,
    modelling: Modelling,
    computing: Computing,
    hold_out: Annotated[str | None, typer.Option(metavar="DOMAIN", help="Hide this domain's causes.")] = None,
    preset: flags.Preset = None,
    reference: Annotated[
        str | None, typer.Option(metavar="NAME", help="nuts or gibbs. By default NUTS if it is quick, and else Gibbs.")
    ] = None,
    reduce: Annotated[
        bool | None, typer.Option(help="Shrink a large problem for NUTS. By default, only if Gibbs cannot fit it.")
    ] = None,
) -> None:
    """Compare CAVI with an exact sampler on these deaths, and say which of its results can be trusted."""
    settings = {**computing.settings, "reference": reference, "reduce": reduce}
    names = ["crosscheck.csv", "crosscheck.png", REPORT, *reading.outputs]
    with _folder(out, names, [*paths, *reading.files, *modelling.files]) as folder:
        model, deaths = modelling.load(paths, reading, preset)
        _write_codebook(folder, deaths)
        console.tell(deaths.notes)
        with console.progress() as progress:
            check = dt.crosscheck(model, deaths.hide(hold_out) if hold_out else deaths, progress=progress, **settings)
        _write_tables(folder, {"crosscheck.csv": check.table})
        check.figure().savefig(folder.path("crosscheck.png"), dpi=150)
        folder.path(REPORT).write_text(check.report(console.command_line()), "utf-8")
        print(check)


def simulate(
    out: flags.Out,
    seed: Seed = 0,
    raw: Annotated[bool, typer.Option("--raw", help="Write the deaths as a form's raw export, with the form.")] = False,
) -> None:
    """Write simulated deaths, their two trees and the truth. One site's causes are left empty."""
    with _folder(out, _RAW_FILES if raw else _SIMULATED_FILES) as folder:
        simulation, target = _write_simulation(folder, seed, raw)
        print(f"Simulated {len(simulation.deaths):,} deaths. The causes of {target} are in simulated_truth.csv alone.")


def phmrc(
    out: flags.Out,
    source: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A folder of the five .rda files. By default they are downloaded."),
    ] = None,
) -> None:
    """Export the paper's PHMRC data as CSV files. IHME's terms of use apply."""
    console.written(dt.datasets.export(dt.datasets.load_phmrc(source), out))


@contextmanager
def _folder(out: Path, names: Iterable[str], inputs: Iterable[Path | None] = ()) -> Iterator[OutputFolder]:
    with OutputFolder(out, names, inputs) as folder:
        yield folder
    console.written(folder.written)


def _fit_folder(
    out: Path, names: Iterable[str], inputs: Iterable[Path | None] = (), level: float = 0.95
) -> AbstractContextManager[OutputFolder]:
    """The folder for a fit's files and for `names`. A `level` that they could not be written at is refused now."""
    from ppl_doubletree.results.intervals import tail_probabilities
    from ppl_doubletree.results.output import FIT_FILES

    tail_probabilities(level)
    return _folder(out, [*FIT_FILES, REPORT, *names], inputs)


def _write_tables(folder: OutputFolder, tables: dict[str, Any]) -> None:
    from ppl_doubletree.results.output import write_table

    for name, table in tables.items():
        write_table(table, folder.path(name))


def _write_codebook(folder: OutputFolder, deaths: "dt.Deaths") -> None:
    if CODEBOOK in folder.names:
        _write_tables(folder, {CODEBOOK: deaths.codebook()})


def _fit_and_write(
    model: "dt.DoubleTree",
    deaths: "dt.Deaths",
    hold_out: str | None,
    folder: OutputFolder,
    level: float,
    how: dict[str, Any],
) -> None:
    from ppl_doubletree.data.matching import find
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


def _write(result: "dt.Fit", folder: OutputFolder, level: float, truth: Any = None, scores: Any = None) -> None:
    from ppl_doubletree.report.page import fit_report
    from ppl_doubletree.results.display import as_text
    from ppl_doubletree.results.output import write_fit

    console.tell(["Writing the results"])
    write_fit(result, folder, level)
    page = fit_report(result, truth=truth, scores=scores, command=console.command_line(), level=level)
    folder.path(REPORT).write_text(page, "utf-8")
    print(as_text(result, level))


def _write_simulation(folder: OutputFolder, seed: int, raw: bool = False) -> tuple[Any, str]:
    simulation = dt.simulate(seed=seed)
    deaths, target = simulation.deaths, simulation.domain_tree.leaves[0]
    truth = deaths.to_frame().loc[deaths.domains == target, ["id", "domain", "cause"]]
    trees = simulation.domain_tree.to_frame(), simulation.cause_tree.to_frame()
    _write_tables(folder, dict(zip(_SIMULATED_FILES[1:], (*trees, truth), strict=True)))
    if raw:
        from ppl_doubletree.workflows.simulate.raw import invent_export

        invented = invent_export(deaths, target, seed)
        _write_tables(folder, {_RAW_FILES[0]: invented.export})
        invented.write_form(folder.path(_RAW_FILES[-1]))
    else:
        _write_tables(folder, {_SIMULATED_FILES[0]: deaths.hide(target).to_frame()})
    return simulation, target
