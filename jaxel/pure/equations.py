"""The empirical likelihood of any estimating equations (Qin and Lawless, 1994).

At given parameters it is the classical likelihood that the terms have a mean of zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxel._checks import MAX_POLICIES, as_floats, check_level, refuse_rows
from jaxel.backends import Array, namespace
from jaxel.backends.precision import float64, in_float64, is_being_traced, is_traced
from jaxel.errors import InputError, SolverError
from jaxel.estimates import Maximum
from jaxel.pure import roots
from jaxel.pure.calling import as_array, jitted, on_numpy, one_level
from jaxel.pure.derivatives import known_result
from jaxel.pure.kinds import Means
from jaxel.pure.problem import solutions_at
from jaxel.pure.wilks import wilks_drop

_MOST_EQUATIONS = 2 * MAX_POLICIES


def estimating(
    function: Callable[[Any, Any], Any], rows: Any, start: Any, counts: Any = None
) -> "Equations":
    """The empirical likelihood of parameters at which some terms have a mean of zero.

    Args:
        function: A JAX function of (theta, one row) that returns at least as many terms as `theta`
            has entries, and at most 32. For a maximum or an interval it must be smooth in `theta`.
        rows: An array, or any pytree of arrays, with a first axis of independent rows. A data
            frame stands for the dictionary of its columns.
        start: A first guess at `theta`, which may be far off: a number or a vector.
        counts: How many events each row stands for.

    >>> problem = estimating(lambda mean, x: x - mean, [1.0, 2.0, 4.0, 9.0], start=100.0)
    >>> problem.wilks(0.9).round(2).tolist()
    [2.08, 6.72]
    """
    rows = {name: rows[name] for name in rows.columns} if hasattr(rows, "columns") else rows
    rows = jax.tree.map(_as_rows, rows, is_leaf=_is_list_of_numbers)
    start = as_array(start) if is_traced(start) else as_floats(start, "start")
    shapes = [part.shape for part in jax.tree.leaves(rows)]
    counts = np.ones(shapes[0][:1] if shapes else ()) if counts is None else as_array(counts)
    if counts.ndim != 1 or not counts.size or {shape[:1] for shape in shapes} != {counts.shape}:
        raise InputError(
            f"rows has arrays of shapes {shapes}, and counts has {counts.shape}. Give all of them "
            "one first axis, with at least one row."
        )
    if start.ndim > 1 or not start.size:
        raise InputError(f"start has shape {start.shape}. Give a number or a vector.")
    traced = _traced(function, start, rows)
    problem = Equations(jax.tree.leaves(rows), list(traced.consts), start, counts, traced.jaxpr)
    if not is_being_traced(problem):
        on_numpy(_refuse_unusable, problem)
    return problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Equations:
    """What `estimating` returns: a pytree.

    Every call works under `jit` and `vmap`, where a failure gives NaN, and has derivatives in the
    rows, in their positive counts and in the arrays that the function closes over.
    """

    columns: list[Array]
    constants: list[Array]  # the arrays that the user's function closes over
    start: Array
    counts: Array
    program: Any = field(metadata={"static": True})

    def log_likelihood(self, theta: Any) -> Array:
        """At most 0, and -inf where no weighting of the rows solves the equations.

        It has derivatives of any order, in `theta` too. They are zero where it is -inf.
        """
        theta = as_array(theta)
        if theta.size != self.start.size or theta.ndim > 1:
            raise InputError(
                f"theta has shape {theta.shape}, but start has {self.start.shape}. Give one point, "
                "and use jax.vmap for several."
            )
        return _answer(_log_likelihood, self, theta.ravel())

    def maximum(self) -> Maximum:
        """The `value` of the parameters, and its `log_likelihood`.

        With as many equations as parameters, `log_likelihood` is 0. With more, −2 times it is a χ²
        test of the equations, with one degree of freedom for each spare equation.
        """
        return _found(_answer(_maximum, self))

    def wilks(self, level: Any = 0.95, index: Any = None) -> Array:
        """The interval of `theta[index]` as (low, high), with the other parameters profiled out.

        Without an index, each end has one number a parameter, if there are several. If the
        likelihood never falls far enough on one side, as with a weak instrument, it may rise again
        on the other, so both ends are infinite.
        """
        size = self.start.size
        level = one_level(level if is_traced(level) else check_level(level))
        if index is None:
            index = np.arange(size) if size > 1 else 0
        elif not is_traced(index) and not np.isin(index, np.arange(-size, size)).all():
            raise InputError(f"index is {index!r}. Give a whole number from 0 to {size - 1}.")
        return _found(_answer(_wilks, self, level, as_array(index)))


def _is_list_of_numbers(part: Any) -> bool:
    return isinstance(part, list) and not any(map(np.ndim, jax.tree.leaves(part)))


def _as_rows(part: Any) -> Any:
    if isinstance(part, jax.Array):
        return part
    floats = as_floats(part, "rows")
    return np.asarray(part) if np.asarray(part).dtype.kind in "biu" else floats


def _traced(function: Callable[[Any, Any], Any], start: Array, rows: Any) -> Any:
    def terms(theta: Array, row: Any) -> Array:
        parts = jax.tree.leaves(function(theta.reshape(start.shape), row))
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)])

    def outline(column: Any) -> Any:
        # An integer column may index a table, so it stays an integer. It is widened to 64 bits,
        # since a narrow type could overflow.
        dtype = {"b": bool, "i": np.int64, "u": np.int64}.get(column.dtype.kind, np.float64)
        return jax.ShapeDtypeStruct(column.shape[1:], dtype)

    try:
        with float64():
            theta = jax.ShapeDtypeStruct((start.size,), np.float64)
            traced = jax.make_jaxpr(terms)(theta, jax.tree.map(outline, rows))
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        raise InputError(
            f"function must be a JAX function of (theta, one row), but: "
            f"{type(error).__name__}: {str(error).splitlines()[0]} Write it with jax.numpy, for "
            "a row that is shaped as rows is."
        ) from error
    if not start.size <= (count := traced.out_avals[0].size) <= _MOST_EQUATIONS:
        raise InputError(
            f"function returns {count} term(s) for {start.size} parameter(s). Give at least as "
            f"many equations as parameters, and at most {_MOST_EQUATIONS}."
        )
    return traced


def _refuse_unusable(problem: Equations) -> None:
    counts, start = problem.counts, problem.start.ravel()
    refuse_rows(~np.isfinite(start), start, "start", "not a finite number", "Give a finite guess.")
    unusable = ~(counts >= 0) | np.isinf(counts) | (not counts.any())
    refuse_rows(unusable, counts, "counts", "no count", "Give finite counts from 0, not all 0.")
    tried = (_linearised(problem, start * factor)[0] for factor in roots.SHRINKAGES)
    for terms in tried:
        if np.isfinite(terms).all():
            return
    advice = "Correct or remove that row, or give a start at which its terms exist."
    refuse_rows(~np.isfinite(terms), terms, "The terms at start", "not finite", advice)


def _answer(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run on NumPy unless traced: each problem has a new function, so no program is reused."""
    if is_being_traced(arguments):
        return in_float64(jitted(function, ()), *arguments)
    return on_numpy(function, *arguments)


def _found(result: Any) -> Any:
    if not is_traced(result) and any(np.isnan(part).any() for part in jax.tree.leaves(result)):
        raise SolverError(
            "The search in the parameters did not settle, so no number is given. Check that the "
            "terms are smooth in theta, that they determine each of its entries, and that some "
            "weighting of the rows can solve them all. Else centre the columns, or start nearer."
        )
    return result


def _terms(problem: Equations, theta: Array) -> Array:
    """The user's terms at `theta`, as (rows, equations). They are 0 in a row with no count."""
    program = problem.program

    def as_traced(values: list[Array], variables: Any) -> list[Array]:
        pairs = zip(values, variables, strict=True)
        return [jnp.asarray(value).astype(variable.aval.dtype) for value, variable in pairs]

    of_row = partial(jax.core.eval_jaxpr, program, as_traced(problem.constants, program.constvars))
    # Evaluate a counted row in the place of each uncounted one, whose NaN would spoil derivatives.
    is_used = problem.counts > 0
    places = jnp.where(is_used, jnp.arange(len(is_used)), is_used.argmax())
    columns = [column[places] for column in as_traced(problem.columns, program.invars[1:])]
    return jax.vmap(partial(of_row, theta))(*columns)[0] * is_used[:, None]


@jax.jit
def _terms_and_jacobian(problem: Equations, theta: Array) -> tuple[Array, Array]:
    return _terms(problem, theta), jax.jacfwd(_terms, 1)(problem, theta)


def _linearised(problem: Equations, theta: Array) -> tuple[Array, Array]:
    with float64():
        terms, jacobian = _terms_and_jacobian(problem, theta)
    xp = namespace(problem.counts)
    return xp.asarray(terms), xp.asarray(jacobian)


def _solved(counts: Array, terms: Array) -> tuple[Array, Array]:
    """The log-likelihood that the terms have a mean of zero, and the dual's multipliers."""
    xp, (rows, size) = namespace(counts), terms.shape
    prepared = Means(terms, xp.zeros((rows, 0)), counts, xp.zeros((0, size)))._prepared()
    solved = solutions_at(prepared, xp.zeros((size, 1)), None)[1]
    return solved.log_likelihood[0], solved.iterate.multipliers[-size:, 0] / prepared.scale


def _log_likelihood(problem: Equations, theta: Array) -> Array:
    return _solved(problem.counts, _linearised(problem, theta)[0])[0]


def _top(problem: Equations) -> tuple[Equations, Callable[[Array], roots.Point], roots.Point]:
    """Find the maximum of the likelihood in theta.

    Returns the problem, marked so that a second derivative raises; a function from theta to its
    `Point`; and the `Point` at the maximum.
    """
    xp = namespace(problem.counts)
    fixed = xp.frozen(problem)
    linearised, likelihood = partial(_linearised, fixed), partial(_solved, fixed.counts)
    at = partial(roots.point_at, linearised, likelihood, fixed.counts)
    root = roots.least_squares_root(linearised, fixed.counts, fixed.start.ravel())
    live = jax.tree.map(lambda x: xp.first_order(x) if x.dtype.kind == "f" else x, problem)
    return live, at, roots.maximum(at, root)


def _maximum(problem: Equations) -> Maximum:
    problem, _, top = _top(problem)
    value = known_result(_newton_step, top.theta, (problem, top.theta))
    value = value.reshape(problem.start.shape)
    height = known_result(_log_likelihood, top.height, (problem, top.theta))
    return Maximum(value, value, value, height)


def _newton_step(problem: Equations, theta: Array) -> Array:
    """Newton's step in theta, which is used only for its derivative.

    At the maximum the step is 0, and its derivative in the data is that of the maximising theta.
    """
    curvature = jax.hessian(_log_likelihood, 1)(jax.lax.stop_gradient(problem), theta)
    return -jnp.linalg.solve(curvature, jax.grad(_log_likelihood, 1)(problem, theta))


def _wilks(problem: Equations, level: Array, index: Array) -> Array:
    xp, size = namespace(problem.counts), problem.start.size
    (problem, at, top), drop = _top(problem), wilks_drop(xp.first_order(level))

    def reach(direction: Array) -> Array:
        end = roots.farthest(at, top, xp.frozen(drop), direction)
        arguments = problem, drop, top.theta, end.theta, end.gradient @ direction
        return known_result(_move_of_an_end, end.height, arguments)

    index = xp.frozen(index).reshape(*index.shape, 1)
    axes = 1.0 * ((index == xp.arange(size)) | (index + size == xp.arange(size)))
    reaches = xp.each(reach, xp.stack([-axes, axes]).reshape(-1, size)).reshape(2, *axes.shape[:-1])
    reaches = xp.where(xp.isinf(reaches).any(axis=0), xp.inf, reaches)
    return xp.stack([-reaches[0], reaches[1]]) * xp.where(axes.any(axis=-1), 1, xp.nan)


def _move_of_an_end(problem: Equations, drop: Array, top: Array, end: Array, rate: Array) -> Array:
    """A stand-in with the same derivative as an end of a Wilks interval.

    The end is where the log-likelihood has fallen from the top by `drop`. So it moves by the change
    in (fall − drop), divided by `rate`, the log-likelihood's slope there.
    """
    return (_log_likelihood(problem, top) - _log_likelihood(problem, end) - drop) / rate
