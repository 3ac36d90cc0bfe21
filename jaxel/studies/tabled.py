"""Simulated tables, read as a user's file would be."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxel._checks import check_number
from jaxel.claims import CHECKS, FAILS
from jaxel.errors import InputError, collected_warnings, warn
from jaxel.readers.log import Log
from jaxel.readers.read import read_log
from jaxel.simulation.protocols import TableEnvironment, require_members
from jaxel.simulation.rounds import check_seed
from jaxel.studies.cohorts import Cohort
from jaxel.studies.protocols import Arrays


@dataclass(frozen=True)
class TableScenario:
    """A `SimulatedStudy`'s counterpart for tables. Each replicate and size draws its own table."""

    environment: TableEnvironment
    sizes: Sequence[int]
    seed: int

    def __post_init__(self) -> None:
        require_members(self.environment, TableEnvironment, "environment")
        check_seed(self.seed)
        if not (self.policies and isinstance(self.policies, Mapping)):
            raise InputError("true_values must map each policy's name to its value.")
        for name, value in self.policies.items():
            check_number(value, f"The true value of {name!r}")

    @property
    def policies(self) -> Mapping[str, float]:
        return self.environment.true_values

    def prepare(self) -> Arrays:
        # Pass on the reader's warnings for one table only. That is enough to reveal a mistake in
        # the environment's `options`.
        log = self._read(0, max(self.sizes))
        for doubt in (*log.warnings, *(each for each in log.assumptions if FAILS in each)):
            warn(f"In a table of {type(self.environment).__name__}: {doubt}")
        values = np.array(list(self.policies.values()), dtype=float)
        return {"true_value": values, "true_value_se": np.zeros(len(values))}

    def cohort(self, replicates: range, size: int) -> Cohort:
        tables = [self._read(index, size) for index in replicates]
        datasets = [log.data.select(*self.policies) for log in tables]
        for data, index in zip(datasets, replicates, strict=True):
            vars(data)["_address"] = self.seed, index  # see Logs.datasets
        return Cohort(datasets, {"tables": lambda: tables})

    def _read(self, index: int, size: int) -> Log:
        table = self.environment.table(np.random.default_rng([self.seed, index, size]), size)
        if isinstance(table, Mapping):
            columns = [np.asarray(column) for column in table.values()]
            if len(shapes := {column.shape for column in columns}) != 1 or columns[0].ndim != 1:
                raise InputError(f"table gave columns of shapes {shapes}. Give all one length.")
            rows = zip(*(column.tolist() for column in columns), strict=True)
            csv.writer(text := io.StringIO()).writerows([list(table), *rows])
            table = io.StringIO(text.getvalue())
        with collected_warnings():  # silence warnings here; `prepare` reads them from the log
            # Among thousands of valid tables, some fail one of the reader's checks by chance. That
            # must not end the study, so tell the reader to go on whichever check fails.
            options: Any = {"show_progress": False, **self.environment.options, "assume": CHECKS}
            return read_log(table, **options)
