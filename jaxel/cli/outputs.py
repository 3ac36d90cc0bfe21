"""Where a command writes. Paths are checked first, so that no result or input is lost."""

import os
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from jaxel.display.tables import printable
from jaxel.errors import InputError


def tell(kind: str, message: object) -> None:
    """Print one line on standard error.

    Control characters are escaped, so that text from a user's file cannot drive the terminal.
    """
    print(f"jaxel: {kind}: {printable(str(message))}", file=sys.stderr, flush=True)


def checked_outputs(outputs: Mapping[str, str | None], inputs: Sequence[str]) -> dict[str, Path]:
    """The output paths that were given, by flag.

    This raises if one cannot be written, or would overwrite an input or another output.
    """
    taken = {_identity(path): f"the input {path}" for path in inputs if path != "-"}
    if "-" in inputs:
        taken[stream_identity(sys.stdin)] = "the file on standard input"
    paths = {}
    for flag, given in outputs.items():
        if given is None:
            continue
        path = _writable(flag, given)
        identity = _identity(given)
        if identity in taken:
            raise InputError(
                f"{flag} {given} would overwrite {taken[identity]}. Give another name."
            )
        for folder in Path(os.path.realpath(path)).parents:
            if owner := taken.get(_identity(str(folder))):
                raise InputError(f"{flag} {given} lies inside {owner}. Give a name outside it.")
        taken[identity], paths[flag] = f"the output of {flag}", path
    return paths


def stream_identity(stream: IO[Any] | None) -> object:
    """A value that identifies the file behind `stream`.

    It equals that of another stream, or the `_identity` of a path, that leads to the same file.
    """
    with suppress(OSError, ValueError):
        if stream is not None:
            status = os.fstat(stream.fileno())
            return status.st_dev, status.st_ino
    return object()


def _identity(given: str) -> object:
    path = os.path.expanduser(given)
    try:
        status = os.stat(path)  # symbolic and hard links to one file give the same inode
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _writable(flag: str, given: str) -> Path:
    path = Path(os.path.expanduser(given))
    if given in ("", "-") or given.endswith(("/", os.sep)) or os.path.isdir(path):
        raise InputError(f"{flag} is {given!r}. Give the name of a file to write.")
    try:
        exists = _exists(path)
        if exists and not os.access(path, os.W_OK):
            raise PermissionError("it is read-only")
        # A regular file is written beside its path and then renamed, so its folder must be
        # writable. A device or a pipe is written in place, and needs no such test.
        if not exists or path.is_file():
            tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(path))).close()
    except OSError as error:
        raise InputError(
            f"{flag} {given} cannot be written: {error.strerror or error}. "
            "Give a file name in a folder that exists and is writable."
        ) from None
    return path


def _exists(path: Path) -> bool:
    """False only if nothing is at `path`. Any other failure, such as a loop of links, raises."""
    try:
        path.stat()
    except FileNotFoundError:
        return False
    return True
