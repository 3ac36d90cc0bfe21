"""What the solver is given, and what it returns."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, Protocol, TypeVar

from jax import Array

from jaxel.solver.algebra import Matrix, Vector

T = TypeVar("T")

NO_VERTEX = -1


class LogSum(Protocol):
    """Maximise Σᵢ cᵢ log(1 + λᵀzᵢ) over λ, subject to 1 + λᵀz ≥ 0 at every vertex z of a polytope.

    The polytope holds every zᵢ. Its vertices have non-negative integer labels and are never listed.
    """

    @property
    def total(self) -> Array:
        """Σᵢ cᵢ."""

    @property
    def mixing(self) -> Matrix | None:
        """None, or an M with zᵢ = M fᵢ, and `fold` then gives the fᵢ.

        Where many points share the fᵢ, their sums are matrix products. That is far quicker for many
        unknowns, and never careful.
        """

    def fold(self, update: Callable[[T, Vector, Array], T], initial: T) -> T:
        """Apply `update(result, z, c)` to each chunk of terms. Entry k of z holds their z[k]."""

    def vertex(self, label: Array) -> Vector:
        """The vertex with this label."""

    def lowest_vertex(self, multipliers: Vector) -> Array:
        """The label of a vertex with the least λᵀz."""


class Status(IntEnum):
    """How the solve of one point ended."""

    CONVERGED = 0
    UNATTAINABLE = 1  # the dual is unbounded: the likelihood is zero
    STEP_LIMIT = 2
    NON_FINITE = 3
    INVALID_INPUT = 4  # traced data cannot raise an error


class Iterate(NamedTuple):
    """A place to start or resume from."""

    multipliers: Vector  # λ
    active: Vector  # for each component of λ, the label of a binding vertex or NO_VERTEX


class Outcome(NamedTuple):
    """Where a solve ended. `objective` is the maximum only if `status` is CONVERGED."""

    iterate: Iterate
    objective: Array
    status: Array
    steps: Array
