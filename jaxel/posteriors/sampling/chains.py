"""Tempered sequential Monte Carlo and Markov chains, for posteriors that no proposal fits.

The density is called from the host, in batches, because a prior is any NumPy function.
"""

from collections.abc import Callable

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import SolverError
from jaxel.posteriors.sampling.importance import Draws
from jaxel.posteriors.sampling.logits import Density
from jaxel.posteriors.sampling.mixture import (
    Mixture,
    centre_and_scale,
    fit_mixture,
    greatest_power,
    weights_from_logs,
)

CHAINS = 64
WORST_R_HAT = 1.05

_MOST_TEMPERATURES = 400
_WARM_UP = 60
_LANGEVIN_ACCEPTANCE = 0.5


def temper(
    start: Mixture,
    density: Callable[[Floats], Floats],
    particles: Floats,
    generator: np.random.Generator,
) -> Floats:
    """Turn draws from `start` into draws from `density`, by tempering.

    The particles pass through the densities start^(1 − heat) × density^heat as heat rises to 1.
    """
    count, size = particles.shape
    base, target, heat, stride = start.log_density(particles), density(particles), 0.0, 1.0
    if np.isfinite(target).sum() <= size:
        raise SolverError("Too few draws have a positive posterior density to start a sampler.")
    for _ in range(_MOST_TEMPERATURES):
        rise = greatest_power(target - base, count / 2, 1 - heat)
        heat = 1.0 if rise == 1 - heat else heat + rise
        shares = np.cumsum(weights_from_logs(rise * (target - base)))
        kept = np.searchsorted(shares / shares[-1], (np.arange(count) + generator.random()) / count)
        particles, base, target = particles[kept], base[kept], target[kept]
        for _ in range(6 + size):
            # Propose jumps along differences between particles. These have the size of one mode, or
            # of the gap between two modes, so both kinds of move are tried.
            jumps = particles[generator.permutation(count)] - np.roll(particles, count // 3, axis=0)
            moved = particles + stride * np.exp(generator.normal(size=(count, 1))) * jumps
            new_base, new_target = start.log_density(moved), density(moved)
            taken = _accepted(
                heat * (new_target - target) + (1 - heat) * (new_base - base), generator
            )
            particles[taken], base[taken] = moved[taken], new_base[taken]
            target[taken] = new_target[taken]
            stride *= np.exp(2 * (taken.mean() - 0.3))
        if heat == 1:
            return particles
    raise SolverError(
        f"Tempering did not reach the posterior in {_MOST_TEMPERATURES} steps. Widen the prior, or "
        "give a contrast with one or two rows, which takes a grid."
    )


class Chains:
    """Independent chains. They alternate Langevin steps with jumps to a draw from a mixture."""

    def __init__(self, density: Density, particles: Floats, generator: np.random.Generator) -> None:
        self._density, self._generator = density, generator
        self._tune(particles)
        self._logits = particles[generator.choice(len(particles), CHAINS, replace=False)]
        self._values, self._gradients = density.with_gradient(self._logits)
        self._step, visited = 0.5, [particles]
        for turn in range(_WARM_UP):
            self._step *= np.exp((self._advance() - _LANGEVIN_ACCEPTANCE) * 3 / np.sqrt(1 + turn))
            visited.append(self._logits.copy())
        self._tune(np.vstack(visited))
        self._kept: list[tuple[Floats, Floats]] = []

    def extend(self, count: float) -> None:
        for _ in range(-int(-count // CHAINS)):
            self._advance()
            self._kept.append((self._logits.copy(), self._values.copy()))

    @property
    def sample(self) -> Draws:
        logits, values = (np.stack(part, axis=1) for part in zip(*self._kept, strict=True))
        return Draws(logits, values, np.zeros_like(values))

    def diagnostics(self) -> tuple[float, float]:
        """The least bulk effective size and the greatest R̂, over the targets and the density."""
        from arviz_stats.base import array_stats

        sample = self.sample
        series = np.array([*np.moveaxis(sample.logits, -1, 0), sample.log_density])
        with np.errstate(all="ignore"):
            size, r_hat = array_stats.ess(series).min(), array_stats.rhat(series).max()
        return float(np.nan_to_num(size, nan=1)), float(np.nan_to_num(r_hat, nan=np.inf))

    def _tune(self, draws: Floats) -> None:
        weights = np.full(len(draws), 1 / len(draws))
        self._scale = centre_and_scale(draws, weights)[1]
        self._mixture = fit_mixture(draws, weights, self._generator)

    def _advance(self) -> float:
        """Try a jump to a mixture draw, then a Langevin step. Return the Langevin accept rate."""
        fresh, proposed = self._mixture.sample(CHAINS, self._generator), self._mixture.log_density
        self._consider(fresh, lambda _: proposed(self._logits) - proposed(fresh))

        # Steps of varied length suit both a wide top and a narrow corner.
        steps = self._step * np.exp(0.5 * self._generator.normal(size=(CHAINS, 1)))
        noise = self._generator.standard_normal(self._logits.shape)
        momentum = noise + steps / 2 * self._gradients @ self._scale

        def log_ratio(gradients: Floats) -> Floats:
            back = momentum + steps / 2 * gradients @ self._scale
            return (noise**2 - back**2).sum(axis=1) / 2

        return self._consider(self._logits + steps * momentum @ self._scale.T, log_ratio)

    def _consider(self, logits: Floats, log_ratio: Callable[[Floats], Floats]) -> float:
        values, gradients = self._density.with_gradient(logits)
        taken = _accepted(values - self._values + log_ratio(gradients), self._generator)
        self._logits[taken], self._values[taken] = logits[taken], values[taken]
        self._gradients[taken] = gradients[taken]
        return float(taken.mean())


def _accepted(log_ratios: Floats, generator: np.random.Generator) -> np.ndarray:
    return -generator.exponential(size=len(log_ratios)) < log_ratios
