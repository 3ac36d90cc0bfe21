"""A moment problem, and its dual as the solver takes it (the paper's Appendices A to C).

A row has controls, whose mean is zero, and residuals, whose mean is zero at the true values u. The
targets are v = T u, for a contrast T, and the dual's terms are z = (controls, T · residuals). The
dual's multipliers are λ = (β, τ): β for the controls, and τ for the targets.

The paper's three problems differ only in T. T is the identity for the policies' values, has one row
for a difference, and has no rows for the likelihood's maximum.

Points, values and directions come in batches, as (size, points).
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

from jaxel.backends import Array, namespace
from jaxel.backends.on_numpy import NUMPY
from jaxel.solver.algebra import Matrix, Vector, inverse_cholesky

T = TypeVar("T")


class Rows(NamedTuple):
    """A table of data, in arrays of shape (columns, rows). The `Support` says what they mean."""

    controls: Array
    outcomes: Array


class Support(Protocol):
    """A kind of moment: the terms of a row, and the polytope in which any row could lie."""

    @property
    def is_cut(self) -> bool:
        """Whether the values are known to lie in [0, 1], though the polytope allows others."""

    def terms(self, rows: Rows, values: Array) -> tuple[Array, Array]:
        """The controls, and the residuals at `values`. At values of 0 the residuals' mean is u."""

    def drift(self, xp: Any, shift: Vector) -> tuple[Matrix, Vector]:
        """A and b, such that adding `shift` to the values adds A·controls + b to the residuals."""

    def vertices_at(self, xp: Any, labels: Array) -> Rows:
        """The polytope's vertices that these integer labels name. `labels` is (slots, points)."""

    def lowest_vertex(self, xp: Any, beta: Vector, tau: Vector, values: Vector) -> Array:
        """The label of a vertex with the least βᵀcontrols + τᵀresiduals."""

    def farthest(self, xp: Any, directions: Vector, mass: Array, controls: Array) -> Vector:
        """For each direction, the values u that reach farthest along it.

        The search is over all measures on the polytope whose total is `mass`, and under which the
        controls sum to `controls`.
        """

    def inside_and_outside(self, xp: Any, values: Vector) -> tuple[Array, Array]:
        """Two flags for each point: clearly attainable, and clearly not. In doubt, both False."""


class Moments(NamedTuple):
    """A moment problem: its rows, their counts, where any row could lie, and the targets.

    The columns are expected on a scale of about 1. Rows from index `used` on are padding: copies of
    a real row, with a count of zero.
    """

    rows: Rows
    counts: Array
    used: Array
    support: Support
    contrast: Array  # (targets, values); each row's largest entry is ±1

    @property
    def xp(self) -> Any:
        return namespace(self.counts)

    @property
    def targets(self) -> int:
        return len(self.contrast)

    @property
    def unknowns(self) -> int:
        return len(self.rows.controls) + self.targets

    def along(self, direction: Array) -> "Moments":
        """The same problem, with `direction` · values as its only target."""
        return self._replace(contrast=direction[None])

    def farthest(self, directions: Vector) -> Vector:
        """The attainable targets that lie farthest in each direction."""
        xp, in_values = self.xp, self.contrast.T @ directions
        controls = xp.zeros(len(self.rows.controls))
        return self.contrast @ self.support.farthest(xp, in_values, xp.ones(()), controls)

    def ranges(self) -> Array:
        """The least and the greatest attainable value of each target, as (targets, 2)."""
        xp, axes = self.xp, self.xp.eye(self.targets)
        corners = self.farthest(xp.concatenate([-axes, axes], axis=1))
        ends = corners.reshape(self.targets, 2, self.targets).diagonal(axis1=0, axis2=2)
        if self.support.is_cut:
            ends = ends.clip(self.contrast.clip(max=0).sum(1), self.contrast.clip(0).sum(1))
        return ends.T

    def values(self, points: Vector) -> Vector:
        """The values u with T u = `points`. If T allows several, take the u nearest to ½."""
        xp, gram = self.xp, self.contrast @ self.contrast.T
        if not self.targets:
            return xp.full((self.contrast.shape[1], points.shape[1]), 0.5, float)
        if self.targets == 1:
            inverse = self.contrast.T / gram
        else:
            root = inverse_cholesky(xp, gram[..., None], xp.zeros((self.targets, 1)))[..., 0]
            inverse = self.contrast.T @ root.T @ root
        middle = (1 - inverse @ self.contrast.sum(axis=1)) / 2
        return xp.stack(xp.mixed(inverse, points)) + middle[:, None]


class Dual:
    """The solver's `LogSum` at a batch of values. It visits the rows `chunk` at a time.

    If `centre` is given, the terms are computed only at those values, and each point's terms are a
    linear map of them. This is the `mixing` of `LogSum`, which turns sums into matrix products.
    """

    def __init__(self, moments: Moments, values: Vector, chunk: int, centre: Any = None) -> None:
        self.xp, self.total = moments.xp, moments.counts.sum()
        self.moments, self.values, self.chunk, self.centre = moments, values, chunk, centre
        self.mixing = None if centre is None else self._mixing()

    def _mixing(self) -> Matrix:
        """The M with z = M f at each point, where f holds the terms at the centre and a 1."""
        xp, moments, ones = self.xp, self.moments, self.xp.ones(self.values.shape[1])
        by_control, constant = moments.support.drift(xp, self.values - self.centre)
        same = xp.eye(len(constant))[:, :, None] * ones
        residuals = xp.concatenate([by_control, same, constant[:, None]], axis=1)
        controls = xp.eye(len(moments.rows.controls), residuals.shape[1])[:, :, None] * ones
        return xp.stack([*controls, *xp.mixed(moments.contrast, residuals)])

    def terms(self, rows: Rows) -> Any:
        """The terms z of these rows, as a list of components of shape (points, rows).

        With a `centre`, return instead the features that all points share, as (features, rows).
        """
        xp, support = self.xp, self.moments.support
        if self.centre is not None:
            ones = xp.ones((1, rows.controls.shape[1]))
            return xp.concatenate([*support.terms(rows, self.centre), ones])
        beside = Rows(rows.controls[:, None], rows.outcomes[:, None])
        controls, residuals = support.terms(beside, self.values[:, :, None])
        return [*controls, *xp.mixed(self.moments.contrast, residuals)]

    @cached_property
    def _whole(self) -> Any:
        """All the rows' terms, cached for NumPy. XLA is quicker to recompute them in each sum."""
        return self.terms(self.moments.rows)

    def fold(self, update: Callable[[T, Any, Array], T], initial: T) -> T:
        rows, counts, used, *_ = self.moments
        if len(counts) <= self.chunk:
            return update(initial, self._whole if self.xp is NUMPY else self.terms(rows), counts)

        def step(index: Array, result: T) -> T:
            *some, weights = (self.xp.chunk(part, index, self.chunk) for part in (*rows, counts))
            return update(result, self.terms(Rows(*some)), weights)

        return self.xp.loop(-(-used // self.chunk), step, initial)

    def vertices(self, labels: Array) -> Matrix:
        xp, (*_, support, contrast) = self.xp, self.moments
        controls, residuals = support.terms(support.vertices_at(xp, labels), self.values[:, None])
        return xp.stack([*controls, *xp.mixed(contrast, residuals)], axis=1)

    def lowest_vertex(self, multipliers: Vector) -> Array:
        xp, (rows, *_, support, contrast) = self.xp, self.moments
        beta, tau = multipliers[: len(rows.controls)], multipliers[len(rows.controls) :]
        return support.lowest_vertex(
            xp,
            beta,
            xp.stack(xp.mixed(contrast.T, tau)) if len(tau) else 0 * self.values,
            self.values,
        )
