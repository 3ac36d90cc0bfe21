"""Gather the chunks' events, merging equal rows so that memory grows only with distinct ones."""

from collections.abc import Sequence

import numpy as np

from jaxel.readers.actions import Events
from jaxel.readers.options import Options


class Tally:
    """The events so far. Equal ones are merged, unless the options need every row."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._parts: list[Events] = []

    def add(self, events: Events, usable: np.ndarray) -> None:
        events = rows_of(events, usable)
        if self._options.trials:
            events = _as_single_events(events, self._options)
        events = rows_of(events, events["count"] > 0)
        if self._options.keeps_rows:
            self._parts.append(events)
            return
        self._parts.append(merged(events))
        first, *later = (len(part["count"]) for part in self._parts)
        # Merge the parts only once the rows have grown fourfold, to keep the cost near n log n.
        if sum(later) > 3 * first:
            self._parts = [merged(joined(self._parts))]

    def whole(self) -> Events:
        """Return all the events gathered, and empty the tally to free its memory."""
        return joined([self._parts.pop(0) for _ in range(len(self._parts))])


def rows_of(events: Events, rows: np.ndarray) -> Events:
    if rows.dtype == bool and rows.all():
        return events
    return {key: values[rows] for key, values in events.items()}


def joined(parts: Sequence[Events]) -> Events:
    """Concatenate batches of events. A batch that lacks a key gets zeros for it.

    That happens when a policy's probability of some action appears only in other batches.
    """
    keys = dict.fromkeys(key for part in parts for key in part)
    return {
        key: np.concatenate([each[key] if key in each else 0 * each["count"] for each in parts])
        for key in keys
    }


@np.errstate(all="ignore")
def merged(events: Events) -> Events:
    """Merge equal rows, and add up their counts.

    Equal rows are brought together by sorting on one weighted sum of the columns, which is several
    times as fast as sorting on each column in turn. If different rows have the same sum, some equal
    rows may stay unmerged, which does no harm.
    """
    columns = {key: values for key, values in events.items() if key != "count"}
    varied = [values for values in columns.values() if (values != values[:1]).any()]
    mixture = np.zeros(len(events["count"]))
    for place, values in enumerate(varied):
        mixture += np.sqrt(np.pi + place) * values
    order = mixture.argsort()
    is_first = np.arange(len(order)) == 0
    for values in varied:
        ordered = values.take(order)
        is_first[1:] |= ordered[1:] != ordered[:-1]
    starts = np.flatnonzero(is_first)
    return rows_of(columns, order[starts]) | {
        "count": np.add.reduceat(events["count"][order], starts)
    }


def _as_single_events(events: Events, options: Options) -> Events:
    """Split each --trials row into three rows of identical 0/1 events. A count may be 0.

    With a guardrail, a row gives two totals, and does not say which events had both outcomes. The
    cautious pairing is taken: a good reward goes with a bad guardrail outcome as often as the
    totals allow, which makes it least probable that both improve.
    """
    trials, wins, second = events["trials"], events["reward"], events.get("guardrail", 0)
    together = bool(options.guardrail and options.guardrail.costs != options.costs)
    # Line up a row's trials with the reward's 1s first. The guardrail's 1s come first too if
    # `together`, and otherwise last. `turn` is the position at which its outcome changes.
    turn = second if together else trials - second
    edges = np.stack([0 * trials, np.minimum(wins, turn), np.maximum(wins, turn), trials])
    single = {key: np.tile(values, 3) for key, values in events.items() if key != "trials"}
    single["count"] *= np.diff(edges, axis=0).ravel()
    single["reward"] = 1.0 * (edges[:-1] < wins).ravel()
    if options.guardrail:
        single["guardrail"] = 1.0 * ((edges[:-1] < turn) == together).ravel()
    return single
