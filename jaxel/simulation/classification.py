"""A labelled table as a bandit, in which every policy's true value is known exactly."""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from jaxel._checks import as_floats, check_level, require_finite
from jaxel.errors import InputError
from jaxel.simulation.rounds import check_seed
from jaxel.simulation.variants import check_epsilon, epsilon_greedy

BUNDLED = ("digits", "wine", "breast_cancer")
MAX_CLASSES = 1000


class LabelledRow(NamedTuple):
    features: Any  # (columns,), centred and scaled by their range in the training rows
    row: Any  # the row's index in the whole table


class ClassificationBandit:
    """The arms are the classes, and picking a row's own class pays 1.

    Each class's rows are split in two. This bandit draws the evaluation rows, with replacement, and
    `training` is the same bandit on the rest. The logging policy knows one training row of each
    class. It picks the class of the nearest such row or, with chance `epsilon`, a random class.

    Args:
        features: Shape (rows, columns).
        labels: One number or text a row. `classes` holds the distinct ones, in the arms' order.
        training_share: The share of each class's rows that is kept for learning.
        split_seed: Decides the split, and which training rows the logging policy knows.

    >>> bandit = ClassificationBandit([[0.1], [0.2], [0.8], [0.9]], ["no", "no", "yes", "yes"])
    >>> bandit.classes, bandit.max_weight, len(bandit.rows), len(bandit.training.rows)
    (('no', 'yes'), 10.0, 2, 2)
    """

    def __init__(
        self,
        features: ArrayLike,
        labels: ArrayLike,
        *,
        epsilon: float = 0.2,
        training_share: float = 0.5,
        split_seed: int = 0,
    ) -> None:
        table = as_floats(features, "features")
        if table.ndim != 2 or not table.size or np.shape(labels) != table.shape[:1]:
            raise InputError(
                f"features and labels have shapes {table.shape} and {np.shape(labels)}. "
                "Give (rows, columns) and (rows,)."
            )
        require_finite(table, "features")
        self.epsilon = check_epsilon(epsilon)
        self.classes, self._labels = _encoded(labels)
        share = check_level(training_share, "training_share")
        order = np.random.default_rng(check_seed(split_seed, "split_seed")).permutation(len(table))
        by_class = [order[self._labels[order] == arm] for arm in range(len(self.classes))]
        kept = [rows[: max(1, int(share * len(rows)))] for rows in by_class]
        self._training_rows = np.sort(np.concatenate(kept))
        self.rows = np.setdiff1d(order, self._training_rows)
        known = table[self._training_rows]
        spans = np.ptp(known, axis=0)
        self._table = (table - known.mean(axis=0)) / np.where(spans > 0, spans, 1)
        self._examples = self._table[[rows[0] for rows in kept]]

    @cached_property
    def training(self) -> "ClassificationBandit":
        """The bandit of the rows that are kept for learning."""
        bandit = copy.copy(self)
        bandit.rows = self._training_rows
        return bandit

    @property
    def max_weight(self) -> float:
        return len(self.classes) / self.epsilon

    def context(self, key: Array) -> LabelledRow:
        row = jax.random.choice(key, jnp.asarray(self.rows))
        return LabelledRow(jnp.asarray(self._table)[row], row)

    def all_contexts(self) -> LabelledRow:
        return LabelledRow(self._table[self.rows], self.rows)

    def features(self, context: LabelledRow) -> Array:
        """The row's features, once for each arm."""
        return jnp.broadcast_to(context.features, self._examples.shape)

    def logging_probabilities(self, context: LabelledRow) -> Array:
        # Look up the nearest class in an array that was computed once. If distances were computed
        # here, rounding could break a tie one way in a simulated log and another in the true value.
        nearest = jnp.asarray(self._nearest)[context.row]
        return epsilon_greedy(jnp.arange(len(self.classes)) == nearest, self.epsilon)

    def mean_rewards(self, context: LabelledRow) -> Array:
        return jax.nn.one_hot(jnp.asarray(self._labels)[context.row], len(self.classes))

    def reward(self, key: Array, context: LabelledRow, action: Array) -> Array:
        return self.mean_rewards(context)[action]

    @cached_property
    def _nearest(self) -> NDArray[np.intp]:
        distances = [((self._table - example) ** 2).sum(axis=1) for example in self._examples]
        return np.argmin(distances, axis=0)


def bundled_bandit(name: str, **settings: Any) -> ClassificationBandit:
    """The bandit of scikit-learn's "digits", "wine" or "breast_cancer". It downloads nothing.

    `settings` are those of `ClassificationBandit`.
    """
    if name not in BUNDLED:
        raise InputError(f"There is no bundled table {name!r}. Give one of {list(BUNDLED)}.")
    from sklearn import datasets

    return ClassificationBandit(*getattr(datasets, f"load_{name}")(return_X_y=True), **settings)


def _encoded(labels: ArrayLike) -> tuple[tuple[Any, ...], NDArray[np.intp]]:
    """The sorted classes, and each row's index among them."""
    cells = np.asarray(labels, dtype=object).tolist()
    for row, cell in enumerate(cells):
        if cell is None or (not isinstance(cell, str) and str(cell) in ("nan", "<NA>", "NaT")):
            raise InputError(f"labels: row {row} has no label. Label or remove that row.")
    try:
        classes, codes, sizes = np.unique(
            np.array(cells, dtype=object), return_inverse=True, return_counts=True
        )
    except TypeError:
        raise InputError("labels mixes numbers and text. Give labels of one kind.") from None
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise InputError(
            f"labels has {len(classes):,} distinct value(s). Give 2 to {MAX_CLASSES:,} classes."
        )
    if sizes.min() < 2:
        raise InputError(
            f"The class {classes[sizes.argmin()]!r} has one row, but needs one to learn on and one "
            "to evaluate on. Merge or remove that class."
        )
    return tuple(classes.tolist()), codes
