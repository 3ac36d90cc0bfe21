"""What any moment problem can be asked. A kind of problem says only how its rows are prepared."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from math import isqrt
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._checks import check_whole
from jaxel._precision import float64, float64_is_on, in_float64
from jaxel.errors import InputError
from jaxel.estimates import Maximum
from jaxel.pure.derivatives import attached, first_order, frozen, known_result
from jaxel.pure.dual import Moments, merged
from jaxel.pure.fill import Effort
from jaxel.pure.follow import Hints, follow
from jaxel.pure.grid import (
    DEFAULT_DROP,
    ENOUGH,
    SEARCH_SIDE,
    Grid,
    filled,
    flat_grid,
    graded_grid,
)
from jaxel.pure.likelihood import Solved, is_attainable, solve, unsolved
from jaxel.pure.marginals import line_of, plane_mean
from jaxel.pure.maximum import Peak, flat_set, peak
from jaxel.pure.mesh import widths, wilks_frame
from jaxel.pure.posterior import PurePosterior, as_array, one_level
from jaxel.pure.weigh import coarseness, misses_ridge
from jaxel.pure.wilks import profiles, wilks_drop
from jaxel.solver.problem import Status

_MOST_POINTS = 25_000_000
_EFFORT = {1: Effort(80, 2e-7), 2: Effort(80, 5e-5)}
# The shares of the posterior that interpolation, and the cells' coarseness, may misplace. Both are
# sums of absolute errors, most of which cancel.
_MOST_IN_DOUBT, _MOST_ROUGHNESS = 5e-4, 2e-3


class Prepared(NamedTuple):
    """A target is `offset + scale` times that of `moments`."""

    moments: Moments
    offset: Array
    scale: Array
    valid: Array  # else the rows are a harmless stand-in


class Problem(ABC):
    """An empirical likelihood. A pytree; `bandit` and `moments` make it.

    Every call works under `jit` and `vmap`, and has derivatives in the rows and in their positive
    counts. A failure, or invalid data, gives NaN.
    """

    @property
    @abstractmethod
    def _targets(self) -> int: ...

    @abstractmethod
    def _prepared(self) -> Prepared: ...

    def log_likelihood(self, value: Any) -> Array:
        """At one point: at most 0, and -inf where the likelihood is zero. `vmap` it for a grid.

        It has derivatives of any order, in `value` too. They are zero where it is -inf.
        """
        return in_float64(_log_likelihood, self, self._point(value))

    def maximum(self) -> Maximum:
        """The maximum, with the ends of the set on which it is flat."""
        return in_float64(_maximum, self)

    def wilks(self, level: Any = 0.95) -> Array:
        """The Wilks interval, as (low, high). With several targets each is one number a target."""
        return in_float64(_wilks, self, one_level(level))

    def posterior(self, log_prior: Any = None, *, grid_size: int | None = None) -> PurePosterior:
        """The posterior of one target or two.

        `log_prior` is a JAX function with one argument a target, or a distribution with
        `log_prob`; None is flat. The posterior has derivatives in a smooth prior's parameters.
        `grid_size` counts all the grid's points: by default 2,048, or 256² for two targets.
        """
        targets = self._targets
        if targets > 2:
            raise InputError(
                f"There are {targets} targets, and a grid takes one or two. Give a contrast, or "
                "put log_likelihood in a sampler."
            )
        side = ENOUGH[targets] if grid_size is None else side_of(grid_size, targets)
        if log_prior is None:
            return in_float64(partial(_flat_posterior, side=side), self, many_results=True)
        prior, parameters = _lifted(log_prior, targets)
        build = partial(_prior_posterior, prior=prior, side=side)
        return in_float64(build, self, parameters, many_results=True)

    def _point(self, value: Any) -> Any:
        point = as_array(value)
        if point.size != self._targets or point.ndim > 1:
            raise InputError(
                f"value has shape {point.shape}. Give one point of {self._targets} target(s), and "
                "use jax.vmap for several."
            )
        return point.reshape(self._targets)


def side_of(grid_size: Any, targets: int) -> int:
    size = check_whole(grid_size, "grid_size", least=4**targets)
    if size > _MOST_POINTS:
        raise InputError(
            f"grid_size is {size:,}, too large to hold. It is the total number of points, not the "
            f"number along an axis: give at most {_MOST_POINTS:,}."
        )
    return size if targets == 1 else isqrt(size)


def solution_at(prepared: Prepared, value: Array) -> tuple[Array, Solved]:
    """The point on the rows' scale, and its solution with derivatives."""
    moments, point = prepared.moments, (value - prepared.offset) / prepared.scale
    valid = prepared.valid & jnp.isfinite(moments.values(point)).all()
    fixed, at = frozen((moments, point))
    skip = ~valid | ~is_attainable(fixed, at)
    # The lanes are those of a user's `vmap`, which is likely to bring many points.
    solved = solve(fixed, jnp.where(skip, 0.5, at), unsolved(fixed).iterate, skip=skip, lanes=256)
    solved = solved._replace(
        log_likelihood=jnp.where(valid & ~solved.unfinished, solved.log_likelihood, jnp.nan),
        status=jnp.where(valid, solved.status, jnp.int32(Status.INVALID_INPUT)),
    )
    height, multipliers = attached(moments, point, solved)
    iterate = solved.iterate._replace(multipliers=multipliers)
    return point, solved._replace(log_likelihood=height, iterate=iterate)


@jax.jit
def _log_likelihood(problem: Problem, value: Array) -> Array:
    return solution_at(problem._prepared(), value)[1].log_likelihood


@jax.jit
def _with_peak(problem: Problem) -> tuple[Prepared, Peak]:
    prepared = problem._prepared()
    moments = prepared.moments
    rows, counts = jax.tree.map(first_order, (moments.rows, moments.counts))
    moments = merged(moments._replace(rows=rows, counts=counts))
    top = jax.tree.map(partial(_or_nan, prepared.valid), peak(moments))
    return prepared._replace(moments=moments), top


def _or_nan(sound: Array, numbers: Array) -> Array:
    """A product, so that derivatives are NaN too."""
    return numbers * jnp.where(sound, 1, jnp.nan)


def _plain(numbers: Array) -> Array:
    return numbers[..., 0] if numbers.shape[-1] == 1 else numbers


@jax.jit
def _maximum(problem: Problem) -> Maximum:
    (moments, offset, scale, _), top = _with_peak(problem)
    low, high = _plain(offset + scale * flat_set(moments, top).T)
    return Maximum((low + high) / 2, low, high, top.log_likelihood)


@jax.jit
def _wilks(problem: Problem, level: Array) -> Array:
    (moments, offset, scale, _), top = _with_peak(problem)
    return _plain(
        offset + scale * profiles(moments, top, wilks_drop(first_order(level)), moments.contrast).T
    )


@jax.jit(static_argnames="side")
def _flat_posterior(problem: Problem, side: int) -> PurePosterior:
    prepared, top = _with_peak(problem)
    frame = wilks_frame(*frozen((prepared.moments, top)), DEFAULT_DROP[problem._targets])
    return on_grid(prepared, top, flat_grid(prepared.moments, frame, side, even_line=False))


def _prior_posterior(
    problem: Problem, parameters: Any, prior: Callable[..., Array], side: int
) -> PurePosterior:
    (prepared, top), targets = _with_peak(problem), problem._targets

    def log_prior(*points: Array) -> Array:
        columns = jnp.broadcast_arrays(*points)
        values = prepared.offset + prepared.scale * jnp.stack(columns, -1).reshape(-1, targets)
        return jax.vmap(partial(prior, parameters))(values).reshape(columns[0].shape)

    hints = Hints(
        jnp.array([[-jnp.inf, jnp.inf]] * targets), jnp.zeros((targets, 0)), jnp.array(1e-11)
    )
    search = follow(prepared.moments, log_prior, hints, SEARCH_SIDE[targets])
    grid = graded_grid(prepared.moments, search, side)
    prepared = prepared._replace(valid=prepared.valid & search.settled & ~search.empty)
    # Fixed cells cannot see the end of a prior's support move, so its derivatives are then NaN.
    heights = log_prior(*grid.points)
    spoilt = jnp.where(jnp.isneginf(heights).any(), jnp.nan, 1)
    heights = known_result(jnp.multiply, heights, (heights, spoilt))
    return on_grid(prepared, top, grid._replace(log_prior=heights))


@jax.jit
def on_grid(prepared: Prepared, top: Peak, grid: Grid) -> PurePosterior:
    (moments, offset, scale, valid), targets = prepared, len(grid.points)
    weighed, misplaced = filled(moments, top, grid, _EFFORT[targets])
    ok = valid & weighed.proper & (coarseness(weighed.density, grid.mesh) < _MOST_ROUGHNESS)
    ok &= misplaced < _MOST_IN_DOUBT
    ok &= jnp.logical_not(grid.log_prior is None and misses_ridge(weighed.density))
    density, mesh = _or_nan(ok, weighed.density), grid.mesh
    corner = jnp.stack([mesh.edges[0][0], *([] if targets == 1 else mesh.floor[:1])])
    mass, mesh = density * mesh.sizes(), mesh.stretched(-scale * corner, scale)
    origin, flat = offset + scale * corner, grid.log_prior is None
    if targets == 2:
        return PurePosterior(ok, origin + plane_mean(mesh, mass), origin, (mesh, mass), flat)
    line = line_of(_or_nan(ok, mesh.edges[0]), mass, density / scale)
    mean = origin[0] + widths(line.cumulative) @ mesh.points()[0]
    return PurePosterior(ok, mean, origin[0], line, flat)


def log_prob(distribution: Any, values: Any) -> Array:
    """A JAX distribution's log density. NumPyro's need not know of their own support."""
    density, support = distribution.log_prob(values), getattr(distribution, "support", None)
    return jnp.where(support(values), density, -jnp.inf) if callable(support) else density


def _lifted(log_prior: Any, targets: int) -> tuple[Callable[..., Array], list[Any]]:
    """A function of (parameters, point), and the parameters: the arrays that the prior holds."""

    def at(point: Array) -> Array:
        if not hasattr(log_prior, "log_prob") and not hasattr(log_prior, "logpdf"):
            return jnp.asarray(log_prior(*point))
        shape = (*getattr(log_prior, "batch_shape", ()), *getattr(log_prior, "event_shape", ()))
        if shape not in ((), (targets,)):
            raise ValueError(f"it is a distribution of shape {shape}.")
        if hasattr(log_prior, "log_prob"):
            return log_prob(log_prior, point).sum()
        # A kernel estimate can also be called, but that gives the density itself.
        return log_prior.logpdf(point).sum()

    try:
        with float64():
            traced = jax.make_jaxpr(at)(jax.ShapeDtypeStruct((targets,), np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"log_prior must be a JAX function of {targets} number(s), but: "
            f"{str(error).splitlines()[0]} Write it with jax.numpy and jax.scipy.stats, or give a "
            "NumPy or SciPy prior to jaxel.posterior."
        ) from error
    (result,) = traced.out_avals
    if result.size != 1 or result.dtype == bool:
        raise InputError(f"log_prior returned {result.str_short()}. Return one log density.")
    if float64_is_on():
        return lambda _, point: at(point).reshape(()), []

    def evaluated(parameters: list[Any], point: Array) -> Array:
        given = zip(parameters, traced.jaxpr.constvars, strict=True)
        constants = [jnp.asarray(value, variable.aval.dtype) for value, variable in given]
        return jax.core.eval_jaxpr(traced.jaxpr, constants, point)[0].reshape(())

    return evaluated, list(traced.consts)
