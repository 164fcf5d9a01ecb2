import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pytest

from ppl_doubletree import InputError
from ppl_doubletree.results.output_folder import OutputFolder

NAMES = ("a.csv", "b.csv", "optional.csv")
EARLIER = {"a.csv": "old", "b.csv": "old", "optional.csv": "old", "mine.txt": "old"}
LATER = {"a.csv": "new", "b.csv": "new", "mine.txt": "old"}


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    for name, text in EARLIER.items():
        (tmp_path / "out" / name).write_text(text)
    return tmp_path / "out"


def contents(folder):
    return {path.name: path.read_text() if path.is_file() else contents(path) for path in folder.iterdir()}


def run(out, then=None):
    with OutputFolder(out, NAMES) as folder:
        for name in NAMES[:2]:
            folder.path(name).write_text("new")
        if then:
            raise then
    return folder


def before_move(monkeypatch, number, action):
    real, calls = os.replace, []

    def replace(source, target):
        calls.append(source)
        if len(calls) == number + 1:
            action(source)
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)


def test_success_replaces_results_and_removes_stale_ones(out):
    assert run(out).written == (out / "a.csv", out / "b.csv")
    assert contents(out) == LATER


@pytest.mark.parametrize("error", [RuntimeError(), KeyboardInterrupt(), FileNotFoundError(2, "gone", "input.csv")])
def test_a_failed_run_changes_nothing(out, error):
    for folder in (out, out / "new" / "deeper"):
        with pytest.raises(type(error)):
            run(folder, then=error)
    assert contents(out) == EARLIER


def test_a_full_disk_is_explained(out):
    with pytest.raises(InputError, match="free space"):
        run(out, then=OSError(errno.ENOSPC, "No space left on device"))
    assert contents(out) == EARLIER


@pytest.mark.parametrize("move", range(5))
def test_a_file_locked_during_the_run_loses_neither_run(out, monkeypatch, move):
    def locked(source):
        visible = {text for name, text in contents(out).items() if name in NAMES}
        assert visible != {"old", "new"}, "a kill at this moment would mix two runs"
        raise PermissionError(errno.EACCES, "Permission denied", str(source))

    before_move(monkeypatch, move, locked)
    with pytest.raises(InputError, match="Excel") as raised:
        run(out)
    (kept,) = out.glob(".*")
    assert str(kept) in str(raised.value)
    assert contents(out) == {**EARLIER, kept.name: {"a.csv": "new", "b.csv": "new"}}


def test_ctrl_c_waits_for_the_last_move(out, monkeypatch):
    before_move(monkeypatch, 2, lambda _: signal.raise_signal(signal.SIGINT))
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(out)
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert contents(out) == LATER


@pytest.mark.parametrize("link", [None, os.link, os.symlink])
def test_an_input_is_refused_on_entry(out, link):
    source = out / ".." / "out" / "optional.csv"
    if link:
        link(source, out.parent / "deaths.csv")
        source = out.parent / "deaths.csv"
    with pytest.raises(InputError, match="would be overwritten"):
        OutputFolder(out, NAMES, [None, out / "absent.csv", source]).__enter__()
    assert contents(out) == EARLIER


def test_a_link_among_the_results_is_not_written_through(out):
    (out / "a.csv").unlink()
    (out / "a.csv").symlink_to(out / "mine.txt")
    run(out)
    assert contents(out) == LATER


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")
def test_a_private_result_stays_private(out):
    (out / "a.csv").chmod(0o600)
    run(out)
    assert (out / "a.csv").stat().st_mode & 0o777 == 0o600


def test_unusable_places_are_refused_on_entry(out):
    (out / "sub" / "a.csv").mkdir(parents=True)
    for place, words in {"mine.txt": "is a file", "mine.txt/below": "cannot be written", "sub": "is a folder"}.items():
        with pytest.raises(InputError, match=words):
            OutputFolder(out / place, NAMES).__enter__()


@pytest.mark.parametrize(("owner", "name", "words"), [(Path, "mkdir", "permissions"), (os, "open", "Excel")])
def test_a_denied_folder_or_file_is_refused_on_entry(out, monkeypatch, owner, name, words):
    real = getattr(owner, name)

    def denied(path, *arguments, **options):
        if owner is Path or Path(path).name == "b.csv":
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path, *arguments, **options)

    monkeypatch.setattr(owner, name, denied)
    with pytest.raises(InputError, match=words):
        OutputFolder(out, NAMES).__enter__()


def test_a_second_run_is_refused_until_the_first_ends(tmp_path):
    out = tmp_path / "out"
    second = OutputFolder(out, NAMES)
    with OutputFolder(out, NAMES) as first:
        for _ in range(2):
            with pytest.raises(InputError, match="another run is writing"):
                second.__enter__()
        first.path("a.csv").write_text("first")
    assert contents(out) == {"a.csv": "first"}
    with pytest.raises(RuntimeError):
        run(out, then=RuntimeError())
    assert run(out).written


def test_runs_that_race_never_mix_their_files(tmp_path):
    def race(out, text, start):
        start.wait()
        try:
            with OutputFolder(out, NAMES) as folder:
                for name in NAMES:
                    folder.path(name).write_text(text)
        except InputError as error:
            assert "another run" in str(error)
            return None
        return text

    with ThreadPoolExecutor(2) as pool:
        for trial in range(60):
            out = tmp_path / str(trial)
            succeeded = set(pool.map(race, [out] * 2, "xy", [Barrier(2)] * 2))
            assert contents(out) in [dict.fromkeys(NAMES, text) for text in succeeded]


def test_a_killed_run_leaves_no_lock(out):
    code = (
        "import sys; from ppl_doubletree.results.output_folder import OutputFolder; "
        "OutputFolder(sys.argv[1], ['a.csv']).__enter__(); print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", code, out], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match="another run"):
            run(out)
        other.kill()
    assert contents(out) == EARLIER
    run(out)
    assert contents(out) == LATER


def test_a_tilde_is_the_home_folder(out, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(out.parent))
    with pytest.raises(InputError, match="would be overwritten"):
        OutputFolder(out, NAMES, ["~/out/a.csv"]).__enter__()
    run("~/out")
    assert contents(out) == LATER


def test_an_undeclared_name_is_refused(out):
    with pytest.raises(ValueError, match="not declared"):
        OutputFolder(out, NAMES).path("mine.txt")
