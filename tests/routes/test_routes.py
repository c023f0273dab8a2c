"""sgs-admm picks its route by structure, and every route gives Clarabel's values and duals."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxadmm
from cvxadmm.linsolve import costs
from cvxadmm.linsolve import system as base
from cvxadmm.linsolve.iterative import ConjugateGradients
from cvxadmm.operators import Stacked
from cvxadmm.prox.piecewise import FREE
from cvxadmm.routes import choice as sgs
from cvxadmm.routes.in_place import SweepInPlace
from cvxadmm.updates.scalar_sweep import ScalarSweep, compact


def agree(problem, tolerance=2e-3, **options):
    """Solve both ways, compare, and return our result."""
    best = problem.solve(solver=cp.CLARABEL)
    parts = [*problem.variables(), *problem.constraints]

    def answers():
        return [np.array(p.value if isinstance(p, cp.Variable) else p.dual_value) for p in parts]

    expected = answers()
    value = problem.solve(method="sgs-admm", warm_start=False, polish=False, **options)
    assert problem.status == cp.OPTIMAL
    assert value == pytest.approx(best, rel=1e-4, abs=1e-6)
    for ours, theirs in zip(answers(), expected, strict=True):
        assert np.abs(ours - theirs).max() <= tolerance * max(1, np.abs(theirs).max())
    return problem.solver_stats.extra_stats


def scattered(rng, m, n, density=0.05):
    return sp.random_array((m, n), density=density, rng=rng, data_sampler=rng.standard_normal)


def sparse_lasso(rng, weight=3):
    x = cp.Variable(150)
    fit = cp.sum_squares(scattered(rng, 80, 150) @ x - rng.normal(size=80))
    return cp.Problem(cp.Minimize(fit + weight * (cp.norm1(x) + 0.01 * cp.sum_squares(x))))


def bounded_flow(rng):
    A, x = scattered(rng, 30, 150, 0.15), cp.Variable(150)
    cost = rng.random(150) @ x + cp.sum_squares(x)
    return cp.Problem(cp.Minimize(cost), [A @ x == A @ rng.random(150), x >= 0, x <= 1])


def coupled_inequalities(rng):
    A, root, x = scattered(rng, 60, 50, 0.1), scattered(rng, 50, 50), cp.Variable(50)
    cost = cp.quad_form(x, cp.psd_wrap(root.T @ root + sp.eye_array(50))) + rng.normal(size=50) @ x
    return cp.Problem(cp.Minimize(cost), [A @ x <= 0.1])


def image(rng):
    U = cp.Variable((12, 12))
    return cp.Problem(cp.Minimize(cp.sum_squares(U - rng.random((12, 12))) + 0.1 * cp.tv(U)))


def image_with_known_pixels(rng):
    U, known = cp.Variable((12, 12)), rng.random((12, 12)) < 0.3
    cost = cp.sum_squares(U) + cp.tv(U)
    return cp.Problem(cp.Minimize(cost), [U[known] == rng.random(known.sum())])


def group_lasso(rng):
    X = cp.Variable((30, 3))
    fit = cp.sum_squares(scattered(rng, 120, 90) @ cp.vec(X, order="F") - rng.normal(size=120))
    return cp.Problem(cp.Minimize(fit + cp.sum(cp.norm(X, 2, axis=1))))


SPARSE = [
    sparse_lasso,
    bounded_flow,
    coupled_inequalities,
    image,
    image_with_known_pixels,
    group_lasso,
]


@pytest.fixture
def sweeps(monkeypatch):
    """Treat small sparse problems as if their factors filled in."""
    monkeypatch.setattr(sgs, "factors_may_fill_in", lambda P, K: True)
    monkeypatch.setattr(sgs.HandoverRule, "__call__", lambda *_: None)


@pytest.mark.parametrize("build", SPARSE)
@pytest.mark.parametrize("step", [None, 1.5])
def test_merged(build, step):
    assert agree(build(np.random.default_rng(0)), step=step).plan.route == "merged"


@pytest.mark.parametrize("build", SPARSE[:-1])
def test_sweep_in_place(build, sweeps):
    plan = agree(build(np.random.default_rng(0))).plan
    assert plan.route == "sweep in place"
    assert plan.guaranteed == (build is not bounded_flow)


def test_a_slow_fit_gets_a_multiplier_and_loses_its_guarantee(sweeps):
    plan = agree(sparse_lasso(np.random.default_rng(0), weight=0.01), max_iter=1000).plan
    assert not plan.guaranteed and "residuals have a multiplier" in plan.guarantee


@pytest.mark.parametrize("build", SPARSE)
def test_sweep_with_copies(build, sweeps, monkeypatch):
    monkeypatch.setattr(sgs, "can_sweep_in_place", lambda graph: False)
    plan = agree(build(np.random.default_rng(0))).plan
    assert plan.route == "sweep with copies" and plan.guaranteed


@pytest.mark.parametrize("room, route", [(1e9, "merged"), (0, "sweep with copies")])
def test_a_stalled_sweep_hands_over_to_a_proved_route(monkeypatch, room, route):
    monkeypatch.setattr(sgs, "factors_may_fill_in", lambda P, K: True)
    monkeypatch.setattr(SweepInPlace, "_choose_blocks", lambda self: np.arange(5))
    monkeypatch.setattr(base, "memory_limit", lambda: room)
    monkeypatch.setattr(costs, "SMALL", 0)
    plan = agree(bounded_flow(np.random.default_rng(0))).plan
    assert plan.route == route and plan.guaranteed
    assert "began as a sweep in place" in str(plan)


def test_large_scattered_data_is_swept_and_banded_data_factorised():
    rng, x = np.random.default_rng(0), cp.Variable(8000)
    A, truth = scattered(rng, 2000, 8000, 0.006), rng.normal(size=8000) * (rng.random(8000) < 0.01)
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == A @ truth])
    problem.solve(method="sgs-admm")
    assert problem.solver_stats.extra_stats.plan.route == "sweep in place"
    np.testing.assert_allclose(x.value, truth, atol=1e-3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - truth)), [cp.abs(cp.diff(x)) <= 0.5])
    assert agree(problem, tolerance=1e-2).plan.blocks[0][1] == "sparse LDL"


def test_one_prox_is_done_in_closed_form():
    x, noisy = cp.Variable(200), np.random.default_rng(0).normal(size=200)
    result = agree(cp.Problem(cp.Minimize(cp.sum_squares(x - noisy) + cp.tv(x))))
    assert (result.plan.route, result.iterations) == ("closed form", 1)


def test_consensus_copies_are_substituted_away():
    rng, z = np.random.default_rng(0), cp.Variable(100)
    xs = [cp.Variable(100) for _ in range(3)]
    rows = (130, 150, 60)
    fits = [
        cp.sum_squares(rng.normal(size=(m, 100)) @ x - rng.normal(size=m))
        for m, x in zip(rows, xs, strict=True)
    ]
    links = [xs[0] == z, 2 * z == xs[1] + 1, z - xs[2] == 0.5]
    result = agree(cp.Problem(cp.Minimize(sum(fits) + 10 * cp.norm1(z)), links))
    assert result.plan.blocks[0][1] == "dense Cholesky of order 100"


def test_the_sweep_is_an_exact_minimisation_with_its_proximal_term():
    rng = np.random.default_rng(0)
    K, root = rng.normal(size=(5, 7)), rng.normal(size=(7, 7))
    wrap = cvxadmm.operators.as_operator
    sweep = ScalarSweep(Stacked.of(wrap(root @ root.T)), Stacked.of(wrap(K)), np.zeros(7))
    dx, ds, q, t, start = (rng.random(n) for n in (7, 5, 7, 5, 7))
    sweep.weigh(dx, ds)
    H = root @ root.T + np.diag(dx) + K.T @ (ds[:, None] * K)
    T = np.stack([sweep.proximal(e) for e in np.eye(7)])
    x = start.copy()
    sweep.run(sweep.everything, compact(np.array([FREE])), q, t, x, np.zeros(7), K @ x)
    np.testing.assert_allclose(H @ x + q - K.T @ (ds * t) + T @ (x - start), 0, atol=1e-10)


def test_adapting_the_penalties_keeps_a_kronecker_solve_direct(monkeypatch):
    rng, X = np.random.default_rng(1), cp.Variable((80, 70))
    A, B = rng.normal(size=(60, 80)), rng.normal(size=(60, 70))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ X - B) + cp.sum(cp.abs(X))))
    best = problem.solve(solver=cp.CLARABEL)
    monkeypatch.setattr(ConjugateGradients, "solve", lambda *_: pytest.fail("an iterative solve"))
    assert problem.solve(method="sgs-admm", warm_start=False) == pytest.approx(best, rel=1e-4)
    assert "Kronecker" in str(problem.solver_stats.extra_stats.plan)
