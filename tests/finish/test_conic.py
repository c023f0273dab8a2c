"""The Newton finish with cones, against Clarabel, closed forms and the cones' own identities."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import cvxadmm
from cvxadmm import prox
from cvxadmm.context.setup import Setup
from cvxadmm.driver.reading import read_options
from cvxadmm.finish.conic import ConeFinish, dense_kkt, finish, sparse_kkt
from cvxadmm.forms.graph import Graph
from cvxadmm.model import Point
from cvxadmm.verify.optimality import Certifier

# One ADMM iteration solves nothing, so the answer is the finish's own.
ALONE = {"method": "sgs-admm", "polish": True, "max_iter": 1, "warm_start": False}


def symmetric(rng, n):
    matrix = rng.standard_normal((n, n))
    return matrix + matrix.T


def matrix_inequality(rng, n=12):
    x = cp.Variable(5)
    pencil = sum(x[k] * symmetric(rng, n) for k in range(5)) + np.eye(n)
    return cp.Problem(cp.Minimize(rng.standard_normal(5) @ x), [pencil >> 0, x <= 0.05])


def standard_form(rng, n=12):
    X = cp.Variable((n, n), PSD=True)
    rows = [cp.trace(symmetric(rng, n) @ X) == 0.1 for _ in range(3)]
    limits = [cp.trace(X) == 1, X[0, 0] >= 0.2]
    return cp.Problem(cp.Minimize(cp.trace(symmetric(rng, n) @ X)), rows + limits)


def max_cut(rng, n=14):
    X = cp.Variable((n, n), symmetric=True)
    return cp.Problem(cp.Maximize(cp.trace(symmetric(rng, n) @ X)), [X >> 0, cp.diag(X) == 1])


def nearest_correlation(rng):
    X = cp.Variable((6, 6), symmetric=True)
    distance = cp.sum_squares(X - rng.standard_normal((6, 6)))
    return cp.Problem(cp.Minimize(distance), [X >> 0.1 * np.eye(6), cp.diag(X) == 1, X >= -0.3])


def free_skew_part(rng):
    X = cp.Variable((4, 4))
    distance = cp.sum_squares(X - rng.standard_normal((4, 4)))
    return cp.Problem(cp.Minimize(distance), [X << rng.standard_normal((4, 4)), X[0, 1] == 1])


def lyapunov(rng):
    A, P = rng.standard_normal((5, 5)) - 3 * np.eye(5), cp.Variable((5, 5), symmetric=True)
    return cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(5), P >> 0])


def phase_lift(rng):
    X, a = cp.Variable((8, 8), PSD=True), rng.standard_normal((12, 8))
    misfit = cp.diag(a @ X @ a.T) - (a @ rng.standard_normal(8)) ** 2
    return cp.Problem(cp.Minimize(cp.sum_squares(misfit) + cp.trace(X)))


def both_forms(rng):
    X, t = cp.Variable((6, 6), PSD=True), cp.Variable(2)
    limits = [cp.trace(X) == 1 + t[0], cp.norm(X[0, :3] - 1) <= t[1], cp.diag(t) + 0.5 >> 0]
    return cp.Problem(cp.Minimize(cp.trace(symmetric(rng, 6) @ X) + 9 * cp.sum(t)), limits)


def hermitian(rng):
    X = cp.Variable((3, 3), hermitian=True)
    C = rng.standard_normal((3, 3)) + 1j * rng.standard_normal((3, 3))
    return cp.Problem(cp.Minimize(cp.real(cp.trace(C @ X))), [X >> 0, cp.real(cp.trace(X)) == 1])


def second_order(rng):
    x = cp.Variable(8)
    cones = [
        cp.SOC(rng.standard_normal(8) @ x + 5, rng.standard_normal((k, 8)) @ x + 1)
        for k in (2, 2, 5, 9)
    ]
    twice = [cp.sum(x) == 0.1, 2 * cp.sum(x) == 0.2]
    return cp.Problem(cp.Minimize(rng.standard_normal(8) @ x), [*cones, *twice, cp.abs(x) <= 1e8])


def portfolio(rng):
    w, F = cp.Variable(10), rng.standard_normal((10, 10))
    cost = cp.quad_form(w, F.T @ F / 10) - rng.random(10) @ w + 0.1 * cp.norm1(w - 0.1)
    return cp.Problem(cp.Minimize(cost), [cp.norm(w) <= 0.4, cp.sum(w) == 1, w >= 0])


def group_lasso(rng):
    X, A = cp.Variable((8, 3)), rng.standard_normal((20, 8))
    misfit = cp.sum(cp.huber(A @ X - A[:, :2] @ np.ones((2, 3)) - rng.standard_normal((20, 3))))
    return cp.Problem(cp.Minimize(misfit + 20 * cp.sum(cp.norm(X, axis=1))))


def polyhedral_terms(rng):
    x, A = cp.Variable(6), rng.standard_normal((9, 6))
    cost = cp.norm(A @ x - 1) + cp.norm_inf(x - 1) + cp.sum_largest(A @ x, 2) + cp.tv(x)
    cost += cp.max(A[:4] @ x) + cp.sum_squares(cp.pos(0.5 - x))
    return cp.Problem(cp.Minimize(cost), [cp.norm1(x) <= 1])


def spectra(rng):
    x = cp.Variable(3)
    square = symmetric(rng, 5) + sum(x[k] * symmetric(rng, 5) for k in range(3))
    wide = 1 + sum(x[k] * rng.standard_normal((2, 4)) for k in range(3))
    return cp.Problem(cp.Minimize(cp.lambda_max(square) + 2 * cp.sigma_max(wide)), [x >= -1])


def smooth_losses(rng):
    x, A = cp.Variable(5), rng.standard_normal((9, 5))
    cost = cp.sum(cp.logistic(A @ x - 1)) + 2 * cp.sum(cp.exp(0.5 * x - 1)) - cp.sum(cp.log(3 - x))
    return cp.Problem(cp.Minimize(cost + 3 * cp.log_sum_exp(A[:4] @ x)), [cp.sum(x) == 1])


def divergences(rng):
    x, y, p = cp.Variable(4), cp.Variable(4), rng.random(4) + 0.1
    cost = cp.sum(cp.kl_div(x, y) + 2 * cp.rel_entr(y, x + p) - cp.entr(3 * x)) + p @ y
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 2])


def powers(rng):
    x, p = cp.Variable(4), rng.random(4)
    cost = cp.power(x + p, 1.5) - 3 * cp.sqrt(x) + cp.power(x + 1, -2) + cp.abs(x - 1) ** 3
    return cp.Problem(cp.Minimize(cp.sum(cost)), [cp.sum(x) == 2])


def triples(rng):
    x, y, z, t = (cp.Variable(3) for _ in range(4))
    cones = [cp.PowCone3D(x, y, z, rng.uniform(0.1, 0.9, 3)), cp.ExpCone(-z, y + 1, t)]
    return cp.Problem(cp.Minimize(cp.sum(x + 2 * y + 9 * t) - z[0]), cones)


def determinant_and_rank(rng):
    X, Y = cp.Variable((3, 3), symmetric=True), cp.Variable((2, 3))
    cost = cp.trace(X) - 2 * cp.log_det(X) + cp.normNuc(Y) + cp.sum_squares(Y - X[:2] - 1)
    return cp.Problem(cp.Minimize(cost), [X[0, 1] == rng.random()])


MODELS = [
    smooth_losses,
    divergences,
    powers,
    triples,
    determinant_and_rank,
    matrix_inequality,
    standard_form,
    max_cut,
    nearest_correlation,
    free_skew_part,
    lyapunov,
    phase_lift,
    both_forms,
    hermitian,
    second_order,
    portfolio,
    group_lasso,
    polyhedral_terms,
    spectra,
]


def plan(problem):
    return problem.solver_stats.extra_stats.plan


def set_up(problem):
    return Setup(cvxadmm.decompose(problem).model, read_options("sgs-admm", {}))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("model", MODELS)
def test_the_finish_alone_agrees_with_clarabel(model, seed):
    ours, theirs = (model(np.random.default_rng(seed)) for _ in range(2))
    ours.solve(**ALONE)
    theirs.solve(solver="CLARABEL")
    assert ours.status == "optimal" and plan(ours).polished
    assert "interior-point steps in the cones" in plan(ours).notes[-1]
    assert ours.value == pytest.approx(theirs.value, rel=1e-6, abs=1e-6)
    for a, b in zip(ours.variables(), theirs.variables(), strict=True):
        np.testing.assert_allclose(a.value, b.value, rtol=2e-3, atol=2e-3)
    for a, b in zip(ours.constraints, theirs.constraints, strict=True):
        assert np.max(a.violation()) <= 1e-6
        if model not in (second_order, hermitian):  # their multipliers are not unique
            np.testing.assert_allclose(a.dual_value, b.dual_value, rtol=5e-3, atol=5e-3)


@pytest.mark.parametrize("factor", [1e-6, 1e8])
@pytest.mark.parametrize("model", [max_cut, lyapunov, portfolio])
def test_the_objective_can_have_any_scale(model, factor):
    problem = model(np.random.default_rng(0))
    expected = problem.solve(solver="CLARABEL")
    scaled = cp.Problem(factor * problem.objective, problem.constraints)
    assert scaled.solve(**ALONE) / factor == pytest.approx(expected, rel=1e-5)
    assert scaled.status == "optimal"


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_a_shifted_cone_gives_the_projection(is_symmetric):
    rng = np.random.default_rng(0)
    target, shift, signs = *rng.standard_normal((2, 18)), rng.choice([-2.0, 2.0], 18)
    cone = prox.Shifted(prox.SemidefiniteCone(3, is_symmetric), shift, signs)
    blocks = [cvxadmm.Block(cone, np.eye(18)), cvxadmm.Block(prox.Norm2(), -np.eye(18))]
    result = cvxadmm.BlockProblem(blocks, target).solve(**ALONE)
    assert result.status == "optimal" and result.plan.polished
    np.testing.assert_allclose(result.x[0], cone.prox(target, 1.0), atol=1e-3)


def test_groups_that_vanish_are_exactly_zero():
    problem = group_lasso(np.random.default_rng(0))
    problem.solve(solver="CLARABEL")
    vanishing = np.abs(problem.variables()[0].value).max(axis=1) < 1e-6
    problem.solve(**ALONE)
    assert vanishing.any() and not problem.variables()[0].value[vanishing].any()


def test_certificates():
    X, x = cp.Variable((3, 3), PSD=True), cp.Variable(3)
    cases = [
        (cp.trace(X), [cp.diag(X) == 1, X[0, 1] == 1.01], "infeasible"),
        (x[0], [cp.norm(x) <= 1, cp.sum(x) >= 1.75], "infeasible"),
        (x[1] - 0.99 * x[0] - 1.995 * x[2], [cp.SOC(x[1], x[::2]), x[0] >= 1], "unbounded"),
        (X[0, 0] + X[1, 1] - 2.1 * X[0, 1], [X[2, 2] == 1], "unbounded"),
    ]
    for cost, constraints, status in cases:
        problem = cp.Problem(cp.Minimize(cost), constraints)
        problem.solve(**ALONE)
        assert problem.status == status


@pytest.mark.parametrize("growth", [0.01, 0.05])
@pytest.mark.parametrize("options", [ALONE, {"method": "sgs-admm"}])
def test_an_unstable_system_has_no_lyapunov_function(growth, options):
    A, P = np.random.default_rng(0).standard_normal((12, 12)), cp.Variable((12, 12), symmetric=True)
    A -= (np.linalg.eigvals(A).real.max() - growth) * np.eye(12)
    problem = cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(12), P >> 0])
    problem.solve(**options)
    assert problem.status == "infeasible"


@pytest.mark.parametrize("small", [1e-3, 1e-6])
def test_a_distant_solution_is_not_infeasibility(small):
    X = cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(X[0, 0]), [X[0, 1] == 1, X[1, 1] <= small])
    assert problem.solve(**ALONE) == pytest.approx(1 / small, rel=1e-4)


def ill_conditioned():
    rng = np.random.default_rng(0)
    units = np.logspace(0, 3, 6)
    A = (rng.standard_normal((6, 6)) - 3 * np.eye(6)) * units[:, None] / units
    turn = np.linalg.qr(rng.standard_normal((6, 6)))[0]  # so that no change of units undoes that
    A = turn @ A @ turn.T
    P = cp.Variable((6, 6), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(6), P >> 0])
    return problem, -np.trace(solve_continuous_lyapunov(A.T, np.eye(6)))


def test_it_takes_over_by_itself_where_admm_crawls():
    problem, expected = ill_conditioned()
    with pytest.warns(UserWarning, match="max_iter"):
        problem.solve(method="sgs-admm", polish=False, max_iter=2000)
    assert problem.status == "user_limit"
    problem.solve(method="sgs-admm", max_iter=2000, warm_start=False)
    assert problem.status == "optimal" and plan(problem).polished
    assert problem.value == pytest.approx(expected, rel=1e-5)


def test_it_leaves_easy_problems_to_admm():
    problem = nearest_correlation(np.random.default_rng(0))
    problem.solve(method="sgs-admm")
    assert problem.status == "optimal" and not any("Newton" in note for note in plan(problem).notes)


def test_a_hopeless_finish_is_never_formed(monkeypatch):
    monkeypatch.setattr(finish, "ConeProgram", lambda *_: pytest.fail("It was formed."))
    rng, L = np.random.default_rng(0), cp.Variable((60, 60))
    M = rng.standard_normal((60, 3)) @ rng.standard_normal((3, 60)) + rng.laplace(size=(60, 60))
    problem = cp.Problem(cp.Minimize(cp.normNuc(L) + 0.1 * cp.sum(cp.abs(M - L))))
    problem.solve(method="sgs-admm", eps_rel=1e-7)
    assert problem.status == "optimal"


def test_it_declines_what_is_too_large(monkeypatch):
    for module in (dense_kkt, sparse_kkt):
        monkeypatch.setattr(module, "fits", lambda entries: False)
    problem = max_cut(np.random.default_rng(0))
    problem.solve(method="sgs-admm", polish=True)
    assert problem.status == "optimal" and not plan(problem).polished
    assert any("too large" in note for note in plan(problem).notes)


@pytest.mark.parametrize(
    ("model", "order"),
    [(matrix_inequality, 5), (standard_form, 5), (max_cut, 14), (phase_lift, 12)],
)
def test_the_short_side_is_taken(model, order):
    setup = set_up(model(np.random.default_rng(0)))
    assert ConeFinish(setup, Graph(setup)).kkt.size == order


def test_it_names_its_method_once_it_has_run():
    setup = set_up(max_cut(np.random.default_rng(0)))
    cones, model = ConeFinish(setup, Graph(setup)), setup.model
    assert cones.method == "none"
    next(cones.candidates(Point(np.zeros(model.size), np.zeros(model.b.size)), 1e-6))
    assert cones.method == "interior-point method"


def test_an_interior_pair_is_not_optimal():
    """X = I and the multiplier 0 are feasible for min ⟨C, X⟩ with tr X = 2, but have a gap."""
    C, cone = np.diag([1.0, 3.0]).ravel(), prox.SemidefiniteCone(2)
    block = cvxadmm.Block(cone + prox.Linear(C), np.eye(2).reshape(1, 4))
    model = cvxadmm.BlockProblem([block], np.array([2.0])).model
    certifier = Certifier(Setup(model, read_options("sgs-admm", {})))
    interior = Point(np.eye(2).ravel(), np.zeros(1), -C, anchor=np.zeros(4))
    report = certifier.measure(interior)
    assert report.primal_error == report.dual_error == 0 and not report.optimal
    solution = replace(interior, x=np.array([2.0, 0, 0, 0]), y=-np.ones(1), u=np.eye(2).ravel() - C)
    assert certifier.measure(solution).optimal


@pytest.mark.parametrize("kind", [sparse_kkt.SparseKKT, dense_kkt.DenseKKT.shortest])
@pytest.mark.parametrize("model", [both_forms, phase_lift, second_order, triples, portfolio])
def test_either_factorisation_goes_on_in_fitted_units(monkeypatch, model, kind):
    """Each run is cut short, so only the points that are handed on can reach the optimum."""
    monkeypatch.setattr(finish, "cheapest_kkt", kind)
    monkeypatch.setattr(finish.HomogeneousPath, "most_steps", 5)
    problem = model(np.random.default_rng(0))
    expected = problem.solve(solver="CLARABEL")
    assert problem.solve(**ALONE) == pytest.approx(expected, rel=2e-5)
    assert problem.status == "optimal" and "runs in units fitted" in plan(problem).notes[-1]


def test_one_wide_cone_needs_no_dense_matrix():
    rng, x = np.random.default_rng(0), cp.Variable(8000)
    weights, target = rng.uniform(1, 2, 8000), rng.standard_normal(8000)
    problem = cp.Problem(cp.Minimize(cp.norm(cp.multiply(weights, x - target))), [x >= 0])
    expected = np.linalg.norm(weights * np.minimum(target, 0))
    assert problem.solve(**ALONE) == pytest.approx(expected, rel=1e-6)
    assert plan(problem).polished and "sparse LDL" in plan(problem).notes[-1]


FAR_APART = {
    "reciprocal": (lambda x, y: (x, [cp.inv_pos(y) <= x, y <= 1e-4]), 1e4),
    "mean": (lambda x, y: (x, [cp.geo_mean(cp.hstack([x, y])) >= 1, y <= 1e-6]), 1e6),
    "root": (lambda x, y: (1e-6 * x - cp.sqrt(x), []), -2.5e5),
    "large logarithm": (lambda x, y: (x, [cp.log(x) >= 20]), np.exp(20)),
    "small exponential": (lambda x, y: (x, [cp.exp(-x) <= 1e-9]), np.log(1e9)),
    "power": (lambda x, y: (x, [cp.PowCone3D(x, y, 1, 0.4), y <= 1e-4]), 1e6),
    "offset": (lambda x, y: (cp.exp(y), [y >= x - 1e6, x >= 1e6 + 1]), np.e),
}


@pytest.mark.parametrize("name", FAR_APART)
def test_sides_of_a_cone_may_be_far_apart(name):
    build, expected = FAR_APART[name]
    cost, rules = build(cp.Variable(), cp.Variable())
    problem = cp.Problem(cp.Minimize(cost), rules)
    assert problem.solve(method="sgs-admm", max_iter=2000) == pytest.approx(expected, rel=1e-4)
    assert problem.status == "optimal"


def test_a_tiny_problem_gets_its_variables_right_as_well_as_its_value():
    x, squares, cost = cp.Variable(3), cp.Variable(3), np.array([3.0, -2, 6])
    rules = [cp.PowCone3D(np.ones(3), squares, x, 0.5), cp.sum(squares) <= 49]
    cp.Problem(cp.Minimize(cost @ x), rules).solve(method="sgs-admm")
    np.testing.assert_allclose(x.value, -cost, atol=3e-5)


def test_a_row_that_fixes_an_entry_on_its_bound_gets_the_plain_multiplier():
    x = cp.Variable(3, bounds=[1, 9])
    fixing = x[0] == 1
    problem = cp.Problem(cp.Minimize(cp.norm(x - 4) + 2 * x[0]), [fixing, x[1] + x[2] == 12])
    problem.solve(**ALONE)
    assert plan(problem).polished
    assert fixing.dual_value == pytest.approx(3 / np.sqrt(17) - 2, rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_a_bound_gets_no_share_of_a_kink(seed):
    problem = portfolio(np.random.default_rng(seed))
    problem.solve(**ALONE)
    assert problem.constraints[2].dual_value @ problem.variables()[0].value <= 1e-6
