"""Vowpal Wabbit's formats, and the weighting of dropped events."""

import io
import json

import numpy as np
import pytest

from jaxel import InputError, JaxelWarning, read_log

ADF = "shared |u a\n|x 1\n0:-1:0.25 |x 2\n|x 3\n|x 4\n\n"


def event(**changes):
    record = {
        "_label_cost": -1,
        "_label_probability": 0.5,
        "_label_Action": 2,
        "_labelIndex": 1,
        "a": [2, 1, 3, 4],
        "c": {"_multi": [{}] * 4},
        "p": [0.5, 0.25, 0.2, 0.05],
        **changes,
    }
    return json.dumps({key: value for key, value in record.items() if value is not None}) + "\n"


def vw(text, policy="uniform", **options):
    return read_log(io.StringIO(text), policy=policy, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "policy", "events", "reward_sum", "expected"),
    [
        ("dsjson_cb.json", "uniform", 23, 12, 0.15345268),
        ("decisionservice.json", "uniform", 3, 2, 0.06802721),
        ("cb_simple_pdrop.json", "uniform", 1, 1, 1),
        ("cb_load.dat", "uniform", 113, 41, 0.12429022),
        ("cb_explore_cover.dat", "uniform:2", 8, -5, -0.625),
    ],
)
def test_vowpal_wabbits_own_logs(name, policy, events, reward_sum, expected, shared_data, ips):
    log = read_log(shared_data / "vw" / name, policy=policy, reward_range=(-2, 1))
    assert (log.events, log.skipped) == (events, {})
    assert log.data.counts @ log.data.rewards == reward_sum
    assert ips(log) == pytest.approx(expected, abs=5e-9)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("b1848_dsjson_parser_regression.txt", "6 dangling reward, 1 checkpoint, 1 _skipLearn"),
        ("ccb_simple.json", "_outcomes.*CCB"),
        ("cats_train.json", "_label_ca.*continuous actions"),
    ],
)
def test_vowpal_wabbits_own_unusable_logs(name, message, shared_data):
    with pytest.raises(InputError, match=message):
        read_log(shared_data / "vw" / name, policy="uniform", skip_bad_rows=True)


@pytest.mark.filterwarnings("error")
def test_dsjson_accounts_for_every_line(rows):
    log = vw(
        "[checkpoint 12\n"
        + event(o=[{"v": 1}], _original_label_cost=-1.0)
        + '{"RewardValue": 1}\n\n'
        + event(_skipLearn=True)
        + event(a=[])
        + event(a=None)
        + event(_label_cost=0, _skipLearn=False, c={"_multi": [{}] * 2}, a=[2, 1], p=[0.5, 0.5])
    )
    assert rows(log) == {(0.5, 1): 1, (1, 0): 1}
    assert log.skipped == {
        "checkpoint": 1,
        "dangling reward": 1,
        "empty line": 1,
        "_skipLearn": 1,
        "no actions": 2,
    }


def test_the_bound_counts_actions_that_were_not_chosen():
    assert vw(event()).data.weight_bounds.tolist() == [[0, 0.25 / 0.05]]


def test_costs_stay_costs_when_asked(rows):
    log = vw(event(_label_cost=0.75), costs=True)
    assert (rows(log), log.lower_is_better) == ({(0.5, 0.75): 1}, True)
    with pytest.raises(InputError, match=r"minus the cost.*-0\.75.*costs=.*reward_range="):
        vw(event(_label_cost=0.75))


@pytest.mark.parametrize(
    ("reward", "value", "message"),
    [(None, 1, "scores their agreement"), ("_original_label_cost", 0.25, "is the baseline's")],
)
def test_apprentice_mode_tells_only_of_the_baseline(reward, value, message, rows):
    text = event(_original_label_cost=-0.25)
    with pytest.raises(InputError, match=r"apprentice.*cannot evaluate another policy"):
        vw(text, ["logging", "uniform"], reward=reward, skip_bad_rows=True)
    log = vw(text, "logging", reward=reward, assume=None if reward else "rewards")
    assert rows(log) == {(1, value): 1}
    assert message in " ".join(log.assumptions)


@pytest.mark.filterwarnings("error")
def test_a_label_in_any_letter_case_is_a_cost(rows):
    text = event().replace("_cost", "_Cost").replace("_prob", "_Prob").replace("Index", "index")
    assert rows(vw(text)) == {(0.5, 1): 1}
    assert rows(vw(text, reward="_label_Cost", propensity="_label_Probability")) == {(0.5, 1): 1}


def test_lists_of_available_actions(rows):
    text = "1:-1:0.5 3 |a\n1 2 3 4:0:0.5 |a\n"
    assert rows(vw(text)) == {(1, 1): 1, (0.5, 0): 1}
    with pytest.raises(InputError, match="line 1: fewer than 4 actions are listed"):
        vw(text, "uniform:4")
    assert rows(vw(text, "uniform:4", assume="actions")) == {(0.5, 1): 1, (0.5, 0): 1}
    with pytest.raises(InputError, match=r"line 2: .*touches the bar"):
        vw(text.replace("4:0:0.5 |", "4:0:0.5 5|"))


def test_the_label_index_decides_the_action(write, rows):
    text = event(_label_Action=4, pick=2) + event(_skipLearn=True) + event(_labelIndex=None, pick=3)
    assert rows(vw(text, "action:pick")) == {(2, 1): 1, (0, 1): 1}
    for header in ("", "0,1,2,3\n", "a,b,c,d\n"):
        path = write(header + "0.5,0.25,0.25,0\n1,0,0,0\n0,0.75,0,0.25\n")
        assert rows(vw(text, f"file:{path}")) == {(0.5, 1): 1, (1.5, 1): 1}
    assert rows(vw(event(), f"file:{write('2,1,3,4' + chr(10) + '1,0,0,0')}")) == {(2, 1): 1}
    with pytest.raises(InputError, match="Count them from 1"):
        vw(event(pick=0), "action:pick")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (event(_label_cost=None), "no field '_label_cost'"),
        (event(_label_probability=0), "is 0, outside"),
        (event(_label_probability=50), "is 50, outside"),
        (event(_labelIndex=4), "has 4 actions"),
        (event(_label_Cost=0), "given twice"),
        (event().replace("{", '{"_label_cost": 0, ', 1), "given twice"),
        (event(pdrop=1), "pdrop is 1"),
        (event(p="high"), "not a list"),
        (event()[:-9], "cut off"),
        ("[" + event().strip() + "]\n", "JSON array"),
    ],
    ids=lambda text: text[-20:],
)
def test_a_bad_dsjson_line(text, message):
    with pytest.raises(InputError, match=f"line 2: .*{message}"):
        vw(event() + text)
    with pytest.warns(JaxelWarning, match="1 bad row"):
        assert vw(event() + text, skip_bad_rows=True).events == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (event() + '{"_outcomes": [{"_label_cost": 0}], "_skipLearn": true}', "slates"),
        (event() + '{"_label_ca": {"cost": 0}}', "continuous actions"),
        ('{"c": {"_multi": [{}], "_slots": [{}]}}', "slates"),
        ("ccb shared |u\nccb action |a\nccb slot 0:1:0.5 |s\n", "CCB"),
        ("ca 1.2:0.6:0.1 |u\nca 1.3:0.6:0.1 |u\n", "continuous actions"),
    ],
)
def test_other_problems_are_refused_by_name(text, message):
    with pytest.raises(InputError, match=message):
        vw(text, "logging", skip_bad_rows=True)


def test_cb_labels_and_tags(rows):
    text = (
        "1:-1:0.5 |a\n1 2:-0.5:0.25 3:0:0.5 'tag |a\n\n3:0:0.125 tag|a\n"
        "1:0:0 2:-1:0.5 |a\n|a\n1:-1 |a\n1:-1:0.5|a\n"
    )
    log = vw(text, "uniform:4", assume=["layout", "actions"])
    assert "line 8: what looks like a label touches the bar" in " ".join(log.assumptions)
    assert rows(log) == {(0.5, 1): 2, (1, 0.5): 1, (2, 0): 1}
    assert log.skipped == {"empty line": 1, "no label": 3}


@pytest.mark.usefixtures("any_block_size")
def test_cb_adf_events(write, rows):
    text = ADF * 5 + "shared |u\n|x\n|x\n\n\n" + "shared |u\n7:0:0.25 |x\n|x\n"
    log = vw(text)
    assert (rows(log), log.skipped) == ({(1, 1): 5, (2, 0): 1}, {"no label": 1})
    path = write("0,1,0,0\n" * 6 + "0.25,0.75,0,0\n")
    assert rows(vw(text, f"file:{path}")) == {(4, 1): 5, (1, 0): 1}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "events"),
    [
        ("|x\n1:0:0.5 |y\n\n" * 2, 2),
        ("a|x\nb|x\nc|x\n0:0:0.25 d|y\n\n" * 2, 2),
        ("1:1 2:0:0.5 |x\n" * 3, 3),
        ("1:0:0.5 |x\n\n" * 3, 3),
        (ADF + "|x\n0:0:0.5 |y\n", 2),
    ],
)
def test_text_formats_are_told_apart(text, events):
    assert vw(text, "logging").events == events


@pytest.mark.parametrize(
    ("text", "policy", "message"),
    [
        ("1:0:0.5 |a\n1:0:50 |a\n", "uniform:2", "line 2: .*50, outside"),
        ("1:0:0.5 |a\n1:0:0 |a\n", "uniform:2", "line 2: .*0, outside"),
        ("1:0:0.5 |a\n1:nan:0.5 |a\n", "uniform:2", "line 2: .*missing"),
        ("1:0:0.5 |a\n1:0:0.", "uniform:2", "line 2: .*cut off"),
        ("1:0:0.5 |a\n3:0:0.5 |a\n", "uniform:2", "line 2: the action is 3"),
        ("1:0:0.5 |a\n0:0:0.5 |a\n", "uniform:2", "line 2: .*from 1 to K"),
        ("1:0:0.5 |a\n", "uniform", "uniform:K"),
        ("1:0:0.5 |a\n", "new", "no columns"),
        ("1:0:0.5 |a\n|b\n", "uniform:2", "format='cb_adf' or format='cb'"),
        (ADF, "uniform:3", "4 actions"),
        (ADF.replace("|x 4", "0:0:0.5 |x"), "uniform", "line 5: .*second label"),
        (ADF[:-1] + ADF, "uniform", "line 6: .*blank line"),
        (ADF.replace("|x 4", "\n|x 4"), "uniform:4", "3 actions.*stray blank line"),
        (ADF.title(), "uniform", "lower case"),
    ],
)
def test_bad_text(text, policy, message):
    with pytest.raises(InputError, match=message):
        vw(text, policy)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ADF + ADF.replace("|x 4", "\n|x 4"), "stray blank line"),
        (ADF + ADF[:-8], "cut off"),
        ("1:0:0.5 2 |a\n1 2:0:0.5|a\n", "line 2: .*label touches the bar"),
        ("1:0:0.5 2 |a\n" * 2 + "1 2:-1 |a\n", "line 3: .*lacks a cost or a probability"),
        ("1:0:0.5 2:-1:0.5 |a\n", "would use the first"),
        (event(p=[0.4, 0.2, 0.2, 0.2]), "differs from p"),
        (event(p=[0.5, 0.5, 0, 0]), "no probability"),
    ],
)
def test_doubts_stop_the_answer(text, message):
    with pytest.raises(InputError, match=f"{message}.*assume="):
        vw(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ADF.replace(" |x 2", "\t|x 2"), "line 3: the label stands before a tab"),
        (ADF.replace(" |u", "|u"), "line 1: this was read as a shared line"),
        ("shared |v\n" + ADF, "line 2: this was read as a shared line"),
    ],
)
def test_a_line_that_is_read_as_it_was_meant_is_told(text, message, rows):
    assert rows(vw(text)) == rows(vw(ADF))
    assert message in " ".join(vw(text).assumptions)


def test_one_pdrop_for_all_changes_nothing(rows):
    assert rows(vw(event(pdrop=0.9) * 7)) == rows(vw(event() * 7))


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("any_block_size")
def test_pdrop_weights_events_without_enlarging_the_data(rows, ips):
    folded = float(np.float32(0.5) * (1 - np.float32(0.6)))
    for probability in (0.5, folded):
        log = vw(event() * 20 + event(_label_cost=0, pdrop=0.6, _label_probability=probability))
        assert rows(log) == pytest.approx({(0.5, 1): 20 * 0.4, (0.5, 0): 1})
        assert ips(log) == pytest.approx(20 * 0.5 / (20 + 1 / 0.4))
        assert log.events == 21
        assert "effective size is 9.0 of 21" in log.assumptions[-1]
