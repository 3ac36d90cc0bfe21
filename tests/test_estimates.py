import copy
import operator
import pickle

import numpy as np
import pytest

from jaxel.posteriors.averages import with_error

VALUES = np.array([[3.0, 1.0], [4.0, 2.0]])


def estimates():
    return with_error(VALUES.copy(), VALUES / 10)


@pytest.mark.parametrize(
    "derive",
    [
        lambda array: array.copy(),
        copy.copy,
        copy.deepcopy,
        lambda array: pickle.loads(pickle.dumps(array.copy())),
        lambda array: array[:, ::-1],
        lambda array: array[0][array[0].argsort()],
        lambda array: array.copy()[1, 0],
    ],
)
def test_copies_and_indexing_keep_the_error(derive):
    found = derive(estimates())
    np.testing.assert_array_equal(found.standard_error, np.asarray(found) / 10)


@pytest.mark.parametrize(
    "change",
    [
        lambda array: array.sort(),
        lambda array: array[0].sort(),
        lambda array: array.partition(0),
        lambda array: array.fill(1),
        lambda array: operator.setitem(array, (0, 0), 9),
        lambda array: operator.imul(array, 2),
        lambda array: np.sort(array),
        lambda array: np.roll(array, 1),
        lambda array: array.T,
        lambda array: array.ravel(),
    ],
)
def test_moved_or_changed_values_have_none(change):
    array = estimates()
    found = array if (result := change(array)) is None else result
    assert not hasattr(found, "standard_error")
    assert not hasattr(found[0], "standard_error")
