"""A folder of Parquet files, as Spark, Dask, Polars and pandas write one."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn
from urllib.parse import unquote

from jaxel.display.progress import progress
from jaxel.errors import InputError
from jaxel.readers.chunks import Account, Chunk, Wanted, shown
from jaxel.readers.columnar import ROW_FROM_0, read_parquet
from jaxel.readers.source import open_source

_NULL = "__HIVE_DEFAULT_PARTITION__"
_VERSIONED = {"_delta_log", ".hoodie"}

Files = dict[str, dict[str, str]]  # by path: the columns that its folders' names give


def parquet_files(name: str) -> Files:
    """Every data file, with part-2 before part-10. Writers begin their other files with _ or ."""

    def refuse(cause: object) -> NoReturn:
        raise InputError(f"Cannot open {name[:500]!r}: {cause}. Give a log or a Parquet folder.")

    files: Files = {}
    top = os.path.expanduser(name)
    for root, folders, names in os.walk(top, onerror=refuse, followlinks=True):
        if _VERSIONED & set(folders):
            refuse("it is a Delta or Hudi table, whose files may hold rows that were deleted")
        folders[:] = [folder for folder in folders if folder[0] not in "_." or "=" in folder]
        steps = (step.partition("=") for step in Path(root).relative_to(top).parts)
        keys = {unquote(key): unquote(value) for key, equals, value in steps if equals}
        files |= {os.path.join(root, file): keys for file in names if file[0] not in "_."}
    if not files:
        refuse("the folder holds no files")

    def order(path: str) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path)

    return {path: files[path] for path in sorted(files, key=order)}


def read_folder(
    files: Files, account: Account, show_progress: bool, wanted: Wanted
) -> Iterator[Chunk]:
    account.place, start = ROW_FROM_0, 0
    with progress(
        f"Reading {account.name}", len(files), unit="files", show=show_progress
    ) as advance:
        for path, keys in files.items():
            for chunk in _read_part(path, keys, wanted, account):
                if not chunk.places[0]:
                    account.parts.append((start, path))
                wanted = wanted or list(chunk.cells)
                yield Chunk(range(start, start := start + len(chunk.places)), chunk.cells)
            advance(1)


def _read_part(path: str, keys: dict[str, str], wanted: Wanted, whole: Account) -> Iterator[Chunk]:
    with open_source(path, show_progress=False) as source:
        if not source.head.startswith(b"PAR1"):
            raise InputError(
                f"{whole.name} is a folder, but {shown(path, 200)} in it is not a Parquet file. "
                "Give one file, or a folder that holds only the log's Parquet files."
            )
        part = Account(path)
        constants = {key: None if value == _NULL else value for key, value in keys.items()}
        for chunk in read_parquet(source, wanted, part, constants):
            whole.columns = part.columns
            if len(chunk.places):
                yield chunk
