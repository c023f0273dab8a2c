"""Seeded piecewise linear-quadratic models for testing the Newton finish."""

import cvxpy as cp
import numpy as np

ELEMENTWISE = {
    "abs": cp.norm1,
    "squares": cp.sum_squares,
    "hinge": lambda e: cp.sum(cp.pos(e)),
    "huber": lambda e: cp.sum(cp.huber(e, 0.5)),
    "squared hinge": lambda e: cp.sum_squares(cp.pos(e)),
    "dead zone": lambda e: cp.sum(cp.pos(cp.abs(e) - 0.3)),
    "quantile": lambda e: cp.sum(cp.maximum(0.2 * e, -0.8 * e)),
}
PRECISE = {"solver": "CLARABEL", "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def fit(loss, seed=0, rows=30, size=12):
    """A loss of a residual, an ℓ₁ term, bounds, an equality and inequalities."""
    rng = np.random.default_rng(seed)
    x = cp.Variable(size)
    A, b = rng.standard_normal((rows, size)), rng.standard_normal(rows)
    G = rng.standard_normal((4, size))
    rules = [x >= -0.2, x <= 1, cp.sum(x) == 1, G @ x <= G.mean(axis=1) + 0.1]
    return cp.Problem(cp.Minimize(loss(A @ x - b) + cp.norm1(x)), rules)


def degenerate_lp(seed=0, m=25, n=60, decades=0.0):
    """An LP with a dependent row and a degenerate solution, and its optimum by construction.

    Its rows and variables are in units that span so many decades.
    """
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    A[-1] = A[0] + A[1]
    point = rng.random(n) * (np.arange(n) < m // 2)
    cost = A.T @ rng.standard_normal(m) + rng.random(n) * (np.arange(n) >= m + 3)
    rows, columns = (10 ** rng.uniform(-decades / 2, decades / 2, size) for size in (m, n))
    x = cp.Variable(n)
    rules = [(rows[:, None] * A * columns) @ x == rows * (A @ point), x >= 0]
    return cp.Problem(cp.Minimize((cost * columns) @ x), rules), float(cost @ point)


def solve(problem, method="sgs-admm", **options):
    problem.solve(method=method, warm_start=False, **options)
    return problem.solver_stats.extra_stats


def finish_notes(result):
    return [note for note in result.plan.notes if note.startswith("Newton finish")]
