"""Interval methods and point estimates side by side, over environments and sample sizes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from jaxel._checks import Floats, as_floats
from jaxel.bandits.data import BanditData
from jaxel.errors import InputError, JaxelError
from jaxel.rivals import BootstrapIPS, ClopperPearson, DeltaSNIPS, GaussianIPS
from jaxel.simulation import (
    ContinuousBandit,
    Environment,
    EpsilonGreedyBandit,
    Learner,
    PaperBandit,
    Policy,
    RidgeLearner,
    SoftmaxBandit,
    bundled_bandit,
    paper_policies,
)
from jaxel.simulation.classification import BUNDLED
from jaxel.studies.estimating import (
    LooseBound,
    intervals_and_estimates,
)
from jaxel.studies.methods import HPDMethod, Inference, WilksMethod
from jaxel.studies.protocols import Arrays, IntervalMethod, Results, Row
from jaxel.studies.scoring import Scores, check_methods, coverage_columns, score_intervals
from jaxel.studies.settings import name_priors
from jaxel.studies.simulated import SimulatedStudy, check_sizes

Policies = Mapping[str, Policy | Learner]


def _environments() -> dict[str, Environment]:
    return {
        "paper": PaperBandit(),
        "epsilon_greedy": EpsilonGreedyBandit(),
        "softmax": SoftmaxBandit(),
        "rare": PaperBandit(intercept=-5.0),
        "continuous": ContinuousBandit(),
        **{name: bundled_bandit(name) for name in BUNDLED},
    }


def _policies() -> Policies:
    return {"new": RidgeLearner()}


def _policies_in(environments: Mapping[str, Environment]) -> dict[str, Policies]:
    pairs: dict[str, Policies] = {
        "paper": paper_policies(),
        "rare": {"baseline": RidgeLearner(temperature=0.5), "new": RidgeLearner()},
    }
    return {name: pair for name, pair in pairs.items() if name in environments}


def _methods() -> dict[str, IntervalMethod]:
    inference = Inference(grid_size=1000, sub_support=None)
    return {
        "hpd": HPDMethod(inference=inference),
        "hpd_jeffreys": HPDMethod(beta=(0.5, 0.5), inference=inference),
        "hpd_loose": LooseBound(HPDMethod(inference=inference)),
        "wilks": WilksMethod(),
        "gaussian_ips": GaussianIPS(),
        "delta_snips": DeltaSNIPS(),
        "bootstrap": BootstrapIPS(),
        "guaranteed": ClopperPearson(),
    }


@dataclass(frozen=True, kw_only=True)
class CalibrationStudy:
    """Each method's coverage, width, interval score and squared error, in each environment.

    A case is one policy in one environment: `cases` lists them. The arrays `low`, `high`, `width`
    and `miss` have shape (replicates, cases, sizes, methods, levels), and `estimate` lacks the last
    axis. It is NaN for a method that gives no point estimate.

    Args:
        policies: Policies or learners, by name. A learner is fitted once in each environment.
        policies_in: By an environment's name, the policies that replace `policies` there. Both left
            out, the environment "paper" has the paper's two, "rare" a stochastic and a greedy
            `RidgeLearner`, and the others the greedy one.
        methods: Interval methods. One with `intervals_and_estimates(datasets, levels)`, which gives
            its intervals and one number a data set, has that estimate scored too.
    """

    name: ClassVar[str] = "calibration"
    _method_axis: ClassVar[int] = 3

    environments: Mapping[str, Environment] = field(default_factory=_environments)
    policies: Policies = field(default_factory=_policies)
    policies_in: Mapping[str, Policies] | None = None
    methods: Mapping[str, IntervalMethod] = field(default_factory=_methods)
    levels: Sequence[float] = (0.90, 0.95)
    sizes: Sequence[int] = (16, 64, 256, 1024)
    seed: int = 0
    learning_seed: int = 0
    true_value_points: int = 250_000

    def __post_init__(self) -> None:
        if not isinstance(self.environments, Mapping) or not self.environments:
            raise InputError("environments must map at least one name to an environment.")
        if self.policies_in is None:
            usual = _policies_in(self.environments) if self.policies == _policies() else {}
            object.__setattr__(self, "policies_in", usual)
        if unknown := [name for name in self.policies_in or () if name not in self.environments]:
            raise InputError(
                f"policies_in names {unknown[0]!r}, but the environments are "
                f"{list(self.environments)}. Correct or remove that entry."
            )
        check_methods(self.methods, self.levels)
        object.__setattr__(self, "sizes", check_sizes(self.sizes))
        self._problems  # noqa: B018  (each checks its settings as it is built)

    @property
    def cases(self) -> list[tuple[str, str]]:
        """Each (environment, policy), in the order of the arrays."""
        return [(name, policy) for name, each in self._problems.items() for policy in each.policies]

    @cached_property
    def _problems(self) -> dict[str, SimulatedStudy]:
        problems = {}
        for name, environment in self.environments.items():
            try:
                problems[name] = SimulatedStudy(
                    environment=environment,
                    policies=(self.policies_in or {}).get(name, self.policies),
                    sizes=self.sizes,
                    seed=self.seed,
                    learning_seed=self.learning_seed,
                    true_value_points=self.true_value_points,
                )
            except InputError as error:
                raise InputError(f"In the environment {name!r}: {error}") from None
        return problems

    def prepare(self) -> Arrays:
        parts = [problem.prepare() for problem in self._problems.values()]
        joined = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        return {"environments": np.array([name for name, _ in self.cases]), **joined}

    def compute(self, replicates: range, constants: Arrays) -> Arrays:
        shape = (len(replicates), len(self.cases), len(self.sizes), len(self.methods))
        scores = np.empty((len(Scores._fields), *shape, len(self.levels)))
        estimates = np.empty(shape)
        logs = {name: problem.logs(replicates) for name, problem in self._problems.items()}
        for case, (environment, policy) in enumerate(self.cases):
            truth = float(constants["true_value"][case])
            for size, events in enumerate(self.sizes):
                datasets = logs[environment].datasets(events, policy)
                for column, name in enumerate(self.methods):
                    cell = np.s_[:, case, size, column]
                    try:
                        scores[:, *cell], estimates[cell] = self._score(name, datasets, truth)
                    except JaxelError as error:
                        place = f"{name!r} for {policy!r} in {environment!r} at n = {events}"
                        error.args = (f"{place}: {error}",)
                        raise
        return {**dict(zip(Scores._fields, scores, strict=True)), "estimate": estimates}

    def _score(self, name: str, datasets: list[BanditData], truth: float) -> tuple[Scores, Floats]:
        ends, given = intervals_and_estimates(self.methods[name], datasets, tuple(self.levels))
        solved = SimpleNamespace(intervals=lambda *_: ends)
        scores = score_intervals(name, solved, datasets, self.levels, truth)
        if given is None:
            return scores, np.full(len(datasets), np.nan)
        estimates = as_floats(given, "The point estimates")
        if estimates.shape != (len(datasets),) or not np.isfinite(estimates).all():
            raise InputError("No replicate is dropped: return one finite estimate a data set.")
        return scores, estimates

    def summarise(self, results: Results) -> list[Row]:
        cases, methods, rows = self.cases, list(self.methods.items()), []
        for cell in np.ndindex(results.arrays["width"].shape[1:]):
            case, size, column, level = cell
            (name, method), truth = methods[column], float(results.constants["true_value"][case])
            width, miss = results.arrays["width"][:, *cell], results.arrays["miss"][:, *cell]
            errors = results.arrays["estimate"][:, case, size, column] - truth
            row = {
                "environment": cases[case][0],
                "policy": cases[case][1],
                "n": self.sizes[size],
                "method": name,
                "level": float(self.levels[level]),
                **coverage_columns(truth, width, miss),
                **_mean("interval_score", width + 2 * miss / (1 - self.levels[level])),
            }
            if not np.isnan(errors).any():
                row["estimator"] = getattr(method, "estimator", "")
                row |= {"bias": float(errors.mean()), **_mean("squared_error", errors**2)}
            rows.append(row)
        return rows

    def draw(self, results: Results) -> dict[str, Any]:
        from jaxel.studies.figures.calibration import draw_calibration

        return draw_calibration(self.summarise(results), name_priors(results.settings))


def _mean(name: str, values: Floats) -> Row:
    return {name: float(values.mean()), f"{name}_se": float(values.std() / np.sqrt(len(values)))}
