"""Variational inference: the normal distribution of the logits with the greatest ELBO."""

import numpy as np

from jaxel._checks import Floats
from jaxel.bandits.data import Atoms
from jaxel.bandits.scores import Scores
from jaxel.errors import InputError
from jaxel.posteriors.sampling.logits import Density
from jaxel.posteriors.sampling.mixture import Mixture

_MOST_NEWTON_STEPS = 80
_GRADIENT_STEPS = 30
# `approach` caps the fit's standard deviation, in logits, at this or at the start's if that is
# greater. A uniform posterior's is 1.8. Beside an edge of the attainable set the usable draws may
# show no curvature, and without a cap the fit would widen for ever.
_WIDEST = 2.5
_STEP_SHARES = np.append(0, 2.0 ** np.arange(-13, 2))


def first_guess(density: Density, generator: np.random.Generator) -> Mixture:
    """A first normal fit: a simple estimate, made attainable, with its sandwich covariance."""
    ranges, contrast = density.ranges, density.surface.contrast
    values, errors = _estimate(density.surface.atoms)
    spread = contrast @ errors.T

    # For `Atoms`, equal values for all policies are attainable under any weight bounds. So if the
    # estimate is not attainable, try points on the way from it to equal values.
    toward_equal = values + np.linspace(0, 1, 9)[:, None] * (values.mean() - values)
    equal = np.outer(np.linspace(0.01, 0.99, 99), np.ones(len(values)))
    points = np.vstack([toward_equal, equal]) @ contrast.T
    margin = np.minimum(np.linalg.norm(spread, axis=1), ranges.width / 4) / 4
    near = ranges.logits(np.clip(points, ranges.low + margin, ranges.low + ranges.width - margin))
    for candidates in (near[:1], near, generator.logistic(size=(2**14, len(contrast)))):
        if (allowed := density.allows(candidates)).any():
            centre = candidates[allowed.argmax()]
            in_logits = np.linalg.solve(ranges.derivatives(centre)[0].T, spread)
            axes, lengths, _ = np.linalg.svd(in_logits, full_matrices=False)
            return Mixture.single(centre, axes * np.minimum(lengths, 1.5))
    raise InputError(
        "prior is zero at all the values found that the policies can have together. Widen it."
    )


def _estimate(log: Atoms | Scores) -> tuple[Floats, Floats]:
    """Estimate the policies' values, and each row's contribution to their error.

    One made-up extreme row is added for each policy, so that the error is not zero when all the
    logged rows agree.
    """
    roots = np.sqrt(log.counts)[:, None]
    if isinstance(log, Scores):
        design = roots * np.column_stack([np.ones(len(roots)), log.controls])
        fit = np.linalg.lstsq(design, roots * log.outcomes)[0]
        extreme = np.diag(np.ptp(log.vertices[:, len(log.bounds) :], axis=0) / 2)
        errors = np.vstack([roots * log.outcomes - design @ fit, extreme])
        return fit[0].clip(0, 1), errors / (log.counts.sum() + 1)
    weighted, heaviest = log.counts[:, None] * log.weights, log.bounds[:, 1]
    totals = weighted.sum(axis=0) + heaviest
    values = (log.rewards @ weighted + heaviest / 2) / totals
    errors = log.weights * (log.rewards[:, None] - values) * roots
    return values, np.vstack([errors, np.diag(heaviest / 2)]) / totals


def approach(density: Density, start: Mixture, generator: np.random.Generator) -> Mixture:
    """Move the normal fit `start` near the posterior, by Newton's method on the ELBO.

    The curvature is estimated by regressing the gradients on the draws. Newton's steps can cross
    the many standard deviations and orders of scale that a narrow prior or a thin ridge puts
    between the start and the posterior.
    """
    centre, scale, size = start.centres[0], start.scales[0], start.dimensions
    stalls, widest = 0, max(_WIDEST, float(np.linalg.norm(scale, 2)))
    for _ in range(_MOST_NEWTON_STEPS):
        noise, slopes = _slopes(density, centre, scale, 32 + 16 * (size // 3), generator)
        if len(noise) < size + 8:
            scale = scale / 2
            continue
        fitted = np.linalg.lstsq(np.column_stack([np.ones(len(noise)), noise]), slopes)[0]
        curvatures, axes = np.linalg.eigh(-(fitted[1:] + fitted[1:].T) / 2)
        curvatures = np.maximum(np.abs(curvatures), 0.25)
        before, scale = scale, scale @ axes / np.sqrt(curvatures)
        shift = fitted[0] @ axes / np.sqrt(curvatures)
        step, far = scale @ shift, np.linalg.norm(shift) > 1 + np.sqrt(size)
        if far:
            step *= min(1, (4 + np.abs(centre).max()) / np.abs(step).max())
            best = density(centre + _STEP_SHARES[:, None] * step).argmax()
            step, stalls = _STEP_SHARES[best] * step, stalls + 1 if best < 3 else 0
        centre = _moved(density, centre, step if far else 0.7 * step)
        axes, lengths, _ = np.linalg.svd(scale)
        scale = axes * np.minimum(lengths, widest)
        changes = np.linalg.svd(np.linalg.solve(before, scale), compute_uv=False)
        if np.abs(np.log(changes)).max() < 0.65 and (not far or stalls >= 3):
            break
    return Mixture.single(centre, scale)


def settle(density: Density, start: Mixture, generator: np.random.Generator) -> Mixture:
    """Stochastic natural-gradient ascent of the ELBO, in the fit's own whitened coordinates.

    The gradient is the path derivative of log p − log q (Roeder, Wu and Duvenaud, 2017). It is zero
    when the fit, cut to where the posterior is positive, equals the posterior.
    """
    centre, scale, size = start.centres[0], start.scales[0], start.dimensions
    steps = 0
    for _ in range(_GRADIENT_STEPS):
        noise, slopes = _slopes(density, centre, scale, 32, generator)
        if len(noise) < 4:
            scale = scale / 2
            continue
        excess = slopes + noise
        spread = excess.T @ noise / len(noise)
        shift, growth = excess.mean(axis=0), (spread + spread.T) / 4
        length = np.sqrt(((shift**2).sum() + (growth**2).sum()) / size)
        # Steps that fall as 1/t average the noise of all the draws so far. Long ones are clipped.
        rate, steps = 1.5 / (steps + 4) * 1.5 / max(length, 1.5), steps + 1
        centre = _moved(density, centre, rate * scale @ shift)
        rates, axes = np.linalg.eigh(rate * growth)
        scale = scale @ (axes * np.exp(rates)) @ axes.T
    return Mixture.single(centre, scale)


def _slopes(
    density: Density, centre: Floats, scale: Floats, count: int, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw antithetic standard normal noise, and find the log density's gradient in that noise.

    Each draw stands for the point centre + scale · noise. Draws of zero density are dropped.
    """
    half = generator.standard_normal((count // 2, len(centre)))
    noise = np.vstack([half, -half])
    values, gradients = density.with_gradient(centre + noise @ scale.T)
    positive = np.isfinite(values)
    return noise[positive], gradients[positive] @ scale


def _moved(density: Density, centre: Floats, step: Floats) -> Floats:
    """Move `centre` by `step`, shortened or skipped so that the density there is positive.

    Some of the draws around the new centre then have a positive density too.
    """
    candidates = centre + np.array([[1], [0.5], [0.25]]) * step
    allowed = density.allows(candidates)
    return candidates[allowed.argmax()] if allowed.any() else centre
