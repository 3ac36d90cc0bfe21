"""Saving and loading. The files of version 1 were written by the first release."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxel
from jaxel import InputError, storage
from jaxel.readers.log import Log
from jaxel.report import write_report

VERSION_1 = Path(__file__).parent / "promises" / "0.1.0" / "saved"
NEW = stats.beta(72, 41)  # the new policy's posterior on the BMI counts, which the files hold


def test_an_evaluation_comes_back_as_it_was(short_of_weight, evaluate_quietly, tmp_path):
    first = evaluate_quietly(Log(short_of_weight, 2000, warnings=("A doubt.",)))
    first.save(tmp_path / "result")
    second = jaxel.load(tmp_path / "result")
    assert (second.to_dict(), str(second)) == (first.to_dict(), str(first))
    assert second.warnings == first.warnings != []
    for name, evaluation in {"first": first, "second": second}.items():
        write_report(evaluation, tmp_path / name)
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()


def test_version_1_evaluation(tmp_path):
    result = jaxel.load(VERSION_1 / "evaluation.npz")
    assert result.to_dict()["policies"]["new"]["mean"] == pytest.approx(NEW.mean(), abs=1e-5)
    assert result.diagnostics.policies["new"].effective_sample_size == 111
    assert {row.varied for row in result.sensitivity.rows} == {"nothing", "weight bound", "prior"}
    assert "(0.5485, 0.7245)" in str(result)
    assert result.to_frame()["estimate"][1] == pytest.approx(71 / 111)
    write_report(result, tmp_path / "report.html")
    assert "(0.5485, 0.7245)" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["line", "plane"])
def test_version_1_posteriors(name):
    value = jaxel.load(VERSION_1 / f"{name}.npz").marginal("new")
    points = np.linspace(0.5, 0.8, 7)
    np.testing.assert_allclose(value.cdf(points), NEW.cdf(points), atol=0.01)  # small grids


def test_version_1_draws():
    mean = jaxel.load(VERSION_1 / "draws.npz").mean
    assert mean[1] == pytest.approx(NEW.mean(), abs=4 * mean.standard_error[1])


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("shard", "'shard', which is not a posterior"),
        ("evaluation", "does not hold a whole evaluation"),
        ("line posterior", "does not hold a whole line posterior"),
    ],
)
def test_other_contents_are_refused(kind, message, tmp_path):
    storage.write(tmp_path / "file.npz", kind, {}, {})
    with pytest.raises(InputError, match=rf"file\.npz.*{message}"):
        jaxel.load(tmp_path / "file.npz")
