"""Ways to say what a table is, against the plain table or the delta method."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxel

ARMS = {"reward": "y", "action": "arm", "propensity": 0.5, "policy": ["always:A", "always:B"]}


@pytest.fixture
def users():
    """B draws more views, and x predicts the rate of clicks."""
    rng, size = np.random.default_rng(0), 6000
    x, is_b = rng.normal(size=size), rng.random(size) < 0.5
    views = rng.poisson(4 + 3 * is_b)
    table = pd.DataFrame({"arm": np.where(is_b, "B", "A"), "x": x, "views": views})
    table["y"], table["z"] = rng.binomial(views, 1 / (1 + np.exp(1 - 2 * x)), (2, size))
    return table.assign(w=rng.lognormal(x / 2, 0.5), part=rng.integers(2, size=size))


def interval(table, **options):
    return np.array(
        jaxel.wilks_interval(jaxel.read_log(table, **ARMS | options).data, 0.95, [-1, 1])
    )


def delta_method(table, totals, sizes, units):
    centre = variance = 0
    for sign, arm in ((-1, "A"), (1, "B")):
        top, bottom = (each[table.arm == arm] for each in (totals, sizes))
        ratio = top.sum() / bottom.sum()
        centre += sign * ratio
        variance += (((top - ratio * bottom).groupby(units).sum() / bottom.sum()) ** 2).sum()
    return centre + 1.96 * variance**0.5 * np.array([-1, 1])


@pytest.mark.parametrize("more", [{}, {"sample_weight": "w"}, {"cluster": "home"}, {"count": "n"}])
@pytest.mark.parametrize("fitted", [{}, {"propensity": None, "estimate_propensity": True}])
def test_a_ratio_has_the_interval_of_the_delta_method(users, more, fitted):
    table = users.sort_values("arm", ignore_index=True) if "cluster" in more else users
    table = table.assign(
        **{"cluster": {"home": table.index // 3}, "count": {"n": 2}}.get([*more, ""][0], {})
    )
    plain = pd.concat([table] * (1 + ("count" in more)), ignore_index=True)
    scale, units = (
        plain.w if "sample_weight" in more else 1,
        plain.get("home", plain.index.to_series()),
    )
    expected = delta_method(plain, scale * plain.y, scale * plain.views, units)
    found = interval(table, per="views", **more, **fitted)
    assert_allclose(found, expected, atol=0.03 * np.ptp(expected))


def test_sample_weights_add_no_events(users):
    table = users.assign(y=1 * (users.y > 1))
    expected = delta_method(table, table.w * table.y, table.w, table.index.to_series())
    found = interval(table, sample_weight="w")
    assert_allclose(found, expected, atol=0.03 * np.ptp(expected))
    assert_allclose(interval(table.assign(w=1000 * table.w), sample_weight="w"), found, rtol=1e-6)


@pytest.mark.parametrize(
    "kind", [{"per": "views"}, {"sample_weight": "w", "reward_range": (0, 30)}]
)
@pytest.mark.long
def test_a_ratio_takes_covariates_segments_and_a_guardrail(users, kind):
    plain, adjusted = interval(users, **kind), interval(users, **kind, covariates=["x"])
    assert np.ptp(adjusted) < 0.8 * np.ptp(plain)
    assert plain[0] - np.ptp(plain) / 2 < adjusted.mean() < plain[1] + np.ptp(plain) / 2
    counted = interval(users.assign(n=4), **kind, covariates=["x"], count="n", assume="counts")
    assert np.ptp(counted) == pytest.approx(np.ptp(adjusted) / 2, rel=0.1)
    second = {"guardrail": "z", "guardrail_range": kind.get("reward_range", (0, 1))}
    result = jaxel.evaluate(jaxel.read_log(users[:1500], **ARMS | kind, by="part", **second))
    expected = interval(users[:1500], **kind, reward="z")
    assert_allclose(
        result.comparisons[0]["guardrail"]["hpd"], expected, atol=0.1 * np.ptp(expected)
    )
    assert all(segment["comparisons"] for segment in result.segments.values())
    assert "are estimated" not in repr(result)
    with pytest.raises(jaxel.InputError, match="ratio of two sums"):
        jaxel.guaranteed_interval(jaxel.read_log(users, **ARMS | kind).data.select(0))


@pytest.mark.parametrize("more", [{}, {"cluster": "day"}, {"covariates": ["part"]}])
def test_trials_are_their_single_events(users, more):
    events = users.assign(y=1 * (users.x > 0.5), day=users.index % 40)
    rows = events.groupby(["day", "part", "arm"]).y.agg(y="sum", n="size").reset_index()
    expected = interval(events, **more)
    # A model's folds are drawn, so they differ between the two tables.
    allowed = 0.02 if "covariates" in more else 1e-6
    assert_allclose(interval(rows, trials="n", **more), expected, atol=allowed * np.ptp(expected))
    with pytest.raises(jaxel.InputError, match=r"row 0 .*whole numbers of successes"):
        interval(rows.assign(y=rows.y / rows.n), trials="n")


@pytest.mark.parametrize("costs", [False, True])
def test_trials_pair_a_guardrail_in_the_least_favourable_way(costs):
    rows = pd.DataFrame({"arm": [*"AB"], "y": [300, 320], "z": [500, 510], "n": 1000})
    log = jaxel.read_log(rows, **ARMS, trials="n", guardrail="z", guardrail_costs=costs)
    counts, first, second = log.data.counts, log.data.rewards, log.guardrail.data.rewards
    assert (counts @ first, counts @ second, counts @ (first * second)) == (620, 1010, 620 * costs)


def test_one_policy_in_every_form_by_action():
    rng, size = np.random.default_rng(0), 900
    chances, arm = rng.dirichlet(np.ones(3), size), rng.choice(3, size, p=[0.5, 0.25, 0.25])
    table = pd.DataFrame(chances, columns=["pi_0", "pi_1", "pi_2"]).set_axis(rng.permutation(size))
    table = table.assign(
        arm=arm, y=rng.random(size), x=chances[:, 0], new=chances[range(size), arm]
    )
    options = ARMS | {"propensity": {0: 0.5, 1: "1/4", 2: 0.25}}

    def weights(policy, **more):
        return np.sort(
            jaxel.read_log(table, **options | more | {"policy": policy}).data.weights[:, 0]
        )

    expected = np.sort(table.new / np.array([0.5, 0.25, 0.25])[arm])
    frame = pd.DataFrame(chances[:, ::-1], table.index, [2, 1, 0])
    given = [table.new, table.new.tolist(), chances, frame, {k: f"pi_{k}" for k in range(3)}, "new"]
    for policy in ["pi_*", "chance:0=pi_0,1=pi_1,2=pi_2", *({"mine": each} for each in given)]:
        assert_allclose(weights(policy), expected)
    fitted = {"propensity": None, "estimate_propensity": True, "covariates": ["x"]}
    assert_allclose(weights("pi_*", **fitted), weights({"mine": chances}, **fitted))
    for policy, message in [
        ({"mine": table.new.sort_index()}, "another index"),
        ({"mine": chances[1:]}, "no row for this event"),
        ("chance:0=pi_0", "Only the action '0'"),
        ("chance:0=pi_0,1=pi_1", "adds up to"),
        ("q_*", "no column"),
    ]:
        with pytest.raises(jaxel.InputError, match=message):
            weights(policy)


def test_each_policy_has_its_own_bound():
    rows = pd.DataFrame({"arm": [*"AB"], "y": 1, "p": [0.25, 0.75], "n": [250, 750]})

    def bounds(**options):
        return jaxel.read_log(rows, **ARMS | options, count="n").data.weight_bounds[:, 1]

    assert_allclose(bounds(propensity="A=0.25,B=0.75"), [4, 4 / 3])
    assert_allclose(bounds(propensity="p", max_weight={"always:A": 9}), [9, 4 / 3])
    assert_allclose(bounds(propensity="p", max_weight=["5", "always:B=2"]), [5, 2])
    with pytest.raises(jaxel.InputError, match="names 'C'"):
        bounds(propensity="p", max_weight={"C": 2})


@pytest.mark.parametrize("arms", ["AB", "ABC"])
def test_costs_stay_costs(arms, tmp_path):
    rows = pd.DataFrame({"arm": [*arms], "y": [100, 200, 300][: len(arms)], "n": 1000})
    options = {"policy": [f"always:{arm}" for arm in arms], "propensity": 1 / len(arms)}
    data = jaxel.read_log(rows, **ARMS | options, trials="n", costs=True).data
    data = pickle.loads(pickle.dumps(data)).select(*data.names)
    jaxel.posterior(data, **{"effective_size": 500} if len(arms) > 2 else {}).save(
        tmp_path / "saved"
    )
    post = jaxel.load(tmp_path / "saved")
    assert jaxel.choose(post).best == "always:A"
    assert post.probability_best()[0] > 0.99
    assert jaxel.evaluate(data, draws=0).comparisons[0]["verdict"] == "worse"


@pytest.mark.parametrize("order", [1, -1])
def test_rows_with_no_denominator_widen_no_observed_range(order):
    views = np.repeat([2, 0], [1000, 120_000])[::order]  # so that whole chunks have no ratio
    table = pd.DataFrame({"views": views, "total": views * (5 + np.arange(len(views)) % 2)})
    options = {"propensity": 0.5, "policy": "logging", "reward_range": "observed"}
    assert jaxel.read_log(table, reward="total", per="views", **options).data.reward_range == (5, 6)


def test_a_row_with_no_denominator_brings_no_other_segments_ratio():
    table = pd.DataFrame({"part": ["low"] * 40 + ["high"] * 41, "views": [1] * 80 + [0]})
    table["total"] = [1, 2] * 20 + [5, 6] * 20 + [0]
    options = {"propensity": 0.5, "policy": "logging", "reward_range": "observed", "by": "part"}
    segments = jaxel.read_log(table, reward="total", per="views", **options).segments
    assert segments["high"][1].data.reward_range == (5, 6)
