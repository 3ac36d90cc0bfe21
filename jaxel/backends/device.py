"""The device that a call would run on, and how much work it can take at once."""

from typing import Any

import jax

# One batch may use only this share of the device's memory, because several batches may be queued
# and several workers may share a card.
_SHARE = 1 / 8
_UNKNOWN_MEMORY = 8 * 2**30


def current() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen or jax.local_devices()[0]


def memory() -> int | None:
    """An accelerator's memory in bytes. None for a CPU, whose batches are sized for its caches."""
    if (device := current()).platform == "cpu":
        return None
    return int((device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY))


def is_accelerator() -> bool:
    """Whether the current device is a GPU or another accelerator, and not a CPU.

    On an accelerator each iteration of a loop waits for the host, so callers avoid long loops.
    """
    return memory() is not None


def fitting(bytes_each: float, most: int) -> int:
    """How many items of `bytes_each` fit in one batch: a power of two, capped at `most`."""
    count = int(_SHARE * (memory() or _UNKNOWN_MEMORY) / max(bytes_each, 1))
    return min(1 << max(count, 1).bit_length() - 1, most)
