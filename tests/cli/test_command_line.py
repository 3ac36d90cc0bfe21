import gzip
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from scipy import stats

import jaxel
from jaxel.cli import main

# Uniform logging over two actions and a deterministic policy: its posterior is Beta(72, 41).
LOG = "click,p,new,w,n\n0,0.5,0,0,65\n1,0.5,0,0,34\n0,0.5,1,2,40\n1,0.5,1,2,71\n"
READ = ["evaluate", "log.csv", "--reward", "click", "--propensity", "p", "--count", "n"]
ONE = [*READ, "--policy", "new"]
PAIR = [*READ, "--policy", "logging", "--policy", "new"]
ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxel.cli.evaluate.enable_compilation_cache", lambda: None)
    Path("log.csv").write_text(LOG)


@pytest.fixture
def answer(capsys):
    def answer(*words):
        assert main([*words, "--json"]) == 0
        out, err = capsys.readouterr()
        record = json.loads(out, parse_constant=pytest.fail)
        assert err.count("jaxel: warning: ") == len(record["warnings"])
        return record

    return answer


def python(*words, **options):
    env = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.run([sys.executable, *words], capture_output=True, env=env, **options)


def test_json_against_the_closed_form(answer):
    record = answer(*PAIR, "--level", "0.9")
    assert (record["format_version"], record["events"], record["level"]) == (1, 210, 0.9)
    assert (record["skipped"], record["warnings"]) == ({}, [])
    new, exact = record["policies"]["new"], stats.beta(72, 41)
    assert new["estimate"] == pytest.approx(71 / 111, abs=1e-6)
    assert new["mean"] == pytest.approx(exact.mean(), abs=1e-5)
    assert exact.cdf(new["hpd"][1]) - exact.cdf(new["hpd"][0]) == pytest.approx(0.9, abs=1e-3)
    assert (new["ips"], new["snips"]) == pytest.approx((142 / 210, 71 / 111))
    assert new["weight_bounds"] == [0, 2]
    (comparison,) = record["comparisons"]
    assert (comparison["baseline"], comparison["policy"]) == ("logging", "new")


@pytest.mark.parametrize("prior", ["beta:30,10", "mean:0.75,strength:40", "Strength=40, mean=0.75"])
def test_priors(prior, answer):
    mean = answer(*ONE, "--prior", prior)["policies"]["new"]["mean"]
    assert mean == pytest.approx((71 + 30) / (111 + 40), abs=1e-5)


def test_a_negative_range_stretches_the_prior(answer):
    Path("log.csv").write_text(re.sub("(?m)^0", "-1000", LOG))
    record = answer(*ONE, "--reward-range", "-1e3", "1", "--prior", "beta:30,10")
    assert record["policies"]["new"]["mean"] == pytest.approx(-1000 + 1001 * 101 / 151, abs=1e-2)


def test_costs_turn_better_round(answer):
    as_rewards, as_costs = (answer(*PAIR, *flag)["comparisons"][0] for flag in ([], ["--costs"]))
    assert as_rewards["p_better"] > 0.99
    assert as_costs["p_better"] == pytest.approx(1 - as_rewards["p_better"], abs=1e-9)


def test_weights_and_policies_keep_their_order(answer):
    record = answer(*READ, "--weight", "w", "--policy", "logging", "--max-weight", "2")
    assert list(record["policies"]) == ["w", "logging"]
    assert record["comparisons"][0]["baseline"] == "w"


def test_standard_input_with_skipped_rows(answer, monkeypatch):
    piped = io.BytesIO(gzip.compress(f"{LOG},0.5,1,2,1\n".encode()))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(piped))
    record = answer("evaluate", "-", *ONE[2:], "--skip-bad-rows")
    assert (record["events"], record["skipped"]) == (210, {"missing reward": 1})
    assert "standard input, line 6" in record["warnings"][0]


def test_tables_report_and_saved_file(capsys):
    assert main([*ONE, "--sensitivity", "--report", "out.html", "--save", "out.npz"]) == 0
    out = capsys.readouterr().out
    assert all(word in out for word in ("0.6396", "IPS", "SNIPS", "assumption", "Sensitivity"))
    assert "jaxel evaluate log.csv --reward click" in Path("out.html").read_text()
    assert str(jaxel.load("out.npz")) == out.rstrip("\n")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "required"),
        (["evaluate"], "FILE"),
        (READ, "No policy"),
        (["evaluate", "absent.csv", *ONE[2:]], "Cannot open 'absent.csv'"),
        ([*READ, "--policy", "old"], "no column 'old'"),
        ([*ONE, "--reward", "n"], "--reward is given twice"),
        ([*ONE, "--max", "3"], "unrecognized"),
        ([*ONE, "--level", "95"], "--level must lie strictly between 0 and 1"),
        ([*ONE, "--level", "nan"], "--level"),
        ([*ONE, "--level", "high"], "--level"),
        ([*ONE, "--seed", "-1"], "--seed"),
        ([*ONE, "--max-weight", "1.5"], "line 4: .*above --max-weight 1.5"),
        ([*ONE, "--max-weight", "1"], "--max-weight"),
        ([*ONE, "--reward-range", "0", "0.5"], "line 3: .*--reward-range"),
        ([*ONE, "--reward-range", "-inf", "1"], "finite"),
        ([*ONE, "--format", "parquet"], "not readable Parquet"),
        ([*ONE, "--prior", "beta:1"], "beta:A,B"),
        ([*ONE, "--prior", "beta:a,b"], "beta:A,B"),
        ([*ONE, "--prior", "beta:0,1"], "--prior beta:0,1"),
        ([*ONE, "--prior", "beta:nan,1"], "--prior beta:nan,1"),
        ([*ONE, "--prior", "mean:2,strength:5"], "--prior mean:2"),
        ([*READ, "--weight", "w"], "--weight needs --max-weight"),
        (["demo", "--plot", "a.png", "--no-plot"], "not allowed"),
        (["demo", "--plot", "a.docx"], "not a picture"),
        (["demo", "--plot", "absent/a.png"], "cannot be written"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_one_line_and_status_2(words, message, capsys):
    assert main(words) == 2
    out, err = capsys.readouterr()
    assert not out
    assert re.fullmatch(f"jaxel: error: .*{message}.*\n", err)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--report", "log.csv"], "overwrite the input"),
        (["--save", "./folder/../log.csv"], "overwrite the input"),
        (["--save", "soft"], "overwrite the input"),
        (["--report", "hard"], "overwrite the input"),
        (["--policy", "file:q.csv#q", "--save", "q.csv"], "overwrite the input q.csv"),
        (["--report", "out", "--save", "./out"], "overwrite the output of --report"),
        (["--policy", "file:folder", "--save", "folder/out"], "inside the input folder"),
        (["--report", "folder"], "name of a file"),
        (["--report", "new/"], "name of a file"),
        (["--report", "-"], "name of a file"),
        (["--save", "absent/out"], "cannot be written"),
        (["--save", "log.csv/out"], "cannot be written"),
        (["--save", "x" * 300], "cannot be written"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_output_path_fails_before_the_log_is_read(words, message, capsys, monkeypatch):
    Path("folder").mkdir()
    Path("soft").symlink_to("log.csv")
    os.link("log.csv", "hard")
    Path("q.csv").write_text("q\n1\n1\n1\n1\n")
    before = sorted(os.listdir())
    monkeypatch.setattr("jaxel.cli.evaluate.read_log", lambda *_, **__: pytest.fail("it was read"))
    assert main([*ONE, *words]) == 2
    assert message in capsys.readouterr().err
    assert (Path("log.csv").read_text(), sorted(os.listdir())) == (LOG, before)


def test_the_file_on_standard_input_is_not_overwritten():
    with open("log.csv") as log:
        done = python("-m", "jaxel", "evaluate", "-", *ONE[2:], "--save", "log.csv", stdin=log)
    assert done.returncode == 2
    assert b"standard input" in done.stderr and b"Traceback" not in done.stderr
    assert Path("log.csv").read_text() == LOG


def test_a_files_text_cannot_drive_the_terminal(capsys):
    Path("log.csv").write_text("\x1b[2Jclick,p\n")
    assert main(ONE) == 2
    assert "\x1b" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("error", "status"), [(jaxel.SolverError("no answer"), 1), (KeyboardInterrupt(), 130)]
)
def test_other_endings(error, status, capsys, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("jaxel.cli.evaluate.read_log", fail)
    assert main(ONE) == status
    assert capsys.readouterr().err.count("\n") == 1


def test_help_and_bad_input_do_not_load_jax():
    script = (
        "import sys; from jaxel.cli import main\n"
        "assert main(['--help']) == main(['evaluate', '--help']) == main(['--version']) == 0\n"
        "assert 'numpy' not in sys.modules\n"
        f"assert main({[*READ, '--policy', 'absent']}) == 2\n"
        "assert not {'jax', 'matplotlib', 'pandas', 'pyarrow.compute'} & set(sys.modules)"
    )
    done = python("-c", script, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("words", "path"),
    [([], Path("jaxel-demo.png")), (["--plot", "a.pdf"], Path("a.pdf")), (["--no-plot"], None)],
)
def test_where_the_demo_saves_its_plot(words, path, monkeypatch):
    calls = []
    monkeypatch.setattr("jaxel.cli.demo.run_demo", calls.append)
    assert main(["demo", *words]) == 0
    assert calls == [path]


def test_the_open_bandit_sample(shared_data, answer):
    record = answer(
        *("evaluate", str(shared_data / "obd" / "bts-men.csv"), "--max-weight", "200"),
        *("--reward", "click", "--propensity", "propensity_score"),
        *("--policy", "logging", "--policy", "uniform:34"),
    )
    uniform = record["policies"]["uniform"]
    assert uniform["estimate"] == pytest.approx(0.0030181, abs=1e-7)
    assert uniform["wilks"] == pytest.approx([0.0018636, 0.0615275], abs=6e-6)
    assert uniform["hpd"] == pytest.approx([0.0018, 0.0667], abs=2e-4)
    assert (uniform["ips"], uniform["snips"]) == pytest.approx((0.00300863, 0.00318942), abs=5e-9)
    assert record["comparisons"][0]["verdict"] == "undecided"


def test_the_pairs_are_printed_before_the_draws_are_made(monkeypatch, capsys, answer):
    from jaxel.evaluation import analysis

    three, seen = [*PAIR, "--policy", "uniform:2", "--max-weight", "2"], []
    three[three.index("logging")] = "w"
    Path("log.csv").write_text(LOG.replace(",2,", ",0.7,").replace(",0,0,", ",0,0.3,"))

    def watched(*arguments, choose=analysis.choose_among):
        seen.append((capsys.readouterr().out, arguments[-1]))
        return choose(*arguments)

    monkeypatch.setattr(analysis, "choose_among", watched)
    assert main([*three, "--draws", "300"]) == 0
    ((first, draws),), rest = seen, capsys.readouterr().out
    assert draws == 300 and "Comparisons" in first and "P(better)" in first
    assert "the best" in rest and "Assumptions" in rest and "Comparisons" not in rest
    skipped = answer(*three, "--draws", "0")
    assert (skipped["choice"], len(skipped["comparisons"]), len(seen)) == (None, 2, 1)
    assert main([*three, "--draws", "-1"]) == main([*three, "--draws", "2000000"]) == 2
