"""A user's labelled table, from a file or a data frame, as a bandit."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxel._checks import Floats
from jaxel.display.quoting import listed, shown
from jaxel.errors import InputError, warn
from jaxel.readers.cells import NumberReader, action_label, is_missing
from jaxel.readers.chunks import EMPTY, Account
from jaxel.readers.column import Column
from jaxel.readers.formats import VW_FORMATS, open_table
from jaxel.simulation.classification import ClassificationBandit

MAX_CATEGORIES = 100


def table_bandit(
    table: Any, label: str, ignore: Sequence[str] = (), **settings: Any
) -> ClassificationBandit:
    """The bandit of a CSV, JSON Lines, Parquet or xlsx file, or of a data frame.

    The column `label` holds the classes, and all others but those in `ignore` are features. A
    column of text becomes one indicator for each of its values. `settings` are those of
    `ClassificationBandit`.
    """
    columns, places, account = _read(table)
    left_out = [str(label), *map(str, [ignore] if isinstance(ignore, str) else ignore)]
    for name in left_out:
        if name not in columns:
            raise InputError(f"{account.name} has no column {shown(name)}, only {listed(columns)}.")
    labels = list(map(action_label, columns[left_out[0]]))
    if None in labels:
        raise account.error(places[labels.index(None)], "it has no label. Label or remove it.")
    numbers = NumberReader(None, account.usual_decimal)
    numbers.observe(map(Column.of, columns.values()))
    features = [
        _encoded(name, cells, numbers.read(Column.of(cells)), places, account)
        for name, cells in columns.items()
        if name not in left_out
    ]
    if not features:
        raise InputError(f"{account.name} has no column of features beside {listed(left_out)}.")
    return ClassificationBandit(np.column_stack(features), np.array(labels), **settings)


def _read(table: Any) -> tuple[dict[str, list[Any]], list[int], Account]:
    columns: dict[str, list[Any]] = defaultdict(list)
    places: list[int] = []
    with open_table(table) as opened:
        account = opened.account
        if opened.format in VW_FORMATS:
            raise InputError(f"{account.name} is a log. Give a table with a column of labels.")
        for chunk in opened.chunks(None):
            for row, fault in chunk.faults.items():
                raise account.error(chunk.places[row], fault.message or f"{fault.reason}.")
            for name, cells in chunk.cells.items():
                columns[name] += [None] * (len(places) - len(columns[name])) + list(cells)
            places += list(chunk.places)
    if not places:
        raise InputError(f"{account.name} has no rows below its header.")
    for column in columns.values():
        column += [None] * (len(places) - len(column))
    for _, doubt in account.doubts():
        warn(doubt)
    if skipped := {why: count for why, count in account.skipped.items() if why != EMPTY and count}:
        warn(f"Lines of {account.name} were skipped: {skipped}.")
    return columns, places, account


def _encoded(
    name: str, cells: list[Any], numbers: Floats, places: list[int], account: Account
) -> Floats:
    """One column as features: numbers as they are, or an indicator for each distinct text."""
    finite = np.isfinite(numbers)
    if finite.all():
        return numbers
    present = sum(not is_missing(cell) for cell in cells)
    if 2 * finite.sum() > present:
        raise account.error(
            places[finite.argmin()],
            f"{shown(cells[finite.argmin()])} under {shown(name)} is not a finite number. "
            "Correct it, or list that column in `ignore`.",
        )
    categories, codes = np.unique([str(cell).strip() for cell in cells], return_inverse=True)
    if len(categories) > MAX_CATEGORIES:
        raise InputError(
            f"The column {shown(name)} of {account.name} has {len(categories):,} distinct texts, "
            f"and the limit is {MAX_CATEGORIES}. List it in `ignore`."
        )
    return np.eye(len(categories))[codes]
