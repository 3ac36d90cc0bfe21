"""Propensities that are rounded, are not what they claim, or leave a policy's value open."""

import numpy as np
import pandas as pd
import pytest

from jaxel import InputError, read_log
from jaxel.claims import CHECKS, FAILS

pytestmark = pytest.mark.filterwarnings("error")


def trial(chances, seed, size=1000):
    """Treated with the chance `e`. The logged action's probability is `p`."""
    rng = np.random.default_rng(seed)
    e = rng.choice(chances, size)
    treated = rng.random(size) < e
    return pd.DataFrame({"a": treated, "click": 1, "e": e, "p": np.where(treated, e, 1 - e)})


CHANCES = [[0.3], [0.8], [0.3, 0.7], np.linspace(0.1, 0.6, 50), np.linspace(0.6, 0.95, 50)]


@pytest.mark.parametrize("chances", CHANCES)
def test_the_chance_of_treatment_is_named(chances, read):
    for seed in range(10):
        with pytest.raises(InputError, match=r"\('e'\) .* logged action's probability"):
            read(trial(chances, seed), policy="uniform:2", action="a", propensity="e")


@pytest.mark.parametrize("chances", [*CHANCES, [0.4, 0.6], [0.001, 0.5], [0.5]])
def test_right_propensities_are_doubted_at_most_once_in_a_hundred(chances, read):
    logs = (trial(chances, seed, size) for seed in range(50) for size in (40, 200))
    notes = (read(log, policy="uniform:2", action="a", assume=CHECKS).assumptions for log in logs)
    assert sum(FAILS in each[0] for each in notes) <= 1


def test_an_action_that_is_logged_too_often(read):
    text = "a,click,p,n\nx,1,0.2,{}\ny,0,0.3,{}\nz,0,0.5,{}\n"
    options = {"policy": "uniform:3", "action": "a", "count": "n"}
    assert read(text.format(200, 300, 500), **options).warnings == ()
    with pytest.raises(InputError, match=r"'x' is logged 500 times in 1,000 events.* 2\.5 times"):
        read(text.format(500, 300, 200), **options)


@pytest.mark.parametrize(("p", "size"), [(0.33, 3), (0.3, 3), (0.17, 6), (0.029, 34)])
def test_coarse_rounding_is_named(p, size, read):
    with pytest.raises(InputError, match="rounding can explain"):
        read(f"click,p,n\n1,{p},10\n0,{p},90\n", policy=f"uniform:{size}", count="n")
    text = f"click,p,n\n1,{1 / size:.6f},1e9\n"
    assert read(text, policy=f"uniform:{size}", count="n").warnings == ()


@pytest.mark.parametrize("max_weight", [None, 1, 100])
def test_a_logger_that_never_explores(max_weight, read):
    text = "a,pick,click,p,n\n0,0,1,1,30\n0,0,0,1,45\n0,1,1,1,25\n"
    options = {"action": "a", "count": "n", "max_weight": max_weight}
    with pytest.raises(InputError, match=r"never explores.*25% .* \[0\.3, 0\.55\]"):
        read(text, policy="action:pick", **options)
    assert read(text, policy=["logging", "action:a"], **options).warnings == ()


def test_a_logger_that_explores_only_in_some_events(read):
    with pytest.raises(InputError, match=r"in those events.*25% .* \[0\.25, 1\]"):
        read("click,p\n1,0.5\n0,1\n", policy="uniform:2", reward_range=(-1, 2))


@pytest.mark.parametrize(
    ("p", "new", "bound"),
    [
        (np.float32(0.01), 1, 100),
        (float(np.float32(0.01)), np.float32(0.3), 30),
        ("0.333333", 1, 3),
        ("0.333", "0.667", 2.001),
        (1 / 6, "0.666667", 4),
        (0.5, 1 + 1e-7, 2),
    ],
)
def test_rounded_numbers_stay_within_a_true_bound(p, new, bound, read):
    frame = pd.DataFrame({"click": np.float32([0.1]), "p": [p], "new": [new]})
    for source in (frame, frame.to_parquet(), frame.to_csv()):
        data = read(source, max_weight=bound, reward_range=(0, 0.1)).data
        assert data.weight_bounds.tolist() == [[0, bound]]
        assert (data.weights[0, 0], data.rewards[0]) == pytest.approx((bound, 0.1), rel=1e-6)


def test_no_more_than_rounding_is_allowed(read):
    log = read("click,p,new\n1,0.33,1\n", max_weight=3)
    assert log.data.weights == 3
    assert "lowered to it" in log.assumptions[-1]
    for p, bound in [(0.32, 3), (0.3333, 2.999), (0.1, 9), (0.01, 99.99)]:
        with pytest.raises(InputError, match="above max_weight="):
            read(f"click,p,new\n1,{p},1\n", max_weight=bound)
    for reward, ends in [(1.001, (0, 1)), (1_000_001.5, (1e6, 1e6 + 1))]:
        with pytest.raises(InputError, match="outside the range"):
            read(f"click,p,new\n{reward},0.5,1\n", reward_range=ends)


TABLE = {"reward": "y", "propensity": "p"}
ARMS = {**TABLE, "action": "arm"}


@pytest.mark.parametrize(
    ("path", "policy", "options", "right"),
    [
        ("actions-off-by-one/log.csv", "action:tree", ARMS, "never logged: '3'.*count from 1"),
        ("actions-off-by-one/log.csv", "action:tree0", ARMS, 0.8),
        ("actions-in-policy-file/log.csv", "file:pred.csv", ARMS, "may hold chosen actions"),
        ("actions-in-policy-file/log.csv", "action:file:pred.csv", ARMS, 0.8),
        ("vw-label-touches-bar/log.vw", "uniform:3", {"costs": True}, "label touches the bar"),
        ("vw-predictions/two.vw", "file:two.pred", {}, 0.807),
        ("vw-predictions/cb.vw", "file:same.pred", {"costs": True}, 0.26),
        ("vw-predictions/adf.vw", "file:adf.pred", {"costs": True}, 0.848),
        (
            "apprentice/log.json",
            "file:third.csv",
            {"reward": "_original_label_cost"},
            "cannot evaluate another policy",
        ),
        (
            "propensity-of-treatment/log.csv",
            "action:nobody",
            {**TABLE, "propensity": "e", "action": "treated"},
            "logged action's probability.*chance of treatment",
        ),
        ("rounded-third/log.csv", "uniform:3", {**TABLE, "count": "n"}, "rounding"),
        (
            "deterministic-logger/log.csv",
            "action:new",
            {**TABLE, "action": "a", "count": "n"},
            r"never explores.*\[0\.2, 0\.5333\]",
        ),
    ],
)
def test_the_reference_misreads(path, policy, options, right, shared_data, monkeypatch, ips):
    path = shared_data / "misreads" / path
    monkeypatch.chdir(path.parent)
    if isinstance(right, str):
        with pytest.raises(InputError, match=right):
            read_log(path, policy=policy, **options)
    else:
        assert ips(read_log(path, policy=policy, **options)) == pytest.approx(right, abs=5e-4)


@pytest.mark.parametrize("name", ["bts-men.csv", "random-men.csv"])
def test_real_propensities_pass_the_checks(name, shared_data, read):
    options = {"propensity": "propensity_score", "action": "item_id", "policy": "uniform:34"}
    assert read(shared_data / "obd" / name, **options).warnings == ()
