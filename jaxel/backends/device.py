"""The device that a call would run on, and how much work it can take at once."""

from typing import Any

import jax

_SHARE = 1 / 8  # of the memory, for one batch: XLA's temporaries are only estimated
_UNKNOWN_MEMORY = 8 * 2**30


def current() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen or jax.local_devices()[0]


def memory() -> int | None:
    """An accelerator's bytes. None for a CPU, whose batches are sized for its caches."""
    if (device := current()).platform == "cpu":
        return None
    return int((device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY))


def lanes(on_cpu: int, bytes_each: int, most: int) -> int:
    """How many things to compute side by side. An accelerator takes a power of two that fits."""
    if (limit := memory()) is None:
        return on_cpu
    return min(1 << max(int(_SHARE * limit / bytes_each), 1).bit_length() - 1, most)
