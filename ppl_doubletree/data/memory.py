"""How much more memory this process may take."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def allowances() -> Iterator[tuple[float, str]]:
    """Each bound in bytes, with the words that lead up to it in a message."""
    yield psutil.virtual_memory().total, "this machine has"
    used = psutil.Process().memory_info()
    for limit in _group_limits():
        yield max(limit - used.rss, 0), "the memory limit of this container or job leaves"
    if sys.platform != "win32":
        import resource

        kinds = [(resource.RLIMIT_AS, used.vms, "-v"), (resource.RLIMIT_DATA, getattr(used, "data", 0), "-d")]
        for kind, taken, flag in kinds:
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - taken, 0), f"ulimit {flag} leaves"


def _group_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it, as Docker, Slurm and systemd set them."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        lines = []
    for line in dict.fromkeys([*lines, "0::/", "0:memory:/"]):
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top, file = (_GROUPS / "memory", "memory.limit_in_bytes") if controllers else (_GROUPS, "memory.max")
        group = PurePosixPath(name.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such group here, or the word "max"
                yield int((top / folder / file).read_text())
