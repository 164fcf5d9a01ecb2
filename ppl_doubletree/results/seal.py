"""Finding damage in a saved fit before HDF5, which can hang or crash on it, is given the file.

The seal is a line after the end of the HDF5 data, where netCDF readers do not look, with the SHA-256 of all before it.
"""

import faulthandler
import hashlib
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any, BinaryIO

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MARK = b"\nppl-doubletree sha256 "
_LENGTH = len(_MARK) + 64 + 1
_FLAGS = slice(20, 24)  # in a superblock of version 0. HDF5 sets them while it has the file open to write
_STARTED = "started"
_PROBE_SECONDS, _PROBE_BYTES_A_SECOND = 3.0, 5e6


def seal_of(content: bytes | memoryview) -> bytes:
    """What to write after `content`."""
    return _line(hashlib.sha256(content).hexdigest())


def verify(file: BinaryIO) -> None:
    """Raise ValueError unless HDF5 can safely be given this open, unbuffered file."""
    if file.read(len(_HDF5)) != _HDF5:
        raise ValueError("it does not start as a netCDF-4 file does")
    size = file.seek(0, os.SEEK_END)
    end = file.seek(max(size - _LENGTH, 0))
    seal = file.read()
    file.seek(0)
    if seal.startswith(_MARK):
        head = bytearray(file.read(_FLAGS.stop))
        if head[len(_HDF5)] == 0:
            head[_FLAGS] = bytes(4)
        digest = hashlib.sha256(head)
        while chunk := file.read(min(max(end - file.tell(), 0), 2**22)):
            digest.update(chunk)
        if seal != _line(digest.hexdigest()):
            raise ValueError("its checksum does not match")
    else:
        _probe(file, _PROBE_SECONDS + size / _PROBE_BYTES_A_SECOND)
    file.seek(0)


def is_being_written(path: Path) -> bool:
    """Whether another program holds the lock that HDF5 takes to write. Windows refuses to read such a file at all."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _line(digest: str) -> bytes:
    return _MARK + digest.encode() + b"\n"


def _probe(file: BinaryIO, seconds: float) -> None:
    """Have another process read a file that has no seal: one of format 1, or one cut short or rewritten."""
    try:
        probe = subprocess.run(
            [sys.executable, "-P", __file__, str(seconds)],
            stdin=file,
            capture_output=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path)))},
        )
    except OSError:
        return  # A process that cannot start says nothing against the file.
    if probe.returncode and _STARTED.encode() in probe.stdout:
        raise ValueError("HDF5 cannot read it through")


def _read_through(seconds: float) -> None:
    """That process. HDF5 can loop for ever on a damaged file, where Python's signal handlers cannot run."""
    import h5py

    def read(name: str, item: Any) -> None:
        dict(item.attrs)
        if hasattr(item, "dtype"):
            _ = item[()], item.fillvalue

    print(_STARTED, flush=True)
    if hasattr(signal, "setitimer"):  # processor time, so that a busy machine or a slow disk is not taken for damage
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_PROF, seconds)
    else:
        faulthandler.dump_traceback_later(6 * seconds, exit=True)
    with h5py.File(sys.stdin.buffer, "r") as file:
        read("/", file)
        file.visititems(read)


if __name__ == "__main__":
    _read_through(float(sys.argv[1]))
