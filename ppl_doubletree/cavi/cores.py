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

    The caller's thread takes the first task, and it alone reports. The others' `progress` stops them if it fails.
    """
    threads = torch.get_num_threads()
    workers = min(threads, len(tasks)) if worth_it else 1
    if workers == 1:
        return [task(progress) for task in tasks]
    waiting, results, failed = deque(enumerate(tasks)), dict[int, Any](), threading.Event()

    def stop_if_failed(_: str) -> None:
        if failed.is_set():
            raise CancelledError

    def work(job: tuple[int, Callable] | None, report: Progress | None) -> None:
        torch.set_num_threads(threads // workers)
        while job is not None:
            results[job[0]] = job[1](report)
            job = take()

    def take() -> tuple[int, Callable] | None:
        try:
            return None if failed.is_set() else waiting.popleft()
        except IndexError:
            return None

    try:
        with ThreadPoolExecutor(workers - 1) as pool:
            try:
                first = take()
                others = [pool.submit(work, take(), stop_if_failed) for _ in range(workers - 1)]
                work(first, progress)
                for other in others:
                    other.result()
            except BaseException:
                failed.set()
                raise
    finally:
        torch.set_num_threads(threads)
    return [results[number] for number in range(len(tasks))]
