"""The ways to give a target policy, and the weight bounds that follow."""

import numpy as np
import pandas as pd
import pytest

from jaxel import InputError, JaxelWarning, read_bandit_feedback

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
    log = read(LOG, **options)
    assert rows(log) == EXPECTED
    assert log.data.weight_bounds.tolist() == [[0, 4]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("1\n0\n1\n", ""),
        ("1,00\n0,00\n1,00\n", ""),
        ("target\n100%\n0,00\n\n1\n", ""),
        (",target\n0,1\n1,0\n2,1\n", ""),
        ("id,target\nx,1\ny,0\nz,1\n", "#target"),
        ("0,1,2\n1,0,0\n0.5,0,0.5\n0,0,1\n", ""),
        ("Policy\n\n2;0;1\n0;1;0\n0,5;0,5;0\n1;0;0\n", ""),
        ('{"q": 1}\n{"q": 0}\n{"q": 1}\n', ""),
        (pd.DataFrame({"q": [1, 0, 1]}).to_parquet(), ""),
    ],
    ids=range(9),
)
def test_a_policy_file(content, column, read, write, rows):
    path = write(content, "target.csv")
    log = read(LOG, policy=f"file:{path}{column}", action="a")
    assert rows(log) == EXPECTED
    assert log.data.names == ("target",)


@pytest.mark.usefixtures("any_block_size")
def test_a_policy_file_stays_in_step_past_skipped_rows(read, write, rows):
    events = [("" if index % 7 == 3 else index % 2, index / 100) for index in range(100)]
    text = "click,p\n" + "".join(f"{click},0.5\n\n" for click, _ in events)
    path = write("".join(f"{target}\n" for _, target in events), "q")
    with pytest.warns(JaxelWarning):
        log = read(text, policy=f"file:{path}", skip_bad_rows=True)
    assert rows(log) == {(2 * target, click): 1 for click, target in events if click != ""}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('""\n""\n', "names no column"),
        ("1\n0\n", "line 4: .*ends after 2 rows"),
        ("1\n0\n1\n1\n", "q, line 4: .*one more than the log's 3"),
        ("1\n7\n1\n", r"log, line 3: .*q, line 2 .*\[0, 1\]"),
        ("0,1,2\n1,0,0\n1,1,0\n1,0,0\n", "adds up to 2"),
        ("1,2,3\n1,0,0\n1,0,0\n1,0,0\n", "action '0' has no column"),
        ("1,0,0\n1,0,0\n1,0,0\n", "Give it a header"),
    ],
)
def test_a_policy_file_that_does_not_fit(content, message, read, write):
    with pytest.raises(InputError, match=message):
        read(LOG, policy=f"file:{write(content, 'q')}", action="a")


def test_action_labels(read, rows):
    options = {"policy": "action:pick", "action": "a"}
    header = "a,pick,click,p\n"
    text = header + "none, none,1,0.5\n9007199254740993,9007199254740992,0,0.5\n"
    assert rows(read(text, **options)) == {(2, 1): 1, (0, 0): 1}
    with pytest.raises(InputError, match="one action or two"):
        read(header + "Red,red,1,0.5\n", **options)
    with pytest.warns(JaxelWarning, match="never chooses"):
        read(header + "red,0,1,0.5\n", **options)


def test_chosen_actions_given_as_probabilities(read):
    with pytest.warns(JaxelWarning, match="--action was not used.*action:COLUMN"):
        read("a,pick,click,p\n0,0,1,0.5\n0,1,0,0.5\n", policy="pick", action="a")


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
    log = read(f"click,p\n1,0.9\n0,{propensity}\n", policy=policy)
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
        ({"reward": np.full(50, 2)}, "--reward-range"),
    ],
)
def test_wrong_bandit_feedback(change, message, feedback):
    with pytest.raises(InputError, match=message):
        read_bandit_feedback({**feedback[0], **change}, feedback[1])


def test_a_wrong_action_dist(feedback):
    feedback, logging = feedback
    for table, message in [(logging[1:], "shape"), (logging / 2, "not 1"), ("x", "real numbers")]:
        with pytest.raises(InputError, match=message):
            read_bandit_feedback(feedback, table)
