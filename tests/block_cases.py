"""Small block problems with nonsmooth and rank-deficient blocks, each with its twin in CVXPY."""

from dataclasses import dataclass
from functools import cache

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from cvxadmm import prox
from cvxadmm.blocks import Block, BlockProblem

CHEN = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]])


def counterexample(H=None):
    """Chen, He, Ye and Yuan's: minimise 0 subject to Ax = 0."""
    return BlockProblem([Block(None, column) for column in CHEN.T], np.zeros(3), H)


@dataclass
class Case:
    problem: BlockProblem
    value: float
    y: np.ndarray

    def check(self, result, tolerance=1e-4):
        assert result.status == "optimal", result.message
        assert abs(result.value - self.value) <= tolerance * max(1, abs(self.value))
        assert np.abs(result.y - self.y).max() <= 30 * tolerance * max(1, np.abs(self.y).max())


def build(pieces, b, H=None):
    """Each piece is (f, its twin: x ↦ (cost, constraints), A)."""
    xs = [cp.Variable(A.shape[1]) for _, _, A in pieces]
    costs, bounds = zip(*(twin(x) for (_, twin, _), x in zip(pieces, xs, strict=True)), strict=True)
    cost = sum(costs) + (0 if H is None else cp.quad_form(cp.hstack(xs), cp.psd_wrap(H)) / 2)
    row = sum((A @ np.eye(x.size)) @ x for (_, _, A), x in zip(pieces, xs, strict=True)) == b
    twin = cp.Problem(cp.Minimize(cost), [row, *sum(bounds, [])])
    twin.solve(solver="CLARABEL")
    assert twin.status == "optimal"
    problem = BlockProblem([Block(f, A) for f, _, A in pieces], b, H)
    return Case(problem, twin.value, row.dual_value)


def _ridge(rng, m, n):
    C, d = rng.standard_normal((n + 2, n)), rng.standard_normal(n + 2)
    f = prox.Quadratic(C.T @ C, -C.T @ d)
    return f, lambda x: (cp.sum_squares(C @ x) / 2 - (C.T @ d) @ x, []), rng.standard_normal((m, n))


def _l1(A):
    return prox.Norm1(), lambda x: (cp.norm1(x), []), A


def _low_rank(rng, m, n, rank):
    return rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))


def _box(rng, A):
    c = rng.standard_normal(A.shape[1])
    return prox.Linear(c) + prox.Box(-1, 2), lambda x: (c @ x, [x >= -1, x <= 2]), A


def _positive(c, A):
    return prox.Linear(c) + prox.NonNegative(), lambda x: (c @ x, [x >= 0]), A


def _free(A):
    return None, lambda x: (0, []), A


def quadratic(rng):
    pieces = [_ridge(rng, 6, 4), _free(_low_rank(rng, 6, 4, 2)), _ridge(rng, 6, 3)]
    return build(pieces, rng.standard_normal(6))


def two_blocks(rng):
    return build([_ridge(rng, 6, 4), _l1(_low_rank(rng, 6, 9, 4))], rng.standard_normal(6))


def nonsmooth(rng):
    pieces = [
        _l1(rng.standard_normal((8, 12))),
        _box(rng, _low_rank(rng, 8, 5, 3)),
        (prox.Norm2(), lambda x: (cp.norm2(x), []), rng.standard_normal((8, 4))),
        _ridge(rng, 8, 3),
    ]
    return build(pieces, 3 * rng.standard_normal(8))


def coupled(rng):
    R = rng.standard_normal((5, 12))
    pieces = [_l1(rng.standard_normal((4, 5))), _box(rng, rng.standard_normal((4, 4)))]
    return build([*pieces, _ridge(rng, 4, 3)], rng.standard_normal(4), R.T @ R)


def linear(rng):
    A = rng.standard_normal((10, 24))
    c = A.T @ rng.standard_normal(10) + rng.random(24)
    return build([_positive(c[k::3], A[:, k::3]) for k in range(3)], A @ rng.random(24))


def badly_scaled(rng):
    rows = 10.0 ** rng.uniform(-2, 2, (6, 1))
    pieces = [_ridge(rng, 6, 4), _l1(100 * rng.standard_normal((6, 3))), _box(rng, np.eye(6))]
    return build([(f, g, rows * A) for f, g, A in pieces], rows[:, 0] * rng.standard_normal(6))


def other_kinds(rng):
    sparse = sp.random_array((7, 9), density=0.4, rng=rng).tocsr()
    free = aslinearoperator(rng.standard_normal((7, 4)))
    f, twin, _ = _ridge(rng, 7, 4)
    simplex = (prox.Simplex(), lambda x: (0, [x >= 0, cp.sum(x) == 1]), rng.standard_normal((7, 5)))
    return build([_l1(sparse), (f, twin, free), simplex], rng.standard_normal(7))


CASES = {
    make.__name__: make
    for make in (quadratic, two_blocks, nonsmooth, coupled, linear, badly_scaled, other_kinds)
}


@cache
def case(name, seed=0):
    return CASES[name](np.random.default_rng(seed))
