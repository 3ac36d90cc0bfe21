"""Versioned files that are either whole or absent: one npz of arrays, with JSON metadata."""

import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxel.errors import InputError

FORMAT_VERSION = 1
_HEADER = "__jaxel__"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OSError)

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` when the block ends, and leaves it alone on failure.

    If `path` is a device or a pipe, the block writes straight to it.
    """
    temporary = None
    try:
        target = Path(path)
        if target.exists() and not target.is_file():
            # A rename would put a plain file in the place of a device or a pipe.
            with open(target, "wb") as file:
                yield file
            return
        target = Path(os.path.realpath(target))
        temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
        with open(temporary, "xb") as file:
            if target.exists():
                temporary.chmod(target.stat().st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise InputError(
            f"Could not write {path}: {error.strerror or error}. Any earlier file is unchanged. "
            "Give a file name in a folder that exists, is writable and has free space."
        ) from error
    finally:
        if temporary is not None:
            with suppress(OSError):
                temporary.unlink()


def write(
    path: PathLike, kind: str, meta: Mapping[str, Any], arrays: Mapping[str, ArrayLike]
) -> None:
    """Store `arrays` and JSON-like `meta` at exactly `path`; `kind` says what they describe."""
    header = {"format_version": FORMAT_VERSION, "kind": kind, "meta": meta}
    encoded = np.frombuffer(json.dumps(header, default=as_json).encode(), dtype=np.uint8)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in {**arrays, _HEADER: encoded}.items():
            # ZipInfo gives each member a fixed date, so that equal results make identical files.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(path: PathLike) -> tuple[str, dict[str, Any], dict[str, NDArray[Any]]]:
    """The kind, metadata and arrays that `write` stored."""
    try:
        with open(path, "rb") as file:
            if not b"PK".startswith(file.read(2)):
                raise _foreign(path)
            return _read_archive(file, path)
    except OSError as error:
        raise InputError(
            f"Could not read {path}: {error.strerror or error}. Check the path."
        ) from error


def _read_archive(
    file: IO[bytes], path: PathLike
) -> tuple[str, dict[str, Any], dict[str, NDArray[Any]]]:
    try:
        with zipfile.ZipFile(file) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
            if _HEADER not in names:
                raise _foreign(path)
            header = json.loads(_read_array(archive, _HEADER).tobytes())
            check_version(header["format_version"], path)
            arrays = {name: _read_array(archive, name) for name in names if name != _HEADER}
            return header["kind"], header["meta"], arrays
    except InputError:
        raise
    except (*_DAMAGE, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is cut off or damaged ({error}). Copy it again, or compute it afresh."
        ) from error


def check_version(version: Any, path: PathLike) -> None:
    """Raise unless this jaxel reads the format version that the file at `path` gives."""
    if type(version) is not int or version < 1:
        raise InputError(
            f"{path} is damaged: its format version is {version!r:.40}, and jaxel writes a whole "
            "number from 1 up. Copy it again, or compute it afresh."
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this jaxel reads up to version "
            f"{FORMAT_VERSION}. Upgrade jaxel to open it."
        )


def _read_array(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    # Reading the member whole checks its CRC before NumPy trusts the shape in it.
    content = io.BytesIO(archive.read(f"{name}.npy"))
    return np.lib.format.read_array(content, allow_pickle=False)


def _foreign(path: PathLike) -> InputError:
    return InputError(f"{path} is not a file that jaxel saved. Give one written by .save(path).")


def as_json(value: Any) -> Any:
    """Convert a NumPy value to plain Python. Pass this as `default` to `json.dumps`."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be stored as JSON")
