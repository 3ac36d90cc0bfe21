import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxel import InputError
from jaxel.simulation import Oracle, Simulator, training_rounds
from tests.studies.toys import Coins, Soft, Threshold


@pytest.fixture(scope="module")
def simulator():
    return Simulator(Coins(), {"cut": Threshold(0.2), "soft": Soft(), "oracle": Oracle()})


def test_true_values_and_their_errors_match_integrals(simulator):
    values, errors = simulator.true_values(100_000)
    assert (abs(values - [0.66, 2 / 3, 0.75]) < 4 * errors).all()
    assert errors[2] == pytest.approx(np.sqrt(1 / 48 / 100_000), rel=0.02)


def test_weighted_rewards_are_unbiased(simulator):
    logs = simulator.logs(range(40), 1000)
    weights = logs.weights.reshape(-1, 3)
    assert (stats.ttest_1samp(weights, 1).pvalue > 1e-3).all()
    terms = weights * logs.rewards.reshape(-1, 1)
    assert (stats.ttest_1samp(terms, [[0.66, 2 / 3, 0.75]]).pvalue > 1e-3).all()


def test_a_log_depends_only_on_the_seed_and_its_index(simulator):
    whole = simulator.logs(range(30), 600, seed=5)
    generator = np.random.default_rng(0)
    for size in generator.integers(1, 600, size=10):
        indices = generator.permutation(30)[: generator.integers(1, 10)]
        part = simulator.logs(indices, size, seed=5)
        np.testing.assert_array_equal(part.weights, whole.weights[indices, :size])
        np.testing.assert_array_equal(part.rewards, whole.rewards[indices, :size])
    soft = np.concatenate([whole.weights, simulator.logs(range(30), 600, seed=6).weights])[..., 1]
    assert len(np.unique(soft)) == soft.size


def test_training_rounds_are_never_evaluated(simulator):
    log = training_rounds(Coins(), 500, seed=0)
    weights = np.where(log.action, 1 - log.context, log.context) / log.propensity
    gaps = weights[:, None] - simulator.logs(range(2), 500, seed=0).weights[..., 1].ravel()
    assert abs(gaps).min() > 1e-12


def test_an_environment_can_keep_other_rounds_for_training():
    class Split:
        training = Coins()

    found, expected = (training_rounds(each, 5, seed=0) for each in (Split(), Coins()))
    np.testing.assert_array_equal(found.context, expected.context)


def test_listed_contexts_give_exact_values():
    class Listed(Coins):
        def context(self, key):
            return jnp.where(super().context(key) < 0.5, 0.1, 0.7)

        def all_contexts(self):
            return jnp.array([0.1, 0.7])

    values, errors = Simulator(Listed(), {"oracle": Oracle()}).true_values()
    assert (values.tolist(), errors.tolist()) == ([pytest.approx(0.8, abs=1e-15)], [0])


class Fixed:
    def __init__(self, *chances):
        self.chances = chances

    def probabilities(self, context):
        return self.chances


class Generous(Coins):
    def reward(self, key, context, action):
        return 0.6


@pytest.mark.parametrize(
    ("environment", "policy", "message"),
    [
        (Coins(), Fixed(0.5, 0.4), "policy 'mine' are not a distribution"),
        (Coins(), Fixed(np.nan, 1), "policy 'mine' are not a distribution"),
        (Coins(), Fixed(1), "has 2 arms"),
        (Coins(max_weight=3), Fixed(1, 0), "can exceed the environment's max_weight"),
        (Generous(), Fixed(1, 0), "differ from its mean_rewards"),
    ],
)
def test_an_inconsistent_problem_is_refused(environment, policy, message):
    with pytest.raises(InputError, match=message):
        Simulator(environment, {"mine": policy}).true_values(10_000)
