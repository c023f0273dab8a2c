"""Accuracy to rounding error, at every scale."""

from itertools import product

import numpy as np
import pytest
from scipy.special import expit, softmax

from cvxadmm import prox

STEPS = 10.0 ** np.arange(-12, 13, 3)
SCALES = 10.0 ** np.arange(-12, 13, 4)

pytestmark = pytest.mark.filterwarnings("error")

DERIVATIVES = [
    (prox.Logistic(), expit),
    (prox.Exp(), np.exp),
    (prox.NegLog(), lambda x: -1 / x),
    (prox.NegEntropy(), lambda x: np.log(x) + 1),
    *((prox.Power(p), lambda x, p=p: p * np.sign(x) * abs(x) ** (p - 1)) for p in (1.2, 2, 3, 20)),
    *((prox.Power(p), lambda x, p=p: -abs(p) * x ** (p - 1)) for p in (0.01, 0.5, 0.99, -1, -9)),
]


@pytest.mark.parametrize("f, derivative", DERIVATIVES, ids=[repr(f) for f, _ in DERIVATIVES])
def test_scalar_equations_change_sign_around_the_prox(f, derivative):
    rng = np.random.default_rng(0)
    step = 10 ** rng.uniform(-12, 12, 20_000)
    v = rng.choice([-1, 1], step.size) * 10 ** rng.uniform(-12, 13, step.size)
    x = f.prox(v, step)
    margin = 1e-12 * (np.abs(x) + isinstance(f, prox.Logistic | prox.Exp))
    noise = 1e-15 * np.abs(v)
    below, above = x - margin, x + margin
    assert ((below - v + step * derivative(below) <= noise) | (x == 1e-150)).all()
    assert (above - v + step * derivative(above) >= -noise).all()


def draws(size):
    """Vectors and steps, with entries of one scale and of many."""
    rng = np.random.default_rng(1)
    for step, scale, spread in product(STEPS, SCALES, (0, 6)):
        yield scale * rng.standard_normal(size) * 10 ** rng.uniform(-spread, 0, size), step


@pytest.mark.parametrize(
    "norm, ball",
    [
        (prox.Norm2(width=5), prox.Norm2Ball),
        (prox.NormInf(width=5), prox.Norm1Ball),
        (prox.Norm1(), prox.NormInfBall),
        (prox.Max(width=5), prox.Simplex),
        (prox.SumLargest(1, width=5), prox.Simplex),
    ],
    ids=repr,
)
def test_moreau_identity(norm, ball):
    for v, step in draws(50):
        total = norm.prox(v, step) + ball(step, width=5).prox(v, 1.0)
        assert np.abs(total - v).max() <= 1e-14 * max(np.abs(v).max(), step)


def in_exponential(x, y, z, slack):
    x, y, z = x - slack, y + slack, z + slack
    return (y > 0) & (z > 0) & (x <= y * np.log(np.abs(z / y)))


def in_power(x, y, z, slack, a):
    x, y = x + slack, y + slack
    return (x > 0) & (y > 0) & (np.abs(x) ** a * np.abs(y) ** (1 - a) >= np.abs(z) - slack)


@pytest.mark.parametrize("spread", [0, 2, 8, 30])
@pytest.mark.parametrize("alpha", [None, 0.001, 0.3, 0.5, 0.99])
def test_cone_projections_split_a_point_between_cone_and_polar(alpha, spread):
    rng = np.random.default_rng(2)
    v = rng.standard_normal((20_000, 3)) * 10 ** rng.uniform(-spread, spread, (20_000, 3))
    v = np.vstack([v, [p for p in product((-1.0, 0.0, 1.0), repeat=3) if any(p)]])
    cone = prox.ExponentialCone() if alpha is None else prox.PowerCone(alpha)
    p = cone.prox(v.ravel(), 1.0).reshape(-1, 3)
    scale = np.abs(v).max(axis=1)
    slack, (a, b, c) = 1e-13 * scale, (p - v).T
    if alpha is None:
        # Loosening y moves it off the axis where the logarithm is steep, but also shrinks z/y.
        assert in_exponential(*p.T - [[100], [0], [-100]] * slack, slack).all()
        assert in_exponential(a - b - 100 * slack, -a, c + 100 * slack, slack).all()
    else:
        assert in_power(*p.T, slack, alpha).all()
        assert in_power(a / alpha, b / (1 - alpha), c, slack / min(alpha, 1 - alpha), alpha).all()
    assert (np.abs((p * (p - v)).sum(axis=1)) <= slack * scale).all()


@pytest.mark.parametrize("f", [prox.RelativeEntropy(), prox.KLDivergence()], ids=repr)
def test_divergences_recover_a_planted_point(f):
    rng, centred = np.random.default_rng(3), isinstance(f, prox.KLDivergence)
    step, y = 10 ** rng.uniform(-12, 12, (2, 20_000))
    s = rng.standard_normal(y.size) * 10 ** rng.uniform(-14, 0.7, y.size)
    gradient = np.array([s, -np.expm1(s)] if centred else [s + 1, -np.exp(s)])
    point = np.array([y * np.exp(s), y])
    v = point + step * gradient
    found = f.prox(v.ravel(), np.tile(step, 2)).reshape(2, -1)
    assert (np.abs(found - point) <= 1e-13 * np.abs(v).max(axis=0)).all()


def test_log_sum_exp_recovers_a_planted_point():
    for x, step in draws(60):
        v = x + step * softmax(x.reshape(-1, 20), axis=1).ravel()
        assert np.abs(prox.LogSumExp(width=20).prox(v, step) - x).max() <= 1e-13 * np.abs(v).max()


@pytest.mark.parametrize("k", [0.3, 2, 7.5, 29.9])
def test_sum_largest_moves_by_a_subgradient(k):
    f = prox.SumLargest(k)
    for v, step in draws(30):
        x, slack = f.prox(v, step), 1e-13 * max(np.abs(v).max(), step)
        move = v - x
        assert move.min() >= -slack and move.max() <= step + slack
        assert abs(move.sum() - k * step) <= slack
        assert abs(move @ x - step * f.value(x)) <= slack * np.abs(x).sum()


def test_total_variation_has_a_dual_certificate():
    ramp, plateaus = np.arange(100_000.0), np.arange(3000.0) // 7 % 3
    for v, step in [*draws(200), (ramp, 1e6), (ramp**2, 1e9), (plateaus, 1.0), (ramp[:2], 0.1)]:
        x = prox.TotalVariation().prox(v, step)
        dual, jumps = np.cumsum(x - v), np.diff(x)
        slack = 1e-14 * v.size * np.abs(v).max()
        assert abs(dual[-1]) <= slack and np.abs(dual).max() <= step + slack
        assert (np.abs(dual[:-1] - step * np.sign(jumps))[jumps != 0] <= slack).all()


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
def test_nuclear_norm_shrinks_planted_singular_values(shape):
    rng = np.random.default_rng(4)
    U, V = (np.linalg.qr(rng.standard_normal((side, 12)))[0] for side in shape)
    values = np.logspace(0, -11, 12)
    for scale, share in product((1e-200, 1.0, 1e200), (1e-10, 1e-7, 3e-5, 9e-5, 1e-2, 2.0)):
        X = prox.NuclearNorm(shape).prox(scale * (U * values @ V.T).ravel("F"), scale * share)
        expected = U * np.maximum(values - share, 0) @ V.T
        assert np.abs(X / scale - expected.ravel("F")).max() < 1e-11


@pytest.mark.parametrize("kind", [prox.NegLogDet, prox.LambdaMax, prox.SemidefiniteCone])
def test_symmetric_results_are_exactly_symmetric(kind):
    for v, step in draws(400):
        X = kind(20).prox(v, step).reshape(20, 20)
        assert np.array_equal(X, X.T)
        if kind is prox.NegLogDet:
            assert np.linalg.slogdet(X).sign == 1 and np.isfinite(np.linalg.cholesky(X)).all()


def test_a_small_simplex_is_not_lost_beside_large_entries():
    x = prox.Simplex(1e-6).prox(np.array([1e12, 1e12, 3.0]), 1.0)
    assert x.tolist() == [5e-7, 5e-7, 0.0]


def test_norms_neither_overflow_nor_underflow():
    for scale in (1e-200, 1e200):
        v = scale * np.array([3.0, 4.0])
        assert prox.Norm2()(v) / scale == pytest.approx(5)
        np.testing.assert_allclose(prox.Norm2().prox(v, scale), 0.8 * v)
        np.testing.assert_allclose(prox.Norm2Ball(scale).prox(v, 1.0), 0.2 * v)
