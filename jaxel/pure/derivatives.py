"""Derivatives of a solution, by the envelope and the implicit function theorems.

Searches run on frozen data, in loops that have no derivative. What they find is attached to the
live data afterwards, which costs nothing until a derivative is asked for.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxel.errors import InputError
from jaxel.pure.dual import Moments
from jaxel.pure.likelihood import Solved
from jaxel.solver.algebra import dot
from jaxel.solver.problem import NO_VERTEX, Status

frozen = lax.stop_gradient
_RIDGE = 1e-13


def attached(moments: Moments, point: Array, solved: Solved) -> tuple[Array, Array]:
    """The log-likelihood and λ of one solved point, with derivatives in the point and the rows."""
    live = moments.rows, moments.counts, point
    fixed = frozen((moments, point, solved))
    return _height(live, fixed), _multipliers(live, fixed)


def _terms(live: Any, fixed: Any) -> tuple[Array, Array]:
    """z for each row and each active vertex. A move of the point is taken off the targets."""
    (rows, _, point), (moments, solved_at, solved) = live, fixed
    dual, active = moments.dual(moments.values(solved_at)), solved.iterate.active
    shift = jnp.pad(point - solved_at, (len(rows.controls), 0))[:, None]
    vertices = jax.vmap(dual.vertex, out_axes=1)(active) - shift
    return dual.terms(rows) - shift, jnp.where(active == NO_VERTEX, 0, vertices)


@jax.custom_jvp
def _height(live: Any, fixed: Any) -> Array:
    return fixed[2].log_likelihood


@_height.defjvp
def _height_change(primals: Any, tangents: Any) -> tuple[Array, Array]:
    live, fixed = primals
    (rows, counts, point), (row_change, count_change, point_change) = live, tangents[0]
    multipliers, height = _multipliers(live, fixed), _height(live, fixed)

    def objective(rows: Any, counts: Array) -> Array:
        return counts @ jnp.log1p(dot(multipliers, _terms((rows, counts, point), fixed)[0]))

    by_data = jax.jvp(objective, (rows, counts), (row_change, count_change))[1]
    change = counts.sum() * multipliers[len(rows.controls) :] @ point_change - by_data
    return height, change * jnp.where(jnp.isnan(height), jnp.nan, 1)


@jax.custom_jvp
def _multipliers(live: Any, fixed: Any) -> Array:
    return fixed[2].iterate.multipliers


@_multipliers.defjvp
def _multiplier_change(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The objective stays stationary, and the active vertices keep a slack of zero."""
    live, fixed = primals
    multipliers, counts = _multipliers(live, fixed), live[1]
    terms, vertices = _terms(live, fixed)
    ratios = terms / (1 + dot(multipliers, terms))
    hessian = (ratios * counts) @ ratios.T

    # Scaled to a unit diagonal, with a ridge, since few distinct rows leave the Hessian singular.
    floor = 1e-6 * counts.sum() / (1 + jnp.abs(multipliers)) ** 2
    scale = frozen(1 / jnp.sqrt(jnp.diag(hessian) + floor))
    lengths = frozen(jnp.linalg.norm(scale[:, None] * vertices, axis=0))
    scale = jnp.append(scale, 1 / jnp.where(lengths > 0, lengths, 1))
    ridge = _RIDGE * jnp.repeat(jnp.array([1, -1]), len(multipliers))
    system = jnp.block([[hessian, -vertices], [-vertices.T, 0 * hessian]])
    inverse = scale[:, None] * jnp.linalg.inv(scale[:, None] * system * scale + jnp.diag(ridge))
    inverse *= scale
    masses = inverse[len(multipliers) :, : len(multipliers)] @ (ratios @ counts)

    def conditions(live: Any) -> Array:
        terms, vertices = _terms(live, fixed)
        gradient = terms @ (live[1] / (1 + dot(multipliers, terms))) + vertices @ masses
        return jnp.append(gradient, dot(multipliers, vertices))

    change = inverse[: len(multipliers)] @ jax.jvp(conditions, (live,), (tangents[0],))[1]
    return multipliers, change * (fixed[2].status == Status.CONVERGED)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def known_result(function: Any, result: Array, arguments: Any) -> Array:
    """`result`, with the derivatives of `function(*arguments)`."""
    return result


@known_result.defjvp
def _known_change(function: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[0], jax.jvp(function, primals[1], tangents[1])[1]


def constant(array: Any, name: str) -> Any:
    """`array`, with an error for a derivative that JAX would otherwise take as zero."""

    def refuse(primals: Any, tangents: Any) -> Any:
        if isinstance(tangents[0], SymbolicZero):
            return primals[0], tangents[0]
        raise InputError(f"There is no derivative in {name}. Use jax.lax.stop_gradient on it.")

    identity = jax.custom_jvp(lambda value: value)
    identity.defjvp(refuse, symbolic_zeros=True)
    return identity(array) if isinstance(array, jax.core.Tracer) else array


@jax.custom_jvp
def first_order(array: Array) -> Array:
    """`array`, with an error for a second derivative through it, which would be wrong."""
    return array


@first_order.defjvp
def _first_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _no_derivative(primals[0]), tangents[0]


@jax.custom_jvp
def _no_derivative(array: Array) -> Array:
    return array


@_no_derivative.defjvp
def _second_derivative(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "Maxima, intervals and posteriors have only first derivatives. Use a first-order method."
    )
