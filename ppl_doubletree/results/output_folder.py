"""A folder of results whose files are replaced together, or not at all."""

from __future__ import annotations

import errno
import logging
import os
import shutil
import signal
import sys
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path

from ppl_doubletree.errors import InputError

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class OutputFolder:
    """Enter it before the work starts, and write each file to `path(name)`.

    `names` are all the files that the run may write. If the block succeeds, the new files take the place of the
    earlier ones, and an earlier one with no successor is removed, so that two runs never mix. Other files stay.
    `written` then lists the new files. While the block runs, no other run can enter the folder.
    """

    def __init__(
        self, out: str | PathLike[str], names: Iterable[str], inputs: Iterable[str | PathLike[str] | None] = ()
    ) -> None:
        self.out, self.names = Path(out).expanduser(), tuple(dict.fromkeys(names))
        self.written: tuple[Path, ...] = ()
        self._inputs = [Path(path).expanduser() for path in inputs if path is not None]
        self._run = run = uuid.uuid4().hex[:8]
        self._staging, self._earlier = self.out / f".new-{run}", self.out / f".earlier-{run}"
        self._created: list[Path] = []
        self._kept: str | None = None
        self._lock: int | None = None

    def __enter__(self) -> OutputFolder:
        try:
            self._created = [folder for folder in (self.out, *self.out.parents) if not folder.exists()]
            if self.out.exists() and not self.out.is_dir():
                raise InputError(f"{self.out}: this is a file, and results go in a folder. Choose another --out.")
            self._lock = _lock_folder(self.out)
            # A trial, taken away at once, so that a run killed during its fit leaves nothing behind.
            self._staging.mkdir(parents=True)
            (self._staging / "trial").write_bytes(b"trial")
            shutil.rmtree(self._staging)
            self._check_targets()
        except BlockingIOError:
            raise InputError(
                f"{self.out}: another run is writing its results in this folder. Wait for it, or choose another --out."
            ) from None
        except BaseException as error:
            self._discard()
            if isinstance(error, OSError):
                raise self._unwritable(error) from error
            raise
        return self

    def path(self, name: str) -> Path:
        """Where to write the file `name` for now."""
        if name not in self.names:
            raise ValueError(f"{name!r} was not declared, so it was not checked against the inputs.")
        self._staging.mkdir(parents=True, exist_ok=True)
        return self._staging / name

    def keep(self, name: str) -> None:
        """Keep the finished file `name` even if the run fails, under a name of its own beside the earlier results."""
        self._kept = name

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            if error is None:
                self._publish()
            else:
                self._fail(error)
        finally:
            self._unlock()

    def _fail(self, error: BaseException) -> None:
        """Tidy up, and raise a clear error in place of one that the machine caused."""
        kept = self._rescue()
        self._discard()
        if isinstance(error, OSError) and (
            error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or self._staging.name in str(error.filename)
        ):
            raise InputError(f"{self._unwritable(error)}{kept}") from error
        if isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and "allocate memory" in str(error)):
            raise InputError(
                f"The run ran out of memory. Allow it more, or use fewer classes, restarts, domains or deaths.{kept}"
            ) from error
        if kept:
            logging.getLogger(__name__).warning("The run stopped before all its results were written.%s", kept)

    def _rescue(self) -> str:
        """Move the file to be kept out of harm's way, and say where it is."""
        if self._kept is None:
            return ""
        place = self.out / f"rescued-{self._run}-{self._kept}"
        try:
            (self._staging / self._kept).rename(place)
        except OSError:
            return ""
        return f" The finished fit is whole, in {place}: ppl_doubletree.load opens it."

    def _check_targets(self) -> None:
        for target in (self.out / name for name in self.names):
            if target.is_dir():
                raise InputError(f"{target}: this is a folder, where a result must go. Move it or change --out.")
            if not target.exists():
                continue
            for source in self._inputs:
                if os.path.exists(source) and target.samefile(source):
                    raise InputError(f"{source}: this input would be overwritten by {target}. Choose another --out.")
            try:
                os.close(os.open(target, os.O_RDWR))
            except OSError as error:
                raise InputError(
                    f"{target}: cannot be replaced ({error.strerror}). "
                    "Close it if it is open in Excel or another program, or choose another --out."
                ) from error

    def _publish(self) -> None:
        staged = [name for name in self.names if (self._staging / name).is_file()]
        earlier = [name for name in self.names if os.path.lexists(self.out / name) and not (self.out / name).is_dir()]
        try:
            for name in staged:
                with (self._staging / name).open("rb+") as file:
                    os.fsync(file.fileno())
                with suppress(OSError):  # a result that its owner made private stays private
                    shutil.copymode(self.out / name, self._staging / name)
        except BaseException as error:
            self._fail(error)
            raise
        # Every earlier file leaves before any new one arrives: not even a power cut can mix them.
        moves = [(self.out / name, self._earlier / name) for name in earlier]
        moves += [(self._staging / name, self.out / name) for name in staged]
        with _stop_signals_held():
            try:
                self._earlier.mkdir()
                _move_all(moves)
            except OSError as error:
                with suppress(OSError):
                    self._earlier.rmdir()
                where = f"are in {self._earlier}" if self._earlier.exists() else "are unchanged"
                raise InputError(
                    f"{error.filename or self.out}: cannot be replaced ({error.strerror}). Close it if it is open in "
                    f"Excel or another program. The earlier results {where}, and the new ones are in {self._staging}."
                ) from error
            self.written = tuple(self.out / name for name in staged)
            for folder in (self._earlier, self._staging):
                shutil.rmtree(folder, ignore_errors=True)

    def _discard(self) -> None:
        shutil.rmtree(self._staging, ignore_errors=True)
        if os.name == "nt":  # where the lock is a file in the folder
            self._unlock()
        for folder in self._created:
            with suppress(OSError):
                folder.rmdir()
        self._unlock()

    def _unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(
            f"{self.out}: results cannot be written in this folder ({error.strerror or error}). "
            "Check its permissions and free space, or choose another --out."
        )


def _lock_folder(folder: Path) -> int:
    """Make the folder and lock it, or raise BlockingIOError. Closing the descriptor that is returned unlocks it.

    The lock ends with the process, however that ends, and leaves no file.
    """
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


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move, or undo those made."""
    done = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.replace(target, source)
        raise


@contextmanager
def _stop_signals_held() -> Iterator[None]:
    """Put off Ctrl-C and its kin until the block ends. Only the main thread receives them."""
    received: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in _STOP_SIGNALS:
            if signal.getsignal(number) is not None:
                handlers[number] = signal.signal(number, lambda caught, _: received.append(caught))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in received[:1]:
            signal.raise_signal(caught)
