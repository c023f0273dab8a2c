"""Every function against CVXPY and against its own contract. A new prox is one line in CASES."""
# ruff: noqa: E501

import pickle

import cvxpy as cp
import numpy as np
import pytest

from cvxadmm import prox
from cvxadmm.prox import Term
from cvxadmm.prox.matrices import OnSemidefinite

N = 18
W = np.linspace(0.2, 2.0, N)
W3, W9, W2 = np.array([0.5, 1.0, 2.0]), W[:9], np.array([0.7, 1.6])
SHIFT = np.sin(np.arange(N))
SIGNS = np.where(np.arange(N) % 3, 1.0, -1.0)
C = np.cos(np.outer(np.arange(1, 8), np.arange(N)))
ALPHAS = np.array([0.05, 0.2, 0.5, 0.5, 0.7, 0.9])

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def mat(x, rows):
    return cp.reshape(x, (rows, x.size // rows), order="F")


def squares(x):
    return mat(x[:9], 3), mat(x[9:], 3)


def sym(X):
    return (X + X.T) / 2


def symmetry(x):
    return [cp.upper_tri(X) == cp.upper_tri(X.T) for X in squares(x)]


def each(atom, x):
    return W2 @ cp.hstack([atom(X) for X in squares(x)])


def log_det(X):
    return -cp.log_det(sym(X))


def top(X):
    return cp.lambda_max(sym(X))


# name: (function, x ↦ its CVXPY expression and constraints)
# fmt: off
CASES = {
    "zero": (prox.Zero(), lambda x: []),
    "box": (prox.Box(-W, 0.5), lambda x: [x >= -W, x <= 0.5]),
    "nonnegative": (prox.NonNegative(), lambda x: [x >= 0]),
    "norm1": (prox.Norm1(W), lambda x: [W @ cp.abs(x)]),
    "hinge": (prox.Hinge(W), lambda x: [W @ cp.pos(x)]),
    "squared hinge": (prox.SquaredHinge(W), lambda x: [W @ cp.pos(x) ** 2]),
    "quantile": (prox.Quantile(0.3, W), lambda x: [W @ cp.maximum(0.3 * x, -0.7 * x)]),
    "dead zone": (prox.DeadZone(0.4, W), lambda x: [W @ cp.pos(cp.abs(x) - 0.4)]),
    "huber": (prox.Huber(0.6, W), lambda x: [W @ cp.huber(x, 0.6)]),
    "huber + box": (3 * prox.Huber() + prox.Box(-1, W), lambda x: [3 * cp.sum(cp.huber(x)), x >= -1, x <= W]),
    "logistic": (prox.Logistic(W), lambda x: [W @ cp.logistic(x)]),
    "exp": (prox.Exp(W), lambda x: [W @ cp.exp(x)]),
    "log": (prox.NegLog(W), lambda x: [-W @ cp.log(x), x >= 0]),
    "entropy": (prox.NegEntropy(W), lambda x: [-W @ cp.entr(x), x >= 0]),
    "power 1.5": (prox.Power(1.5, W), lambda x: [W @ cp.abs(x) ** 1.5]),
    "power 3": (prox.Power(3, W, nonnegative=True), lambda x: [W @ x**3, x >= 0]),
    "power 0.5": (prox.Power(0.5, W), lambda x: [-W @ cp.sqrt(x), x >= 0]),
    "power -2": (prox.Power(-2, W), lambda x: [W @ x**-2, x >= 0]),
    "relative entropy": (prox.RelativeEntropy(W9), lambda x: [W9 @ cp.rel_entr(x[:9], x[9:]), x >= 0]),
    "kl": (prox.KLDivergence(W9), lambda x: [W9 @ cp.kl_div(x[:9], x[9:]), x >= 0]),
    "norm2": (prox.Norm2(2), lambda x: [2 * cp.norm(x)]),
    "norm2 pairs": (prox.Norm2(W9, width=2), lambda x: [W9 @ cp.norm(mat(x, 2), axis=0)]),
    "norm2 rows": (prox.Norm2(W3, shape=(3, 6), axis=1), lambda x: [W3 @ cp.norm(mat(x, 3), axis=1)]),
    "norm inf": (prox.NormInf(W3, width=6), lambda x: [W3 @ cp.max(cp.abs(mat(x, 6)), axis=0)]),
    "max": (prox.Max(W3, shape=(6, 3), axis=0), lambda x: [W3 @ cp.max(mat(x, 6), axis=0)]),
    "sum largest": (prox.SumLargest(4, 0.7), lambda x: [0.7 * cp.sum_largest(x, 4)]),
    "sum 2.5 largest": (prox.SumLargest(2.5, W2, width=9), lambda x: [each(lambda X: (cp.sum_largest(X, 2) + cp.sum_largest(X, 3)) / 2, x)]),
    "sum of all": (prox.SumLargest(N), lambda x: [cp.sum(x)]),
    "log-sum-exp": (prox.LogSumExp(W3, width=6), lambda x: [W3 @ cp.log_sum_exp(mat(x, 6), axis=0)]),
    "tv": (prox.TotalVariation(0.6), lambda x: [0.6 * cp.tv(x)]),
    "tv rows": (prox.TotalVariation(W2, shape=(2, 9), axis=1), lambda x: [W2[0] * cp.tv(x[::2]) + W2[1] * cp.tv(x[1::2])]),
    "simplex": (prox.Simplex(W3, width=6), lambda x: [x >= 0, cp.sum(mat(x, 6), axis=0) == W3]),
    "1-ball": (prox.Norm1Ball(4 * W3, width=6), lambda x: [cp.sum(cp.abs(mat(x, 6)), axis=0) <= 4 * W3]),
    "2-ball": (prox.Norm2Ball(2 * W3, width=6), lambda x: [cp.norm(mat(x, 6), axis=0) <= 2 * W3]),
    "inf-ball": (prox.NormInfBall(W3, shape=(3, 6), axis=1), lambda x: [cp.max(cp.abs(mat(x, 3)), axis=1) <= W3]),
    "soc": (prox.SecondOrderCone(width=3), lambda x: [cp.SOC(x[::3], mat(x, 3)[1:])]),
    "exp cone": (prox.ExponentialCone(), lambda x: [cp.ExpCone(x[::3], x[1::3], x[2::3])]),
    "power cone": (prox.PowerCone(ALPHAS), lambda x: [cp.PowCone3D(x[::3], x[1::3], x[2::3], ALPHAS)]),
    "nuclear wide": (prox.NuclearNorm((3, 6), 2), lambda x: [2 * cp.normNuc(mat(x, 3))]),
    "nuclear tall": (prox.NuclearNorm((6, 3)), lambda x: [cp.normNuc(mat(x, 6))]),
    "nuclear twice": (prox.NuclearNorm((3, 3), W2), lambda x: [each(cp.normNuc, x)]),
    "spectral": (prox.SpectralNorm((3, 3), W2), lambda x: [each(cp.sigma_max, x)]),
    "log det": (prox.NegLogDet(3, W2), lambda x: [each(log_det, x), *symmetry(x), *(X >> 0 for X in squares(x))]),
    "log det, free skew": (prox.NegLogDet(3, W2, False), lambda x: [each(log_det, x), *(X >> 0 for X in squares(x))]),
    "lambda max": (prox.LambdaMax(3, W2), lambda x: [each(top, x), *symmetry(x)]),
    "lambda max, free skew": (prox.LambdaMax(3, W2, False), lambda x: [each(top, x)]),
    "psd": (prox.SemidefiniteCone(3), lambda x: [*symmetry(x), *(X >> 0 for X in squares(x))]),
    "psd, free skew": (prox.SemidefiniteCone(3, False), lambda x: [X >> 0 for X in squares(x)]),
    "shifted log": (prox.Shifted(prox.NegLog(), SHIFT, SIGNS * W), lambda x: [-cp.sum(cp.log(cp.multiply(SIGNS * W, x) + SHIFT)), cp.multiply(SIGNS * W, x) + SHIFT >= 0]),
    "shifted ball": (prox.Shifted(prox.Norm2Ball(width=6), SHIFT, 2 * SIGNS), lambda x: [cp.norm(mat(cp.multiply(2 * SIGNS, x) + SHIFT, 6), axis=0) <= 1]),
    "shifted rows": (3 * prox.Shifted(prox.Norm2(shape=(3, 6), axis=1), SHIFT), lambda x: [3 * cp.sum(cp.norm(mat(x + SHIFT, 3), axis=1))]),
    "composed": (prox.compose(prox.SquaredHinge() + prox.Box(-1, 2), SIGNS * W, SHIFT), lambda x: [cp.sum_squares(cp.pos(z := cp.multiply(SIGNS * W, x) + SHIFT)), z >= -1, z <= 2]),
    "separable": (prox.Separable([(prox.Norm2(), [7, 1, 4]), (prox.Simplex(), [0, 9]), (prox.Exp(), [2])], N), lambda x: [cp.norm(x[[7, 1, 4]]) + cp.exp(x[2]), x[[0, 9]] >= 0, x[0] + x[9] == 1]),
    "linear": (prox.Linear(SHIFT), lambda x: [SHIFT @ x]),
    "sum squares": (prox.SumSquares(W), lambda x: [W @ x**2]),
    "quadratic": (prox.Quadratic(C.T @ C, SHIFT, 2), lambda x: [cp.sum_squares(C @ x) / 2 + SHIFT @ x + 2]),
    "least squares": (prox.LeastSquares(C, W[:7], 3), lambda x: [1.5 * cp.sum_squares(C @ x - W[:7])]),
    "elastic net": (prox.SumSquares(W) + prox.Norm1(), lambda x: [W @ x**2 + cp.norm1(x)]),
    "ridge + norm2": (prox.SumSquares(W) + prox.Norm2(), lambda x: [W @ x**2 + cp.norm(x)]),
    "lasso": (prox.LeastSquares(C, 1) + 0.3 * prox.Norm1(), lambda x: [cp.sum_squares(C @ x - 1) / 2 + 0.3 * cp.norm1(x)]),
}
# fmt: on
every_case = pytest.mark.parametrize("name", CASES)


def written(name, x):
    items = CASES[name][1](x)
    cost = sum((item for item in items if isinstance(item, cp.Expression)), cp.Constant(0.0))
    return cost, [item for item in items if not isinstance(item, cp.Expression)]


def solve(cost, constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def random_steps(f, rng, size=N):
    return np.exp(rng.uniform(-1.5, 1.0, size))[f.groups(size)]


@every_case
def test_prox_value_and_projection_match_a_conic_solve(name):
    f, rng, x = CASES[name][0], np.random.default_rng(1), cp.Variable(N)
    cost, constraints = written(name, x)
    v, step = 2 * rng.standard_normal(N), random_steps(f, rng)
    best = solve(cost + (0.5 / step) @ (x - v) ** 2, constraints)
    ours = f.prox(v, step)
    np.testing.assert_allclose(ours, x.value, atol=2e-4)
    assert f(ours) + (0.5 / step) @ (ours - v) ** 2 == pytest.approx(best, rel=1e-7, abs=1e-7)
    solve(cp.sum_squares(x - v), constraints)
    np.testing.assert_allclose(f.project(v), x.value, atol=2e-4)
    assert f.finite == (not constraints)
    assert f.is_set == cost.is_constant()


@every_case
def test_prox_meets_its_optimality_condition(name):
    prox.check_prox(CASES[name][0], N)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [name for name in CASES if name != "lasso"])
def test_extreme_scales_give_points_of_the_domain(name):
    f, rng = CASES[name][0], np.random.default_rng(2)
    for step in (1e-12, 1e-5, 1.0, 1e5, 1e12):
        for scale in (0.0, 1e-30, 1e-9, 1.0, 1e4, 1e9, 1e30):
            v = scale * rng.standard_normal(N)
            given = v.copy()
            x = f.prox(given, np.full(N, step))
            assert np.array_equal(given, v) and not np.shares_memory(x, given)
            assert np.isfinite(x).all() and np.isfinite(f.value(x)), (step, scale)
            assert np.abs(f.project(x) - x).max() <= 1e-13 * max(np.abs(x).max(), 1.0)


@every_case
def test_support_is_the_supremum_over_the_domain(name):
    f, rng, x = CASES[name][0], np.random.default_rng(3), cp.Variable(N)
    u = rng.standard_normal(N)
    w, value = f.support(u)
    # The far-off bounds keep the reference bounded, and would multiply any error in w.
    best = -solve(-w @ x, [*written(name, x)[1], cp.abs(x) <= 100])
    assert best == pytest.approx(value, abs=1e-5)
    # u splits into the barrier cone's nearest point and a direction in which the domain recedes.
    assert abs(w @ (u - w)) < 1e-10
    far = f.project(np.zeros(N)) + 1e3 * (u - w)
    np.testing.assert_allclose(f.project(far), far, atol=1e-8)


@every_case
def test_recession_is_the_slope_at_infinity(name):
    f, rng = CASES[name][0], np.random.default_rng(4)
    x = f.prox(rng.standard_normal(N), 1.0)
    e, slope = f.recession(rng.standard_normal(N))
    far = 1e12 if isinstance(f, OnSemidefinite) else 1e24  # rounding swamps x beyond
    assert (f.value(x + far * e) - f(x)) / far == pytest.approx(slope, abs=1e-6)
    for length in (1e-2, 1.0, 1e3):
        assert f(x + length * e) <= f(x) + length * slope + 1e-9 * (1 + length)
    if f.finite and f.polyhedral:
        assert np.count_nonzero(e) == N


@every_case
def test_restricted_parts_add_up(name):
    f, rng = CASES[name][0], np.random.default_rng(5)
    labels, v, step = f.groups(N), rng.standard_normal(N), random_steps(f, rng)
    assert set(labels) == set(range(labels.max() + 1))
    x, total = f.prox(v, step), 0.0
    for side in set(labels % 2):
        entries = np.flatnonzero(labels % 2 == side)
        part = f.restrict(entries, N)
        part.check_size(entries.size)
        np.testing.assert_allclose(part.prox(v[entries], step[entries]), x[entries], atol=1e-12)
        total += part.value(x[entries])
    assert total == pytest.approx(f.value(x))


def test_stacking_everything_changes_nothing():
    rng = np.random.default_rng(6)
    functions = [factor * f for f, _ in CASES.values() for factor in (1.0, 0.4, 2.0)]
    places = rng.permutation(N * len(functions)).reshape(-1, N)
    v, step, expected = (
        rng.standard_normal(places.size),
        np.empty(places.size),
        np.empty(places.size),
    )
    for f, index in zip(functions, places, strict=True):
        step[index] = random_steps(f, rng)
        expected[index] = f.prox(v[index], step[index])
    terms = prox.stack_terms(list(map(Term, functions, places)))
    x = v.copy()
    for term in terms:
        term.function.check_size(term.index.size)
        x[term.index] = term.function.prox(v[term.index], step[term.index])
    np.testing.assert_allclose(x, expected, atol=1e-11)
    total = sum(f.value(x[index]) for f, index in zip(functions, places, strict=True))
    assert sum(term.function.value(x[term.index]) for term in terms) == pytest.approx(total)
    (piecewise,) = [term for term in terms if isinstance(term.function, prox.Piecewise)]
    assert (np.diff(piecewise.index) > 0).all()


@every_case
def test_a_factor_acts_as_a_step_and_zero_keeps_the_domain(name):
    f, v = CASES[name][0], np.random.default_rng(7).standard_normal(N)
    np.testing.assert_allclose((np.float64(3) * f).prox(v, 0.5), f.prox(v, 1.5), atol=1e-11)
    x = (0 * f).prox(v, 1.0)
    np.testing.assert_allclose(x, f.project(v), atol=1e-12)
    assert (0 * f)(x) == 0


@every_case
def test_descriptions_and_pickling(name):
    f, v = CASES[name][0], np.linspace(-1, 2, N)
    x = f.prox(v, 1.0)
    assert np.array_equal(pickle.loads(pickle.dumps(f)).prox(v, 1.0), x)
    assert 0 < len(repr(f)) < 60 and f.cost(N) > 0
    for sizes in f.magnitudes(N):
        assert sizes.shape == (N,) and np.isfinite(sizes).all() and (sizes >= 0).all()
