"""What the commands print. Results go to standard output; progress, notes and warnings to standard error."""

import shlex
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

_SECONDS_BETWEEN_LINES = 10
_EXCEL_ROWS = 1_048_576


def tell(lines: Iterable[str], prefix: str = "") -> None:
    for line in lines:
        print(f"{prefix}{line}", file=sys.stderr, flush=True)


def written(paths: Iterable[Path]) -> None:
    paths = list(paths)
    print(f"\nWritten to {paths[0].parent}: {', '.join(path.name for path in paths)}")
    for path in paths:
        if path.suffix == ".csv" and _too_long_for_excel(path):
            advice = "Excel would drop the rest, so read it with R, Stata or Python."
            tell([f"{path} has more than the {_EXCEL_ROWS:,} rows that a sheet holds. {advice}"], "Warning: ")


def _too_long_for_excel(path: Path) -> bool:
    with path.open("rb") as file:
        return next(islice(file, _EXCEL_ROWS, None), None) is not None


def command_line() -> str:
    return shlex.join(["ppl-doubletree", *sys.argv[1:]])


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal. In a log, a line for each new task, and another now and then."""
    console = Console(stderr=True)
    if console.is_terminal:
        columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
        with Progress(*columns, console=console, transient=True) as display:
            task = display.add_task("Starting")
            yield lambda text: display.update(task, description=text)
        return
    last_task, last_time = "", 0.0

    def log(text: str) -> None:
        nonlocal last_task, last_time
        task = text.partition(":")[0]
        if task != last_task or time.monotonic() - last_time > _SECONDS_BETWEEN_LINES:
            tell([task if task != last_task else text])
            last_task, last_time = task, time.monotonic()

    yield log
