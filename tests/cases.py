"""Seeded problems, and independent answers to them."""

import itertools
import warnings

import cvxpy as cp
import numpy as np

import jaxel

DIFFERENCE = [-1, 1]


def random_data(seed, policies, extreme=False):
    """A small log that is often degenerate: one row, no overlap, no rewards, equal policies."""
    rng = np.random.default_rng(seed)
    rows = rng.choice([1, 2, 3, 5, 12, 40])
    high = rng.choice([1.01, 2, 10, 1e3, 1e6] if extreme else [2.0, 3.0, 10.0], policies)
    low = rng.choice([0, 0, 0.4], policies)
    if rng.random() < 0.2:
        low[0] = high[0] = 1
    spread = rng.uniform(low, np.minimum(high, 3), (rows, policies))
    ends = np.where(rng.random((rows, policies)) < 0.7, low, high)
    sparse = np.where(rng.random((rows, policies)) < 0.5, low, spread)
    weights = np.choose(rng.integers(4, size=policies), [spread, ends, sparse, low + 0 * spread])
    if policies > 1 and high[0] > 1 and rng.random() < 0.2:
        weights[:, 1], low[1], high[1] = weights[:, 0], low[0], high[0]
    coins = rng.integers(2, size=rows)
    rewards = [coins, coins, rng.random(rows), np.zeros(rows), np.ones(rows)][rng.integers(5)]
    counts = 10 ** rng.uniform(-2, 9, rows) if extreme else rng.integers(1, 4, rows)
    return jaxel.BanditData(weights, rewards, np.column_stack([low, high]), counts)


def typical_data(seed, rows, policies=2):
    """Like the paper's: uniform logging on ten arms, a soft policy and a deterministic one."""
    rng = np.random.default_rng(seed)
    soft = np.where(rng.random(rows) < 0.3, rng.uniform(2.5, 4.2, rows), 0)
    greedy = np.where((soft > 0) & (rng.random(rows) < 1 / 3), 10, 0)
    weights = np.column_stack([soft, greedy])[:, :policies]
    return jaxel.BanditData(weights, rng.random(rows) < 0.75, (0, 10))


def greedy_data(wins, losses, **options):
    """Weights of 0 or 10, for which the likelihood is vʷⁱⁿˢ (1 − v)ˡᵒˢˢᵉˢ."""
    low, high = options.get("reward_range", (0, 1))
    counts = [wins, losses, 9 * (wins + losses) + 1]
    return jaxel.BanditData([10, 10, 0], [high, low, low], (0, 10), counts, **options)


def regret_of(data):
    return jaxel.BanditData(data.weights, 1 - data.rewards, data.weight_bounds, data.counts)


def vertices(data):
    corners = np.array(list(itertools.product(*data.weight_bounds, (0, 1))))
    return corners[:, :-1], corners[:, -1]


def attainable_values(data, count, seed=0):
    """Policy values (count, policies) strictly inside the attainable set."""
    rng = np.random.default_rng(seed)
    p, (low, high) = rng.uniform(0.02, 0.98, (count, 1)), data.weight_bounds.T
    least = np.maximum(p * low, 1 - (1 - p) * high)
    most = np.minimum(p * high, 1 - (1 - p) * low)
    return least + (most - least) * rng.uniform(0.02, 0.98, least.shape)


def primal(data, contrast=None):
    """The paper's problem over masses on rows and vertices: (log L, targets, constraints)."""
    matrix = np.eye(data.policies) if contrast is None else np.atleast_2d(contrast)
    corner_weights, corner_rewards = vertices(data)
    weights = np.vstack([data.weights, corner_weights])
    rewards = np.append(data.rewards, corner_rewards)
    mass = cp.Variable(len(rewards), nonneg=True)
    height = data.counts @ cp.log(cp.multiply(mass[: len(data.counts)], data.events / data.counts))
    return height, matrix @ (weights.T * rewards) @ mass, [cp.sum(mass) == 1, weights.T @ mass == 1]


def maximised(objective, constraints):
    problem = cp.Problem(cp.Maximize(objective), constraints)
    # Clarabel's default tolerances leave errors past 1e-6. It may fall just short of these.
    with warnings.catch_warnings(action="ignore"):
        problem.solve(cp.CLARABEL, tol_feas=1e-11, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value
