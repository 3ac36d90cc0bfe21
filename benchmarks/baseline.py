"""The baseline: the dual in CVXPY on merged rows, built once, solved by Clarabel at each point."""

import itertools
import time
import warnings
from typing import cast

import cvxpy as cp
import numpy as np

from jaxel._checks import Floats
from jaxel.bandits.data import Atoms, BanditData


def baseline(data: BanditData, points: Floats) -> tuple[float, Floats]:
    """The median seconds a point, and the log-likelihoods: NaN where Clarabel is not sure."""
    weights, rewards, counts, bounds = cast(Atoms, data._atoms)
    corners = np.array(list(itertools.product(*bounds, (0, 1))))
    beta, tau = cp.Variable(data.policies), cp.Variable(data.policies)
    value = cp.Parameter(data.policies)

    def slacks(weights: Floats, rewards: Floats) -> cp.Expression:
        return 1 + (weights - 1) @ beta + (weights * rewards[:, None]) @ tau - value @ tau

    problem = cp.Problem(
        cp.Maximize(counts @ cp.log(slacks(weights, rewards))),
        [slacks(corners[:, :-1], corners[:, -1]) >= 0],
    )
    seconds, results = [], []
    for point in [points[0], *points]:  # the first solve also builds the problem
        value.value = point
        began = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(cp.CLARABEL)
            results.append(-cast(float, problem.value) if problem.status == cp.OPTIMAL else np.nan)
        except cp.SolverError:
            results.append(np.nan)
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds[1:])), np.array(results[1:])
