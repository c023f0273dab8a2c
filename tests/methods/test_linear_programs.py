"""Ji and Qin's six algorithms."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import cvxadmm
from cvxadmm import Block, BlockProblem, prox


def program(m, n):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n))
    b, c = A @ np.abs(rng.standard_normal(n)), A.T @ rng.standard_normal(m) + rng.random(n)
    return A, b, c, BlockProblem([Block(prox.Linear(c) + prox.NonNegative(), A)], b)


@pytest.mark.parametrize("mu", [0.0, 2.0])
@pytest.mark.parametrize("form", ["primal", "dual"])
@pytest.mark.parametrize("precondition", [False, True])
def test_iterates_are_the_papers(form, mu, precondition):
    A, b, c, problem = program(4, 7)
    options = {"method": "barrier-admm", "mu": mu, "mu_factor": 0.5} if mu else {"method": "admm"}
    run = cvxadmm.iterate(
        problem, textbook=True, rho=3.0, form=form, precondition=precondition, **options
    )
    values, vectors = np.linalg.eigh(A @ A.T)
    W = vectors / np.sqrt(values) @ vectors.T if precondition else np.eye(4)
    A, b, x, y, s = W @ A, W @ b, np.zeros(7), np.zeros(4), np.zeros(7)
    for k, found in enumerate(islice(run, 6)):

        def positive(v, mu=mu * 0.5**k):
            return (v + np.sqrt(v**2 + 4 * mu / 3)) / 2

        if form == "primal":
            free = np.linalg.solve(A.T @ A + np.eye(7), (A.T @ y + s - c) / 3 + A.T @ b + x)
            x = positive(free - s / 3)
            y, s = y - 3 * (A @ free - b), s - 3 * (free - x)
        else:
            y = np.linalg.solve(A @ A.T, A @ (c - s) + (b - A @ x) / 3)
            s = positive(c - A.T @ y - x / 3)
            x = x + 3 * (A.T @ y + s - c)
        assert np.allclose(found.x[0], x) and np.allclose(found.y, -W @ y)
    assert k == 5


@pytest.mark.parametrize("form", ["primal", "dual"])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("admm", {}),
        ("admm", {"precondition": True}),
        ("barrier-admm", {}),
        ("direct-admm", {"blocks": 2}),
        ("direct-admm", {"blocks": 8, "precondition": True}),
        ("rp-admm", {"blocks": 2}),
        ("rp-admm", {"blocks": 32}),
    ],
)
def test_all_reach_the_optimum(method, options, form):
    A, b, c, problem = program(32, 48) if form == "dual" else program(8, 32)
    result = problem.solve(method, form=form, polish=False, **options)
    assert result.status == "optimal"
    assert result.value == pytest.approx(linprog(c, A_eq=A, b_eq=b).fun, rel=1e-4)


@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.parametrize("form", ["primal", "dual"])
@pytest.mark.parametrize("method", ["admm", "barrier-admm"])
def test_any_spelling_of_a_linear_program(method, form, precondition):
    rng = np.random.default_rng(1)
    x, free = cp.Variable(4, bounds=[-1, 2]), cp.Variable(2)
    low, fixed = cp.Variable(2, nonpos=True), cp.Variable(bounds=[3, 3])
    row = cp.sum(x) + cp.sum(free) + cp.sum(low) + fixed
    limit = rng.standard_normal((6, 4)) @ x + rng.standard_normal((6, 2)) @ free <= 1
    cost = cp.norm1(x - 0.5) + cp.sum(cp.pos(free)) + rng.standard_normal(4) @ x - cp.sum(low)
    problem = cp.Problem(cp.Minimize(cost + cp.norm1(free)), [limit, row == 1, 2 * row == 2])
    value, dual = problem.solve(solver="CLARABEL"), limit.dual_value
    problem.solve(
        method=method, form=form, precondition=precondition, polish=False, warm_start=False
    )
    assert problem.status == "optimal" and problem.value == pytest.approx(value, abs=1e-4)
    assert np.allclose(limit.dual_value, dual, atol=1e-3)


def test_preconditioning_keeps_rows_that_contradict_each_other():
    problem = BlockProblem([Block(prox.NonNegative(), np.ones((2, 3)))], [1.0, 2.0])
    assert problem.solve("admm", precondition=True, polish=False).status == "infeasible"
