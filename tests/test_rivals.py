import jax
import jax.numpy as jnp
import numpy as np
import pytest
from estimators.bandits import clopper_pearson, gaussian
from scipy import stats

from jaxel import BanditData, InputError
from jaxel.rivals import BootstrapIPS, ClopperPearson, DeltaSNIPS, GaussianIPS
from jaxel.studies import CoverageStudy, LooseBound
from tests.studies.toys import Coins

RIVALS = [GaussianIPS(), DeltaSNIPS(), BootstrapIPS(), ClopperPearson()]
SIZE = 200


def logs(count, seed=0, size=SIZE):
    """Weights of mean 1 in [0, 2], and continuous rewards: the true value is 0.4."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0, 2, (count, size))
    rewards = 0.3 * weights * rng.uniform(0.5, 1.5, weights.shape)
    return [BanditData(w, r, (0, 2)) for w, r in zip(weights, rewards, strict=True)]


def vowpal_wabbit(module, data, level):
    interval = module.Interval()
    for weight, reward in zip(data.weights[:, 0], data.rewards, strict=True):
        interval.add_example(0.1, reward, weight * 0.1)
    return interval.get(1 - level)


def test_gaussian_matches_vw_estimators():
    datasets = logs(5)
    expected = [
        [vowpal_wabbit(gaussian, data, level) for level in (0.8, 0.99)] for data in datasets
    ]
    np.testing.assert_allclose(GaussianIPS().intervals(datasets, [0.8, 0.99]), expected, rtol=1e-12)


def test_delta_method_matches_the_covariance_form():
    for data in logs(3):
        columns = np.stack([data.weights[:, 0] * data.rewards, data.weights[:, 0]])
        top, bottom = columns.mean(axis=1)
        gradient = np.array([1 / bottom, -top / bottom**2])
        error = np.sqrt(gradient @ np.cov(columns) @ gradient / SIZE)
        ends, estimates = DeltaSNIPS().intervals_and_estimates([data], [0.9])
        np.testing.assert_allclose(ends[0, 0], stats.norm(top / bottom, error).interval(0.9))
        assert estimates[0] == pytest.approx(top / bottom)


def test_bootstrap_matches_scipy_on_skewed_data():
    rng = np.random.default_rng(0)
    data = BanditData(rng.lognormal(-1, 1.5, SIZE), rng.random(SIZE), (0, 1000))
    low, high = stats.bootstrap(
        [data.weights[:, 0] * data.rewards], np.mean, n_resamples=40_000, method="percentile", rng=0
    ).confidence_interval
    tolerance = 0.015 * (high - low)  # about 3 standard errors of the two Monte Carlo quantiles
    assert BootstrapIPS(40_000).intervals([data], [0.95])[0, 0] == pytest.approx(
        (low, high), abs=tolerance
    )
    assert GaussianIPS().intervals([data], [0.95])[0, 0] != pytest.approx(
        (low, high), abs=tolerance
    )


@pytest.mark.parametrize("wins", [0, 1, 57, SIZE])
def test_clopper_pearson_matches_scipy_and_vw_estimators(wins):
    rewards = np.arange(SIZE) < wins
    exact = stats.binomtest(wins, SIZE).proportion_ci(0.9)
    on_policy = BanditData(np.ones(SIZE), rewards, (1, 1))
    weighted = BanditData(2.0 * rewards, np.ones(SIZE), (0, 2))
    first, second = ClopperPearson().intervals([on_policy, weighted], [0.9])[:, 0]
    assert first == pytest.approx(exact)
    assert first == pytest.approx(vowpal_wabbit(clopper_pearson, on_policy, 0.9))
    assert second == pytest.approx(np.minimum(2 * np.array(exact), 1))


def test_the_guarantee_holds_exactly_where_that_of_vw_estimators_fails():
    wins = np.arange(SIZE + 1)
    datasets = [BanditData(10.0 * (wins[1:] <= k), np.ones(SIZE), (0, 10)) for k in wins]
    low, high = ClopperPearson().intervals(datasets, [0.95])[:, 0].T
    for value in np.linspace(0.01, 0.99, 99):
        assert stats.binom.pmf(wins, SIZE, value / 10) @ ((low <= value) & (value <= high)) >= 0.95

    # Weights are 0 or 10 and the value is 0.83, as for the paper's new policy.
    theirs = np.array([vowpal_wabbit(clopper_pearson, data, 0.95) for data in datasets[1:]])
    missed = (theirs[:, 0] > 0.83) | (theirs[:, 1] < 0.83)  # a NaN end is not held against it
    assert 1 - stats.binom.pmf(wins[1:], SIZE, 0.083) @ missed < 0.8


def test_coin_flips_make_the_successes_binomial():
    low = ClopperPearson().intervals(logs(1500), [0.5], key=jax.random.key(0))[:, 0, 0]
    ends = 2 * stats.beta.ppf(0.25, np.arange(1, SIZE), SIZE - np.arange(1, SIZE) + 1)
    wins = 1 + abs(low[:, None] - ends).argmin(axis=1)
    assert wins.mean() == pytest.approx(SIZE * 0.2, abs=4 * np.sqrt(32 / 1500))
    assert wins.var() == pytest.approx(SIZE * 0.2 * 0.8, rel=4 * np.sqrt(2 / 1500))


def test_the_guarantee_holds_where_every_log_is_the_same():
    data, rival = BanditData(np.ones(22), np.full(22, 0.5), (1, 1)), ClopperPearson()
    ends = rival.intervals([data] * 4000, [0.95], key=jax.random.key(0))[:, 0]
    covered = (ends[:, 0] <= 0.5) & (ends[:, 1] >= 0.5)
    exact = 1 - 2 * stats.binom.cdf(5, 22, 0.5)  # 6 to 16 successes cover
    assert covered.mean() == pytest.approx(exact, abs=4 * np.sqrt(exact * (1 - exact) / 4000))
    again, other = (rival.intervals([data] * 4000, [0.95], key=jax.random.key(n)) for n in (0, 1))
    assert (again[:, 0] == ends).all() and (other[:, 0] != ends).any()
    low, high = rival.intervals([data] * 4000, [0.95])[:, 0].T  # with fresh coins
    assert np.mean((low <= 0.5) & (high >= 0.5)) == pytest.approx(exact, abs=0.015)
    assert np.ptp(low) > 0


class Halves(Coins):
    def mean_rewards(self, x):
        return jnp.full(2, 0.5)

    def reward(self, key, x, arm):
        return 0.5


class Logging:
    def probabilities(self, x):
        return Halves().logging_probabilities(x)


@pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
def test_each_replicate_has_its_own_coins_in_any_shard():
    study = CoverageStudy(
        environment=Halves(),
        policies={"logging": Logging()},
        methods={"plain": ClopperPearson(), "loose": LooseBound(ClopperPearson(), 2)},
        sizes=[22],
        levels=[0.95],
    )
    constants = {"true_value": np.array([0.5])}
    whole, part = (study.compute(range(start, 1000), constants) for start in (0, 990))
    np.testing.assert_array_equal(whole["low"][990:], part["low"])
    assert (whole["low"].std(axis=0) > 0.01).all()
    assert ((whole["miss"] == 0).mean(axis=0) >= 0.95).all()


@pytest.mark.parametrize("rival", RIVALS, ids=repr)
def test_a_result_depends_on_its_own_data_alone(rival):
    datasets = [*logs(150), *logs(1, size=1), *logs(150, seed=1)]
    for index, data in enumerate(datasets):
        vars(data)["_address"] = 0, index  # as in a study, where a log has coins of its own
    together = rival.intervals(datasets, [0.9])
    for index in (0, 149, 150, 300):
        np.testing.assert_array_equal(rival.intervals([datasets[index]], [0.9])[0], together[index])


@pytest.mark.parametrize("rival", RIVALS, ids=repr)
def test_counts_stand_for_events_and_rewards_keep_their_scale(rival):
    weights, rewards, counts = np.array([2, 2, 0]), np.array([1, 0, 0]), [61, 40, 99]
    events = BanditData(weights.repeat(counts), rewards.repeat(counts), (0, 2))
    merged = BanditData(weights, 8 * rewards, (0, 2), counts, reward_range=(0, 8))
    unit, scaled = rival.intervals([events, merged], [0.9])
    np.testing.assert_allclose(scaled, 8 * unit)


@pytest.mark.parametrize("rival", [DeltaSNIPS(), ClopperPearson()], ids=repr)
def test_a_shift_of_the_rewards_shifts_the_interval(rival):
    weights, rewards, counts = [2, 2, 0], np.array([1, 0, 0]), [61, 40, 99]
    unit = rival.intervals([BanditData(weights, rewards, (0, 2), counts)], [0.9])
    shifted = BanditData(weights, rewards - 3, (0, 2), counts, reward_range=(-3, -2))
    np.testing.assert_allclose(rival.intervals([shifted], [0.9]), unit - 3)


def test_no_information_gives_the_whole_range():
    no_overlap = BanditData(np.zeros(SIZE), np.ones(SIZE), (0, 2), reward_range=(-1, 3))
    ends, estimates = DeltaSNIPS().intervals_and_estimates([no_overlap], [0.9])
    assert (ends.tolist(), estimates.tolist()) == ([[[-1, 3]]], [1])
    assert GaussianIPS().intervals(logs(1, size=1), [0.9]).tolist() == [[[0, 1]]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GaussianIPS().intervals(logs(1), 0.95), "Give a list"),
        (lambda: GaussianIPS().intervals(logs(1), [95]), "between 0 and 1"),
        (lambda: GaussianIPS().intervals(logs(1)[0], [0.9]), "list of BanditData"),
        (lambda: DeltaSNIPS().intervals([BanditData([[1, 1]], [1], (0, 2))], [0.9]), "one policy"),
        (lambda: BootstrapIPS().intervals([BanditData([1], [1], (0, 2), [1.5])], [0.9]), "whole"),
        (lambda: ClopperPearson().intervals([BanditData([1], [1], (0, 2), [1e9])], [0.9]), "most"),
        (lambda: ClopperPearson().intervals(logs(1), [0.9], key=3), "one JAX key"),
        (lambda: BootstrapIPS(resamples=10**9), "at most"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
