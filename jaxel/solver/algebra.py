"""Small linear algebra on vectors that are either arrays or tuples of scalars.

The solver is written once, on these functions. Given arrays it compiles quickly at any size. Given
tuples it is unrolled, so that under `vmap` every operation runs along the points, in SIMD lanes:
many times faster for up to four unknowns. A matrix is a vector of rows.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

Vector = Any
Matrix = Any

elementwise = jax.tree.map

# XLA vectorises one reduction of several operands across points, but only up to about this many.
_SUMS_IN_ONE_PASS = 7


def is_unrolled(vector: Vector) -> bool:
    return isinstance(vector, tuple)


def unrolled(array: Array) -> Vector:
    return tuple(unrolled(entry) for entry in array) if array.ndim else array


def indices(vector: Vector) -> Vector:
    return tuple(range(len(vector))) if is_unrolled(vector) else jnp.arange(len(vector))


def each(function: Callable[..., Any], *vectors: Vector) -> Vector:
    """`function` of each entry, or of each row of a matrix."""
    if is_unrolled(vectors[0]):
        return tuple(map(function, *vectors))
    return jax.vmap(function)(*vectors)


@custom_vmap
def batch_max(count: Array) -> Array:
    """Under `vmap`, the greatest in the batch: loops of one length slice, and others gather."""
    return count


@batch_max.def_vmap
def _across_the_batch(size: int, batched: Any, counts: Array) -> tuple[Array, bool]:
    return batch_max(counts.max()), False


def sweep(step: Callable[[Any, Any], Any], state: Any, vector: Vector, stop: Any = None) -> Any:
    """Apply `step(index, state)` for each index of `vector` in turn. An array may `stop` early."""
    if is_unrolled(vector):
        return reduce(lambda state, index: step(index, state), indices(vector), state)
    return lax.fori_loop(0, len(vector) if stop is None else stop, step, state)


def select(condition: Any, chosen: Any, other: Any) -> Any:
    """`where` on whole vectors. An unrolled index gives a condition that is known when tracing."""
    if isinstance(condition, bool):
        return chosen if condition else other
    return elementwise(lambda a, b: jnp.where(condition, a, b), chosen, other)


def join(first: Vector, second: Vector) -> Vector:
    return first + second if is_unrolled(first) else jnp.concatenate([first, second])


def _is_zero(factor: Any) -> bool:
    return isinstance(factor, float) and factor == 0


def _times(a: Any, b: Any) -> Any:
    """A product that keeps the known zeros of an unrolled triangular matrix out of the program."""
    return 0.0 if _is_zero(a) or _is_zero(b) else a * b


def _plus(a: Any, b: Any) -> Any:
    return b if _is_zero(a) else a if _is_zero(b) else a + b


def scaled(vector: Vector, factor: Any) -> Vector:
    return elementwise(lambda entry: _times(entry, factor), vector)


def moved(vector: Vector, direction: Vector, length: Any = None) -> Vector:
    """vector + length · direction."""
    return elementwise(_plus, vector, direction if length is None else scaled(direction, length))


def dot(a: Vector, b: Vector) -> Array:
    """Σₖ aₖbₖ. The entries of `b` may be arrays."""
    if is_unrolled(a):
        return reduce(_plus, map(_times, a, b))
    return (jnp.expand_dims(a, range(1, b.ndim)) * b).sum(axis=0)


def apply(matrix: Matrix, vector: Vector) -> Vector:
    """matrix · vector."""
    if is_unrolled(matrix):
        return each(lambda row: dot(row, vector), matrix)
    return matrix @ vector


def combine(weights: Vector, rows: Matrix) -> Vector:
    """rowsᵀ · weights."""
    return apply(transposed(rows), weights) if is_unrolled(rows) else weights @ rows


def product(left: Matrix, right: Matrix) -> Matrix:
    """left · right."""
    return each(lambda row: combine(row, right), left) if is_unrolled(left) else left @ right


def transposed(matrix: Matrix) -> Matrix:
    return tuple(zip(*matrix, strict=True)) if is_unrolled(matrix) else matrix.T


def anywhere(flags: Vector) -> Array:
    return reduce(jnp.logical_or, flags) if is_unrolled(flags) else flags.any()


def least(vector: Vector) -> tuple[Array, Array]:
    """The least entry and its first index."""
    if not is_unrolled(vector):
        # Not argmin, which fails to lower on float64 once the caller's float32 setting is back.
        lowest, places = vector.min(), jnp.arange(len(vector), dtype=jnp.int32)
        return lowest, jnp.where(vector == lowest, places, len(vector) - 1).min()
    best = vector[0], jnp.int32(0)
    for index, entry in enumerate(vector[1:], start=1):
        best = select(entry < best[0], (entry, jnp.int32(index)), best)
    return best


def identity(like: Vector) -> Matrix:
    if not is_unrolled(like):
        return jnp.eye(len(like))
    return tuple(tuple(float(i == j) for j in indices(like)) for i in indices(like))


def opaque_one(nonzero: Array) -> Array:
    """A 1 that the compiler cannot know, so that it keeps the divisions of `stored`.

    Give each point's own number: XLA turns a division by one that points share into a product.
    """
    return nonzero / nonzero


def stored(vector: Vector, one: Array) -> Vector:
    """`vector`, computed once. `one` comes from `opaque_one`.

    XLA repeats a chain of cheap scalar operations in every kernel that uses its result, which
    grows exponentially along an unrolled factorisation. It never repeats a division.
    """

    def kept(entry: Any) -> Any:
        return entry if isinstance(entry, float) else (entry / one).astype(entry.dtype)

    return elementwise(kept, vector) if is_unrolled(vector) else vector


def power_sums(vectors: Vector, counts: Array) -> tuple[Vector, Matrix]:
    """Σᵢ cᵢyᵢ and Σᵢ cᵢyᵢyᵢᵀ, where entry k of `vectors` holds component k of every yᵢ."""
    weighted = each(lambda component: component * counts, vectors)
    if not is_unrolled(vectors):
        return weighted.sum(axis=1), weighted @ vectors.T
    size = len(vectors)
    pairs = [(i, j) for i in range(size) for j in range(i + 1)]
    terms = [*weighted, *(weighted[i] * vectors[j] for i, j in pairs)]
    sums: list[Array] = []
    for first in range(0, len(terms), _SUMS_IN_ONE_PASS):
        group = terms[first : first + _SUMS_IN_ONE_PASS]
        sums += lax.reduce(group, [0.0] * len(group), moved, (0,))
    second = dict(zip(pairs, sums[size:], strict=True))
    rows = (tuple(second[max(i, j), min(i, j)] for j in range(size)) for i in range(size))
    return tuple(sums[:size]), tuple(rows)


def _eliminate(rows: Matrix, index: Any, pivot_row: Vector, amounts: Vector) -> Matrix:
    """Put `pivot_row` at `index`, and take `amounts` of it from each later row."""
    return each(
        lambda i, row, amount: select(
            i > index,
            moved(row, pivot_row, _times(amount, -1.0)),
            select(i == index, pivot_row, row),
        ),
        indices(rows),
        rows,
        amounts,
    )


def inverse_cholesky(matrix: Matrix, ridge: Vector) -> Matrix:
    """The lower triangular W with W (matrix + diag(ridge)) Wᵀ = I."""

    def step(k: Any, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        remainder, inverse = state
        root = jnp.sqrt(jnp.maximum(remainder[k][k], 0) + ridge[k])
        column = scaled(remainder[k], 1 / root)
        return (
            _eliminate(remainder, k, column, column),
            _eliminate(inverse, k, scaled(inverse[k], 1 / root), column),
        )

    return sweep(step, (matrix, identity(ridge)), ridge)[1]


def orthonormalise(rows: Matrix, tolerance: float, one: Array) -> tuple[Matrix, Matrix]:
    """Modified Gram–Schmidt: orthonormal Q and lower triangular C with Q = C · rows.

    A row that is zero, or within a relative `tolerance` of the span of those before it, becomes a
    zero row of both.
    """
    least_squares = each(lambda row: tolerance**2 * dot(row, row), rows)

    def step(k: Any, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        basis, recipe = state
        square = dot(basis[k], basis[k])
        scale = 1 / jnp.sqrt(jnp.where(square > least_squares[k], square, jnp.inf))
        unit = stored(scaled(basis[k], scale), one)
        overlaps = stored(apply(basis, unit), one)
        return (
            _eliminate(basis, k, unit, overlaps),
            _eliminate(recipe, k, stored(scaled(recipe[k], scale), one), overlaps),
        )

    if is_unrolled(rows):
        return sweep(step, (rows, identity(least_squares)), rows)
    # Few of many slots hold a vertex, and they are filled from the front.
    filled = rows.any(axis=1)
    stop = batch_max((filled * jnp.arange(1, len(rows) + 1, dtype=jnp.int32)).max())
    return sweep(step, (rows, jnp.diag(filled * 1.0)), rows, stop)
