"""General moment problems, against the primal problem, statsmodels and reference values."""

import json

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxel
from jaxel import pure
from tests.cases import maximised, typical_data, vertices

pytestmark = pytest.mark.usefixtures("float64", "each_backend")


def padded(targets, controls=None, counts=None, support=None):
    """With rows of no count, zero controls and repeated vertices, all share a compiled shape."""
    targets = np.reshape(targets, (len(targets), -1))
    rows, size = targets.shape
    table = np.zeros((320, size + 2))
    given = targets if controls is None else np.column_stack([targets, controls])
    table[:rows, : given.shape[1]] = given
    corners = np.zeros((10, size + 2))
    listed = given[:1] if support is None else np.asarray(support)
    corners[:, : given.shape[1]] = listed[np.arange(10) % len(listed)]
    counts = np.pad(np.ones(rows) if counts is None else counts, (0, 320 - rows))
    return pure.moments(table[:, :size], table[:, size:], counts, corners)


def random_problem(seed, targets=1):
    rng = np.random.default_rng(seed)
    rows, controls = rng.choice([6, 15, 60]), rng.integers(3)
    table = rng.normal(size=(rows, targets + controls)) @ rng.normal(size=(targets + controls,) * 2)
    table[:, targets:] -= 0.8 * table[:, targets:].mean(axis=0)
    if seed % 2:
        table[:, targets:] += 1.0  # the rows alone may not balance the controls
    support = 6 * np.vstack([np.eye(len(table.T)), -np.eye(len(table.T))]) if seed % 2 else None
    return table[:, :targets], table[:, targets:], rng.integers(1, 4, rows) * 1.0, support


def primal(targets, controls, counts, support):
    table = np.column_stack([targets, controls])
    table = table if support is None else np.vstack([table, support])
    mass, size = cp.Variable(len(table), nonneg=True), targets.shape[1]
    height = counts @ cp.log(cp.multiply(mass[: len(counts)], counts.sum() / counts))
    balanced = [table[:, size:].T @ mass == 0] if controls.size else []
    return height, table[:, :size].T @ mass, [cp.sum(mass) == 1, *balanced]


def heights(problem, values):
    values = np.reshape(values, (len(values), -1))
    return np.array([problem.log_likelihood(value) for value in values])


@pytest.mark.parametrize("seed", range(12))
def test_one_target_solves_the_primal_problem(seed):
    given = random_problem(seed)
    problem, (height, target, constraints) = padded(*given), primal(*given)
    top = maximised(height, constraints)
    assert_allclose(problem.maximum().log_likelihood, top, atol=1e-6)
    assert_allclose(problem.log_likelihood(problem.maximum().value), top, atol=1e-6)
    likely = [*constraints, height >= top - stats.chi2(1).ppf(0.9) / 2]
    ends = np.array([-maximised(-target[0], likely), maximised(target[0], likely)])
    assert_allclose(problem.wilks(0.9), ends, atol=1e-5)
    point = ends @ [0.3, 0.7]
    expected = maximised(height, [*constraints, target == point])
    assert_allclose(problem.log_likelihood(point), expected, atol=1e-6)


def test_a_mean_is_owens_classical_likelihood():
    emplike = pytest.importorskip("statsmodels.emplike.descriptive")
    sample = 5000 + np.random.default_rng(0).lognormal(size=40)
    problem, theirs = padded(sample), emplike.DescStatUV(sample)
    values = sample.mean() + np.array([-0.4, 0.1, 0.8])
    assert_allclose(-2 * heights(problem, values), [theirs.test_mean(v)[0] for v in values], 1e-6)
    assert_allclose(problem.wilks(0.95), theirs.ci_mean(), rtol=0, atol=1e-5)
    assert heights(problem, [sample.max(), sample.min() - 1]).tolist() == [-np.inf] * 2


def test_two_points_give_the_beta_posterior():
    post, law = padded([0.0, 1.0], counts=[3.0, 7.0]).posterior(), stats.beta(8, 4)
    assert_allclose(post.cdf(law.ppf([0.1, 0.5, 0.9])), [0.1, 0.5, 0.9], atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_papers_likelihood_is_one_case(seed):
    data = typical_data(seed, 14, 1)
    (w, r), (corner_w, corner_r) = (data.weights[:, 0], data.rewards), vertices(data)
    support = np.column_stack([corner_w[:, 0] * corner_r, corner_w - 1])
    problem = padded(w * r, w - 1, support=support)
    assert_allclose(problem.maximum(), jaxel.mle(data), atol=1e-9)
    assert_allclose(problem.wilks(0.95), jaxel.wilks_interval(data), atol=1e-8)
    assert_allclose(problem.posterior().hpd(0.95), tuple(jaxel.posterior(data).hpd()), atol=1e-4)


@jax.jit
def many_heights(problem, points):
    return jax.vmap(problem.log_likelihood)(points)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_two_targets_agree_with_the_primal_and_a_plain_sum(seed):
    given = random_problem(seed, targets=2)
    problem, (height, target, constraints) = padded(*given), primal(*given)
    post = problem.posterior()
    expected = maximised(height, [*constraints, target == np.asarray(post.mean)])
    assert_allclose(problem.log_likelihood(post.mean), expected, atol=1e-6)
    mesh = post._grid[0].stretched(post._origin, [1, 1])
    x = np.linspace(mesh.edges[0][0], mesh.edges[0][-1], 120)
    y = np.linspace(mesh.floor.min(), (mesh.floor + mesh.height).max(), 121)
    points = np.reshape(np.meshgrid(1.1 * x - 0.1 * x.mean(), 1.1 * y - 0.1 * y.mean()), (2, -1)).T
    mass = np.exp(many_heights(pure.moments(*given), points) - expected)
    assert_allclose(post.mean, np.average(points, 0, mass), rtol=0, atol=1e-3 * np.ptp(x))


@pytest.mark.parametrize(
    "given",
    [
        ([1.0, 2.0, 4.0], [1.0, 2.0, 0.5]),  # no distribution balances the control
        ([1.0, 2.0, 4.0], [0.0, 2.0, 0.5]),
        ([1.0, np.nan, 4.0],),
        ([1.0, 2.0], None, [1.0, -1.0]),
    ],
)
@pytest.mark.long
def test_a_problem_with_no_answer_gives_a_flag_and_no_number(given):
    problem = padded(*given)
    post = problem.posterior()
    assert not post.ok
    assert np.isnan([*problem.maximum(), *problem.wilks(), post.mean, *post.hpd()]).all()
    assert np.isnan(post.cdf([-9.0, 2.0, 9.0])).all()
    assert not np.isfinite(problem.log_likelihood(2.0))


@pytest.mark.parametrize("index", range(12))
def test_reference_case_agrees(index, shared_data):
    case = json.loads((shared_data / "moment-cases.jsonl").read_text().splitlines()[index])
    problem = padded(*(case[key] for key in ("targets", "controls", "counts", "support")))
    expected = case["log_likelihood"] + [-np.inf] * len(case["unattainable"])
    assert_allclose(heights(problem, case["values"] + case["unattainable"]), expected, 1e-6, 1e-6)
    assert_allclose(problem.maximum().log_likelihood, case["max_log_likelihood"], 1e-6, 1e-6)
    for level, ends in case.get("wilks", {}).items():
        post, resolution = problem.posterior(), np.ptp(case["wilks"]["0.95"])
        assert_allclose(problem.wilks(float(level)), ends, rtol=0, atol=1e-4 * np.ptp(ends))
        assert_allclose(post.hpd(float(level)), case["hpd"][level], rtol=0, atol=5e-3 * resolution)
        assert_allclose(post.mean, case["posterior_mean"], rtol=0, atol=3e-3 * resolution)


def test_wrong_shapes_are_named():
    with pytest.raises(jaxel.InputError, match="shapes"):
        pure.moments([1, 2, 3], [1, 2])
    with pytest.raises(jaxel.InputError, match=r"\(vertices, 2\)"):
        pure.moments([1, 2], [1, -1], support=[[0], [1]])
    with pytest.raises(jaxel.InputError, match="one or two"):
        pure.moments(np.eye(3)).posterior()
