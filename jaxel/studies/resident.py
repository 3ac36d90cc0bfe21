"""A shard's logs, simulated on the device and left there."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import jax
import numpy as np

from jaxel._precision import float64
from jaxel.bandits.data import BanditData, index_of
from jaxel.bandits.resident import Events, Resident, events_of
from jaxel.pure.dual import SHORT
from jaxel.simulation.simulator import LANES, Logs, Simulator


class ResidentLogs:
    """The same logs as `simulator.logs` gives. Sizes past 2,048 go by way of the host."""

    def __init__(
        self,
        simulator: Simulator,
        replicates: range,
        sizes: Sequence[int],
        seed: int,
        on_host: Callable[[], Logs],
    ) -> None:
        self._simulator, self._replicates, self._seed = simulator, replicates, seed
        self.on_host = cache(on_host)
        self._short = [size for size in sizes if size <= SHORT]
        self._events: dict[tuple[int, ...], tuple[Events, np.ndarray]] = {}

    @cached_property
    def _rounds(self) -> tuple[jax.Array, jax.Array] | None:
        if not isinstance(self._replicates, range) or self._replicates.step != 1:
            return None
        return self._simulator._left_on_device(self._replicates, max(self._short), self._seed)

    def datasets(self, size: int, *policies: int | str) -> Sequence[BanditData]:
        if size not in self._short or self._rounds is None:
            return self.on_host().datasets(size, *policies)
        simulator, names = self._simulator, list(self._simulator.policies)
        columns = tuple(index_of(policy, names) for policy in policies or names)
        if columns not in self._events:
            with float64():
                events = events_of(self._rounds[0][..., np.array(columns)], self._rounds[1])
                prints = np.asarray(events.fingerprints[:, np.array(self._short) - 1])
            self._events[columns] = events, prints

        def fetch(index: int) -> BanditData:
            logs = simulator.logs([self._replicates[index]], size, self._seed)
            return logs.datasets(size, *columns)[0]

        (events, prints), first = self._events[columns], self._replicates.start % LANES
        logs, span = range(first, first + len(self._replicates)), simulator._reward_range
        bounds, named = (0, simulator.environment.max_weight), [names[j] for j in columns]
        like = BanditData(np.ones((1, len(columns))), [span[0]], bounds, None, named, span)
        return Resident(events, logs, size, prints[logs, self._short.index(size)], like, fetch)
