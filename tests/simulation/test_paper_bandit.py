import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxel import InputError
from jaxel.backends.precision import float64
from jaxel.simulation import PaperBandit, UpperBoundLearner, training_rounds
from jaxel.simulation.logistic import fit_logistic


@pytest.fixture(scope="module")
def log():
    return training_rounds(PaperBandit(), 20_000, seed=0)


def test_contexts_have_the_papers_distribution(log):
    common, by_arm, covariates = log.context
    np.testing.assert_allclose(covariates, np.einsum("nd,nad->na", common, by_arm), atol=1e-12)
    np.testing.assert_allclose(common.sum(axis=1), 1)
    assert stats.kstest(common[:, 0], stats.beta(1, 11).cdf).pvalue > 1e-3
    assert stats.kstest(by_arm[:, 3, 5], "norm").pvalue > 1e-3
    moments = np.cov(np.column_stack([by_arm[:, 0], by_arm[:, 1], by_arm[:, 0, 0] ** 2 / 2**0.5]).T)
    np.testing.assert_allclose(moments, np.eye(25), atol=0.1)
    assert abs(np.corrcoef(common[:, 0], by_arm[:, 0, 0] ** 2)[0, 1]) < 0.03


def test_logging_is_uniform_and_rewards_are_logistic(log):
    assert stats.chisquare(np.bincount(log.action, minlength=10)).pvalue > 1e-3
    assert (log.propensity == 0.1).all()
    chosen = log.context.covariates[np.arange(20_000), log.action]
    residuals = log.reward - special.expit(3 * chosen)
    for moment in (residuals, residuals * chosen):
        assert stats.ttest_1samp(moment, 0).pvalue > 1e-3


def test_a_smaller_training_set_starts_a_larger_one(log):
    small = training_rounds(PaperBandit(), 300, seed=0)
    np.testing.assert_array_equal(small.context.by_arm, log.context.by_arm[:300])
    other = training_rounds(PaperBandit(), 300, seed=2**32)
    assert (other.context.common != small.context.common).all()


@pytest.mark.parametrize(("m", "s", "top"), [(1, 2, 3), (1, 1, 1), (0, 0, 10), (2.5, 0, 4)])
def test_the_policy_is_the_papers_formula(log, m, s, top):
    covariates = log.context.covariates
    bounds = np.empty((50, 10))
    for arm in range(10):
        rows = np.flatnonzero(log.action[:1024] == arm)
        fit = fit_logistic(covariates[rows, arm, None], log.reward[rows])
        design = np.column_stack([np.ones(50), covariates[-50:, arm]])
        errors = np.sqrt(np.diag(design @ np.linalg.inv(fit.information) @ design.T))
        bounds[:, arm] = special.expit(design @ fit.coefficients + m * errors)
    kept = bounds**s * (stats.rankdata(-bounds, axis=1) <= top)

    policy = UpperBoundLearner(1024, m, s, top).fit(PaperBandit(), seed=0)
    with float64():
        found = jax.jit(jax.vmap(policy.probabilities))(
            jax.tree.map(lambda x: x[-50:], log.context)
        )
    np.testing.assert_allclose(found, kept / kept.sum(axis=1, keepdims=True), atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PaperBandit(arms=1), "arms"),
        (lambda: PaperBandit(slope="steep"), "slope"),
        (lambda: UpperBoundLearner(256, optimism=-1), "optimism"),
        (lambda: UpperBoundLearner(256, top=11).fit(PaperBandit(), 0), "at most 10"),
        (lambda: UpperBoundLearner(1).fit(PaperBandit(), 0), "Give more rows"),
        (lambda: UpperBoundLearner(256).fit(object(), 0), "features"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
