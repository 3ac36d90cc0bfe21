"""Numbered lines from bytes, whatever their encoding and line ends."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxel.errors import InputError
from jaxel.readers.chunks import Account
from jaxel.readers.source import Source

MAX_LINE = 1 << 24

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a]")


class Block(NamedTuple):
    """Whole lines, without their line ends."""

    start: int  # the number of the first line, from 1
    lines: list[str]
    last: bool = False
    open_end: int | None = None  # the number of a final line that has no line end


def read_blocks(source: Source, account: Account) -> Iterator[Block]:
    """At least one block. The final one is marked."""
    start, rest, held = 1, "", None
    for text in _decoded(source):
        lines = (rest + text).split("\n")
        if len(lines[0]) > MAX_LINE:  # the others lie within one piece, which is far shorter
            raise too_long(account, start)
        rest = lines.pop()
        if lines:
            if held:
                yield held
            held = Block(start, lines)
            start += len(lines)
    held = held or Block(1, [])
    if rest:
        held = Block(held.start, [*held.lines, rest], open_end=start)
    yield held._replace(last=True)


def too_long(account: Account, line: int) -> InputError:
    return account.error(
        line,
        f"this line is longer than the limit of {MAX_LINE:,} characters. "
        "Write one event a line, and check that every quote is closed.",
    )


def _decoded(source: Source) -> Iterator[str]:
    encoding = _encoding(source.head)
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(encoding)(errors), translate=True
    )
    sample = source.head[:4096].decode(encoding, "replace")
    if len(_CONTROL.findall(sample)) > 8 + len(sample) / 20:
        raise InputError(
            f"{source.name} is not text, Parquet or xlsx. Export the log as CSV or JSON Lines."
        )
    for block in source.blocks():
        yield _tidy(decoder.decode(block))
    yield _tidy(decoder.decode(b"", final=True))


def _tidy(text: str) -> str:
    """Bytes that are not UTF-8 are Windows-1252. Joined files have a byte-order mark each."""
    if text.isascii():
        return text
    return _NOT_UTF8.sub(lambda byte: _WINDOWS_1252[byte[0]], text).replace("\ufeff", "")


def _encoding(head: bytes) -> str:
    for marks, encoding in _MARKS:
        if head.startswith(marks):
            return encoding
    sample = head[:4096]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if abs(even - odd) > len(sample) / 4:  # the high bytes of Latin text in UTF-16
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
