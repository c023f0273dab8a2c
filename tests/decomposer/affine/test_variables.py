"""Attributes, complex numbers, and the point that is handed back."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from conic_reference import assert_solves, needs_1_9, solve_decomposed

from cvxadmm.decomposer import Decomposition

pytestmark = pytest.mark.filterwarnings("ignore")
rng = np.random.default_rng(3)
normal = rng.standard_normal
M, K = 2 * normal((3, 3)), normal((3, 3)) + 1j * normal((3, 3))
H, c = K @ K.conj().T, normal(3) + 1j * normal(3)

ATTRIBUTES = [
    dict(nonneg=True),
    dict(neg=True),
    dict(bounds=[np.where(M > 0, -np.inf, -0.5), 1.0]),
    pytest.param(
        dict(bounds=[cp.Parameter(value=-0.2), 2 * cp.Parameter((3, 3), value=np.abs(M) / 9)]),
        marks=needs_1_9,
    ),
    dict(symmetric=True),
    dict(symmetric=True, nonneg=True),
    dict(PSD=True),
    dict(NSD=True),
    dict(diag=True),
    dict(diag=True, nonneg=True),
    dict(sparsity=([0, 2, 1], [1, 0, 1])),
    dict(sparsity=([0, 2, 1], [1, 0, 1]), bounds=[-0.1, 0.1]),
    dict(complex=True),
    dict(imag=True),
    dict(hermitian=True),
]


@pytest.mark.parametrize("attributes", ATTRIBUTES)
def test_attributes(attributes):
    X = cp.Variable((3, 3), **attributes)
    target = K if X.is_complex() else M
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target) + cp.sum(cp.norm(X + 0.1, 2, 0))))
    assert_solves(problem)
    value = X.value
    assert sp.issparse(value) == ("diag" in attributes)
    if X.is_hermitian() and not sp.issparse(value):
        assert np.array_equal(value, value.conj().T)
    X.value = value  # the setter checks the attributes
    decomposition = Decomposition.of(problem)
    again = decomposition.values(decomposition.guess())[X.id]
    assert abs(again - value).sum() == 0


def test_a_complex_semidefinite_variable():
    X = cp.Variable((3, 3), complex=True, PSD=True)
    solve_decomposed(cp.Problem(cp.Minimize(cp.sum_squares(X - K))))
    values, vectors = np.linalg.eigh((K + K.conj().T) / 2)
    assert np.allclose(X.value, vectors * np.maximum(values, 0) @ vectors.conj().T, atol=1e-5)


def test_a_function_on_a_symmetric_variable_keeps_it_symmetric():
    X = cp.Variable((3, 3), PSD=True)
    problem = cp.Problem(cp.Maximize(cp.log_det(X) - cp.trace(H.real @ X)))
    model = Decomposition.of(problem).model
    assert (model.size, model.b.size, len(model.terms)) == (9, 0, 1)
    solve_decomposed(problem)
    assert np.allclose(X.value, np.linalg.inv(H.real), atol=1e-3)


z, Z = cp.Variable(3, complex=True), cp.Variable((3, 3), hermitian=True)
W, x = cp.Variable((3, 3), complex=True), cp.Variable(3)
P = cp.Parameter((3, 3), complex=True, value=K)


@pytest.mark.parametrize(
    ("cost", "constraints"),
    [
        (cp.norm1(z) + cp.norm(P @ z - c), [cp.sum(z) == 1j, cp.real(z) >= -0.1]),
        (cp.sum(cp.norm(W, 2, axis=1)) + cp.norm_inf(z / c), [cp.abs(z) <= 0.5]),
        (cp.quad_form(z, H) + cp.quad_form(x, H), [1j * x[0] == cp.conj(z[0])]),
        (cp.real(cp.trace(H @ Z)), [Z >> H / 9, cp.imag(Z[0, 1]) == 0.2]),
        (cp.lambda_max(Z) + cp.sigma_max(W), [cp.norm(K @ x - z) <= 0.5]),
        (-cp.log_det(Z), [cp.multiply(c, z) == K @ x]),
    ],
)
def test_complex_problems(cost, constraints):
    variables = cp.Problem(cp.Minimize(cost), constraints).variables()
    pull = sum(cp.sum_squares(v - (K if v.ndim == 2 else c)) for v in variables)
    assert_solves(cp.Problem(cp.Minimize(cost + pull), constraints))


def test_a_complex_scalar_and_cone():
    s, t = cp.Variable(complex=True), cp.Variable()
    cone = cp.SOC(t, z - c)
    solve_decomposed(cp.Problem(cp.Minimize(cp.sum_squares(s - 1j) + t), [cone, z == 0]))
    assert s.value == pytest.approx(1j, abs=1e-6)
    assert np.allclose(cone.dual_value[1].ravel(), c / np.linalg.norm(c), atol=1e-5)


A = normal((5, 8))
y, positive = cp.Variable(8), cp.Variable(8, nonneg=True)
Y, S = cp.Variable((3, 3)), cp.Variable((3, 3), symmetric=True)


@pytest.mark.parametrize(
    "cost",
    [
        -cp.sum(cp.entr(A @ y)),
        -cp.sum(cp.sqrt(A @ positive)),
        -cp.sum(cp.log(A @ y)) + cp.sum(cp.inv_pos(y[:2] - y[2:4])),
        cp.sum(cp.power(cp.cumsum(cp.hstack([y, y, y])), 1.5)),
        cp.sum(cp.kl_div(A[:2] @ y, A[2:4] @ y)),
        -cp.geo_mean(A @ y) - cp.sqrt(cp.min(y[:2])),
        -cp.sqrt(S[0, 1] + S[1, 2]),
        cp.lambda_max(Y + M @ S),
    ],
)
def test_a_point_just_outside_a_domain_is_moved_in(cost):
    problem = cp.Problem(cp.Minimize(cost))
    decomposition = Decomposition.of(problem)
    for seed in range(10):
        point = 1e-7 * np.random.default_rng(seed).standard_normal(decomposition.model.size)
        moved = decomposition.repair(point)
        values = decomposition.values(moved)
        for variable in problem.variables():
            variable.value = values[variable.id]
        assert np.isfinite(cost.value) and np.abs(moved).max() < 1e-4


@pytest.mark.parametrize(
    "gain",
    [
        lambda v: cp.sum(cp.sqrt(1 - v**2)),
        lambda v: cp.sqrt(1 - cp.square(v[0, 1])),
        lambda v: cp.log(4 - cp.norm1(cp.vec(v, order="F"))),
        lambda v: cp.sum(cp.log1p(1 - cp.sum(cp.abs(v), axis=0))),
        lambda v: cp.sum(cp.sqrt(cp.sqrt(1 - v**2) + v - 1)),
        lambda v: cp.geo_mean(np.e - cp.exp(v[0])),
    ],
)
@pytest.mark.parametrize("attributes", [{}, dict(symmetric=True)])
def test_a_concave_argument_just_outside_a_domain_is_moved_in(gain, attributes):
    v = cp.Variable((2, 2), **attributes)
    problem = cp.Problem(cp.Maximize(gain(v)))
    decomposition = Decomposition.of(problem)
    point = np.full(decomposition.model.size, 1 + 1e-7)
    v.value = decomposition.values(point)[v.id]
    assert not np.isfinite(problem.objective.value)
    v.value = decomposition.values(decomposition.into_domains(point))[v.id]
    assert np.isfinite(problem.objective.value) and np.abs(v.value - 1).max() < 1e-5


@pytest.mark.parametrize("atom", [cp.kl_div, cp.rel_entr])
@pytest.mark.parametrize("shape", [(3,), (2, 3)])
def test_a_divergence_from_a_reference_with_zeros_is_finite(atom, shape):
    v, reference = cp.Variable(shape), np.array([1.0, 0, 3])
    problem = cp.Problem(cp.Minimize(cp.sum(atom(v, reference))), [cp.sum(v, axis=-1) == 1])
    problem.solve(method="sgs-admm")
    assert problem.status == "optimal" and np.allclose(v.value, reference / 4, atol=1e-4)
    assert np.isfinite(problem.objective.value)


def test_a_point_inside_the_domains_stays():
    decomposition = Decomposition.of(cp.Problem(cp.Maximize(cp.sum(cp.entr(np.abs(A) @ positive)))))
    point = rng.random(decomposition.model.size)
    assert np.array_equal(decomposition.repair(point), point)
