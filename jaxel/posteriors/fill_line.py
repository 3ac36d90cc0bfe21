"""The log-likelihood on one-dimensional grids, many at a time, from few solves.

Some grid points are solved exactly. The point halfway between two of them is then predicted, in
value and in slope, and solved. Where the prediction missed, both halves are checked in turn, down
to neighbouring grid points if need be.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxel._checks import Floats
from jaxel.likelihood.batch import pick
from jaxel.likelihood.lines import Lines
from jaxel.likelihood.surface import Surface
from jaxel.posteriors.hermite import cubic, logit, logit_stretch
from jaxel.solver.problem import Iterate

_FIRST_NODES = 9
# The most by which a prediction of the log-likelihood may miss. Its check then joins the nodes.
_TOLERANCE = 1e-4


class _Nodes(NamedTuple):
    line: Any
    cell: Any
    place: Floats  # the logit
    value: Floats  # below the line's maximum
    slope: Floats  # in the logit
    iterate: Iterate


def fill_lines(lines: Lines, points: Floats) -> Iterator[Floats]:
    """For each line, the log-likelihood less its maximum at its row of increasing `points`."""
    size = points.shape[1]
    # An end of the flat set may be a kink, and the likelihood is monotone on either side.
    beyond = np.array(
        [np.searchsorted(*pair) for pair in zip(points, lines.peaks.ends, strict=True)]
    )
    even = np.tile(np.linspace(0, size - 1, _FIRST_NODES).astype(int), (len(lines), 1))
    cells = np.clip(np.column_stack([even, beyond - 1, beyond]), 0, size - 1)
    line, cell = np.divmod(np.unique(cells + size * np.arange(len(lines))[:, None]), size)
    found = [_solve(lines, points, line, cell, None)]

    first = np.flatnonzero(line[1:] == line[:-1])
    left, right = pick(found[0], first), pick(found[0], first + 1)
    while (apart := right.cell - left.cell > 1).any():
        left, right = pick((left, right), apart)
        between = (left.iterate.multipliers + right.iterate.multipliers) / 2
        start = Iterate(between, left.iterate.active)
        middle = _solve(lines, points, left.line, (left.cell + right.cell) // 2, start)
        found.append(middle)
        missed = _miss(left, middle, right) > _allowed(lines, size, left, right)
        left, middle, right = pick((left, middle, right), missed)
        left, right = _joined([left, middle]), _joined([middle, right])

    nodes = _joined(found)
    nodes = pick(nodes, np.lexsort((nodes.cell, nodes.line)))
    starts = np.searchsorted(nodes.line, np.arange(len(lines) + 1))
    for index, part in enumerate(map(slice, starts[:-1], starts[1:])):
        places = logit(points[index], *lines.edges[index])
        yield _interpolate(places, nodes.cell[part], nodes.value[part], nodes.slope[part])


def solve_lines(lines: Lines, surfaces: Iterable[Surface], points: Floats) -> Iterator[Floats]:
    """The same, with every point solved."""
    for line, (surface, at) in enumerate(zip(surfaces, points, strict=True)):
        heights = surface.solve_warm(at[None]).checked().log_likelihood
        yield _below_the_peak(lines, line, at, heights)[0]


def _below_the_peak(lines: Lines, line: Any, at: Floats, heights: Floats) -> tuple[Floats, Any]:
    """Exactly 0 on the flat set, so that an HPD interval sees ties and not rounding."""
    sloping = (at < lines.peaks.ends[line, 0]) | (at > lines.peaks.ends[line, 1])
    return np.minimum(heights - lines.peaks.log_likelihood[line], 0) * sloping, sloping


def _solve(lines: Lines, points: Floats, line: Any, cell: Any, start: Iterate | None) -> _Nodes:
    at, edges = points[line, cell], lines.edges[line].T
    solved, slope = lines.solve(line, at, start)
    value, sloping = _below_the_peak(lines, line, at, solved.log_likelihood)
    slope = slope * logit_stretch(at, *edges) * sloping
    return _Nodes(line, cell, logit(at, *edges), value, slope, solved.iterate)


def _joined(parts: list[_Nodes]) -> _Nodes:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)


def _miss(left: _Nodes, middle: _Nodes, right: _Nodes) -> Floats:
    width = right.place - left.place
    a, b, c, d = cubic(width, left.value, right.value, left.slope, right.slope)
    s = (middle.place - left.place) / width
    value, slope = a + s * (b + s * (c + s * d)), b + s * (2 * c + 3 * s * d)
    return np.abs(value - middle.value) + np.abs(slope - middle.slope * width) / 8


def _allowed(lines: Lines, size: int, left: _Nodes, right: _Nodes) -> Floats:
    """Less where the likelihood is nearly level, since there a small error moves an HPD end far."""
    steepness = np.abs(right.value - left.value) * size / (right.cell - left.cell)
    rounding = 1e-15 * (lines.events[left.line] + np.abs(left.value))
    return _TOLERANCE * np.clip(steepness / 8, 1e-3, 1) + rounding


def _interpolate(places: Floats, cells: Any, values: Floats, slopes: Floats) -> Floats:
    if len(cells) == len(places):
        return values
    nodes, lengths = places[cells], np.diff(cells)
    lengths[-1] += 1
    widths = np.diff(nodes)
    *lower, result = (
        np.repeat(coefficient, lengths)
        for coefficient in cubic(widths, values[:-1], values[1:], slopes[:-1], slopes[1:])
    )
    share = (places - np.repeat(nodes[:-1], lengths)) * np.repeat(1 / widths, lengths)
    for coefficient in reversed(lower):
        result *= share
        result += coefficient
    return np.minimum(result, 0, out=result)
