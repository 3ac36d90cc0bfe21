"""Reading a long log, and a raw trial table from its file to the whole evaluation."""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

import jaxel
from benchmarks.common import Row, peak_megabytes


def reading() -> Iterator[Row]:
    """`read_log` and `pandas.read_csv` on five million rows: the least processor time of three."""
    import pandas as pd

    generator, rows = np.random.default_rng(0), 5_000_000
    action = generator.choice(3, rows, p=[0.5, 0.3, 0.2])
    few: dict[str, np.ndarray] = {"action": action, "click": 1 * (generator.random(rows) < 0.1)}
    few |= {"p": np.array([0.5, 0.3, 0.2])[action], "new": np.array([0.2, 0.3, 0.5])[action]}
    chances = generator.uniform(0.2, 0.8, (2, rows)).round(6)
    is_second = generator.random(rows) < chances[0]
    logged, new = np.where(is_second, chances, (1 - chances).round(6))
    tables = {
        "Four columns, six distinct rows": few,
        "The same, with an unused id": few | {"id": generator.permutation(rows)},
        "Every row distinct": few | {"action": 1 * is_second, "p": logged, "new": new},
    }
    options: Any = {"reward": "click", "propensity": "p", "action": "action"}
    options |= {"policy": ["logging", "new"], "show_progress": False}
    readers: Any = partial(jaxel.read_log, **options), pd.read_csv
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            path = Path(folder, "log.csv")
            csv.write_csv(pa.table(table), path)
            times = np.zeros((3, 2))
            for run in times:
                for at, read in enumerate(readers):
                    start = time.process_time()
                    read(path)
                    run[at] = time.process_time() - start
            ours, theirs = times.min(axis=0)
            yield {"table": name, "jaxel": ours, "pandas": theirs, "ratio": ours / theirs}


def trial_table() -> Iterator[Row]:
    """`read_log` and `evaluate` on a CSV file with ten covariates and clusters of five rows."""
    names = [f"x{index}" for index in range(10)]
    options: Any = {"reward": "y", "action": "arm", "propensity": 0.5, "reward_range": "observed"}
    options |= {"policy": ["always:0", "always:1"], "cluster": "id", "covariates": names}
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10**5, 10**6):
            generator, path = np.random.default_rng(0), Path(folder, "trial.csv")
            ids, x = generator.integers(rows // 5, size=rows), generator.normal(size=(rows, 10))
            arm, own = generator.integers(2, size=rows)[ids], generator.normal(size=rows)[ids]
            y = x.sum(axis=1) + own + generator.normal(size=rows) + 0.01 * arm
            table, header = np.column_stack([ids, arm, y, x]), ",".join(["id,arm,y", *names])
            np.savetxt(path, table, "%.6g", ",", header=header, comments="")
            # Each size reads a million rows in all, so that a busy spell weighs on both alike.
            times = np.zeros((1 + 10**6 // rows, 2))
            for run in times:
                start = time.process_time()
                log = jaxel.read_log(path, **options, show_progress=False)
                run[0] = time.process_time() - start
                jaxel.evaluate(log, show_progress=False)
                run[1] = time.process_time() - start
                del log  # or the next run's peak would count two
            reading, whole = times[1:].mean(axis=0)  # the first run compiles
            seconds = {"reading, core-s": reading, "in all": whole}
            yield {"rows": rows, **seconds, "peak MB so far": peak_megabytes()}
