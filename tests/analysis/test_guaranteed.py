"""The guaranteed intervals, against a plain wealth and against coverage counted exactly."""

import io
import pickle
import warnings
from collections import defaultdict
from functools import partial
from itertools import combinations_with_replacement, product

import jax
import numpy as np
import pytest
from scipy.optimize import brentq, linprog
from scipy.special import logsumexp

import jaxel
from jaxel import BanditData, InputError, JaxelWarning, guaranteed_interval, pure
from jaxel.display.plots.style import offscreen_axes
from jaxel.studies import AdaptiveStudy, run_study

day_with = partial(BanditData, [2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])
DAY = day_with()
PAIRS = [
    ([(0, 2), (0, 2)], [-1, 1]),
    ([(1, 1), (0, 1e9)], [-1, 1]),
    ([(0.5, 3), (0.25, 40)], [1, -0.3]),
    ([(0.5, 1.5), (0, 200)], [1, 1]),
    ([(0.5, 1.5), (0, 5)], [-1, 0]),
]


def pair(bounds, rows=300, **options):
    rng = np.random.default_rng(0)
    weights = np.where(np.ptp(bounds, axis=1), rng.uniform(0.5, 1.5, (rows, 2)), 1)
    return BanditData(weights, rng.random(rows) * weights[:, 1] / 1.5, bounds, **options)


@pytest.mark.parametrize(("bounds", "contrast"), PAIRS)
@pytest.mark.parametrize(("count", "anytime"), [(1, False), (1, True), (10**9, False)])
def test_the_ends_lie_just_outside_the_roots_of_a_plain_wealth(bounds, contrast, count, anytime):
    data = pair(bounds, counts=np.full(300, count))
    if count > 1:  # so many events would refute weights whose mean is not 1
        weights, rewards = np.vstack([data.weights, 2 - data.weights]), np.tile(data.rewards, 2)
        data = BanditData(weights, rewards, bounds, np.full(600, count))
    found = guaranteed_interval(data, 0.9, contrast, anytime=anytime)
    corners = np.array(list(product(*bounds, (0, 1))), dtype=float)
    for side, (sign, end) in enumerate(zip((1, -1), found, strict=True)):
        _, floor, baselines, stakes, shares = (part[side] for part in found._game.bets)
        t = sign * np.array(contrast)

        def factors(w, r, value, t=t, floor=floor, baselines=baselines, stakes=stakes):
            """The dual's 1 + βᵀ(w − 1) + τ(tᵀwr − v)."""
            tau = stakes / (1 + stakes * (value - floor))
            return 1 + tau * ((w @ t * r - value)[:, None] - (w - 1) @ (baselines * t).T)

        def excess(value, shares=shares, factors=factors):
            logs = np.log(factors(data.weights, data.rewards, value))
            return logsumexp(shares + data.counts @ logs) - np.log(20)

        means = np.vstack([corners[:, :2].T, np.ones(8)])
        least = linprog(corners[:, :2] @ t * corners[:, 2], A_eq=means, b_eq=np.ones(3)).fun
        assert floor <= least + 1e-12  # so the factors are positive at every possible value
        assert np.exp(shares).sum() == pytest.approx(1, abs=1e-14)
        assert factors(corners[:, :2], corners[:, 2], floor).min() > 0
        root = brentq(excess, floor, 2, xtol=1e-14) if excess(floor) > 0 else floor
        assert 0 < root - sign * end < 1e-6


@pytest.mark.parametrize("anytime", [False, True])
def test_exact_coverage_under_a_logger_that_adapts_and_a_value_that_drifts(anytime, float64):
    weights, rewards, size, level = [0, 1.25, 1.25, 4, 4], [0, 0, 1, 0, 1], 9, 0.5
    picks = combinations_with_replacement(range(6), size)
    logs = [tuple(np.bincount(pick, minlength=6)[:5]) for pick in picks][:-1]
    one = partial(pure.guaranteed_interval, weights, rewards, (0, 4), level=level, anytime=anytime)
    ends = dict(zip(logs, jax.vmap(one)(np.array(logs, dtype=float)).tolist(), strict=True))
    worst = np.zeros(2)
    for first, last in product(np.linspace(0.02, 0.98, 7), repeat=2):
        alive, missed, values = {(0,) * 5: 1.0}, np.zeros(2), np.linspace(first, last, size)
        for n, value in enumerate(values, start=1):
            after, truth = defaultdict(float), values[:n].mean()
            for log, chance in alive.items():
                shares = np.array([1 - value, value])
                ahead = log[2] + log[4] >= log[1] + log[3]
                row = [0.2, *(0.8 * shares), 0, 0] if ahead else [0.75, 0, 0, *(0.25 * shares)]
                for atom in np.flatnonzero(row):
                    grown = (*log[:atom], log[atom] + 1, *log[atom + 1 :])
                    low, high = ends[grown] if anytime or n == size else (0, 1)
                    if low <= truth <= high:
                        after[grown] += chance * row[atom]
                    else:
                        missed[int(truth > high)] += chance * row[atom]
            alive = after
        worst = np.maximum(worst, missed)
    assert ((worst > 0.01) & (worst <= (1 - level) / 2)).all()


def test_the_pure_call_agrees_under_jit_and_vmap():
    data = DAY.weights, DAY.rewards, DAY.weight_bounds
    counts = np.outer([1, 7, 1000, 0, -1, 0.5], [65, 40, 105])
    found = jax.jit(jax.vmap(partial(pure.guaranteed_interval, *data, contrast=[-3])))(counts)
    assert np.isnan(found[3:]).all()
    for ends, each in zip(found, counts[:3], strict=False):
        assert ends == pytest.approx(guaranteed_interval(BanditData(*data, each), 0.95, [-3]), 1e-7)


def test_updates_equal_the_whole_log_and_are_drawn():
    data = pair(PAIRS[2][0], reward_range=(-1, 3))
    parts = [
        BanditData(data.weights[at], data.rewards[at], data.weight_bounds, reward_range=(-1, 3))
        for at in np.split(np.arange(300)[::-1], [1, 20])
    ]
    first = guaranteed_interval(parts[0], 0.9, [-1, 1], anytime=True)
    first.update(parts[2])
    last = pickle.loads(pickle.dumps(first.update(parts[1]))).update(parts[2])
    assert last == pytest.approx(guaranteed_interval(data, 0.9, [-1, 1], anytime=True), abs=1e-12)
    _, low, high = last.plot(offscreen_axes()).lines
    assert low.get_xdata().tolist() == [1, 20, 300]
    assert (low.get_ydata()[0], high.get_ydata()[-1]) == (first.low, last.high)


def test_scales_reflections_and_levels():
    low, high = guaranteed_interval(DAY)
    costs = BanditData(DAY.weights, 7 - 10 * DAY.rewards, (0, 2), DAY.counts, reward_range=(-3, 7))
    assert guaranteed_interval(costs) == pytest.approx((7 - 10 * high, 7 - 10 * low), abs=1e-5)
    assert guaranteed_interval(day_with(predictions=[0.9, 0.1, 0.5])) == (low, high)
    lows, highs = np.transpose([guaranteed_interval(DAY, level) for level in (0.5, 0.9, 0.999)])
    assert (np.diff(lows) < 0).all() and (np.diff(highs) > 0).all()
    silent = BanditData([0], [0.3], (0, 9), reward_range=(0.1, 0.7))
    assert guaranteed_interval(silent) == (0.1, 0.7)
    same = BanditData([[1, 1]], [1], (1, 1))
    assert guaranteed_interval(same, contrast=[-1, 1]) == pytest.approx((0, 0), abs=1e-8)


def test_a_huge_weight_bound_still_gives_a_narrow_difference():
    data = BanditData([[2, 0], [2, 0], [0, 2], [0, 2]], [0, 1] * 2, (0, 1e12), [6e3, 4e3, 4e3, 6e3])
    low, high = guaranteed_interval(data, contrast=[-1, 1], anytime=True)
    assert 0.15 < low < 0.2 < high < 0.25


def test_a_log_that_refutes_every_value_is_doubted():
    with pytest.warns(JaxelWarning, match="check the propensities"):
        assert guaranteed_interval(BanditData([2, 2], [0, 1], (0, 2), [500, 500])) == (0, 1)


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"clusters": [0, 1, 1]}, "one event of each cluster"),
        ({"reward_range": "observed"}, "known beforehand"),
        ({"estimated_propensities": True}, "true propensities"),
        ({"counts": [1, 2.5, 3]}, "whole events"),
    ],
)
def test_what_voids_the_guarantee_is_refused(option, words):
    data = day_with(**option)
    for call in (guaranteed_interval, guaranteed_interval(DAY, anytime=True).update):
        with pytest.raises(InputError, match=words):
            call(data)


def test_misuse_is_refused():
    with pytest.raises(InputError, match="one target"):
        guaranteed_interval(pair(PAIRS[0][0]))
    with pytest.raises(InputError, match="anytime=True"):
        guaranteed_interval(DAY).update(DAY)
    with pytest.raises(InputError, match="same weight_bounds"):
        guaranteed_interval(DAY, anytime=True).update(BanditData([3], [1], (0, 3)))


@pytest.mark.filterwarnings("ignore::jaxel.errors.JaxelWarning")
@pytest.mark.parametrize("logger", ["Thompson", "epsilon-greedy"])
def test_the_studys_logs_are_unbiased_and_its_misses_are_the_intervals(logger):
    study = AdaptiveStudy(sizes=[40], means=(0.2, 0.7), least_propensity=0.1, level=0.5)
    logs, contrast, truth = study._logs(range(2000), logger, "arm 1 - logger")
    errors = [(log.weights @ contrast * log.rewards).mean() for log in logs] - truth[:, -1]
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(len(logs))
    assert truth[:, -1].mean() < truth[:, 0].mean() / 2
    (log,), wrong = logs[:1], truth[:1] + 0.3
    events = [BanditData(log.weights[[t]], log.rewards[[t]], log.weight_bounds) for t in range(40)]
    looks = [guaranteed_interval(events[0], 0.5, contrast, anytime=True)]
    for event in events[1:]:
        looks.append(looks[-1].update(event))
    misses = [not low <= value <= high for (low, high), value in zip(looks, wrong[0], strict=True)]
    assert study._anytime_misses([log], contrast, wrong)[0].tolist() == misses
    assert 0 < sum(misses) < 40


@pytest.mark.usefixtures("on_numpy")
def test_the_study_runs(tmp_path):
    results = run_study(AdaptiveStudy(sizes=[20, 40]), tmp_path, 2, workers=1)
    assert len(results.summary) == 2 * 3 * 2 * 2 * 4
    assert (results.arrays["missed"] >= results.arrays["miss"]).all()
    assert (tmp_path / "coverage.png").is_file()


def test_a_bound_that_was_read_from_the_log_is_said_to_void_the_guarantee():
    def read(**options):
        text = io.StringIO("click,p\n" + "1,0.25\n0,0.75\n0,0.75\n0,0.75\n" * 9)
        policies = ["logging", "uniform:2"]
        return jaxel.read_log(text, reward="click", propensity="p", policy=policies, **options).data

    with pytest.warns(jaxel.JaxelWarning, match="weight bound was read from the log"):
        inferred = jaxel.guaranteed_interval(read().select("uniform"))
    with warnings.catch_warnings(action="error"):
        assert jaxel.guaranteed_interval(read(max_weight=2).select("uniform")) == inferred
        jaxel.guaranteed_interval(read().select("logging"))
