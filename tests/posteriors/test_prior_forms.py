"""Priors as SciPy, NumPyro and distrax give them."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxel
from tests.cases import greedy_data

ONE = greedy_data(7, 3)
SILENT = jaxel.BanditData([[0, 0]], [1], (0, 10), counts=[1e-12])
COVARIANCE = 1e-3 * np.array([[2, 1], [1, 2]])


@pytest.fixture(scope="module")
def laws():
    return pytest.importorskip("numpyro.distributions")


def test_an_object_with_log_prob_alone_is_a_prior():
    prior = SimpleNamespace(log_prob=lambda v: jax.scipy.stats.beta.logpdf(v, 2, 5))
    assert_allclose(jaxel.posterior(ONE, prior=prior).mean, 9 / 17, atol=1e-6)
    assert_allclose(
        jaxel.evaluate(ONE, prior=prior).policies["policy 0"]["mean"], 9 / 17, atol=1e-6
    )


def test_numpyro_distributions_keep_to_their_support(laws):
    prior = laws.Uniform(0.5, 0.8, validate_args=False)
    with pytest.warns(jaxel.JaxelWarning, match="rules out"):
        post = jaxel.posterior(ONE, prior=prior)
    assert_allclose(post.mean, stats.beta(8, 4).expect(lb=0.5, ub=0.8, conditional=True), atol=1e-5)


def test_vector_parameters_are_one_a_target(laws):
    a, b = np.array([2.0, 9.0]), np.array([6.0, 3.0])
    for prior in (stats.beta(a, b), laws.Beta(a, b), laws.Beta(a, b).to_event(1)):
        assert_allclose(jaxel.posterior(SILENT, prior=prior).mean, [0.25, 0.75], atol=1e-5)


def test_joint_distributions_and_kernel_estimates(laws):
    prior = laws.MultivariateNormal(np.array([0.4, 0.6]), COVARIANCE)
    assert_allclose(jaxel.posterior(SILENT, prior=prior).mean, [0.4, 0.6], atol=1e-5)
    draws = np.random.default_rng(0).multivariate_normal([0.4, 0.6], COVARIANCE, 8).T
    assert_allclose(
        jaxel.posterior(SILENT, prior=stats.gaussian_kde(draws)).mean, draws.mean(1), 1e-4
    )
    alone = jaxel.posterior(SILENT.select(0), prior=stats.gaussian_kde(draws[0]))
    assert_allclose(alone.mean, draws[0].mean(), 1e-5)


def test_a_distribution_of_the_wrong_size_is_named(laws):
    three = np.ones(3)
    kernel_estimate = stats.gaussian_kde(np.random.default_rng(0).random((3, 9)))
    for prior in (
        stats.beta(three, 2),
        laws.Beta(three, 2),
        laws.Dirichlet(three),
        kernel_estimate,
    ):
        for data in (ONE, SILENT):
            with pytest.raises(jaxel.InputError, match="3 number"):
                jaxel.posterior(data, prior=prior)
