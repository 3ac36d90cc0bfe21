"""Targets: the linear combinations of policy values that an inference is about."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxel._checks import Floats, as_floats, require_few_policies, require_finite
from jaxel.bandits.data import BanditData
from jaxel.errors import InputError


class Targets(NamedTuple):
    """A target on the user's scale is `offset + scale * (matrix @ v)`, for values v on [0, 1]."""

    matrix: Floats  # (targets, policies); each row is scaled so that its largest entry is ±1
    offset: Floats
    scale: Floats
    names: tuple[str, ...]

    def to_user(self, points: Floats) -> Floats:
        """Convert points of shape (..., targets) from the unit scale to the rewards' scale."""
        return self.offset + self.scale * points

    def to_unit(self, points: Floats) -> Floats:
        return (points - self.offset) / self.scale


def targets_of(data: BanditData, contrast: ArrayLike | None) -> Targets:
    """Check a contrast against the data. None stands for the policy values themselves."""
    require_few_policies(data.policies)
    matrix = np.eye(data.policies) if contrast is None else _checked(contrast, data.policies)
    low, high = data.reward_range
    sizes = np.abs(matrix).max(axis=1)
    names = tuple(combination_name(row, data.names) for row in matrix)
    return Targets(matrix / sizes[:, None], low * matrix.sum(axis=1), (high - low) * sizes, names)


def picks_policies(matrix: Floats) -> bool:
    """Whether every row of a contrast gives one policy's value, or a positive multiple of it."""
    return bool(((np.count_nonzero(matrix, axis=-1) == 1) & (matrix.sum(axis=-1) > 0)).all())


def combination_name(row: Floats, names: Sequence[str]) -> str:
    """The name of one row of a contrast, such as 'new − baseline'. Positive terms come first."""
    order = [*np.flatnonzero(row > 0), *np.flatnonzero(row < 0)]
    terms = [
        ("+ " if row[j] > 0 else "− ")
        + ("" if abs(row[j]) == 1 else f"{abs(row[j]):g} × ")
        + names[j]
        for j in order
    ]
    return " ".join(terms).removeprefix("+ ")


def _checked(contrast: ArrayLike, policies: int) -> Floats:
    given = as_floats(contrast, "contrast")
    matrix = np.atleast_2d(given)
    if given.ndim not in (1, 2) or matrix.shape[1] != policies or not len(matrix):
        raise InputError(
            f"contrast has shape {given.shape}, but the data has {policies} policies. Give one "
            f"row of {policies} numbers, or a matrix of shape (targets, {policies})."
        )
    require_finite(matrix, "contrast")
    units = matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), 1e-300)
    for row in range(len(matrix)):
        if np.linalg.matrix_rank(units[: row + 1], tol=1e-6) <= row:
            raise InputError(
                f"contrast: row {row} is zero, or depends linearly on the rows before it. "
                "Remove that row: its target follows from the others."
            )
    return matrix
