"""Vowpal Wabbit itself reads each log: its average loss is the IPS of what it predicts."""

import json
import re

import numpy as np
import pytest

from jaxel import read_log

vowpalwabbit = pytest.importorskip("vowpalwabbit", reason="the vowpalwabbit wheel is not installed")

RNG = np.random.default_rng(0)
# The context, the action from 0, its cost and its probability
EVENTS = [
    (x, a, int(RNG.random() < (0.2 if x == a else 0.8)), [0.5, 0.25, 0.25][a])
    for x, a in zip(
        RNG.integers(3, size=90).tolist(),
        RNG.choice(3, 90, p=[0.5, 0.25, 0.25]).tolist(),
        strict=True,
    )
]


def cb(x, a, cost, p):
    return f"{a + 1}:{cost}:{p} {['', 'tag', '17'][x]}|f x{x}"


def cb_listed(x, a, cost, p):
    return (
        "id 4:0:1\t"
        + " ".join(f"{k + 1}" + f":{cost}:{p}" * (k == a) for k in range(3))
        + f" |f x{x}"
    )


def adf(x, a, cost, p):
    lines = [f"0:{cost}:{p} " * (k == a) + f"|a i{k} m{k == x}\n" for k in range(3 + (x == 2))]
    return "shared tag|u\n" + "".join(lines)


def multi(x):
    return [{f"i{k}": 1, f"m{k == x}": 1} for k in range(3)]


def plain_json(x, a, cost, p):
    label = {"_label_Cost": cost, "_label_PROBABILITY": p, "_labelindex": a}
    return json.dumps({**label, "a": 1, "p": 7, "_multi": multi(x)})


def inner_json(x, a, cost, p):
    actions = multi(x)
    actions[a]["_label"] = {"Action": 1, "Cost": cost, "Probability": p} if x else f"0:{cost}:{p}"
    return json.dumps({"_multi": actions})


def flat_json(x, a, cost, p):
    return json.dumps(
        {"_label_cost": cost, "_label_probability": p, "_label_action": a + 1, f"x{x}": 1}
    )


def dsjson(x, a, cost, p):
    label = {"_label_cost": cost, "_label_probability": p, "_label_Action": a + 1, "_labelIndex": a}
    ids = [a + 1, *({1, 2, 3} - {a + 1})]
    return json.dumps({**label, "_skipLearn": x == 1, "a": ids, "c": {"_multi": multi(x)}})


@pytest.fixture
def vw(write, tmp_path):
    """Run Vowpal Wabbit. Returns the log, the policy that it predicted and its average loss."""

    def vw(lines, flags):
        log, predictions = write("\n".join(lines) + "\n"), tmp_path / "predictions"
        words = [*flags.split(), "-d", str(log), "-p", str(predictions)]
        workspace = vowpalwabbit.Workspace(arg_list=words, enable_logging=True)
        workspace.finish()
        loss = re.search(r"average loss = (\S+)", " ".join(workspace.get_driver_output()))
        return log, f"file:{predictions}", float(loss[1])

    return vw


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize(
    ("form", "flags"),
    [
        (cb, "--cb 3"),
        (cb, "--cb_explore 3"),
        (cb_listed, "--cb_explore 3"),
        (cb, "--cb 3 --cb_force_legacy --cb_type ips"),
        (cb, "--cb_explore 3 --cb_force_legacy --cb_type ips"),
        (adf, "--cb_adf"),
        (adf, "--cb_explore_adf"),
        (plain_json, "--cb_explore_adf --json"),
        (inner_json, "--cb_explore_adf --json"),
        (flat_json, "--cb_explore 3 --json"),
        (dsjson, "--cb_adf --dsjson"),
        (dsjson, "--cb_explore_adf --dsjson"),
    ],
)
def test_its_predictions_give_its_loss(form, flags, vw, ips):
    log, policy, loss = vw([form(*event) for event in EVENTS], flags)
    assert ips(read_log(log, policy=policy, costs=True)) == pytest.approx(loss, abs=1e-5)


@pytest.mark.parametrize("form", [adf, plain_json, inner_json, dsjson, cb_listed])
def test_the_uniform_policy(form, vw, ips):
    flags = {adf: "", dsjson: "--dsjson"}.get(form, "--json") + " --cb_explore_adf"
    flags = "--cb_explore 3" if form is cb_listed else flags
    log, _, loss = vw([form(*event) for event in EVENTS], f"{flags} --epsilon 1")
    assert ips(read_log(log, policy="uniform", costs=True)) == pytest.approx(loss, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "loss", "ours", "message"),
    [
        ("shared |u\n0:1:0.5|a\n|b\n", 0, 0, "touches the bar"),
        ("shared |u\n0:1:0.5\t|a\n|b\n", 0, 1 / 2, "before a tab"),
        ("shared|u\n0:1:0.5 |a\n|b\n", 1 / 3, 1 / 2, "counts it as an action"),
        ("shared\t|u\n0:1:0.5 |a\n|b\n", 1 / 3, 1 / 2, "before a tab"),
    ],
)
def test_what_it_reads_otherwise_than_meant_is_said(text, loss, ours, message, vw, ips):
    log, _, theirs = vw(["shared |u\n0:0:0.5 |a\n|b\n", text], "--cb_explore_adf --epsilon 1")
    read = read_log(log, policy="uniform", costs=True, assume="layout")
    assert message in " ".join(read.assumptions)
    assert (theirs, ips(read)) == pytest.approx((loss, ours), abs=1e-5)
