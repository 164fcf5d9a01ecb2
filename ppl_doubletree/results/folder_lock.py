"""A lock on a folder that ends with the process, however that ends, and leaves no file."""

import os
import sys
from pathlib import Path


def lock(folder: Path) -> int:
    """Make the folder and lock it, or raise BlockingIOError. Closing the descriptor that is returned unlocks it."""
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        if sys.platform == "win32":
            try:  # Windows cannot open a folder, but deletes such a file with its last handle.
                return os.open(folder / ".lock", os.O_CREAT | os.O_EXCL | os.O_RDWR | os.O_TEMPORARY)
            except FileExistsError as error:
                raise BlockingIOError from error
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise
        except OSError:
            return descriptor  # This file system has no locks, which is no reason to refuse the run.
        # A run that fails removes the folder that it made, and may have done so just before the lock was taken.
        if folder.exists() and os.path.samestat(os.fstat(descriptor), folder.stat()):
            return descriptor
        os.close(descriptor)
