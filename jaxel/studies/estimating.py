"""Point estimates from interval methods, and a method run under a loose weight bound."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jaxel._checks import check_number
from jaxel.bandits.data import BanditData
from jaxel.simulation.protocols import require_members
from jaxel.studies.protocols import IntervalMethod


def intervals_and_estimates(
    method: IntervalMethod, datasets: Sequence[BanditData], levels: Sequence[float]
) -> tuple[Any, Any]:
    """Any method's intervals, and its point estimates or None."""
    both = getattr(method, "intervals_and_estimates", None)
    return both(datasets, levels) if both else (method.intervals(datasets, levels), None)


@dataclass(frozen=True)
class LooseBound:
    """`method`, told an upper weight bound that is `factor` times the true one."""

    method: IntervalMethod
    factor: float = 10.0

    def __post_init__(self) -> None:
        require_members(self.method, IntervalMethod, "LooseBound's method")
        check_number(self.factor, "factor", least=1, as_is=True)

    @property
    def estimator(self) -> str:
        return getattr(self.method, "estimator", "")

    def intervals(self, datasets: Sequence[BanditData], levels: Sequence[float]) -> Any:
        return self.method.intervals(self._loosened(datasets), levels)

    def intervals_and_estimates(
        self, datasets: Sequence[BanditData], levels: Sequence[float]
    ) -> tuple[Any, Any]:
        return intervals_and_estimates(self.method, self._loosened(datasets), levels)

    def _loosened(self, datasets: Sequence[BanditData]) -> list[BanditData]:
        loosened = [
            BanditData(
                data.weights, data.rewards, bounds, data.counts, data.names, data.reward_range
            )
            for data in datasets
            for bounds in [data.weight_bounds * [1, self.factor]]
        ]
        for loose, data in zip(loosened, datasets, strict=True):
            vars(loose)["_address"] = vars(data).get("_address")  # see Logs.datasets
        return loosened
