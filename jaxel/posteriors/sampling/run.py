"""Build posteriors from draws: fit, correct against the exact likelihood, and check."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from jaxel._checks import MAX_EFFECTIVE_SIZE, Floats
from jaxel.bandits.batches import failure
from jaxel.bandits.contrasts import Targets
from jaxel.bandits.data import Atoms
from jaxel.bandits.scores import Scores
from jaxel.bandits.surface import Surface
from jaxel.display.progress import Advance, progress
from jaxel.errors import InputError, SolverError, warn
from jaxel.posteriors.draws import DrawsPosterior, SamplerReport
from jaxel.posteriors.priors import Prior, infinite_mass, warn_if_ruled_out
from jaxel.posteriors.sampling.chains import CHAINS, WORST_R_HAT, Chains, temper
from jaxel.posteriors.sampling.importance import (
    WORST_PARETO_K,
    Draws,
    Streams,
    adapt,
    close_in,
    refitted,
)
from jaxel.posteriors.sampling.logits import Density, Ranges, Straight
from jaxel.posteriors.sampling.mixture import Mixture, centre_and_scale, weights_from_logs, widened
from jaxel.posteriors.sampling.survey import Survey, survey_prior
from jaxel.posteriors.sampling.variational import approach, first_guess, settle

_PILOT = 1024
# Efficiency is the effective sample size over the number of draws. Below this efficiency,
# importance sampling gives way to Markov chains, and an uncorrected variational fit is refused.
_LEAST_EFFICIENCY = 0.04
_PARTICLES = 1024
_LEAST_CHAIN_STEPS = 100
_HOPELESS_R_HAT = 1.2
_SLOW = 20_000  # a run shows a progress bar if (rows + 500) × targets² is above this


def draw_posterior(
    atoms: Atoms | Scores,
    targets: Targets,
    prior: Prior | None,
    *,
    corrected: bool,
    seed: int,
    effective_size: int,
) -> DrawsPosterior:
    if effective_size > MAX_EFFECTIVE_SIZE:
        raise InputError(
            f"effective_size is {effective_size:,}, too large to hold. Give at most "
            f"{MAX_EFFECTIVE_SIZE:,}, at which a probability's standard error is under 0.0005."
        )
    generator, surface = np.random.default_rng(seed), Surface(atoms, targets.matrix)
    density = Density(surface, Ranges.around(surface, targets, prior), prior)
    flat = Density(surface, density.ranges, None)
    fit, survey = approach(flat, first_guess(flat, generator), generator), None
    if prior is not None:
        _require_finite_mass(density, fit)
        _check_ruled_out(targets, density, fit, generator)
        survey = survey_prior(density, fit, generator)
        fit = approach(density, survey.start, generator)
        _require_finite_mass(density, fit)
    fit = settle(density, fit, generator)

    if corrected:
        slow = (len(atoms.counts) + 500) * len(targets.names) ** 2 > _SLOW
        with progress("Drawing", effective_size, unit="effective draws", show=slow) as advance:
            density, rounds = _first_rounds(density, fit, survey, generator)
            log_density = density.__call__
            sample, report = _corrected(
                density, rounds, survey, effective_size, generator, _rising(advance, effective_size)
            )
    else:
        sample, report = _uncorrected(density, fit, effective_size, generator)
        log_density = partial(_cut_to_support, density, fit)

    ranges, weights = density.ranges, weights_from_logs(sample.log_weights)
    doubts = report.doubts
    # Where a solve did not converge, the density is only an upper bound. Such draws must weigh so
    # little that they could move no probability by a fifth of its largest standard error.
    unsettled = weights[np.isin(sample.log_density, density.upper_bounds)].sum()
    if unsettled > 0.1 / np.sqrt(report.effective_size):
        raise failure(f"at draws that may hold {unsettled:.1%} of the posterior")
    blurred = weights[(np.abs(sample.logits) > ranges.reach).any(axis=-1)].sum()
    if blurred > 0.01 and len(targets.names) > 1:
        doubts += (
            f"{blurred:.0%} of the posterior lies within rounding of an end of the range, where "
            "comparisons between targets are approximate. Give a prior with less mass at the ends.",
        )
    for doubt in doubts:
        warn(doubt)
    return DrawsPosterior(
        targets.to_user(ranges.points(sample.logits)),
        weights,
        targets.names,
        replace(report, solves=flat.solves + density.solves, doubts=doubts),
        sample.log_density - ranges.log_stretch(sample.logits).sum(axis=-1),
        partial(_log_density_of_targets, log_density, density, targets),
    )


def _first_rounds(
    density: Density, fit: Mixture, survey: Survey | None, generator: np.random.Generator
) -> tuple[Density, list[Streams]]:
    """Make pilot draws from the variational fit, and return them with the density that they use.

    If the prior is flat, the posterior is a thin ridge and the pilot is inefficient, begin again in
    the targets' own coordinates. Logits bend a straight ridge, and a normal fit then covers only a
    piece of it.
    """
    proposal = widened(fit).blended(survey.cover, 0.3) if survey else widened(fit)
    pilot = Streams(density, proposal, generator).extend(_PILOT)
    longest, thinnest = np.linalg.svd(fit.scales[0], compute_uv=False)[[0, -1]]
    if survey or pilot.efficiency > 0.3 or thinnest > min(1e-3, longest / 30):
        return density, [pilot]
    straight = Density(density.surface, Straight(*density.ranges), None)
    straight.solves = density.solves
    points = density.ranges.points(generator.logistic(size=(_PILOT, fit.dimensions)))
    everywhere = Mixture.single(*centre_and_scale(points, np.full(_PILOT, 1 / _PILOT)))
    return straight, close_in(Streams(straight, widened(everywhere), generator), generator)


def _corrected(
    density: Density,
    rounds: list[Streams],
    survey: Survey | None,
    wanted: int,
    generator: np.random.Generator,
    reached: Advance,
) -> tuple[Draws, SamplerReport]:
    """Draw by importance sampling or, if its Pareto k or its efficiency is poor, by Markov chains.

    Only draws from the last proposal are kept, so that adapting it adds no bias.
    """
    cover = survey.cover if survey else None
    adapt(rounds, cover, wanted, generator)
    for attempt in range(2):
        if attempt:
            rounds.append(refitted(rounds, cover, generator).extend(2 * _PILOT))
        streams = rounds[-1]
        while streams.effective_size < wanted and streams.efficiency > _LEAST_EFFICIENCY:
            reached(streams.effective_size)
            lacking = (wanted - streams.effective_size) / streams.efficiency
            streams.extend(np.clip(lacking / 2, _PILOT, 4 * _PILOT + wanted / 16))
        shape = streams.pareto_k
        if shape <= WORST_PARETO_K and streams.efficiency > _LEAST_EFFICIENCY:
            reached(wanted)
            report = SamplerReport("importance sampling", streams.effective_size, shape)
            missed = survey.missed_by(streams) if survey else 0.0
            if missed < 0.5 / np.sqrt(wanted):
                return streams.sample, report
            if attempt:
                doubt = (
                    f"About {missed:.1%} of the posterior lies where draws seldom reach, as along "
                    "a thin ridge of the prior. Probabilities may be off by that much, beyond "
                    "their standard errors. Give a smoother prior."
                )
                return streams.sample, replace(report, doubts=(doubt,))

    return _from_chains(density, streams, wanted, generator, reached)


def _from_chains(
    density: Density, failed: Streams, wanted: int, generator: np.random.Generator, reached: Advance
) -> tuple[Draws, SamplerReport]:
    proposal = failed.proposal
    particles = temper(proposal, density, proposal.sample(_PARTICLES, generator), generator)
    chains, size, r_hat = Chains(density, particles, generator), 0.0, np.inf
    made, least = 0.0, _LEAST_CHAIN_STEPS * CHAINS
    while size < wanted or r_hat > WORST_R_HAT:
        if made >= (8 * least if r_hat > _HOPELESS_R_HAT else max(25 * wanted, 8 * least)):
            break
        more = max(made / 4, least)
        chains.extend(more)
        made, (size, r_hat) = made + more, chains.diagnostics()
        reached(size)
    if r_hat > WORST_R_HAT:
        raise SolverError(
            f"Importance sampling failed (Pareto k {failed.pareto_k:.2f}, efficiency "
            f"{failed.efficiency:.1%}), and so did Markov chains (R-hat {r_hat:.2f}), so no number "
            "is given. Use fewer targets or a smoother prior. One or two targets take a grid."
        )
    short = (
        f"The Markov chains mix slowly, and stopped at an effective size of {size:,.0f}, short of "
        f"{wanted:,}. The standard errors allow for that."
    )
    doubts = (short,) if size < wanted else ()
    return chains.sample, SamplerReport("Markov chains", size, failed.pareto_k, r_hat, 0, doubts)


def _uncorrected(
    density: Density, fit: Mixture, wanted: int, generator: np.random.Generator
) -> tuple[Draws, SamplerReport]:
    shape = Streams(density, fit, generator).extend(_PILOT).pareto_k
    streams = Streams(partial(_cut_to_support, density, fit), fit, generator).extend(
        max(wanted, _PILOT)
    )
    while streams.effective_size < wanted:
        if streams.efficiency < _LEAST_EFFICIENCY:
            raise SolverError(
                "The variational fit lies mostly where the posterior is zero. Use method='draws'."
            )
        streams.extend(streams.count / 4)
    doubt = (
        "This is a variational fit, not corrected against the exact likelihood (its Pareto k is "
        f"{shape:.2f}). The standard errors leave out its bias. To publish, use method='draws'."
    )
    return streams.sample, SamplerReport(
        "variational", streams.effective_size, shape, doubts=(doubt,)
    )


def _check_ruled_out(
    targets: Targets, density: Density, fit: Mixture, generator: np.random.Generator
) -> None:
    flat = Density(
        density.surface, Ranges.around(density.surface, targets)._replace(bounds=None), None
    )
    whole = Density(density.surface, flat.ranges, density.prior)
    if not np.array_equal(flat.ranges.width, density.ranges.width):
        fit = approach(flat, first_guess(flat, generator), generator)
    if np.isneginf(whole.log_prior(widened(fit).sample(_PILOT, generator))).mean() > 0.003:
        rounds = [Streams(flat, widened(fit), generator).extend(_PILOT)]
        adapt(rounds, None, _PILOT, generator)
        logits, _, log_weights = rounds[-1].sample
        excluded = np.isneginf(whole.log_prior(logits.reshape(-1, fit.dimensions)))
        warn_if_ruled_out(weights_from_logs(log_weights).ravel()[excluded].sum())
    density.solves += flat.solves


def _require_finite_mass(density: Density, fit: Mixture) -> None:
    """Raise if the prior grows as 1/x toward an end and the likelihood does not make up for it."""
    size = fit.dimensions
    outward = np.vstack([np.eye(size), -np.eye(size)])
    near, far = (
        np.where(outward != 0, outward * (density.ranges.reach + past), fit.centres)
        for past in (0, 1)
    )
    with np.errstate(invalid="ignore"):
        steep = density.log_prior(far) - density.log_prior(near) > 0.999
        if steep.any() and (density(far[steep]) - density(near[steep]) > -1e-3).any():
            raise infinite_mass()


def _cut_to_support(density: Density, fit: Mixture, logits: Floats) -> Floats:
    return np.where(density.allows(logits), fit.log_density(logits), -np.inf)


def _log_density_of_targets(
    log_density: Callable[[Floats], Floats], density: Density, targets: Targets, points: Floats
) -> Floats:
    unit, ranges = targets.to_unit(points), density.ranges
    inside = ((unit >= ranges.low) & (unit <= ranges.low + ranges.width)).all(axis=1)
    if ranges.bounds is not None:
        inside &= density.surface.attainable(unit.T)
    logits, values = ranges.logits(unit[inside]), np.full(len(points), -np.inf)
    if inside.any():
        values[inside] = log_density(logits) - ranges.log_stretch(logits).sum(axis=1)
    return values


def _rising(advance: Advance, total: int) -> Advance:
    """Wrap a progress callback so that it shows the greatest effective size so far.

    An effective size can fall as draws are added, and the bar should not go back.
    """
    shown = 0

    def reached(size: float) -> None:
        nonlocal shown
        more = max(min(int(size), total) - shown, 0)
        shown += more
        advance(more)

    return reached
