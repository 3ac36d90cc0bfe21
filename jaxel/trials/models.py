"""Cross-fitted models: no row's prediction comes from a fit that saw its fold.

The default models pass over blocks of rows and serve all the folds at once. scikit-learn would need
the whole matrix of features and a copy for each fit, so it is imported only for a user's estimator.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError, SolverError
from jaxel.trials.features import BEND, INDICATOR, INTERCEPT, LINEAR, Features

FOLDS = 5
# The ridge penalties to try, as (on lines, on bends), from a flexible fit to a constant one. They
# are on the scale of a mean squared error.
_PENALTIES = (
    *((1e-6, bend) for bend in (1e-5, 1e-3, 1e-2, 1e-1, 1e6)),
    *((0.03, 0.03), (0.1, 1e6), (1, 1e6), (1e6, 1e6)),
)
# The propensity model's penalties on the intercept, lines, bends and indicators, against a
# log-likelihood summed over units. Lines are hardly shrunk.
_LOGIT_PENALTIES = np.array([0.01, 0.2, 30, 1])
_MOST_COPIES = 100_000  # the cap on repeating rows for an estimator that takes no weights


class TrainingRows(NamedTuple):
    """The rows that models are fitted to."""

    features: Features
    folds: np.ndarray
    actions: np.ndarray  # counted from 0
    counts: Floats
    units: float


def fit_rewards(sample: TrainingRows, rewards: Floats, actions: int, estimator: Any) -> Floats:
    """Predicted rewards, as (rows, actions + 1). The last column ignores the action."""
    groups = [*(sample.actions == action for action in range(actions)), np.ones(len(rewards), bool)]
    if estimator is not None:
        found = _by_estimator(sample, rewards, groups, estimator, "reward")[..., 0].T
        return np.where(np.isnan(found), found[:, -1:], found).clip(rewards.min(), rewards.max())
    level = np.average(rewards, weights=sample.counts)
    origin = np.zeros((FOLDS, len(sample.features.kinds)))
    pooled = _ridge(sample, rewards - level, groups[-1], origin)
    fits = [*(_ridge(sample, rewards - level, rows, pooled) for rows in groups[:-1]), pooled]
    return (level + _held_out(sample, np.stack(fits, -1))).clip(rewards.min(), rewards.max())


def fit_propensities(sample: TrainingRows, actions: int, estimator: Any) -> Floats:
    """Fitted propensities, as (rows, actions). The default model is a multinomial logit."""
    from scipy.optimize import minimize
    from scipy.special import log_softmax, softmax

    everything = np.ones(len(sample.folds), bool)
    if estimator is not None:
        return _by_estimator(sample, sample.actions, [everything], estimator, "propensity")[0]
    shares, features = sample.counts / sample.counts.sum(), sample.features
    penalty = _LOGIT_PENALTIES[features.kinds] / sample.units
    gram = _sums(sample, shares, everything)[0].sum(axis=0)
    # In this basis the curvature is about 1 in every direction, so few passes are needed.
    basis = np.linalg.inv(np.linalg.cholesky(gram / actions + np.diag(penalty))).T

    def loss(flat: Floats) -> tuple[float, Floats]:
        """All the folds' fits at once: their losses add, and one pass serves them all."""
        slopes = basis @ flat.reshape(len(basis), -1)
        gradient = penalty[:, None] * slopes
        total = (gradient * slopes).sum() / 2
        for rows, x in features.blocks():
            logs = log_softmax((slopes.T @ x.T).reshape(FOLDS, actions, -1), axis=1)
            taken = sample.actions[rows] == np.arange(actions)[:, None]
            weights = shares[rows] * (sample.folds[rows] != np.arange(FOLDS)[:, None, None])
            total -= (weights * taken * logs).sum()
            gradient += ((weights * (np.exp(logs) - taken)).reshape(-1, len(rows)) @ x).T
        return total, (basis.T @ gradient).ravel()

    start, limits = np.zeros(len(basis) * FOLDS * actions), {"gtol": 1e-6, "ftol": 1e-13}
    fit = minimize(loss, start, jac=True, method="L-BFGS-B", options=limits | {"maxfun": 1000})
    if not abs(fit.jac).max() < 1e-3:
        raise SolverError("The fit of the propensities did not settle. Give fewer covariates.")
    slopes = (basis @ fit.x.reshape(len(basis), -1)).reshape(-1, FOLDS, actions)
    return softmax(_held_out(sample, slopes.swapaxes(0, 1)), axis=1)


def checked_estimator(given: Any, flag: str) -> Any:
    """None, an object with `fit` and `predict`, or the name of one of scikit-learn's."""
    if isinstance(given, str):
        from sklearn.utils import all_estimators

        known = dict(all_estimators())
        try:
            given = known[given.rpartition(".")[2]]()
        except (KeyError, TypeError):
            given = str(given)
    if given is None:
        return None
    needs = ("fit", "predict_proba" if "propensity" in flag else "predict")
    is_usable = not isinstance(given, type) and all(hasattr(given, name) for name in needs)
    if is_usable and hasattr(given, "__sklearn_tags__"):
        from sklearn.base import clone, is_classifier, is_regressor

        # A clone has forgotten any fit, which could have seen the rows that it is to predict.
        given = clone(given)
        unseeded = [
            key
            for key, value in given.get_params().items()
            if key.endswith("random_state") and value is None
        ]
        given.set_params(**dict.fromkeys(unseeded, 0))
        # The labels that a clusterer or a bare classifier predicts are no means.
        is_usable = is_regressor(given) or (
            is_classifier(given) and hasattr(given, "predict_proba")
        )
    if is_usable:
        return given
    raise InputError(
        f"{flag} is {given!r}. Give a scikit-learn estimator that predicts means, or its name, "
        f"such as HistGradientBoosting{'Classifier' if 'propensity' in flag else 'Regressor'}."
    )


def _sums(sample: TrainingRows, targets: Floats, chosen: np.ndarray) -> tuple[Floats, Floats]:
    """XᵀX and Xᵀy of each fold's `chosen` rows, as shares of all the events."""
    size, shares = len(sample.features.kinds), sample.counts / sample.counts.sum()
    grams, crosses = np.zeros((FOLDS, size, size)), np.zeros((FOLDS, size))
    for fold in range(FOLDS):
        for rows, x in sample.features.blocks(np.flatnonzero(chosen & (sample.folds == fold))):
            weighted = x.T * shares[rows]
            grams[fold] += weighted @ x
            crosses[fold] += weighted @ targets[rows]
    return grams, crosses


def _ridge(sample: TrainingRows, targets: Floats, chosen: np.ndarray, prior: Floats) -> Floats:
    """Each fold's coefficients, shrunk toward its `prior` by a cross-validated penalty."""
    grams, crosses = _sums(sample, targets, chosen)
    # Entry (k, l) leaves out the folds k and l. Those with l ≠ k choose the penalty for k.
    single, share = np.eye(FOLDS), grams[:, 0, 0].sum()
    kept = (1 - single[:, None]) * (1 - single)
    gram, cross = np.tensordot(kept, grams, 1), np.tensordot(kept, crosses, 1)
    fits, losses = [], []
    for line, bend in _PENALTIES:
        by_kind = {INTERCEPT: 1 / sample.units, LINEAR: line * share, BEND: bend * share}
        by_kind[INDICATOR] = (0.1 + 100 * line) / sample.units  # a rare word is shrunk the most
        penalty = np.array([by_kind[kind] + 1e-9 for kind in sample.features.kinds.tolist()])
        right = cross + penalty * prior[:, None]
        fit = np.linalg.solve(gram + np.diag(penalty), right[..., None])[..., 0]
        errors = (((grams @ fit[..., None])[..., 0] - 2 * crosses) * fit).sum(axis=-1)
        losses.append((errors * (1 - single)).sum(axis=1))
        fits.append(np.diagonal(fit).T)
    return np.array(fits)[np.argmin(losses, axis=0), np.arange(FOLDS)]


def _held_out(sample: TrainingRows, slopes: Floats) -> Floats:
    """Each row's features times its fold's (features, outputs)."""
    found = np.empty((len(sample.folds), slopes.shape[-1]))
    for fold in range(FOLDS):
        for rows, x in sample.features.blocks(np.flatnonzero(sample.folds == fold)):
            found[rows] = x @ slopes[fold]
    return found


def _by_estimator(
    sample: TrainingRows, targets: Any, groups: list[np.ndarray], estimator: Any, role: str
) -> Floats:
    """Predictions (groups, rows, outputs) from a fit to each group. NaN if it had no rows."""
    plain = sample.features.kinds != BEND
    plain[0] = not plain[1:].any()
    x = np.vstack([block[:, plain] for _, block in sample.features.blocks()])
    outputs = targets.max() + 1 if role == "propensity" else 1
    found = np.full((len(groups), len(x), outputs), np.nan)
    # A forest's random draws depend on the order of the rows, so sort them by content. Then shuffle
    # them, since sorted rows would mislead an estimator that makes folds of its own.
    order = np.lexsort([sample.counts, targets, *x.T])
    order = np.random.default_rng(0).permutation(order)
    for place, chosen in zip(found, groups, strict=True):
        for fold in np.unique(sample.folds):
            test = sample.folds == fold
            if len(train := order[(chosen & ~test)[order]]):
                fields = x[train], targets[train], sample.counts[train]
                place[test] = _predicted(estimator, *fields, x[test], outputs, role)
    return found


def _predicted(
    estimator: Any, x: Floats, y: Any, counts: Floats, new: Floats, outputs: int, role: str
) -> Floats:
    try:
        classes, chances = y[:1], np.ones((len(new), 1))
        if np.ptp(y):  # else a classifier would refuse
            model = _fitted(estimator, x, y, counts)
            if hasattr(model, "predict_proba"):
                classes, chances = np.asarray(model.classes_), model.predict_proba(new)
            else:
                classes, chances = np.ones(1), np.reshape(model.predict(new), (len(new), 1))
        coding = (
            classes[:, None] == np.arange(outputs) if role == "propensity" else classes[:, None]
        )
        if not np.isfinite(found := chances @ coding).all():
            raise ValueError("it predicted a number that is not finite")
    except Exception as error:
        raise InputError(
            f"The {role} model failed on a fold of {len(y):,} rows: {error}. Give another "
            f"--{role}-model, or leave it out."
        ) from error
    return found


def _fitted(estimator: Any, x: Floats, y: Any, counts: Floats) -> Any:
    """A fresh copy of the estimator, fitted with each row counted as often as it occurred."""
    from sklearn import clone, config_context

    model = clone(estimator, safe=False)  # an object that is not scikit-learn's is deep-copied
    keywords = _weight_keywords(model) if (counts != 1).any() else []
    if not keywords:
        # Whole counts become that many copies. Others, and too many, keep their proportions.
        size = np.clip(counts.sum(), np.count_nonzero(counts), max(len(y), _MOST_COPIES))
        ends = np.round(counts.cumsum() * (size / counts.sum())).astype(int)
        rows = np.repeat(np.arange(len(y)), np.diff(ends, prepend=0))
        model.fit(x[rows], y[rows])
        return model
    with config_context(enable_metadata_routing=False):  # routing refuses a step's own keyword
        model.fit(x, y, **dict.fromkeys(keywords, counts))
    return model


def _weight_keywords(model: Any) -> list[str]:
    """The keywords by which `fit` takes weights. There are none if the predictor takes none."""
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(model, Pipeline):
        steps = [[f"{name}__{key}" for key in _weight_keywords(step)] for name, step in model.steps]
        return [key for keys in steps for key in keys] if steps[-1] else []
    return ["sample_weight"] if has_fit_parameter(model, "sample_weight") else []
