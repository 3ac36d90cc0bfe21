"""Interval methods and point estimates side by side, over environments and sample sizes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxel._checks import Floats, as_floats, require_finite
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
    TableEnvironment,
    bundled_bandit,
    paper_policies,
)
from jaxel.simulation.classification import BUNDLED
from jaxel.studies.cohorts import (
    Cohort,
    LooseBound,
    addressed_as,
    intervals_and_estimates,
    takes_case,
)
from jaxel.studies.decisions import VerdictMethod
from jaxel.studies.methods import HPDMethod, Inference, WilksMethod
from jaxel.studies.protocols import Arrays, IntervalMethod, Results, Row
from jaxel.studies.scoring import IntervalScores, check_methods, coverage_columns, score_intervals
from jaxel.studies.settings import name_priors
from jaxel.studies.simulated import SimulatedStudy, check_sizes
from jaxel.studies.stopwatch import timed
from jaxel.studies.tabled import TableScenario

Policies = Mapping[str, Policy | Learner]
Environments = Mapping[str, Environment | TableEnvironment]


class _Case(NamedTuple):
    environment: str
    name: str
    row: Floats  # the coefficient of each policy's value in what is estimated

    @property
    def is_contrast(self) -> bool:
        """Whether this case is a contrast, meaning anything but the plain value of one policy."""
        return self.row[self.row != 0].tolist() != [1]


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


def _policies_in(environments: Environments) -> dict[str, Policies]:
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

    A case is one policy or contrast in one environment: `cases` lists them. The arrays `low`,
    `high`, `width` and `miss` have shape (replicates, cases, sizes, methods, levels), and
    `estimate` lacks the last axis, and is NaN for a method that gives no point estimate. All arrays
    are NaN where a method does not apply to a case, and past the last of an environment's sizes.

    Args:
        environments: Bandits, or environments that draw tables and name their own policies.
        policies: Policies or learners, by name. A learner is fitted once in each environment.
        policies_in: By an environment's name, the policies that replace `policies` there. If
            neither argument is given, the environment "paper" has the paper's two policies, "rare"
            has a stochastic and a greedy `RidgeLearner`, and the others have the greedy one.
        methods: Interval methods. One with `intervals_and_estimates(datasets, levels)`, which gives
            its intervals and one number a data set, has that estimate scored too.
        sizes_in: By an environment's name, the sizes that replace `sizes` there.
        contrasts: By name, what to score in place of each policy's value: one coefficient a policy,
            such as {"new": [0, 1], "difference": [-1, 1]}. If those coefficients sum to 0, an
            interval that leaves out 0 counts as a verdict, which is right if it has the true sign.
    """

    name: ClassVar[str] = "calibration"
    _method_axis: ClassVar[int] = 3

    environments: Environments = field(default_factory=_environments)
    policies: Policies = field(default_factory=_policies)
    policies_in: Mapping[str, Policies] | None = None
    methods: Mapping[str, IntervalMethod] = field(default_factory=_methods)
    levels: Sequence[float] = (0.90, 0.95)
    sizes: Sequence[int] = (16, 64, 256, 1024)
    seed: int = 0
    learning_seed: int = 0
    true_value_points: int = 250_000
    sizes_in: Mapping[str, Sequence[int]] = field(default_factory=dict)
    contrasts: Mapping[str, Sequence[float]] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.environments, Mapping) or not self.environments:
            raise InputError("environments must map at least one name to an environment.")
        if self.policies_in is None:
            usual = _policies_in(self.environments) if self.policies == _policies() else {}
            object.__setattr__(self, "policies_in", usual)
        for key in ("policies_in", "sizes_in"):
            if unknown := [n for n in getattr(self, key) or () if n not in self.environments]:
                raise InputError(
                    f"{key} names {unknown[0]!r}, but the environments are "
                    f"{list(self.environments)}. Correct or remove that entry."
                )
        check_methods(self.methods, self.levels)
        object.__setattr__(self, "sizes", check_sizes(self.sizes))
        # Reading `_cases` builds each environment's scenario, which checks its own settings.
        kinds = {case.is_contrast for case in self._cases}
        for name, method in self.methods.items():
            if not any(takes_case(method, kind) for kind in kinds):
                raise InputError(
                    f"The method {name!r} takes none of the cases, which are all "
                    f"{'contrasts' if True in kinds else 'values'}. Drop it, or change `contrasts`."
                )

    @property
    def cases(self) -> list[tuple[str, str]]:
        """Each (environment, policy or contrast), in the order of the arrays."""
        return [(case.environment, case.name) for case in self._cases]

    @cached_property
    def _cases(self) -> list[_Case]:
        cases = []
        for environment, scenario in self._scenarios.items():
            count = len(scenario.policies)
            values = dict(zip(scenario.policies, np.eye(count), strict=True))
            for name, given in (self.contrasts or values).items():
                require_finite(row := as_floats(given, f"contrasts.{name}"), f"contrasts.{name}")
                if row.shape != (count,) or not row.any():
                    raise InputError(
                        f"contrasts.{name} is {given!r}. Give one number for each policy, not all "
                        f"0. In {environment!r} they are {list(values)}."
                    )
                cases.append(_Case(environment, name, row))
        return cases

    @cached_property
    def _scenarios(self) -> dict[str, SimulatedStudy | TableScenario]:
        scenarios = {}
        for name, environment in self.environments.items():
            try:
                scenarios[name] = self._scenario(name, environment)
            except InputError as error:
                raise InputError(f"In the environment {name!r}: {error}") from None
        return scenarios

    def _scenario(self, name: str, environment: Any) -> SimulatedStudy | TableScenario:
        sizes = check_sizes(self.sizes_in.get(name, self.sizes))
        if hasattr(environment, "table") and not hasattr(environment, "context"):
            if name in (self.policies_in or ()):
                raise InputError("A table's options name its policies. Take it out of policies_in.")
            return TableScenario(environment, sizes, self.seed)
        return SimulatedStudy(
            environment=environment,
            policies=(self.policies_in or {}).get(name, self.policies),
            sizes=sizes,
            seed=self.seed,
            learning_seed=self.learning_seed,
            true_value_points=self.true_value_points,
        )

    def prepare(self) -> Arrays:
        parts = {name: scenario.prepare() for name, scenario in self._scenarios.items()}
        values, errors = [], []
        for environment, _, row in self._cases:
            terms = row * parts[environment]["true_value"]
            # Round the difference of equal values to 0, so that "better" and "worse" are wrong.
            values.append(terms.sum() if abs(terms.sum()) > 1e-12 * abs(terms).sum() else 0.0)
            # Adding the standard errors gives an upper bound, however the values are correlated.
            errors.append(abs(row) @ parts[environment]["true_value_se"])
        names = ("environments", "policies", "true_value", "true_value_se")
        columns = *zip(*self.cases, strict=True), values, errors
        return dict(zip(names, map(np.array, columns), strict=True))

    def compute(self, replicates: range, constants: Arrays) -> Arrays:
        sizes = max(len(scenario.sizes) for scenario in self._scenarios.values())
        shape = (len(replicates), len(self.cases), sizes, len(self.methods))
        scores = np.full((len(IntervalScores._fields), *shape, len(self.levels)), np.nan)
        estimates = np.full(shape, np.nan)
        for index, size, events, cohort in self._cohorts(replicates):
            case, truth = self._cases[index], float(constants["true_value"][index])
            asked = {"contrast": case.row[case.row != 0]} if case.is_contrast else {}
            for column, (name, method) in enumerate(self.methods.items()):
                if takes_case(method, case.is_contrast):
                    cell = np.s_[:, index, size, column]
                    with _at(f"{name!r} for {case.name!r} in {case.environment!r} at n = {events}"):
                        found = [
                            self._score(name, cohort.datasets[run], truth, asked | more)
                            for run, more in cohort.runs(method)
                        ]
                    scores[:, *cell] = np.concatenate([each for each, _ in found], axis=1)
                    estimates[cell] = np.concatenate([each for _, each in found])
        return {**dict(zip(IntervalScores._fields, scores, strict=True)), "estimate": estimates}

    def _cohorts(self, replicates: range) -> Iterator[tuple[int, int, int, Cohort]]:
        """For each case and sample size n, yield both indices, n, and the case's logs.

        A case is one policy's value, or one contrast, in one environment.
        """
        for name, scenario in self._scenarios.items():
            logs = None if isinstance(scenario, TableScenario) else scenario.logs(replicates)
            for size, events in enumerate(scenario.sizes):
                with _at(f"{name!r} at n = {events}"):
                    if logs is None:
                        cohort = scenario.cohort(replicates, events)  # type: ignore[union-attr]
                    else:
                        cohort = Cohort.of(logs, events)
                for index, case in enumerate(self._cases):
                    if case.environment == name:
                        used, own = np.flatnonzero(case.row).tolist(), cohort.datasets
                        own = (
                            own
                            if case.row.all()
                            else [addressed_as(log, log.select(*used)) for log in own]
                        )
                        yield index, size, events, cohort._replace(datasets=own)

    def _score(
        self, name: str, datasets: list[BanditData], truth: float, asked: Mapping[str, Any]
    ) -> tuple[IntervalScores, Floats]:
        method = self.methods[name]
        with timed(name):
            ends, given = intervals_and_estimates(method, datasets, tuple(self.levels), **asked)
        scores = score_intervals(name, ends, datasets, self.levels, truth)
        if given is None:
            return scores, np.full(len(datasets), np.nan)
        estimates = as_floats(given, "The point estimates")
        if estimates.shape != (len(datasets),) or not np.isfinite(estimates).all():
            raise InputError("No replicate is dropped: return one finite estimate a data set.")
        return scores, estimates

    def summarise(self, results: Results) -> list[Row]:
        arrays, methods, rows = results.arrays, list(self.methods.items()), []
        for cell in np.ndindex(arrays["width"].shape[1:]):
            index, size, column, level = cell
            low, high, width, miss = (arrays[name][:, *cell] for name in IntervalScores._fields)
            if np.isnan(width).all():
                continue
            case, (name, method) = self._cases[index], methods[column]
            truth = float(results.constants["true_value"][index])
            errors = arrays["estimate"][:, index, size, column] - truth
            row = {
                "environment": case.environment,
                "policy": case.name,
                "n": self._scenarios[case.environment].sizes[size],
                "method": name,
                "level": float(self.levels[level]),
                "replicates": len(miss),
                "true_value": truth,
            }
            if not isinstance(method, VerdictMethod):
                row |= coverage_columns(truth, width, miss)
                row |= _mean("interval_score", width + 2 * miss / (1 - self.levels[level]))
            if not np.isnan(errors).any():
                row["estimator"] = getattr(method, "estimator", "")
                row |= {"bias": float(errors.mean()), **_mean("squared_error", errors**2)}
            if np.isclose(case.row.sum() / abs(case.row).max(), 0):
                right = (low > 0) & (truth > 0) | (high < 0) & (truth < 0)
                row |= _mean("right_verdicts", right)
                row |= _mean("wrong_verdicts", ((low > 0) | (high < 0)) & ~right)
            rows.append(row)
        return rows

    def draw(self, results: Results) -> dict[str, Any]:
        from jaxel.studies.figures.calibration import draw_calibration

        return draw_calibration(self.summarise(results), name_priors(results.settings))


def _mean(name: str, values: np.ndarray) -> Row:
    return {name: float(values.mean()), f"{name}_se": float(values.std() / np.sqrt(len(values)))}


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except JaxelError as error:
        error.args = (f"{place}: {error}",)
        raise
