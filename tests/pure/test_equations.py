"""Estimating equations, against statsmodels, CVXPY and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize_scalar

from jaxel import InputError, SolverError, pure


def normal_equations(theta, row):
    x, y = row
    return x * (y - x @ theta)


def poisson_moments(rate, count):
    return jnp.array([count - rate, (count - rate) ** 2 - rate])


def regression(seed, size=60):
    generator = np.random.default_rng(seed)
    x = np.column_stack([np.ones(size), generator.normal(size=size)])
    return x, x @ [1, 2] + generator.standard_t(4, size)


def by_cvxpy(terms):
    masses = cp.Variable(len(terms))
    constraints = [cp.sum(masses) == 1, masses @ terms == 0]
    return cp.Problem(cp.Maximize(cp.sum(cp.log(len(terms) * masses))), constraints).solve()


@pytest.mark.parametrize("seed", range(2))
def test_regression_and_mean_intervals_are_those_of_statsmodels(seed):
    x, y = regression(seed)
    problem, fit = pure.estimating(normal_equations, (x, y), [1e6, -1e4]), sm.OLS(y, x).fit()
    np.testing.assert_allclose(problem.maximum().value, fit.params, atol=1e-9)
    low, high = fit.params[1] + 5 * fit.bse[1] * np.array(
        [-1, 1]
    )  # its own bracket can be too short
    expected = fit.conf_int_el(1, lower_bound=low, upper_bound=high)
    np.testing.assert_allclose(problem.wilks(0.95, 1), expected, atol=1e-6)
    np.testing.assert_array_equal(problem.wilks()[:, 1], problem.wilks(0.95, -1))
    mean = pure.estimating(lambda theta, y: y - theta, y, -500.0)
    np.testing.assert_allclose(mean.wilks(0.9), sm.emplike.DescStat(y).ci_mean(0.1), atol=1e-6)


def test_more_equations_than_parameters_against_cvxpy():
    counts = np.random.default_rng(0).poisson(3, 60)
    problem = pure.estimating(poisson_moments, counts, 500.0)

    def height(rate):
        return by_cvxpy(np.column_stack([counts - rate, (counts - rate) ** 2 - rate]))

    top, best = problem.maximum(), minimize_scalar(lambda rate: -height(rate), bounds=(2.5, 4))
    assert (top.value, top.log_likelihood) == pytest.approx((best.x, -best.fun), abs=1e-3)
    assert problem.log_likelihood(3) == pytest.approx(height(3), abs=1e-5)
    assert problem.log_likelihood(30) == -np.inf
    for end in problem.wilks(0.95):
        assert -best.fun - height(end) == pytest.approx(3.841459 / 2, abs=1e-4)


@pytest.mark.parametrize("start", [[50.0, -80.0], [1e4, 1e4], [-300.0, 2.0]])
def test_a_far_start_finds_the_fit_of_a_generalised_linear_model(start):
    x, y = regression(2, 120)
    outcomes = {"Binomial": y > 1, "Poisson": np.floor(abs(y))}
    for family, link in {"Binomial": jax.nn.sigmoid, "Poisson": jnp.exp}.items():

        def scores(theta, row, link=link):
            return row["x"] * (row["y"] - link(row["x"] @ theta))

        found = pure.estimating(scores, {"x": x, "y": outcomes[family]}, start).maximum()
        model = sm.GLM(1.0 * outcomes[family], x, getattr(sm.families, family)())
        np.testing.assert_allclose(found.value, model.fit(tol=1e-12).params, atol=1e-6)


@pytest.mark.parametrize(("shift", "link"), [(100, lambda t: t), (10, jnp.exp), (-1e4, jnp.exp)])
def test_a_mean_and_a_variance_are_found_from_zero(shift, link):
    x = shift + np.random.default_rng(0).normal(size=100)
    problem = pure.estimating(lambda t, x: [x - t[0], (x - t[0]) ** 2 - link(t[1])], x, [0, 0])
    mean, spread = problem.maximum().value
    assert (mean, link(spread)) == pytest.approx((x.mean(), x.var()))


def test_a_slope_is_the_same_on_a_column_of_times_from_a_frame():
    x, y = regression(4)
    frame = pd.DataFrame({"time": (1.7e9 + 1e5 * x[:, 1]).astype("int32"), "y": y})

    def terms(theta, row):
        return jnp.array([1, row["time"]]) * (row["y"] - theta[0] - theta[1] * row["time"])

    expected = pure.estimating(normal_equations, (x, y), [0, 0]).wilks(index=1)
    found = pure.estimating(terms, frame, [0, 0]).wilks(index=1)
    np.testing.assert_allclose(1e5 * found, expected, atol=1e-4)
    squares = pure.estimating(lambda t, row: row["time"] * row["time"] - t, frame, 0)
    assert squares.maximum().value == pytest.approx((1.0 * frame.time**2.0).mean())


def test_a_weak_instrument_leaves_out_no_value_that_fits():
    generator = np.random.default_rng(4)
    z, hidden = generator.normal(size=(100, 3)), generator.normal(size=100)
    dose = 0.12 * z.sum(axis=1) + hidden + 0.5 * generator.normal(size=100)
    problem = pure.estimating(lambda t, r: r[0] * (r[2] - t * r[1]), (z, dose, dose + hidden), 0.0)
    assert problem.maximum().log_likelihood - problem.log_likelihood(100) < 1.92
    assert problem.wilks().tolist() == [-np.inf, np.inf]


def test_counts_repeat_rows_and_a_row_without_one_may_hold_anything():
    x, y = regression(3, 20)
    counts = np.random.default_rng(0).integers(0, 4, 20)
    repeated = pure.estimating(normal_equations, (x.repeat(counts, 0), y.repeat(counts)), [0, 0])
    counted = pure.estimating(normal_equations, (x, np.where(counts, y, np.nan)), [0, 0], counts)
    np.testing.assert_allclose(counted.wilks(), repeated.wilks(), atol=1e-7)


def test_a_ratio_whose_denominator_may_be_zero_has_no_ends():
    rows = np.random.default_rng(0).normal([0.05, 0.1], size=(30, 2))
    ends = pure.estimating(lambda ratio, row: row[0] - ratio * row[1], rows, 1.0).wilks(0.999)
    assert ends.tolist() == [-np.inf, np.inf]


def test_under_jit_and_vmap_it_gives_the_same_and_nan_for_a_bad_log():
    x, y = map(np.array, zip(*map(regression, range(3)), strict=True))
    expected = [pure.estimating(normal_equations, (x[0], y[0]), [0, 0]).wilks(0.9, 1)]
    y[2, 0] = np.inf

    def interval(x, y):
        return pure.estimating(normal_equations, (x, y), jnp.zeros(2)).wilks(0.9, 1)

    found = np.asarray(jax.jit(jax.vmap(interval))(x, y))
    np.testing.assert_allclose(found[:1], expected, rtol=1e-6)
    assert np.isfinite(found[1]).all() and np.isnan(found[2]).all()


@pytest.mark.long
def test_derivatives_are_those_of_differences(float64):
    counts = np.random.default_rng(1).poisson(3, 40)

    def answers(shift):
        problem = pure.estimating(lambda t, k: poisson_moments(t, k + shift), counts, 3.0)
        top = problem.maximum()
        heights = [problem.log_likelihood(3.0 + 2 * shift), top.log_likelihood]
        return jnp.array([*heights, top.value, *problem.wilks(0.9)])

    expected = (answers(1e-4) - answers(-1e-4)) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.jacfwd(answers))(0.0), expected, atol=2e-3)


@pytest.mark.parametrize(
    ("function", "rows", "start", "message"),
    [
        (lambda t, x: x - t[0], [1.0, 2.0], [0, 0], "1 term.* for 2 parameter"),
        (lambda t, x: x - t, [1.0, np.nan], 0, "row 1 is nan, not finite"),
        (lambda t, x: jnp.log(x) - t, [0.0, 2.0], 0, "row 0 is -inf, not finite"),
        (lambda t, x: np.sort(np.asarray(x)) - t, [[1.0]], 0, "jax.numpy"),
        (lambda t, x: x[0] - t, (np.ones(2), np.ones(3)), 0, "one first axis"),
        (lambda t, x: x - t, [1.0, 2.0], np.nan, "start"),
        (lambda t, x: x - t, [1.0, 2.0], {"a": 1}, "start"),
        (lambda t, x: x["b"] - t, {"a": [1.0, 2.0]}, 0, "KeyError"),
    ],
)
def test_bad_input_is_named(function, rows, start, message):
    with pytest.raises(InputError, match=message):
        pure.estimating(function, rows, start)


@pytest.mark.parametrize(
    ("function", "start"),
    [
        (lambda t, x: (x <= t) - 0.5, 0.3),
        (lambda t, x: jnp.array([x - t.sum(), x * (x - t.sum()) - 1]), [0.0, 0.0]),
    ],
)
def test_steps_and_unidentified_parameters_give_no_number(function, start):
    with pytest.raises(SolverError, match="smooth"):
        pure.estimating(function, np.random.default_rng(0).normal(size=50), start).maximum()
