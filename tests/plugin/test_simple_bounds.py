"""A bound on a single entry holds exactly in the returned point, since libraries test it so."""

import cvxpy as cp
import numpy as np
import pytest

import cvxadmm
from cvxadmm.context.plan import Happening

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

N, LOW, HIGH = 12, 0.01, 0.13
rng = np.random.default_rng(0)
F, gains = rng.standard_normal((20, N)), 3 * rng.standard_normal(N)

SPELLINGS = {
    "plain": lambda w: [w >= LOW, w <= HIGH],
    "one side": lambda w: [LOW - w <= 0, cp.NonNeg(HIGH - w)],
    "entries": lambda w: [c for i in range(N) for c in (w[i] >= LOW, w[i] <= HIGH)],
    "matrix": lambda w: [np.vstack([np.eye(N), -np.eye(N)]) @ w <= np.repeat([HIGH, -LOW], N)],
    "extremes": lambda w: [cp.min(w) >= LOW, cp.max(w) <= HIGH],
    "sizes": lambda w: [w >= LOW, cp.abs(w) <= HIGH, cp.norm_inf(w) <= 1],
    "parameter": lambda w: [w >= cp.Parameter(value=LOW), w <= cp.Parameter(value=HIGH)],
}
COSTS = {
    "linear": lambda w: gains @ w,
    "quadratic": lambda w: cp.sum_squares(F @ w) + gains @ w,
    "kinks": lambda w: cp.norm1(w - 0.07) + gains @ w,
    "cone": lambda w: cp.norm(F @ w) + gains @ w,
    "norm on the entries": lambda w: cp.norm(w) + gains @ w,
    "entropy on the entries": lambda w: gains @ w - cp.sum(cp.entr(w)),
    "barrier on the entries": lambda w: gains @ w - 0.01 * cp.sum(cp.log(w)),
}


def solved(cost, spelling="plain", method="sgs-admm", **options):
    w = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(COSTS[cost](w)), [cp.sum(w) == 1, *SPELLINGS[spelling](w)])
    problem.solve(method=method, **options)
    assert LOW <= w.value.min() and w.value.max() <= HIGH
    return problem


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("cost", COSTS)
def test_in_every_spelling(cost, spelling):
    assert solved(cost, spelling).status == cp.OPTIMAL


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize(
    "options", [dict(max_iter=3), dict(polish=True, eps=1e-8), dict(textbook=True, max_iter=5)]
)
def test_at_a_limit_and_after_the_finish(cost, options):
    solved(cost, **options)


@pytest.mark.parametrize("method", sorted(set(cvxadmm.METHODS) - {"dual-ascent"}))
def test_with_every_method(method):
    solved("linear", method=method, max_iter=30)


def test_after_a_refit():
    w, offset = cp.Variable(N), 1e7 / 3
    low, high = offset + LOW, offset + HIGH
    cost = cp.norm(w - offset) + gains @ (w - offset)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w - offset) == 1, w >= low, w <= high])
    problem.solve(method="sgs-admm", polish=False)
    assert Happening.REFIT in [event.kind for event in problem.solver_stats.extra_stats.plan.events]
    assert problem.status == cp.OPTIMAL and low <= w.value.min() and w.value.max() <= high


@pytest.mark.parametrize("cost", ["quadratic", "entropy on the entries"])
def test_after_the_bound_has_changed(cost):
    w, high = cp.Variable(N), cp.Parameter()
    problem = cp.Problem(cp.Minimize(COSTS[cost](w)), [cp.sum(w) == 1, w >= 0, w <= high])
    for high.value in (0.13, 0.11, 0.17, 0.09, 0.15):
        problem.solve(method="sgs-admm")
        assert high.value - 1e-4 < w.value.max() <= high.value


def test_a_multiple_of_an_entry_meets_its_bound_as_written():
    w, (scales, limits) = cp.Variable(200), rng.uniform(0.1, 9, (2, 200))
    for sign in (1, -1):
        bound = cp.multiply(sign * scales, w) <= limits
        cp.Problem(cp.Maximize(sign * cp.sum(w)), [bound]).solve(method="sgs-admm")
        assert (sign * scales * w.value <= limits).all()
        assert np.allclose(sign * scales * w.value, limits)


def test_entries_of_a_matrix_in_a_semidefinite_constraint():
    X, C = cp.Variable((5, 5), symmetric=True), F[:5, :5]
    constraints = [X >> 0, X >= 0, cp.diag(X) <= HIGH]
    cp.Problem(cp.Minimize(cp.trace(C @ X)), constraints).solve(method="sgs-admm", polish=False)
    assert X.value.min() >= 0 and np.diag(X.value).max() <= HIGH
    assert np.array_equal(X.value, X.value.T)


def test_the_attribute_psd_comes_before_a_bound():
    X = cp.Variable((5, 5), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(F[:5, :5] @ X)), [X >= 0, cp.diag(X) <= HIGH])
    problem.solve(method="sgs-admm", max_iter=10, polish=False)
    assert np.linalg.eigvalsh(X.value)[0] > -1e-12
