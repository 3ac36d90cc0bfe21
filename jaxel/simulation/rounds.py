"""Rounds of a bandit. A round's random key depends only on its seed, stream and position."""

import functools
from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._checks import check_whole
from jaxel.backends.on_jax import quick_options
from jaxel.backends.precision import float64
from jaxel.errors import InputError
from jaxel.simulation.protocols import Environment

# Rounds are drawn in blocks of this size, so a round is the same however many are asked for.
BLOCK_ROUNDS = 256


class Stream(IntEnum):
    """Uses of randomness that stay independent even when their seeds are equal."""

    REPLICATES = 0
    LEARNING = 1
    TRUE_VALUES = 2


class Round(NamedTuple):
    """One logged decision, or many stacked on a first axis."""

    context: Any
    action: Any
    propensity: Any
    reward: Any


def check_seed(seed: Any, name: str = "seed") -> int:
    """`seed` as an int that fits a JAX key."""
    whole = check_whole(seed, name, least=0)
    if whole >= 2**63:
        raise InputError(f"{name} is {seed!r}. Give a whole number below 2**63.")
    return whole


def stream_key(seed: int, stream: Stream) -> Array:
    """A stream's random key. Call this inside `float64()`, or JAX keeps only 32 bits of `seed`."""
    return jax.random.fold_in(jax.random.key(check_seed(seed), impl="threefry2x32"), int(stream))


def block_keys(key: Array, block: Array) -> Array:
    """One key for each round of a block."""
    return jax.random.split(jax.random.fold_in(key, block), BLOCK_ROUNDS)


def play_round(environment: Environment, key: Array) -> Round:
    """Draw a context, the logging policy's action and its reward."""
    context_key, action_key, reward_key = jax.random.split(key, 3)
    context = environment.context(context_key)
    logging = jnp.asarray(environment.logging_probabilities(context), dtype=float)
    if logging.ndim != 1:
        raise InputError(
            f"logging_probabilities returned shape {logging.shape}. Return one number an arm."
        )
    action = jax.random.choice(action_key, len(logging), p=logging)
    if isinstance(drawn := environment.reward(reward_key, context, action), Mapping):
        raise InputError(
            f"The environment has the outcomes {list(drawn)}. Name one in a coverage study's "
            "target, such as Mean(outcome)."
        )
    reward = jnp.asarray(drawn, dtype=float)
    if reward.ndim:
        raise InputError(f"reward returned shape {reward.shape}. Return one number.")
    return Round(context, action, logging[action], reward)


def training_rounds(environment: Environment, size: int, seed: int) -> Round:
    """A log to learn from, as NumPy arrays, independent of every log that is evaluated.

    For one seed, a smaller log is the start of a larger one.
    """
    source = getattr(environment, "training", environment)
    return draw_rounds(source, check_whole(size, "size"), seed, Stream.LEARNING)


def draw_rounds(environment: Environment, size: int, seed: int, stream: Stream) -> Round:
    """The first `size` rounds of a stream, as NumPy arrays."""
    play = _frozen_player(environment) if _is_frozen(environment) else _player(environment)
    with float64():
        key = stream_key(seed, stream)
        blocks = [play(key, block) for block in range(-(-size // BLOCK_ROUNDS))]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *blocks)


def _player(environment: Environment) -> Callable[[Array, int], Round]:
    play = jax.vmap(functools.partial(play_round, environment))
    return jax.jit(
        lambda key, block: play(block_keys(key, block)), compiler_options=quick_options()
    )


# `_player` with a cache of its compiled functions. It is used only for an environment that cannot
# change, because compiled code keeps the settings that it was compiled with.
_frozen_player: Callable[..., Callable[[Array, int], Round]]
_frozen_player = functools.lru_cache(maxsize=8)(_player)


def _is_frozen(environment: Environment) -> bool:
    frozen = getattr(getattr(environment, "__dataclass_params__", None), "frozen", False)
    fields = getattr(environment, "__dict__", {"slots": None}).values()
    return frozen and all(isinstance(field, int | float | str) for field in fields)
