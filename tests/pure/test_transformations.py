"""The pure posterior under jit, vmap and grad."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import mlir
from numpy.testing import assert_allclose
from scipy import stats

import jaxel
from jaxel import pure
from jaxel.backends.precision import in_float64
from tests.cases import typical_data


def logs(count, policies):
    """Of 8 to 118 events, as the first rows of arrays of one shape."""
    sizes = np.geomspace(8, 118, count).astype(int)
    whole = [typical_data(seed, 118, policies) for seed in range(count)]
    weights, rewards = (
        np.array([getattr(d, key) for d in whole]) for key in ("weights", "rewards")
    )
    return weights, rewards, 1.0 * (np.arange(118) < sizes[:, None])


def one_policy(weights, rewards, counts):
    post = pure.bandit(weights, rewards, (0, 10), counts).posterior()
    return post.ok, post.hpd(0.95), post.cdf(0.7)


def two_policies(weights, rewards, counts):
    post = pure.bandit(weights, rewards, (0, 10), counts).posterior()
    ok = post.ok & (post.probability_greater(1, 1) == 0)
    return ok, post.marginal(1).hpd(0.95), post.probability_greater(1, 0, factor=1.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("answers", "policies", "count"),
    [(one_policy, 1, 100), pytest.param(two_policies, 2, 12, marks=pytest.mark.long)],
)
def test_many_logs_in_one_call_agree_with_solving_every_point(answers, policies, count):
    """Float64 is off, as it is by default."""
    arrays = logs(count, policies)
    ok, ends, chances = jax.jit(jax.vmap(answers))(*arrays)
    assert ok.all()
    for weights, rewards, counts, found, chance in zip(*arrays, ends, chances, strict=True):
        data = jaxel.BanditData(weights, rewards, (0, 10), counts)
        exact = jaxel.posterior(data, method="exact", grid_size=[None, 400**2][policies - 1])
        region = exact.marginal(-1).hpd(0.95)
        assert_allclose(
            found, tuple(region), rtol=0, atol=[2e-4, 1e-3][policies - 1] * region.width
        )
        expected = exact.cdf(0.7) if policies == 1 else exact.probability_greater(1, 0, 1.1)
        assert_allclose(chance, expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("target", [0, 1])
@pytest.mark.long
def test_a_joint_interval_that_ends_at_a_cliff_agrees_with_a_fine_grid(target):
    weights = np.roll([[0, 0], [3.3, 0], [3.3, 0], [3.3, 10]], target, axis=1)
    log = weights, np.array([0, 0, 1, 1]), (0, 10), np.array([47, 1, 15, 6])
    region = jaxel.posterior(jaxel.BanditData(*log), method="exact").marginal(target).hpd()
    found = pure.bandit(*log).posterior().marginal(target).hpd()
    assert_allclose(found, tuple(region), rtol=0, atol=3e-4 * region.width)


@pytest.mark.parametrize(("answers", "policies"), [(one_policy, 1), (two_policies, 2)])
@pytest.mark.long
def test_posteriors_lower_for_cuda_with_no_host_calls(answers, policies):
    exported = jax.export.export(jax.jit(jax.vmap(answers)), platforms=["cuda"])(*logs(4, policies))
    # Older versions of JAX export plain arithmetic, such as cosh, as a call to `mhlo`.
    assert not re.findall(r"custom_call @(?!mhlo\.)\S+", exported.mlir_module())


def smooth_log(seed, policies):
    """No row lies on a bound, so that it can move both ways. Odd seeds have a flat maximum."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.05, [2.3, 1.2][seed % 2], (24, policies))
    return weights, rng.uniform(0.05, 0.95, 24), rng.uniform(1, 3, 24)


def assert_derivatives_match(function, reference, logs, length, tolerance):
    """Reverse mode against central differences, along a random direction in each argument."""
    jacobians, rng = jax.jit(jax.jacrev(function, (0, 1, 2))), np.random.default_rng(0)
    for arguments in logs:
        for index, jacobian in enumerate(jacobians(*arguments)):
            step = length * rng.uniform(-1, 1, arguments[index].shape)
            up, down = (
                reference(*arguments[:index], arguments[index] + move, *arguments[index + 1 :])
                for move in (step, -step)
            )
            size = step.std() * np.linalg.norm(jacobian.reshape(len(up), -1), axis=1)
            gap = np.tensordot(jacobian, step, step.ndim) - (up - down) / 2
            # Some derivatives are exactly zero, and their differences are rounding.
            assert (abs(gap) < tolerance * size + 1e-14).all(), (index, gap / size)


@pytest.mark.usefixtures("float64")
def test_gradients_of_one_target_match_finite_differences():
    def answers(weights, rewards, counts):
        problem = pure.bandit(weights, rewards, (0, 5), counts)
        post, top = problem.posterior(), problem.maximum()
        return jnp.hstack(
            [problem.wilks(), top.low, top.high, post.hpd(), post.mean, post.cdf(0.5)]
        )

    assert_derivatives_match(answers, answers, [smooth_log(s, 1) for s in range(6)], 1e-4, 1e-3)


@pytest.mark.usefixtures("float64")
@pytest.mark.long
def test_gradients_of_two_targets_match_finite_differences():
    def answers(weights, rewards, counts):
        post = pure.bandit(weights, rewards, (0, 5), counts).posterior()
        return jnp.hstack([post.probability_greater(1, 0), post.mean, post.marginal(1).hpd()])

    def with_every_point_solved(weights, rewards, counts):
        data = jaxel.BanditData(weights, rewards, (0, 5), counts)
        post = jaxel.posterior(data, method="exact", grid_size=400**2)
        return np.array([post.probability_greater(1, 0), *post.mean, *post.marginal(1).hpd()])

    logs = [smooth_log(seed, 2) for seed in range(4)]
    assert_derivatives_match(answers, with_every_point_solved, logs, 2e-2, 1e-2)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long
def test_hessian_in_the_value_matches_differences_of_the_gradient(seed):
    weights, rewards, counts = smooth_log(seed, 2)
    height = pure.bandit(weights, rewards, (0, 5), counts).log_likelihood
    point, slope = np.array([0.2, 0.7]), jax.grad(height)
    expected = [(slope(point + step) - slope(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_allclose(jax.hessian(height)(point), expected, rtol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.long
def test_priors_are_followed_and_differentiated_without_float64():
    """The posterior is Beta(a + 7, b + 3), however far or infinite the prior."""

    def mean(shape, counts):
        problem = pure.bandit([10, 10, 0], [1, 0, 0], (0, 10), counts)
        post = problem.posterior(lambda v: jax.scipy.stats.beta.logpdf(v, *shape))
        return post.mean, (post.ok, post.hpd(0.9))

    shapes = np.array([[2, 2], [0.5, 0.5], [1, 1999], [3e4, 1e4], [0.5, 0.5], [-8, 1], [2, 2]])
    counts = np.array([[7, 3, 91]] * 4 + [[0, 0, 5], [7, 3, 91], [7, -3, 91]], float)
    found = jax.jit(jax.vmap(jax.value_and_grad(mean, (0, 1), has_aux=True)))(shapes, counts)
    (means, (ok, ends)), (by_prior, by_counts) = found
    a, b = (shapes + counts[:, :2])[:5].T
    assert ok.tolist() == [True] * 5 + [False] * 2
    assert_allclose(means[:5], a / (a + b), rtol=1e-4)
    assert_allclose(by_prior[:4, 0], (b / (a + b) ** 2)[:4], rtol=1e-3)
    assert_allclose(by_counts[:4, 0], by_prior[:4, 0], rtol=1e-3)
    assert_allclose(np.diff(stats.beta(a, b).cdf(ends[:5].T), axis=0)[0, :4], 0.9, atol=1e-4)
    # The fifth set is split, and the last two posteriors are improper and invalid.
    assert np.isnan(ends[4:]).all()
    assert np.isnan(means[5:]).all()


@pytest.mark.filterwarnings("error")
def test_operations_that_jax_traces_while_lowering_keep_float64():
    """Which of JAX's own operations are such changes with its version."""
    nudge = Primitive("nudge")
    nudge.def_abstract_eval(lambda x: x)
    mlir.register_lowering(nudge, mlir.lower_fun(lambda x: x + 1e-12, multiple_results=False))

    def step(x):
        return in_float64(lambda x: 1e12 * (nudge.bind(x) - x), x)

    assert_allclose(jax.jit(step)(1.0), 1, rtol=1e-3)
    assert_allclose(jax.jit(lambda: step(1.0))(), 1, rtol=1e-3)


@pytest.mark.long
def test_a_narrow_posterior_far_from_zero_keeps_its_gradient_in_float32():
    def upper(sample):
        return pure.moments(sample, counts=np.full(20, 500.0)).posterior().hpd(0.95)[1]

    sample = 1e4 + np.random.default_rng(0).normal(size=20)
    # Moving every row moves the interval as far.
    assert_allclose(jax.jit(jax.grad(upper))(sample).sum(), 1, atol=1e-3)


@pytest.mark.usefixtures("float64")
@pytest.mark.long
def test_priors_with_a_kernel_estimate_or_a_moving_end():
    """Rows with no count are padding, whatever they hold."""
    problem = pure.bandit([1, 1, 0], [1, 0, np.nan], (1, 1), [7, 3, 0])
    kernel = jax.scipy.stats.gaussian_kde(jnp.array([0.3, 0.4, 0.6]))
    values = np.linspace(0, 1, 2001)
    expected = np.average(values, weights=stats.beta(8, 4).pdf(values) * kernel(values))
    assert_allclose(problem.posterior(kernel).mean, expected, atol=1e-5)

    def mean(end):
        return problem.posterior(lambda v: jax.scipy.stats.uniform.logpdf(v, 0, end)).mean

    found, slope = jax.jvp(mean, (0.65,), (1.0,))
    assert_allclose(found, stats.beta(8, 4).expect(ub=0.65, conditional=True), atol=1e-5)
    assert np.isnan(slope)


@pytest.mark.usefixtures("float64")
@pytest.mark.long
def test_a_derivative_in_the_place_of_a_priors_jump_is_nan():
    """The prior is 3 below the place and 1 above it, or else bends there without a jump."""

    def mean(place, step):
        def log_prior(v):
            return jnp.where(v < place, step, 0) - abs(v - place)

        return pure.bandit([1, 1], [1, 0], (1, 1), [7, 3]).posterior(log_prior).mean

    def expected(place, step):
        v = np.linspace(0, 1, 200_001)
        return np.average(
            v, weights=v**7 * (1 - v) ** 3 * np.exp(step * (v < place) - abs(v - place))
        )

    with_slope = jax.jit(jax.value_and_grad(mean))
    found, slope = with_slope(0.6, np.log(3))
    assert_allclose(found, expected(0.6, np.log(3)), atol=1e-5)
    assert np.isnan(slope)
    difference = (expected(0.601, 0) - expected(0.599, 0)) / 0.002
    assert_allclose(with_slope(0.6, 0.0)[1], difference, rtol=0.01)


def test_misuse_names_its_cause():
    problem = pure.bandit([2, 0], [1, 0], (0, 2))
    with pytest.raises(jaxel.InputError, match="JAX function"):
        problem.posterior(stats.beta(2, 2).logpdf)
    three = SimpleNamespace(log_prob=lambda v: v * jnp.ones(3), batch_shape=(3,))
    with pytest.raises(jaxel.InputError, match=r"shape \(3,\)"):
        problem.posterior(three)
    with pytest.raises(jaxel.InputError, match="vmap"):
        problem.wilks([0.9, 0.95])
    with pytest.raises(jaxel.InputError, match="first derivatives"):
        jax.eval_shape(jax.hessian(problem.wilks), 0.9)
    assert "Maximum" in repr(jax.eval_shape(problem.maximum))
    with pytest.raises(jaxel.InputError, match=r"jaxel\.pure"):
        jax.jit(lambda w: jaxel.BanditData(w, [1, 0], (0, 2)))(np.array([2.0, 0.0]))
    with pytest.raises(jaxel.InputError, match="first derivatives"):
        jax.eval_shape(jax.hessian(lambda w: pure.bandit(w, [1, 0], (0, 2)).wilks()), jnp.ones(2))
