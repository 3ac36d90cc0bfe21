"""Stored work is used again where it still holds, and refused where it does not."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pytest

from jaxel import migrations, storage
from jaxel.errors import InputError, JaxelError, JaxelWarning, SolverError
from jaxel.rivals import ClopperPearson, GaussianDR
from jaxel.simulation import PaperBandit, RandomisedTrial
from jaxel.studies import (
    CalibrationStudy,
    CoverageStudy,
    Quantile,
    VerdictMethod,
    WilksMethod,
    load_results,
    load_sweep,
    run_study,
    runner,
)
from jaxel.studies.settings import describe
from tests.studies.toys import HIDDEN, Coins, Hidden, Line, Noted, Undrawn, untimed

SMALL = {"policies": {"p": Hidden()}, "sizes": [30], "true_value_points": 2000}


class UndrawnCalibration(CalibrationStudy):
    def draw(self, results):
        return {}


def coverage(**stretches):
    methods = {name: Noted(name, stretch) for name, stretch in stretches.items()}
    return Undrawn(environment=Coins(), methods=methods, **SMALL)


def calibration(**stretches):
    return UndrawnCalibration(
        environments={"coins": Coins()}, methods=coverage(**stretches).methods, **SMALL
    )


def run(study, out, replicates=7, shard_size=3):
    return run_study(study, out, replicates, workers=1, shard_size=shard_size)


@pytest.mark.parametrize("study", [coverage, calibration])
def test_an_added_method_alone_is_computed(tmp_path, journal, study):
    run(study(a=1, b=2), tmp_path / "grown")
    journal()
    grown = run(study(c=3, b=2, a=1), tmp_path / "grown", 9, shard_size=4)
    # The old methods get the two new replicates, and one old one as their check.
    assert sorted(journal()) == [("a",)] * 3 + [("b",)] * 3 + [("c",)] * 9
    fresh = run(study(c=3, b=2, a=1), tmp_path / "fresh", 9)
    assert untimed(grown.summary) == untimed(fresh.summary)
    for name, array in load_results(tmp_path / "grown").arrays.items():
        np.testing.assert_array_equal(array, fresh.arrays[name])


def test_a_dropped_method_is_kept_and_a_failed_one_may_be_mended(
    tmp_path, journal, monkeypatch, contents
):
    both = run(coverage(a=1, b=2), tmp_path).arrays["low"]
    monkeypatch.setitem(HIDDEN, "fail", "c")
    with pytest.raises(SolverError):
        run(coverage(b=2, c=5), tmp_path, shard_size=1)
    with pytest.raises(JaxelError, match=r"replicates 0-6 of c\."):
        load_results(tmp_path)
    monkeypatch.setitem(HIDDEN, "fail", None)
    journal()
    low = run(coverage(a=1, c=2), tmp_path).arrays["low"]
    assert sorted(journal()) == [("a",)] + [("c",)] * 7
    np.testing.assert_array_equal(low, both)

    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"methods\.b\.stretch is 2 there and 3 here.*new name"):
        run(coverage(b=3), tmp_path)
    assert contents(tmp_path) == before


def test_a_study_with_its_own_compute_is_not_split_by_method(tmp_path):
    class Ranked(Undrawn):
        def compute(self, replicates, constants):
            return {k: np.sort(v, 3) for k, v in super().compute(replicates, constants).items()}

    run(Ranked(**vars(coverage(a=1))), tmp_path, 1)
    with pytest.raises(InputError, match="methods has"):
        run(Ranked(**vars(coverage(a=1, b=2))), tmp_path, 1)


def test_an_edited_global_is_refused_beyond_a_thousandth_of_the_width(
    tmp_path, monkeypatch, contents
):
    run(coverage(a=1), tmp_path)
    before = contents(tmp_path)
    for key, value, place in [("cut", 0.49, "the constants, true_value"), ("shift", 2e-3, "low")]:
        with monkeypatch.context() as patch, pytest.raises(InputError, match=f"stale.*{place}"):
            patch.setitem(HIDDEN, key, value)
            run(coverage(a=1, b=2), tmp_path)
    assert contents(tmp_path) == before
    monkeypatch.setitem(HIDDEN, "shift", 5e-4)
    assert run(coverage(a=1), tmp_path, 8).replicates == 8


@dataclass(frozen=True)
class Echo(Line):
    def compute(self, replicates, constants):
        return {name: np.full(len(replicates), value) for name, value in HIDDEN["echo"].items()}

    def summarise(self, results):
        return []

    def tolerances(self, arrays):
        return {"noisy": 0.1}


@pytest.mark.parametrize(
    ("then", "now", "holds"),
    [
        ({"x": 1e-6}, {"x": 1.0005e-6}, True),
        ({"x": 1e-6}, {"x": 1.002e-6}, False),
        ({"x": np.nan, "y": np.inf}, {"x": np.nan, "y": np.inf}, True),
        ({"x": np.nan}, {"x": 1.0}, False),
        ({"x": 1.0}, {"x": np.nan}, False),
        ({"x": np.inf}, {"x": 1.0}, False),
        ({"x": 10_000}, {"x": 10_001}, False),
        ({"x": "a"}, {"x": "b"}, False),
        ({"x": 1.0}, {"x": 1.0, "y": 1.0}, False),
        ({"cpu_seconds": 1.0, "noisy": 0.5}, {"cpu_seconds": 9.0, "noisy": 0.59}, True),
        ({"noisy": 0.5}, {"noisy": 0.61}, False),
    ],
)
def test_what_counts_as_the_same_number(tmp_path, monkeypatch, then, now, holds):
    monkeypatch.setitem(HIDDEN, "echo", then)
    run(Echo(), tmp_path, 1)
    monkeypatch.setitem(HIDDEN, "echo", now)
    if holds:
        assert run(Echo(), tmp_path, 2).replicates == 2
    else:
        with pytest.raises(InputError, match="stale"):
            run(Echo(), tmp_path, 2)


def as_stored_earlier(out, *absent):
    """Take from each shard what an earlier release did not record."""
    for path in out.glob("shards/0*.npz"):
        kind, meta, arrays = storage.read(path)
        kept = {key: meta[key] for key in meta if key not in ("method_seconds", *absent)}
        storage.write(path, kind, kept, arrays)


def test_the_first_releases_coins_are_flipped_again_and_the_rest_is_kept(
    tmp_path, monkeypatch, journal, contents
):
    methods = {"a": Noted("a"), "exact": ClopperPearson()}
    study = Undrawn(environment=Coins(), methods=methods, **SMALL)
    fresh, out = run(study, tmp_path / "fresh").arrays["low"], tmp_path / "old"
    with monkeypatch.context() as patch:
        patch.setattr(ClopperPearson, "_own_key", lambda *_: np.zeros(2, np.uint32))
        assert (run(study, out).arrays["low"] != fresh).any()
    as_stored_earlier(out, "settings")
    before = contents(out / "shards")
    journal()
    with pytest.warns(JaxelWarning, match="exact has coins that were seeded"):
        np.testing.assert_array_equal(run(study, out).arrays["low"], fresh)
    assert journal() == [("a",)] and before.items() < contents(out / "shards").items()
    np.testing.assert_array_equal(load_results(out).arrays["low"], fresh)


WITH_DR = Undrawn(environment=Coins(), methods={"a": Noted("a"), "dr": GaussianDR()}, **SMALL)


def without_a_model(out):
    """Store the study as a release did whose doubly robust rival fitted nothing."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(GaussianDR, "_with_a_model", lambda _, data, *__: data)
        low = run(WITH_DR, out).arrays["low"]
    as_stored_earlier(out)
    return low


def test_an_outdated_method_opens_whole_until_all_of_it_is_computed_again(tmp_path, journal):
    fresh, out = run(WITH_DR, tmp_path / "fresh").arrays["low"], tmp_path / "old"
    old = without_a_model(out)
    assert (old != fresh).any()
    with pytest.warns(JaxelWarning, match="dr was stored before.*computes it afresh"):
        merged = runner.merge(WITH_DR, runner.open_store(WITH_DR, out), len(old))
    np.testing.assert_array_equal(merged.arrays["low"], old)
    with pytest.warns(JaxelWarning, match="dr was stored before"):
        np.testing.assert_array_equal(run(WITH_DR, out, 2).arrays["low"], fresh[:2])
        np.testing.assert_array_equal(load_results(out).arrays["low"], old)
        journal()
        np.testing.assert_array_equal(run(WITH_DR, out).arrays["low"], fresh)
    assert journal() == [("a",)]
    np.testing.assert_array_equal(load_results(out).arrays["low"], fresh)


@pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
def test_a_sweep_keeps_outdated_numbers_apart_from_present_ones(tmp_path):
    def methods():
        return {(row["copy"], row["method"]) for row in load_sweep(tmp_path).rows}

    for copy in (1, 2):
        without_a_model(tmp_path / f"copy={copy}")
    assert methods() == {(1, "a"), (1, "dr"), (2, "a"), (2, "dr")}
    run(WITH_DR, tmp_path / "copy=1")
    assert methods() == {(1, "a"), (1, "dr"), (2, "a"), (2, "dr (outdated)")}


@pytest.mark.parametrize(
    ("environment", "outdated"),
    [(PaperBandit(), {"verdict"}), (RandomisedTrial(), {"verdict", "w"})],
)
def test_earlier_verdicts_and_trials_are_outdated(environment, outdated):
    methods = {"verdict": VerdictMethod(), "w": WilksMethod()}
    stored = {"settings": describe({"environments": {"one": environment}, "methods": methods})}
    assert set(migrations.shard_meta(stored, {})["outdated"]) == outdated
    assert not migrations.shard_meta(stored | {"method_seconds": {}}, {})["outdated"]


def test_a_folder_of_means_is_not_taken_for_one_of_quantiles(tmp_path):
    study = CoverageStudy(environment=Coins(), methods={"a": Noted("a")}, **SMALL)
    run(study, tmp_path, 1)
    median = dataclasses.replace(study, target=Quantile(0.5))
    with pytest.raises(InputError, match="target is the mean there"):
        runner.merge(median, runner.open_store(median, tmp_path), 1)
