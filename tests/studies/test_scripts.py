import csv
import pickle
import subprocess
import sys
from pathlib import Path

import hydra
import pytest
import yaml

from jaxel.cli.study import compat, configs
from jaxel.cli.study.run import Run
from jaxel.studies import ComparisonStudy, CoverageStudy, PoliciesStudy, load_results, run_study
from jaxel.studies.settings import describe
from tests.studies.toys import LINE, Coins, Threshold, Undrawn, Wald, untimed

EXPERIMENTS = Path(__file__).resolve().parents[2] / "experiments"
OWN_CLASSES = [
    "preset=quick",
    "environment=custom",
    "environment._target_=tests.studies.toys.Coins",
    "policy=custom",
    "+policy.mine={_target_: tests.studies.toys.Threshold, cut: 0.3}",
    "~methods.hpd",
    "~methods.wilks",
    "+methods.wald._target_=tests.studies.toys.Wald",
    "levels=[0.9]",
    "sizes=[200]",
    "out=out",
]


@pytest.mark.usefixtures("on_numpy")
@pytest.mark.long
def test_own_classes_run_as_a_job_array_and_match_python(script, tmp_path, contents):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    out = tmp_path / "out"
    array = [EXPERIMENTS / "coverage.py", *OWN_CLASSES, "replicates=301", "launcher=submitit_local"]
    done = subprocess.run([sys.executable, *array], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and "warning" not in done.stderr.lower(), done.stderr
    assert len(load_results(out).runs) == 2
    study = Undrawn(
        environment=Coins(),
        policies={"mine": Threshold(0.3)},
        methods={"wald": Wald()},
        levels=[0.9],
        sizes=[200],
        true_value_points=50_000,
    )
    run_study(study, tmp_path / "python", 301, workers=1, shard_size=301)
    (row,), (expected,) = (
        untimed(csv.DictReader((folder / "summary.csv").read_text().splitlines()))
        for folder in (out, tmp_path / "python")
    )
    assert row == expected
    assert float(row["true_value"]) == pytest.approx(0.71, abs=0.004)
    assert float(row["coverage"]) == pytest.approx(0.9, abs=4 * float(row["coverage_se"]))
    assert yaml.safe_load((out / "config.yaml").read_text())["replicates"] == 301

    script("out", "--to", "published", name="publish")
    published = tmp_path / "published" / "out"
    assert {path.suffix for path in published.iterdir()} == {".csv", ".json", ".yaml", ".png"}
    assert "out" not in yaml.safe_load((published / "config.yaml").read_text())

    (out / "shards" / "00000150-00000174.npz").unlink()
    before = contents(out)
    assert "seed is 0 there and 1 here" in script(*OWN_CLASSES, "seed=1", status=2)
    merging = script(*OWN_CLASSES, "replicates=301", "stage=merge", status=2)
    assert "no sound shard for replicates 150-174" in merging
    assert contents(out) == before


def test_each_run_of_a_sweep_has_its_own_folder(script, tmp_path, monkeypatch):
    monkeypatch.setattr(CoverageStudy, "draw", Undrawn.draw)
    script("--multirun", *OWN_CLASSES, "seed=1,2")
    first, second = (load_results(tmp_path / "out" / f"seed_{seed}") for seed in (1, 2))
    assert (first.arrays["low"] != second.arrays["low"]).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["replicate=5"], "Did you mean 'replicates'?"),
        (["+replicate=5"], "There is no key 'replicate'"),
        (["replicates=many"], "could not be converted to Integer"),
        (["policy.new.top=0"], "policy.new: top must be a whole number"),
        (["+environment.armz=3"], "unexpected keyword argument 'armz'"),
        (["--multirun", "levels=[0.9],[95]"], "strictly between 0 and 1"),
        (["launcher=slurm_gpu", "inference.method=fast"], "Give 'grid' or 'exact'"),
        (
            ["environment._target_=absent.Bandit"],
            "import 'absent.Bandit': No module named 'absent'",
        ),
        (["out=[1"], "See https://hydra.cc"),
    ],
)
def test_a_bad_key_or_value_fails_at_once(script, tmp_path, arguments, message):
    if "launcher=slurm_gpu" in arguments:
        pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    assert message in script(*arguments, status=2)
    assert not list(tmp_path.iterdir())


def test_a_partial_target_can_be_sent_to_a_worker():
    rule = {"_target_": "tests.studies.toys.Threshold", "_partial_": True, "cut": 0.3}
    built = compat.instantiate({"holder": {"_target_": "builtins.dict", "rules": [rule]}})
    (sent,) = pickle.loads(pickle.dumps(built["holder"]["rules"]))
    assert sent() == Threshold(0.3)


def test_folders_named_like_keys_are_not_taken_for_config_groups(command):
    Path("line.yaml").write_text(LINE)
    Path("slope").mkdir()
    command("line", "slope=2")
    assert load_results("out").arrays["height"].tolist() == [0, 2, 4, 6]


@pytest.mark.parametrize(
    ("study", "replicates"), [(CoverageStudy, 10_000), (ComparisonStudy, 500), (PoliciesStudy, 30)]
)
def test_the_configs_defaults_are_the_librarys(study, replicates):
    configs.register()
    with compat.initialize():
        config = hydra.compose(study.name)
    run = Run(config)
    assert config.replicates == replicates
    assert describe(run.study) == describe(study())
