"""Problems for the parallel methods. Workers can import this module's loaders."""

import numpy as np

import cvxadmm
from cvxadmm import Block, BlockProblem, prox

PROVED = ["consensus-admm", "split-admm", "prox-jacobi-admm", "corrected-jacobi-admm"]
PARALLEL = [*PROVED, "jacobi-admm", "dual-ascent"]


def strong_block(number, rows=12):
    """A strongly convex block with a term, whose columns are nearly orthogonal to the others'."""
    rng = np.random.default_rng(number)
    C, d = rng.standard_normal((6, 3)), rng.standard_normal(6)
    A = np.eye(rows)[:, 3 * number : 3 * number + 3] + 0.01 * rng.standard_normal((rows, 3))
    return Block(prox.LeastSquares(C, d) + 0.3 * prox.Norm1(), A)


def wide_block(number, rows=8, size=5):
    rng = np.random.default_rng(number)
    f = prox.SumSquares() + prox.Linear(rng.standard_normal(size))
    return Block(f + prox.Norm1() if number % 2 else f, rng.standard_normal((rows, size)))


def problem_for(method, deferred=False):
    """Four blocks on which the method converges."""
    load, rows = (strong_block, 12) if method == "jacobi-admm" else (wide_block, 8)
    blocks = [Block.deferred(load, k) if deferred else load(k) for k in range(4)]
    return BlockProblem(blocks, np.cos(np.arange(rows)))


def trajectory(problem, method, count, **options):
    """The first iterates, one in each row."""
    steps = cvxadmm.iterate(problem, method, max_iter=count, eps_abs=0, eps_rel=0, **options)
    return np.array([np.concatenate([*step.x, step.y]) for step in steps])
