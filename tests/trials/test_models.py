"""What a reward model gains or costs, and how a user's estimator is given its rows."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxel
from jaxel.claims import CHECKS
from jaxel.simulation import ManyArms

TWO_ARMS = ManyArms(arms=2, rewards="normal")


class Mean:
    """Not scikit-learn's, and takes no weights."""

    def fit(self, x, y):
        self.mean = y.mean()

    def predict(self, x):
        return np.full(len(x), self.mean)


def table(environment, size=200, seed=0):
    return pd.DataFrame(environment.table(np.random.default_rng(seed), size))


def read(rows, environment=TWO_ARMS, **options):
    return jaxel.read_log(rows, **environment.options | options, assume=CHECKS).data


def interval(rows, **options):
    return np.array(jaxel.wilks_interval(read(rows, **options).select("greedy")))


@pytest.mark.parametrize("environment", [ManyArms(), TWO_ARMS])
def test_the_true_values_are_those_of_a_long_table(environment):
    rows = table(environment, 400_000)
    chances = rows.filter(like="pi_").to_numpy()[rows.index, rows.arm]
    for name, weights in (("greedy", 1 * (rows.arm == rows.best)), ("stochastic", chances)):
        value = np.average(rows.reward, weights=weights)
        error = np.linalg.norm(weights * (rows.reward - value)) / weights.sum()
        assert value == pytest.approx(environment.true_values[name], abs=4 * error)


def test_a_good_model_narrows_a_stochastic_policy_on_ten_arms_and_a_useless_one_costs_little():
    def width(model):
        environment = ManyArms(model=model)
        logs = (read(table(environment, seed=seed), environment) for seed in range(20))
        return np.mean([np.ptp(jaxel.wilks_interval(log.select("stochastic"))) for log in logs])

    assert width("good") < width("none")
    assert width("useless") < 1.05 * width("none")


def test_a_model_that_has_not_missed_may_yet_miss_by_the_whole_range():
    """With no change seen in 100 treated events, up to about 2 in 100 may still change."""
    before, arm = np.arange(200) // 2 % 2, np.arange(200) % 2
    rows = pd.DataFrame({"y": before, "arm": arm, "guess": np.linspace(0.999, 1, 200) * before})
    rows.loc[0, "guess"] = 0.01  # an exact copy of the reward would be refused
    options = {"reward": "y", "action": "arm", "propensity": 0.5, "predictions": "guess"}
    data = jaxel.read_log(rows, **options, policy=["always:0", "always:1"]).data
    low, high = jaxel.wilks_interval(data, contrast=[-1, 1])
    assert low < -0.018 and high > 0.018


def test_misses_at_light_weights_do_not_vouch_for_the_model_at_heavy_ones():
    """A fifth of the contexts have weight 50 or 0, and there the model is confidently wrong."""
    covered = []
    for seed in range(200):
        draws = np.random.default_rng(seed).random((4, 200))
        is_hard = draws[0] < 0.2
        guess = 1.0 * (is_hard | (draws[1] < 0.5))
        weights = np.where(is_hard, 50 * (draws[2] < 0.02), 2 * (draws[2] < 0.5))
        rewards = np.where(is_hard, 0, abs(guess - (draws[3] < 0.15)))
        data = jaxel.BanditData(weights, rewards, weight_bounds=(0, 50), predictions=(guess,) * 2)
        low, high = jaxel.wilks_interval(data)
        covered.append(low < 0.4 < high)
    assert np.mean(covered) > 0.92


@pytest.mark.parametrize(
    "estimator",
    [
        Ridge(100),
        KNeighborsRegressor(12),
        make_pipeline(StandardScaler(), "passthrough", make_pipeline(Ridge(100))),
        make_pipeline(StandardScaler(), KNeighborsRegressor(12)),
        Mean(),
    ],
    ids=["weights", "no weights", "pipeline", "pipeline with no weights", "own class"],
)
@pytest.mark.parametrize("routing", [False, True])
def test_an_estimator_takes_counts_as_copied_rows(estimator, routing):
    rows = table(TWO_ARMS).assign(n=lambda t: 1 + t.index % 3, who=lambda t: t.index)
    options = {"cluster": "who", "reward_model": estimator}
    copied = interval(rows.loc[rows.index.repeat(rows.n)], **options)
    with sklearn.config_context(enable_metadata_routing=routing):
        assert interval(rows, **options, count="n") == pytest.approx(copied, rel=1e-6)


def test_huge_counts_keep_their_proportions_for_an_estimator_with_no_weights():
    drawn = table(TWO_ARMS)
    rows = pd.concat([drawn.assign(reward=0, n=1e12), drawn.assign(reward=1, n=4e12)])
    of_the_logged_action, _ = read(rows, count="n", reward_model=Mean()).predictions
    np.testing.assert_allclose(of_the_logged_action, 0.8, atol=1e-3)


def test_the_order_of_rows_does_not_move_a_forest():
    rows, forest = table(TWO_ARMS), RandomForestRegressor(3)
    moved = interval(rows.sample(frac=1, random_state=0), reward_model=forest)
    assert moved == pytest.approx(interval(rows, reward_model=forest), rel=1e-6)


def test_importing_the_models_does_not_load_scikit_learn():
    code = "import sys, jaxel.trials.trial; sys.exit('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
