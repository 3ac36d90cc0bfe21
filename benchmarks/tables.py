"""A raw trial table, from its file to the whole evaluation."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxel
from benchmarks.common import Row, peak_megabytes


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
            for _ in range(2):  # the first run compiles
                start = time.process_time()
                log = jaxel.read_log(path, **options, show_progress=False)
                read = time.process_time()
                jaxel.evaluate(log, show_progress=False)
            times = {"reading, core-s": read - start, "in all": time.process_time() - start}
            yield {"rows": rows, **times, "peak MB so far": peak_megabytes()}
