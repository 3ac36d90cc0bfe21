"""The anchored prior and the verdict. Two arms logged at random have a binomial likelihood."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import xlog1py, xlogy

import jaxel
from jaxel.analysis import verdict as rule
from jaxel.bandits.contrasts import targets_of
from jaxel.posteriors.anchored import anchored_prior, prior_on


def density(value, anchor, mean):
    """The prior as it is documented, from SciPy's t distribution."""
    floor = min(mean, 1 - mean) / 100

    def odds(x):
        return np.log((x + floor) / (1 - x + floor))

    law = stats.t(3, odds(anchor), 0.5)
    stretch = 1 / (value + floor) + 1 / (1 - value + floor)
    return law.pdf(odds(value)) * stretch / (law.cdf(odds(1)) - law.cdf(odds(0)))


def rates(failures, successes, cells):
    """Points that cover a rate's likelihood, and their masses under a flat prior."""
    law = stats.beta(successes + 1, failures + 1)
    edges = np.linspace(*np.sqrt(law.ppf([1e-9, 1 - 1e-9])), cells + 1) ** 2
    at = (edges[1:] + edges[:-1]) / 2
    log_mass = xlogy(successes, at) + xlog1py(failures, -at) + np.log(np.diff(edges))
    return at, np.exp(log_mass - log_mass.max())


def exact_above(other, own, mean, logger=True):
    (theirs, first), (ours, second) = rates(*other, 700), rates(*own, 700)
    theirs = theirs[:, None]
    if logger:
        prior = density(ours, (ours + theirs) / 2, mean)
    else:
        prior = density(ours, mean, mean) * density(theirs, mean, mean)
    mass = np.outer(first, second) * prior
    return np.average(np.clip(0.5 + (ours - theirs) / np.gradient(ours), 0, 1), weights=mass)


def arms(other, own):
    return jaxel.BanditData([[2, 0], [2, 0], [0, 2], [0, 2]], [0, 1, 0, 1], (0, 2), [*other, *own])


def judged(pair, level=0.95, lower_is_better=False):
    flat = [*(jaxel.posterior(pair.select(j)) for j in (0, 1)), jaxel.posterior(pair, [-1, 1])]
    below = float(flat[2].cdf(0))
    return rule.verdict(pair, below if lower_is_better else 1 - below, level, lower_is_better, flat)


@pytest.mark.parametrize("own", [(4975, 25), (4500, 500), (5000, 0)])
def test_one_policy_matches_quadrature(trial, own):
    data = trial((5000, 0), own)
    mean = own[1] / 10_000 or 0.5 / 10_001
    at, mass = rates(*own, 20_000)
    expected = np.average(at, weights=mass * density(at, mean, mean))
    prior = anchored_prior(data)
    assert jaxel.posterior(data.select(1), prior=prior).mean == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("other", "own"), [((4997, 3), (4994, 6)), ((5000, 0), (5000, 0))])
def test_a_pair_is_anchored_on_the_loggers_value(trial, other, own):
    data = trial(other, own)
    expected = exact_above(other, own, (other[1] + own[1]) / 10_000 or 0.5 / 10_001)
    post = jaxel.posterior(data, prior=anchored_prior(data))
    assert post.probability_greater(1, 0) == pytest.approx(expected, abs=2e-3)
    assert judged(data).anchored == pytest.approx(expected, abs=2e-3)


def test_the_loggers_own_prior_is_flat(trial):
    data = trial((4997, 3), (4994, 6))
    post = jaxel.posterior(data.select(0), prior=anchored_prior(data))
    assert post.mean == pytest.approx(10 / 10_002, rel=1e-4)


def test_each_of_many_policies_follows_the_logger_unless_it_has_its_own_prior():
    data = jaxel.BanditData([[2, 1, 0], [0, 1, 2]], [0, 1], [(0, 2), (1, 1), (0, 2)], [99, 1])
    anchored, beta = anchored_prior(data), jaxel.beta_prior(2, 3)
    first, logger, last = points = np.random.default_rng(0).random((3, 20)) ** 4
    for prior, third in [
        (anchored, density(last, logger, 0.01)),
        ([anchored, None, beta], stats.beta(2, 3).pdf(last)),
    ]:
        found = prior_on(prior, data, targets_of(data, None))(*points)
        assert np.ptp(found - np.log(density(first, logger, 0.01) * third)) < 1e-9


def test_the_data_overrules_it():
    data = jaxel.BanditData([0, 0, 1000, 1000], [0, 1, 0, 1], (0, 1000), [99_800, 100, 50, 50])
    assert jaxel.posterior(data, prior=anchored_prior(data)).mean == pytest.approx(0.5, abs=0.01)


def test_a_steep_end_is_not_taken_for_infinite_mass(trial):
    data = trial((7000, 0), (3000, 0), bound=10_000)
    post = jaxel.posterior(data, prior=anchored_prior(data))
    assert post.probability_greater(1, 0) == pytest.approx(0.5, abs=0.02)


def test_the_likelihood_counts_within_a_millionth_of_an_end():
    """From the logged rate of 2 / n up, it is flat. Below, it is a Poisson likelihood."""
    data = jaxel.BanditData([2, 2, 0], [0, 1, 0], (0, 10**5), [3e7, 2, 7e7])
    mean = 2 / data.events
    at = np.geomspace(1e-6 * mean, 0.4, 100_000)
    held = np.minimum(at / (2 * mean), 1)
    mass = held**2 * np.exp(-2 * held) * density(at, mean, mean) * at
    post = jaxel.posterior(data, prior=anchored_prior(data))
    assert post.cdf(mean) == pytest.approx(mass[at < mean].sum() / mass.sum(), abs=2e-3)


def test_mirrored_rewards_mirror_the_answer(short_of_weight):
    data = short_of_weight
    costs = jaxel.BanditData(
        data.weights, 7 - 10 * data.rewards, data.weight_bounds, data.counts, reward_range=(-3, 7)
    )
    ours, theirs = (jaxel.posterior(each, prior=anchored_prior(each)) for each in (data, costs))
    assert (7 - theirs.mean) / 10 == pytest.approx(ours.mean, rel=1e-3)
    mirrored = judged(costs, lower_is_better=True)
    assert mirrored == ("undecided", pytest.approx(judged(data).anchored, abs=1e-3), "priors")


def test_copies_within_a_cluster_change_nothing():
    once, copied = (
        jaxel.BanditData([0, 2, 2], [0, 0, 0], (0, 2), [copies] * 3, clusters=[0, 1, 2])
        for copies in (1, 10)
    )
    assert anchored_prior(once) == anchored_prior(copied)


def test_it_is_refused_where_it_has_no_meaning(trial):
    data = trial((65, 34), (40, 71))
    for prior in (anchored_prior(data), [anchored_prior(data)]):
        with pytest.raises(jaxel.InputError, match=r"combination\(\[-1, 1\]\)"):
            jaxel.posterior(data, [-1, 1], prior)
    with pytest.raises(jaxel.InputError, match="outside the reward range"):
        jaxel.posterior(trial((1, 1), (1, 1), reward_range=(5, 6)), prior=anchored_prior(data))
    with pytest.raises(jaxel.InputError, match="BanditData"):
        anchored_prior([0, 1])


@pytest.mark.parametrize("logger", [True, False])
def test_well_measured_values_need_no_joint_grid(trial, monkeypatch, logger):
    monkeypatch.setattr(rule, "posterior", None)
    other, own = (4960, 40), (4950, 50)
    data, expected = (trial if logger else arms)(other, own), exact_above(other, own, 0.009, logger)
    assert judged(data).anchored == pytest.approx(expected, abs=0.005)
    assert judged(data.select(1, 0)).anchored == pytest.approx(1 - expected, abs=0.005)


def test_verdicts(trial):
    bmi, close = trial((65, 34), (40, 71)), trial((520, 480), (480, 520))
    assert judged(bmi).answer == "better"
    assert judged(bmi, lower_is_better=True).answer == "worse"
    assert judged(close) == ("undecided", pytest.approx(0.963, abs=0.002), "evidence")
    assert judged(close, level=0.9).answer == "better"
    assert rule.verdict(close, 0.98, 0.95, False, None) == ("better", None, None)


def test_one_policy_twice_gets_no_verdict():
    rounded = jaxel.BanditData([[1, 1.0001]] * 2, [0, 1], [(1, 1), (0, 3)], [9.9e6, 1e5])
    assert judged(rounded) == ("undecided", pytest.approx(0.01, abs=0.002), "flat")
    same = jaxel.BanditData([[1, 1]] * 2, [0, 1], (1, 1))
    assert rule.verdict(same, 0.0, 0.95, False, None) == ("undecided", None, "same")


def test_a_failed_solve_gives_no_verdict(trial, monkeypatch):
    def fail(*_, **__):
        raise jaxel.SolverError("no")

    monkeypatch.setattr(rule, "posterior", fail)
    assert judged(trial((5000, 0), (4990, 10))) == ("undecided", None, "unchecked")


def test_the_open_bandit_log_is_undecided(shared_data):
    data = jaxel.read_log(
        shared_data / "obd" / "bts-men.csv",
        reward="click",
        propensity="propensity_score",
        policy=["logging", "uniform:34"],
        max_weight=200,
    ).data
    answer, anchored, reason = judged(data)
    assert (answer, reason) == ("undecided", "priors")
    assert anchored < 0.55
