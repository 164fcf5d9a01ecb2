"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import io
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from ppl_doubletree import __version__
from ppl_doubletree.cli import flags, inputs
from ppl_doubletree.cli.computing import Computing, Device, Method, Seed
from ppl_doubletree.cli.flags import Modelling, with_groups
from ppl_doubletree.cli.inputs import Reading
from ppl_doubletree.errors import FitWarning, InputError

_OBJECTS_BETWEEN_COLLECTIONS = 100_000

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

HoldOut = Annotated[str | None, typer.Option(metavar="DOMAIN", help="Hide this domain's causes, then score the fit.")]


def _version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _about(version: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True)] = False) -> None:
    """Causes of death from verbal autopsies, by a tree-informed nested latent class model."""


@app.command()
def demo(out: flags.Out, seed: Seed = 0) -> None:
    """Simulate deaths, hide one site's causes, and fit them."""
    from ppl_doubletree.cli import jobs

    jobs.demo(out, seed)


@app.command()
@with_groups
def fit(
    deaths: inputs.DeathFiles,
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
    from ppl_doubletree.cli import jobs

    settings = {**computing.settings, "method": method, "checkpoint": checkpoint}
    jobs.fit(deaths, out, reading, modelling, settings, hold_out, preset, start, level)


@app.command()
@with_groups
def predict(
    fit: Annotated[Path, typer.Argument(metavar="FIT", help="A fit.nc.", show_default=False)],
    deaths: inputs.DeathFiles,
    out: flags.Out,
    reading: Reading,
    attach: Annotated[
        list[str] | None,
        typer.Option(metavar="NODE", help="Where new domains hang in the domain tree; DOMAIN=NODE for one of them."),
    ] = None,
    keep_csmf: Annotated[
        bool, typer.Option("--keep-csmf", help="Score each death under the saved CSMFs: best for a few deaths.")
    ] = False,
    level: flags.Level = 0.95,
    device: Device = "cpu",
) -> None:
    """Apply a saved fit to new deaths."""
    from ppl_doubletree.cli import jobs

    jobs.predict(fit, deaths, out, reading, attach or [], keep_csmf, level, device)


@app.command()
@with_groups
def evaluate(
    deaths: inputs.DeathFiles,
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
    from ppl_doubletree.cli import jobs as commands

    how = {"presets": preset, "resamples": resamples, "reveal": reveal, "jobs": jobs, "scheduler": scheduler}
    commands.evaluate(deaths, out, reading, modelling, {**computing.settings, "method": method, **how})


@app.command()
@with_groups
def crosscheck(
    deaths: inputs.DeathFiles,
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
    from ppl_doubletree.cli import jobs

    settings = {**computing.settings, "reference": reference, "reduce": reduce}
    jobs.crosscheck(deaths, out, reading, modelling, settings, hold_out, preset)


@app.command()
def simulate(out: flags.Out, seed: Seed = 0) -> None:
    """Write simulated deaths, their two trees and the truth. One site's causes are left empty."""
    from ppl_doubletree.cli import jobs

    jobs.simulate(out, seed)


@app.command()
def phmrc(
    out: flags.Out,
    source: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A folder of the five .rda files. By default they are downloaded."),
    ] = None,
) -> None:
    """Export the paper's PHMRC data as CSV files. IHME's terms of use apply."""
    from ppl_doubletree.cli import console
    from ppl_doubletree.readers import datasets

    console.written(datasets.export(datasets.load_phmrc(source), out))


def main() -> None:
    """Run a command. Bad input exits with status 2 and no traceback."""
    # Importing torch makes very many objects that live to the end. Searching them for cycles takes seconds.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # the commands print `Fit.warnings` themselves
            app(prog_name="ppl-doubletree")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
