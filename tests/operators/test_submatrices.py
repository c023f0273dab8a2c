"""Products that skip zeros, and submatrices that keep their kind."""

import numpy as np
import pytest

from cvxadmm.operators import Dense, Kronecker, Stacked


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("share", [0, 0.01, 0.2, 1])
def test_a_large_dense_product_is_the_same_however_sparse_the_vector(order, share):
    rng = np.random.default_rng(0)
    matrix = np.asarray(rng.normal(size=(300, 400)), order=order)
    x, y = (rng.normal(size=n) * (rng.random(n) < share) for n in (400, 300))
    np.testing.assert_allclose(Dense(matrix).matvec(x), matrix @ x, atol=1e-12)
    np.testing.assert_allclose(Dense(matrix).rmatvec(y), y @ matrix, atol=1e-12)
    np.testing.assert_allclose(Dense(matrix).squared_rmatvec(y), y @ matrix**2, atol=1e-11)
    rows, columns = np.array([1, 5, 9]), np.array([0, 7, 399])
    assert np.array_equal(Dense(matrix).take(rows, columns).matrix, matrix[np.ix_(rows, columns)])


@pytest.mark.parametrize("columns, keeps", [([1, 4, 61, 64, 121, 124], True), ([1, 64], False)])
def test_whole_rows_of_a_matrix_variable_leave_a_kronecker_product(columns, keeps):
    whole = Stacked.of(Kronecker(np.random.default_rng(0).normal(size=(50, 60)), 3))
    part = whole.take(None, np.array(columns))
    assert np.array_equal(part.toarray(), whole.toarray()[:, columns])
    assert any(isinstance(piece.operator, Kronecker) for piece in part.pieces) == keeps
