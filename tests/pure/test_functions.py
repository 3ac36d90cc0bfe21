import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxel
from jaxel import pure
from jaxel.backends.logarithm import log1p
from tests.cases import DIFFERENCE, attainable_values, typical_data

DATA = typical_data(0, 40)
PAIR = DATA.weights, DATA.rewards, (0, 10)
ONE = DATA.weights[:, 0], DATA.rewards, (0, 10)


def test_batch_returns_status_steps_and_the_papers_dual_variables():
    points = np.vstack([attainable_values(DATA, 300), [[1.5, 0.5], [0, 0.5]]])
    solution = pure.solve_batch(points, *PAIR)
    assert (
        solution.status.tolist() == [pure.Status.CONVERGED] * 300 + [pure.Status.UNATTAINABLE] * 2
    )
    assert 0 < solution.steps[:300].min() <= solution.steps.max() < 30
    assert_allclose(solution.log_likelihood, jaxel.log_likelihood(DATA, points), atol=1e-9)
    for index in range(3):
        beta, tau = solution.beta[index], solution.tau[index]
        objective = pure.dual_objective(beta, tau, points[index], DATA.weights, DATA.rewards)
        assert_allclose(-objective, solution.log_likelihood[index], atol=1e-9)


def test_gradient_in_the_values_is_n_tau():
    for seed in range(5):
        data = typical_data(seed, 40)
        points = attainable_values(data, 302, seed)
        tau = pure.solve_batch(points, data.weights, data.rewards, (0, 10)).tau
        for axis, step in enumerate(1e-6 * np.eye(2)):
            up, down = (jaxel.log_likelihood(data, points + move) for move in (step, -step))
            assert_allclose(40 * tau[:, axis], (up - down) / 2e-6, rtol=1e-4, atol=1e-4)


def test_gradients_in_the_data_match_finite_differences():
    rng = np.random.default_rng(0)
    arguments = [
        0.2,
        rng.uniform(0.1, 1.5, (12, 2)),
        rng.uniform(0.1, 0.9, 12),
        rng.uniform(1, 2, 12),
    ]

    def height(value, weights, rewards, counts):
        return pure.log_likelihood(
            value, weights, rewards, (0, 5), counts, 2 * np.array(DIFFERENCE)
        )

    with jax.enable_x64(True):
        for index, gradient in enumerate(jax.grad(height, (0, 1, 2, 3))(*arguments)):
            step = 1e-6 * rng.normal(size=np.shape(gradient))
            up, down = (
                height(*arguments[:index], arguments[index] + move, *arguments[index + 1 :])
                for move in (step, -step)
            )
            assert_allclose((gradient * step).sum(), (up - down) / 2, rtol=1e-5)


@pytest.mark.filterwarnings("error")
def test_transformations_compose_without_float64_enabled():
    points = np.array([0.25, 0.5, 0.875])
    both = jax.vmap(jax.jit(jax.value_and_grad(lambda value: pure.log_likelihood(value, *ONE))))
    heights, slopes = both(jnp.asarray(points))
    data = DATA.select(0)
    assert_allclose(heights, jaxel.log_likelihood(data, points), rtol=1e-5)
    up, down = (jaxel.log_likelihood(data, points + step) for step in (1e-6, -1e-6))
    assert_allclose(slopes, (up - down) / 2e-6, rtol=1e-4)
    assert not jax.config.jax_enable_x64


@pytest.mark.filterwarnings("error")
def test_numpy_arrays_that_a_jit_closes_over_can_be_mapped_without_float64():
    logs = [typical_data(seed, 40, 1) for seed in range(3)]
    weights, rewards = np.array([d.weights for d in logs]), np.array([d.rewards for d in logs])

    def height(value, weights, rewards):
        return pure.log_likelihood(value, weights, rewards, (0, 10))

    values = np.array([0.25, 0.5, 0.75])
    found = jax.jit(lambda v: jax.vmap(height)(v, weights, rewards))(values)
    assert_allclose(found, list(map(jaxel.log_likelihood, logs, values)), rtol=1e-5)


def test_invalid_data_is_a_status_and_never_a_number():
    assert_allclose(pure.solve(0.5, *ONE).log_likelihood, jaxel.log_likelihood(DATA.select(0), 0.5))
    for arguments in [
        (0.5, ONE[0], ONE[1], (0, 2)),
        (0.5, ONE[0], 2 * ONE[1], (0, 10)),
        (np.nan, *ONE),
    ]:
        solution = pure.solve(*arguments)
        assert solution.status == pure.Status.INVALID_INPUT
        assert np.isnan(solution.log_likelihood)


def test_second_derivatives_in_the_value_are_the_closed_forms():
    """The likelihood is v⁷(1 − v)³. Float64 is off, so this passes through the scope twice."""
    log = [10.0, 10.0, 0.0], [1.0, 0.0, 0.0], (0, 10), [7.0, 3.0, 80.0]
    assert_allclose(jax.hessian(pure.log_likelihood)(0.5, *log), -40, rtol=1e-5)


def test_derivatives_in_the_bounds_are_refused():
    with pytest.raises(jaxel.InputError, match="weight_bounds"):
        jax.grad(pure.log_likelihood, 3)(0.5, *ONE[:2], jnp.array([0.0, 10.0]))


@pytest.mark.parametrize("policies", [1, 3])
def test_solver_lowers_for_cuda_with_no_host_calls(policies):
    with jax.enable_x64(True):
        public = jax.jit(
            lambda values: pure.solve_batch(values, np.ones((9, policies)), np.ones(9), (0, 2))
        )
        public = jax.export.export(public, platforms=["cuda"])(np.zeros((512, policies)))
    assert "f64" in public.mlir_module()
    assert "custom_call" not in public.mlir_module()


def test_vectorised_logarithm_is_the_logarithm():
    sizes = 10.0 ** np.linspace(-300, 300, 4001)
    x = np.concatenate([sizes, -sizes[sizes < 1], np.linspace(-1, 3, 4001)[1:], [-1 + 2**-53]])
    with jax.enable_x64(True):
        assert_allclose(jax.jit(log1p)(x), np.log1p(x), rtol=1e-15)
        assert np.isnan(log1p(np.array([-1, -2, np.inf, np.nan]))).all()
