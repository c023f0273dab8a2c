"""A status is true of the model as it was written. The optima here are worked out by hand."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import logsumexp

import cvxadmm  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def solved(objective, rules=(), **options):
    problem = cp.Problem(objective, list(rules))
    problem.solve(method="sgs-admm", **options)
    return problem


def assert_optimum(problem, value, **tolerance):
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(value, **({"rel": 1e-4} | tolerance))


# Rounding residue and loose limits


@pytest.mark.parametrize("size", [7, 90])
def test_centred_columns_sum_to_no_constraint(size):
    M, x = np.random.default_rng(0).random((size, size)), cp.Variable(size)
    balance = cp.sum((M - M.mean(axis=0)) @ x) == 0
    assert_optimum(solved(cp.Minimize(cp.norm1(x - 3) + 1), [balance]), 1.0)


def test_a_matrix_plus_its_transpose_is_symmetric():
    x = cp.Variable(2)
    E = x[0] * np.array([[1, 0.7], [0.1, 1]]) + x[1] * np.array([[0, 0.3], [0.6, 0]])
    problem = solved(cp.Maximize(x[0]), [cp.lambda_max(E + E.T) <= 2.8, x[1] == 0])
    assert_optimum(problem, 1.0)


def test_a_small_coefficient_that_is_no_residue_counts():
    x = cp.Variable()
    assert_optimum(solved(cp.Maximize(x), [(1 + 2.0**-30) * x - x <= 1]), 2.0**30)
    assert_optimum(solved(cp.Maximize(x), [1e-17 * x <= 1]), 1e17)


@pytest.mark.parametrize("short, status", [(0.0, "optimal"), (1e-3, "infeasible")])
def test_a_row_without_variables_may_miss_by_rounding_alone(short, status):
    x, off = cp.Variable(), cp.Parameter(value=0.0)
    row = off * x + 1e7 * 0.1 + 1e7 * (0.7 - 0.6) + short == 1e7 * (0.3 - 0.1)
    assert solved(cp.Minimize(cp.abs(x)), [row]).status == status


@pytest.mark.parametrize("polish", [None, False])
@pytest.mark.parametrize("limit", [1e17, 1e20])
def test_a_huge_limit_holds_where_nothing_else_bounds_the_problem(limit, polish):
    x = cp.Variable(3, nonneg=True)
    rules = [cp.sum(x) <= limit, x[2] >= 1]
    assert_optimum(solved(cp.Maximize(x[0] + 2 * x[1]), rules, polish=polish), 2 * limit)


def test_a_huge_limit_that_holds_excuses_no_miss_in_the_small_entries():
    x = cp.Variable(3)
    gain, rules = x[0] - cp.square(x[1] - 1), [x[0] <= x[1] + x[2], x[2] <= 1e17]
    problem = solved(cp.Maximize(gain), rules, polish=False, max_iter=3000)
    assert problem.status != "optimal" or problem.value == pytest.approx(1e17, rel=1e-4)


# Offsets


@pytest.mark.parametrize("loss, value", [(cp.norm1, 4), (cp.sum_squares, 8), (cp.norm_inf, 2)])
def test_a_schedule_in_unix_times_keeps_its_gaps(loss, value):
    wanted, start = 1.7e9 + np.array([0.0, 56, 300]), cp.Variable(3)
    problem = solved(cp.Minimize(loss(start - wanted)), [cp.diff(start) >= 60])
    assert_optimum(problem, value)
    assert np.diff(start.value).min() > 60 - 1e-3


@pytest.mark.parametrize("short, status", [(3.0, "infeasible"), (0.0, "optimal")])
def test_a_budget_is_held_to_a_few_in_a_million(short, status):
    x = cp.Variable(5)
    rules = [x >= 200_000 + short / 5, cp.sum(x) <= 1e6]
    assert solved(cp.Minimize(np.arange(1, 6) @ x), rules).status == status


# Constraints as they were written


@pytest.mark.parametrize("floor", [-15.0, -40.0, -60.0])
@pytest.mark.parametrize("polish", [None, False])
def test_a_floor_on_logarithms_holds_or_the_status_says_so(floor, polish):
    x = cp.Variable(3)
    rule = cp.sum(cp.log(x)) >= floor
    problem = solved(cp.Minimize(cp.sum(x)), [rule], polish=polish, max_iter=5000)
    assert problem.status in ("optimal", "optimal_inaccurate", "user_limit")
    assert problem.status == "optimal" or floor < -15
    if problem.status == "optimal":
        assert rule.violation() < 1e-2
        assert problem.value == pytest.approx(3 * np.exp(floor / 3), rel=1e-2, abs=1e-9)


def test_the_objective_can_be_evaluated_at_a_singular_optimum():
    X, v = cp.Variable((3, 3), PSD=True), cp.Variable(3)
    problem = solved(cp.Minimize(cp.matrix_frac(v, X) + cp.trace(X)), [v[0] == 1])
    assert_optimum(problem, 2.0)
    assert problem.objective.value == pytest.approx(2.0, rel=1e-3)


def test_matrix_entropy_can_be_evaluated_near_a_pure_state():
    energies, X = np.array([0.0, 9, 25]), cp.Variable((3, 3), symmetric=True)
    gain = cp.von_neumann_entr(X) - cp.trace(np.diag(energies + 1) @ X)
    problem = solved(cp.Maximize(gain), [cp.trace(X) == 1])
    assert_optimum(problem, logsumexp(-energies) - 1)
    assert problem.objective.value == pytest.approx(problem.value, rel=1e-3)


# Large solutions


def remote_problems():
    x, y, X = cp.Variable(), cp.Variable(), cp.Variable((2, 2), PSD=True)
    yield cp.Minimize(x), [cp.log(x) >= 40], np.exp(40)
    yield cp.Maximize(x), [cp.exp(x) <= y, y <= 1e14], np.log(1e14)
    yield cp.Minimize(X[1, 1]), [X[0, 1] == 1, X[0, 0] <= 1e-11], 1e11
    yield cp.Maximize(X[0, 1]), [X[0, 0] <= 1, 1e-16 * X[1, 1] <= 1], 1e8
    yield cp.Minimize(x), [cp.sqrt(x) >= 1e5], 1e10
    yield cp.Minimize(x), [cp.inv_pos(y) <= x, y <= 1e-9], 1e9
    yield cp.Minimize(x), [cp.geo_mean(cp.hstack([x, y])) >= 1, y <= 1e-12], 1e12
    yield cp.Maximize(y - 1e-10 * x), [cp.square(y) <= x], 2.5e9
    yield cp.Maximize(x - 1e-14 * cp.square(x)), [], 2.5e13


@pytest.mark.parametrize("objective, rules, value", list(remote_problems()))
def test_a_large_solution_is_found_or_given_up_on(objective, rules, value):
    problem = solved(objective, rules, max_iter=3000, warm_start=False)
    assert problem.status not in ("infeasible", "unbounded")
    if problem.status == "optimal":
        assert problem.value == pytest.approx(value, rel=1e-3)


# Stopping


@pytest.mark.parametrize("size", [1.0, 1e3, 1e6])
def test_an_exact_fit_with_dependent_rows_stops_soon(size):
    rng, X = np.random.default_rng(1), cp.Variable((30, 8))
    B = size * np.outer(rng.standard_normal(8), rng.standard_normal(300))
    target = rng.standard_normal((30, 8)) @ B
    problem = solved(cp.Minimize(cp.sum_squares(X @ B - target)), max_iter=2000)
    assert problem.status == "optimal" and problem.solver_stats.num_iters < 500
    assert np.abs(X.value @ B - target).max() < 1e-6 * size


def test_an_exact_point_passes_tolerances_of_zero():
    x = cp.Variable(2)
    assert_optimum(solved(cp.Minimize(cp.sum(x)), [x >= 1], eps_abs=0, eps_rel=0), 2.0)
