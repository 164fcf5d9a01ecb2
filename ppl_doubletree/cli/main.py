"""The program ppl-doubletree."""

import atexit
import gc
import io
import sys
import warnings
from typing import Annotated

import typer

from ppl_doubletree import __version__
from ppl_doubletree.cli import jobs
from ppl_doubletree.cli.flags import with_groups
from ppl_doubletree.errors import FitWarning, InputError

_OBJECTS_BETWEEN_COLLECTIONS = 100_000

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _about(version: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True)] = False) -> None:
    """Causes of death from verbal autopsies, by a tree-informed nested latent class model."""


for command in (jobs.demo, jobs.fit, jobs.predict, jobs.evaluate, jobs.crosscheck, jobs.simulate, jobs.phmrc):
    app.command()(with_groups(command))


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
