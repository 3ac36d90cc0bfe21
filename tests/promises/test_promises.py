"""A program written against a release keeps working, and what it stored opens whole.

Each folder was written by the release that it is named after. Never write one again.
"""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxel
from jaxel.studies import load_results, load_sweep, run_study
from tests.promises import programs

RELEASE = Path(__file__).with_name("0.1.0")
LAST_RELEASE = Path(__file__).with_name("f3f3d86")
ANSWERS = {
    release: json.loads((release / "answers.json").read_text(encoding="utf-8"))
    for release in (RELEASE, LAST_RELEASE)
}
SAVED = [(release, name) for release in ANSWERS for name in ANSWERS[release] if "saved/" in name]

pytestmark = pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")


# Answers that 0.1.0 got wrong by more than their tolerance, with the right ones.
CORRECTED = {
    # Two Gauss points a column were too few for so coarse a grid. This is the shortest interval
    # under its exact distribution function, at 40,000 points.
    (RELEASE, "saved/plane.npz", "stored combination hpd"): [0.091574, 0.199390],
}


def assert_as_recorded(answers, release, name, replicates=None):
    now = dict(answers)
    for key, (value, tolerance) in ANSWERS[release][name].items():
        value = CORRECTED.get((release, name, key), value)
        value, found = np.array(value), np.asarray(now[key].value, float)
        tolerance = np.broadcast_to(tolerance, value.shape)
        if replicates and key != "true values":
            value, tolerance = value[:replicates], tolerance[:replicates]
        assert found.shape == value.shape, key
        assert np.isclose(found, value, rtol=0, atol=tolerance).all(), (key, found, value)


@pytest.mark.parametrize("name", programs.PROGRAMS)
def test_a_program_gives_the_same_answers(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_as_recorded(programs.PROGRAMS[name](), RELEASE, name)


@pytest.mark.parametrize(("release", "name"), SAVED)
def test_a_saved_file_gives_the_same_answers(release, name):
    assert_as_recorded(programs.saved(release / name), release, name)


def test_a_pickled_anytime_interval_opens_and_goes_on():
    stored = pickle.loads((LAST_RELEASE / "anytime.pickle").read_bytes())
    day = jaxel.BanditData([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])
    answers = {"stored": stored, "updated": stored.update(day)}
    answers = {key: programs.Answer(tuple(ends), 0) for key, ends in answers.items()}
    assert_as_recorded(answers, LAST_RELEASE, "anytime.pickle")


def test_a_sweep_opens_whole():
    widths = [row["mean_width"] for row in load_sweep(LAST_RELEASE / "sweep").rows]
    assert_as_recorded({"mean_width": programs.Answer(widths, 0)}, LAST_RELEASE, "sweep")


@pytest.mark.parametrize("name", programs.STUDIES)
@pytest.mark.parametrize("release", ANSWERS, ids=lambda release: release.name)
@pytest.mark.parametrize(
    "each_backend", ["numpy", pytest.param("jax", marks=pytest.mark.long)], indirect=True
)
def test_a_study_opens_and_resumes(each_backend, release, name, tmp_path):
    out = shutil.copytree(release / name, tmp_path / name)
    stored = load_results(out)
    assert_as_recorded(programs.study_answers(stored), release, name, programs.STORED_REPLICATES)

    resumed = run_study(programs.STUDIES[name], out, programs.RESUMED_REPLICATES, workers=1)
    assert_as_recorded(programs.study_answers(resumed), release, name)
    assert resumed.runs[0] == stored.runs[0]
    # The first release's ClopperPearson, the last of the methods, is replaced in every replicate.
    # Nothing else is computed twice.
    replaced = (release, name) == (RELEASE, "coverage")
    assert resumed.runs[1]["replicates"] == resumed.replicates - (
        0 if replaced else stored.replicates
    )
    kept = np.s_[: stored.replicates, ..., :-1, :] if replaced else np.s_[: stored.replicates]
    for key, array in stored.arrays.items():
        np.testing.assert_array_equal(resumed.arrays[key][kept], array[kept])
    columns = (release / name / "summary.csv").read_text().partition("\n")[0].split(",")
    assert not set(columns) - set(resumed.summary[0])
