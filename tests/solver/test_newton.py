"""The solver on sums that come from no bandit, with listed vertices, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

from jaxel.backends.on_numpy import NUMPY
from jaxel.solver.newton import Limits, cold_start, is_unbounded, maximise
from jaxel.solver.problem import Status

POINTS = 6


class Listed:
    """A `LogSum` of terms (points, rows, size) in the hull of corners (points, corners, size)."""

    xp, mixing = NUMPY, None

    def __init__(self, terms, counts, corners):
        self.terms, self.counts, self.corners, self.total = terms, counts, corners, counts.sum()

    def fold(self, update, initial):
        return update(initial, list(np.moveaxis(self.terms, -1, 0)), self.counts)

    def vertices(self, labels):
        return self.corners[np.arange(POINTS), labels].transpose(0, 2, 1)

    def lowest_vertex(self, multipliers):
        return np.einsum("pck,kp->pc", self.corners, multipliers).argmin(axis=1).astype("int32")


def random_sum(seed, size, shift=0.0):
    """With no `shift` each polytope is centred on 0, so the sum has a maximum."""
    generator = np.random.default_rng(seed)
    corners = generator.normal(size=(POINTS, 3 * size + 2, size))
    corners += shift - corners.mean(axis=1, keepdims=True)
    shares = generator.dirichlet(np.full(corners.shape[1], 0.3), (POINTS, 2 + seed))
    return Listed(shares @ corners, generator.integers(1, 9, 2 + seed).astype(float), corners)


def solved(problem, size, **limits):
    with np.errstate(all="ignore"):
        return maximise(problem, cold_start(NUMPY, (size, POINTS)), Limits(**limits))


@pytest.mark.parametrize("size", [1, 2, 5])
@pytest.mark.parametrize("seed", range(4))
def test_the_maximum_is_that_of_cvxpy(seed, size):
    problem = random_sum(seed, size)
    outcome = solved(problem, size)
    assert (outcome.status == Status.CONVERGED).all()
    for point in range(POINTS):
        multipliers, corners = cp.Variable(size), problem.corners[point]
        objective = problem.counts @ cp.log(1 + problem.terms[point] @ multipliers)
        expected = cp.Problem(cp.Maximize(objective), [1 + corners @ multipliers >= 0]).solve()
        assert outcome.objective[point] == pytest.approx(expected, abs=1e-6, rel=1e-6)
        assert (1 + corners @ outcome.iterate.multipliers[:, point]).min() > -1e-9


def test_a_solve_that_is_cut_short_is_not_called_converged():
    assert (solved(random_sum(3, 2), 2, steps=1).status == Status.STEP_LIMIT).all()


@pytest.mark.parametrize(("shift", "unbounded"), [(0.0, False), (10.0, True)])
def test_a_polytope_that_misses_zero_is_unbounded(shift, unbounded):
    with np.errstate(all="ignore"):
        found = is_unbounded(random_sum(1, 3, shift), (3, POINTS), np.zeros(POINTS, bool))
    assert (found == unbounded).all()
