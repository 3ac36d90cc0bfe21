"""The probability of any event that NumPy can test, on a grid over one target or two."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxel._checks import Floats
from jaxel.pure.mesh import Mesh

_GOLDEN = (5**0.5 - 1) / 2
# 1/ρ and 1/ρ², for the plastic number ρ. The fractional parts of this pair's multiples fill the
# unit square evenly, as a low-discrepancy sequence.
PLASTIC = 1 / 1.324717957244746 ** np.array([1, 2])
_POINTS_AT_ONCE = 2**20


def event_probability(event: Callable[..., Any], mesh: Mesh, mass: Floats) -> float:
    """The posterior probability of `event`, from the share of each grid cell in which it holds.

    Every cell is tested at a few points, and the cells that the event's boundary cuts are tested
    again at many. From each cut cell the search moves on to its neighbours, so that it follows an
    event that is thinner than a cell.
    """
    cells, many = np.arange(mass.size), 128 if mass.ndim == 1 else 32
    few = int(np.clip(_POINTS_AT_ONCE // mass.size, 1, many))
    shares = _shares_inside(event, mesh, cells, few).reshape(mass.shape)
    todo = _or_beside(shares > 0) & _or_beside(shares < 1)
    todo[[0, -1]] = todo[..., [0, -1]] = True
    done = np.zeros(mass.shape, bool)
    while few < many and todo.any():
        shares[todo] = _shares_inside(event, mesh, cells[todo.ravel()], many)
        done |= todo
        todo = _or_beside(todo & (shares > 0) & (shares < 1)) & ~done
    return float(np.clip((mass * shares).sum() / mass.sum(), 0, 1))


def _shares_inside(event: Callable[..., Any], mesh: Mesh, cells: Any, pairs: int) -> Floats:
    """The share of each cell in which `event` holds, from `pairs` pairs of test points.

    The points shift from cell to cell, so that errors cancel. Each pair is mirrored about the
    cell's centre, so that a boundary through the centre takes exactly half.
    """
    lattice, found = np.outer([1 / pairs, _GOLDEN], np.arange(pairs))[: len(mesh.edges)], []
    for some in np.array_split(cells, len(cells) * pairs // 2**16 + 1):
        places = [at[:, None] for at in np.unravel_index(some, mesh.shape)]
        half = [
            row + (some[:, None] + 0.5) * step for row, step in zip(lattice, PLASTIC, strict=False)
        ]
        half = [share - np.floor(share) for share in half]
        hits = (event(*mesh.inside(places, side)) for side in (half, [1 - share for share in half]))
        found.append(sum(each.sum(axis=1) for each in hits) / (2 * pairs))
    return np.concatenate(found)


def _or_beside(flags: Any) -> Any:
    for _ in range(flags.ndim):
        spread = flags.copy(order="K")
        spread[1:] |= flags[:-1]
        spread[:-1] |= flags[1:]
        flags = spread.T
    return flags
