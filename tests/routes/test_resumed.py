"""The compiled loop of a re-solve, against the merged route's own step."""

import cvxpy as cp
import numpy as np
import pytest

import cvxadmm
from cvxadmm.context.setup import Setup
from cvxadmm.forms.graph import Graph
from cvxadmm.linsolve.ldl.factorisation import LDL, Pattern
from cvxadmm.plugin.solving import KEPT
from cvxadmm.routes.merged import Merged
from cvxadmm.routes.merged_resumed import KINDS, anderson_steps, groups_of

rng = np.random.default_rng(0)


@pytest.mark.parametrize("size", [0.1, 1.0, 30.0])
def test_a_compiled_step_is_the_merged_step(size):
    x, A = cp.Variable(4), rng.normal(size=(6, 4, 4))
    cost = cp.max(A[0] @ x) + 2 * cp.norm_inf(A[1] @ x - 1) + cp.norm(2 * x + 1) + cp.norm1(x)
    rules = [cp.norm1(A[2] @ x) <= 1, cp.norm(A[3] @ x) <= 2, cp.norm(A[4] @ x) <= x[0] + 1]
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(A[5] @ x - 1)), [*rules, cp.sum(x) == 1])
    setup = Setup(cvxadmm.decompose(problem).model)
    graph = Graph(setup)
    route, groups = Merged(setup, graph, graph.system_candidate, None), groups_of(graph)
    assert set(groups[0]) == set(range(len(KINDS)))
    route.w = size * rng.normal(size=route.w.size)
    with np.errstate(divide="ignore"):
        inverses = 1 / route.penalty, 1 / route.weights
    data = graph.table, route.penalty, *inverses, graph.linear, graph.c
    rest = np.zeros(route.w.size), groups, data, route.system.ldl.arrays()
    compiled = anderson_steps(route.w, 1, route.relaxation, *rest)[0]
    route.step()
    np.testing.assert_allclose(compiled, route.w, rtol=1e-8, atol=1e-9)


def test_small_factors_take_new_values_in_their_old_order():
    rows, columns = np.nonzero(np.triu(rng.random((30, 30)) < 0.15, 1))
    ldl = LDL(Pattern(30, rng.normal(size=rows.size), rows, columns))
    ldl.factor(diagonal := 8.0 * rng.choice([-1, 1], 30))
    ldl.compile()
    assert not ldl.revalue(Pattern(30, np.ones(rows.size - 1), rows[1:], columns[1:]))
    assert ldl.revalue(Pattern(30, values := rng.normal(size=rows.size), rows, columns))
    ldl.factor(diagonal)
    matrix, rhs = np.diag(diagonal), rng.normal(size=30)
    matrix[rows, columns] = matrix[columns, rows] = values
    np.testing.assert_allclose(matrix @ ldl.solve(rhs), rhs, atol=1e-12)


@pytest.mark.parametrize("curvature", [0, 1])
def test_a_re_solve_is_judged_once_it_has_settled_and_heeds_its_limit(curvature):
    rng = np.random.default_rng(1)
    x, price = cp.Variable(8, bounds=[-1, 1]), cp.Parameter(8, value=rng.normal(size=8))
    cost = price @ x + curvature * cp.sum_squares(x)
    problem = cp.Problem(cp.Minimize(cost), [rng.normal(size=(12, 8)) @ x <= 1])
    problem.solve(method="sgs-admm")
    price.value = rng.normal(size=8)
    value, result = problem.solve(method="sgs-admm"), problem.solver_stats.extra_stats
    assert result.iterations > 10 and len(result.history["iteration"]) == 1
    assert value == pytest.approx(
        cp.Problem(problem.objective, problem.constraints).solve("CLARABEL")
    )
    price.value = -price.value
    with pytest.warns(UserWarning, match="max_iter"):
        problem.solve(method="sgs-admm", max_iter=31, eps_rel=1e-30, eps_abs=1e-30, polish=False)
    assert problem.solver_stats.num_iters == 31


def test_penalties_do_not_wander_off_in_a_long_loop_of_linear_programs():
    rng = np.random.default_rng(0)
    price, load = cp.Parameter(96), cp.Parameter(96)
    flow, stock = cp.Variable(96, bounds=[-1, 1]), cp.Variable(97, bounds=[0, 6])
    rules = [stock[[0, -1]] == 3, stock[1:] == 0.99 * stock[:-1] + flow / 4]
    cost = price @ flow + 0.03 * cp.norm1(flow) + 2 * cp.max(load + flow)
    problem, noise, levels = cp.Problem(cp.Minimize(cost), rules), rng.normal(size=300), []
    for day in range(200):
        season = np.sin(np.arange(day % 30, day % 30 + 96) / 15) + 0.1 * noise[day:][:96]
        price.value, load.value = 0.3 + 0.1 * season, 2 + season
        problem.solve(method="sgs-admm")
        (factors,) = getattr(problem, KEPT).memory.factors.values()
        levels.append(factors.penalties.levels)
    assert np.abs(np.log10(levels[100:])).mean() < 1.5
