"""Data frames and Parquet files, whose columns have types."""

from collections.abc import Iterator
from typing import Any

from jaxel._extras import import_extra
from jaxel.errors import InputError
from jaxel.readers.chunks import CHUNK_ROWS, Account, Cells, Chunk, Wanted, shown
from jaxel.readers.headers import locate
from jaxel.readers.source import Source

ROW_FROM_0 = "row {} (counting from 0)"


def read_frame(native: Any, wanted: Wanted, account: Account) -> Iterator[Chunk]:
    import narwhals

    account.place = ROW_FROM_0
    try:
        frame = narwhals.from_native(native)
    except TypeError:
        raise InputError(
            f"Cannot read a log from a {type(native).__name__}. Give a path, an open file or a "
            "data frame. For Open Bandit Pipeline's dictionary, use read_bandit_feedback."
        ) from None
    except narwhals.exceptions.DuplicateError as error:
        raise InputError(f"The data frame needs a name for each column. {error}") from None
    names = frame.collect_schema().names()
    account.columns = [str(name) for name in names]
    positions = locate(account.columns, wanted, account.name)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.select(*{names[at] for at in positions.values()}).collect()
    columns = {name: frame.get_column(names[at]) for name, at in positions.items()}
    for start in range(0, len(frame), CHUNK_ROWS):
        stop = min(start + CHUNK_ROWS, len(frame))
        cells = {name: _cells(column[start:stop]) for name, column in columns.items()}
        yield Chunk(range(start, stop), cells)


def read_parquet(
    source: Source, wanted: Wanted, account: Account, constants: dict[str, Any] | None = None
) -> Iterator[Chunk]:
    """`constants` are further columns, with one value for the whole file."""
    import narwhals

    arrow = import_extra("pyarrow", "parquet", "Reading Parquet")
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    account.place = ROW_FROM_0
    with source.seekable() as file:
        try:
            table = parquet.ParquetFile(file, pre_buffer=False, page_checksum_verification=True)
            stored = table.schema_arrow.names
            constants = {
                key: value for key, value in (constants or {}).items() if key not in stored
            }
            names = account.columns = [*stored, *constants]
            positions = locate(names, wanted, account.name)
            # A column must be read to learn the number of rows.
            columns = sorted({names[at] for at in positions.values()} & {*stored}) or stored[:1]
            start = 0
            for batch in table.iter_batches(CHUNK_ROWS, columns=columns, use_threads=False):
                batch.validate(full=True)
                frame = narwhals.from_native(arrow.Table.from_batches([batch]), eager_only=True)
                cells = {
                    name: _cells(frame[names[at]])
                    if at < len(stored)
                    else [constants[names[at]]] * len(frame)
                    for name, at in positions.items()
                }
                yield Chunk(range(start, start + len(frame)), cells)
                start += len(frame)
                source.advance_share(len(frame) / max(table.metadata.num_rows, 1))
            if columns and start != table.metadata.num_rows:
                raise OSError(f"{start} of its {table.metadata.num_rows} rows could be read")
        except InputError:
            raise
        except (arrow.ArrowException, OSError, ValueError, OverflowError, KeyError) as error:
            raise InputError(
                f"{account.name} is not a readable Parquet file ({shown(str(error), 200)}). "
                "It may be cut off or damaged: write it again."
            ) from None


def _cells(series: Any) -> Cells:
    if (series.dtype.is_float() or series.dtype.is_integer()) and not series.null_count():
        return series.to_numpy()
    return series.to_list()
