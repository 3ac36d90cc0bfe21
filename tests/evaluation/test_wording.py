import numpy as np
import pandas as pd
import pytest

import jaxel
from jaxel.cli import main
from jaxel.display.plots.style import offscreen_axes
from jaxel.evaluation import wording
from jaxel.evaluation.repeats import grouped
from jaxel.report import write_report

POLICIES = ["logging", "uniform:6", "always:3", "always:4", "always:5"]
COLUMNS = {"reward": "click", "action": "item", "propensity": "p"}


@pytest.fixture(scope="module")
def rare_clicks(tmp_path_factory):
    """Six equal items under an uneven logger, so that several policies earn a note."""
    rng, chances = np.random.default_rng(0), np.array([0.5, 0.3, 0.1, 0.05, 0.03, 0.02])
    items = rng.choice(6, 5000, p=chances)
    table = np.column_stack([items, chances[items], rng.random(5000) < 0.02])
    path = tmp_path_factory.mktemp("logs") / "log.csv"
    np.savetxt(path, table, "%g", ",", header="item,p,click", comments="")
    return path


def test_five_policies_print_at_most_500_words(rare_clicks, capsys, tmp_path):
    flags = [f"--{flag}={column}" for flag, column in COLUMNS.items()]
    flags += [f"--policy={policy}" for policy in POLICIES]
    saved = tmp_path / "saved.npz"
    assert main(["evaluate", str(rare_clicks), *flags, "--draws=500", f"--save={saved}"]) == 0
    result = jaxel.load(saved)
    assert len(result.diagnostics.notes) >= 3
    bounded = list(result.policies)[1:]

    for text in (capsys.readouterr().out, str(result)):
        assert len(text.split()) <= 500
        verdicts, table, *_ = text.split("\n\n")
        assert "Undecided" in verdicts and table.startswith("Comparisons")
        words = " ".join(text.split())
        sentences = [each for each in words.split(". ") if not each.startswith("Likewise")]
        assert len(set(sentences)) == len(sentences)
        notes = words.partition(" Notes ")[2].partition(" Columns ")[0]
        for name, policy in result.diagnostics.policies.items():
            assert (repr(name) in notes) == bool(policy.notes)
        for assumption in result.to_dict()["assumptions"]:
            assert assumption in words or assumption.startswith("The weight bound of ")
        assert all(repr(name) in words.partition(" Assumptions ")[2] for name in bounded)

    write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(column in page for column in ("Wilks", "SNIPS", "expected regret"))


def test_only_texts_that_differ_in_policy_and_figures_are_grouped():
    texts = [
        "'a1' lacks 5.7% of its weight.",
        "'b' has a bound of 20.",
        "'c' lacks 1,200% of its weight.",
        "'b' lacks 1e-05% of its weight.",
        "'b' and 'c' lack 3%.",
        "'b' and 'c' lack 4%.",
    ]
    assert grouped(texts, ["a1", "b", "c"]) == [
        "'a1' lacks 5.7% of its weight. Likewise for 'c', 'b', with their own figures.",
        texts[1],
        *texts[4:],
    ]


def test_warnings_that_came_with_the_pairs_are_not_repeated_after_them(tmp_path, capsys):
    (log := tmp_path / "log.csv").write_text("click,n,a,b,c\n0,30,1,1,1\n1,30,1,1,1\n")
    weights = [word for name in "abc" for word in ("--weight", name)]
    words = ["evaluate", str(log), "--reward", "click", "--count", "n", *weights]
    assert main([*words, "--max-weight", "1", "--save", str(tmp_path / "saved")]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    warnings = jaxel.load(tmp_path / "saved").warnings  # one for each pair, and one for the choice
    assert [printed.count(warning.partition(". ")[0]) for warning in warnings] == [1, 1, 1]


def test_anytime_verdicts_name_their_own_threshold(evaluate_quietly):
    weights = 3 * np.vstack([np.eye(3)] * 2)
    arms = jaxel.BanditData(weights, [0, 0, 0, 1, 1, 1], (0, 3), [20, 14, 10, 10, 16, 20])
    text = " ".join(str(evaluate_quietly(arms, anytime=True, draws=0)).split())
    assert "outside the anytime interval at 97.5%" in text
    assert "needs a probability" not in text


def test_a_high_probability_with_no_verdict_is_explained(evaluate_quietly):
    weights, bounds = [[1, 1.0001, 1]] * 2, [(1, 1), (0, 3), (0, 3)]
    result = evaluate_quietly(jaxel.BanditData(weights, [0, 1], bounds, [9.9e6, 1e5]), draws=0)
    record = result.to_dict()
    record["comparisons"][0]["p_better"] = 0.9999
    (reason,) = [text for text in wording.answers(record) if "only by rounding" in text]
    assert repr(record["comparisons"][0]["policy"]) in reason


@pytest.fixture(scope="module")
def watched(evaluate_quietly):
    """A running trial of costs, with a guardrail and a segment that is too small to answer."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(2, size=(400, 3)), columns=["arm", "y", "second"])
    rows["part"] = ["small"] * 3 + ["large"] * 397
    options = {"reward": "y", "action": "arm", "propensity": 0.5, "costs": True, "by": "part"}
    log = jaxel.read_log(rows, **options, policy=["always:0", "always:1"], guardrail="second")
    return evaluate_quietly(log, anytime=True)


def test_the_frame_keeps_every_segment_the_guardrail_and_the_anytime_interval(watched):
    frame, (entry,) = watched.to_frame(), watched.comparisons
    assert frame.loc[1, "guardrail p_both"] == entry["guardrail"]["p_both"]
    assert frame.loc[1, "difference anytime high"] == entry["anytime"][1]
    small = frame[frame.segment == "small"]
    assert len(small) == 2 and small.estimate.isna().all()
    assert small.reason.str.contains("Too small").all()


def test_the_plot_draws_the_interval_that_gave_the_verdict(watched):
    ax, (entry,) = watched.plot(offscreen_axes((6, 3))), watched.comparisons
    drawn = [
        list(line[:, 0]) for each in ax.collections for line in each.get_segments() if len(line)
    ]
    assert entry["anytime"] in drawn and entry["hpd"] not in drawn
    assert "anytime (lower is better)" in " ".join(ax.get_xlabel().split())


def test_repeated_looks_get_no_size_that_is_meant_for_one_look(watched):
    assert "repeated looks" in watched.comparisons[0]["why_undecided"]
