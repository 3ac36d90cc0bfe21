"""`jaxel study`, from a new folder to a sweep's table, figure and LaTeX."""

import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import yaml

from jaxel.errors import InputError, JaxelWarning
from jaxel.studies import Sweep, load_results, load_sweep, run_study
from jaxel.studies.figures.common import caption
from tests.studies.toys import HIDDEN, LINE, Dice, Line, is_running


@pytest.fixture
def line(command, monkeypatch, journal):
    """Runs the study `Line`, and saves no pictures."""
    monkeypatch.setattr(Sweep, "_draw", lambda *_: None)
    monkeypatch.setattr("jaxel.display.plots.style.save_figure", lambda *_: None)
    Path("line.yaml").write_text(LINE)
    return lambda *words, **options: command("line", *words, **options)


def table(*columns):
    with open("out/sweep.csv", newline="") as file:
        return [tuple(row[key] for key in columns) for row in csv.DictReader(file)]


def new_work(journal):
    """The (slope, base, replicate) of all but the first replicates, which are also the checks."""
    return sorted(entry for entry in journal() if entry[2] > 0)


@pytest.mark.usefixtures("on_numpy")
def test_the_template_ends_in_a_table_a_figure_and_latex(command, monkeypatch):
    command("new", "coins_of_mine")
    monkeypatch.setitem(sys.modules, "coins_of_mine", None)
    del sys.modules["coins_of_mine"]  # It is forgotten again after the test.
    assert "exists already" in command("new", "coins_of_mine", status=2)
    Path("environment").mkdir()
    Path("environment/fair.yaml").write_text("_target_: coins_of_mine.Coins")
    captions = []

    def note(figure, *notes):
        captions.append(caption(figure, *notes).get_suptitle())
        return figure

    monkeypatch.setattr("jaxel.studies.figures.common.caption", note)
    monkeypatch.setattr(
        "jaxel.display.plots.style.render", lambda _, file, *__: file.write(b"picture")
    )
    command(
        *("coins_of_mine", "--multirun", "environment=fair", "environment.scale=0.2,1"),
        *("~methods.wilks", "+methods.mine._target_=coins_of_mine.Hoeffding", "out=out"),
        *("replicates=4", "sizes=[16,32]", "true_value_points=20000", "methods.hpd.beta=[1,1]"),
    )
    assert "Prior: Beta(1, 1). Replicates: 4.\nenvironment.scale = 1." in captions
    assert {path.suffix for path in Path("out").glob("sweep.*")} == {".csv", ".tex", ".png", ".pdf"}
    sweep = load_sweep("out")
    assert (sweep.keys, sweep.missing, len(sweep.rows)) == (["environment.scale"], [], 8)
    for row in sweep.rows:
        assert row["true_value"] == pytest.approx(0.75 * row["environment.scale"], abs=0.005)
    assert Path("out/sweep.tex").read_text() == sweep.to_latex()
    assert f" {sweep.rows[0]['mean_width']:.3f} " in sweep.to_latex()

    figure = sweep.plot()
    assert [ax.get_title() for ax in figure.axes] == [f"environment.scale = {x}" for x in (0.2, 1)]
    hpd, mine = (bars.lines for bars in figure.axes[0].containers)
    assert (hpd[0].get_xdata() < mine[0].get_xdata()).all()
    # Hoeffding's interval covers in all 4 replicates, for which Wilson's interval is (0.51, 1).
    assert mine[2][0].get_segments()[0][:, 1] == pytest.approx([0.5101, 1], abs=1e-4)
    plt.close(figure)


@pytest.mark.long
def test_narrowing_and_widening_find_their_runs_again(line, journal):
    line()
    line("--multirun", "slope=1.0,2")
    assert new_work(journal) == [(slope, 0, index) for slope in (1, 2) for index in (1, 2, 3)]
    line("--multirun", "+base=0,10", "slope=2,3")
    assert {entry[:2] for entry in new_work(journal)} == {(2, 10), (3, 0), (3, 10)}
    for narrowed in (["--multirun", "slope=3", "+base=10,0"], ["slope=3", "+base=10"], ["slope=2"]):
        line(*narrowed)
        assert new_work(journal) == []
    line("slope=3", "+base=10", "replicates=5")
    assert new_work(journal) == [(3, 10, 4)]
    assert sorted(table("slope", "base", "mean")) == [
        ("1", "0", "1.5"),
        ("2", "0", "3"),
        ("2", "10", "13"),
        ("3", "0", "4.5"),
        ("3", "10", "16"),
    ]


def test_the_runs_of_a_sweep_share_workers_that_end_with_it(command, line, journal):
    Path("dice.yaml").write_text(LINE.replace("toys.Line", "toys.Dice").replace("slope", "seed"))
    command("dice", "--multirun", "seed=1,2,3", "workers=2")
    workers = {pid for pid, _ in journal()} - {os.getpid()}
    assert len(workers) == 2
    assert not any(map(is_running, workers))
    for seed in (1, 2, 3):
        expected = Dice(seed).compute(range(4), Dice().prepare())["rolls"]
        assert load_results(f"out/seed_{seed}").arrays["rolls"] == pytest.approx(expected)


def test_a_key_that_was_fixed_gets_its_earlier_value(line):
    line("--multirun", "+base=1,2")
    line("--multirun", "+base=1", "slope=5,6")
    assert sorted(table("base", "slope")) == [("1", "1"), ("1", "5"), ("1", "6"), ("2", "1")]


def test_runs_that_differ_in_more_than_the_swept_keys_are_not_mixed(line, contents, monkeypatch):
    line("--multirun", "slope=1,2")
    before = contents(Path("out"))
    for slopes in ("slope=1,2", "slope=3,4", "slope=3"):
        assert "base is 0 there and 1 here" in line("--multirun", slopes, "+base=1", status=2)
    with monkeypatch.context() as patch:
        patch.setitem(HIDDEN, "shift", 0.5)
        assert "stale" in line("--multirun", "slope=3,4", status=2)
    assert contents(Path("out")) == before
    line("+base=1")  # A single run that names no swept key has the folder itself.
    assert [row["mean"] for row in load_sweep("out").rows] == [1.5, 3]


def test_a_stopped_sweep_says_what_is_missing_and_resumes_from_anywhere(
    line, command, journal, monkeypatch, tmp_path
):
    with monkeypatch.context() as patch:
        patch.setitem(HIDDEN, "fail", 2)
        line("--multirun", "slope=1,2,3", status=130)
    lacking = "out/slope_2 lacks replicates 2-3; out/slope_3 lacks replicates 0-3"
    assert lacking in command("collect", "out")
    assert table("slope", "mean") == [("1", "1.5")]

    journal()
    Path("line.yaml").unlink()
    moved = tmp_path / "it's, moved=1"
    moved.mkdir()
    Path("out").rename(moved / "out")
    command("resume", str(moved / "out"))
    assert new_work(journal) == [(2, 0, 2), (2, 0, 3), (3, 0, 1), (3, 0, 2), (3, 0, 3)]
    monkeypatch.chdir(moved)
    with monkeypatch.context() as patch:
        patch.setitem(HIDDEN, "fail", 3)
        command("resume", "out", "replicates=5", status=130)
    with pytest.warns(JaxelWarning, match="slope_3 lacks replicates 4, and shows its earlier"):
        load_sweep("out")
    command("resume", "out")
    command("resume", "out/slope_1", "replicates=7")
    assert table("replicates", "mean") == [("7", "3"), ("5", "4"), ("5", "6")]
    assert "takes no 'slope'" in command("resume", "out", "+slope=1", status=2)


def test_a_saved_config_runs_again_and_stays_true(line, command, journal):
    line("+base=2")
    run_study(Line(base=2), "out", 6, workers=1)
    saved = yaml.safe_load(Path("out/config.yaml").read_text())
    assert saved["replicates"] == 6
    journal()
    command("out/config.yaml", "replicates=7")
    assert new_work(journal) == [(1, 2, 6)]


def test_a_sweep_of_the_first_release_is_found_by_its_folders_names(line, journal):
    for slope in (1, 2):
        run_study(Line(slope, label="a,b"), f"out/+label=%27a,b%27,slope={slope}", 4, workers=1)
    assert [(row["label"], row["slope"]) for row in load_sweep("out").rows] == [
        ("a,b", 1),
        ("a,b", 2),
    ]
    journal()
    line("--multirun", "+label='a,b'", "slope=2,3")
    assert {entry[0] for entry in new_work(journal)} == {3}
    assert table("slope") == [("1",), ("2",), ("3",)]


def test_any_value_gives_a_plain_folder_name_and_stays_text(line):
    labels = ["=1+1", "a b", "a/b", "A b", "../x", "x" * 300]
    line("--multirun", "+label=" + ",".join(f"'{label}'" for label in labels))
    folders = [path.name for path in Path("out").iterdir() if path.is_dir()]
    assert len({name.lower() for name in folders}) == len(labels)
    assert all(re.fullmatch(r"\w[\w.+-]{,130}", name) for name in folders)
    assert ("'=1+1",) in table("label")
    assert [row["label"] for row in load_sweep("out").rows] == sorted(labels)
    line(f"out=out/{min(folders)}", "+label='../x'", "replicates=5")
    assert ("../x", "5") in table("label", "replicates")


def test_two_runs_with_the_same_values_give_one_row(tmp_path):
    for name, replicates in (("slope=1", 3), ("slope=1.0", 5)):
        run_study(Line(), tmp_path / name, replicates, workers=1)
    os.utime(tmp_path / "slope=1.0" / "summary.csv", (1, 1))
    with pytest.warns(JaxelWarning, match=r"slope=1\.0 is left out"):
        assert [row["replicates"] for row in load_sweep(tmp_path).rows] == [3]


def test_a_sweep_over_config_files_finds_the_run_of_its_default(line, journal):
    Path("conf/kind").mkdir(parents=True)
    for name, base in (("low", 1), ("high", 2)):
        Path(f"conf/kind/{name}.yaml").write_text(f"# @package _global_\nbase: {base}")
    Path("line.yaml").write_text(LINE.replace("_self_", "{kind: low}, _self_"))
    line("--multirun", "slope=1,2")
    journal()
    line("--multirun", "slope=2", "kind=high,low")
    assert {entry[:2] for entry in new_work(journal)} == {(2, 2)}
    assert sorted(table("slope", "kind", "mean")) == [
        ("1", "low", "2.5"),
        ("2", "high", "5"),
        ("2", "low", "4"),
    ]


def test_a_swept_key_and_a_column_of_one_name_are_both_kept(tmp_path):
    run_study(Line(), tmp_path / "mean=9", 3, workers=1)
    (row,) = load_sweep(tmp_path).rows
    assert (row["mean"], row["summary.mean"]) == (9, 1)


def awkward_sweep():
    names = [r"_\input{x} $\frac{$ 50% & #~^", "[*θ中é--"]
    rows = [
        {"a_b": name, "n": n, "method": method, "coverage": 1, "mean_width": -0.00012}
        for name in names
        for n in range(1, 21)
        for method in names
    ]
    return Sweep(rows, ["a_b"], [])


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_stay_text_in_latex_and_figures():
    sweep = awkward_sweep()
    text = sweep.to_latex()
    assert r"\_\textbackslash{}input\{x\} \$\textbackslash{}frac\{\$ 50\% \& \#" in text
    assert "\n{[}{*}$\\theta$(U+4E2D)é{-}{-} & 20 & $-$0.00012 & $-$0.00012 \\\\" in text
    assert text.count(r"\toprule") == 4  # Each of the two blocks is longer than a page.
    figure = sweep.plot(where={"n": 2.0})
    figure.draw_without_rendering()
    assert len(figure.legends[0].texts) == 2
    plt.close(figure)
    assert sweep.to_frame().to_dict("records") == sweep.rows
    with pytest.raises(InputError, match=r"columns of results are \['coverage', 'mean_width'\]"):
        sweep.plot("cover")
    with pytest.raises(InputError, match="No row has n = 0"):
        sweep.to_latex(where={"n": 0})


def sweep_of(*methods):
    errors = {"coverage_se": 0.01, "mean_width_se": 0.002}
    rows = [
        {"environment.max_weight": weight, "n": n, "method": method, "coverage": 0.9 + index / 100}
        | {"mean_width": weight / n, "method_seconds": 0.25, **errors}
        for weight in (2, 4)
        for n in (16, 64)
        for index, method in enumerate(methods)
    ]
    return Sweep(rows, ["environment.max_weight"], [])


MANY_METHODS = ["hpd", "hpd_jeffreys", "wilks", "delta_snips", "guaranteed", "my_own_ips", "a", "b"]


def latex_lines(text):
    """The cells of each line, less the commands that lay them out."""
    layout = r"\\begin.*?@\{\}\}|\\end\{tabular\}|\\multicolumn.*\\textit\{|\}\}"
    lines = (line.removesuffix(r" \\") for line in text.splitlines() if line.endswith(r" \\"))
    return [re.sub(layout, "", line).replace(r"\\", " ").split(" & ") for line in lines]


def test_latex_has_a_column_for_each_method_and_a_block_for_each_figure():
    sweep = sweep_of("hpd", "my_rule")
    assert latex_lines(sweep.to_latex(where={"n": 16}))[:7] == [
        ["Environment max weight", "HPD", "My rule"],
        ["Coverage"],
        ["2", "0.900 (0.010)", "0.910 (0.010)"],
        ["4", "0.900 (0.010)", "0.910 (0.010)"],
        ["Mean width"],
        ["2", "0.125 (0.002)", "0.125 (0.002)"],
        ["4", "0.250 (0.002)", "0.250 (0.002)"],
    ]
    assert "Seconds" not in sweep.to_latex()
    timed = sweep.to_latex("method_seconds", where={"n": 16, "environment.max_weight": 2})
    assert latex_lines(timed)[:3] == [["HPD", "My rule"], ["Seconds a replicate"], ["0.250"] * 2]


def test_latex_of_one_method_has_a_column_for_each_figure():
    heading, first, *_ = latex_lines(sweep_of("hpd").to_latex())
    assert heading == ["Environment max weight", "Sample size", "Coverage", "Mean width"]
    assert first == ["2", "16", "0.900 (0.010)", "0.125 (0.002)"]


def test_latex_keeps_every_method_and_tells_them_apart():
    lines = latex_lines(sweep_of(*MANY_METHODS, "my.rule", "my_rule").to_latex())
    headings = [line[2:] for line in lines if "Sample size" in line]
    assert len(headings) > 1
    names = [name for heading in headings for name in heading]
    assert len(set(names)) == 10 and names[-2:] == ["my.rule", r"my\_rule"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on PATH")
@pytest.mark.parametrize("sweep", [awkward_sweep(), sweep_of(*MANY_METHODS)])
def test_the_latex_compiles_and_fits_the_page(tmp_path, sweep):
    page = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "page.tex").write_text(page + sweep.to_latex() + r"\end{document}", "utf-8")
    flags = ["-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape"]
    done = subprocess.run(["pdflatex", *flags, "page"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0 and b"Overfull" not in done.stdout, done.stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["covrage"], "There is no study 'covrage'"),
        (["absent.yaml"], "Could not read the config absent.yaml"),
        (["line", "+slop=1"], "unexpected keyword argument 'slop'"),
        (["line", "--config-path=conf"], "`jaxel study FILE.yaml` runs any config file"),
        (["resume", "nowhere"], "nowhere holds no study"),
        (["collect", "."], ". holds no study"),
        (["collect"], "Give `jaxel study collect DIR`"),
        (["new", "numpy"], "a module is called numpy"),
        (["new", "my-study"], "cannot name a Python module"),
    ],
)
def test_a_bad_command_names_its_fault(line, command, words, message):
    assert message in command(*words, status=2)
    assert [path.name for path in Path().iterdir()] == ["line.yaml"]
