"""A planned size delivers its power."""

import numpy as np
import pytest
from scipy import stats

import jaxel
from jaxel.inference import posterior_answers


def arms(first, second, share=0.5):
    """The chances of the four kinds of event, and the log with given counts of them."""
    weights = np.repeat([[1 / (1 - share), 0], [0, 1 / share]], 2, axis=0)
    chances = np.ravel(
        [[1 - share], [share]] * np.array([[first, 1 - first], [second, 1 - second]])
    )
    bounds = [(0, top) for top in weights.max(axis=0)]
    return chances, lambda counts: jaxel.BanditData(weights, [1, 0, 1, 0], bounds, counts)


def pilot(*rates, events=10**6):
    chances, log = arms(*rates)
    return log(chances * events)


@pytest.mark.parametrize(
    ("before", "after", "split"),
    [
        ((0.1, 0.1), (0.1, 0.4), "logged"),
        ((0.005, 0.005), (0.005, 0.01), "logged"),
        ((0.2, 0.25, 0.1), (0.2, 0.1, 0.1), "logged"),
        ((0.2, 0.25, 0.1), (0.2, 0.25), "even"),
    ],
)
@pytest.mark.long
def test_the_power_is_delivered_in_simulation(before, after, split):
    events = jaxel.plan(pilot(*before), after[1] - after[0], split=split).events
    chances, log = arms(*after)
    logs = [log(counts) for counts in np.random.default_rng(0).multinomial(events, chances, 1000)]
    ends = np.squeeze(posterior_answers(logs, [-1, 1], None, (2048, "grid", None), [0.95])[0])
    assert np.mean(ends.prod(axis=1) > 0) == pytest.approx(0.8, abs=0.05)


@pytest.mark.usefixtures("on_numpy")
def test_a_large_trial_follows_the_textbook():
    plan = jaxel.plan(pilot(0.3, 0.3), 0.01, power=0.9)
    variance = 2 * (0.3 * 0.7 + 0.31 * 0.69)
    assert plan.events == pytest.approx(variance * (3.2415 / 0.01) ** 2, rel=0.005)
    sizes = np.array([1e3, 2e4, 1e5])
    z = 0.01 * np.sqrt(sizes / variance)
    expected = stats.norm.cdf(z - 1.96) + stats.norm.cdf(-z - 1.96)
    assert plan.power_at(sizes) == pytest.approx(expected, abs=0.003)
    assert f"{plan.events:,} events" in repr(plan)
    assert (np.diff(plan.plot().lines[0].get_ydata()) > 0).all()


@pytest.mark.parametrize(
    ("by_cluster", "share", "split", "explained", "variance"),
    [
        (True, 0.5, "logged", False, 4 * (4 + 2)),
        (True, 0.5, "logged", True, 4 * (4 + 1)),
        (True, 0.2, "logged", False, 6.25 * (4 + 2)),
        (True, 0.2, "even", False, 4 * (4 + 2)),
        (False, 0.2, "even", False, 4 * 3),
    ],
)
def test_clusters_and_covariates_follow_the_design_effect(
    by_cluster, share, split, explained, variance
):
    """A reward has three parts of variance 1: its cluster's, of four events, x and noise."""
    generator, who = np.random.default_rng(0), np.repeat(np.arange(10_000), 4)
    shared, x, noise = generator.normal(size=(3, len(who)))
    treated = generator.random(len(who)) < share
    treated = treated[who] if by_cluster else treated
    weights = np.column_stack([~treated / (1 - share), treated / share])
    data = jaxel.BanditData(
        *(weights, shared[who] + x + noise, [(0, top) for top in weights.max(axis=0)]),
        reward_range="observed",
        clusters=who,
        predictions=x if explained else None,
    )
    plan = jaxel.plan(data, 0.05, split=split)
    assert plan.events == pytest.approx(variance * (2.8016 / 0.05) ** 2, rel=0.08)
    assert plan.events == 4 * plan.clusters


def test_one_policy_meets_the_logger(trial):
    data = trial((900, 100), (880, 120))
    assert jaxel.plan(data.select(1), 0.02).events == pytest.approx(
        jaxel.plan(data, 0.02).events, rel=0.002
    )


@pytest.mark.long
def test_a_plan_of_few_clusters_is_doubted():
    rewards, weights = (
        np.random.default_rng(0).normal(size=400),
        np.tile([[2, 0], [0, 2]], (200, 1)),
    )
    data = jaxel.BanditData(weights, rewards, (0, 2), reward_range="observed", clusters=range(400))
    with pytest.warns(jaxel.JaxelWarning, match="Use at least 30"):
        jaxel.plan(data, 2)


def test_a_thin_pilot_is_doubted():
    with pytest.warns(jaxel.JaxelWarning, match="longer pilot"):
        jaxel.plan(pilot(0.005, 0.005, events=1000), 0.002)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"effect": 0}, "effect is 0"),
        ({"effect": 5}, "not a percentage"),
        ({"effect": 1e-12}, "more than"),
        ({"power": 80}, "power"),
        ({"power": 0.01}, "chance alone"),
        ({"split": "half"}, "'even'"),
        ({"data": pilot(0.1, 0)}, "no two different rewards"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(jaxel.InputError, match=message):
        jaxel.plan(**{"data": pilot(0.1, 0.1), "effect": 0.01} | arguments)
