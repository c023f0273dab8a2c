import pickle
from xml.etree import ElementTree

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from cvxadmm import decompose, prox
from cvxadmm.blocks import Block, BlockProblem
from cvxadmm.model import Model, Part
from cvxadmm.operators import Dense, Kronecker, Piece, Scalar, Stacked


def by_blocks(problem, xs):
    """The objective and Ax, from the blocks alone."""
    pairs, x = list(zip(problem.blocks, xs, strict=True)), np.concatenate(xs)
    coupling = 0.0 if problem.H is None else 0.5 * x @ (problem.H @ x)
    return sum(b.f.value(x) for b, x in pairs) + coupling, sum(b.A @ x for b, x in pairs)


def assert_agrees(problem, model):
    x = np.random.default_rng(0).random(model.size)
    value, image = by_blocks(problem, [x[part.index] for part in model.parts])
    assert model.objective(x) == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(model.A @ x, image, atol=1e-11)


def test_model_matches_the_blocks_and_copies_no_large_array():
    rng = np.random.default_rng(1)
    A, C, R = rng.standard_normal((3, 60, 60))
    P, coupling = R.T @ R, rng.standard_normal((2, 250))
    blocks = [
        Block(prox.LeastSquares(C, 1, 3) + 0.1 * prox.Norm1(), A, "fit"),
        Block(2 * prox.Quadratic(P, 1, 4) + prox.NonNegative(), -sp.eye_array(60)),
        Block(prox.Norm2(width=3) + prox.SumSquares(), aslinearoperator(A)),
        Block(None, Kronecker(A[:6, :6], 10)),
        Block(prox.Separable([(prox.Linear(2), [1]), (prox.Exp(), [4, 2])], 10), A[:, :10]),
    ]
    problem = BlockProblem(blocks, 2, H=coupling.T @ coupling)
    model = problem.model
    assert_agrees(problem, model)
    assert problem.b.tolist() == [2] * 60
    assert [part.name for part in model.parts] == ["fit", "x2", "x3", "x4", "x5"]
    assert [term.index.size for term in model.terms] == [120, 60, 2]
    for stacked, array in ((model.A, A), (model.C, C), (model.P, P)):
        assert np.shares_memory(stacked.pieces[0].operator.matrix, array)
    assert_agrees(BlockProblem.from_model(model), model)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("largest_hessian", [0, 10**6])
def test_from_model_splits_a_tangled_objective_exactly(seed, largest_hessian, monkeypatch):
    monkeypatch.setattr("cvxadmm.blocks.split.LARGEST_HESSIAN", largest_hessian)
    rng, n = np.random.default_rng(seed), 180
    indices = np.split(rng.permutation(n), [60, 120, 179])

    def scattered(rows):
        return Stacked.of(Dense(sp.random_array((rows, n), density=0.008, rng=rng).toarray()))

    def dense(rows, columns):
        return Piece(Dense(rng.standard_normal((rows.size, columns.size))), rows, columns, 2.0)

    root, own = scattered(50).toarray(), rng.standard_normal((60, 60))
    P = Stacked.assemble(
        (n, n),
        [Stacked.of(Dense(root.T @ root)).flattened().triplets()],
        [Piece(Dense(own.T @ own), indices[1], indices[1])],
    )
    pieces = [dense(np.arange(50), indices[0]), dense(np.arange(45, 95), indices[1])]
    C = Stacked.assemble((120, n), [scattered(120).flattened().triplets()], pieces[: seed % 3])
    A = Stacked.assemble((50, n), pieces=[dense(np.arange(50), np.arange(n))])
    terms = [
        prox.Term(prox.Norm1(rng.random(70)), np.concatenate([indices[0], indices[1][:10]])),
        prox.Term(prox.Norm2([1, 2], width=5), np.concatenate([indices[2][:5], indices[1][-5:]])),
    ]
    parts = [Part(f"part {k}", index) for k, index in enumerate(indices)]
    model = Model(A, np.ones(50), P, C, rng.random(120), rng.random(n), 3.0, terms, parts)
    problem = BlockProblem.from_model(model)
    assert problem.model is model and "blocks" not in vars(problem)
    assert_agrees(problem, model)
    assert_agrees(pickle.loads(pickle.dumps(problem)), model)
    rebuilt = BlockProblem(problem.blocks, problem.b, problem.H)
    assert_agrees(problem, rebuilt.model)


def test_from_model_gives_plain_functions_and_operators():
    f, A = prox.Norm2(), np.random.default_rng(2).random((60, 70))
    blocks = [Block(f, A), Block(None, -np.eye(60)), Block(prox.SumSquares(), np.ones(60))]
    problem = BlockProblem.from_model(BlockProblem(blocks, 0).model)
    first, second, third = problem.blocks
    assert first.f is f and np.shares_memory(first.A.matrix, A)
    assert isinstance(second.f, prox.Zero) and isinstance(second.A, Scalar)
    assert repr(third.f) == "‖x‖²" and problem.H is None


def test_tables_are_short_and_escape_names():
    blocks = [Block(prox.Norm1(j + 1), np.ones(2), f"<b>{j}") for j in range(1000)]
    problem = BlockProblem(blocks, 0)
    for shown in (problem, BlockProblem.from_model(problem.model)):
        lines = str(shown).splitlines()
        assert len(lines) < 25 and "984 more" in str(shown)
        assert " ".join(lines[-1].split()) == "<b>999 1 1000·‖x‖₁ soft thresholding dense 2×1"
        assert "<b>" not in shown._repr_html_() and "&lt;b&gt;999" in shown._repr_html_()
    assert len(problem.model.terms) == 1


@pytest.mark.parametrize(
    "f, A, message",
    [
        (None, np.ones((3, 2)), "3 rows"),
        (None, [[1, np.nan], [0, 1]], "NaN"),
        (None, sp.eye_array(2) * np.inf, "infinity"),
        (None, [[np.inf, -np.inf], [0, 1]], "infinity"),
        (None, Kronecker(np.array([[np.nan]]), 2), "NaN"),
        (None, 1j * np.eye(2), "real"),
        (None, LinearOperator((2, 2), lambda x: x), "rmatvec"),
        (prox.Norm1([1, 2, 3]), np.eye(2), "2 columns"),
        (prox.LeastSquares(np.eye(3)) + prox.Norm1(), np.eye(2), "takes 3 entries"),
        (prox.SemidefiniteCone(2), np.eye(2), "multiple of 4"),
        (prox.Norm1, np.eye(2), "class"),
        (abs, np.eye(2), "prox"),
    ],
)
def test_errors_name_the_block(f, A, message):
    with pytest.raises((ValueError, TypeError), match=f"'price'.*{message}"):
        BlockProblem([Block(None, np.eye(2)), Block(f, A, "price")], [0, 0])


def shown(problem):
    return [" ".join(line.split()) for line in str(problem).splitlines()]


@pytest.mark.parametrize("rows", [3, 300])
def test_a_decomposition_prints_as_the_problem_that_it_is(rows):
    A, x = np.random.default_rng(0).random((rows, 60)), cp.Variable(60, name="x")
    cost = 3 * cp.sum_squares(A @ x - 1) + 5 * cp.norm1(x)
    problem = decompose(cp.Problem(cp.Minimize(cost), [x >= 0, A[:2] @ x == [1, -2]]), "terms")
    assert shown(problem) == [
        "minimise f₁(x) + f₂(z1) + f₃(z2)",
        "subject to A₁₁·x = b₁",
        "x − z1 = 0",
        "x − z2 = 0",
        "3 blocks, 180 variables, 122 constraints; b₁ = (1, −2)",
        "",
        "block size f prox A",
        f"x 60 3·‖Cx − d‖², C dense {rows}×60 linear solve [dense 2×60; I; I]",
        "z1 60 5·‖z1‖₁ soft thresholding [0; −I; 0]",
        "z2 60 indicator of z2 ≥ 0 clipping [0; 0; −I]",
    ]
    point = np.linspace(0, 1, 60)
    assert problem.blocks[0].f.value(point) == pytest.approx(3 * np.sum((A @ point - 1) ** 2))
    typeset = ElementTree.fromstring(problem._repr_html_()).findall("math/mtable/mtr")
    assert ["".join(row.itertext()) for row in typeset[2:]] == ["x−z1=0", "x−z2=0"]


@pytest.mark.parametrize("kind", [prox.Huber, prox.SquaredHinge, prox.Norm1, prox.Norm2])
def test_a_function_shows_its_weight(kind):
    assert " 2.5·" in shown(BlockProblem([Block(2.5 * kind(), np.eye(2))], 0))[-1]


def test_matrices_are_named_by_what_they_are():
    swap = np.array([[0.0, 1], [1, 0]])
    blocks = [Block(None, -np.eye(2)), Block(prox.Norm2(), 2 * sp.eye_array(2)), Block(None, swap)]
    lines = shown(BlockProblem(blocks, 4))
    assert lines[1] == "subject to − x1 + 2·x2 + A₃·x3 = 4"
    assert lines[-3:] == [
        "x1 2 0 identity −I",
        "x2 2 ‖x2‖₂ block soft thresholding 2·I",
        "x3 2 0 identity dense 2×2",
    ]


def test_b_and_coupling_are_checked():
    blocks, H = [Block(None, [1.0]), Block(None, [1.0])], [[0, 2], [0, 0]]
    with pytest.raises(ValueError, match="b contains NaN"):
        BlockProblem(blocks, np.nan)
    with pytest.raises(ValueError, match="2 entries"):
        BlockProblem(blocks, 0, np.eye(3))
    with pytest.raises(ValueError, match="not convex"):
        _ = BlockProblem(blocks, 0, H).model
    curved = BlockProblem([Block(prox.SumSquares(), [1.0])] * 2, 0, H)
    assert curved.model.P.toarray().tolist() == [[2, 1], [1, 2]]
