"""Group many data sets into batches that fit one compiled call."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from jaxel.data import Atoms, BanditData

T = TypeVar("T")

SETS_A_BATCH = 1024
_ROWS_A_BATCH = 2**15  # the smallest table of rows, so that no batch compiles anything new


def batched(
    datasets: Sequence[BanditData],
    compute: Callable[[list[Atoms]], Iterable[T]],
    most: int = SETS_A_BATCH,
) -> Iterator[T]:
    """`compute`'s result for each data set, in order. Equal data sets are computed once."""
    first_seen: dict[Any, int] = {}
    originals = [
        first_seen.setdefault(tuple(array.tobytes() for array in data._atoms), index)
        for index, data in enumerate(datasets)
    ]

    def results() -> Iterator[T]:
        batch: list[Atoms] = []
        rows = 0
        for index in first_seen.values():
            atoms = datasets[index]._atoms
            size = len(atoms.counts) + 31  # with the most padding that it can get
            if batch and (len(batch) >= most or rows + size > _ROWS_A_BATCH):
                yield from compute(batch)
                batch, rows = [], 0
            batch.append(atoms)
            rows += size
        yield from compute(batch)

    last_use = {original: index for index, original in enumerate(originals)}
    fresh, kept = results(), {}
    for index, original in enumerate(originals):
        if original == index:
            kept[index] = next(fresh)
        yield kept.pop(original) if last_use[original] == index else kept[original]
