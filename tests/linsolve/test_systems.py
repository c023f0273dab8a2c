"""Each structure gets its own factorisation, and each agrees with a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from cvxadmm.linsolve import normal
from cvxadmm.linsolve import system as base
from cvxadmm.linsolve.costs import choose_system
from cvxadmm.operators import Dense, Kronecker, MatrixFree, Piece, Sparse, Stacked
from cvxadmm.operators.gram import Gram

rng = np.random.default_rng(0)
span = np.arange


def dense(m, n):
    return Dense(rng.standard_normal((m, n)))


def place(shape, *parts):
    pieces = [Piece(op, i + span(op.shape[0]), j + span(op.shape[1])) for op, i, j in parts]
    return Stacked.assemble(shape, pieces=pieces)


def identity(n):
    return Sparse(sp.eye_array(n))


def covariance(n):
    root = rng.standard_normal((n, n))
    return Dense(root @ root.T)


def differences(n):
    return Sparse(sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n))


def kronecker(left, right):
    factors = (f if isinstance(f, int) else rng.standard_normal(f) for f in (left, right))
    return Stacked.of(Kronecker(*factors))


CASES = {
    "tall": ("dense Cholesky of order 60", None, Stacked.of(dense(300, 60))),
    "tall and scaled": (
        "dense Cholesky",
        None,
        Stacked.of(dense(300, 60)).scaled(rng.random(300) + 1, rng.random(60) + 1),
    ),
    "wide": ("diagonal solve with a dense Schur", None, Stacked.of(dense(40, 900))),
    "wide, with copies": (
        "diagonal solve with a dense Schur",
        None,
        place((940, 900), (dense(40, 900), 0, 0), (identity(900), 40, 0)),
    ),
    "wide, with differences": (
        "sparse LDL with a dense Schur",
        None,
        place((1559, 1500), (dense(60, 1500), 0, 0), (differences(1500), 60, 0)),
    ),
    "tall, with the user's slacks": (
        "dense Cholesky of order 30",
        None,
        place((900, 930), (dense(900, 30), 0, 0), (identity(900), 0, 30)),
    ),
    "dense P": ("dense Cholesky", Stacked.of(covariance(300)), Stacked.of(dense(280, 300))),
    "blocks of P": (
        "20 batched blocks with a dense Schur",
        place((1200, 1200), *((covariance(60), 60 * i, 60 * i) for i in range(20))),
        place((60, 1200), *((identity(60), 0, 60 * i) for i in range(20))),
    ),
    "blocks of K": (
        "20 batched blocks with a dense Schur",
        None,
        place(
            (4001, 2000),
            *((dense(200, 100), 200 * i, 100 * i) for i in range(20)),
            (dense(1, 2000), 4000, 0),
        ),
    ),
    "A X": ("Kronecker", None, kronecker((40, 70), 20)),
    "X B": ("Kronecker", None, kronecker(20, (50, 70))),
    "A X B": ("Kronecker", None, kronecker((40, 30), (30, 25))),
    "banded": ("sparse LDL", None, Stacked.of(differences(500))),
    "copies": ("diagonal solve", None, Stacked.of(identity(1100))),
    "sums": (
        "diagonal Schur",
        None,
        place((700, 1400), (identity(700), 0, 0), (identity(700), 0, 700)),
    ),
    "matrix-free": (
        "conjugate gradients",
        None,
        Stacked.of(MatrixFree(aslinearoperator(rng.standard_normal((30, 20))))),
    ),
}


@pytest.mark.parametrize("uniform", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_system_suits_the_structure_and_is_right(case, uniform):
    name, P, K = CASES[case]
    m, n = K.shape
    P = P or Stacked((n, n))
    candidate = choose_system(P, K)
    assert candidate.name.startswith(name)
    assert candidate.is_iterative == (case == "matrix-free")
    assert candidate.is_exact == (name not in ("Kronecker", "conjugate gradients"))
    system, matrix = candidate.build(), K.toarray()
    for level in (1.0, 7.0):
        dx, ds = (1 + (0 if uniform else 1) * rng.random(size) for size in (n, m))
        g, t = rng.standard_normal(n), rng.standard_normal(m)
        system.factor(dx, level * ds)
        for _ in range(1 if candidate.is_exact else 5):  # an inexact system improves with each call
            x, multiplier, image = system.solve(g, t)
        np.testing.assert_allclose(image, matrix @ x, atol=1e-7)
        np.testing.assert_allclose(multiplier, level * ds * (image - t), atol=1e-7)
        np.testing.assert_allclose(P @ x + dx * x + multiplier @ matrix, g, atol=1e-6)


def test_nothing_is_factorised_beyond_the_memory_limit(monkeypatch):
    monkeypatch.setattr(base, "memory_limit", lambda: 1e3)
    K = Stacked.of(dense(300, 200))
    assert choose_system(Stacked((200, 200)), K).name == "conjugate gradients"


def test_cholesky_by_panels(monkeypatch):
    monkeypatch.setattr(normal, "PANEL", 10)
    monkeypatch.setattr(normal, "PANEL_WORK", 1)
    matrix, rhs, ticks = covariance(300).matrix + np.eye(300), rng.standard_normal(300), []
    solution = normal.Cholesky(matrix.copy(), lambda: ticks.append(1)).solve(rhs)
    np.testing.assert_allclose(matrix @ solution, rhs, atol=1e-8)
    assert len(ticks) == 3


def test_gram_follows_its_weights():
    matrix, weights = rng.standard_normal((50, 7)), rng.random(50) + 0.1
    gram = Gram(matrix)
    few = np.where(span(50) < 5, rng.random(50) * 3, 1)
    for w in (weights, 3 * weights, 2 * weights * few, rng.random(50)):
        np.testing.assert_allclose(gram(w), matrix.T @ (w[:, None] * matrix), atol=1e-10)


def test_gram_keeps_its_digits_as_a_few_weights_fall_step_by_step():
    matrix, weights = rng.standard_normal((50, 7)), np.ones(50)
    matrix[10:, 0] = 0.0
    gram = Gram(matrix)
    for _ in range(20):
        weights = weights * np.where(span(50) < 10, 0.1, 1.0)
        assert gram(weights)[0, 0] == pytest.approx(weights @ matrix[:, 0] ** 2, rel=1e-9, abs=0)


@pytest.mark.parametrize("case", CASES)
def test_stacked_maps_agree_with_their_arrays(case):
    K = CASES[case][2]
    matrix, (m, n) = K.toarray(), K.shape
    x, y = rng.standard_normal(n), rng.standard_normal(m)
    rows, columns = rng.permutation(m)[: m // 2], rng.permutation(n)[: n // 2]
    np.testing.assert_allclose(K.T @ y, y @ matrix, atol=1e-9)
    np.testing.assert_allclose(K.scaled(y, x) @ x, y * (matrix @ x**2), atol=1e-9)
    np.testing.assert_allclose(K.tosparse() @ x, K @ x, atol=1e-9)
    np.testing.assert_allclose(K.take(rows, columns).toarray(), matrix[rows][:, columns], atol=1e-9)
    if case != "matrix-free":
        np.testing.assert_allclose(K.squared_matvec(x), matrix**2 @ x, atol=1e-8)
        np.testing.assert_allclose(K.squared_rmatvec(y), y @ matrix**2, atol=1e-8)
