"""Small linear algebra at many points at once.

A vector has the shape (size, points) and a matrix (rows, columns, points). With the points last,
every operation runs along them: in one NumPy call, in a CPU's SIMD lanes or in a GPU's threads.
"""

from typing import Any

from jaxel.backends import Array

Vector = Array
Matrix = Array


def apply(xp: Any, matrix: Matrix, vector: Vector) -> Vector:
    """matrix · vector."""
    return xp.inner(matrix, vector[None], 1)


def combine(xp: Any, weights: Vector, rows: Matrix) -> Vector:
    """rowsᵀ · weights."""
    return xp.inner(weights[:, None], rows)


def product(xp: Any, left: Matrix, right: Matrix) -> Matrix:
    """left · right."""
    return xp.inner(left[:, :, None], right[None], 1)


def along(vector: Vector, components: list[Array]) -> Array:
    """vectorᵀz at each point and row, from z's `components`, each of shape (points, rows)."""
    first, *others = (vector[k][:, None] * each for k, each in enumerate(components))
    return sum(others, first)


def identity(xp: Any, like: Vector) -> Matrix:
    return xp.eye(len(like))[:, :, None] + xp.zeros(like.shape[1])


def _eliminate(xp: Any, rows: Matrix, index: Any, pivot_row: Vector, amounts: Vector) -> Matrix:
    """Put `pivot_row` at `index`, and take `amounts` of it from each later row."""
    places = xp.arange(len(rows))[:, None]
    reduced = rows - xp.where(places > index, amounts, 0)[:, None] * pivot_row
    return xp.where(places[:, None] == index, pivot_row, reduced)


def inverse_cholesky(xp: Any, matrix: Matrix, ridge: Vector) -> Matrix:
    """The lower triangular W with W (matrix + diag(ridge)) Wᵀ = I."""
    size = len(matrix)

    def step(k: Any, rows: Matrix) -> Matrix:
        pivot_row = rows[k] * (1 / xp.sqrt(xp.maximum(rows[k, k], 0) + ridge[k]))
        return _eliminate(xp, rows, k, pivot_row, pivot_row[:size])

    beside_identity = xp.concatenate([matrix, identity(xp, ridge)], axis=1)
    return xp.unrolled_loop(size, step, beside_identity)[:, size:]


def orthonormalise(xp: Any, rows: Matrix, tolerance: float, count: Any) -> tuple[Matrix, Matrix]:
    """Modified Gram–Schmidt: orthonormal Q and lower triangular C with Q = C · rows.

    A row that is zero, or within a relative `tolerance` of the span of those before it, becomes a
    zero row of both. All rows from `count` on must be zero.
    """
    size, squares = len(rows), xp.inner(rows, rows, 1)

    def step(k: Any, both: Matrix) -> Matrix:
        overlaps = apply(xp, both[:, :size], both[k, :size])
        independent = overlaps[k] > tolerance**2 * squares[k]
        scale = 1 / xp.sqrt(xp.where(independent, overlaps[k], xp.inf))
        return _eliminate(xp, both, k, both[k] * scale, overlaps * scale)

    recipe = xp.eye(size)[:, :, None] * (squares > 0)
    both = xp.unrolled_loop(count, step, xp.concatenate([rows, recipe], axis=1))
    return both[:, :size], both[:, size:]
