"""The anchored prior and the verdict. Two arms logged at random have a binomial likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import xlog1py, xlogy

import jaxel
from jaxel.analysis import verdict as rule
from jaxel.bandits.contrasts import targets_of
from jaxel.errors import collected_warnings
from jaxel.posteriors.anchored import anchored_prior, default_prior, prior_on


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


def exact_above(other, own, mean, logger=True, share=1):
    def mixed(value, anchor):
        return share * density(value, anchor, mean) + 1 - share

    (theirs, first), (ours, second) = rates(*other, 700), rates(*own, 700)
    theirs = theirs[:, None]
    prior = mixed(ours, (ours + theirs) / 2) if logger else mixed(ours, mean) * mixed(theirs, mean)
    mass = np.outer(first, second) * prior
    return np.average(np.clip(0.5 + (ours - theirs) / np.gradient(ours), 0, 1), weights=mass)


def arms(other, own):
    return jaxel.BanditData([[2, 0], [2, 0], [0, 2], [0, 2]], [0, 1, 0, 1], (0, 2), [*other, *own])


def judged(pair, **options):
    with collected_warnings():
        return jaxel.evaluate(pair, **options).comparisons[0]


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
    assert judged(data)["p_better_anchored"] == pytest.approx(expected, abs=2e-3)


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
    mirrored = judged(costs, lower_is_better=True)["p_better"]
    assert mirrored == pytest.approx(judged(data)["p_better"], abs=1e-3)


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
@pytest.mark.parametrize(("other", "own"), [((4960, 40), (4950, 50)), ((30, 30), (2, 7))])
def test_the_default_prior_matches_quadrature(trial, logger, other, own):
    data, mean = (trial if logger else arms)(other, own), (other[1] + own[1]) / sum(other + own)
    expected = exact_above(other, own, mean, logger, share=1 / 8)
    assert judged(data, assume="weights")["p_better"] == pytest.approx(expected, abs=0.002)
    assert judged(data.select(1, 0), assume="weights")["p_better"] == pytest.approx(
        1 - expected, abs=0.002
    )


@pytest.mark.parametrize("clusters", [False, True])
def test_merging_rows_hardly_moves_the_probability(clusters, monkeypatch):
    rng, size = np.random.default_rng(0), 900
    weights = 2 * np.eye(2)[rng.integers(2, size=size)]
    rewards = rng.beta(2, 5, size) + 0.01 * weights[:, 1]
    data = jaxel.BanditData(
        weights, rewards, (0, 2), clusters=np.arange(size) // 2 if clusters else None
    )
    expected = jaxel.posterior(data, prior=default_prior(data), grid_size=200**2)
    monkeypatch.setattr("jaxel.analysis.robustness.coarse.MOST_ROWS", 40)
    assert judged(data)["p_better"] == pytest.approx(expected.probability_greater(1, 0), abs=0.003)


def test_verdicts(trial):
    bmi, close = trial((65, 34), (40, 71)), trial((520, 480), (480, 520))
    assert judged(bmi)["verdict"] == "better"
    assert judged(bmi, lower_is_better=True)["verdict"] == "worse"
    assert judged(close)["verdict"] == "undecided"
    assert judged(close, level=0.9)["verdict"] == "better"


def test_verdicts_hold_together():
    """Alone, this gain has a one-sided p-value of 0.018."""
    rows = pd.DataFrame({"arm": [*"ABC"], "y": [500, 547, 500], "n": 1000})
    options = {"reward": "y", "trials": "n", "action": "arm", "propensity": "1/3"}
    three = jaxel.read_log(rows, **options, policy=["always:A", "always:B", "always:C"]).data
    assert judged(three.select(0, 1))["verdict"] == "better"
    assert judged(three, draws=0)["verdict"] == "undecided"
    assert judged(three.select(0, 1), anytime=True)["verdict"] == "undecided"

    rows = pd.DataFrame({"part": [*"xxyyzz"], "arm": [*"AB"] * 3, "n": 1000})
    rows["y"] = [500, 553, 500, 580, 500, 500]  # 0.009, 0.0002 and 0.5
    log = jaxel.read_log(
        rows, **options | {"propensity": 0.5}, policy=["always:A", "always:B"], by="part"
    )
    frame = jaxel.evaluate(log).to_frame().dropna(subset="verdict")
    assert list(frame.verdict) == ["better", "undecided", "better", "undecided"]
    assert list(frame.segment[1:]) == [*"xyz"]


def test_the_headline_and_the_lift(short_of_weight):
    entry = judged(arms((900, 100), (850, 150)))
    draws = np.random.default_rng(0).beta([101, 151], [901, 851], (400_000, 2))
    lifts = np.sort(draws[:, 1] / draws[:, 0] - 1)
    low = np.argmin(lifts[380_000:] - lifts[:20_000])
    expected = lifts[[low, low + 380_000]]
    assert (entry["estimate"], entry["lift"]["estimate"]) == pytest.approx((0.05, 0.5))
    assert entry["lift"]["interval"] == pytest.approx(expected, abs=0.005)
    entry = judged(short_of_weight)
    assert entry["estimate"] == pytest.approx(5 / 970 - 15 / 2000)
    assert entry["mean"] > 0.01


def test_a_long_tail_hides_no_likely_loss_from_the_lift(short_of_weight):
    entry = judged(short_of_weight)
    assert entry["lift"]["interval"][0] < entry["lift"]["estimate"] < 0
    anchored = jaxel.evaluate(short_of_weight, prior="anchored").comparisons[0]
    assert anchored["lift"]["interval"][1] < entry["lift"]["interval"][1] / 3


@pytest.mark.parametrize(("wins", "anytime", "best"), [(553, True, None), (600, False, "c")])
def test_no_undecided_policy_is_called_the_best(wins, anytime, best):
    counts = [500, 500, 500, 500, wins, 1000 - wins]
    data = jaxel.BanditData(3 * np.eye(3).repeat(2, 0), [1, 0] * 3, (0, 3), counts, list("abc"))
    choice = jaxel.evaluate(data, anytime=anytime, draws=2500).to_dict()["choice"]
    assert choice["policies"]["c"]["p_best"] > 0.95 and choice["best"] == best


def test_one_policy_twice_gets_no_verdict():
    rounded = jaxel.BanditData([[1, 1.0001]] * 2, [0, 1], [(1, 1), (0, 3)], [9.9e6, 1e5])
    assert judged(rounded)["verdict"] == "undecided"
    assert "only by rounding" in judged(rounded)["why_undecided"]
    assert judged(jaxel.BanditData([[1, 1]] * 2, [0, 1], (1, 1)))["verdict"] == "undecided"


def test_a_failed_solve_gives_no_verdict(trial, monkeypatch):
    def fail(*_, **__):
        raise jaxel.SolverError("no")

    monkeypatch.setattr(rule, "posterior", fail)
    assert judged(trial((5000, 0), (4990, 10)))["verdict"] == "undecided"


def test_the_open_bandit_log_is_undecided(shared_data):
    log = jaxel.read_log(
        shared_data / "obd" / "bts-men.csv",
        reward="click",
        propensity="propensity_score",
        policy=["logging", "uniform:34"],
        max_weight=200,
    )
    assert judged(log)["p_better"] == pytest.approx(0.57, abs=0.01)
    assert judged(log, prior="flat")["p_better"] > 0.85


@pytest.mark.parametrize(("costs", "answer"), [(False, "better"), (True, "worse")])
def test_an_evaluation_leads_with_its_verdict(trial, costs, answer):
    result = jaxel.evaluate(trial((900, 100), (800, 200)), lower_is_better=costs)
    assert result.comparisons[0]["verdict"] == answer
    assert repr(result).splitlines()[1].startswith(f"- {answer.capitalize()}: 'new' raises the")


def test_an_undecided_one_gives_its_cause_once(short_of_weight, evaluate_quietly, tmp_path):
    result = evaluate_quietly(short_of_weight)
    assert result.comparisons[0]["verdict"] == "undecided"
    jaxel.write_report(result, tmp_path / "page")
    for text in (repr(result), (tmp_path / "page").read_text()):
        assert " ".join(text.split()).count("falls short of 1") == 1


def test_the_anchored_prior_can_be_the_users_own(short_of_weight, evaluate_quietly):
    own = evaluate_quietly(short_of_weight, prior="anchored")
    beside = evaluate_quietly(short_of_weight).comparisons[0]["p_better_anchored"]
    assert own.to_dict()["prior"] == "anchored"
    assert own.comparisons[0]["p_better"] == pytest.approx(beside, abs=0.02)


@pytest.mark.parametrize("bound", [None, 2])
def test_anytime_intervals_say_when_their_bound_came_from_the_log(evaluate_quietly, bound):
    rows = {"r": [0, 1, 0, 1], "p": [0.5] * 4, "new": [0, 0, 1, 1], "n": [900, 100, 700, 300]}
    options = {"reward": "r", "propensity": "p", "count": "n", "policy": ["logging", "new"]}
    log = jaxel.read_log(pd.DataFrame(rows), **options, max_weight=bound)
    result = evaluate_quietly(log, anytime=True)
    expected = jaxel.guaranteed_interval(log.data, contrast=[-1, 1], anytime=True)
    assert result.comparisons[0]["anytime"] == list(expected)
    assert result.policies["new"]["anytime"][0] < 0.3 < result.policies["new"]["anytime"][1]
    assert any("not guaranteed" in text for text in result.warnings) == (bound is None)
