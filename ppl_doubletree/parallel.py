"""Running independent fits through joblib: in local processes, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

import joblib
from joblib.parallel import BACKENDS, get_active_backend

from ppl_doubletree.errors import InputError

Result = TypeVar("Result")
_CONNECT_SECONDS = 10


def run_all(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], jobs: int | None, scheduler: str | None
) -> Iterator[Result]:
    """Yield `function(*task)` for each task, in order. `jobs` counts local processes: by default, all cores."""
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be 1 or more, not {jobs}.")
    if not tasks:
        return
    with ExitStack() as stack:
        if scheduler is None:
            workers = min(jobs or joblib.cpu_count(), len(tasks))
        else:
            stack.enter_context(_connect(scheduler))
            stack.enter_context(joblib.parallel_config(backend="dask"))
            workers = -1
        calls = (joblib.delayed(_call)(_Task(function, task)) for task in tasks)
        yield from joblib.Parallel(workers, batch_size=1, **_under_callers_back_end())(calls)


def _under_callers_back_end() -> dict[str, str]:
    """Results come one by one where they can. A forked process can hang in torch's threads, so loky starts new ones."""
    back_end, _ = get_active_backend()
    if type(back_end) is BACKENDS.get("multiprocessing"):
        return {"backend": "loky", "return_as": "generator"}
    return {"return_as": "generator" if back_end.supports_return_generator else "list"}


class _Task:
    """A call that joblib's Dask back end cannot look into, so that the scheduler keeps it whole and can repeat it."""

    __slots__ = ("arguments", "function")

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments


def _call(task: _Task) -> Any:
    return task.function(*task.arguments)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('--scheduler needs Dask. In a clone of the project, run: pip install ".[cluster]"') from error
    try:
        return Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}. Start one, or leave out --scheduler.") from error
