"""Simulated logs that stay on the device, where their rows are merged and equal logs found."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._checks import Floats
from jaxel._traces import kernel
from jaxel.bandits.data import BanditData
from jaxel.pure.box import Box
from jaxel.pure.dual import SHORT, Moments, Rows, grouped


class Events(NamedTuple):
    """Logs along a first axis. The columns are the weights, then the reward on [0, 1]."""

    distinct: Array  # (columns, events): the distinct rows, sorted
    group: Array  # (events,): each event's row
    fingerprints: Array  # (events, 2): of each prefix, whatever the order of its events


@kernel
def events_of(weights: Array, rewards: Array) -> Events:
    """From (logs, events, policies) and (logs, events). The rows are those of `BanditData`."""

    def one(weights: Array, rewards: Array) -> Events:
        columns = jnp.vstack([weights.T, rewards * weights.any(axis=1)])
        distinct, group, order = grouped(columns)
        prints = jnp.tile(jnp.array([1, 2], jnp.uint64), (len(rewards), 1))
        for bits in lax.bitcast_convert_type(columns, jnp.uint64):
            prints = _scrambled(prints + bits[:, None])
        return Events(distinct, group.at[order].set(group), lax.cumsum(prints))

    return jax.vmap(one)(weights, rewards)


def _scrambled(bits: Array) -> Array:
    """SplitMix64's finaliser. Two sums of it make a false match less likely than 2⁻¹⁰⁰."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> shift) * np.uint64(factor)
    return bits ^ bits >> 31


class Resident(Sequence[BanditData]):
    """Data sets of `size` events each, which come to the host only if one is asked for.

    `prints` are their fingerprints, and `like` has their names, bounds and reward range.
    """

    def __init__(
        self,
        events: Events,
        logs: range,
        size: int,
        prints: Any,
        like: BanditData,
        fetch: Callable[[int], BanditData],
    ) -> None:
        self._events, self._logs, self._size, self._fetch = events, logs, size, fetch
        self.prints, self.like = prints, like
        self.batches: dict[bytes, Any] = {}  # by contrast, so that methods share their maxima

    def __len__(self) -> int:
        return len(self._logs)

    def __getitem__(self, index: Any) -> Any:
        return self._fetch(range(len(self))[index])

    def tables(self, wanted: Sequence[int], lanes: int, contrast: Floats) -> Iterator[Moments]:
        box = Box(*self.like._atoms.bounds.T)
        for first in range(0, len(wanted), lanes):
            some = self._logs.start + np.resize(wanted[first : first + lanes], lanes)
            found = _tables(*self._events[:2], some.astype(np.int32), np.int32(self._size))
            yield Moments(*found, box, contrast)  # type: ignore[arg-type]


@kernel
def _tables(distinct: Array, group: Array, some: Array, size: Array) -> tuple[Rows, Array, Array]:
    def one(distinct: Array, group: Array) -> tuple[Rows, Array, Array]:
        slots = jnp.arange(len(group), dtype=jnp.int32)
        counts = jnp.zeros(len(group)).at[group].add(slots < size)
        rank = jnp.cumsum(counts > 0, dtype=jnp.int32)
        source = jnp.zeros(SHORT, jnp.int32).at[jnp.where(counts > 0, rank - 1, SHORT)].set(slots)
        used = jnp.arange(SHORT) < rank[-1]
        columns = distinct[:, jnp.where(used, source, source[0])]
        return Rows(columns[:-1], columns[-1:]), counts[source] * used, rank[-1]

    rows, counts, used = jax.vmap(one)(distinct[some], group[some])
    return rows, counts, used.max()


def first_of(datasets: Sequence[BanditData]) -> BanditData:
    """A data set with the names, the bounds and the reward range that they all share."""
    return datasets.like if isinstance(datasets, Resident) else datasets[0]
