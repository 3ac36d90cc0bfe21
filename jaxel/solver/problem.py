"""What the solver is given, and what it returns. Points lie along the last axis of each array."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, TypeVar

from jaxel.backends import Array
from jaxel.solver.algebra import Matrix, Vector

T = TypeVar("T")

NO_VERTEX = -1


class LogSum(Protocol):
    """Maximise Σᵢ cᵢ log(1 + λᵀzᵢ) over λ, subject to 1 + λᵀz ≥ 0 at every vertex z of a polytope.

    The polytope holds every zᵢ. Its vertices have non-negative integer labels and are never listed.
    Each point has its own zᵢ and its own polytope.
    """

    xp: Any
    total: Array  # Σᵢ cᵢ
    # `mixing` is None, or a matrix M at each point with zᵢ = M fᵢ. All points share the features
    # fᵢ, whose last entry is 1. The sums over rows are then matrix products, which are far quicker
    # but lose digits when λ is huge.
    mixing: Matrix | None

    def fold(self, update: Callable[[T, Any, Array], T], initial: T) -> T:
        """Apply `update(result, z, c)` to each chunk of rows.

        c holds the chunk's counts, and z lists the components of its terms, each (points, rows).
        With `mixing`, z is the shared features instead, as (features, rows).
        """

    def vertices(self, labels: Array) -> Matrix:
        """The vertex that each of the labels (slots, points) names, as the rows of a matrix."""

    def lowest_vertex(self, multipliers: Vector) -> Array:
        """The label of a vertex with the least λᵀz."""


class Status(IntEnum):
    """How the solve of one point ended."""

    CONVERGED = 0
    UNATTAINABLE = 1  # the dual is unbounded: the likelihood is zero
    STEP_LIMIT = 2
    NON_FINITE = 3
    INVALID_INPUT = 4  # the input failed a check; under JAX's tracing it cannot raise an error


class Iterate(NamedTuple):
    """The solver's position at each point, from which a solve can start or resume."""

    multipliers: Vector  # λ
    active: Vector  # the labels of the binding vertices, in len(λ) slots; NO_VERTEX if empty


class Outcome(NamedTuple):
    """Where a solve ended. `objective` is the maximum only if `status` is CONVERGED."""

    iterate: Iterate
    objective: Array
    status: Array
    steps: Array
