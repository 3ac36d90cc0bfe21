"""A posterior as a pytree, and the answers that it gives."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxel.backends import Array, namespace
from jaxel.errors import InputError
from jaxel.pure.calling import answer, as_array, one_level
from jaxel.pure.hpd import level_set
from jaxel.pure.marginals import Line, columns_of, line_of, noise_of_sums, sum_cdf, sum_line

_MOST_MODES = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PurePosterior:
    """The posterior of one target or two, on a grid. A pytree; `Problem.posterior` makes it.

    Attributes:
        ok: False if the data is invalid, a solve failed, or no grid was found that passes the error
            checks. Every number is then NaN.
        mean: A scalar for one target, else one number a target.
    """

    ok: Array
    mean: Array
    _origin: Array  # the grid is measured from here, so that float32 can still tell its cells apart
    _grid: Any  # a `Line`, or for two targets a `Mesh` and its cells' masses
    _log_concave: bool = field(metadata={"static": True})
    _summed: bool = field(default=False, metadata={"static": True})

    def hpd(self, level: Any = 0.95) -> Array:
        """The highest posterior density interval, as (low, high). NaN if the set is split."""
        return answer(_interval, self._one_target("hpd"), one_level(level))

    def hpd_pieces(self, level: Any = 0.95) -> Array:
        """The same set, split or not, as rows of (low, high). Rows to spare are NaN.

        All rows are NaN if the density has more than 8 modes.
        """
        return answer(_pieces, self._one_target("hpd_pieces"), one_level(level))

    def cdf(self, value: Any) -> Array:
        """P(target ≤ value), for a number or an array."""
        return answer(_cdf, self._one_target("cdf"), as_array(value))

    def marginal(self, target: int) -> "PurePosterior":
        """The posterior of one target."""
        index = self._index(target)
        if isinstance(self._grid, Line):
            return self
        return answer(_marginal, self, many_results=True, index=index)

    def probability_greater(self, a: int, b: int, factor: Any = 1.0, margin: Any = 0.0) -> Array:
        """P(target a > factor · target b + margin)."""
        if isinstance(self._grid, Line):
            raise InputError("probability_greater compares two targets. With one, use 1 - cdf(x).")
        pair: dict[str, Any] = {"a": self._index(a), "b": self._index(b)}
        return answer(_above, self, as_array(factor), as_array(margin), **pair)

    def _index(self, target: Any) -> int:
        if np.ndim(self.ok):
            raise InputError("This is a batch of posteriors. Ask each of them, with jax.vmap.")
        if isinstance(target, jax.Array) or target not in range(-self.mean.size, self.mean.size):
            raise InputError(f"target is {target!r}. Give a Python integer below {self.mean.size}.")
        return int(target) % self.mean.size

    def _one_target(self, name: str) -> "PurePosterior":
        self._index(0)
        if not isinstance(self._grid, Line):
            raise InputError(f"{name} is for one target, and there are two. Take .marginal(j).")
        return self


def _cdf(post: PurePosterior, value: Array) -> Array:
    return post._grid.cdf(value - post._origin)


def _pieces(post: PurePosterior, level: Array) -> Array:
    xp = namespace(level)
    noise: Any = None if post._log_concave else xp.zeros(2)
    if post._summed:
        noise = xp.array(noise_of_sums(post._log_concave))
    modes = 1 if post._log_concave else _MOST_MODES
    pieces = post._origin + level_set(post._grid, level, noise, modes=modes)
    return pieces * xp.where(post.ok, 1, xp.nan)


def _interval(post: PurePosterior, level: Array) -> Array:
    xp, pieces = namespace(level), _pieces(post, level)
    return pieces[0] * xp.where(xp.isnan(pieces[1:]).all(), 1, xp.nan)


def _marginal(post: PurePosterior, index: int) -> PurePosterior:
    mesh, mass = post._grid
    # The second target's marginal reuses the mesh's spacing along that axis. It is then exact if
    # every column of cells spans the same range of that target.
    if index:
        line = sum_line(mesh, columns_of(mesh, mass), np.eye(2)[1], mesh.edges[1])
    else:
        line = line_of(mesh.edges[0], mass.sum(axis=1))
    return PurePosterior(
        post.ok, post.mean[index], post._origin[index], line, post._log_concave, True
    )


def _above(post: PurePosterior, factor: Array, margin: Array, a: int, b: int) -> Array:
    xp, columns = namespace(factor), columns_of(*post._grid)

    def at(factor: Array, margin: Array) -> Array:
        weights = np.eye(2)[a] - factor * np.eye(2)[b]
        threshold = margin - weights @ post._origin
        below = sum_cdf(post._grid[0], columns, weights, threshold[None])[0]
        return xp.where(weights.any() | ~post.ok, 1 - below, margin < 0)

    return xp.vectorize(at)(factor, margin)
