"""`gp=True`, against CVXPY's own path."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from conic_reference import needs_1_9

import cvxadmm


def solve(problem, **options):
    return problem.solve(method="sgs-admm", gp=True, **options)


def box(wall=100.0, exponent=1.0):
    """The largest box with limits on its walls, floor and proportions."""
    h, w, d = (cp.Variable(pos=True, name=name) for name in "hwd")
    limits = [2 * (h * w + h * d) <= wall, w * d <= 10, h / w <= 2, d / w >= 0.5]
    return cp.Problem(cp.Maximize(h * w * d**exponent), limits)


def outcome(problem):
    values = [v.value for v in problem.variables()]
    return [problem.value, *values, *(c.dual_value for c in problem.constraints)]


def expected(*data):
    problem = box(*data)
    problem.solve(solver=cp.CLARABEL, gp=True)
    return pytest.approx(outcome(problem), rel=1e-3, abs=1e-4)


def test_values_and_duals_are_those_of_a_native_solver():
    problem = box()
    assert solve(problem) == problem.objective.value == problem.solution.opt_val
    assert problem.status == cp.OPTIMAL and outcome(problem) == expected()
    stats = problem.solver_stats
    assert stats.solver_name == "sgs-admm" and "logarithms" in str(stats.extra_stats.plan)


def test_parameters_are_followed_whether_or_not_they_are_dpp():
    wall, exponent = cp.Parameter(pos=True, name="wall"), cp.Parameter(value=1.0)
    problem = box(wall**exponent, exponent)
    with pytest.raises(cp.error.ParameterError, match="wall"):
        solve(problem)
    for wall.value, exponent.value in ((100.0, 1.0), (60.0, 1.0), (60.0, 1.1)):
        solve(problem)
        assert outcome(problem) == expected(wall.value**exponent.value, exponent.value)


def test_a_resolve_is_warm():
    wall = cp.Parameter(pos=True, value=100.0)
    problem, counts = box(wall), []
    for warm in (True, True, False):
        solve(problem, warm_start=warm, eps=1e-7, polish=False)
        counts.append(problem.solver_stats.num_iters)
        wall.value += 1e-5
    assert counts[1] < min(counts[0], counts[2]) / 2


def test_a_value_is_the_first_guess():
    x = cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Minimize(x[0] * x[1]), [x[0] * x[1] >= 6])
    for x.value in ([2.0, 3.0], [6.0, 1.0]):
        guess = x.value.copy()
        assert solve(problem) == pytest.approx(6, rel=1e-4)
        assert x.value == pytest.approx(guess, rel=0.05)


def test_no_solution():
    x = cp.Variable(pos=True, value=1.0)
    problem = cp.Problem(cp.Minimize(x), [x >= 2, x <= 1])
    assert solve(problem) == np.inf and problem.status == cp.INFEASIBLE and x.value is None
    problem = cp.Problem(cp.Minimize(x), [x <= 1])
    assert solve(problem) == 0 and problem.status == cp.UNBOUNDED


@pytest.mark.parametrize("limit", [dict(max_iter=1, polish=False), dict(time_limit=1e-9)])
def test_a_limit_warns_at_the_line_that_solves(limit):
    problem = box()
    with pytest.warns(UserWarning, match="inaccurate") as caught:
        solve(problem, **limit)
    assert problem.status == cp.USER_LIMIT and caught[0].filename == __file__
    assert all(variable.value > 0 for variable in problem.variables())


def test_simple_bounds_survive_the_logarithm():
    limits = np.random.default_rng(0).uniform(0.01, 50, (10, 20))
    X, Y = cp.Variable((10, 20), pos=True), cp.Variable((20, 10), pos=True)
    assert (np.exp(np.log(limits)) > limits).any() and (np.exp(np.log(limits)) < limits).any()
    constraints = [Y.T >= limits, *(X[i] <= row for i, row in enumerate(limits))]
    solve(cp.Problem(cp.Maximize(cp.prod(X / Y.T)), constraints))
    assert (X.value <= limits).all() and (Y.value.T >= limits).all()
    assert np.allclose(X.value, limits) and np.allclose(Y.value.T, limits)


@needs_1_9
def test_bounds_as_attributes():
    limits = np.linspace(1.1, 30, 50)
    x = cp.Variable(50, pos=True, bounds=[np.ones(50), limits])
    solve(cp.Problem(cp.Maximize(cp.prod(x))))
    assert (x.value <= limits).all() and np.allclose(x.value, limits)


def test_blocks_name_the_users_variables():
    problem = box()
    h, w, d = problem.variables()
    solve(problem, blocks=[[h, w], [d]])
    assert outcome(problem) == expected()
    assert cvxadmm.compare(problem, gp=True, blocks=[[h, w], [d]]).agree


def test_each_grammar_points_to_the_other():
    x = cp.Variable()
    with pytest.raises(cp.error.DGPError, match="does follow DCP rules"):
        solve(cp.Problem(cp.Minimize(-x), [x <= 1]))
    with pytest.raises(cp.DCPError, match=r"(?s)are not DCP: 0, 1, 2, 3\..*does follow DGP rules"):
        box().solve(method="sgs-admm")


def test_check_and_compare():
    problem = box()
    comparison = cvxadmm.compare(problem, references=["CLARABEL", "SCS"], gp=True)
    assert comparison.agree and all(row.agrees for row in comparison)
    assert problem.status is None and problem.variables()[0].value is None
    solve(problem, check=True)
    assert problem.solver_stats.extra_stats.comparison.agree and outcome(problem) == expected()
    assert not cvxadmm.compare(problem, gp=True, max_iter=1, polish=False).agree


def test_a_solved_problem_pickles_and_copies():
    problem = box()
    value = solve(problem)
    assert solve(pickle.loads(pickle.dumps(problem))) == pytest.approx(value, rel=1e-4)
    assert solve(copy.deepcopy(problem)) == pytest.approx(value, rel=1e-4)
