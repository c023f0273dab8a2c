import cvxpy as cp
import numpy as np
import pytest
from finish_models import solve

import cvxadmm
from cvxadmm import prox
from cvxadmm.context.setup import Setup
from cvxadmm.finish import PiecewiseFinish
from cvxadmm.forms.graph import Graph
from cvxadmm.model import Point
from cvxadmm.verify.certificates import prove_descent, prove_infeasible
from cvxadmm.verify.optimality import Certifier


def infeasible_lp(seed, margin=1.0, decades=0.0):
    """Ax ≤ b, where some y > 0 has Aᵀy = 0 and ⟨b, y⟩ = −margin."""
    rng = np.random.default_rng(seed)
    A, y = rng.standard_normal((30, 12)), 0.5 + rng.random(30)
    A -= np.outer(y, y @ A) / (y @ y)
    b = A @ rng.standard_normal(12) - margin * y / (y @ y)
    rows = 10 ** rng.uniform(-decades / 2, decades / 2, 30)
    A, b, x = rows[:, None] * A, rows * b, cp.Variable(12)
    return cp.Problem(cp.Minimize(rng.standard_normal(12) @ x), [A @ x <= b]), A, b


def one_block(f, A, b):
    setup = Setup(cvxadmm.BlockProblem([cvxadmm.Block(f, np.array(A))], b).model)
    return setup, setup.first_point()


@pytest.mark.parametrize("seed, margin, decades", [(0, 1, 0), (1, 1e-2, 0), (2, 1, 12)])
@pytest.mark.parametrize("polish", [None, False])
def test_an_infeasible_lp_gets_a_farkas_certificate(seed, margin, decades, polish):
    problem, A, b = infeasible_lp(seed, margin, decades)
    result = solve(problem, polish=polish)
    assert result.status == "infeasible"
    y = np.abs(result.y)
    assert b @ y < 0 and np.abs(A.T @ y).max() < 1e-5 * abs(b @ y)


def test_the_least_violation_stage_proves_infeasibility_alone():
    setup = Setup(cvxadmm.decompose(infeasible_lp(0, 1e-3)[0]).model)
    start = Certifier(setup).with_subgradient(setup.first_point())
    rays = PiecewiseFinish(setup, Graph(setup), 1e-8)._least_violation(start)
    assert any(prove_infeasible(setup, ray.dy, ray.at) for ray in rays)


@pytest.mark.parametrize("polish", [None, False])
@pytest.mark.parametrize("loss", [cp.norm1, cp.sum_squares, cp.norm_inf, cp.norm2])
def test_a_ray_that_the_loss_does_not_see_is_unbounded(loss, polish):
    rng, x = np.random.default_rng(0), cp.Variable(10)
    A, ray = rng.standard_normal((6, 10)), 0.5 + rng.random(10)
    A -= np.outer(A @ ray, ray) / (ray @ ray)
    problem = cp.Problem(cp.Minimize(loss(A @ x - 1) - cp.sum(x)), [x >= 0])
    assert solve(problem, polish=polish).status == "unbounded"


def test_an_infeasible_problem_with_a_ray_is_infeasible():
    x = cp.Variable(3)
    rules = [x[0] + x[1] >= 2, x[0] + x[1] <= 1, x[2] >= x[0]]
    assert solve(cp.Problem(cp.Maximize(x[2]), rules)).status == "infeasible"


@pytest.mark.parametrize("angle", [1e-3, 1e-6, 1e-8, 5e-9])
def test_a_distant_solution_is_neither_infeasible_nor_unbounded(angle):
    x = cp.Variable(2)
    for problem in (
        cp.Problem(cp.Minimize(x[0]), [x[1] >= 1 + x[0], x[1] <= (1 + angle) * x[0]]),
        cp.Problem(cp.Maximize(x[0]), [x[1] <= 1 + x[0], x[1] >= (1 + angle) * x[0]]),
    ):
        assert solve(problem).status == "optimal"
        assert problem.value == pytest.approx(1 / angle, rel=1e-5)


def test_growth_over_many_periods_is_not_unbounded():
    x = cp.Variable(30)
    problem = cp.Problem(cp.Maximize(x[-1]), [x[0] <= 1, x[1:] <= 2 * x[:-1]])
    assert solve(problem).status == "optimal"
    assert problem.value == pytest.approx(2.0**29, rel=1e-5)


def test_only_a_true_farkas_vector_is_accepted():
    setup, at = one_block(prox.Box(0.0, np.inf), [[1.0, 1.0], [1.0, -1.0]], [-1.0, 0.0])
    assert prove_infeasible(setup, np.array([1.0, 0.5]), at) is not None
    for wrong in ([-1.0, 0.0], [1.0, 1.001], [0.0, 1.0], [0.0, 0.0], [np.nan, 1.0]):
        assert prove_infeasible(setup, np.array(wrong), at) is None


def test_a_farkas_vector_must_rule_out_the_iterate_itself():
    setup, at = one_block(None, [[1.0, 1.0], [1.0, 1.0 + 1e-8]], [0.0, 1.0])
    y, solution = np.array([1.0, -1.0]), Point(np.array([-1e8, 1e8]), at.y)
    assert prove_infeasible(setup, y, solution) is None


def test_only_a_true_ray_is_accepted():
    def proves(f, d):
        setup, at = one_block(f, [[1.0, -1.0]], [0.0])
        return prove_descent(setup, np.array(d), at) is not None

    falling = prox.Quadratic(q=[-1.0, -1.0])
    assert proves(falling, [1.0, 1.0]) and proves(falling + prox.Norm1(0.9), [1.0, 1.0])
    assert not proves(falling, [-1.0, -1.0]) and not proves(falling, [1.0, 1.001])
    assert not proves(falling + prox.Norm1(1.1), [1.0, 1.0])
    assert not proves(falling + prox.Box(-np.inf, 1e12), [1.0, 1.0])
    assert not proves(prox.Quadratic(1e-12 * np.eye(2), [-1.0, -1.0]), [1.0, 1.0])
