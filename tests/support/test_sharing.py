import numpy as np
import pytest

from cvxadmm.support.sharing import LONG, blank, consecutive, shared


def _almost(vector, at, value):
    vector[at] = value
    return vector


@pytest.mark.parametrize("size", [0, 5, LONG])
def test_blank_vectors_are_zero_and_apart(size):
    first, second = blank(size), blank(size, np.intp)
    first += 1.0
    assert first.sum() == size and second.shape == (size,) and not second.any()


def test_ranges_keep_their_values_when_a_longer_one_is_asked_for():
    short, long = consecutive(3, LONG + 3), consecutive(LONG, 4 * LONG)
    assert np.array_equal(short, np.arange(3, LONG + 3))
    assert np.array_equal(long, np.arange(LONG, 4 * LONG))
    assert np.shares_memory(long, shared(np.arange(LONG, 2 * LONG)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.full(LONG, -2.5),
        lambda: _almost(np.full(LONG, -2.5), 7, 1.0),
        lambda: _almost(np.zeros(LONG), [7, 9], [np.nan, np.inf]),
        lambda: _almost(np.arange(LONG), [7, 8], [8, 7]),
        lambda: np.arange(-4, LONG),
        lambda: np.arange(float(LONG)),
    ],
)
def test_sharing_changes_no_value(make):
    np.testing.assert_array_equal(shared(make()), make(), strict=True)
