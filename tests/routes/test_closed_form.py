"""Independent entries with linear costs are minimised by one prox, if they have a minimiser."""

import cvxpy as cp
import numpy as np
import pytest

SIZE = 3000
COSTS = np.random.default_rng(0).normal(size=SIZE)


def solve(cost, *rules):
    problem = cp.Problem(cp.Minimize(cost), list(rules))
    problem.solve(method="sgs-admm")
    return problem, problem.solver_stats.extra_stats.plan.route


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-8, 0), (1e9, 0), (1, 1e9)])
def test_each_entry_goes_to_its_bound(unit, origin):
    x = cp.Variable(SIZE)
    problem, route = solve(COSTS @ x, lower := x >= origin, x <= origin + unit)
    assert (problem.status, route) == (cp.OPTIMAL, "closed form")
    np.testing.assert_array_equal(x.value, origin + unit * (COSTS < 0))
    np.testing.assert_allclose(lower.dual_value, COSTS.clip(0), atol=1e-12)


def test_kinks_and_squares_hold_some_entries():
    x = cp.Variable(SIZE)
    problem, route = solve(COSTS @ x + cp.norm1(x - 1) + cp.sum_squares(x[:10]), cp.abs(x) <= 2)
    assert (problem.status, route) == (cp.OPTIMAL, "closed form")
    expected = np.where(np.abs(COSTS) < 1, 1.0, -2 * np.sign(COSTS))
    np.testing.assert_array_equal(x.value[10:], expected[10:])


def test_an_entry_that_nothing_stops_is_left_to_admm():
    x = cp.Variable(SIZE)
    problem, route = solve(COSTS @ x, x >= 0)
    assert (problem.status, route) == (cp.UNBOUNDED, "merged")


def test_a_cost_that_ties_with_its_kink_is_solved():
    x = cp.Variable(SIZE)
    problem, _ = solve(0.3 * cp.sum(x) + 0.3 * cp.norm1(x - COSTS))
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(0.3 * COSTS.sum(), rel=1e-5)
