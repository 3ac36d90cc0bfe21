"""Bytes from a path or a stream, decompressed, with progress."""

import bz2
import gzip
import io
import lzma
import os
import re
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, Any

from jaxel.display.progress import Advance, progress
from jaxel.errors import InputError

BLOCK_BYTES = 1 << 18
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


class _Peeked:
    """A stream whose first block can be looked at, even if it is a pipe."""

    def __init__(self, stream: Any, advance: Advance = lambda amount: None) -> None:
        self._stream, self._advance = stream, advance
        self.head = self._fill(BLOCK_BYTES)
        self._unread = io.BytesIO(self.head)

    def _fill(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size and (part := self._stream.read(size - len(data))):
            data += part.encode(errors="surrogateescape") if isinstance(part, str) else part
        return bytes(data)

    def read(self, size: int) -> bytes:
        data = self._unread.read(size) or self._fill(size)
        self._advance(len(data))
        return data


class Source:
    """An open file or stream. `size` is given for a regular file, which can be read again."""

    def __init__(self, stream: Any, name: str, size: int | None, advance: Advance) -> None:
        self.name, self._file, self._size, self._advance = name, stream, size, advance
        with self._reading():
            self._bytes = _Peeked(stream, advance)
            for magic, decompress in _DECOMPRESSORS.items():
                if re.match(magic, self._bytes.head):
                    self._bytes, self._size = _Peeked(decompress(self._bytes)), None
                    break
        self.head = self._bytes.head

    def blocks(self) -> Iterator[bytes]:
        with self._reading():
            while block := self._bytes.read(BLOCK_BYTES):
                yield block

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """The content as a file, for formats that keep their index at the end."""
        if self._size is not None:
            self._file.seek(0)
            yield self._file
            return
        with tempfile.TemporaryFile() as copy:
            copy.writelines(self.blocks())
            copy.seek(0)
            yield copy

    def advance_share(self, share: float) -> None:
        """Report progress through the file that `seekable` gave."""
        self._advance(share * (self._size or 0))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
            raise InputError(
                f"{self.name} is a compressed file that is cut off or damaged ({error}). "
                "Copy it again, or decompress what is left and read that."
            ) from None
        except UnicodeError as error:
            raise InputError(
                f"{self.name} cannot be decoded ({error}). Open it in binary mode."
            ) from None
        except (OSError, ValueError) as error:
            raise InputError(f"{self.name} cannot be read: {error}.") from None


def name_of(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fsdecode(source)
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "the stream"


def rewinder(source: Any) -> Callable[[], object] | None:
    """What prepares a source to be read once more, or None for a pipe."""
    if isinstance(source, str | os.PathLike):
        path = os.path.expanduser(source)
        return (
            (lambda: None)
            if path != "-" and (os.path.isfile(path) or os.path.isdir(path))
            else None
        )
    if not callable(getattr(type(source), "read", None)):
        return lambda: None
    try:
        return partial(source.seek, source.tell()) if source.seekable() else None
    except (AttributeError, OSError, ValueError):
        return None


@contextmanager
def open_source(source: Any, show_progress: bool) -> Iterator[Source]:
    """Open a path, `-` or a stream. A caller's stream is left open."""
    name, size = name_of(source), None
    with ExitStack() as stack:
        if source == "-":
            if sys.stdin is None:
                raise InputError("Standard input is closed. Pipe the log in, or give its path.")
            stream = getattr(sys.stdin, "buffer", sys.stdin)
        elif isinstance(source, str | os.PathLike):
            try:
                stream = stack.enter_context(open(os.path.expanduser(source), "rb"))
            except (OSError, ValueError) as error:
                cause = getattr(error, "strerror", None) or error
                raise InputError(
                    f"Cannot open {name[:500]!r}: {cause}. Give the path of a log file."
                ) from None
            status = os.fstat(stream.fileno())
            size = status.st_size if stat.S_ISREG(status.st_mode) else None
        else:
            stream = source
        advance = stack.enter_context(
            progress(f"Reading {os.path.basename(name)}", size, unit="B", show=show_progress)
        )
        yield Source(stream, name, size, advance)
