"""The paper's open question: how wrong a variational posterior is, and the cost of fixing it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxel._checks import Floats, check_whole, require_few_policies
from jaxel.bandits.data import BanditData
from jaxel.errors import InputError, collected_warnings, warn
from jaxel.inference import posterior
from jaxel.simulation import PaperBandit, Simulator
from jaxel.simulation.paper_bandit import PaperContext
from jaxel.simulation.rounds import check_seed
from jaxel.studies.protocols import Arrays, Results, Row
from jaxel.studies.simulated import check_sizes

METHODS = ("grid", "variational", "draws")
SCORES = ("error_best", "error_cdf", "held", "pareto_k", "solves", "cpu_seconds")
# Each family of policies, as the `noise` and the `sharpness` of its `NoisyScorer`s. The noise is a
# share of the spread of the arms' covariates, and an infinite sharpness makes a policy greedy.
FAMILIES = {"distinct": (1.0, np.inf), "similar": (0.1, 10.0)}

_SHARES = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])


@dataclass(frozen=True)
class NoisyScorer:
    """A policy that scores each arm by its covariate plus noise, and prefers high scores.

    The noise comes from entry `feature` of the arm's context vector, so policies with different
    entries differ. The policy is a softmax of `sharpness` × score, or greedy if that is infinite.
    """

    feature: int
    noise: float
    sharpness: float

    def probabilities(self, context: PaperContext) -> Array:
        blur = (context.common @ context.common) ** 0.5 * context.by_arm[:, self.feature]
        scores = context.covariates + self.noise * blur
        if self.sharpness == np.inf:
            return jax.nn.one_hot(scores.argmax(), len(scores))
        return jax.nn.softmax(self.sharpness * scores)


@dataclass(frozen=True, kw_only=True)
class ApproximationStudy:
    """The error and the CPU time of each method for a joint posterior, on the paper's bandit.

    Errors are measured against a reference posterior. With two policies it is the grid with every
    point solved, and with more it is a longer, independent run of the method "draws". Each array of
    `SCORES` has shape (replicates, families, policies, sizes, methods), with NaN where it does not
    apply. The families are "distinct" and "similar" policies. Only `cpu_seconds` varies by run.
    """

    name: ClassVar[str] = "approximation"

    policy_counts: Sequence[int] = (2, 3, 5)
    sizes: Sequence[int] = (14, 118, 1024)
    effective_size: int = 3000
    reference_size: int = 10_000
    seed: int = 0

    def __post_init__(self) -> None:
        if np.ndim(self.policy_counts) != 1 or not len(self.policy_counts):
            raise InputError(
                f"policy_counts is {self.policy_counts!r}. Give a list, such as [2, 5]."
            )
        counts = sorted({check_whole(c, "Each of policy_counts", 2) for c in self.policy_counts})
        require_few_policies(counts[-1])
        object.__setattr__(self, "policy_counts", tuple(counts))
        object.__setattr__(self, "sizes", check_sizes(self.sizes))
        check_whole(self.reference_size, "reference_size", least=1000)
        check_whole(self.effective_size, "effective_size")
        check_seed(self.seed)

    @cached_property
    def _simulator(self) -> Simulator:
        most = max(self.policy_counts)
        policies: Any = {
            f"{family} {feature}": NoisyScorer(feature, *FAMILIES[family])
            for family in FAMILIES
            for feature in range(most)
        }
        return Simulator(PaperBandit(dimension=max(most, 12)), policies)

    def prepare(self) -> Arrays:
        return {}

    def compute(self, replicates: range, constants: Arrays) -> Arrays:
        logs = self._simulator.logs(replicates, max(self.sizes), self.seed)
        cells = len(FAMILIES), len(self.policy_counts), len(self.sizes)
        scores = np.full((len(SCORES), len(replicates), *cells, len(METHODS)), np.nan)
        for cell in np.ndindex(cells):
            family, count = list(FAMILIES)[cell[0]], self.policy_counts[cell[1]]
            names = (f"{family} {feature}" for feature in range(count))
            for row, data in enumerate(logs.datasets(self.sizes[cell[2]], *names)):
                seeds = np.random.SeedSequence([self.seed, replicates[row], *cell]).generate_state(
                    3
                )
                scores[:, row, cell[0], cell[1], cell[2]] = self._score(data, seeds.tolist())
        return dict(zip(SCORES, scores, strict=True))

    def _score(self, data: BanditData, seeds: list[int]) -> Floats:
        """Each method's scores on one log, as (scores, methods)."""
        # The imports and the reference come first, to keep these imports, and whatever the
        # reference compiles, out of the methods' times.
        for module in ("optax", "arviz_stats.base", "scipy.stats"):
            import_module(module)
        if on_a_grid := data.policies == 2:
            reference = posterior(data, method="exact", grid_size=200**2)
        else:
            reference = posterior(data, seed=seeds[0], effective_size=self.reference_size)
        values = np.eye(data.policies)
        differences = values[1:] - values[0]
        lines = [(row, reference.combination(row)) for row in (*values, *differences)]

        scores = np.full((len(SCORES), len(METHODS)), np.nan)
        for column, method in enumerate(METHODS):
            if method == "grid" and not on_a_grid:
                continue
            size = self.effective_size if method == "draws" else None
            with collected_warnings() as doubts:
                began = time.process_time()
                found = posterior(data, method=method, seed=seeds[column], effective_size=size)
                seconds = time.process_time() - began
            for doubt in doubts:
                if not doubt.startswith("This is a variational fit"):
                    warn(doubt)
            cdfs = [found.combination(row).cdf(line.quantile(_SHARES)) for row, line in lines]
            held = [
                np.diff(line.cdf(found.combination(row).quantile(_SHARES[[0, -1]])))
                for row, line in lines[data.policies :]
            ]
            sampler = getattr(found, "sampler", None)
            scores[:, column] = (
                np.abs(found.probability_best() - reference.probability_best()).max(),
                np.abs(np.array(cdfs) - _SHARES).max(),
                np.mean(held),
                sampler.pareto_k if sampler else np.nan,
                sampler.solves if sampler else np.nan,
                seconds,
            )
        return scores

    def tolerances(self, arrays: Arrays) -> dict[str, float]:
        # The draws are seeded. In case rounding changes them, allow four standard errors of the gap
        # between two runs' errors. The noisiest error compares a probability from `effective_size`
        # draws with one from `reference_size` draws, and one draw's variance is at most 0.25.
        error = 4 * np.sqrt(2 * 0.25 * (1 / self.effective_size + 1 / self.reference_size))
        of_sampler = dict.fromkeys(("pareto_k", "solves"), np.inf)
        return of_sampler | dict.fromkeys(("error_best", "error_cdf", "held"), error)

    def summarise(self, results: Results) -> list[Row]:
        rows = []
        for cell in np.ndindex(results.arrays["held"].shape[1:]):
            family, count, size, method = cell
            score = {name: results.arrays[name][:, *cell] for name in SCORES}
            if np.isnan(score["held"]).all():
                continue
            row: Row = {
                "family": list(FAMILIES)[family],
                "policies": self.policy_counts[count],
                "n": self.sizes[size],
                "method": METHODS[method],
                "replicates": results.replicates,
            }
            for name in ("error_best", "error_cdf"):
                row |= {f"{name}_mean": score[name].mean(), f"{name}_max": score[name].max()}
            row |= {"held_mean": score["held"].mean(), "held_min": score["held"].min()}
            for name in ("cpu_seconds", "solves", "pareto_k"):
                if not np.isnan(score[name]).any():
                    row[f"{name}_median"] = np.median(score[name])
            rows.append(row)
        return rows

    def draw(self, results: Results) -> dict[str, Any]:
        from jaxel.studies.figures.approximation import draw_error_against_time

        errors, seconds = results.arrays["error_cdf"], results.arrays["cpu_seconds"]
        labels = list(FAMILIES), self.policy_counts, self.sizes, METHODS
        return {"approximation": draw_error_against_time(errors, seconds, *labels)}
