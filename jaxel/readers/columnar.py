"""Data frames, Parquet files and Parquet folders, whose columns have types."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxel.display.progress import progress
from jaxel.display.quoting import shown
from jaxel.errors import InputError
from jaxel.readers.chunks import CHUNK_ROWS, Account, Chunk, Wanted
from jaxel.readers.column import Column
from jaxel.readers.headers import locate, unused_columns
from jaxel.readers.source import Source

ROW_FROM_0 = "row {} (counting from 0)"


def read_frame(native: Any, wanted: Wanted, account: Account) -> Iterator[Chunk]:
    import narwhals

    try:
        frame = narwhals.from_native(native)
    except TypeError:
        raise InputError(
            f"Cannot read a log from a {type(native).__name__}. Give a path, an open file or a "
            "data frame. For Open Bandit Pipeline's dictionary, use read_bandit_feedback."
        ) from None
    except narwhals.exceptions.DuplicateError as error:
        raise InputError(f"The data frame needs a name for each column. {error}") from None
    asked, unused = _chosen(frame.collect_schema(), wanted, account)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.select(*{*asked.values(), *unused.values()}).collect()
    for start in range(0, len(frame), CHUNK_ROWS):
        yield _chunk(frame[start : start + CHUNK_ROWS], start, asked, unused)


def read_parquet(source: Source, wanted: Wanted, account: Account) -> Iterator[Chunk]:
    from pyarrow import dataset

    with source.seekable() as file, _damage(account.name):
        fragment = dataset.ParquetFileFormat().make_fragment(file)
        yield from _read_fragment(fragment, {}, wanted, account)


def read_folder(account: Account, show_progress: bool, wanted: Wanted) -> Iterator[Chunk]:
    """Read a folder of Parquet files, as Spark, Dask, Polars and pandas write one.

    The files are read in natural order, so part-2 comes before part-10.
    """
    from pyarrow import dataset

    top, start = Path(account.name).expanduser(), 0
    if (top / "_delta_log").exists() or (top / ".hoodie").exists():
        raise InputError(
            f"{account.name} is a Delta or Hudi table, whose files may hold rows that were "
            "deleted. Read it into a data frame."
        )
    with _damage(account.name):
        files = list(dataset.dataset(top, format="parquet", partitioning="hive").get_fragments())
    if not files:
        raise InputError(f"Cannot open {account.name!r}: the folder holds no files. Give a log.")
    files.sort(key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.path))
    with progress(f"Reading {top.name}", len(files), unit="files", show=show_progress) as advance:
        for file in files:
            account.parts.append((start, file.path))
            part, keys = Account(file.path), dataset.get_partition_keys(file.partition_expression)
            with _damage(file.path):
                for chunk in _read_fragment(file, keys, wanted, part):
                    account.columns, account.place = part.columns, part.place
                    wanted = wanted or list(chunk.cells)
                    yield replace(chunk, places=range(start, start := start + len(chunk.places)))
            advance(1)


def _read_fragment(
    file: Any, keys: dict[str, Any], wanted: Wanted, account: Account
) -> Iterator[Chunk]:
    """Read one Parquet file.

    `keys` holds the partition columns, whose values are in folder names such as `day=3`.
    """
    import narwhals
    from pyarrow import dataset

    schema, start = file.physical_schema, 0
    for name in sorted(keys.keys() - set(schema.names)):
        schema = schema.append(pa.field(name, pa.scalar(keys[name]).type))
    asked, unused = _chosen(narwhals.from_native(schema.empty_table()).schema, wanted, account)
    careful = dataset.ParquetFragmentScanOptions(pre_buffer=False, page_checksum_verification=True)
    for batch in file.to_batches(
        schema=schema,
        columns=sorted({*asked.values(), *unused.values()}),
        batch_size=CHUNK_ROWS,
        batch_readahead=0,
        fragment_scan_options=careful,
        use_threads=False,
    ):
        batch.validate(full=True)
        yield _chunk(narwhals.from_native(pa.Table.from_batches([batch])), start, asked, unused)
        start += len(batch)
    if start != file.metadata.num_rows:
        raise OSError(f"{start} of its {file.metadata.num_rows} rows could be read")


def _chosen(schema: Any, wanted: Wanted, account: Account) -> list[dict[str, Any]]:
    """Two dictionaries from a column's name to its key in the frame, which may not be a string.

    The first has the wanted columns. The second has unused ones, except those with nested values.
    """
    keys = schema.names()
    account.columns, account.place = [str(key) for key in keys], ROW_FROM_0
    asked = locate(account.columns, wanted, account.name)
    plain = ["" if schema[key].is_nested() else str(key) for key in keys]
    both = asked, unused_columns(plain, asked)
    return [{name: keys[at] for name, at in positions.items()} for positions in both]


def _chunk(frame: Any, start: int, asked: dict[str, Any], unused: dict[str, Any]) -> Chunk:
    def others(rows: np.ndarray) -> dict[str, Column]:
        columns = {}
        for name, key in unused.items():
            # No option names this column, so leave it out if its values cannot be converted.
            with suppress(Exception):
                columns[name] = _column(frame.get_column(key)[rows])
        return columns

    cells = {name: _column(frame.get_column(key)) for name, key in asked.items()}
    return Chunk(range(start, start + len(frame)), cells, unused=others)


def _column(series: Any) -> Column:
    if series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
        return Column.of(series.to_numpy())
    column = Column.of(series.to_list(), typed=True)
    column.is_text |= type(series.dtype).__name__ in ("Categorical", "Enum")
    return column


@contextmanager
def _damage(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError, KeyError) as error:
        raise InputError(
            f"{name} is not readable Parquet ({shown(str(error), 400)}). If it is cut off or "
            f"damaged, write it again.{' A folder must hold no other files.' * os.path.isdir(name)}"
        ) from None
