"""A sparse matrix that comes by columns is used where it lies."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxadmm
from cvxadmm.operators import Dense, Piece, Stacked, stacked

rng = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def few_are_many(monkeypatch):
    monkeypatch.setattr(stacked, "MANY_ENTRIES", 10)


def triplets():
    matrix = (rng.normal(size=(70, 60)) * (rng.random((70, 60)) < 0.2)).T
    matrix[[0, 7, -1]] = 0.0
    columns, rows = matrix.nonzero()
    return matrix[columns, rows], rows, columns


def test_it_is_the_same_map_as_the_dense_one():
    values, rows, columns = entries = triplets()
    expected, block = np.zeros((70, 60)), rng.normal(size=(50, 50))
    expected[rows, columns] = values
    sparse = Stacked.assemble((70, 60), [entries])
    assert isinstance(sparse, stacked.ByColumns)
    x, y = rng.normal(size=60), rng.normal(size=70)
    np.testing.assert_allclose(sparse.squared_matvec(x), expected**2 @ x, atol=1e-12)
    np.testing.assert_allclose(sparse.squared_rmatvec(y), y @ expected**2, atol=1e-12)
    np.testing.assert_array_equal(sparse.row_counts(), np.count_nonzero(expected, axis=1))
    np.testing.assert_array_equal(sparse.column_counts(), np.count_nonzero(expected, axis=0))
    A = Stacked.assemble((70, 60), [entries], [Piece(Dense(block), np.arange(50), np.arange(50))])
    expected[:50, :50] += block
    i, j = rng.permutation(70)[:30], rng.permutation(60)[:25]
    for ours, theirs in [
        (A, expected),
        (A.T, expected.T),
        (A.take(i, j), expected[i][:, j]),
        (A.take(i), expected[i]),
        (A.take(None, j), expected[:, j]),
        (A.scaled(y, x), y[:, None] * expected * x),
    ]:
        m, n = theirs.shape
        np.testing.assert_allclose(ours.toarray(), theirs, atol=1e-12)
        np.testing.assert_allclose(ours.matvec(y[:n]), theirs @ y[:n], atol=1e-12)
        np.testing.assert_allclose(ours.rmatvec(y[:m]), y[:m] @ theirs, atol=1e-12)


@pytest.mark.parametrize("flaw", ["zero", "repeat", "order"])
def test_triplets_that_are_not_clean_are_compressed(flaw):
    values, rows, columns = triplets()
    if flaw == "zero":
        values[-1] = 0.0
    elif flaw == "repeat":
        rows[-1] = rows[-2]
    else:
        columns[-1] = 0
    A = Stacked.assemble((70, 60), [(values, rows, columns)])
    expected = sp.coo_array((values, (rows, columns)), shape=(70, 60)).toarray()
    assert A.stored == np.count_nonzero(expected)
    np.testing.assert_allclose(A.toarray(), expected)


@pytest.mark.parametrize("scale", [1.0, -2.0, np.linspace(1, 2, 4000)])
def test_a_solve_leaves_the_users_matrix_as_it_was(scale):
    A = sp.random_array((2000, 4000), density=0.004, format="csc", rng=0)
    x, z, before = cp.Variable(4000), cp.Variable(), A.copy()
    truth = rng.normal(size=4000) * (rng.random(4000) < 0.01)
    rules = [A @ cp.multiply(scale, x) == A @ (scale * truth)]
    problem = cp.Problem(cp.Minimize(cp.abs(z) + cp.norm1(x)), rules)
    assert isinstance(cvxadmm.decompose(problem).model.A, stacked.ByColumns)
    problem.solve(method="sgs-admm")
    np.testing.assert_allclose(x.value, truth, atol=1e-2)
    assert not (before != A).nnz
