"""The ways to give a target policy, and the weight bounds that follow."""

import numpy as np
import pandas as pd
import pytest

from jaxel import InputError, read_bandit_feedback

LOG = "a,click,p,new,pick,w,n\n0,1,0.5,1,0.0,2,3\n1,0,0.25,0,0.0,0,1\n2,1,0.25,1,2.0,4,2\n"
EXPECTED = {(2, 1): 1, (0, 0): 1, (4, 1): 1}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"policy": "column:new"},
        {"policy": "action:pick", "action": "a"},
        {"policy": None, "propensity": None, "weight": "w", "max_weight": 4},
    ],
)
def test_one_policy_in_each_of_its_forms(options, read, rows):
    log = read(LOG.replace(",n\n", ",note\n"), **options)
    assert rows(log) == EXPECTED
    assert log.data.weight_bounds.tolist() == [[0, 4]]


def test_action_labels(read, rows):
    options = {"policy": "action:pick", "action": "a"}
    header = "a,pick,click,p\n"
    text = header + "none, none,1,0.5\n9007199254740993,9007199254740992,0,0.5\n"
    assert rows(read(text, **options)) == {(2, 1): 1, (0, 0): 1}
    with pytest.raises(InputError, match="one action or two"):
        read(header + "Red,red,1,0.5\n", **options)
    with pytest.raises(InputError, match="never logged: '0'"):
        read(header + "red,0,1,0.5\n", **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("logged", "picked"),
    [
        ([0, 1], [False, True]),
        (["FALSE", "true"], [0.0, 1.0]),
        (["0", "+1"], np.array([0, 1], np.uint8)),
        ([b"red", b"blue"], pd.Categorical(["red", "blue"])),
        ([3, 20], ["3.000000000000000000e+00", "2.0E+01"]),
        (["0.10", "0.50"], np.array([0.1, 0.5], np.float32)),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["1e5", "100000"], ["1e5", "100000"]),
    ],
)
def test_one_action_in_two_types(logged, picked, read, rows):
    frame = pd.DataFrame({"a": logged, "click": [0, 1], "p": 0.5}).merge(
        pd.DataFrame({"pick": picked, "n": [1, 10]}), how="cross"
    )
    log = read(frame, policy="action:pick", action="a", count="n")
    assert rows(log) == {(2, 0): 1, (0, 0): 10, (0, 1): 1, (2, 1): 10}


def test_two_spellings_that_prove_to_be_two_actions(read, monkeypatch):
    monkeypatch.setattr("jaxel.readers.columnar.CHUNK_ROWS", 1)
    frame = pd.DataFrame({"a": ["1.1", "1.10"], "pick": "1.10", "click": 1, "p": 0.5})
    with pytest.raises(InputError, match="one action or two"):
        read(frame, policy="action:pick", action="a")


@pytest.mark.parametrize("repeats", [1, 10_000])
@pytest.mark.parametrize(
    ("logged", "picked", "message"),
    [
        ("012", "132", "logged: '3'.*policy may count from 1"),
        ("123", "021", "logged: '0'.*policy may count from 0"),
        ("abc", "xyz", "logged: 'x', 'y', 'z'. The log holds 'a', 'b', 'c'"),
    ],
)
def test_picks_that_are_never_logged(logged, picked, message, repeats, read):
    frame = pd.DataFrame({"a": [*logged], "pick": [*picked], "click": 1, "p": 1 / 3, "n": repeats})
    with pytest.raises(InputError, match=message):
        read(frame, policy="action:pick", action="a", count="n")


def test_a_pick_may_go_unlogged_by_chance_but_not_for_long(read):
    frame = pd.DataFrame({"a": [*"abc"], "pick": [*"abd"], "click": 1, "p": 1 / 3})
    assert read(frame, policy="action:pick", action="a").events == 3
    with pytest.raises(InputError, match="never logged: 'd'"):
        read(frame.assign(n=100), policy="action:pick", action="a", count="n")


def test_more_actions_than_uniform_has(read):
    frame = pd.DataFrame({"a": [*"abc"], "click": 1, "p": 1 / 3, "n": 100})
    with pytest.raises(InputError, match=r"mean weight of 'uniform' is 1\.5"):
        read(frame, policy="uniform:2", action="a", count="n")


def test_chosen_actions_given_as_probabilities(read):
    with pytest.raises(InputError, match=r"policy='action:pick'.*policy='column:pick'"):
        read("a,pick,click,p\n0,0,1,0.5\n0,1,0,0.5\n1,1,0,0.5\n", policy="pick", action="a")


def test_order_counts_and_costs(read, rows):
    log = read(
        LOG, policy=["uniform:4", "logging"], weight="w", max_weight=9, count="n", costs=True
    )
    assert log.data.names == ("uniform", "logging", "w")
    assert log.data.weight_bounds.tolist() == [[0, 9], [1, 1], [0, 9]]
    assert rows(log) == {(0.5, 1, 2, 1): 3, (1, 1, 0, 0): 1, (1, 1, 4, 1): 2}
    assert (log.events, log.lower_is_better) == (6, True)
    with pytest.raises(InputError, match=r"line 4: the count .* negative"):
        read(LOG.replace(",4,2", ",4,-2"), count="n")


@pytest.mark.parametrize(
    ("propensity", "policy", "bound"),
    [(0.1, "uniform:2", 5), (0.25, "uniform:4", 4), (0.33, "uniform:3", 1 / 0.33), (0.1, "p", 10)],
)
def test_the_default_bound(propensity, policy, bound, read):
    log = read(f"click,p\n1,0.5\n0,{propensity}\n", policy=policy)
    assert log.data.weight_bounds[0] == pytest.approx([0, bound])
    assert "is an assumption" in log.assumptions[0]


def test_the_open_bandit_sample(shared_data, read):
    path = shared_data / "obd" / "bts-men.csv"
    data = read(path, propensity="propensity_score", policy="uniform:34").data
    assert (data.events, len(data.counts)) == (10_000, 7850)
    ips = np.average(data.weights[:, 0] * data.rewards, weights=data.counts)
    assert ips == pytest.approx(0.00300863, abs=5e-9)


@pytest.fixture
def feedback():
    rng = np.random.default_rng(1)
    logging = rng.dirichlet(np.ones(4), (50, 3)).transpose(0, 2, 1)
    action, position = rng.integers(4, size=50), rng.integers(3, size=50)
    pscore = logging[np.arange(50), action, position]
    return {
        "action": action,
        "position": position,
        "reward": rng.random(50),
        "pscore": pscore,
    }, logging


def test_bandit_feedback(feedback, rows):
    feedback, logging = feedback
    target = logging[::-1]
    log = read_bandit_feedback(feedback, {"same": logging, "other": target}, logging=True)
    assert log.data.names == ("logging", "same", "other")
    assert rows(log) == {
        (1, 1, target[i][a][k] / p, r): 1
        for i, (a, k, r, p) in enumerate(zip(*feedback.values(), strict=True))
    }
    listed = read_bandit_feedback({**feedback, "pi_b": logging}, target)
    assert listed.data.weight_bounds[0, 1] == 1 / logging.min()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pscore": None}, "no 'pscore'"),
        ({"slate_id": np.arange(50)}, "slates"),
        ({"action": np.linspace(0, 1, 50)}, "continuous actions"),
        ({"action": np.full(50, -1)}, "not an index"),
        ({"position": np.full(50, 3)}, "only 3 position"),
        ({"pscore": np.ones(49)}, "shape"),
        ({"pscore": np.arange(50) / 50}, "row 0 .* outside"),
        ({"reward": np.full(50, 2)}, "reward_range="),
    ],
)
def test_wrong_bandit_feedback(change, message, feedback):
    with pytest.raises(InputError, match=message):
        read_bandit_feedback({**feedback[0], **change}, feedback[1])


def test_a_policy_where_pi_b_is_zero():
    feedback = {"action": [0, 1] * 2, "reward": [1, 0, 1, 1], "pscore": [0.5] * 4}
    feedback["pi_b"] = np.tile([0.5, 0.5, 0], (4, 1))
    assert read_bandit_feedback(feedback, np.tile([0.9, 0.1, 0], (4, 1))).warnings == ()
    with pytest.raises(InputError, match=r"pi_b is 0.*40% .* \[0\.5, 0\.9\]"):
        read_bandit_feedback(feedback, np.tile([0.4, 0.2, 0.4], (4, 1)), logging=True)
    assert read_bandit_feedback(feedback, np.tile([0.5, 0.495, 0.005], (4, 1))).events == 4


def test_what_bandit_feedback_leaves_unused(feedback):
    feedback, logging = feedback
    with pytest.raises(InputError, match="no position"):
        read_bandit_feedback({**feedback, "position": None}, logging)
    with pytest.raises(InputError, match="pscore differs from pi_b"):
        read_bandit_feedback({**feedback, "pi_b": logging[::-1]}, logging)


def test_a_wrong_action_dist(feedback):
    feedback, logging = feedback
    for table, message in [(logging[1:], "shape"), (logging / 2, "not 1"), ("x", "real numbers")]:
        with pytest.raises(InputError, match=message):
            read_bandit_feedback(feedback, table)
