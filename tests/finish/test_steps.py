"""Each kind of step by itself, against a reference."""

import numpy as np
import pytest
from finish_models import ELEMENTWISE, PRECISE, degenerate_lp, fit
from scipy.optimize import brentq

import cvxadmm
from cvxadmm.context.options import Options
from cvxadmm.context.setup import Setup
from cvxadmm.finish import PiecewiseFinish
from cvxadmm.finish.equations import Equations
from cvxadmm.finish.interior_point import step
from cvxadmm.finish.problem import GraphUnits
from cvxadmm.finish.ramp_path import RampPath
from cvxadmm.finish.semismooth import SemismoothNewton, exact_step
from cvxadmm.forms.graph import Graph
from cvxadmm.model import Point
from cvxadmm.verify.optimality import Certifier


def prepare(problem):
    setup = Setup(cvxadmm.decompose(problem).model, Options(eps_rel=1e-8))
    graph = Graph(setup)
    units = GraphUnits(graph, setup.scaling)
    equations = Equations(units.problem, units, graph.system_candidate.build())
    return equations, lambda state: Certifier(setup).measure(units.restore(state.v, state.u))


@pytest.mark.parametrize("seed", range(10))
def test_line_search_finds_the_root(seed):
    rng = np.random.default_rng(seed)
    w, dt = rng.standard_normal((2, 50))
    dw = dt * 10 ** rng.uniform(-3, 8, 50)
    low, high = rng.choice([-np.inf, -0.5, 0.0], 50), rng.choice([np.inf, 0.3], 50)
    slope, curvature = -(10 ** rng.uniform(-2, 6)), 1e-6

    def derivative(alpha):
        change = np.clip(w + alpha * dw, low, high) - np.clip(w, low, high)
        return slope + curvature * alpha + dt @ change

    root = brentq(derivative, 0, 1e13, xtol=1e-300, maxiter=2000)
    assert exact_step(slope, curvature, w, dw, dt, low, high) == pytest.approx(root, rel=1e-6)


@pytest.mark.parametrize("rows, size", [(30, 12), (200, 40), (40, 200)])
def test_refinement_removes_the_regularisation(rows, size):
    equations, _ = prepare(fit(ELEMENTWISE["abs"], rows=rows, size=size))
    K, rng = equations.problem.K.toarray(), np.random.default_rng(0)
    lift = np.vstack([np.eye(K.shape[1]), K])
    d, push = 10 ** rng.uniform(-2, 2, len(lift)), rng.standard_normal(len(lift))
    gradient = rng.standard_normal(K.shape[1])
    d[:3] = 1e-12
    equations.floors[:] = 1e-5
    equations.factor(d)
    exact = lift @ np.linalg.solve(lift.T @ (d[:, None] * lift), -gradient - lift.T @ push)
    np.testing.assert_allclose(equations.solve(gradient, push, 1e-11, 1e-11), exact, atol=1e-8)


@pytest.mark.parametrize("loss", ELEMENTWISE)
@pytest.mark.parametrize("rows, size", [(30, 12), (150, 30)])
def test_interior_point_alone_reaches_the_optimum(loss, rows, size):
    problem = fit(ELEMENTWISE[loss], rows=rows, size=size)
    equations, measure = prepare(problem)
    path = RampPath(equations, repeats=1)
    for _ in range(30):
        if path.error > 1e-11:
            step(path)
    assert path.error <= 1e-11
    assert measure(path).objective == pytest.approx(problem.solve(**PRECISE), rel=1e-8)


@pytest.mark.parametrize("loss", ELEMENTWISE)
def test_semismooth_newton_alone_reaches_the_optimum(loss):
    problem = fit(ELEMENTWISE[loss])
    equations, measure = prepare(problem)
    u = np.zeros(equations.problem.ramps.entry.size)
    newton = SemismoothNewton(equations, np.zeros(equations.problem.n), u, 1.0)
    for _ in range(200):
        if newton.step() and newton.error < 1e-12:
            break
    assert measure(newton).optimal
    assert measure(newton).objective == pytest.approx(problem.solve(**PRECISE), rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_crossover_gains_digits_on_a_degenerate_lp(seed):
    problem, optimum = degenerate_lp(seed)
    equations, measure = prepare(problem)
    path = RampPath(equations)
    while path.error > 1e-7:
        step(path)
    newton = SemismoothNewton(equations, path.v[: path.problem.n], path.face(), 1e-6)
    newton.jump()
    for _ in range(3):
        newton.step()
    assert measure(newton).objective == pytest.approx(optimum, rel=1e-11, abs=1e-11)


def test_the_finish_names_the_methods_that_ran():
    model = cvxadmm.decompose(fit(ELEMENTWISE["squares"])).model
    setup = Setup(model, Options())
    cold, warm = (PiecewiseFinish(setup, Graph(setup), 1e-8) for _ in range(2))
    assert (cold.method, cold.summary()) == ("none", "no steps")
    *_, solution = cold.candidates(Point(np.zeros(model.size), np.zeros(model.b.size)), warm=False)
    assert cold.method == "interior-point method and semismooth Newton"
    next(warm.candidates(solution, warm=True))
    assert warm.method == "semismooth Newton"
