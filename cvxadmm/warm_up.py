"""Compile every loop ahead of time, by solving a small model of each kind.

A test names any compiled loop that `KINDS` does not reach.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxadmm.decomposer.assembly.boxes import LONG_FORM
from cvxadmm.linsolve.ldl.factorisation import SMALL
from cvxadmm.support.arrays import Array
from cvxadmm.support.quiet import quietly

#: Enough for a run to measure, adapt and accelerate. The answers are not wanted.
ITERATIONS = 60


def _solve(cost: cp.Expression, *constraints: cp.Constraint, **options: object) -> None:
    options = {"method": "sgs-admm", "max_iter": ITERATIONS, **options}
    cp.Problem(cp.Minimize(cost), list(constraints)).solve(**options)


def _dense(*shape: int) -> Array:
    return np.random.default_rng(shape).standard_normal(shape)


def _scattered(rows: int, columns: int) -> sp.csr_array:
    """Sparse, with factors that fill in."""
    return sp.random_array((rows, columns), density=5 / columns, format="csr", rng=0)


def dense_regressions() -> None:
    A, x, weight = _dense(40, 400), cp.Variable(400), cp.Parameter(nonneg=True)
    for data in (A, np.asfortranarray(A)):
        cost = cp.sum_squares(data @ x - _dense(40)) + weight * cp.norm1(x)
        path = cp.Problem(cp.Minimize(cost))
        for weight.value in (20.0, 19.0):
            path.solve(method="sgs-admm")


def large_fits() -> None:
    A, x, w = _dense(100, 2000), cp.Variable(2000), cp.Variable(100)
    for data in (A, np.asfortranarray(A)):
        _solve(cp.sum(cp.huber(data @ x - 3 * A[:, :3].sum(axis=1))) + 60 * cp.norm1(x))
    for loss in (cp.huber, cp.pos):
        _solve(cp.sum(loss(1 - _dense(6000, 100) @ w)) + cp.sum_squares(w))


def few_rows() -> None:
    X = cp.Variable((200, 200), nonneg=True)
    sums = cp.sum(X, axis=0) == 1, cp.sum(X, axis=1) == 1
    _solve(cp.sum(cp.multiply(np.abs(_dense(200, 200)), X)), *sums)
    A, x = _scattered(10_000, 1500).T, cp.Variable(10_000, nonneg=True)
    _solve(cp.sum_squares(x - _dense(10_000)), A @ x == A.sum(axis=1))


def linear_programs() -> None:
    A, x = _scattered(60, 120), cp.Variable(120)
    for units in (np.ones(120), np.geomspace(1e-6, 1e6, 120)):
        z = cp.multiply(units, x)
        for polish in (False, True):
            rows = A @ z == A.sum(axis=1), z >= 0, z <= 2
            _solve(_dense(120) @ z, *rows, polish=polish, max_iter=300, warm_start=False)


def piecewise_quadratics() -> None:
    A, x = _dense(60, 30), cp.Variable(30)
    _solve(cp.sum(cp.huber(A @ x - _dense(60))) + cp.norm1(x), polish=True, eps_rel=1e-9)
    _solve(cp.sum_squares(x - _dense(30)) + cp.tv(x))


def norms_and_largest_entries() -> None:
    A, x = _dense(30, 20), cp.Variable(20)
    misfit = A @ x - _dense(30)
    _solve(cp.norm(misfit) + cp.norm_inf(x) + cp.sum_largest(misfit, 3), cp.norm1(x) <= 1)
    _solve(cp.max(misfit), cp.norm(misfit) <= 9 + x[0], cp.norm(x) <= 1, polish=True)
    _solve(cp.sum(cp.norm(cp.vstack([x[1:], x[:-1] - 1]), axis=0)), polish=True)


def exponentials_and_powers() -> None:
    A, x, y = _dense(30, 10), cp.Variable(10), cp.Variable(10)
    smooth = cp.sum(cp.logistic(A @ x)) + cp.log_sum_exp(A @ y) + cp.sum(cp.power(x, 3))
    _solve(smooth + cp.sum(cp.kl_div(x, y)) + cp.sum(cp.rel_entr(y, x)), cp.sum(x) == 1)
    cones = cp.ExpCone(x, np.ones(10), y), cp.PowCone3D(y, 2 - x, x + 2, 0.3)
    _solve(cp.sum(y - x), *cones, polish=True)


def semidefinite_programs() -> None:
    X, Y = cp.Variable((6, 6), symmetric=True), cp.Variable((6, 4))
    _solve(cp.trace(_dense(6, 6) @ X), X >> 0, cp.diag(X) == 1, polish=True)
    _solve(cp.lambda_max(X) + cp.normNuc(Y) + cp.sigma_max(Y - 1), X[:, :4] == Y + 1)


def sparse_sweeps() -> None:
    A, x = _scattered(2 * SMALL, 2 * SMALL), cp.Variable(2 * SMALL)
    misfit = cp.sum_squares(A @ x - _dense(2 * SMALL))
    _solve(misfit + cp.norm1(x))
    _solve(misfit + cp.norm(x))


def sparse_factorisations() -> None:
    side = 50
    X = cp.Variable((side, side))
    roughness = cp.sum_squares(cp.diff(X, axis=0)) + cp.sum_squares(cp.diff(X, axis=1))
    _solve(roughness + cp.norm1(X - _dense(side, side)))


def sweeps_over_blocks() -> None:
    for A in (_dense(20, 30), _scattered(400, 800)):
        x = cp.Variable(A.shape[1])
        for method in ("sgs-admm", "rp-admm", "prox-jacobi-admm", "consensus-admm", "alm"):
            _solve(cp.norm1(x), A @ x == A.sum(axis=1), method=method, blocks=2, max_iter=2)


def solves_with_new_parameters() -> None:
    x, target, factor = cp.Variable(8), cp.Parameter(8), cp.Parameter(8)
    for cost in (cp.sum_squares(x - target) + cp.norm(x), cp.norm1(x - target) + cp.max(x)):
        problem = cp.Problem(cp.Minimize(cost), [cp.diff(x) <= 1, factor @ x == 1, x >= -9])
        for k in range(4):
            target.value, factor.value = _dense(8) + 0.1 * k, np.full(8, 1 + 0.1 * k)
            problem.solve(method="sgs-admm")


def long_boxes() -> None:
    x = cp.Variable(LONG_FORM + 1)
    _solve(cp.sum_squares(x - 1), x >= 0, x <= 0.5)


def many_small_blocks() -> None:
    xs = [cp.Variable(3) for _ in range(12)]
    cost = sum(cp.sum_squares(_dense(4, 3) @ x - k) + cp.norm1(x) for k, x in enumerate(xs))
    for method in ("sgs-admm", "prox-jacobi-admm"):
        _solve(cost, sum(xs) == 1, method=method, blocks="variables", max_iter=2)


KINDS = (
    dense_regressions,
    large_fits,
    few_rows,
    linear_programs,
    piecewise_quadratics,
    norms_and_largest_entries,
    exponentials_and_powers,
    semidefinite_programs,
    sparse_sweeps,
    sparse_factorisations,
    sweeps_over_blocks,
    many_small_blocks,
    solves_with_new_parameters,
    long_boxes,
)


def warm_up(announce: Callable[[str], object]) -> None:
    """Solve each kind, after announcing it."""
    for kind in KINDS:
        announce(kind.__name__.replace("_", " "))
        with quietly():
            kind()
