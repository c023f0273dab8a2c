"""ADMM alone copes with cones whose sides are far apart. The optima are worked out by hand."""

import cvxpy as cp
import numpy as np
import pytest

import cvxadmm
from cvxadmm.context.plan import Happening
from cvxadmm.context.setup import Setup
from cvxadmm.forms.cone_scalings import ScaledCones, cone_scalings
from cvxadmm.model import Point

x, y, X = cp.Variable(), cp.Variable(), cp.Variable((2, 2), symmetric=True)


def solved(objective, rules):
    problem = cp.Problem(objective, rules)
    problem.solve(method="sgs-admm", polish=False, warm_start=False, max_iter=3000)
    assert problem.status == "optimal"
    return problem


@pytest.mark.parametrize("k", range(-15, 16))
def test_a_floor_on_a_logarithm(k):
    assert solved(cp.Minimize(x), [cp.log(x) >= k]).value == pytest.approx(np.exp(k), rel=1e-3)


@pytest.mark.parametrize(
    "objective, rules, value",
    [
        (cp.Minimize(x), [cp.inv_pos(y) <= x, y <= 1e-4], 1e4),
        (cp.Minimize(x), [cp.norm(cp.hstack([2, y - x])) <= x + y, y <= 1e-3], 1e3),
        (cp.Maximize(y - 1e-6 * x), [cp.square(y) <= x], 2.5e5),
        (cp.Minimize(x), [cp.PowCone3D(x, y, cp.Constant(1.0), 0.25), y <= 1e-2], 1e6),
        (cp.Minimize(X[0, 0]), [X >> 0, X[0, 1] == 1, X[1, 1] + X[0, 1] <= 1 + 1e-4], 1e4),
    ],
)
def test_sides_that_are_far_apart(objective, rules, value):
    assert solved(objective, rules).value == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_rough_first_scaling_is_corrected(seed):
    """A misfit is split among p-norms. Early iterates tell only roughly how its entries differ."""
    rng, w = np.random.default_rng(seed), cp.Variable(8)
    rest, cost, rules = rng.standard_t(4, (200, 8)) @ w / 100, 0, [cp.sum(w) == 1]
    ranks = np.linspace(-1, 1, 200)
    for p in (2, 1.5, 1.3, 1.1, 1.02):
        part, shares, norm = cp.Variable(200), cp.Variable(200), cp.Variable()
        rules += [cp.PowCone3D(shares, norm * np.ones(200), part, 1 / p), cp.sum(shares) == norm]
        rest, cost = rest - part, cost + np.linalg.norm(ranks, p / (p - 1)) * norm
    problem = solved(cp.Minimize(cost + cp.norm1(rest)), rules)
    assert problem.solver_stats.num_iters <= 1200
    assert problem.value == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-4)


def test_the_plan_says_so():
    plan = solved(cp.Minimize(x), [cp.log(x) >= 12]).solver_stats.extra_stats.plan
    assert [event.kind for event in plan.events].count(Happening.CONES_SCALED) == 1


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_a_logarithm_in_the_objective_has_no_preferred_size(unit):
    v, weights = cp.Variable(3), np.array([1.0, 2, 5])
    solved(cp.Maximize(weights @ cp.log(unit * v + unit)), [cp.sum(v) == 13])
    np.testing.assert_allclose(v.value, 2 * weights - 1, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_scaled_model_is_the_same_problem(seed):
    rng, v, w = np.random.default_rng(seed), cp.Variable(60), cp.Variable(3)
    dense = rng.standard_normal((50, 60)) @ v
    rules = [
        cp.ExpCone(dense, v[:50] + 1, np.ones(50)),
        cp.PowCone3D(1 - w[0], w[1] + 2, w[2], 0.3),
        cp.quad_over_lin(v[:4], v[5]) <= v[6],
        X + v[7] * np.eye(2) >> 0,
        cp.sum(w) == v[0],
    ]
    cost = cp.sum_squares(w - 1) + cp.sum_squares(w[:2] + v[:2]) + cp.sum(w)
    setup = Setup(cvxadmm.decompose(cp.Problem(cp.Minimize(cost), rules)).model)
    model, kinds = setup.model, list(cone_scalings(setup.model, setup.slacks))
    point = Point(*(rng.standard_normal(n) for n in (model.size, model.b.size, model.size)))
    scalings = [(k, rng.standard_normal(k.imbalance(point).shape)) for k in kinds]
    scaled = ScaledCones(model, setup.slacks, scalings)
    assert len(kinds) == 4

    def lagrangian(model, at):
        return model.quadratic(at.x)[0] + at.y @ (model.A.matvec(at.x) - model.b)

    assert lagrangian(scaled.model, scaled.enter(point)) == pytest.approx(lagrangian(model, point))
    back = scaled.restore(scaled.enter(point))
    np.testing.assert_allclose(np.r_[back.x, back.y, back.u], np.r_[point.x, point.y, point.u])
    # A point of the scaled cones and a normal there are such a pair for the user's cones.
    z = point.x.copy()
    for term in scaled.model.terms:
        z[term.entries] = term.function.prox(z[term.entries], 1.0)
    back = scaled.restore(Point(z, point.y, point.x - z))
    for term in (k.term for k in kinds):
        z, u = back.x[term.entries], back.u[term.entries]
        np.testing.assert_allclose(term.function.prox(z + u, 1.0), z, atol=1e-8)
