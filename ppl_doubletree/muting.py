"""Silencing warnings in one thread.

`warnings.catch_warnings` replaces the filters of the whole process and later puts back those that it found. In
threads, it hides the others' warnings, and can leave its own filter behind for good.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_MUTED: ContextVar[tuple[Any, ...]] = ContextVar("muted", default=())


class _OnlyHere(type):
    """A stand-in for a category of warnings, which matches it only in the thread that muted it."""

    category: type[Warning]

    def __subclasscheck__(cls, other: type) -> bool:
        return cls in _MUTED.get() and issubclass(other, cls.category)


@contextmanager
def muted(category: type[Warning] = Warning, message: str = "") -> Iterator[None]:
    """Ignore this thread's warnings of a category, or only those whose start matches the pattern `message`."""
    here: Any = _OnlyHere("Muted", (Warning,), {"category": category, "whole": not message})
    token = _MUTED.set((*_MUTED.get(), here))
    warnings.filterwarnings("ignore", message, here)
    try:
        yield
    finally:
        _MUTED.reset(token)
        filters: Any = warnings.filters
        with suppress(StopIteration, ValueError):  # another thread's `catch_warnings` may have dropped it
            filters.remove(next(entry for entry in [*filters] if entry[2] is here))


def warn(warning: Warning, stacklevel: int) -> None:
    """As `warnings.warn`, but a muted warning stays muted even if another thread has since changed the filters."""
    if not any(here.whole and isinstance(warning, here.category) for here in _MUTED.get()):
        warnings.warn(warning, stacklevel=stacklevel + 1)
