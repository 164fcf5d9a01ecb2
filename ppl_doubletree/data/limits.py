"""The largest problems that the package accepts."""

import os
from contextlib import suppress
from pathlib import Path

from ppl_doubletree.errors import InputError

MAX_MEMORY_BYTES = 64 * 2**30
LIMITS = {
    "deaths": 10_000_000,
    "symptoms": 10_000,
    "causes": 1_000,
    "domains": 2_000,
    "tree nodes": 10_000,
    "edges from the root to a leaf": 200,
}
_REMEDIES = {
    "deaths": "Fit on a sample, and give the rest to `predict` in parts.",
    "symptoms": "Check that each row is a death and each column a symptom.",
    "causes": "Check that the cause column holds causes (--cause-column), or merge rare ones.",
    "domains": "Check that the domain column holds sites (--domain-column), or merge small ones.",
    "tree nodes": "Check that this is a tree of domains or causes.",
    "edges from the root to a leaf": "Merge some of the tree's inner nodes.",
}
_CONTAINER_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_count(what: str, count: int, source: str = "") -> None:
    """Refuse more of `what`, a key of `LIMITS`, than the package accepts."""
    if count > LIMITS[what]:
        raise InputError(
            f"{source or 'The input'} has at least {count:,} {what}, and the limit is {LIMITS[what]:,}. "
            f"{_REMEDIES[what]}"
        )


def _machine_memory() -> float:
    """The bytes of physical memory, or the container's share of them; infinite where the system does not say."""
    sizes = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in _CONTAINER_LIMIT_FILES:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(name).read_text()))
    return min(size for size in sizes if size > 0)


def check_memory(estimate: float, remedy: str) -> None:
    """Refuse work whose estimated memory, in bytes, is past the limit or past what this machine has."""
    machine = _machine_memory()
    if estimate > min(machine, MAX_MEMORY_BYTES):
        bound = "this machine has" if machine < MAX_MEMORY_BYTES else "the limit is"
        raise InputError(
            f"This needs about {estimate / 2**30:,.1f} GB of memory, and {bound} "
            f"{min(machine, MAX_MEMORY_BYTES) / 2**30:,.1f} GB. {remedy}"
        )
