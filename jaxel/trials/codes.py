"""Find the covariates whose whole numbers are category codes, such as site ids, not quantities."""

from collections.abc import Mapping

import numpy as np

from jaxel._checks import Floats
from jaxel.bandits.data import BanditData
from jaxel.trials.features import Covariate, Features

# A covariate with up to this many distinct values is added as categories untested, if the log has
# at least 20 events or clusters for each value.
_FEW_VALUES = 12
_FAR = 3.5  # the threshold of `_is_rough`, in standard deviations of its statistic


def as_categories(
    covariates: Mapping[str, Covariate], data: BanditData, actions: np.ndarray
) -> dict[str, Covariate]:
    """A categorical copy of each whole-number covariate whose numbers may be category codes.

    A covariate gets one if it has few distinct values. It also gets one if its values predict the
    reward, or whether the commonest action was taken, better than a piecewise linear fit does. It
    gets none if it has under three distinct values, or more than one for every two events.
    """
    found = {}
    for name, covariate in covariates.items():
        known = covariate.words == 0
        if not known.any() or (covariate.numbers[known] % 1).any():
            continue
        # Missing values and category labels are NaN in `numbers`, so they all share one code.
        values, codes = np.unique(covariate.numbers, return_inverse=True)
        values = values[~np.isnan(values)]
        if not 2 < len(values) <= data.events / 2:
            continue
        features = Features({name: covariate}, data.counts / data.events, data._units)
        is_usual = 1.0 * (actions == np.bincount(actions, data.counts).argmax())
        rewards = data.rewards - np.average(data.rewards, weights=data.counts)
        is_rough = (_is_rough(features, codes, each, data) for each in (rewards, is_usual))
        if len(values) <= min(_FEW_VALUES, data._units / 20) or any(is_rough):
            words = np.where(known, codes + 2, 1)
            found[f"{name} as categories"] = Covariate(np.full(len(words), np.nan), words)
    return found


def _is_rough(features: Features, codes: np.ndarray, outcomes: Floats, data: BanditData) -> bool:
    """Whether a covariate's values predict `outcomes` beyond a piecewise linear fit.

    The test is whether rows with the same value, but from different clusters, have correlated
    residuals. `codes` numbers each row's value.
    """
    sizes = np.bincount(codes, data.counts).clip(1e-300)
    first = np.unique(codes, return_index=True)[1]
    design = np.vstack([block for _, block in features.blocks(first)])
    means, roots = np.bincount(codes, data.counts * outcomes) / sizes, np.sqrt(sizes)
    line = design @ np.linalg.lstsq(design * roots[:, None], means * roots)[0]
    errors = outcomes - line[codes]
    sums, squares = (
        np.bincount(codes, data.counts * errors),
        np.bincount(codes, data.counts * errors**2),
    )
    if data.clusters is not None:
        cells, places = np.unique_inverse(data.clusters * len(sizes) + codes)
        squares = np.bincount(cells % len(sizes), np.bincount(places, data.counts * errors) ** 2)
    # For two units with the same value, the product of errors has mean 0 unless the value matters.
    products = ((sums**2 - squares) / sizes).sum()
    return bool(products > _FAR * np.sqrt(2 * ((squares / sizes)[sizes > 1] ** 2).sum()) > 0)
