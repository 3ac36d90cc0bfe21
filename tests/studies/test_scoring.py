import numpy as np
import pytest

from jaxel import BanditData, InputError
from jaxel.studies.scoring import score_intervals

NAN = np.nan


def score(ends, truth=0.5):
    return score_intervals("mine", ends, [BanditData([1], [1], (0, 2))], [0.9], truth)


@pytest.mark.parametrize(("truth", "miss"), [(0, 0.1), (0.1, 0), (0.45, 0.15), (0.7, 0), (1, 0.1)])
def test_a_split_region_is_scored_as_its_union(truth, miss):
    scores = score([[[[0.6, 0.9], [NAN, NAN], [0.1, 0.2]]]], truth)
    np.testing.assert_allclose(np.ravel(scores), [0.1, 0.9, 0.4, miss])


@pytest.mark.parametrize(
    "ends",
    [
        [[[NAN, NAN]]],
        [[[0.1, NAN]]],
        [[[0.1, np.inf]]],
        [[[0.6, 0.4]]],
        [[[[0.1, 0.5], [0.4, 0.6]]]],
        [[0.1, 0.2]],
        None,
    ],
)
def test_a_result_that_is_no_interval_is_an_error(ends):
    with pytest.raises(InputError, match="Method 'mine' returned"):
        score(ends)
