import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxel
from jaxel.pure import blocks
from tests.cases import (
    DIFFERENCE,
    attainable_values,
    greedy_data,
    maximised,
    primal,
    random_data,
    regret_of,
    typical_data,
    vertices,
)

SHAPES = [(1, None), (2, None), (2, DIFFERENCE), (3, None), (3, [[-1, 0, 1], [0, -1, 1]])]


def matrix_of(policies, contrast):
    return np.eye(policies) if contrast is None else np.atleast_2d(contrast)


def assert_close(found, expected, tolerance=1e-6):
    assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(("policies", "contrast"), [*SHAPES, (5, None)])
def test_dual_solves_the_primal_problem(policies, contrast):
    for seed in range(12):
        data = random_data(seed, policies)
        points = attainable_values(data, 2, seed) @ matrix_of(policies, contrast).T
        height, targets, constraints = primal(data, contrast)
        expected = [maximised(height, [*constraints, targets == point]) for point in points]
        assert_close(jaxel.log_likelihood(data, points, contrast), expected)


@pytest.mark.parametrize(("policies", "contrast"), [(1, None), (2, DIFFERENCE)])
def test_maximum_and_wilks_ends_solve_their_primal_problems(policies, contrast):
    for seed in range(12):
        data = random_data(seed, policies)
        height, target, constraints = primal(data, contrast)
        top = maximised(height, constraints)
        assert_close(jaxel.mle(data, contrast).log_likelihood, top)
        likely = [*constraints, height >= top - stats.chi2(1).ppf(0.9) / 2]
        expected = [-maximised(-target[0], likely), maximised(target[0], likely)]
        assert_close(jaxel.wilks_interval(data, 0.9, contrast), expected)


@pytest.mark.parametrize(("policies", "contrast"), [(1, None), (2, DIFFERENCE)])
def test_flat_set_is_at_the_maximum_and_ends_there(policies, contrast):
    for seed in range(60):
        data = random_data(seed, policies)
        top = jaxel.mle(data, contrast)
        inside = top.low + (top.high - top.low) * np.array([0.001, 0.5, 0.999])
        assert_close(jaxel.log_likelihood(data, inside, contrast), top.log_likelihood, 1e-9)
        beyond = jaxel.log_likelihood(data, [top.low - 1e-3, top.high + 1e-3], contrast)
        assert (beyond < top.log_likelihood - 1e-8).all()


@pytest.mark.parametrize("contrast", [[1, 2], [0.3, 0.7], [0.1, 0.9], [-1.1, 1]])
def test_maximum_on_an_edge_is_attainable_for_uneven_contrasts(contrast):
    logs = ([[1, 1]], [1]), ([[1, 1]], [0]), ([[2, 0], [0, 2]], [0, 1])
    for data in (jaxel.BanditData(*log, (0, 2)) for log in logs):
        top = jaxel.mle(data, contrast)
        assert_close(jaxel.log_likelihood(data, top.value, contrast), top.log_likelihood)


def test_joint_maximum_is_reached_at_its_value():
    for seed in range(30):
        data = random_data(seed, 2)
        top = jaxel.mle(data)
        assert_close(jaxel.log_likelihood(data, top.value), top.log_likelihood, 1e-8)


@pytest.mark.parametrize(("wins", "losses"), [(7, 3), (0, 4), (5, 0), (0, 0), (7e8, 3e8), (1e9, 1)])
def test_deterministic_policy_has_the_binomial_likelihood(wins, losses):
    data = greedy_data(wins, losses)
    values = np.array([1e-12, 1e-4, 0.3, 0.7, 1 - 1e-4, 1 - 1e-12])
    expected = wins * np.log(values) + losses * np.log1p(-values)
    found = jaxel.log_likelihood(data, values)
    assert_close(found - found[3], expected - expected[3])


def test_wilks_interval_of_a_deterministic_policy_is_the_binomial_one():
    def excess(value):
        fall = stats.binom.logpmf(7, 10, 0.7) - stats.binom.logpmf(7, 10, value)
        return 2 * fall - stats.chi2(1).ppf(0.95)

    expected = [optimize.brentq(excess, *bracket) for bracket in ((0.01, 0.7), (0.7, 0.999))]
    assert_close(jaxel.wilks_interval(greedy_data(7, 3)), expected, 1e-9)


@pytest.mark.parametrize(("policies", "contrast"), SHAPES)
@pytest.mark.long
def test_value_and_regret_agree_on_extreme_data(policies, contrast):
    matrix = matrix_of(policies, contrast)
    for seed in range(80):
        data = random_data(seed, policies, extreme=True)
        points = attainable_values(data, 16, seed) @ matrix.T
        value = jaxel.log_likelihood(data, points, contrast)
        assert np.isfinite(value).all()
        assert_close(jaxel.log_likelihood(regret_of(data), matrix.sum(1) - points, contrast), value)


@pytest.mark.parametrize(("policies", "contrast"), [(1, None), (2, DIFFERENCE)])
@pytest.mark.long
def test_wilks_intervals_of_value_and_regret_agree_on_extreme_data(policies, contrast):
    total = matrix_of(policies, contrast).sum()
    for seed in range(100):
        data = random_data(seed, policies, extreme=True)
        low, high = jaxel.wilks_interval(data, 0.9999, contrast)
        mirrored = total - np.array(jaxel.wilks_interval(regret_of(data), 0.9999, contrast))
        assert_allclose(mirrored, [high, low], rtol=0, atol=1e-4 * (high - low) + 1e-12)


def test_search_for_a_wilks_end_does_not_bounce_between_two_points():
    data = jaxel.BanditData([[0, 0], [1, 1], [0, 0]], [1, 0, 0], (0, 1000), [200, 200, 100])
    for level in (0.95, 0.9999, 1 - 1e-7):
        ends = jaxel.wilks_interval(data, level, DIFFERENCE)
        falls = jaxel.mle(data).log_likelihood - jaxel.log_likelihood(data, ends, DIFFERENCE)
        assert_close(2 * falls, stats.chi2(1).ppf(level))


@pytest.mark.parametrize(("policies", "contrast"), SHAPES)
@pytest.mark.long
def test_log_likelihood_is_concave(policies, contrast):
    for seed in range(40):
        data = random_data(seed, policies)
        a, b = np.split(attainable_values(data, 16, seed) @ matrix_of(policies, contrast).T, 2)
        ends, middle = (jaxel.log_likelihood(data, v, contrast) for v in (np.r_[a, b], (a + b) / 2))
        assert (middle >= (ends[:8] + ends[8:]) / 2 - 1e-9).all()


def test_row_order_and_merged_counts_do_not_matter():
    for seed in range(20):
        data, rng = random_data(seed, 2), np.random.default_rng(seed)
        events = rng.permutation(np.repeat(np.arange(len(data.counts)), data.counts.astype(int)))
        spelt_out = jaxel.BanditData(data.weights[events], data.rewards[events], data.weight_bounds)
        points = attainable_values(data, 8)
        assert_close(*(jaxel.log_likelihood(each, points) for each in (data, spelt_out)), 1e-12)


def test_difference_is_the_profile_of_the_joint_likelihood():
    for seed, difference in enumerate([-0.3, 0.0, 0.1, 0.45] * 2):
        data = typical_data(seed, [5, 60][seed // 4])
        low, high = max(0, -difference) + 1e-9, min(1, 1 - difference) - 1e-9
        for _ in range(5):
            base = np.linspace(low, high, 101)
            heights = jaxel.log_likelihood(data, np.column_stack([base, base + difference]))
            low, high = base[np.clip(heights.argmax() + np.array([-1, 1]), 0, 100)]
        assert_close(jaxel.log_likelihood(data, difference, DIFFERENCE), heights.max())


def test_sixteen_policies_solve_and_a_copied_policy_changes_nothing():
    data = typical_data(0, 40)
    copies = jaxel.BanditData(np.tile(data.weights, 8), data.rewards, (0, 10))
    points = attainable_values(data, 4)
    assert_close(
        jaxel.log_likelihood(copies, np.tile(points, 8)), jaxel.log_likelihood(data, points)
    )


@pytest.mark.parametrize(("policies", "contrast"), SHAPES)
def test_likelihood_is_zero_exactly_where_no_distribution_covers_the_rows(policies, contrast):
    """On a lattice that holds the edges, against a linear program for the rows' least mass."""
    matrix = matrix_of(policies, contrast)
    for seed in range(10):
        data, rng = random_data(seed, policies), np.random.default_rng(seed)
        points = rng.choice([-0.25, 0, 0, 0.125, 0.25, 0.5, 0.75, 1, 1], (12, policies)) @ matrix.T
        corner_weights, corner_rewards = vertices(data)
        rows = np.column_stack([data.weights, data.weights * data.rewards[:, None] @ matrix.T])
        corners = np.column_stack(
            [corner_weights, corner_weights * corner_rewards[:, None] @ matrix.T]
        )
        columns = np.vstack([np.ones(1 + len(corners)), np.column_stack([rows.mean(0), corners.T])])
        expected = []
        for point in points:
            goal = np.r_[1, np.ones(policies), point]
            best = optimize.linprog(-np.eye(columns.shape[1])[0], A_eq=columns, b_eq=goal)
            expected.append(best.status == 0 and -best.fun > 1e-9)
        assert np.isfinite(jaxel.log_likelihood(data, points, contrast)).tolist() == expected


def test_points_close_to_a_slanting_edge_fall_by_the_rows_off_it():
    """Beside new = 2 × base, each reward that the new policy missed costs log(distance)."""
    data = jaxel.BanditData([[1, 0], [1, 2], [1, 2]], [1, 0, 1], [(1, 1), (0, 2)], [3, 4, 7])
    distances = np.array([1e-6, 1e-8, 1e-10])
    found = jaxel.log_likelihood(data, np.column_stack([[0.25] * 3, 0.5 - distances]))
    assert_allclose(np.diff(found), 3 * np.log(1e-2), rtol=1e-5)


@pytest.mark.parametrize(("policies", "contrast"), SHAPES[:3])
def test_warm_started_grid_equals_points_solved_from_zero(policies, contrast):
    matrix = matrix_of(policies, contrast)
    for data in (
        typical_data(0, 14, policies),
        *(random_data(s, policies, True) for s in range(6)),
    ):
        points = attainable_values(data, 5000) @ matrix.T
        found = jaxel.log_likelihood(data, points, contrast)
        assert_close(found[::10], jaxel.log_likelihood(data, points[::10], contrast), 2e-8)


@pytest.mark.parametrize("policies", [1, 2, 3])
@pytest.mark.long
def test_compiled_solver_equals_the_one_on_numpy(policies):
    datasets = [random_data(seed, policies, extreme=True) for seed in range(30)]

    def solved(backend):
        with jaxel.use_backend(backend):
            return [jaxel.log_likelihood(data, attainable_values(data, 16)) for data in datasets]

    assert_close(solved("jax"), solved("numpy"), 1e-8)


def test_long_log_is_summed_in_chunks_to_the_same_answer():
    data = typical_data(0, 300, 1)
    jitter = 1 + 1e-12 * np.arange(40)[:, None]
    long = jaxel.BanditData(
        (data.weights.T * jitter).ravel(),
        np.tile(data.rewards, 40),
        (0, 10),
        np.full(12000, 1 / 40),
    )
    assert len(np.unique(long.weights)) > 2048  # too many distinct rows for one chunk
    assert_close(jaxel.wilks_interval(long), jaxel.wilks_interval(data), 1e-9)


def test_results_follow_the_reward_range_and_the_size_of_the_contrast():
    data = typical_data(1, 50)
    scaled = jaxel.BanditData(data.weights, 4 * data.rewards - 1, (0, 10), reward_range=(-1, 3))
    for row in ([-1, 1], [0.5, 0.5]):
        expected = 3 * (4 * np.array(jaxel.wilks_interval(data, contrast=row)) - sum(row))
        assert_close(jaxel.wilks_interval(scaled, contrast=3 * np.array(row)), expected, 1e-9)
    assert_close(jaxel.log_likelihood(scaled, [1, 2]), jaxel.log_likelihood(data, [0.5, 0.75]))


def test_a_failed_solve_raises(monkeypatch):
    monkeypatch.setitem(blocks._BUDGETS, "cold", (1,))
    with pytest.raises(jaxel.SolverError, match="STEP_LIMIT"):
        jaxel.log_likelihood(typical_data(0, 50, 1), [0.01])
