"""Call an interval method on many logs, with the extra arguments that its signature names."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

from jaxel._checks import check_number
from jaxel.bandits.data import BanditData
from jaxel.errors import InputError
from jaxel.simulation.protocols import require_members
from jaxel.simulation.simulator import DETAILS, Logs
from jaxel.studies.protocols import IntervalMethod

_MORE = dict.fromkeys(DETAILS, "a bandit") | {"tables": "an environment that draws tables"}


class Cohort(NamedTuple):
    """The data sets that an interval method is given, one for each replicate, and their extras.

    A method gets an extra, such as `contexts`, by having a parameter of that name.
    """

    datasets: list[BanditData]
    # By an extra's name, a function that computes it, with one entry for each data set.
    more: Mapping[str, Callable[[], Any]]
    given: Mapping[str, Any] = {}  # arguments that every method must take, such as `quantile`

    @classmethod
    def of(cls, logs: Logs, size: int, *policies: int) -> "Cohort":
        details = {name: partial(logs.detail, name, size) for name in DETAILS}
        return cls(logs.datasets(size, *policies), details)

    def asked_by(self, method: IntervalMethod) -> dict[str, Any]:
        if isinstance(method, LooseBound):
            return self.asked_by(method.method)
        named = _parameters(method)
        for name in self.given.keys() - named.keys():
            raise InputError(
                f"The target is a {name}, but {type(method).__name__}.intervals has no parameter "
                f"`{name}`, and so would answer for the mean. Add one, or drop that method."
            )
        for name in _MORE.keys() & named.keys() - self.more.keys():
            if named[name].default is named[name].empty:
                raise InputError(f"The method asks for `{name}`, which only {_MORE[name]} has.")
        return {name: give() for name, give in self.more.items() if name in named} | {**self.given}

    def runs(self, method: IntervalMethod) -> Iterator[tuple[slice, dict[str, Any]]]:
        """Yield each run of consecutive data sets with equal bounds, and its extra arguments."""
        asked, first = self.asked_by(method), 0
        bounds = ((data.reward_range, data.weight_bounds.tobytes()) for data in self.datasets)
        for _, run in groupby(bounds):
            some = slice(first, first := first + len(list(run)))
            # Of the extras, only "tables" needs slicing. The others come from a bandit, whose logs
            # all share their bounds and so form a single run.
            yield some, asked | ({"tables": asked["tables"][some]} if "tables" in asked else {})


def _parameters(method: IntervalMethod) -> Mapping[str, inspect.Parameter]:
    both = getattr(method, "intervals_and_estimates", method.intervals)
    return {**inspect.signature(method.intervals).parameters, **inspect.signature(both).parameters}


def intervals_and_estimates(
    method: IntervalMethod, datasets: Sequence[BanditData], levels: Sequence[float], **asked: Any
) -> tuple[Any, Any]:
    """Any method's intervals, and its point estimates or None."""
    both = getattr(method, "intervals_and_estimates", None)
    found: Any = (both or method.intervals)(datasets, levels, **asked)
    return found if both else (found, None)


def takes_case(method: IntervalMethod, is_contrast: bool) -> bool:
    """Whether `method` applies to a case, which is either a contrast or one policy's value.

    A method takes contrasts if it has a parameter `contrast`. It takes single values unless that
    parameter has no default.
    """
    if isinstance(method, LooseBound):
        return not is_contrast and takes_case(method.method, is_contrast)
    contrast = _parameters(method).get("contrast")
    if contrast is None:
        return not is_contrast
    return is_contrast or contrast.default is not contrast.empty


def addressed_as(original: BanditData, derived: BanditData) -> BanditData:
    """Copy `original`'s seed and replicate index to `derived`, for `ClopperPearson`'s draws."""
    vars(derived)["_address"] = vars(original).get("_address")  # see Logs.datasets
    return derived


@dataclass(frozen=True)
class LooseBound:
    """Runs `method` with each upper weight bound multiplied by `factor`.

    The calibration study asks a `LooseBound` for policies' values only, and never for contrasts.
    """

    method: IntervalMethod
    factor: float = 10.0

    def __post_init__(self) -> None:
        require_members(self.method, IntervalMethod, "LooseBound's method")
        check_number(self.factor, "factor", least=1, as_is=True)

    @property
    def estimator(self) -> str:
        return getattr(self.method, "estimator", "")

    def intervals(self, datasets: Sequence[BanditData], levels: Any, **asked: Any) -> Any:
        return self.method.intervals(self._loosened(datasets), levels, **asked)

    def intervals_and_estimates(
        self, datasets: Sequence[BanditData], levels: Sequence[float], **asked: Any
    ) -> tuple[Any, Any]:
        return intervals_and_estimates(self.method, self._loosened(datasets), levels, **asked)

    def _loosened(self, datasets: Sequence[BanditData]) -> list[BanditData]:
        return [
            addressed_as(data, data._with(weight_bounds=data.weight_bounds * [1, self.factor]))
            for data in datasets
        ]
