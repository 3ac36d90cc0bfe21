import numpy as np
import pytest

import jaxel
from jaxel.cli import main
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


def test_warnings_that_came_with_the_pairs_are_not_repeated_after_them(evaluate_quietly):
    data, pairs = jaxel.BanditData(np.ones((2, 3)), [0, 1], (1, 1), [30, 30]), []
    result = evaluate_quietly(data, on_pairs=pairs.append)
    first, rest = pairs[0]._pairwise(), result._after_pairs(len(pairs[0].warnings))
    assert "fixed at 1" in first and "fixed at 1" not in rest
    assert "left out" in rest


def test_anytime_verdicts_name_their_own_threshold(evaluate_quietly):
    weights = 3 * np.vstack([np.eye(3)] * 2)
    arms = jaxel.BanditData(weights, [0, 0, 0, 1, 1, 1], (0, 3), [20, 14, 10, 10, 16, 20])
    text = " ".join(str(evaluate_quietly(arms, anytime=True, draws=0)).split())
    assert "outside the anytime interval at 97.5%" in text
    assert "needs a probability" not in text
