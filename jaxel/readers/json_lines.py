"""Read JSON Lines, which has one object on each line.

A field that is asked for by name is looked up in each object, so it is found even if the first
object lacks it. A pattern such as `pi_*` is matched against the first object alone.
"""

import json
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from jaxel.display.quoting import listed, shown
from jaxel.readers import chunks
from jaxel.readers.chunks import Account, BadEvent, Chunk, Fault, Pattern, Sparse, Wanted
from jaxel.readers.column import Column
from jaxel.readers.headers import absent, locate, matches, refuse_slates, unused_columns
from jaxel.readers.source import Block

MAX_DEPTH = 200
# strict=False accepts control characters inside strings, such as a raw tab, which do no harm.
_decode = json.JSONDecoder(strict=False).decode
_pairs = json.JSONDecoder(strict=False, object_pairs_hook=list).decode


def read_json_lines(blocks: Iterator[Block], wanted: Wanted, account: Account) -> Iterator[Chunk]:
    for block in blocks:
        places: list[int] = []
        records, rows, faults = [], [], {}
        for place, line in numbered_lines(block, account):
            record, row = {}, None
            try:
                record = parse_object(line, place, block, account)
                if "slate_id" in record:
                    refuse_slates(list(record), account.at(place))
                if not account.columns:
                    account.columns = list(record)
                    wanted = spelt_out(wanted, account, place)
                refuse_repeats(line, wanted or ())
                row = [field(record, name) for name in wanted or ()]
            except BadEvent as bad:
                faults[len(places)] = Fault(*bad.args)
            places.append(place)
            records.append(record)
            rows.append(row)
        unused = partial(_unused, records, wanted or ())
        yield Chunk(places, as_columns(rows, wanted or ()), faults, unused=unused)


def spelt_out(wanted: Wanted, account: Account, place: int) -> list[str]:
    """The wanted fields, with each pattern replaced by the first object's fields that fit it."""
    names: list[str] = []
    for name in account.columns if wanted is None else wanted:
        names += (
            locate(account.columns, [name], account.at(place))
            if isinstance(name, Pattern)
            else [name]
        )
    return names


def _unused(records: list[Any], wanted: Sequence[str], rows: np.ndarray) -> dict[str, Column]:
    some = [records[row] for row in rows]
    keys = list(dict.fromkeys(chain.from_iterable(some)))
    used = {name: at for name in wanted for at in matches(name, keys)}
    cells = {name: [each.get(name) for each in some] for name in unused_columns(keys, used)}
    plain = [name for name in cells if not {dict, list} & set(map(type, cells[name]))]
    return {name: Column.of(cells[name], typed=True) for name in plain}


def as_columns(rows: list[Any], names: Sequence[str]) -> dict[str, Column]:
    """Turn rows into columns. An unusable row is None, and gives None in each column."""
    return {
        name: Column.of([row[at] if row else None for row in rows], typed=True)
        for at, name in enumerate(names)
    }


def numbered_lines(block: Block, account: Account) -> Iterator[tuple[int, str]]:
    """Yield each non-blank line, stripped, with its number. Blank ones are counted as skipped."""
    for place, line in enumerate(block.lines(), block.start):
        if line := line.strip():
            yield place, line
        else:
            account.skipped[chunks.EMPTY] += 1


def parse_object(line: str, place: int, block: Block, account: Account) -> dict[str, Any]:
    if line.count("{") + line.count("[") > MAX_DEPTH and _depth(line) > MAX_DEPTH:
        raise account.error(
            place,
            f"the JSON is nested deeper than the limit of {MAX_DEPTH} levels. "
            "Flatten or remove the nested fields.",
        )
    try:
        record = _decode(line)
    except (ValueError, RecursionError) as error:
        cause = str(error).replace("line 1 column", "column").partition(" (char")[0][:100]
        if place == block.open_end and line.startswith("{") and not line.endswith("}"):
            raise BadEvent(
                chunks.CUT_OFF, f"the file seems cut off inside this line ({cause}). Copy it again."
            ) from None
        raise BadEvent(
            "malformed line",
            f"{shown(line, 30)} is not complete, valid JSON ({cause}). Write one whole object a "
            "line; `jq -c '.[]'` makes that of an array.",
        ) from None
    if not isinstance(record, dict):
        raise BadEvent(
            "malformed line",
            "this is a JSON array or a bare value. Write one object a line; "
            "`jq -c '.[]'` makes that of an array.",
        )
    if "_outcomes" in record and '"_slot_id"' not in line:
        raise account.unsupported(place, chunks.CCB, "_outcomes, with no _slot_id for slates,")
    if "_label_ca" in record:
        raise account.unsupported(place, chunks.CONTINUOUS, "_label_ca")
    return record


def refuse_repeats(line: str, names: Sequence[str]) -> None:
    """Reject a line that has one of `names` twice: the decoder would silently keep the last."""
    for name in names:
        if line.count(f'"{name}"') > 1 and [key for key, _ in _pairs(line)].count(name) > 1:
            raise BadEvent("ambiguous field", f"{shown(name)} is given twice. Keep one.")


def field(record: dict[str, Any], name: str) -> Any:
    """The value under `name`, which may be a path such as `outcome.click`."""
    if name in record:
        return record[name]
    keys = list(record)
    found = [keys[index] for index in matches(name, keys)]
    if len(found) > 1:
        raise BadEvent(
            "ambiguous field", f"{shown(name)} could be any of {listed(found)}. Spell it exactly."
        )
    if found:
        return record[found[0]]
    parent, _, child = name.partition(".")
    kind = Sparse if isinstance(name, Sparse) else str
    if child and isinstance(inner := field(record, kind(parent)), dict):
        return field(inner, kind(child))
    if kind is Sparse:
        return None
    raise BadEvent(f"missing field {name}", absent(name, keys, "field"))


def _depth(line: str) -> int:
    outside_strings = "".join(line.replace("\\\\", "").replace('\\"', "").split('"')[::2])
    # Setting the bit 0x20 turns [ into { and ] into }, so both kinds of bracket are counted at
    # once.
    codes = np.frombuffer(outside_strings.encode("ascii", "ignore"), np.uint8) | 0x20
    steps = (codes == ord("{")).astype(np.int8) - (codes == ord("}"))
    return int(np.cumsum(steps[steps != 0]).max(initial=0))
