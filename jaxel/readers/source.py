"""Read bytes and numbered lines from a path or a stream, detecting compression and encoding."""

import io
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, NamedTuple

from charset_normalizer import from_bytes
from xopen import xopen

from jaxel.display.progress import Advance, progress
from jaxel.errors import InputError

BLOCK_SIZE = 1 << 20
MAX_LINE = 1 << 24
_HEAD_BYTES = 1 << 16
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


class Block(NamedTuple):
    """A stretch of a file's text, made of whole lines that each end in a line feed."""

    start: int  # the number of the first line, from 1
    text: str
    last: bool = False
    # If the file ends without a line end, and so may be cut off, the number of its last line.
    open_end: int | None = None

    def lines(self, most: int = -1) -> list[str]:
        return self.text.split("\n", most)[:-1]

    def below(self, count: int) -> "Block":
        """This block without its first `count` lines."""
        return self._replace(start=self.start + count, text=self.text.split("\n", count)[-1])


class _Bytes(io.RawIOBase):
    """Wraps a text or binary stream as a binary one.

    Each read fills its buffer unless the stream ends. One `peek` therefore returns the whole head
    of the file, even from a pipe that delivers a little at a time.
    """

    def __init__(self, stream: Any, name: str, advance: Advance = lambda amount: None) -> None:
        self._stream, self._name, self._advance, self._unread = stream, name, advance, bytearray()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            while len(self._unread) < len(buffer) and (part := self._stream.read(len(buffer))):
                self._unread += part.encode(errors="replace") if isinstance(part, str) else part
        except InputError:
            raise
        except UnicodeError as error:
            raise InputError(
                f"{self._name} cannot be decoded ({error}). Open it as bytes."
            ) from None
        except Exception as error:  # each decompressor has errors of its own
            raise InputError(
                f"{self._name} cannot be read, or is a compressed file that is cut off or damaged "
                f"({error}). Copy it again."
            ) from None
        size = min(len(buffer), len(self._unread))
        buffer[:size], self._unread = self._unread[:size], self._unread[size:]
        self._advance(size)
        return size


class Source:
    """An open file or stream, decompressed. `head` holds its first bytes, to detect the format.

    `is_file` says that `stream` is a file on disk, which can be read again from its start.
    """

    def __init__(self, stream: Any, name: str, is_file: bool, advance: Advance) -> None:
        packed = io.BufferedReader(_Bytes(stream, name, advance), _HEAD_BYTES)
        unpacked = xopen(packed, "rb", threads=0)
        self._file = io.BufferedReader(_Bytes(unpacked, name), _HEAD_BYTES)
        self._plain = stream if is_file and unpacked is packed else None
        self.name, self.head = name, self._file.peek()

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """The content as a seekable file, since Parquet and xlsx keep their index at the end."""
        if self._plain:
            yield self._plain
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(self._file, copy)
            yield copy

    def blocks(self) -> Iterator[Block]:
        """Yield the decoded text as one `Block` or more. The final one has `last` set."""
        # Bytes that do not fit the encoding become escapes, so that different words stay different.
        file = io.TextIOWrapper(self._file, self._encoding(), "backslashreplace")
        start, text, last = 1, file.read(BLOCK_SIZE), False
        while not last:
            text += file.readline(MAX_LINE + 1)
            lines, is_open = text.count("\n"), text[-1:] not in "\n"
            if len(text) - text.rfind("\n", 0, -1) > MAX_LINE + 2:
                raise too_long(self.name, start + lines - (not is_open))
            following = file.read(BLOCK_SIZE)
            # Remove every byte-order mark: a log made by joining files has one from each.
            text, last = text.replace("\ufeff", "") + "\n" * is_open, not following
            yield Block(start, text, last, start + lines if is_open else None)
            start, text = start + lines, following

    def _encoding(self) -> str:
        head = self.head
        # The head may end inside a character, which would rule out the right encoding.
        if len(head) == _HEAD_BYTES:
            head = head if b"\0" in head else head.rstrip(bytes(range(128, 256)))
        fitting = from_bytes(head, cp_isolation=_ENCODINGS, threshold=0.9)
        if not fitting:
            raise InputError(
                f"{self.name} is not text, Parquet or xlsx. Export the log as CSV or JSON Lines."
            )
        # Text that is valid UTF-8 is all but never meant as anything else.
        return min(fitting, key=lambda match: match.encoding != "utf_8").encoding


def too_long(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line}: this line is longer than the limit of {MAX_LINE:,} characters. "
        "Write one event a line, and check that every quote is closed."
    )


@contextmanager
def open_source(source: Any, show_progress: bool) -> Iterator[Source]:
    """Open a path, `-` or a stream. A caller's stream is left open."""
    size, name = None, getattr(source, "name", None)
    with ExitStack() as stack:
        if source == "-":
            if sys.stdin is None:
                raise InputError("Standard input is closed. Pipe the log in, or give its path.")
            stream, name = getattr(sys.stdin, "buffer", sys.stdin), "standard input"
        elif isinstance(source, str | os.PathLike):
            name = os.fsdecode(source)
            try:
                stream = stack.enter_context(open(os.path.expanduser(source), "rb"))
            except (OSError, ValueError) as error:
                cause = getattr(error, "strerror", None) or error
                raise InputError(
                    f"Cannot open {name[:500]!r}: {cause}. Give the path of a log file."
                ) from None
            size = os.fstat(stream.fileno()).st_size or None
        else:
            stream, name = source, name if isinstance(name, str) else "the stream"
        title = f"Reading {os.path.basename(name)}"
        advance = stack.enter_context(progress(title, size, unit="B", show=show_progress))
        yield Source(stream, name, bool(size), advance)
