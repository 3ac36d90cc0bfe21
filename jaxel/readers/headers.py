"""Find the user's columns among a table's names, and the header among its first rows."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

from jaxel.display.quoting import listed, shown
from jaxel.errors import InputError
from jaxel.readers.chunks import MOST_UNUSED, SLATES, Constant, Pattern, Wanted, unsupported

HEADER_ROWS = 100
_LONGEST_NAME = 1000


@lru_cache(maxsize=4096)
def _plain(name: str) -> str:
    return re.sub(r"[\s_\-\u200b]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The indices of the `names` that match `wanted`.

    Exact matches win. If there is none, letter case is ignored, and spaces, - and _ count as alike.
    A `Pattern` matches every name that fits it.
    """
    if isinstance(wanted, Pattern):
        return [index for index, name in enumerate(names) if action_in(name, wanted)]
    if wanted in names:
        return [index for index, name in enumerate(names) if name == wanted]
    key = _plain(wanted)
    alike = {name for name in set(names) if len(name) <= _LONGEST_NAME and _plain(name) == key}
    return [index for index, name in enumerate(names) if name in alike] if alike else []


def action_in(name: str, pattern: Pattern) -> str | None:
    """The part of `name` that the pattern's * stands for, or None if the name does not fit."""
    before, after = map(re.escape, pattern.split("*", 1))
    found = re.fullmatch(f"{before}(.+){after}", name.strip(), re.IGNORECASE)
    return found[1] if found else None


def words_of(name: str | None) -> list[str]:
    """The words of a name, in lower case: user and id for `userID`."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name or "")]


def likeness(names: Sequence[str], wanted: Wanted) -> int:
    """How many of the wanted columns a row names. A `Constant` always counts as named.

    With `wanted` None, the result is 1 if the row has any text.
    """
    if wanted is None:
        return any(name.strip() for name in names)
    return sum(isinstance(name, Constant) or bool(matches(name, names)) for name in wanted)


def best_header(rows: Iterable[Sequence[str]], wanted: Wanted) -> int:
    """The index of the likeliest header: the first row that names the most wanted columns.

    If no row names any, it is the row with the most filled cells after its first. pandas and R
    leave a header's first cell empty, above their row labels.
    """
    scores, widths = [], []
    for row in rows:
        scores.append(likeness(row, wanted))
        if scores[-1] == len(wanted or [None]):
            return len(scores) - 1
        filled = [bool(name.strip()) for name in row]
        widths.append((sum(filled[1:]), any(filled)))
    ranks: list[Any] = scores if max(scores) > likeness([], wanted) else widths
    return ranks.index(max(ranks))


def locate(names: Sequence[str], wanted: Wanted, where: str) -> dict[str, int]:
    """The position of each wanted column."""
    refuse_slates(names, where)
    if wanted is None:
        wanted = [name for name in names if name.strip()]
        if len(set(wanted)) == len(wanted):
            return {name: index for index, name in enumerate(names) if name.strip()}
    positions: dict[str, int] = {}
    for name in wanted:
        found = matches(name, names)
        if not found and isinstance(name, Constant):
            continue
        if not found:
            raise InputError(f"{where}: {absent(name, names)}")
        if isinstance(name, Pattern):
            positions |= locate(names, [names[at] for at in found], where)
            continue
        if len(found) > 1:
            raise InputError(
                f"{where}: {shown(name)} could be column {found[0] + 1} or {found[1] + 1} "
                f"({listed(names[index] for index in found)}). Give each a name of its own."
            )
        positions[name] = found[0]
    return positions


def unused_columns(names: Sequence[str], positions: dict[str, int]) -> dict[str, int]:
    used = set(positions.values())
    others = [
        (name.strip(), at) for at, name in enumerate(names) if name.strip() and at not in used
    ]
    return dict(others[:MOST_UNUSED])


def absent(name: str, names: Sequence[str], kind: str = "column") -> str:
    known = [known.strip()[:_LONGEST_NAME] for known in names if known.strip()]
    close = difflib.get_close_matches(name, known[:1000], n=1)
    fix = f"Did you mean {shown(close[0])}?" if close else "Name one of these."
    return f"there is no {kind} {shown(name)}. The {kind}s are {listed(known) or 'none'}. {fix}"


def refuse_slates(names: Sequence[str], where: str) -> None:
    if matches("slate_id", names):
        raise InputError(
            f"{where}: {unsupported(SLATES, 'slate_id')} "
            "If each row is a decision of its own, rename or remove slate_id."
        )
