"""The affine walk, against CVXPY's own evaluation."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from conic_reference import since_1_9
from scipy.sparse.linalg import spsolve

from cvxadmm.decomposer import decompose
from cvxadmm.operators import Dense, Kronecker

pytestmark = pytest.mark.filterwarnings("ignore")
rng = np.random.default_rng(0)
normal = rng.standard_normal
A, B, S, W = normal((70, 60)), normal((55, 52)), normal((60, 60)), normal((60, 70))
x, z, t = cp.Variable(60), cp.Variable(60), cp.Variable()
X, Y, T = cp.Variable((60, 55)), cp.Variable((4, 4)), cp.Variable((2, 3, 4))
column, long = cp.Variable((60, 1)), cp.Variable(130)
labels, mask = np.sign(normal(70)), rng.random(70) < 0.8


def assert_rows_match(expression):
    """The rows of `expression == 0` give its value, once the auxiliary entries are filled in."""
    problem = cp.Problem(cp.Minimize(0), [expression == 0])
    model, point = decompose(problem).model, []
    for variable in problem.variables():
        variable.value = normal(variable.shape)
        point.append(np.ravel(variable.value, order="F"))
    point, m = np.concatenate(point), expression.size
    if model.size > point.size:
        rows = model.A.tosparse()[m:]
        rest = model.b[m:] - rows[:, : point.size] @ point
        point = np.append(point, spsolve(rows[:, point.size :].tocsc(), rest))
    expected = expression.value
    expected = np.ravel(expected.toarray() if sp.issparse(expected) else expected, order="F")
    error = (model.A.matvec(point) - model.b)[:m] - expected
    assert np.abs(error).max() <= 1e-10 * (1 + np.abs(expected).max())
    return model


DENSE = {
    "product": lambda: A @ x - 1,
    "row vector": lambda: x @ A.T,
    "column vector": lambda: A @ column,
    "transposed column": lambda: column.T @ A.T,
    "constant transposed": lambda: cp.Constant(W).T @ x,
    "mask": lambda: (A @ x)[mask],
    "reversed": lambda: (A @ x + labels)[::-1],
    "hstack": lambda: cp.hstack([A @ x, t, S @ z]),
    "vstack": lambda: cp.vstack([A @ x, 2 * (A @ z)]),
    "intercept": lambda: cp.multiply(labels, A @ x + t) / 3,
    "indexed": lambda: A @ long[rng.permutation(130)[:60]],
    "column of a matrix": lambda: A @ X[:, 3],
    "column of a product": lambda: (A @ X)[:, 3],
    "row of a product": lambda: (X @ B)[3],
    "scaled": lambda: A @ (cp.multiply(normal(60), x) + 1),
    "difference": lambda: A @ (x - z),
    "stacked argument": lambda: A @ cp.hstack([x[:59], 1.0]),
    "neighbours": lambda: A[:, 1:] @ cp.diff(x),
    "two products": lambda: W @ (A @ x + 1),
    "differences outside": lambda: np.diff(np.eye(70), axis=0) @ (A @ x),
    "sparse outside": lambda: sp.eye_array(70, k=1) @ (A @ x),
}
KRONECKER = {
    "left": lambda: A @ X,
    "right": lambda: (X + 1) @ B,
    "both": lambda: A @ X @ B,
    "both, inner first": lambda: A @ ((2 * X - 1) @ B),
    "transposed": lambda: (A @ X).T,
    "of a transpose": lambda: X.T @ A.T,
    "block": lambda: cp.multiply(normal((70, 55)), A @ X)[60:2:-1, 3:40],
    "block, right": lambda: (X @ B)[5:, ::2],
    "block, both": lambda: (A @ X @ B)[5:, ::2],
}
OTHER = {
    "scattered": lambda: (A @ X)[rng.random((70, 55)) < 0.01],
    "mostly kept": lambda: (A @ X)[rng.random((70, 55)) < 0.9],
    "diagonal of a product": lambda: cp.diag((X @ B)[:52]),
    "diagonal, both": lambda: cp.diag(A[:20, :15] @ X[:15, :15] @ B[:15, :20]),
    "sum of a product": lambda: cp.sum(A @ X, axis=0),
    "trace": lambda: cp.trace(S @ X[:, :1] @ np.ones((1, 60)) + 1),
    "inner product": lambda: labels @ (A @ x),
    "centred": lambda: long - cp.sum(long) / 130,
    "broadcast product": lambda: cp.reshape(A @ x, (70, 1), order="F") + np.zeros((1, 9)) + 1,
    "repeated rows": lambda: (A @ x)[rng.integers(70, size=300)],
    "repeated entries": lambda: A @ x[rng.integers(60, size=60)],
    "shifted twice": lambda: (A @ X + 1) @ B,
    "identity": lambda: np.eye(60) @ X,
    "small": lambda: normal((3, 4)) @ Y @ normal((4, 2)),
    "sparse": lambda: sp.random_array((9, 60), density=0.2, rng=1) @ X @ sp.eye_array(55, k=2),
    "C order": lambda: cp.reshape(T, (6, 4), order="C"),
    "axes": lambda: cp.transpose(T, (1, 2, 0))[::-1, 1],
    "new axis": lambda: x[:, None] + z[None, :4],
    "fancy": lambda: Y[[0, 0, 3], [1, 1, 2]],
    "sum over axes": lambda: cp.sum(T, axis=(0, 2), keepdims=True),
    "sum over the last": lambda: cp.sum(T, axis=-1),
    "batched": lambda: normal((2, 5, 3)) @ T @ normal((4, 2)),
    "batched vector": lambda: since_1_9(lambda: T @ normal(4)),
    "broadcast": lambda: T + Y[0] + cp.multiply(normal((2, 3, 1)), Y[1:]),
    "concatenate": lambda: cp.concatenate([T, np.ones((2, 1, 4)), 2 * T], axis=1),
    "bmat": lambda: cp.bmat([[Y, np.eye(4)], [Y.T, -Y]]),
    "diag": lambda: cp.diag(x[:3] + 1, 1) + cp.diag(cp.diag(Y)) + cp.diag(cp.diag(Y, -1), -1),
    "upper_tri": lambda: cp.vec(cp.upper_tri(Y), order="F"),
    "kron": lambda: cp.kron(normal((2, 3)), Y[:3] + 1),
    "kron, right": lambda: cp.kron(Y[:3], normal((2, 3))),
    "convolve": lambda: cp.convolve(normal(5), x + 1),
    "short cumsum": lambda: cp.cumsum(T + 1, axis=1),
    "long cumsum": lambda: cp.cumsum(X + 1, axis=1),
    "cumsum of a product": lambda: cp.cumsum(A @ x),
    "outer": lambda: cp.outer(labels, x),
    "einsum": lambda: cp.einsum("ij,kij->k", normal((3, 4)), T),
    "powers 0 and 1": lambda: cp.power(x, 1) + cp.power(z, 0),
}


@pytest.mark.parametrize("name", DENSE)
def test_dense_data_stays_dense(name):
    model = assert_rows_match(DENSE[name]())
    assert model.A.pieces and all(isinstance(p.operator, Dense) for p in model.A.pieces)
    assert model.A.data.size <= 100 and not any(part.auxiliary for part in model.parts)


@pytest.mark.parametrize("name", KRONECKER)
def test_matrix_products_stay_kronecker(name):
    model = assert_rows_match(KRONECKER[name]())
    assert [type(piece.operator) for piece in model.A.pieces] == [Kronecker]
    assert not any(part.auxiliary for part in model.parts)


@pytest.mark.parametrize("name", OTHER)
def test_every_affine_atom(name):
    assert_rows_match(OTHER[name]())


@pytest.mark.parametrize("name", [*DENSE, *KRONECKER, *OTHER])
def test_linear_objectives(name):
    expression = (DENSE | KRONECKER | OTHER)[name]()
    cost = cp.sum(cp.multiply(normal(expression.shape), expression))
    problem = cp.Problem(cp.Maximize(cost))
    model = decompose(problem).model
    for variable in problem.variables():
        variable.value = normal(variable.shape)
    point = np.concatenate([np.ravel(v.value, order="F") for v in problem.variables()])
    if model.size > point.size:
        rows = model.A.tosparse()
        rest = model.b - rows[:, : point.size] @ point
        point = np.append(point, spsolve(rows[:, point.size :].tocsc(), rest))
    assert model.objective(point) == pytest.approx(-cost.value, rel=1e-9)


def test_mostly_zero_matrices_go_sparse():
    for matrix in (np.eye(60), np.diff(np.eye(60), axis=0)):
        model = assert_rows_match(matrix @ x)
        assert not model.A.pieces and model.A.data.size == np.count_nonzero(matrix)


def test_large_data_is_not_copied():
    data, w = cp.Constant(normal((1000, 1500))), cp.Variable(1500)
    signs = np.sign(normal(1000))
    cost = (
        cp.sum(cp.pos(1 - sp.diags_array(signs) @ (data @ w + t)))
        + cp.norm1(cp.multiply(signs, data @ w))
        + cp.sum_squares(data @ w) / 3
    )
    problem = cp.Problem(cp.Minimize(cost + cp.sum(data @ w)), [data @ w <= 1, data @ w >= -1])
    decompose(problem)  # so that loading compiled code is not counted
    tracemalloc.start()
    model = decompose(problem).model
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.value.nbytes / 4
    assert all(p.operator.matrix is data.value for p in model.A.pieces + model.C.pieces)


@pytest.mark.parametrize("seed", range(40))
def test_random_chains_of_affine_atoms(seed):
    draw = np.random.default_rng(seed)
    sizes = [1, 3, 55, 64]
    e = cp.Variable(tuple(int(k) for k in draw.choice(sizes, 2)))
    for _ in range(5):
        m, n = e.shape
        k = int(draw.choice(sizes))
        e = [
            lambda e, m, n, k: draw.standard_normal((k, m)) @ e,
            lambda e, m, n, k: e @ draw.standard_normal((n, k)),
            lambda e, m, n, k: sp.random_array((k, m), density=0.1, rng=draw) @ e,
            lambda e, m, n, k: e.T,
            lambda e, m, n, k: e + cp.Variable((m, 1)) - draw.standard_normal((m, n)),
            lambda e, m, n, k: e - cp.Variable((m, n)),
            lambda e, m, n, k: cp.multiply(draw.standard_normal((m, n)), e),
            lambda e, m, n, k: e[draw.integers(m, size=k), :],
            lambda e, m, n, k: e[:, n // 2 :],
            lambda e, m, n, k: cp.vstack([e, -2 * e])[::2],
            lambda e, m, n, k: cp.sum(e, axis=k % 2, keepdims=True),
        ][draw.integers(11)](e, m, n, k)
    assert_rows_match(e)
