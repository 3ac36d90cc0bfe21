"""The main calls: NumPy in and out, on the scale of the rewards."""

from collections.abc import Iterator, Sequence
from math import lgamma
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxel._checks import Floats, as_floats, check_level, check_whole, require_finite
from jaxel.backends.trees import leaves
from jaxel.bandits.batches import checked, moments_of, of_each_log, of_one_log, originals
from jaxel.bandits.contrasts import Targets, picks_policies, targets_of
from jaxel.bandits.data import BanditData
from jaxel.bandits.quantiles import QuantileLikelihood
from jaxel.bandits.scores import Scores
from jaxel.bandits.surface import Surface
from jaxel.errors import InputError
from jaxel.estimates import Interval, Maximum
from jaxel.posteriors.anchored import AnchoredPrior, prior_on
from jaxel.posteriors.base import Posterior
from jaxel.posteriors.grid import DEFAULT_SIDE, GridSettings, grid_posterior
from jaxel.posteriors.quantile import quantile_posterior
from jaxel.pure.answers import beta_answers, flat_answers, maximum_of, wilks_ends
from jaxel.pure.grid import CELLS_PER_AXIS, DEFAULT_DROP, side_of
from jaxel.pure.wilks import wilks_drop

_GRID_METHODS = ("grid", "exact")
_DRAW_METHODS = ("draws", "variational")
_WILKS_END = "at an end of the Wilks interval"
# By chance, the drop at the true value exceeds this in one log of 10,000, on a given side.
_REFUTED = 13.83 / 2
# A study's grid may have fewer cells than were asked for, if those cells misplace less than this
# share of the posterior. The key is the number of targets.
_SMOOTH = {1: 1e-4, 2: 1e-3}


def log_likelihood(data: BanditData, values: ArrayLike, contrast: ArrayLike | None = None) -> Any:
    """The log empirical likelihood, solved exactly at each row of `values`.

    For counts c, weights w and rewards r, the result at the point v is the paper's dual without its
    constant: the minimum over β and τ of −Σᵢ cᵢ log(1 + βᵀ(wᵢ − 1) + τᵀ(T wᵢrᵢ − v)), where the
    logarithm's argument may not be negative at any possible weights and reward. The result is at
    most 0, and -inf only where the likelihood is zero. A failed solve raises `SolverError`.

    Args:
        data: The log.
        values: Shape (points, targets), or (points,) for one target. One point on its own (a
            number, or one number a target) gives a float.
        contrast: The matrix T, (targets, policies), or one row. None is the policy values
            themselves, and [-1, 1] the second policy's value less the first's.

    >>> data = BanditData([2, 2, 0, 0], [1, 0, 1, 0], weight_bounds=(0, 2))
    >>> log_likelihood(data, [0.25, 0.75, 1.0]).round(4).tolist()
    [-0.2877, -0.2877, -inf]
    """
    targets = shared_targets([data], contrast)
    given, count = as_floats(values, "values"), len(targets.names)
    single = given.shape == (() if count == 1 else (count,))
    if not (single or given.shape[1:] == (count,) or (count == 1 and given.ndim == 1)):
        raise InputError(
            f"values has shape {given.shape}, but there are {count} target(s). "
            f"Give shape (points, {count})."
        )
    points = given.reshape(-1, count)
    require_finite(points, "values")
    unit = (np.ascontiguousarray(points.T) - targets.offset[:, None]) / targets.scale[:, None]
    result = Surface(data._atoms, targets.matrix).log_likelihood(unit)
    return float(result[0]) if single else result


def mle(data: BanditData, contrast: ArrayLike | None = None) -> Maximum:
    """The maximum-likelihood value, and the range of values that tie for it (paper, Appendix B).

    >>> mle(BanditData([0, 0, 0, 2], [0, 0, 0, 1], weight_bounds=(0, 10)))
    Maximum(value=0.78125, low=0.5625, high=1, log_likelihood=-0.198299)
    """
    targets = shared_targets([data], contrast)
    return _maximum(targets, *of_one_log(maximum_of, moments_of(data._atoms, targets.matrix)))


def wilks_interval(
    data: BanditData,
    level: float = 0.95,
    contrast: ArrayLike | None = None,
    *,
    quantile: float | None = None,
) -> Interval:
    """The confidence interval from Wilks' theorem (paper, Appendix D). Unpacks as (low, high).

    With several targets, `low` and `high` are arrays: each target's own interval at `level`, from
    the profile of the joint likelihood. These intervals do not hold simultaneously. With
    `quantile`, the result is the interval of that quantile of the reward under one policy.

    >>> wilks_interval(BanditData([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99]))
    Interval(low=0.547875, high=0.725028)
    """
    targets, drops = shared_targets([data], contrast), _drops([level])
    if quantile is not None:
        _refuse_unused("a quantile", contrast=contrast)
        return Interval(*QuantileLikelihood(data, quantile).wilks(drops[0]))
    _require_values_in_range([data])
    (ends,) = of_one_log(wilks_ends, moments_of(data._atoms, targets.matrix), drops)
    return Interval(*map(_plain, targets.to_user(checked(ends, _WILKS_END))))


def posterior(
    data: BanditData,
    contrast: ArrayLike | None = None,
    prior: Any = None,
    grid_size: int | None = None,
    *,
    method: str = "auto",
    sub_support: float | None = None,
    seed: int = 0,
    effective_size: int | None = None,
    quantile: float | None = None,
) -> Any:
    """The posterior of the policies' values, of contrasts between them, or of a quantile.

    Args:
        data: The log.
        contrast: As in `log_likelihood`.
        prior: A density over the targets, on their own scale: None (flat), an object with `logpdf`
            or `log_prob` (a univariate one applies to each target, and vector parameters to one
            each), a list of such objects, an `anchored_prior`, or a function that takes one array a
            target and returns a log density.
        grid_size: The total number of grid points: by default 10⁴ for one target and 10⁶ for two,
            or 256² for two with clusters, predictions, estimated propensities or signed weights. At
            most 25,000,000.
        method: "grid" fills the grid from adaptively placed solves, and "exact" solves every grid
            point. "draws" samples, with a check against the exact likelihood. "variational" is the
            fit that "draws" starts from, uncorrected. "auto" is "grid" for one or two targets and
            "draws" for more.
        sub_support: The level of the Wilks region that a flat prior's grid spans; the paper's is
            0.9999. By default the grid leaves out under 10⁻⁶ of the posterior. With any other
            prior, the grid follows the posterior.
        seed: The random seed of the methods "draws" and "variational".
        effective_size: For draws, the effective sample size to reach: 20,000 by default.
        quantile: In place of its mean, take this quantile of the reward under the one policy: 0.5
            is the median. Of the other arguments, only `prior` then applies.

    >>> data = BanditData([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])
    >>> [round(end, 3) for end in posterior(data).hpd(0.95)]
    [0.548, 0.725]
    """
    targets = shared_targets([data], contrast)
    if quantile is not None:
        unused = {"contrast": contrast, "grid_size": grid_size, "sub_support": sub_support}
        unused |= {"effective_size": effective_size, "method": None if method == "auto" else method}
        _refuse_unused("a quantile", **unused)
        return posterior_of_a_quantile(QuantileLikelihood(data, quantile), prior)
    if method == "auto":
        method = "grid" if len(targets.names) in DEFAULT_SIDE else "draws"
    if method not in _GRID_METHODS + _DRAW_METHODS:
        raise InputError(
            f"method is {method!r}. Give one of {['auto', *_GRID_METHODS, *_DRAW_METHODS]}."
        )
    if method in _GRID_METHODS:
        _refuse_unused(f"the method {method!r}", effective_size=effective_size)
        return next(
            grid_posteriors(
                [data], contrast, prior, grid_size, method=method, sub_support=sub_support
            )
        )
    _refuse_unused(f"the method {method!r}", grid_size=grid_size, sub_support=sub_support)
    from jaxel.posteriors.sampling.run import draw_posterior

    _require_interior(targets, data)
    _require_values_in_range([data])
    drawn = draw_posterior(
        data._atoms,
        targets,
        prior_on(prior, data, targets),
        corrected=method == "draws",
        seed=check_whole(seed, "seed", least=0),
        effective_size=check_whole(
            20_000 if effective_size is None else effective_size, "effective_size"
        ),
    )
    return _marked(drawn, targets, data)


def posterior_of_a_quantile(likelihood: QuantileLikelihood, prior: Any) -> Any:
    data = likelihood.data
    if any(isinstance(one, AnchoredPrior | str) for one in leaves([prior])):
        raise InputError("The anchored prior is on a mean. For a quantile, give another, or none.")
    name = f"quantile {likelihood.share:g} of {data.names[0]}"
    targets = targets_of(data, None)._replace(names=(name,))
    return quantile_posterior(likelihood, prior_on(prior, data, targets), targets)


def mles(datasets: Sequence[BanditData], contrast: ArrayLike | None = None) -> list[Maximum]:
    """`mle` of each data set. They must share bounds and the reward range."""
    targets = shared_targets(datasets, contrast)
    found = of_each_log(maximum_of, datasets, targets.matrix)
    return [_maximum(targets, *each) for each in zip(*found, strict=True)]


def wilks_intervals(
    datasets: Sequence[BanditData], levels: Sequence[float], contrast: ArrayLike | None = None
) -> Floats:
    """`wilks_interval` of each data set at each level, as (datasets, levels, 2[, targets])."""
    targets = shared_targets(datasets, contrast)
    _require_values_in_range(datasets)
    ends = of_each_log(wilks_ends, datasets, targets.matrix, _drops(levels))
    result = targets.to_user(checked(ends, _WILKS_END))
    return result[..., 0] if len(targets.names) == 1 else result


def grid_posteriors(
    datasets: Sequence[BanditData],
    contrast: ArrayLike | None = None,
    prior: Any = None,
    grid_size: int | None = None,
    *,
    method: str = "grid",
    sub_support: float | None = None,
) -> Iterator[Posterior]:
    """`posterior` of each data set on a grid, in order. Equal data sets share one posterior."""
    settings = _grid_settings(datasets, contrast, prior, grid_size, method, sub_support)
    return _on_grids(datasets, settings)


def _on_grids(datasets: Sequence[BanditData], settings: GridSettings) -> Iterator[Any]:
    firsts, kept = originals(datasets), {}
    last_use = {first: index for index, first in enumerate(firsts)}
    for index, first in enumerate(firsts):
        if first == index:
            built = grid_posterior(datasets[index], settings)
            kept[first] = _marked(built, settings.targets, datasets[index])
        yield kept.pop(first) if last_use[first] == index else kept[first]


def posterior_answers(
    datasets: Sequence[BanditData],
    contrast: ArrayLike | None,
    prior: Any,
    grid: tuple[int, str, float | None],
    levels: Sequence[float] = (),
    questions: Sequence[Sequence[float]] = (),
) -> tuple[list[Any], Floats, Floats]:
    """Each log's HPD intervals at each level, posterior mean, and probability for each question.

    The first two are filled in only if there is one target. `grid` holds `posterior`'s `grid_size`,
    `method` and `sub_support`. A question is a weight for each target and a threshold, and asks for
    P(weighted sum > threshold). With the method "grid", under a flat prior or a `beta_prior` over
    the whole range of one value, the logs are first computed together. A log whose grid fails the
    checks there, and every log in the other cases, is computed on its own.
    """
    settings = _grid_settings(datasets, contrast, prior, *grid)
    targets, count = settings.targets, len(settings.targets.names)
    shares = np.array([check_level(level) for level in levels])
    asked = np.array(questions, dtype=float).reshape(-1, count + 1)
    sets: list[Any] = [None] * len(datasets)
    means, above = np.empty(len(datasets)), np.empty((len(datasets), len(asked)))
    left = np.arange(len(datasets))
    beta = None if settings.prior is None else settings.prior.beta
    if (prior is None or beta is not None) and not settings.exact:
        weights, side = asked[:, :-1], min(settings.side, CELLS_PER_AXIS[count])
        unit = np.column_stack([weights * targets.scale, asked[:, -1] - weights @ targets.offset])
        answers: Any = flat_answers
        setting = settings.drop
        if beta is not None:
            answers = beta_answers
            setting = np.append(beta, sum(map(lgamma, beta)) - lgamma(sum(beta)))
        found = of_each_log(answers, datasets, targets.matrix, setting, shares, unit, side=side)
        # A log whose grid is too coarse is computed again below, unless that would use the same
        # cells and so gain nothing.
        same_cells = beta is None and side == settings.side
        sound = found.ok & ((found.roughness < _SMOOTH[count]) | same_cells)
        left, above = np.flatnonzero(~sound), found.above
        if count == 1:
            pieces = found.hpd[:, :, : np.isfinite(found.hpd).any(axis=(0, 1, 3)).sum()]
            sets, means = list(targets.to_user(pieces)), targets.to_user(found.mean)
    posteriors = _on_grids([datasets[index] for index in left.tolist()], settings)
    for index, post in zip(left, posteriors, strict=True):
        above[index] = [post._probability_above(row[:-1], row[-1]) for row in asked]
        if count == 1:
            sets[index], means[index] = [post.hpd(level).intervals for level in shares], post.mean
    return sets, means, above


def _grid_settings(
    datasets: Sequence[BanditData],
    contrast: ArrayLike | None,
    prior: Any,
    grid_size: int | None,
    method: str,
    sub_support: float | None,
) -> GridSettings:
    targets = shared_targets(datasets, contrast)
    dimensions = len(targets.names)
    if method not in _GRID_METHODS or dimensions not in DEFAULT_SIDE:
        raise InputError(
            f"method is {method!r} for {dimensions} target(s), but a grid takes one of "
            f"{list(_GRID_METHODS)} and at most two targets. Give method='draws', or a contrast."
        )
    first, side = datasets[0], DEFAULT_SIDE[dimensions]
    _require_interior(targets, first)
    _require_values_in_range(datasets)
    if dimensions == 2 and isinstance(first._atoms, Scores):
        # The likelihood of `Scores` can have kinks. If they defeat interpolation, every grid point
        # must be solved, so the default grid is smaller.
        side = CELLS_PER_AXIS[2]
    level = None if sub_support is None else check_level(sub_support, "sub_support")
    return GridSettings(
        targets,
        prior_on(prior, first, targets),
        side if grid_size is None else side_of(grid_size, dimensions),
        method == "exact",
        np.float64(DEFAULT_DROP[dimensions]) if level is None else wilks_drop(level, dimensions),
    )


def _drops(levels: Sequence[float]) -> Floats:
    return np.array([wilks_drop(check_level(level)) for level in levels])


def _maximum(targets: Targets, ends: Floats, height: Floats) -> Maximum:
    low, high = targets.to_user(checked((ends, height), "at the maximum")[0])
    return Maximum(_plain((low + high) / 2), _plain(low), _plain(high), float(height))


def _marked(built: Posterior, targets: Targets, data: BanditData) -> Posterior:
    built._of_values = picks_policies(targets.matrix)
    built._of_costs = built._of_values and data.lower_is_better
    return built


def shared_targets(datasets: Sequence[BanditData], contrast: ArrayLike | None) -> Targets:
    if not len(datasets) or not all(isinstance(data, BanditData) for data in datasets):
        raise InputError(
            "data must be a jaxel.BanditData. Build one from weights and rewards, or take the "
            ".data of a log that was read."
        )
    first = datasets[0]
    for index, data in enumerate(datasets):
        bounds = data.weight_bounds  # simulated logs share one array, which saves comparing
        same = bounds is first.weight_bounds or np.array_equal(bounds, first.weight_bounds)
        if not same or data.reward_range != first.reward_range:
            raise InputError(
                f"Data set {index} differs from the first in its weight bounds or reward range. "
                "Give data sets that share both."
            )
    return targets_of(first, contrast)


def _require_interior(targets: Targets, data: BanditData) -> None:
    fixed = (data.weight_bounds == 1).any(axis=1)
    free = np.column_stack([targets.matrix[:, ~fixed], targets.matrix[:, fixed].sum(axis=1)])
    if np.linalg.matrix_rank(free, tol=1e-12) < len(free):
        raise InputError(
            "Policies whose weight_bounds fix the weight at 1 are all the logging policy and have "
            "the same value, so these targets have no density. Keep one of those policies."
        )


def _require_values_in_range(datasets: Sequence[BanditData]) -> None:
    """Raise if negative weights put a policy's estimate far outside the reward range.

    Such weights cannot be right, and the policy's interval would be too short.
    """
    low, high = datasets[0].reward_range
    signed = datasets if datasets[0]._is_signed else ()  # all data sets have the same bounds
    for one in (data.select(name) for data in signed for name in data.names):
        top = mle(one)
        nearest = np.clip(top.value, low + 1e-9 * (high - low), high - 1e-9 * (high - low))
        if nearest != top.value and top.log_likelihood - log_likelihood(one, nearest) > _REFUTED:
            raise InputError(
                f"The signed weights of {one.names[0]!r} put its value far outside the reward "
                "range, so they cannot be right. For slates, the slots interact or were not drawn "
                "independently: weigh by the probability of the whole slate instead."
            )


def _refuse_unused(case: str, **arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise InputError(f"{name} has no meaning for {case}. Leave it out.")


def _plain(values: Floats) -> Any:
    return values.item() if values.size == 1 else values
