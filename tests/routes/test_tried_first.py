"""The routes that avoid a large factorisation are chosen by structure, and match Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxadmm import prox
from cvxadmm.context.plan import Happening
from cvxadmm.context.setup import Setup
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.prox.wrappers import Shifted
from cvxadmm.routes import choice, multipliers, working_rows, working_set
from cvxadmm.routes.gradients import smooth_entries, value_and_gradient
from cvxadmm.verify.optimality import Certifier

GRADIENT, COLUMNS, ROWS = "proximal gradient", "working set", "working set of rows"
DUAL = "Newton method on the multipliers"


@pytest.fixture(autouse=True)
def small_counts_as_large(monkeypatch):
    monkeypatch.setattr(choice, "LEAST_DATA", 0)
    monkeypatch.setattr(choice, "LEAST_SAVING", -np.inf)
    monkeypatch.setattr(working_rows, "LEAST_DATA", 0)
    monkeypatch.setattr(working_set, "FIRST_SIZE", 10)
    monkeypatch.setattr("cvxadmm.routes.rounds.PASSES", 5000)


def minimise(cost, *rules):
    return cp.Problem(cp.Minimize(cost), list(rules))


def fit(rng, m, n):
    A = rng.normal(size=(m, n)) / np.sqrt(m)
    return A, A[:, :4] @ [3, -2, 2, 1] + 0.05 * rng.normal(size=m), cp.Variable(n)


def huber_in_a_box(rng):
    A, b, x = fit(rng, 150, 30)
    return minimise(cp.sum(cp.huber(A @ x - b, 0.1)), cp.abs(x) <= 1)


def logistic(rng):
    A, b, x = fit(rng, 150, 30)
    loss = cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ x + cp.Variable())))
    return minimise(loss + 0.2 * cp.norm1(x) + 0.05 * cp.sum_squares(x))


def poisson(rng):
    A, b, x = fit(rng, 150, 30)
    return minimise(cp.sum(cp.exp(A @ x)) - rng.poisson(np.exp(b)) @ A @ x + cp.norm(x))


def consensus(rng):
    (A, b, x), (B, c, z) = fit(rng, 100, 30), fit(rng, 100, 30)
    cost = cp.sum_squares(A @ x - b) + cp.sum_squares(B @ z - c) + 0.3 * cp.norm1(z)
    return minimise(cost, 2 * x == z + 0.1)


def lasso(rng):
    A, b, x = fit(rng, 40, 400)
    return minimise(cp.sum_squares(A @ x - b) + cp.norm1(x))


def shifted_sparse_lasso(rng):
    A = sp.random_array((60, 400), density=0.2, rng=rng, data_sampler=rng.standard_normal)
    x, centre = cp.Variable(400), rng.normal(size=400) * (np.arange(400) < 3)
    return minimise(cp.sum_squares(A @ x - A[:, 5:8] @ [2, 1, -2]) + 12 * cp.norm1(x - centre))


def square_root_lasso(rng):
    A, b, x = fit(rng, 60, 400)
    return minimise(cp.norm(A @ x - b) + 0.45 * cp.norm1(x))


def multitask(rng):
    A, X = fit(rng, 40, 300)[0], cp.Variable((300, 3))
    misfit = A @ X - A[:, :4] @ rng.normal(size=(4, 3))
    return minimise(cp.sum_squares(misfit) + cp.sum(cp.norm(X, 2, axis=1)))


def multitask_transposed(rng):
    A, X = fit(rng, 40, 300)[0], cp.Variable((3, 300))
    misfit = X @ A.T - rng.normal(size=(3, 4)) @ A[:, :4].T
    return minimise(cp.sum_squares(misfit) + cp.sum(cp.norm(X, 2, axis=0)))


def absolute_deviations(rng):
    A, b, x = fit(rng, 30, 400)
    return minimise(cp.norm1(A @ x - b) + 2.5 * cp.norm1(x))


def basis_pursuit(rng):
    A, b, x = fit(rng, 15, 500)
    return minimise(cp.norm1(x), A @ x == b)


def support_vectors(rng):
    A, b, x = fit(rng, 600, 8)
    hinge = cp.sum(cp.pos(1 - cp.multiply(np.sign(b), 25 * A @ x)))
    return minimise(hinge + 5 * cp.sum_squares(x))


def projection_on_a_polytope(rng):
    A, _, x = fit(rng, 600, 8)
    return minimise(cp.sum_squares(x - rng.normal(size=8)), cp.abs(A @ x) <= 0.05)


def quantiles(rng):
    A, b, x = fit(rng, 600, 8)
    return minimise(cp.sum(cp.maximum(0.2 * (A @ x - b), 0.8 * (b - A @ x))), x >= -1)


def plan_under_margins(rng, extra=lambda X: 0, spare=1.0):
    X, supply, demand = cp.Variable((45, 50)), 1 + rng.random(45), 1 + rng.random(50)
    supply *= spare * demand.sum() / supply.sum()
    sent = cp.sum(X, axis=1) == supply if spare == 1 else cp.sum(X, axis=1) <= supply
    cost = cp.sum(cp.multiply(rng.random(X.shape), X)) + extra(X)
    return minimise(cost, sent, cp.sum(X, axis=0) == demand, X >= 0)


def transport_with_spare_supply(rng):
    return plan_under_margins(rng, spare=1.2)


def entropic(rng):
    return plan_under_margins(rng, lambda X: -0.05 * cp.sum(cp.entr(2 * X)))


def quadratic_with_spare_supply(rng):
    return plan_under_margins(rng, cp.sum_squares, 1.1)


def utility(rng):
    x = cp.Variable(300)
    return minimise(-(1 + rng.random(300)) @ cp.log(x), rng.random((8, 300)) @ x <= 1)


def portfolio(rng):
    F, w = rng.normal(size=(10, 300)), cp.Variable(300)
    risk = cp.sum_squares(F @ w) + cp.sum_squares(w) + 0.1 * cp.norm1(w - 1 / 300)
    return minimise(risk - rng.normal(size=300) @ w, cp.sum(w) == 1, w >= 0)


CASES = {
    GRADIENT: [huber_in_a_box, logistic, poisson, consensus],
    COLUMNS: [lasso, shifted_sparse_lasso, square_root_lasso, multitask]
    + [multitask_transposed, absolute_deviations, basis_pursuit],
    ROWS: [support_vectors, projection_on_a_polytope, quantiles],
    DUAL: [plan_under_margins, transport_with_spare_supply, entropic]
    + [quadratic_with_spare_supply, utility, portfolio],
}
EVERY = [(route, build) for route, builds in CASES.items() for build in builds]


def solved(problem, **options):
    problem.solve(method="sgs-admm", warm_start=False, **options)
    return problem.solver_stats.extra_stats


@pytest.mark.parametrize("route, build", EVERY)
def test_the_route_is_taken_and_is_right(route, build):
    problem = build(np.random.default_rng(0))
    best = problem.solve(solver=cp.CLARABEL)
    plan = solved(problem, polish=False).plan
    assert (problem.status, plan.route) == (cp.OPTIMAL, route)
    assert plan.guaranteed == (route == GRADIENT)
    assert problem.value == pytest.approx(best, rel=1e-4, abs=1e-6)
    assert all(np.max(rule.violation()) < 1e-4 for rule in problem.constraints)


@pytest.mark.parametrize("route, build", EVERY)
def test_every_iterate_has_a_true_subgradient(route, build, monkeypatch):
    """u is a subgradient at x if the prox of x + tu is x."""
    measure, seen = Certifier.measure, []

    def checked(self, point):
        setup: Setup = self.setup
        if point.u is not None:
            steps, units = 1 / setup.scaling.entry_penalty, setup.scaling.entry
            for term in setup.model.terms:
                x, u, t, unit = (v[term.entries] for v in (point.x, point.u, steps, units))
                miss = np.abs(term.function.prox(x + t * u, t) - x)
                seen.append(np.max(miss / (unit + np.abs(x))))
            assert not point.u[~setup.model.has_term].any()
        return measure(self, point)

    monkeypatch.setattr(Certifier, "measure", checked)
    solved(build(np.random.default_rng(1)), polish=False, callback=lambda step: None)
    assert seen and max(seen) < 1e-9


@pytest.mark.parametrize("build", [builds[0] for builds in CASES.values()])
def test_a_tight_tolerance_is_met_and_a_penalty_asks_for_admm(build):
    problem = build(np.random.default_rng(2))
    best = problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    solved(problem, eps_abs=1e-9, eps_rel=1e-9)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(best, rel=1e-7)
    assert solved(problem, rho=1.0).plan.route not in CASES


def handovers(result):
    return [event.subject for event in result.plan.events if event.kind == Happening.HANDOVER]


def test_ill_conditioned_data_is_soon_handed_over():
    rng, x = np.random.default_rng(0), cp.Variable(60, nonneg=True)
    A = rng.normal(size=(200, 60)).cumsum(axis=1).cumsum(axis=1)
    problem = minimise(cp.sum_squares(A @ (x - rng.normal(size=60) - 1)) + cp.sum(x))
    best, result = problem.solve(solver=cp.CLARABEL), solved(problem, polish=False)
    assert handovers(result)[0] == GRADIENT and result.plan.events[0].iteration < 60
    assert "merged" in (result.plan.route, *handovers(result))
    assert problem.value == pytest.approx(best, rel=1e-4)


def test_a_working_set_gives_way_if_many_entries_are_in_use():
    rng = np.random.default_rng(0)
    A, b, x = fit(rng, 100, 200)
    problem = minimise(cp.sum_squares(A @ x - b) + 0.01 * cp.norm1(x))
    best, result = problem.solve(solver=cp.CLARABEL), solved(problem, polish=False)
    assert handovers(result)[0] == COLUMNS and problem.value == pytest.approx(best, rel=1e-4)


def test_held_multiplier_columns_are_let_in_when_needed(monkeypatch):
    monkeypatch.setattr(multipliers, "COLUMNS", 1)
    monkeypatch.setattr(multipliers, "ROOM", 1.0)
    problem = plan_under_margins(np.random.default_rng(3))
    best = problem.solve(solver=cp.CLARABEL)
    assert "held at rest" in str(solved(problem).plan)
    assert problem.value == pytest.approx(best, rel=1e-4)


def test_problems_with_no_solution_still_get_their_status():
    rng = np.random.default_rng(0)
    short = plan_under_margins(rng, spare=0.9)
    assert handovers(solved(short)) == [DUAL] and short.status == cp.INFEASIBLE
    A, b, x = fit(rng, 40, 400)
    falling = minimise(cp.sum_squares(A @ x - b) + 0.1 * cp.norm1(x) - cp.sum(x))
    assert handovers(solved(falling)) and falling.status == cp.UNBOUNDED
    A, b, x = fit(rng, 600, 8)
    empty = minimise(cp.sum(x), A @ x <= -1)
    result = solved(empty, polish=False)
    assert ROWS in (result.plan.route, *handovers(result)) and empty.status == cp.INFEASIBLE


SMOOTH = [
    prox.Logistic([1, 2, 3, 4, 5, 6]),
    prox.Exp(2),
    prox.NegLog(3),
    prox.Power(3, 2),
    prox.Norm2(2),
    prox.LogSumExp([1, 2], shape=(2, 3), axis=1),
    Piecewise(left=0.8, right=1, left_slope=2, right_slope=np.inf, left_softness=0.1,
              right_softness=3),
    Shifted(prox.Logistic(2), shift=0.3, scale=-2),
]  # fmt: skip


@pytest.mark.parametrize("f", SMOOTH, ids=repr)
def test_gradients_match_differences(f):
    x = np.linspace(0.3, 1.4, 6)
    value, gradient = value_and_gradient(f, x)
    expected = [(f.value(x + step) - f.value(x - step)) / 2e-6 for step in 1e-6 * np.eye(6)]
    assert smooth_entries(f, 6).all() and value == pytest.approx(f.value(x))
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("f", [prox.Norm1(), prox.Norm2(width=2), prox.Power(1.5), prox.Box(0, 1)])
def test_corners_are_not_smooth(f):
    assert not smooth_entries(f, 6).any()
