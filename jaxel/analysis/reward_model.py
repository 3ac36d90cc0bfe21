"""A cross-fitted model of the reward in a simulated log, for `jaxel.rivals.GaussianDR`."""

import numpy as np

from jaxel._checks import Floats

# The ridge penalty. Features are scaled to unit variance, so it weighs as much as this many rounds.
_PENALTY = 10.0


def predicted_rewards(features: Floats, actions: np.ndarray, rewards: Floats, folds: int) -> Floats:
    """Predict every arm's reward in every round, from a fit that did not see that round's fold.

    One ridge regression is fitted to all the arms together. Each arm then gets its own, which is
    shrunk toward that pooled fit. `features` has the shape (rounds, arms, features), and `rewards`
    are centred on the middle of their range.
    """
    rounds, arms = np.arange(len(actions)), features.shape[1]
    spread = features.std(axis=(0, 1))
    design = (features - features.mean(axis=(0, 1))) / np.where(spread > 1e-12, spread, np.inf)
    design = np.pad(design, ((0, 0), (0, 0), (1, 0)), constant_values=1)
    logged, fold, size = design[rounds, actions], rounds % folds, design.shape[2]

    # Compute the matrix [XᵀX, Xᵀy] for each fold and arm. The fit that predicts one fold uses the
    # sum of those matrices over all the other folds.
    beside = np.column_stack([logged, rewards])
    groups = fold * arms + actions == np.arange(folds * arms)[:, None]
    sums = np.array([logged[rows].T @ beside[rows] for rows in groups])
    sums = sums.reshape(folds, arms, size, size + 1)
    grams, crosses = np.split(sums.sum(axis=0) - sums, [size], axis=-1)

    penalty = _PENALTY * np.eye(size)
    free_level = np.diag([1.0, *[_PENALTY] * (size - 1)])
    pooled = np.linalg.solve(grams.sum(axis=1) + free_level, crosses.sum(axis=1))[:, None]
    slopes = np.linalg.solve(grams + penalty, crosses + penalty @ pooled)[..., 0]
    return np.einsum("raf,raf->ra", design, slopes[fold])
