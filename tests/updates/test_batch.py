import math

import numpy as np
import pytest
import scipy.sparse as sp
from parallel_cases import trajectory
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import aslinearoperator

from cvxadmm import Block, BlockProblem, prox
from cvxadmm.forms.partition import cut_blocks
from cvxadmm.linsolve import system
from cvxadmm.support.clock import no_tick
from cvxadmm.updates import batch
from cvxadmm.updates.batch import Batch, small_blocks
from cvxadmm.updates.block import BlockUpdate

ROWS = 7
TERMS = [
    prox.Box(-0.3, 0.5),
    0.7 * prox.Norm1(),
    prox.Huber(0.2),
    None,
    prox.SquaredHinge() + prox.Box(-1, 1),
    prox.DeadZone(0.3),
    prox.NonNegative(),
]


def mixed(coupled=False, others=True):
    """Blocks of 1 to 9 entries: dense or diagonal, with each term or none; and two for no batch."""
    rng, blocks = np.random.default_rng(0), []
    for k in range(21):
        n, term = 1 + 4 * k % 9, TERMS[k % len(TERMS)]
        f = prox.LeastSquares(rng.standard_normal((n + 2, n)), rng.standard_normal(n + 2))
        A = rng.standard_normal((ROWS, n)) * (rng.random((ROWS, 1)) < 0.7)
        if k % 5 == 4:
            f, A = prox.SumSquares() + prox.Linear(rng.standard_normal(n)), np.eye(ROWS, n)
        blocks.append(Block(f if term is None else f + term, A))
    if others:
        blocks.insert(5, Block(prox.SumSquares() + prox.Norm2(), np.eye(ROWS, 3)))
        blocks.insert(12, Block(prox.SumSquares(), 0.2 * rng.standard_normal((ROWS, 70))))
    problem = BlockProblem(blocks, rng.standard_normal(ROWS))
    if not coupled:
        return problem
    root = sp.random_array((30, problem.model.size), density=0.03, rng=0)
    return BlockProblem(blocks, problem.b, H=(root.T @ root).tocsr())


@pytest.fixture
def both_ways(monkeypatch):
    """Call a function with batches, which it must use, and then without."""

    def call(function):
        calls, loop = [], batch.update_in_turn
        monkeypatch.setattr(batch, "update_in_turn", lambda *args: calls.append(1) or loop(*args))
        batched, count = function(), len(calls)
        monkeypatch.setattr(batch, "FEWEST", math.inf)
        one_by_one = function()
        assert len(calls) == count > 0
        return batched, one_by_one

    return call


RUNS = [
    *((method, {}) for method in ("sgs-admm", "direct-admm", "gbs-admm")),
    *((method, {}) for method in ("consensus-admm", "corrected-jacobi-admm", "dual-ascent")),
    ("jacobi-admm", {"rho": 0.02}),
    ("rp-admm", {"seed": 1}),
    ("split-admm", {"threads": 2}),
    ("split-admm", {"proximal": "diagonal"}),
    *(("prox-jacobi-admm", {"proximal": kind}) for kind in (None, "linear", "gradient", 40.0)),
]


@pytest.mark.parametrize(("method", "options"), RUNS)
def test_textbook_iterates_are_those_of_the_blocks_one_by_one(both_ways, method, options):
    problem = mixed()
    ours, theirs = both_ways(lambda: trajectory(problem, method, 8, textbook=True, **options))
    assert np.abs(ours - theirs).max() < 1e-9 * np.abs(theirs).max()


@pytest.mark.parametrize("method", ["sgs-admm", "split-admm"])
def test_a_quadratic_may_couple_batched_blocks(both_ways, method):
    problem = mixed(coupled=True)
    ours, theirs = both_ways(lambda: trajectory(problem, method, 6, textbook=True))
    assert np.abs(ours - theirs).max() < 1e-9


@pytest.mark.parametrize("method", ["sgs-admm", "split-admm", "prox-jacobi-admm"])
def test_default_runs_change_their_penalties_alike_and_give_the_same_plan(both_ways, method):
    options = {"blocks": "variables", "rho": 30.0, "max_iter": 40, "polish": False}
    ours, theirs = both_ways(lambda: mixed().solve(method, **options))
    assert ours.plan.penalty_adapted
    for (_, how), (_, alone) in zip(ours.plan.blocks, theirs.plan.blocks, strict=True):
        assert how == alone or how.startswith(f"{alone}, with the prox of")
    assert np.allclose(ours.history["rho"], theirs.history["rho"], rtol=1e-5)
    assert np.allclose(ours.point.x, theirs.point.x, atol=1e-6)


def test_blocks_with_many_minimisers_pick_the_same_one(both_ways):
    rng, blocks = np.random.default_rng(0), []
    for k in range(12):
        A = rng.standard_normal((3, 6))
        cost = prox.Linear(A.T @ rng.standard_normal(3))
        blocks.append(Block(cost + prox.Box(0, 1) if k % 4 else cost, A))
    problem = BlockProblem(blocks, np.ones(3))
    ours, theirs = both_ways(lambda: trajectory(problem, "direct-admm", 6, textbook=True))
    assert np.abs(ours - theirs).max() < 1e-5  # a flat direction magnifies rounding 1e9 times


@pytest.mark.parametrize("method", ["sgs-admm", "split-admm", "prox-jacobi-admm"])
def test_iterates_match_the_papers_with_scipys_bounded_least_squares(method):
    rng, count, rho, t = np.random.default_rng(1), 10, 0.8, 30.0
    sizes, b = rng.integers(2, 8, count), rng.standard_normal(ROWS)
    As, Cs = ([rng.standard_normal((m, n)) for n in sizes] for m in (ROWS, 9))
    ds = 3 * rng.standard_normal((count, 9))
    x, y, expected = [np.zeros(n) for n in sizes], np.zeros(ROWS), []

    def residual():
        return sum(A @ own for A, own in zip(As, x, strict=True)) - b

    def argmin(i, r, t=0.0):
        """Of ½‖Cz − d‖² + ⟨y, Az⟩ + (ρ/2)‖A(z − x) + r‖² + (t/2)‖z − x‖², in the box."""
        rows = np.vstack([Cs[i], rho**0.5 * As[i], t**0.5 * np.eye(sizes[i])])
        aims = np.concatenate([ds[i], rho**0.5 * (As[i] @ x[i] - r - y / rho), t**0.5 * x[i]])
        return lsq_linear(rows, aims, (-0.05, 0.5), method="bvls", tol=1e-14).x

    shares = count if method == "split-admm" else 1
    options = {"proximal": t, "adaptive": False} if method == "prox-jacobi-admm" else {}
    for _ in range(6):
        if method == "sgs-admm":
            for i in [*range(count), *range(count - 2, -1, -1)]:
                x[i] = argmin(i, residual())
        else:
            x = [argmin(i, residual() / shares, options.get("proximal", 0)) for i in range(count)]
        y = y + rho * residual() / shares
        expected.append(np.concatenate([*x, y]))
    fs = [prox.LeastSquares(C, d) + prox.Box(-0.05, 0.5) for C, d in zip(Cs, ds, strict=True)]
    problem = BlockProblem(list(map(Block, fs, As)), b)
    assert batch.is_worth_batching(small_blocks(problem.model))
    ours = trajectory(problem, method, 6, textbook=True, rho=rho, **options)
    assert np.abs(ours - expected).max() < 1e-9


def tuned(model, proximal=lambda block: None, **options):
    blocks = cut_blocks(model)
    updates = [BlockUpdate(block, 1.5, proximal(block), **options) for block in blocks]
    together = Batch(model, range(len(blocks)), blocks, no_tick)
    together.tune(updates)
    return together, updates


@pytest.mark.parametrize("relaxation", [1.0, 1.4])
@pytest.mark.parametrize("kind", [None, 2.0, "linear", "gradient", "diagonal", "matrix"])
def test_moves_and_products_with_each_proximal_term(kind, relaxation):
    model, rng = mixed(others=False).model, np.random.default_rng(0)
    together, updates = tuned(
        model, lambda b: np.eye(b.size) + 1 if kind == "matrix" else kind, relaxation=relaxation
    )
    (x, gradient), u = rng.standard_normal((2, model.size)), np.zeros(model.size)
    new, distance = x.copy(), 0.0
    together.move(gradient, new, u)
    for update in updates:
        at = update.block.index
        assert np.allclose(new[at], update.move(x[at], gradient[at]), rtol=0, atol=1e-9)
        assert np.allclose(u[at], update.u, rtol=0, atol=1e-8)
        assert np.allclose(together.product(x)[at], update.hessian.matvec(x[at]))
        distance += x[at] @ (update.penalty_product(x[at]) + update.proximal_product(x[at]))
    assert together.distance(x) == pytest.approx(distance)


def test_the_subgradient_is_exact_however_early_the_inner_iteration_stops():
    model, rng = mixed(others=False).model, np.random.default_rng(0)
    together, _ = tuned(model, accuracy=0.9)
    (term,), x, u = model.terms, np.zeros(model.size), np.zeros(model.size)
    for _ in range(10):
        together.move(5 * rng.standard_normal(model.size), x, u)
        assert not u[~model.has_term].any()
        own = x[term.index]
        assert np.array_equal(term.function.project(own), own)
        assert np.abs(term.function.prox(own + u[term.index], 1.0) - own).max() < 1e-13


def test_a_gradient_that_is_not_finite_spoils_only_its_block_and_only_once():
    model = mixed(others=False).model
    together, _ = tuned(model)
    at, gradient = model.parts[7].index, np.ones(model.size)
    gradient[at[0]] = np.inf
    x, u = np.zeros((2, model.size))
    together.move(gradient, x, u)
    assert np.array_equal(np.flatnonzero(np.isnan(x)), at)
    x[:] = 0.0
    together.move(np.ones(model.size), x, u)
    assert np.isfinite(x).all()


@pytest.mark.parametrize("method", ["sgs-admm", "split-admm"])
@pytest.mark.parametrize(("upper", "status"), [(1.0, "infeasible"), (np.inf, "unbounded")])
def test_problems_without_a_solution(method, upper, status):
    f, A = prox.Linear(-np.ones(3)) + prox.Box(0, upper), np.array([[1.0, -1.0, 0.5]])
    problem = BlockProblem([Block(f, A) for _ in range(10)], [20.0])
    assert problem.solve(method, blocks="variables", polish=False).status == status


def test_which_blocks_are_small(monkeypatch):
    A = np.ones((ROWS, 3))
    blocks = [
        Block(prox.Norm1(), A),
        Block(prox.Norm2(), A),
        Block(prox.Norm1(), aslinearoperator(A)),
        Block(prox.Norm1(), np.ones((ROWS, 65))),
        Block(prox.LeastSquares(np.ones((1000, 3)), np.ones(1000)), A),
    ]
    model = BlockProblem(blocks, np.ones(ROWS)).model
    assert small_blocks(model).tolist() == [True, False, False, False, True]
    monkeypatch.setattr(system, "memory_limit", lambda: 1000)
    assert not small_blocks(model).any()
