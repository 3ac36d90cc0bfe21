"""How often a GPU would wait for the host, counted on any device."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from jax import lax

import jaxel
from benchmarks.common import Row
from jaxel.backends import device
from jaxel.studies import CoverageStudy

_H100_BYTES = 60 * 2**30  # what JAX takes of an H100


@contextmanager
def _counted(trips: list[None]) -> Iterator[None]:
    """Loops that are traced in this block add an entry to `trips` on each trip."""

    def counting(loop: Callable[..., Any], body_at: int) -> Callable[..., Any]:
        def counted_loop(*arguments: Any, **options: Any) -> Any:
            def body(*state: Any) -> Any:
                jax.debug.callback(lambda: trips.append(None))
                return arguments[body_at](*state)

            return loop(*arguments[:body_at], body, *arguments[body_at + 1 :], **options)

        return counted_loop

    bodies = {"scan": 0, "while_loop": 1, "fori_loop": 2}
    loops: Any = {name: counting(getattr(lax, name), at) for name, at in bodies.items()}
    with patch.multiple(lax, **loops):
        yield


def _one_posterior(rows: int) -> None:
    rng = np.random.default_rng(0)
    weights = np.minimum(rng.exponential(size=rows), 20)
    jaxel.posterior(jaxel.BanditData(weights, rng.random(rows) < 0.3, (0, 20))).hpd()


def loop_trips() -> Iterator[Row]:
    """Trips of all loops, with an H100's layout. On a GPU each trip waits for the host."""
    works: dict[str, Callable[[], Any]] = {
        f"One posterior of {rows:,} rows": partial(_one_posterior, rows) for rows in (10**3, 10**6)
    }
    study = CoverageStudy()
    # The policies are fitted and valued once for the whole study, so that is no part of a shard.
    with jax.enable_x64(True):
        constants = study.prepare()
    works["A coverage shard of 512 replicates"] = partial(study.compute, range(512), constants)
    as_a_gpu = patch.object(device, "memory", lambda: _H100_BYTES)
    trips: list[None] = []
    with nullcontext() if device.is_accelerator() else as_a_gpu, _counted(trips):
        for name, work in works.items():
            trips.clear()
            with jaxel.use_backend("jax"), jax.enable_x64(True):
                work()
            jax.effects_barrier()
            yield {"work": name, "trips": len(trips)}
