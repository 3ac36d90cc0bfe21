"""The methods that all moment problems share. A subclass only says how to prepare its rows."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxel._checks import check_whole
from jaxel.backends import Array, namespace
from jaxel.backends.precision import in_float64, is_being_traced
from jaxel.backends.trees import tree_map
from jaxel.errors import InputError
from jaxel.estimates import Maximum
from jaxel.pure.blocks import attainable, solve
from jaxel.pure.calling import answer, as_array, on_numpy, one_level
from jaxel.pure.derivatives import attached
from jaxel.pure.dual import Moments, Rows
from jaxel.pure.fill import Grid
from jaxel.pure.follow import Hints, follow
from jaxel.pure.grid import CELLS_PER_AXIS, DEFAULT_DROP, flat_grid, graded_grid, on_grid, side_of
from jaxel.pure.jax_priors import TracedPrior, traced_prior
from jaxel.pure.likelihood import Solved, unsolved
from jaxel.pure.marginals import line_of, plane_mean
from jaxel.pure.maximum import Peak, flat_set, peak
from jaxel.pure.mesh import widths
from jaxel.pure.posterior import PurePosterior
from jaxel.pure.rows import merged
from jaxel.pure.weigh import has_jump
from jaxel.pure.wilks import profiles, wilks_drop
from jaxel.solver.problem import Status


class Prepared(NamedTuple):
    """A scaled problem: the user's target is `offset + scale` times the target of `moments`."""

    moments: Moments
    offset: Array
    scale: Array
    valid: Array  # False if the data failed a check; the rows are then a harmless stand-in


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
        return answer(_log_likelihood, self, self._point(value))

    def maximum(self) -> Maximum:
        """The likelihood's maximum, with the least and the greatest target value that reach it."""
        return answer(_maximum, self)

    def wilks(self, level: Any = 0.95) -> Array:
        """The Wilks interval, as (low, high). With several targets, each end is an array."""
        return answer(_wilks, self, one_level(level))

    def posterior(
        self, log_prior: Any = None, *, grid_size: int | None = None, effort: int = 2
    ) -> PurePosterior:
        """The posterior of one target or two.

        `log_prior` is a JAX function with one argument a target, or a distribution with
        `log_prob`; None is flat. The posterior has derivatives in a smooth prior's parameters.
        `grid_size` counts all the grid's points: by default 2,048, or 256² for two targets. If `ok`
        comes back False for valid data, a larger grid or more `effort` (3, 4, ...) may pass.
        """
        targets = self._targets
        if targets > 2:
            raise InputError(
                f"There are {targets} targets, and a grid takes one or two. Give a contrast, or "
                "put log_likelihood in a sampler."
            )
        side = CELLS_PER_AXIS[targets] if grid_size is None else side_of(grid_size, targets)
        settings: dict[str, Any] = {"side": side, "effort": check_whole(effort, "effort")}
        if log_prior is None:
            return answer(_flat_posterior, self, many_results=True, **settings)
        prior = traced_prior(log_prior, targets)
        build = partial(_prior_posterior, prior=prior, **settings)
        if is_being_traced((self, prior.parameters)):
            return in_float64(build, self, prior.parameters, many_results=True)
        # Each prior is a new function, so a program compiled for it could never be used again.
        return on_numpy(partial(build, parameters=prior.parameters), self)

    def _point(self, value: Any) -> Any:
        point = as_array(value)
        if point.size != self._targets or point.ndim > 1:
            raise InputError(
                f"value has shape {point.shape}. Give one point of {self._targets} target(s), and "
                "use jax.vmap for several."
            )
        return point.reshape(self._targets)


def solutions_at(prepared: Prepared, values: Array, block: int | None) -> tuple[Array, Solved]:
    """The `values` (targets, points) on the rows' scale, and their solutions with derivatives."""
    moments, offset, scale, valid = prepared
    xp, points = moments.xp, (values - offset[:, None]) / scale[:, None]
    valid &= xp.isfinite(moments.values(points)).all(axis=0)
    fixed, at = xp.frozen((moments, xp.where(valid, points, 0.5)))
    todo = valid & attainable(fixed, at)
    solved = solve(fixed, at, unsolved(fixed, len(todo)), todo, most_lanes=block)
    solved = solved._replace(
        log_likelihood=xp.where(valid & ~solved.unfinished, solved.log_likelihood, xp.nan),
        status=xp.where(valid, solved.status, np.int32(Status.INVALID_INPUT)),
    )
    height, multipliers = attached(moments, points, solved)
    iterate = solved.iterate._replace(multipliers=multipliers)
    return points, solved._replace(log_likelihood=height, iterate=iterate)


def _log_likelihood(problem: Problem, value: Array) -> Array:
    return solutions_at(problem._prepared(), value[:, None], None)[1].log_likelihood[0]


def _with_peak(problem: Problem) -> tuple[Prepared, Peak]:
    """The problem with equal rows merged, and its maximum."""
    prepared = problem._prepared()
    xp, moments = prepared.moments.xp, prepared.moments
    rows, counts = tree_map(xp.first_order, (moments.rows, moments.counts))
    columns, counts, used = merged(xp.concatenate(rows), counts)
    rows = Rows(*xp.split(columns, [len(rows.controls)]))
    moments = moments._replace(rows=rows, counts=counts, used=xp.greatest_in_batch(used))
    top = tree_map(partial(_or_nan, prepared.valid), peak(moments))
    return prepared._replace(moments=moments), top


def _or_nan(sound: Array, numbers: Array) -> Array:
    """`numbers`, or NaN unless `sound`. It multiplies, so that derivatives are NaN too."""
    return numbers * namespace(sound).where(sound, 1, np.nan)


def _plain(numbers: Array) -> Array:
    return numbers[..., 0] if numbers.shape[-1] == 1 else numbers


def _maximum(problem: Problem) -> Maximum:
    (moments, offset, scale, _), top = _with_peak(problem)
    low, high = _plain(offset + scale * flat_set(moments, top).T)
    return Maximum((low + high) / 2, low, high, top.log_likelihood)


def _wilks(problem: Problem, level: Array) -> Array:
    (moments, offset, scale, _), top = _with_peak(problem)
    drops = wilks_drop(moments.xp.first_order(level))[None]
    return _plain(offset + scale * profiles(moments, top, drops, moments.contrast)[:, 0].T)


def _flat_posterior(problem: Problem, side: int, effort: int) -> PurePosterior:
    prepared, top = _with_peak(problem)
    grid = flat_grid(prepared.moments, top, DEFAULT_DROP[problem._targets], side, tapered=True)
    return _posterior(prepared, top, grid, effort)


def _prior_posterior(
    problem: Problem, parameters: list[Any], prior: TracedPrior, side: int, effort: int
) -> PurePosterior:
    (prepared, top), targets = _with_peak(problem), problem._targets
    xp, prior = prepared.moments.xp, prior._replace(parameters=parameters)

    def log_prior(*points: Array) -> Array:
        scaled = zip(prepared.offset, prepared.scale, points, strict=True)
        return xp.asarray(prior(*(offset + scale * each for offset, scale, each in scaled)))

    hints = Hints(np.array([[-np.inf, np.inf]] * targets), np.zeros((targets, 0)), 1e-11)
    search = follow(prepared.moments, top, log_prior, hints)
    grid = graded_grid(prepared.moments, search, side)
    prepared = prepared._replace(valid=prepared.valid & search.settled & ~search.empty)
    heights = log_prior(*grid.mesh.points())
    jumps = has_jump(xp.frozen(heights), grid.mesh)
    heights = heights + xp.with_derivative(xp.zeros(()), _unseen_change, parameters, jumps)
    return _posterior(prepared, top, grid._replace(log_prior=heights), effort)


def _unseen_change(parameters: list[Any], jumps: Array, changes: list[Any]) -> Array:
    """Make derivatives in the prior's parameters NaN if `has_jump`: cells cannot track a jump."""
    xp, real = namespace(jumps), (each for each in changes if each.dtype != jax.dtypes.float0)
    return sum((each.sum() for each in real), xp.zeros(())) * xp.where(jumps, xp.nan, 0)


def _posterior(prepared: Prepared, top: Peak, grid: Grid, effort: int) -> PurePosterior:
    (moments, offset, scale, valid), mesh = prepared, grid.mesh
    found, flat = on_grid(moments, top, grid, effort), grid.log_prior is None
    ok = valid & found.ok
    density = _or_nan(ok, found.density)
    corner = moments.xp.stack([mesh.edges[0][0], *([] if mesh.floor is None else mesh.floor[:1])])
    mass, mesh = density * mesh.sizes(), mesh.stretched(-scale * corner, scale)
    origin = offset + scale * corner
    if moments.targets == 2:
        return PurePosterior(ok, origin + plane_mean(mesh, mass), origin, (mesh, mass), flat)
    line = line_of(_or_nan(ok, mesh.edges[0]), mass, density / scale)
    mean = origin[0] + widths(line.cumulative) @ mesh.points()[0]
    return PurePosterior(ok, mean, origin[0], line, flat)
