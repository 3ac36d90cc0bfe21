"""What the runner needs of a study, and what a study needs of an interval method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from numpy.typing import ArrayLike, NDArray

from jaxel.bandits.data import BanditData

Arrays = Mapping[str, NDArray[Any]]
Row = dict[str, Any]


class IntervalMethod(Protocol):
    """An interval for one policy's value.

    If `intervals` also takes `contrast=None`, the calibration study asks it for contrasts too, and
    passes one coefficient for each policy in the data. If `contrast` has no default, the method is
    asked for contrasts alone. If `intervals` takes `tables`, an environment that draws tables
    passes each data set's whole `Log` there.
    """

    def intervals(self, datasets: Sequence[BanditData], levels: Sequence[float]) -> ArrayLike:
        """The ends (low, high) for each data set and level: shape (datasets, levels, 2).

        The data sets share their bounds and reward range. Unless they were read from tables, they
        also share their size and have one row an event. A result must depend on its own data set
        alone, so a random method takes its seed from the data. Equal logs then get equal draws,
        which biases the coverage if logs often repeat. Regions of several intervals have shape
        (datasets, levels, pieces, 2), with NaN in unused pieces.
        """


@dataclass(frozen=True, repr=False)
class Results:
    """A study's stored numbers, with its settings and a record of the runs that computed them."""

    study: str
    replicates: int
    arrays: Arrays  # what `Study.compute` gave; the first axis of each array is the replicate
    constants: Arrays
    settings: Mapping[str, Any]
    # One record for each run that added results to the folder: its start, device, versions and cost
    # in core-seconds.
    runs: Sequence[Row]
    summary: Sequence[Row] = ()  # the rows of summary.csv; `load_results` leaves this empty

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in self.arrays.items())
        return f"Results({self.study} study, {self.replicates:,} replicates: {shapes})"


class Study(Protocol):
    """A dataclass whose fields are all the settings that decide its numbers.

    On resuming, the constants and a stored replicate are computed again and must agree to 0.1%.
    An optional method `tolerances(arrays)` maps an array's name to an absolute tolerance to use
    instead; infinity skips that array. Timings, whose names end in "seconds", are skipped too.
    """

    name: ClassVar[str]

    def prepare(self) -> Arrays:
        """What all replicates share, such as true values. It is computed and stored once."""

    def compute(self, replicates: range, constants: Arrays) -> Arrays:
        """Arrays with one entry for each replicate, the same whichever others are computed."""

    def summarise(self, results: Results) -> Sequence[Row]:
        """The rows of summary.csv."""

    def draw(self, results: Results) -> Mapping[str, Any]:
        """Matplotlib figures by file name, without a suffix, from stored results alone."""
