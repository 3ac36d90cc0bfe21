"""Calls that overlap in threads keep their own warnings, and leave the process as it was."""

import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import matplotlib as mpl
import pytest
from threadpoolctl import threadpool_info

import jaxel
from jaxel.errors import warn
from jaxel.studies import load_results, run_study
from tests.studies.toys import Dice

NAMES = ["a", "b", "c", "d"]


def test_each_evaluation_keeps_its_own_warnings_and_report(tmp_path):
    together = threading.Barrier(len(NAMES), timeout=120)

    def work(name):
        waiting = [together]

        def prior(value):
            if waiting:  # all four are inside their evaluations before any warns
                waiting.pop().wait()
                warn(f"doubt {name}")
            return 0 * value

        data = jaxel.BanditData([0, 2, 2], [1, 0, 1], (0, 2), [99, 40, 71], [name])
        result = jaxel.evaluate(data, prior=prior)
        jaxel.write_report(result, tmp_path / name)
        return result

    settings = mpl.rcParams.copy()
    with pytest.warns(UserWarning) as caught, ThreadPoolExecutor(len(NAMES)) as pool:
        results = list(pool.map(work, NAMES))
        warnings.warn("later", stacklevel=1)
    expected = [f"{name!r}: doubt {name}" for name in NAMES]
    assert [result.warnings for result in results] == [[message] for message in expected]
    assert sorted(str(each.message) for each in caught) == [*expected, "later"]
    assert mpl.rcParams == settings
    for name, result in zip(NAMES, results, strict=True):
        jaxel.write_report(result, tmp_path / "alone")
        assert (tmp_path / name).read_bytes() == (tmp_path / "alone").read_bytes()


@dataclass(frozen=True)
class Doubtful(Dice):
    def compute(self, replicates, constants):
        time.sleep(0.05)  # long enough for the other studies to start
        warn(f"doubt {self.seed}")
        warnings.warn(f"a user's doubt {self.seed}", stacklevel=1)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warn, "another thread's").result()
        return super().compute(replicates, constants)


def test_each_study_stores_its_own_warnings(tmp_path):
    def work(seed):
        run_study(Doubtful(seed), tmp_path / str(seed), 1, workers=1)

    blas = [pool["num_threads"] for pool in threadpool_info()]
    with pytest.warns(UserWarning) as caught, ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert len(caught) == 12
    assert [pool["num_threads"] for pool in threadpool_info()] == blas
    for seed in range(4):
        with pytest.warns(jaxel.JaxelWarning) as caught:
            load_results(tmp_path / str(seed))
        assert [str(each.message) for each in caught] == [f"doubt {seed}", f"a user's doubt {seed}"]
