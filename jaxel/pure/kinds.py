"""The kinds of problem: a bandit's log, and means in general."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxel._checks import MAX_POLICIES, SINGLE_ROUNDING, require_few_policies
from jaxel.backends import Array, namespace
from jaxel.backends.precision import is_traced
from jaxel.backends.trees import tree_map
from jaxel.errors import InputError
from jaxel.pure.box import Box
from jaxel.pure.calling import as_array
from jaxel.pure.dual import Moments, Rows
from jaxel.pure.hull import Hull
from jaxel.pure.problem import Prepared, Problem
from jaxel.pure.rows import in_whole_chunks


def bandit(
    weights: Any, rewards: Any, weight_bounds: Any, counts: Any = None, contrast: Any = None
) -> "Bandit":
    """The paper's likelihood of the policies' values, or of contrasts between them.

    >>> problem = bandit([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])
    >>> problem.posterior().hpd(0.95).round(3).tolist()
    [0.548, 0.725]
    """
    weights, rewards, bounds = map(as_array, (weights, rewards, weight_bounds))
    counts = np.ones(rewards.shape) if counts is None else as_array(counts)
    if (
        weights.ndim not in (1, 2)
        or not weights.size
        or {rewards.shape, counts.shape} != {weights.shape[:1]}
    ):
        raise InputError(
            f"weights, rewards and counts have shapes {weights.shape}, {rewards.shape} and "
            f"{counts.shape}. Give (n,) or (n, policies), (n,) and (n,), with n at least 1."
        )
    weights = weights.reshape(len(weights), -1)
    policies = weights.shape[1]
    require_few_policies(policies)
    contrast = np.eye(policies) if contrast is None else as_array(contrast)
    if bounds.shape not in ((2,), (policies, 2)) or contrast.shape[-1:] != (policies,):
        raise InputError(
            f"weight_bounds and contrast have shapes {bounds.shape} and {contrast.shape}. "
            f"Give (2,) or ({policies}, 2), and ({policies},) or (targets, {policies})."
        )
    if not is_traced(bounds) and (np.asarray(bounds) < 0).any():
        raise InputError(
            "weight_bounds allows negative weights, and this box of weights and rewards does not. "
            "Use jaxel.BanditData, or pure.moments with the box's corners as its support."
        )
    bounds = _constant(bounds.reshape(-1, 2), "weight_bounds")
    return Bandit(
        weights, rewards, counts, bounds, _constant(contrast.reshape(-1, policies), "contrast")
    )


def moments(targets: Any, controls: Any = None, counts: Any = None, support: Any = None) -> Problem:
    """Empirical likelihood in general: of the mean of `targets`, given that `controls` have mean 0.

    Args:
        targets: Shape (n,) or (n, d).
        controls: Shape (n,) or (n, k).
        counts: How many events each row stands for.
        support: Shape (vertices, d + k), targets first. Rows that were not seen may lie anywhere in
            the convex hull of these and of the rows seen. None allows only the rows seen, which is
            Owen's classical likelihood.

    >>> moments([1.0, 2.0, 4.0, 9.0]).wilks(0.9).round(2).tolist()
    [2.08, 6.72]
    """
    targets = as_array(targets)
    rows = len(targets) if targets.ndim else 0
    controls = np.zeros((rows, 0)) if controls is None else as_array(controls)
    counts = np.ones(rows) if counts is None else as_array(counts)
    shapes = targets.shape, controls.shape, counts.shape
    if not targets.size or {s[:1] for s in shapes} != {counts.shape} or max(map(len, shapes)) > 2:
        raise InputError(
            f"targets, controls and counts have shapes {shapes}. Give (n,) or (n, d), (n, k) and "
            "(n,), with n at least 1."
        )
    targets, controls = (each.reshape(rows, each.size // rows) for each in (targets, controls))
    columns = targets.shape[1] + controls.shape[1]
    if columns > 2 * MAX_POLICIES:
        raise InputError(
            f"There are {columns} targets and controls. Give at most {2 * MAX_POLICIES}."
        )
    vertices = np.zeros((0, columns)) if support is None else as_array(support)
    vertices = vertices[:, None] if vertices.ndim == columns == 1 else vertices
    if vertices.shape[1:] != (columns,):
        raise InputError(
            f"support has shape {vertices.shape}. Give (vertices, {columns}): the targets, then "
            "the controls."
        )
    return Means(targets, controls, counts, _constant(vertices, "support"))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Bandit(Problem):
    weights: Array
    rewards: Array
    counts: Array
    bounds: Array
    contrast: Array

    @property
    def _targets(self) -> int:
        return self.contrast.shape[-2]

    def _prepared(self) -> Prepared:
        """Make `BanditData`'s checks, but report them in `valid`: traced data cannot raise."""
        _require_one(self.counts)
        xp = namespace(self.counts)
        bounds = xp.frozen(xp.broadcast_to(self.bounds, (self.weights.shape[1], 2)))
        # Weights have a mean of 1, so if either bound is 1, every weight is 1.
        low, high = xp.where((bounds == 1).any(axis=1), 1, bounds.T)
        (weights, rewards), counts = in_whole_chunks(
            Rows(self.weights.T, self.rewards[None]), self.counts
        )
        weights, contrast = weights.T, xp.frozen(self.contrast)
        sizes = abs(contrast).max(axis=1)
        # Traced weights may have been rounded to float32 on their way here.
        within = (weights >= low * (1 - SINGLE_ROUNDING)) & (
            weights <= high * (1 + SINGLE_ROUNDING)
        )
        valid = (
            (within.all(axis=1) & (rewards[0] >= 0) & (rewards[0] <= 1)).all()
            & ((bounds[:, 0] >= 0) & (bounds[:, 0] <= 1) & (bounds[:, 1] >= 1)).all()
            & xp.isfinite(high.sum() + (contrast / sizes[:, None]).sum())
            & _are_counts(self.counts)
        )
        weights = weights + xp.frozen(xp.clip(weights, low, high) - weights)
        given = Rows(weights.T, rewards), Box(low, high), contrast / sizes[:, None]
        rows, box, contrast = _or_ones(valid, given)
        counts = xp.where(valid, counts, xp.arange(len(counts)) == 0)
        problem = Moments(rows, counts, xp.int32(len(self.counts)), box, contrast)
        return Prepared(problem, xp.zeros(len(sizes)), sizes, valid)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Means(Problem):
    targets: Array
    controls: Array
    counts: Array
    vertices: Array

    @property
    def _targets(self) -> int:
        return self.targets.shape[-1]

    def _prepared(self) -> Prepared:
        """Centres the targets, and scales every column to about 1."""
        _require_one(self.counts)
        xp = namespace(self.counts)
        size, given = self._targets, xp.frozen(self.vertices).T
        rows, counts = in_whole_chunks(Rows(self.controls.T, self.targets.T), self.counts)
        vertices = tree_map(lambda *both: xp.hstack(both), Rows(given[size:], given[:size]), rows)
        if not self.controls.size:  # add a dummy control of 0, which constrains nothing
            rows, vertices = (Rows(xp.zeros_like(y[:1]), y) for _, y in (rows, vertices))
        valid = _are_counts(self.counts) & xp.isfinite(xp.vstack(vertices)).all()
        rows, vertices = _or_ones(valid, (rows, xp.frozen(vertices)))
        counts = xp.where(valid, counts, xp.arange(len(counts)) == 0)
        shares = xp.frozen(counts / counts.sum())[:, None]
        centre = Rows(0.0, xp.frozen(rows.outcomes) @ shares)

        def scale_of(seen: Array, possible: Array, centre: Array) -> Array:
            """Each column's root mean square about `centre`, with a floor set by the vertices."""
            reach = abs(possible - centre).max(axis=1, keepdims=True)
            scale = xp.maximum(xp.sqrt((xp.frozen(seen) - centre) ** 2 @ shares), 1e-4 * reach)
            return xp.where(scale > 0, scale, 1)

        scale = tree_map(scale_of, rows, vertices, centre)
        rows, vertices = (
            tree_map(lambda x, c, s: (x - c) / s, each, centre, scale) for each in (rows, vertices)
        )
        problem = Moments(rows, counts, xp.int32(len(self.counts)), Hull(vertices), xp.eye(size))
        return Prepared(problem, centre.outcomes[:, 0], scale.outcomes[:, 0], valid)


def _constant(array: Array, name: str) -> Array:
    return namespace(array).constant(array, name)


def _require_one(counts: Array) -> None:
    if counts.ndim > 1:
        raise InputError("This is a batch of problems. Ask each of them, with jax.vmap.")


def _are_counts(counts: Array) -> Array:
    return (counts >= 0).all() & (counts.sum() > 0) & (counts.sum() < np.inf)


def _or_ones(valid: Array, tree: Any) -> Any:
    """Replace invalid data by ones, which solve at once, and make its derivatives NaN."""
    xp = namespace(valid)
    spoilt = xp.where(valid, 1, xp.nan)
    return tree_map(lambda part: xp.where(valid, part * spoilt, 1), tree)
