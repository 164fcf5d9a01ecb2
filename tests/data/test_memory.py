"""The memory guard under each kind of limit."""

import os
import sys

import psutil
import pytest

from ppl_doubletree import InputError
from ppl_doubletree.data import memory
from ppl_doubletree.data.limits import check_memory

GB = 2**30


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("name", "used", "flag"), [("RLIMIT_AS", "vms", "-v"), ("RLIMIT_DATA", "data", "-d")])
def test_ulimit_counts_what_the_process_already_holds(name, used, flag):
    import resource

    kind = getattr(resource, name)
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), used) + GB, before[1]))
    try:
        check_memory(0.9 * GB, "")
        with pytest.raises(InputError, match=f"1.1 GB of memory, and ulimit {flag} leaves"):
            check_memory(1.1 * GB, "")
    finally:
        resource.setrlimit(kind, before)


@pytest.mark.parametrize(
    ("groups", "limited"),
    [
        ("0::/", "memory.max"),
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("5:cpu:/other\n4:memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("4:memory:/docker/not-mounted-inside", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_containers_limit_is_found_at_any_level(tmp_path, monkeypatch, groups, limited):
    files = {"groups": groups, "slurm/job_7/step_0/memory.max": "max", "other/memory.max": 1}
    for name, text in (files | {limited: psutil.Process().memory_info().rss + GB}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "groups")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    check_memory(0.9 * GB, "")
    with pytest.raises(InputError, match="container or job leaves"):
        check_memory(1.1 * GB, "")


def test_the_machines_memory_is_known_without_linuxs_files(tmp_path, monkeypatch):
    total = psutil.virtual_memory().total
    for name in ("_OWN_GROUPS", "_GROUPS"):
        monkeypatch.setattr(memory, name, tmp_path / "absent")
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert list(memory.allowances()) == [(total, "this machine has")]
