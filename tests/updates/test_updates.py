import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from cvxadmm import Block, BlockProblem, prox
from cvxadmm.forms.partition import cut_blocks
from cvxadmm.linsolve import system
from cvxadmm.updates.block import BlockUpdate


def normal(*shape):
    return np.random.default_rng(sum(shape)).standard_normal(shape)


def sparse(m, n):
    return sp.random_array((m, n), density=3 / n, rng=0).tocsr() + sp.eye_array(m, n)


def block_of(f, A):
    return cut_blocks(BlockProblem([Block(f, A)], 0).model)[0]


def assert_optimal(update, x, linear, target):
    """The gradient plus u vanishes, and u is a subgradient: prox(z + u) = z."""
    block, z = update.block, update.minimise(x, linear, target)
    pull = block.A.rmatvec(update.penalty * (block.A @ z - target))
    gradient = block.gradient(z) + linear + pull + update.proximal_product(z - x)
    assert np.abs(gradient + update.u).max() < 1e-7
    for term in block.terms:
        assert np.allclose(term.function.prox((z + update.u)[term.index], 1.0), z[term.index])


RIDGE = prox.Quadratic(np.eye(200))
UPDATES = [
    ("closed form", prox.Norm1(), np.diag([1.0, 2, 3])),
    ("closed form", prox.Huber(), normal(5, 1)),
    ("dense Cholesky", None, normal(9, 5)),
    ("eigenvalues", None, normal(9, 3) @ normal(3, 5)),
    ("dense Schur complement of order 20", RIDGE, normal(20, 200)),
    ("singular values", None, normal(20, 200)),
    ("sparse LDL", RIDGE, sparse(120, 200)),
    ("sparse LDL", None, sparse(120, 200)),
    ("conjugate gradients", None, aslinearoperator(normal(9, 5))),
    ("conjugate gradients", None, aslinearoperator(normal(5, 9))),
    ("active set", prox.Norm1(), normal(10, 30)),
    ("active set", prox.NonNegative(), normal(40, 30)),
    ("active set", prox.Huber(), normal(10, 30)),
    ("active set", prox.SquaredHinge() + prox.Box(-1, 1), normal(10, 30)),
    ("active set", prox.DeadZone(0.3), normal(10, 30)),
    ("active set", prox.Norm1(), sparse(300, 600)),
    ("active set", prox.Box(0, 1), normal(20, 700)),
    ("active set", prox.Huber(3.0), normal(20, 700)),
    ("active set", prox.SumSquares() + prox.Box(-1, 1), normal(20, 700)),
    ("ADMM", prox.Norm2(), np.diag([1.0, 2, 30])),
    ("ADMM", prox.Simplex(), normal(5, 12)),
    ("ADMM", prox.NuclearNorm((4, 3)), normal(7, 12)),
    ("ADMM", prox.Logistic(), normal(12, 6)),
    ("proximal gradient", prox.Norm1(), aslinearoperator(normal(9, 5))),
]


@pytest.mark.parametrize(("how", "f", "A"), UPDATES)
def test_update_meets_its_optimality_condition(how, f, A):
    block, rng = block_of(f, A), np.random.default_rng(0)
    update = BlockUpdate(block, 0.5 + rng.random(block.rows.size))
    assert how in update.description
    for _ in range(3):
        linear = block.A.rmatvec(rng.standard_normal(block.rows.size))
        assert_optimal(update, rng.random(block.size), linear, rng.random(block.rows.size))
        update = pickle.loads(pickle.dumps(update)) if "gradient" not in how else update


@pytest.mark.parametrize("kind", ["linear", "gradient", "diagonal", 3.0, "matrix"])
def test_proximal_terms(kind):
    A, C, t = normal(7, 4), normal(5, 4), 3.0 if kind == 3.0 else 90.0
    G, H, eye = 2 * A.T @ A, C.T @ C, np.eye(4)
    expected = {
        "linear": t * eye - G,
        "gradient": t * eye - G - H,
        "diagonal": t * np.diag(G.diagonal()) - G,
        3.0: t * eye,
        "matrix": H + eye,
    }[kind]
    block = block_of(prox.Quadratic(H) + prox.Norm1(), A)
    update = BlockUpdate(block, 2.0, expected if kind == "matrix" else kind, t)
    assert np.allclose([update.proximal_product(e) for e in eye], expected)
    assert_optimal(update, normal(4), 1.0, normal(7))
    for margin in (0.0, 0.01, 0.5, 30.0):
        assert update.exceeds(margin) == (np.linalg.eigvalsh(expected - margin * G)[0] > 0)


@pytest.mark.parametrize("kind", ["linear", "gradient", "diagonal"])
@pytest.mark.parametrize("size", [4, 50])
def test_default_weight_just_meets_the_margin(kind, size):
    A = normal(60, size)
    update = BlockUpdate(block_of(prox.Norm1(), A), 2.0, kind, margin=0.7)
    assert update.is_closed_form
    for share, sign in ((1.0, 1), (0.97, -1)):
        update.retune(weight=share * update.weight)
        P = np.array([update.proximal_product(e) for e in np.eye(size)])
        assert sign * np.linalg.eigvalsh(P - 0.7 * 2 * A.T @ A)[0] > 0


def test_a_negative_proximal_term_that_only_the_penalty_outweighs():
    A = sp.vstack([sparse(400, 400), sp.eye_array(400) + 3 * sp.eye_array(400, k=1).tocsr()[::-1]])
    least = np.linalg.eigvalsh((A.T @ A).toarray())[0]
    update = BlockUpdate(block_of(None, A), 1.0, -0.5 * least * sp.eye_array(400))
    assert_optimal(update, normal(400), 0.0, normal(800))


def test_no_penalty_minimises_the_function_alone():
    H = normal(6, 4).T @ normal(6, 4)
    update = BlockUpdate(block_of(prox.Quadratic(H), normal(3, 4)), 0.0)
    assert np.allclose(update.minimise(np.ones(4), normal(4)), -np.linalg.solve(H, normal(4)))


@pytest.mark.parametrize(("f", "how"), [(RIDGE, "conjugate"), (RIDGE + prox.Norm1(), "proximal")])
def test_a_factorisation_that_does_not_fit_is_not_begun(monkeypatch, f, how):
    monkeypatch.setattr(system, "memory_limit", lambda: 1000)
    update = BlockUpdate(block_of(f, normal(20, 200) / 10), 1.0)
    assert how in update.description
    assert_optimal(update, np.zeros(200), normal(200), normal(20))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(3), "has shape"),
        (np.triu(np.ones((4, 4))), "symmetric"),
        (-99 * np.eye(4), "convex"),
    ],
)
def test_bad_proximal_matrix(matrix, message):
    with pytest.raises(ValueError, match=message):
        BlockUpdate(block_of(None, normal(7, 4)), 1.0, matrix).minimise(np.zeros(4))
