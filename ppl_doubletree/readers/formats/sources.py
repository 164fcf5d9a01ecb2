"""Opening a file, with any compression undone."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import IO, Any

from ppl_doubletree.data.matching import clip, listing
from ppl_doubletree.errors import InputError

FilePath = str | PathLike[str]

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@contextmanager
def reading(path: FilePath, errors: tuple[type[Exception], ...] = _READ_ERRORS) -> Iterator[None]:
    """Report a file that is damaged or locked as bad input."""
    try:
        yield
    except (InputError, MemoryError, ImportError):  # the last is a fault of the installed libraries
        raise
    except errors as error:
        reason = clip(getattr(error, "strerror", None) or str(error) or type(error).__name__, 120)
        raise InputError(f"{path} cannot be read ({reason}). Check that it is whole and open to you.") from error


@dataclass(frozen=True)
class Source:
    """A file that can be read more than once, with any compression undone."""

    name: str
    open: Callable[[], IO[bytes]]

    @classmethod
    def at(cls, path: FilePath) -> "Source":
        """Open a file, a pipe, or the only file in a zip archive."""
        if not isinstance(path, str | PathLike):
            raise InputError(f"Expected the name of a file, as text or as a path, not {type(path).__name__}.")
        name, file = str(path), Path(path).expanduser()
        if not file.exists():
            raise InputError(f"There is no file {name}. Check the name and the folder.")
        if file.is_dir():
            raise InputError(f"{name} is a folder. Name the files in it.")
        target = file if file.is_file() else file.read_bytes()

        def raw() -> Any:
            return target if isinstance(target, Path) else io.BytesIO(target)

        plain = cls(name, lambda: target.open("rb") if isinstance(target, Path) else raw())
        start = plain.start()
        for magic, unpack in _COMPRESSIONS.items():
            if re.match(magic, start):
                return cls(name, lambda: unpack(raw()))  # noqa: B023
        if start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(raw()) as archive:
                members = [entry for entry in archive.namelist() if not re.search(r"^__MACOSX/|/$", entry)]
            if len(members) == 1:
                return cls(name, lambda: zipfile.ZipFile(raw()).open(members[0]))
            if "[Content_Types].xml" not in members:
                raise InputError(
                    f"{name} is an archive of {listing(members, 3)}. Unpack it, or save it as xlsx or CSV."
                )
        return plain

    def start(self, size: int = 4096) -> bytes:
        """The first bytes."""
        with self.open() as stream:
            return stream.read(size)

    def in_memory(self) -> io.BytesIO:
        """All the bytes."""
        return io.BytesIO(self.start(-1))
