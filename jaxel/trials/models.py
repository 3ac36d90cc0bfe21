"""Cross-fitted models: each row is predicted by a model that was trained on the other folds.

The features' scaling, and the mean and range of the rewards, do come from all the rows.

The default models go through the rows a block at a time, and fit all the folds at once.
scikit-learn would need the whole matrix of features and a copy for each fit, so it is imported only
for a user's estimator.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError, SolverError
from jaxel.trials.features import BEND, INDICATOR, INTERCEPT, LINEAR, Features

FOLDS = 5
# The reward model's ridge penalties to try, as (on linear terms, on hinge terms), from a flexible
# fit to a constant one. They are on the scale of a mean squared error.
_PENALTIES = (
    *((1e-6, bend) for bend in (1e-5, 1e-3, 1e-2, 1e-1, 1e6)),
    *((0.03, 0.03), (0.1, 1e6), (1, 1e6), (1e6, 1e6)),
)
# The propensity model's ridge penalties on the intercept, linear terms, hinge terms and indicators.
# They are on the scale of a log-likelihood summed over independent units, so the linear terms are
# hardly shrunk.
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
    # Optimise in a basis in which the loss has a curvature of about 1 in every direction, so that
    # L-BFGS needs few passes over the rows.
    basis = np.linalg.inv(np.linalg.cholesky(gram / actions + np.diag(penalty))).T

    def loss(flat: Floats) -> tuple[float, Floats]:
        """The folds' summed penalised loss, and its gradient, from one pass over the rows."""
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
    """Check a user's model, and return it ready to fit, or None if there is none.

    `given` is an estimator, or the name of one of scikit-learn's. It needs `fit`, and `predict` for
    rewards or `predict_proba` for propensities.
    """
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

        # Cloning discards any earlier fit, which may have seen the rows that are to be predicted.
        given = clone(given)
        unseeded = [
            key
            for key, value in given.get_params().items()
            if key.endswith("random_state") and value is None
        ]
        given.set_params(**dict.fromkeys(unseeded, 0))
        # The model must predict means. A clusterer, or a classifier with no `predict_proba`,
        # predicts only labels.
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
    """XᵀX and Xᵀy over each fold's `chosen` rows, weighting a row by its share of all events."""
    size, shares = len(sample.features.kinds), sample.counts / sample.counts.sum()
    grams, crosses = np.zeros((FOLDS, size, size)), np.zeros((FOLDS, size))
    for fold in range(FOLDS):
        for rows, x in sample.features.blocks(np.flatnonzero(chosen & (sample.folds == fold))):
            weighted = x.T * shares[rows]
            grams[fold] += weighted @ x
            crosses[fold] += weighted @ targets[rows]
    return grams, crosses


def _ridge(sample: TrainingRows, targets: Floats, chosen: np.ndarray, prior: Floats) -> Floats:
    """Ridge coefficients for each fold, fitted to the `chosen` rows of the other folds.

    They are shrunk toward that fold's row of `prior`, by a penalty that cross-validation chooses.
    """
    grams, crosses = _sums(sample, targets, chosen)
    # Entry (k, l) of `gram`, `cross` and `fit` leaves out the folds k and l. Entry (k, k) is the
    # fit for fold k. The entries with l ≠ k, each tested on its fold l, choose the penalty for k.
    single, share = np.eye(FOLDS), grams[:, 0, 0].sum()
    kept = (1 - single[:, None]) * (1 - single)
    gram, cross = np.tensordot(kept, grams, 1), np.tensordot(kept, crosses, 1)
    fits, losses = [], []
    for line, bend in _PENALTIES:
        by_kind = {INTERCEPT: 1 / sample.units, LINEAR: line * share, BEND: bend * share}
        # An indicator's penalty weighs as much as a fixed number of observed units, so the effects
        # of rare categories shrink most.
        by_kind[INDICATOR] = (0.1 + 100 * line) / sample.units
        penalty = np.array([by_kind[kind] + 1e-9 for kind in sample.features.kinds.tolist()])
        right = cross + penalty * prior[:, None]
        fit = np.linalg.solve(gram + np.diag(penalty), right[..., None])[..., 0]
        errors = (((grams @ fit[..., None])[..., 0] - 2 * crosses) * fit).sum(axis=-1)
        losses.append((errors * (1 - single)).sum(axis=1))
        fits.append(np.diagonal(fit).T)
    return np.array(fits)[np.argmin(losses, axis=0), np.arange(FOLDS)]


def _held_out(sample: TrainingRows, slopes: Floats) -> Floats:
    """Predict each row with its own fold's coefficients, which were fitted without that fold.

    `slopes` has the shape (folds, features, outputs), and the result (rows, outputs).
    """
    found = np.empty((len(sample.folds), slopes.shape[-1]))
    for fold in range(FOLDS):
        for rows, x in sample.features.blocks(np.flatnonzero(sample.folds == fold)):
            found[rows] = x @ slopes[fold]
    return found


def _by_estimator(
    sample: TrainingRows, targets: Any, groups: list[np.ndarray], estimator: Any, role: str
) -> Floats:
    """Cross-fit the user's estimator to each group of rows, and predict every row from each fit.

    The result has the shape (groups, rows, outputs). It is NaN where a group had no rows to fit.
    """
    plain = sample.features.kinds != BEND
    plain[0] = not plain[1:].any()
    x = np.vstack([block[:, plain] for _, block in sample.features.blocks()])
    outputs = targets.max() + 1 if role == "propensity" else 1
    found = np.full((len(groups), len(x), outputs), np.nan)
    # A random forest's draws depend on the order of the rows, so sort them by content. Then shuffle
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
        # A classifier refuses a constant target, so in that case predict the constant with no fit.
        if np.ptp(y):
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
        # With no weights to pass, repeat each row by its count. Counts that are fractional, or
        # whose total is too large, are scaled and rounded to keep their proportions.
        size = np.clip(counts.sum(), np.count_nonzero(counts), max(len(y), _MOST_COPIES))
        ends = np.round(counts.cumsum() * (size / counts.sum())).astype(int)
        rows = np.repeat(np.arange(len(y)), np.diff(ends, prepend=0))
        model.fit(x[rows], y[rows])
        return model
    # scikit-learn's metadata routing would refuse a pipeline's `step__sample_weight` keywords.
    with config_context(enable_metadata_routing=False):
        model.fit(x, y, **dict.fromkeys(keywords, counts))
    return model


def _weight_keywords(model: Any) -> list[str]:
    """The keywords by which `model.fit` takes sample weights.

    The list is empty if the model, or a pipeline's last step, takes no weights.
    """
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(model, Pipeline):
        steps = [[f"{name}__{key}" for key in _weight_keywords(step)] for name, step in model.steps]
        return [key for keys in steps for key in keys] if steps[-1] else []
    return ["sample_weight"] if has_fit_parameter(model, "sample_weight") else []
