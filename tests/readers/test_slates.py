"""Slates from Vowpal Wabbit and Open Bandit Pipeline."""

import io
import json
import re
import subprocess
import sys

import numpy as np
import pytest

import jaxel
from jaxel import InputError, read_bandit_feedback, read_log

CHANCES = [[0.75, 0.25], [0.5, 0.25, 0.25]]  # the logger's, in each slot


def drawn(size=200):
    generator = np.random.default_rng(0)
    actions = np.column_stack([generator.choice(len(p), size, p=p) for p in CHANCES])
    chances = np.column_stack([np.take(p, a) for p, a in zip(CHANCES, actions.T, strict=True)])
    return actions, chances, generator.random(size) < 0.1 + 0.3 * (actions > 0).sum(axis=1)


def as_text(actions, chances, rewards):
    offered = "".join(f"slates action {k} | a{k}{i}\n" for k in (0, 1) for i in range(k + 2))
    return "\n".join(
        f"slates shared {-int(reward)} | user\n{offered}"
        + "".join(f"slates slot {a}:{p} | slot\n" for a, p in zip(each, ps, strict=True))
        for each, ps, reward in zip(actions, chances, rewards, strict=True)
    )


def as_json(actions, chances, rewards):
    offered = [{"_slot_id": k, f"a{k}{i}": 1} for k in (0, 1) for i in range(k + 2)]
    events = (
        {
            "_label_cost": -int(reward),
            "_outcomes": [{"_a": a[0], "_p": p[0]}, {"_a": a[1:], "_p": p[1:]}],
            "c": {"user": 1, "_multi": offered, "_slots": [{"s": 1}, {"t": 1}]},
        }
        for a, p, reward in zip(actions.tolist(), chances.tolist(), rewards, strict=True)
    )
    return "".join(json.dumps(event) + "\n" for event in events)


def ips(data):
    return data.counts @ (data.weights * data.rewards[:, None]) / data.events


@pytest.mark.parametrize(("write", "flags"), [(as_text, []), (as_json, ["--dsjson"])])
def test_the_estimate_is_vowpal_wabbits_own(write, flags, tmp_path):
    (tmp_path / "log").write_text(write(*drawn()))
    command = [sys.executable, "-m", "vowpalwabbit", "--slates", "--epsilon", "1", *flags]
    done = subprocess.run(
        [*command, "-d", "log", "-p", "out"], cwd=tmp_path, capture_output=True, text=True
    )
    loss = float(re.search(r"average loss = (\S+)", done.stdout + done.stderr)[1])
    log = read_log(tmp_path / "log", policy=["logging", "uniform", f"file:{tmp_path / 'out'}"])
    np.testing.assert_allclose(ips(log.data), [drawn()[2].mean(), -loss, -loss], atol=1e-5)
    assert log.events == 200 and log.data.weight_bounds[1].tolist() == [-1, 3]
    assert "no interaction between slots" in " ".join(str(jaxel.evaluate(log, draws=0)).split())


@pytest.mark.parametrize("write", [as_text, as_json])
def test_a_slate_with_a_bad_slot_is_named_or_left_out_whole(write):
    actions, chances, rewards = drawn()
    whole = read_log(io.StringIO(write(actions[2:], chances[2:], rewards[2:])), policy="uniform")
    chances[0, 1], actions[1, 0] = 1.5, 2
    with pytest.raises(InputError, match=r"line 1: .*1\.5"):
        read_log(io.StringIO(text := write(actions, chances, rewards)), policy="uniform")
    with pytest.warns(jaxel.JaxelWarning, match="2 bad row"):
        rest = read_log(io.StringIO(text), policy="uniform", skip_bad_rows=True)
    assert rest.events == 198 and ips(rest.data) == pytest.approx(ips(whole.data))


def test_what_is_of_the_whole_slate_is_not_taken_for_a_slots():
    with pytest.raises(InputError, match="a probability for each slot"):
        read_log(io.StringIO(as_json(*drawn())), policy="c.user")
    plain = '{"_label_cost": 0, "_label_probability": 0.5, "a": [1, 2], "p": [0.5, 0.5]}\n'
    with pytest.raises(InputError, match="mixed"):
        read_log(io.StringIO(as_json(*drawn()) + plain), policy="logging")


def feedback(actions, joint):
    """A uniform logger of four items in three slots. Item k in slot k earns 0.6, and others 0.1."""
    hits = (actions == np.arange(3)).ravel()
    return {
        "slate_id": np.arange(len(actions)).repeat(3),
        "position": np.tile(np.arange(3), len(actions)),
        "action": actions.ravel(),
        "reward": np.random.default_rng(1).random(actions.size) < 0.1 + 0.5 * hits,
        "pscore": np.full(actions.size, joint),
        "pscore_item_position": np.full(actions.size, 0.25),
    }, 1.0 * hits


def test_independent_slots_get_pseudo_inverse_weights_from_either_form_of_policy():
    logged, hits = feedback(np.random.default_rng(0).integers(4, size=(2000, 3)), 1 / 64)
    table = np.broadcast_to(np.eye(4)[:, :3], (2000, 4, 3))
    data = read_bandit_feedback(logged, {"flat": hits, "table": table}).data
    weights, totals = (each.reshape(-1, 3).sum(axis=1) for each in (4 * hits, logged["reward"]))
    np.testing.assert_allclose(ips(data), np.mean((weights - 2) * totals))
    assert data.reward_range == (0, 3) and data.weight_bounds[0].tolist() == [-2, 10]
    assert 1.8 in jaxel.posterior(data.select(0)).hpd(0.99)


@pytest.mark.parametrize("has_joint", [True, False])
def test_rankings_are_not_given_weights_that_would_be_biased(has_joint):
    rankings = np.random.default_rng(0).random((3000, 4)).argsort()[:, :3]
    logged, hits = feedback(rankings, 1 / 24)
    log = read_bandit_feedback(logged | ({} if has_joint else {"pscore": None}), hits)
    interval = jaxel.posterior(log.data).hpd(0.99)
    assert 1.8 in interval and interval.width < 0.25 and "biased" in log.assumptions[0]
    with pytest.raises(InputError, match="no quantile"):
        jaxel.posterior(log.data.select(0), quantile=0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"slate_id": np.arange(150) // 3 % 25}, "id of its own"),
        ({"reward": np.eye(150)[0] * 2}, "2.0"),
    ],
)
def test_joined_batches_and_a_slots_reward_are_checked(change, message):
    logged, hits = feedback(np.random.default_rng(0).integers(4, size=(50, 3)), 1 / 64)
    with pytest.raises(InputError, match=message):
        read_bandit_feedback(logged | change, hits)
