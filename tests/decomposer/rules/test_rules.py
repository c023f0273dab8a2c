"""Each spelling gets the function it should, and the model has CVXPY's optimum and duals."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from conic_reference import assert_solves, since_1_9, solve_decomposed

from cvxadmm import prox
from cvxadmm.decomposer import decompose

pytestmark = pytest.mark.filterwarnings("ignore")
rng = np.random.default_rng(1)
normal = rng.standard_normal
A, b, a, w = normal((4, 6)), normal(4), 2 * normal(6), 0.5 + rng.random(6)
M, Q = 2 * normal((3, 4)), A.T @ A
x, t, X = cp.Variable(6, name="x"), cp.Variable(name="t"), cp.Variable((3, 4), name="X")
Y, S = cp.Variable((3, 3), name="Y"), cp.Variable((3, 3), symmetric=True, name="S")
T = cp.Variable((2, 3, 2), name="T")
r, sizes, gaps = A @ x - b, cp.abs(x), w * (np.arange(6) % 2)


def batch():
    return since_1_9(lambda: cp.Variable((2, 3, 3), symmetric=True))


def anchored(cost, constraints=()):
    """The problem with a pull on every variable, so that it has one solution."""
    variables = cp.Problem(cp.Minimize(cost), list(constraints)).variables()
    draw = np.random.default_rng(2)
    pull = sum(cp.sum_squares(v - 2 * draw.standard_normal(v.shape) - 0.5) for v in variables)
    return cp.Problem(cp.Minimize(cost + pull), list(constraints))


def outline(problem):
    """The classes of the model's functions, and its number of auxiliary entries."""
    model = decompose(problem).model
    functions = [term.function for term in model.terms]
    functions = [f.f if isinstance(f, prox.Shifted) else f for f in functions]
    names = sorted({type(f).__name__ for f in functions})
    return " ".join(names), sum(part.index.size for part in model.parts if part.auxiliary)


# An objective, its functions, and how many auxiliary entries it needs.
TERMS = [
    (lambda: cp.sum_squares(r) + cp.norm(r) ** 2 + cp.sum(cp.square(r)), "", 0),
    (lambda: w @ cp.square(2 * x - a) + cp.quad_over_lin(x, 3), "", 0),
    (lambda: np.arange(4) @ cp.sum_squares(X, axis=0), "", 0),
    (lambda: cp.sum_squares(cp.norm(X, 2, axis=1)) + cp.var(x), "", 0),
    (lambda: cp.quad_form(2 * x - a, Q) - cp.quad_form(x[::-1], -Q), "", 0),
    (lambda: cp.quad_form(r + t, A @ A.T) + cp.quad_form(r, sp.eye_array(4)), "", 0),
    (lambda: cp.quad_form(x[[0, 0, 1, 2, 3, 3]], Q), "", 0),
    (lambda: cp.norm1(x), "Piecewise", 0),
    (lambda: cp.sum(cp.abs(cp.multiply(-w, x) - a)) / 2, "Piecewise", 0),
    (lambda: gaps @ cp.abs(x) + 0 * cp.norm(r), "Piecewise", 0),
    (lambda: sum(k * sizes[k] for k in range(6)), "Piecewise", 0),
    (lambda: sum(cp.abs(x[k] - k) for k in range(6)), "Piecewise", 0),
    (lambda: cp.norm1(np.diag(w) @ x) + cp.norm1(x), "Piecewise", 0),
    (lambda: cp.norm1(x) + cp.norm1(x - 1), "Piecewise", 6),
    (lambda: cp.norm1(r) + cp.norm1(x), "Piecewise", 4),
    (lambda: cp.sum(np.abs(M.T) @ cp.abs(X)), "Piecewise", 0),
    (lambda: cp.sum(cp.abs(X).T[1:] @ np.ones(3)), "Piecewise", 0),
    (lambda: w[:4] @ cp.hstack([cp.abs(t), cp.pos(x[:2]), 1]), "Piecewise", 0),
    (lambda: cp.sum(cp.abs(t) + x), "Piecewise", 0),
    (lambda: cp.sum(cp.pos(x - a)) + cp.sum(cp.neg(x + 9)), "Piecewise", 0),
    (lambda: cp.sum(cp.maximum(a, -x)) - 3 * cp.sum(cp.minimum(X, 1)), "Piecewise", 0),
    (lambda: cp.sum(cp.scalene(r, 2, 3)), "Piecewise", 4),
    (lambda: cp.sum(cp.maximum(0.3 * r, -0.7 * r)), "Piecewise", 4),
    (lambda: -cp.sum(cp.minimum(r, t)), "Piecewise", 4),
    (lambda: cp.sum(cp.pos(cp.abs(r) - 0.3)), "Piecewise", 4),
    (lambda: cp.sum(cp.maximum(cp.abs(x), w)), "Piecewise", 0),
    (lambda: cp.sum_squares(cp.pos(cp.abs(x) - w)), "Piecewise", 0),
    (lambda: gaps @ cp.square(cp.pos(1 - x)) + cp.norm(2 * cp.neg(X), "fro") ** 2, "Piecewise", 0),
    (lambda: cp.norm1(cp.pos(r)), "Piecewise", 4),
    (lambda: cp.sum(cp.huber(r, 0.4)) + gaps @ cp.huber(3 * x), "Piecewise", 4),
    (lambda: cp.sum(cp.huber(cp.pos(x), 0.2)) + cp.sum(cp.huber(X, 0)), "Piecewise", 0),
    (lambda: cp.tv(x), "TotalVariation", 0),
    (lambda: 2 * cp.sum(cp.abs(x[:-1] - x[1:])), "TotalVariation", 0),
    (lambda: cp.norm1(np.diff(np.eye(6), axis=0) @ x), "TotalVariation", 0),
    (lambda: sum(cp.abs(x[k + 1] - x[k]) for k in range(5)), "TotalVariation", 0),
    (lambda: cp.norm1(cp.diff(X, axis=1)), "TotalVariation", 0),
    (lambda: cp.norm1(cp.diff(X, axis=0)) + cp.norm1(cp.diff(X, axis=1)), "TotalVariation", 12),
    (lambda: cp.tv(x) + cp.norm1(x), "Piecewise TotalVariation", 6),
    (lambda: cp.tv(x) + cp.abs(x[0] + t), "Piecewise TotalVariation", 1),
    (lambda: w[:5] @ cp.abs(cp.diff(x)), "Piecewise", 5),
    (lambda: cp.norm1(cp.diff(x, 2)), "Piecewise", 4),
    (lambda: cp.tv(X), "Norm2", 12),
    (lambda: cp.norm(2 * x - a), "Norm2", 0),
    (lambda: cp.norm(cp.multiply(w, x)), "Norm2", 6),
    (lambda: cp.norm(cp.hstack([x, t])), "Norm2", 7),
    (lambda: np.arange(3) @ cp.norm(X, 2, axis=1), "Norm2", 0),
    (lambda: cp.mixed_norm(X, 2, 1), "Norm2", 0),
    (lambda: sum(cp.norm(X[:, k]) for k in range(4)), "Norm2", 0),
    (lambda: cp.norm(x[:4]) + cp.norm(x[2:]), "Norm2", 4),
    (lambda: cp.norm_inf(r) + cp.max(cp.abs(x)), "NormInf", 4),
    (lambda: cp.max(x) - 2 * cp.sum(cp.min(X, axis=1)), "Max", 0),
    (lambda: since_1_9(lambda: np.array([1, 2]) @ cp.max(T, axis=(0, 1))), "Max", 0),
    (lambda: cp.sum_largest(x, 2) - cp.sum_smallest(r, 2), "SumLargest", 4),
    (lambda: cp.sum(cp.log_sum_exp(X, axis=1)), "LogSumExp", 0),
    (lambda: gaps @ cp.exp(-x) + cp.sum(cp.logistic(r)), "Exp Logistic", 4),
    (lambda: -w @ cp.log(2 * x + 1) - cp.log1p(t), "NegLog", 0),
    (lambda: -cp.sum(cp.entr(r)), "NegEntropy", 4),
    (lambda: -gaps @ cp.entr(x), "NegEntropy Piecewise", 0),
    (lambda: cp.sum(cp.kl_div(x, w)), "NegEntropy", 0),
    (lambda: cp.sum(cp.kl_div(w, x)) + cp.rel_entr(2, t), "NegLog", 0),
    (lambda: cp.sum(cp.kl_div(x[:3], x[3:])), "KLDivergence", 0),
    (lambda: w @ cp.rel_entr(x, t), "RelativeEntropy", 12),
    (lambda: cp.sum(x**3) + cp.sum(X**4) - cp.sqrt(t), "Power", 0),
    (lambda: cp.sum(cp.abs(x) ** 1.5) + cp.inv_pos(t), "Power", 0),
    (lambda: cp.sum(x**6), "Power", 0),
    (lambda: cp.normNuc(X.T - 1), "NuclearNorm", 0),
    (lambda: cp.norm(X @ A), "SpectralNorm", 18),
    (lambda: -cp.log_det(S + np.eye(3)), "NegLogDet", 0),
    (lambda: cp.lambda_max(S) - cp.lambda_min(Y), "LambdaMax", 0),
    (lambda: cp.lambda_max(S + Y), "LambdaMax", 9),
]

CONSTRAINTS = [
    (lambda: [A @ x == b, t == 1, cp.Zero(X[0] - 1)], "", 0),
    (lambda: [x >= -w, x <= 0.5, x[[1, 1]] <= [0.2, 0.1], cp.NonNeg(t - 3)], "Piecewise", 0),
    (lambda: [cp.abs(x - 1) <= w, cp.norm(X[:, 1], "inf") <= 0.3], "Piecewise", 0),
    (lambda: [cp.square(x) <= w, 3 * cp.max(X, axis=0) - 1 <= 0, cp.min(X) >= -1], "Piecewise", 0),
    (lambda: [np.vstack([A, -2 * np.eye(6)]) @ x <= np.r_[b + 2, w]], "Piecewise", 4),
    (lambda: [A @ x <= b + 0.1, A @ x >= b - 0.2, A[:2] @ x <= b[:2]], "Piecewise", 4),
    (lambda: [cp.abs(r) <= 0.1, 0 * x <= 1], "Piecewise", 4),
    (lambda: [cp.abs(x) <= t], "Piecewise", 12),
    (lambda: [cp.maximum(x, t, -1) <= 0.2, cp.minimum(r, 1) >= -0.1], "Piecewise", 4),
    (lambda: [cp.max(cp.abs(X), axis=1) / w[:3] <= 1], "Piecewise", 0),
    (lambda: [3 * x >= 1, x <= 1 / 3], "Piecewise", 0),
    (lambda: [cp.norm(2 * x - a) <= 1, cp.norm(X, 2, axis=1) <= w[:3]], "Norm2Ball", 0),
    (lambda: [cp.sum_squares(r) / 3 <= 0.01, cp.norm(x) ** 2 <= 9], "Norm2Ball", 4),
    (lambda: [cp.sum(cp.square(x)) <= 2, cp.quad_over_lin(X, 4) <= 1], "Norm2Ball", 0),
    (lambda: [cp.quad_form(x - a, Q) <= 0.5], "Norm2Ball", 4),
    (lambda: [cp.norm1(x) <= 1, cp.sum(cp.abs(X), axis=1) <= 1], "Norm1Ball", 0),
    (lambda: [cp.norm(x[1:]) <= x[0]], "SecondOrderCone", 0),
    (lambda: [2 * cp.norm(X, 2, axis=0) + x[:4] <= t], "SecondOrderCone", 16),
    (lambda: [cp.SOC(x[:3], X, axis=1), cp.SOC(t, r)], "SecondOrderCone", 20),
    (lambda: [cp.SOC(x[:4], X), cp.SOC(t, x[5])], "SecondOrderCone", 18),
    (lambda: [S >> Y[0, 0] * np.eye(3)], "SemidefiniteCone", 9),
    (lambda: [Y >> M[:, :3], S << M[:, 1:]], "SemidefiniteCone", 0),
    (lambda: [S[:2, :2] >> np.eye(2)], "SemidefiniteCone", 0),
    (lambda: [batch() >> 0], "SemidefiniteCone", 0),
    (lambda: [S >> 0, S >= 0.1], "Piecewise SemidefiniteCone", 9),
    (lambda: [cp.ExpCone(X[:, :2], X[:, 2:], Y[:, :2])], "ExponentialCone", 18),
    (lambda: [cp.PowCone3D(x[:2], x[2:4], x[4:], [0.2, 0.6])], "PowerCone", 0),
    (lambda: [cp.PowCone3D(X[:, :2], X[:, 2:], Y[:, :2], 0.3)], "PowerCone", 18),
    (lambda: since_1_9(lambda: [cp.PowConeND(x, t + 3, w / w.sum())]), "PowerCone", 19),
    (lambda: [cp.PowConeND(X, x[:3], np.tile([0.1, 0.2, 0.3, 0.4], (3, 1)), 1)], "PowerCone", 33),
]

THROUGH_CONES = [
    lambda: (cp.norm(cp.pos(r)) + cp.sum(cp.exp(cp.abs(x) / 3)), []),
    lambda: (cp.sum(cp.maximum(x, 2 * x, t, 0)) + cp.sum_squares(cp.maximum(x, 1)), []),
    lambda: (cp.pnorm(x, 3) - cp.geo_mean(x) + cp.quad_over_lin(r, t), []),
    lambda: (cp.matrix_frac(x[:3], S) + cp.lambda_sum_largest(Y, 2), []),
    lambda: (cp.sum(cp.cumsum(cp.abs(x))) - cp.log(cp.min(x)), []),
    lambda: (cp.sum(cp.pos(cp.abs(x) + 1)) + cp.sum(cp.pos(cp.norm(X, 2, axis=0) - 1)), []),
    lambda: (cp.transforms.indicator([x >= 1, cp.norm(r) <= 9]), []),
    lambda: (0, [cp.norm(x) + cp.norm1(x) <= t, cp.norm(X, "fro") <= x + 3]),
    lambda: (0, [cp.sum(cp.entr(x)) >= 1, cp.quad_form(x, Q) <= t, cp.sqrt(X) >= 1]),
    lambda: (0, [-cp.quad_form(x, -Q) <= t, cp.multiply(gaps, cp.abs(x)) <= 1]),
    lambda: (0, [cp.log_det(S) >= 1, cp.normNuc(X) <= 2, cp.tv(x) <= 1]),
    lambda: (-cp.log_det(S) + cp.norm1(S), [S >> 0]),
    lambda: (cp.norm1(x) + cp.sum(cp.huber(X)), [x >= 0, x <= 0.4, X >= M]),
    lambda: (-cp.sum(cp.entr(x)), [x >= 0, x <= 0.3, cp.sum(x) == 1]),
]


@pytest.mark.parametrize(("cost", "functions", "extra"), TERMS)
def test_terms(cost, functions, extra):
    problem = anchored(cost())
    assert outline(problem) == (functions, extra)
    assert_solves(problem)
    # The model's own value, constant included, is the problem's.
    assert problem.solver_stats.extra_stats.value == pytest.approx(problem.value, rel=1e-5)


@pytest.mark.parametrize(("constraints", "functions", "extra"), CONSTRAINTS)
def test_constraints(constraints, functions, extra):
    problem = anchored(0, constraints())
    assert outline(problem) == (functions, extra)
    assert_solves(problem)


@pytest.mark.parametrize("build", THROUGH_CONES)
def test_nested_atoms_and_mixtures(build):
    assert_solves(anchored(*build()))


def test_an_atom_in_cones_leaves_the_rest_alone():
    functions, _ = outline(anchored(cp.normNuc(X) + cp.pnorm(x, 3)))
    assert "NuclearNorm" in functions and "SemidefiniteCone" not in functions


def test_partial_optimize():
    inner = cp.Problem(cp.Minimize(cp.norm1(x - t)), [x >= 1])
    cost = cp.transforms.partial_optimize.partial_optimize(inner, [x], solver=cp.CLARABEL)
    # For t ≤ 1 the cost is 6(1 − t) + (t + 3)², which is least at t = 0.
    assert solve_decomposed(cp.Problem(cp.Minimize(cost + cp.square(t + 3)))) == pytest.approx(15)


def test_equalities_are_the_rows_as_written():
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.abs(t)), [r == t, x[0] == 2])
    model = decompose(problem).model
    assert [part.name for part in model.parts] == ["x", "t"]
    assert np.array_equal(model.A.toarray(), np.r_[np.c_[A, -np.ones(4)], np.eye(7)[:1]])
    assert np.array_equal(model.b, np.r_[b, 2])
    assert model.row_names == [("constraint 0", 0, 4), ("constraint 1", 4, 5)]


def test_dense_inequalities_share_slacks_and_give_up_their_bounds():
    G, z = normal((60, 50)), cp.Variable(50)
    problem = anchored(0, [G @ z <= 1, G @ z >= -2])
    assert outline(problem) == ("Piecewise", 60)
    assert_solves(problem)
    problem = anchored(0, [np.vstack([G, -np.eye(50), np.zeros(50)]) @ z <= 0.5])
    assert outline(problem) == ("Piecewise", 60)
    assert_solves(problem)


def test_rows_that_nearly_match_keep_their_own_slacks():
    rows = np.array([[1e9, 1e-9], [1e9, 2e-9]])
    assert outline(anchored(0, [rows @ x[:2] <= 1])) == ("Piecewise", 2)


def test_infinite_bounds_are_dropped_with_zero_duals():
    cap = np.array([np.inf, -1, np.inf, -2])
    constraints = [r <= cap, cp.abs(x) <= np.inf, cp.norm(X, 2, axis=0) <= np.abs(cap)]
    problem = anchored(0, constraints)
    assert outline(problem) == ("Norm2Ball Piecewise", 2)
    solve_decomposed(problem)
    assert not constraints[0].dual_value[::2].any() and not constraints[1].dual_value.any()
    value, finite = problem.value, [r[1::2] <= cap[1::2], cp.norm(X[:, 1::2], 2, 0) <= [1, 2]]
    assert value == pytest.approx(cp.Problem(problem.objective, finite).solve(cp.CLARABEL))


@pytest.mark.parametrize(
    "constraints",
    [
        [x >= 1, x[2] <= 0],
        [r >= 1, r <= 0],
        [cp.abs(x) <= -1],
        [cp.norm(x) <= -1],
        [cp.sum_squares(x) <= -1],
        [0 * x >= 1],
        [0 * x == 1],
        [x <= -np.inf],
        [cp.Variable(nonneg=True) <= -1],
    ],
)
def test_contradictions_are_infeasible(constraints):
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), constraints)
    assert solve_decomposed(problem) == np.inf and problem.status == cp.INFEASIBLE


def test_contradictory_bounds_have_a_certificate():
    above, below = 2 * t >= 4, t <= 1
    cp.Problem(cp.Minimize(t), [above, below]).solve(method="sgs-admm")
    assert below.dual_value == pytest.approx(2 * above.dual_value) and above.dual_value > 0


@pytest.mark.parametrize(
    "cost",
    [
        lambda: cp.sum(cp.cummax(X, axis=1)) + cp.dotsort(x, [1, 2]) + cp.cvar(r, 0.6),
        lambda: cp.ptp(x) + cp.std(r) + cp.xexp(cp.Variable(nonneg=True)) + cp.norm(X, 1),
        lambda: -cp.harmonic_mean(x) + cp.inv_prod(X[0]) - cp.geo_mean(X[1], approx=False),
        lambda: cp.sum(cp.loggamma(x)) - cp.sum(cp.log_normcdf(X)),
        lambda: cp.tr_inv(S) - cp.von_neumann_entr(S),
        lambda: since_1_9(
            lambda: cp.sum(cp.sum_largest(T, 1.5, axis=1)) + cp.sum(cp.norm1(T, axis=2))
        ),
        lambda: np.array([1, 3]) @ cp.lambda_max(batch()),
        lambda: cp.perspective(cp.sum_squares(x) + 1, cp.Variable(nonneg=True)),
        lambda: cp.suppfunc(z := cp.Variable(4), [cp.norm(z - b) <= 1])(r),
    ],
)
def test_the_rarer_atoms(cost):
    assert_solves(anchored(cost()))


def test_cones_defined_by_quadrature():
    cone = cp.RelEntrConeQuad(x[:2], x[2:4], x[4:], 3, 3)
    assert_solves(anchored(0, [cone]), duals=False)
    R = cp.Variable((3, 3), symmetric=True)
    cone = cp.OpRelEntrConeQuad(cp.Constant(np.diag(w[:3])), cp.Constant(np.diag(w[3:])), R, 3, 3)
    value = solve_decomposed(cp.Problem(cp.Minimize(cp.trace(R)), [cone]))
    assert value == pytest.approx(w[:3] @ np.log(w[:3] / w[3:]), abs=1e-5)


def test_a_zero_quadratic_form_is_zero_wherever_it_stands():
    v = cp.Variable(60)
    zero = cp.quad_form(np.random.default_rng(0).random((60, 60)) @ v, np.zeros((60, 60)))
    cost = zero + cp.sum_squares(v - 1) + cp.exp(zero)
    problem = cp.Problem(cp.Minimize(cost), [zero <= 1, v <= 0])
    assert problem.solve(method="sgs-admm") == pytest.approx(61, rel=1e-4)
