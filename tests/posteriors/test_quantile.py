"""Quantiles, against the binomial likelihood and against solving every gap."""

import json

import numpy as np
import pytest
from scipy import stats
from scipy.special import xlogy

import jaxel
from jaxel import BanditData, InputError
from jaxel.cli import main


def log(seed=0, size=150, **changes):
    generator = np.random.default_rng(seed)
    weights = generator.choice([0, 0.5, 3], size, p=[0.25, 0.5, 0.25])
    usual = {"weights": weights, "rewards": generator.beta(2, 3 + weights), "weight_bounds": (0, 3)}
    return BanditData(**usual | changes)


@pytest.mark.parametrize("share", [0.5, 0.9])
def test_the_loggers_own_quantile_has_the_binomial_likelihood(share):
    rewards = np.sort(np.random.default_rng(1).random(400))
    data, below = BanditData(np.ones(400), rewards, (1, 1)), np.arange(401)
    heights = xlogy(below, share * 400 / np.maximum(below, 1))
    heights += xlogy(400 - below, (1 - share) * 400 / np.maximum(400 - below, 1))
    ends = np.concatenate([[0], rewards, [1]])
    mass = np.exp(heights) * np.diff(ends)
    post = jaxel.posterior(data, quantile=share)
    np.testing.assert_allclose(post.cdf(ends[1:]), mass.cumsum() / mass.sum(), atol=1e-3)
    inside = np.flatnonzero(-2 * heights <= stats.chi2.ppf(0.95, 1))
    expected = ends[inside[0]], ends[inside[-1] + 1]
    assert tuple(jaxel.wilks_interval(data, quantile=share)) == expected


@pytest.mark.parametrize("prior", [None, stats.beta(8, 4)])
def test_with_weights_and_a_prior_it_is_the_posterior_of_solving_every_gap(prior):
    data = log()
    ends = np.concatenate([[0], np.sort(data.rewards[data.weights[:, 0] > 0]), [1]])
    logs = (BanditData(data.weights, data.rewards <= end, (0, 3)) for end in ends[:-1])
    mass = np.exp([jaxel.log_likelihood(each, 0.5) for each in logs])
    mass *= np.diff(prior.cdf(ends) if prior else ends)
    post = jaxel.posterior(data, prior=prior, quantile=0.5)
    np.testing.assert_allclose(post.cdf(ends[1:]), mass.cumsum() / mass.sum(), atol=0.01)
    low, high = post.hpd(0.9).low, post.hpd(0.9).high
    assert 0.89 < post.cdf(high) - post.cdf(low) < 0.95


@pytest.mark.parametrize(
    ("chances", "median"), [([0.1, 0.1, 0.4, 0.4], 2), ([0.7, 0.1, 0.1, 0.1], 0), ([0, 0, 0, 1], 3)]
)
def test_the_median_of_ratings_is_a_rating(chances, median, tmp_path):
    counts = 250 * np.tile(chances, 2)
    data = BanditData(np.repeat([0, 2], 4), np.tile(range(4), 2), (0, 2), counts, None, (0, 3))
    jaxel.posterior(data, quantile=0.5).save(tmp_path / "post")
    for interval in (jaxel.load(tmp_path / "post").hpd(), jaxel.wilks_interval(data, quantile=0.5)):
        assert tuple(interval) == (median, median)


@pytest.mark.parametrize("least", [1e-2, 1e-7])
def test_the_mass_at_zero_follows_the_sign_test_however_near_the_next_reward(least):
    for zeros in (55, 70):
        rewards = np.concatenate([np.zeros(zeros), [least], np.linspace(0.1, 1, 99 - zeros)])
        above = 1 - jaxel.posterior(BanditData(np.ones(100), rewards, (1, 1)), quantile=0.5).cdf(0)
        assert 0.2 < above / stats.binom.sf(zeros - 1, 100, 0.5) < 5


def test_copies_in_a_cluster_add_no_certainty():
    data = log(size=60)
    copies = (np.repeat(each, 10) for each in (data.weights, data.rewards))
    clustered = BanditData(*copies, (0, 3), clusters=np.arange(60).repeat(10))
    widths = [jaxel.posterior(each, quantile=0.5).hpd().width for each in (clustered, data)]
    assert 0.8 < widths[0] / widths[1] < 2


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        *(({}, {"quantile": share}, "between 0 and 1") for share in (0, 1, 50, np.nan)),
        ({}, {"quantile": 0.5, "contrast": [1]}, "contrast has no meaning"),
        ({"weight_bounds": (-1, 3)}, {"quantile": 0.5}, "Signed"),
        ({"reward_range": "observed"}, {"quantile": 0.99}, "beyond every reward"),
        ({"weights": np.ones((150, 2))}, {"quantile": 0.5}, "one policy"),
    ],
)
def test_what_has_no_quantile_is_refused(changes, options, message):
    with pytest.raises(InputError, match=message):
        jaxel.posterior(log(**changes), **options)


def test_the_command_gives_each_policys_quantile_in_each_segment(tmp_path, capsys):
    generator = np.random.default_rng(0)
    arms, sites = generator.integers(2, size=(2, 240))
    rewards = generator.random(240).round(6) * (1 + arms)
    table = np.column_stack([arms, sites, rewards])
    np.savetxt(tmp_path / "log.csv", table, "%.7g", ",", header="arm,site,y", comments="")
    words = "--reward y --reward-range 0 2 --action arm --propensity 0.5 --by site --json"
    words += f" --policy always:0 --policy always:1 --report {tmp_path / 'page.html'}"
    command = ["evaluate", str(tmp_path / "log.csv"), *words.split(), "--quantile"]
    assert main([*command, "0.5"]) == 0
    record = json.loads(capsys.readouterr().out)
    post = jaxel.posterior(BanditData(2 * arms, rewards, (0, 2), reward_range=(0, 2)), quantile=0.5)
    assert record["policies"]["always:1"]["hpd"] == pytest.approx(list(post.hpd()))
    for value, segment in record["segments"].items():
        seen = rewards[(sites == int(value)) & (arms == 0)]
        median = np.quantile(seen, 0.5, method="inverted_cdf")
        assert segment["policies"]["always:0"]["estimate"] == pytest.approx(median)
    assert "median reward" in (tmp_path / "page.html").read_text()
    assert main([*command, "1.5"]) == main([*command, "0.5", "--anytime"]) == 2
