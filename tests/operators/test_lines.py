"""Sums along an axis are found among sparse rows, and multiply as the matrix itself does."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxadmm.linsolve.active_columns import ActiveColumns
from cvxadmm.operators import Sparse, Stacked
from cvxadmm.support.clock import no_tick

P, Q = 90, 130
rng = np.random.default_rng(0)


def along(weights=None):
    return sp.kron(sp.eye(P), np.ones((1, Q)) if weights is None else weights[None])


def across(weights=None):
    return sp.kron(np.ones((1, P)) if weights is None else weights[None], sp.eye(Q))


def spoilt(matrix, field):
    matrix = sp.csr_array(matrix)
    getattr(matrix, field)[-1] += 1
    return matrix


BOTH = sp.vstack([along(), across()])
ROOMY = sp.hstack([along(), sp.csr_array((P, 1))])
CASES = {
    "both ways": (BOTH, 2),
    "weighted": (sp.vstack([across(rng.normal(size=P)), along(rng.normal(size=Q))]), 2),
    "with slacks": (sp.hstack([BOTH, -sp.eye(P + Q)]), 2),
    "after other entries": (sp.hstack([sp.csr_array((P + Q, 7)), BOTH]), 2),
    "twice one way": (sp.vstack([along(), across(), along(rng.normal(size=Q))]), 3),
    "two variables": (sp.block_diag([across(), along()]), 2),
    "a further row": (sp.vstack([BOTH, rng.normal(size=(1, P * Q))]), 3),
    "one other value": (spoilt(along(), "data"), 0),
    "one other column": (spoilt(ROOMY, "indices"), 0),
    "scattered": (sp.random_array((P, P * Q), density=0.02, rng=0), 0),
}


@pytest.mark.parametrize("case", CASES)
def test_products_agree_with_the_matrix(case):
    matrix, count = CASES[case]
    matrix = sp.csr_array(matrix).sorted_indices()
    M, (m, n) = Stacked.of(Sparse(matrix)), matrix.shape
    assert sum(len(grid.sums) for grid in M.grids) == count
    x, y, squares = rng.normal(size=n), rng.normal(size=m), matrix.power(2)
    np.testing.assert_allclose(M.matvec(x), matrix @ x, atol=1e-10)
    np.testing.assert_allclose(M.rmatvec(y), y @ matrix, atol=1e-10)
    np.testing.assert_allclose(M.squared_matvec(x), squares @ x, atol=1e-10)
    np.testing.assert_allclose(M.squared_rmatvec(y), y @ squares, atol=1e-10)


@pytest.mark.parametrize("case", [case for case in CASES if CASES[case][1]])
def test_newtons_equations_are_solved_on_the_grids(case):
    matrix = sp.csr_array(CASES[case][0]).sorted_indices()
    M, (m, n) = Stacked.of(Sparse(matrix)), matrix.shape
    y = rng.normal(size=m)
    weights, e = np.ones(n) + rng.random(n), 1 + rng.random(m)
    solution = ActiveColumns(M, no_tick).solve(weights, e, y, 1e-12)
    image = matrix @ (weights * (solution @ matrix)) + e * solution
    np.testing.assert_allclose(image, y, atol=1e-8)
