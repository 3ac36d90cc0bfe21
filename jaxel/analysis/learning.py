"""Learn a policy from a log, by raising the lower end of its value's interval."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike, NDArray

from jaxel._checks import Floats, as_floats, check_level, check_number, check_whole, refuse_rows
from jaxel.backends.precision import float64, is_traced
from jaxel.bandits.data import BanditData
from jaxel.display.tables import Displayed, Table, format_level
from jaxel.errors import InputError, SolverError, warn
from jaxel.inference import posterior
from jaxel.pure import bandit

OBJECTIVES = ("lower_bound", "ips")
MAX_STEPS = 10_000_000
LEARNING_RATE = 0.05
_HELD_OUT = 0.25
# The rounding error allowed in a probability or a sum of them, which may have been made in float32.
_SLACK = 1e-5

PolicyFunction = Callable[[Any, Any], Array]


class _Rows(NamedTuple):
    contexts: Any
    actions: Any
    propensities: Any
    rewards: Any

    def at(self, indices: NDArray[np.intp]) -> "_Rows":
        return jax.tree.map(lambda field: field[indices], self)


@dataclass(frozen=True, repr=False, eq=False)
class LearnedPolicy(Displayed):
    """What `learn_policy` returns. It is also a policy that the studies can evaluate.

    Attributes:
        parameters: The learned parameters, as NumPy arrays.
        history: The objective on the training rows before each step and after the last, on the
            scale of the rewards. Training makes it optimistic, so report `posterior` instead.
        held_out: The held-out rows, with the weights of the policies "logging" and "learned".
        held_out_rows: The indices of the held-out rows in the log.
        folds: With cross-fitting, each row's fold. Every row is then held out, with the weight of
            the policy that was trained without its fold. `parameters` are trained on all rows.
    """

    policy: PolicyFunction
    parameters: Any
    objective: str
    level: float
    history: Floats
    held_out: BanditData
    held_out_rows: NDArray[np.intp]
    folds: NDArray[np.intp] | None = None

    def probabilities(self, context: Any) -> Array:
        """The chance of picking each action in one context."""
        return self.policy(self.parameters, context)

    @cached_property
    def posterior(self) -> Any:
        """The posterior of the learned policy's value on the held-out rows, under a flat prior."""
        return posterior(self.held_out.select("learned"))

    def _blocks(self) -> list[Table]:
        posteriors = {"logging": posterior(self.held_out.select(0)), "learned": self.posterior}
        rows = [
            [name, each.mean, (region.low, region.high)]
            for name, each in posteriors.items()
            for region in [each.hpd(self.level)]
        ]
        kind = "held-out rows" if self.folds is None else f"rows, in {self.folds.max() + 1} folds"
        title = f"Trained on {self.objective}; values on {len(self.held_out_rows):,} {kind}"
        return [Table(["policy", "mean", f"{format_level(self.level)} HPD"], rows, title)]


def lower_bound(
    weights: Any, rewards: Any, weight_bounds: Any, level: Any = 0.95, *, counts: Any = None
) -> Array:
    """The lower end of `wilks_interval` for one policy with rewards on [0, 1], in pure JAX.

    It works under `jit` and `vmap`, and is differentiable in `weights`, `rewards` and `counts`. Bad
    input raises an error, but if an argument is traced, bad weights, rewards or counts give NaN.

    >>> round(float(lower_bound([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])), 4)
    0.5479
    """
    log = bandit(weights, rewards, weight_bounds, counts)
    if log.weights.shape[1] != 1:
        raise InputError(f"weights has {log.weights.shape[1]} columns. Give one policy's, (n,).")
    low = log.wilks(level if is_traced(level) else check_level(level))[0]
    if not is_traced(low) and low != low:
        # The result is NaN. If the input is at fault, BanditData raises an error that says how.
        BanditData(log.weights, log.rewards, log.bounds, log.counts)
        raise SolverError("The search for the lower bound did not settle, so no number is given.")
    return low


def learn_policy(
    policy: PolicyFunction,
    parameters: Any,
    contexts: Any,
    actions: ArrayLike,
    propensities: ArrayLike,
    rewards: ArrayLike,
    *,
    max_weight: float,
    reward_range: ArrayLike = (0, 1),
    objective: str = "lower_bound",
    level: float = 0.95,
    optimizer: Any = None,
    steps: int = 200,
    held_out: float | ArrayLike = _HELD_OUT,
    seed: int = 0,
    clusters: ArrayLike | None = None,
    folds: int | None = None,
) -> LearnedPolicy:
    """Train `policy` on part of a log, in full batches, and evaluate it on the rest.

    Args:
        policy: A pure JAX function of (parameters, one context) that gives each action's
            probability. Wrap it in `jax.jit`, and later calls reuse the compiled training loop.
        parameters: Where training starts: an array, or any pytree of arrays.
        contexts: An array with one row an event, or any pytree of such arrays.
        actions: The logged actions, counted from 0.
        propensities: The logging policy's probability of each logged action.
        max_weight: 1 over the least probability that the logging policy gives any action.
        objective: What to raise: "lower_bound" (`jaxel.lower_bound` at `level`) or "ips". Both see
            the rewards rescaled to [0, 1].
        optimizer: An optax optimizer; by default Adam with a learning rate of 0.05.
        held_out: The share of the rows to hold out, chosen by `seed`; or their indices or mask.
        clusters: One id a row. A cluster is then held out whole or not at all, and the held-out
            intervals and the lower bound that training raises both allow for clusters.
        folds: In place of `held_out`, cross-fit in this many folds: every row is evaluated by a
            policy that never saw it. The posterior is then of those policies' mean value.

    >>> rng = np.random.default_rng(0)
    >>> x, actions = rng.normal(size=400), rng.integers(2, size=400)
    >>> learned = learn_policy(
    ...     lambda slopes, x: jax.nn.softmax(slopes * x), np.zeros(2),
    ...     x, actions, np.full(400, 0.5), actions == (x > 0), max_weight=2)
    >>> learned.posterior.mean > 0.9
    True
    """
    if objective not in OBJECTIVES:
        raise InputError(f"objective is {objective!r}. Give one of {list(OBJECTIVES)}.")
    if (steps := check_whole(steps, "steps")) > MAX_STEPS:
        raise InputError(f"steps is {steps:,}. Give at most {MAX_STEPS:,}.")
    if not callable(policy):
        raise InputError("policy must be a function of (parameters, context).")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer is {optimizer!r}. Give one of optax's: optax.adam(0.05).")
    level, max_weight = check_level(level), check_number(max_weight, "max_weight")
    log = _checked_log(contexts, actions, propensities, rewards, max_weight)
    logged = BanditData(
        np.ones(len(log.rewards)), log.rewards, (1, 1), None, None, reward_range, clusters=clusters
    )
    log, (low, high) = log._replace(rewards=logged.rewards), logged.reward_range
    seed = check_whole(seed, "seed", least=0)
    if folds is None:
        fold, kept = None, _held_out_mask(held_out, logged, seed)
    else:
        fold, kept = _folds(folds, held_out, logged, seed), np.ones(len(log.rewards), bool)
    for doubt in logged._with(kept)._cluster_doubts():
        warn(f"Among the held-out rows: {doubt}")
    parameters = jax.tree.map(lambda leaf: as_floats(leaf, "parameters"), parameters)
    _weights(policy, parameters, log, "the starting parameters")

    rows = np.flatnonzero(~kept if fold is None else kept)
    training, groups = log._replace(rewards=(log.rewards - low) / (high - low)).at(rows), None
    if logged.clusters is not None:
        _, firsts, places, _ = np.unique_all(logged.clusters[rows])
        groups = places, firsts
    # Reuse the compiled training loop only for a policy wrapped in `jax.jit`. A plain function may
    # read globals that have changed since it was last compiled.
    build = _kept_trainer if isinstance(policy, jax.stages.Wrapped) else _trainer
    train = build(policy, optimizer, objective, steps)

    def trained(used: NDArray[np.bool_]) -> tuple[Any, Floats, Floats]:
        """Train on the rows that `used` marks.

        Returns the parameters, the objective's history, and the learned policy's weight in every
        row of the log. Rows are masked and not removed, so all folds share one compiled program.
        """
        with float64():
            found = train(parameters, training, 1.0 * used, groups, max_weight, level)
        learned, history = jax.tree.map(np.asarray, found)
        if not np.isfinite(history).all():
            raise SolverError(
                f"Training broke down after {np.isfinite(history).argmin()} step(s): the objective "
                "is not a number. Lower the learning rate, and check that the policy gives "
                "probabilities and finite gradients for any parameters."
            )
        return learned, history, _weights(policy, learned, log, "the learned parameters")

    learned, history, weights = trained(np.ones(len(rows), bool))
    for own in () if fold is None else fold == np.unique(fold)[:, None]:
        weights[own] = trained(~own)[2][own]
    if not history[-1] > history[0]:
        warn(
            f"Training did not raise the objective ({objective}). Check that the policy is "
            "differentiable in its parameters and that some rewards were seen, or change the "
            "learning rate."
        )
    data = logged._with(
        kept,
        weights=np.column_stack([np.ones(len(weights)), np.minimum(weights, max_weight)])[kept],
        weight_bounds=[(1, 1), (0, max_weight)],
        names=["logging", "learned"],
    )
    history, held = low + (high - low) * history, np.flatnonzero(kept)
    return LearnedPolicy(policy, learned, objective, level, history, data, held, fold)


def _trainer(policy: PolicyFunction, optimizer: Any, objective: str, steps: int) -> Any:
    import optax

    optimizer = optax.with_extra_args_support(optimizer or optax.adam(LEARNING_RATE))

    @jax.jit
    def train(
        start: Any, rows: _Rows, used: Array, groups: Any, max_weight: Array, level: Array
    ) -> tuple[Any, Array]:
        def loss(parameters: Any) -> Array:
            chances = jax.vmap(policy, (None, 0))(parameters, rows.contexts).astype(float)
            weights = chances[jnp.arange(len(chances)), rows.actions] / rows.propensities
            if objective == "ips":
                return -(used * weights * rows.rewards).sum() / used.sum()
            rewards, counts = rows.rewards, used
            if groups is not None:
                weights, rewards, counts = _as_clusters(weights, rewards, used, *groups)
            return -lower_bound(weights, rewards, jnp.stack([0, max_weight]), level, counts=counts)

        def step(carried: tuple[Any, Any, Any], _: None) -> tuple[tuple[Any, Any, Any], Array]:
            _, parameters, state = carried
            value, gradient = jax.value_and_grad(loss)(parameters)
            updates, state = optimizer.update(
                gradient, state, parameters, value=value, grad=gradient, value_fn=loss
            )
            return (parameters, optax.apply_updates(parameters, updates), state), -value

        # Run one extra step and drop its update. That records the objective at the final parameters
        # without compiling `loss` a second time.
        carried, history = lax.scan(step, (start, start, optimizer.init(start)), length=steps + 1)
        return carried[0], history

    return train


def _as_clusters(
    weights: Array, rewards: Array, used: Array, places: Array, firsts: Array
) -> tuple[Array, ...]:
    """Turn each cluster into one row, with its mean weight and its weighted mean reward.

    `places` gives each row's cluster, and `firsts` each cluster's first row. The returned counts
    are proportional to the sizes of the clusters in use. They add up to Kish's effective number of
    clusters, (Σ size)² / Σ size².
    """
    sizes, total, earned = (
        jax.ops.segment_sum(each, places, len(firsts))
        for each in (jnp.ones(len(places)), weights, weights * rewards)
    )
    reward, counts = earned / jnp.where(total > 0, total, 1), sizes * used[firsts]
    return total / sizes, reward, counts * counts.sum() / (counts @ counts)


_kept_trainer = functools.lru_cache(maxsize=8)(_trainer)


def _weights(policy: PolicyFunction, parameters: Any, log: _Rows, when: str) -> Floats:
    """The policy's importance weights. Raises unless its probabilities are valid in every row."""
    with float64():
        chances = np.asarray(jax.vmap(policy, (None, 0))(parameters, log.contexts), np.float64)
    if chances.ndim != 2:
        raise InputError(
            f"policy returned shape {chances.shape[1:]} for one context. "
            "Return one probability an action."
        )
    proper = (chances >= 0).all(axis=1) & (abs(chances.sum(axis=1) - 1) <= _SLACK)
    if not proper.all():
        raise InputError(
            f"With {when}, policy gives no distribution in row {proper.argmin()}. Check that "
            "context, and return non-negative numbers that sum to 1, as jax.nn.softmax does."
        )
    refuse_rows(
        log.actions >= chances.shape[1],
        log.actions,
        "actions",
        f"but policy has {chances.shape[1]} actions",
        "Count actions from 0.",
    )
    return chances[np.arange(len(chances)), log.actions] / log.propensities


def _checked_log(
    contexts: Any,
    actions: ArrayLike,
    propensities: ArrayLike,
    rewards: ArrayLike,
    max_weight: float,
) -> _Rows:
    chosen, chances = as_floats(actions, "actions"), as_floats(propensities, "propensities")
    paid = as_floats(rewards, "rewards")
    # A list is read as an array with one row per event. A tuple or a dictionary holds the separate
    # parts of the context, each with its own rows.
    contexts = jax.tree.map(_context_rows, contexts, is_leaf=lambda part: isinstance(part, list))
    shapes = [chosen.shape, chances.shape, paid.shape]
    shapes += [part.shape[:1] for part in jax.tree.leaves(contexts)] or [()]
    if chosen.ndim != 1 or len(chosen) < 2 or len(set(shapes)) > 1:
        raise InputError(
            f"actions, propensities, rewards and the rows of contexts have shapes {shapes}. "
            "Give each one entry an event, for at least two events."
        )
    whole = (chosen >= 0) & (chosen < 2**31) & (chosen == np.round(chosen))
    refuse_rows(~whole, chosen, "actions", "not an action's index", "Count actions from 0.")
    refuse_rows(
        ~((chances > 0) & (chances <= 1)),
        chances,
        "propensities",
        "not in (0, 1]",
        "Give the logging policy's probability of the logged action.",
    )
    if not max_weight > 1 or max_weight * chances.min() < 1 - _SLACK:
        raise InputError(
            f"max_weight is {max_weight:g}, but row {chances.argmin()} has the propensity "
            f"{chances.min():g}. Give 1 over the least probability that the logging policy gives "
            "any action, which must be above 1."
        )
    # Rounding must not carry a weight past its bound.
    chances = np.maximum(chances, 1 / max_weight)
    return _Rows(contexts, chosen.astype(int), chances, paid)


def _context_rows(part: Any) -> NDArray[Any]:
    floats = as_floats(part, "contexts")
    given = np.asarray(part)
    # Keep integers and booleans as they are, since the policy may use them as indices.
    return given if given.dtype.kind in "biu" else floats


def _folds(folds: int, held_out: Any, log: BanditData, seed: int) -> NDArray[np.intp]:
    """Each row's fold. A cluster stays whole."""
    count = int(log._units)
    if held_out is not _HELD_OUT:
        raise InputError("With folds, every row is held out in turn. Leave out held_out.")
    if check_whole(folds, "folds", least=2) > count:
        raise InputError(f"folds is {folds}, but the log has {count} {log._unit}s. Give fewer.")
    units = np.arange(count) if log.clusters is None else log.clusters
    return (np.random.default_rng(seed).permutation(count) % int(folds))[units]


def _held_out_mask(held_out: Any, log: BanditData, seed: int) -> NDArray[np.bool_]:
    events, count = len(log.rewards), int(log._units)
    mask, units = (
        np.zeros(events, bool),
        np.arange(events) if log.clusters is None else log.clusters,
    )
    if np.ndim(held_out) == 0:
        size = round(check_level(held_out, "held_out") * count)
        mask = np.isin(units, np.random.default_rng(seed).permutation(count)[:size])
    else:
        try:
            mask[np.asarray(held_out)] = True
        except IndexError as error:
            raise InputError(
                f"held_out picks no rows of this log ({error}). Give a share, indices or a mask."
            ) from None
    if (split := mask & np.isin(units, units[~mask])).any():
        raise InputError(
            f"held_out takes row {split.argmax()} but not all of its cluster, so training would "
            "see what it is judged on. Hold out whole clusters, or give a share."
        )
    if mask.all() or not mask.any():
        raise InputError(
            f"held_out takes {mask.sum():,} of {events:,} rows. Leave rows both to train on and "
            "to evaluate on."
        )
    return mask
