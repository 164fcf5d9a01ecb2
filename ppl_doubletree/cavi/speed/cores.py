"""Independent runs of sweeps side by side. A sweep's operations are too small for torch to share among cores."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import torch

Progress = Callable[[str], None]


def side_by_side(tasks: Sequence[Callable[[Progress | None], Any]], progress: Progress | None, worth_it: bool) -> list:
    """The tasks' results. Threads divide torch's own threads among them, so they take no more cores than it would.

    The caller's thread takes the first task, and it alone reports. Once a task fails, `progress` stops the others.
    """
    threads = torch.get_num_threads()
    workers = min(threads, len(tasks)) if worth_it else 1
    if workers == 1:
        return [task(progress) for task in tasks]
    waiting, results, failed = deque(enumerate(tasks)), dict[int, Any](), threading.Event()

    def take() -> tuple[int, Callable] | None:
        try:
            return waiting.popleft()
        except IndexError:
            return None

    def work(job: tuple[int, Callable] | None, report: Progress | None) -> None:
        def tell(line: str) -> None:
            if failed.is_set():
                raise CancelledError
            if report:
                report(line)

        torch.set_num_threads(threads // workers)
        try:
            while job is not None and not failed.is_set():
                results[job[0]] = job[1](tell)
                job = take()
        except CancelledError:
            pass  # the thread that failed has the error to raise
        except BaseException:
            failed.set()
            raise

    with ThreadPoolExecutor(workers - 1) as pool:
        try:
            first = take()
            others = [pool.submit(work, take(), None) for _ in range(workers - 1)]
            work(first, progress)
            for other in others:
                other.result()
        finally:
            failed.set()
            torch.set_num_threads(threads)
    return [results[number] for number in range(len(tasks))]
