"""Finding damage in a saved fit before HDF5, which can hang or crash on it, is given the file.

The seal is a line after the end of the HDF5 data, where netCDF readers do not look, with the SHA-256 of all before it.
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path
from typing import BinaryIO

from ppl_doubletree.results import hdf5_probe

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MARK = b"\nppl-doubletree sha256 "
_LENGTH = len(_MARK) + 64 + 1
_FLAGS = slice(20, 24)  # in a superblock of version 0. HDF5 sets them while it has the file open to write
_CHUNK = 2**22
_PROBE_SECONDS, _PROBE_BYTES_A_SECOND = 3.0, 5e6


def seal_of(content: bytes | memoryview) -> bytes:
    """What to write after `content`."""
    return _line(hashlib.sha256(content).hexdigest())


def verify(file: BinaryIO) -> None:
    """Raise ValueError unless HDF5 can safely be given this open, unbuffered file."""
    if file.read(len(_HDF5)) != _HDF5:
        raise ValueError("it does not start as a netCDF-4 file does")
    size = file.seek(0, os.SEEK_END)
    left = file.seek(max(size - _LENGTH, 0))
    seal = file.read()
    file.seek(0)
    if seal.startswith(_MARK):
        head = bytearray(file.read(_FLAGS.stop))
        if head[len(_HDF5)] == 0:
            head[_FLAGS] = bytes(4)
        digest, left = hashlib.sha256(head), max(left - len(head), 0)
        while chunk := file.read(min(left, _CHUNK)):
            digest.update(chunk)
            left -= len(chunk)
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
            [sys.executable, "-P", hdf5_probe.__file__, str(seconds)],
            stdin=file,
            capture_output=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path)))},
        )
    except OSError:
        return  # A process that cannot start says nothing against the file.
    if probe.returncode and hdf5_probe.STARTED.encode() in probe.stdout:
        raise ValueError("HDF5 cannot read it through")
