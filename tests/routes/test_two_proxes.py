"""Rows that share no entry take their elementwise terms in, and the answer is Clarabel's."""

import cvxpy as cp
import numpy as np
import pytest
from conic_reference import assert_solves

from cvxadmm.context.plan import Happening
from cvxadmm.routes import two_proxes


@pytest.fixture(autouse=True)
def small_counts_as_large(monkeypatch):
    monkeypatch.setattr(two_proxes, "SMALL", 0)


def sparse_inverse(rng):
    S, T = np.cov(rng.normal(size=(6, 30))), cp.Variable((6, 6), symmetric=True)
    return cp.trace(S @ T) - cp.log_det(T) + 0.1 * cp.sum(cp.abs(T)), []


def low_rank_sparse_and_noise(rng):
    L, S, N = (cp.Variable((7, 5)) for _ in range(3))
    cost = cp.normNuc(L) + 0.9 * cp.sum(cp.abs(S)) + cp.sum_squares(N) + 0.1 * cp.sum(N)
    return cost, [L - 2 * S + cp.multiply(1 + rng.random((7, 5)), N) == rng.normal(size=(7, 5))]


def low_rank_and_sparse_in_a_residual(rng):
    L, S = cp.Variable((7, 5)), cp.Variable((7, 5))
    fit = cp.sum_squares(L + S - rng.normal(size=(7, 5)))
    return cp.normNuc(L) + 0.45 * cp.sum(cp.abs(S)) + fit, []


def some_entries_seen(rng):
    X, seen = cp.Variable((6, 6)), np.nonzero(rng.random((6, 6)) < 0.6)
    return cp.normNuc(X) + cp.sum(cp.huber(X[seen] - rng.normal(size=seen[0].size), 0.5)), []


def norm_in_a_box(rng):
    x = cp.Variable(20)
    return cp.norm(x - rng.normal(size=20)) + rng.normal(size=20) @ x, [cp.abs(x) <= 0.5]


def row_with_a_free_entry(rng):
    x, z, free = cp.Variable(12), cp.Variable(12), cp.Variable(3)
    mixed = x + z + cp.hstack([free, np.zeros(9)])
    return cp.norm(x) + 0.3 * cp.norm1(z) + 0.1 * cp.sum(free), [mixed == rng.normal(size=12)]


MODELS = [
    sparse_inverse,
    low_rank_sparse_and_noise,
    low_rank_and_sparse_in_a_residual,
    some_entries_seen,
    norm_in_a_box,
    row_with_a_free_entry,
]


def build(model, seed=0):
    cost, rules = model(np.random.default_rng(seed))
    return cp.Problem(cp.Minimize(cost), rules)


@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"rho": 3.0}])
@pytest.mark.parametrize("model", MODELS)
def test_it_matches_clarabel(model, options):
    problem = build(model)
    assert_solves(
        problem, lambda p: p.solve(method="sgs-admm", polish=False, **options), duals=False
    )
    plan = problem.solver_stats.extra_stats.plan
    duals = [rule.dual_value for rule in problem.constraints]
    problem.solve(solver=cp.CLARABEL)
    for ours, rule in zip(duals, problem.constraints, strict=True):
        np.testing.assert_allclose(ours, rule.dual_value, atol=2e-3)
    assert plan.route == "two proxes" and not plan.events


def test_a_warm_start_is_used():
    problem, counts = build(low_rank_sparse_and_noise), []
    for _ in range(2):
        problem.solve(method="sgs-admm", polish=False, warm_start=True, eps_rel=1e-6)
        counts.append(problem.solver_stats.num_iters)
    assert counts[1] <= 10 < counts[0]


def test_a_slow_run_hands_over_and_says_so(monkeypatch):
    monkeypatch.setattr(two_proxes, "PATIENCE", 5)
    problem = build(low_rank_sparse_and_noise)
    assert_solves(problem, lambda p: p.solve(method="sgs-admm", polish=False), duals=False)
    plan = problem.solver_stats.extra_stats.plan
    assert plan.route == "merged" and plan.events[0].kind is Happening.HANDOVER


def test_no_solution_is_found_out():
    X, x = cp.Variable((4, 4), PSD=True), cp.Variable(9)
    infeasible = cp.Problem(cp.Minimize(cp.trace(X)), [X <= -1])
    unbounded = cp.Problem(cp.Minimize(cp.norm(x) + cp.sum(cp.pos(x)) + 2 * cp.sum(x)))
    for problem, status in ((infeasible, cp.INFEASIBLE), (unbounded, cp.UNBOUNDED)):
        problem.solve(method="sgs-admm", polish=False)
        assert problem.status == status
