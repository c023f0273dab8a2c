"""Threads, deferred blocks with no cluster, and the reductions beside the local tests."""

import pickle
import threading

import cvxpy as cp
import numpy as np
import pytest
from block_cases import CASES, case
from parallel_cases import PROVED, problem_for, trajectory, wide_block

from cvxadmm import Block, BlockProblem, prox
from cvxadmm.context.memory import Memory
from cvxadmm.driver import read_options
from cvxadmm.driver.solving import new_run
from cvxadmm.parallel.executor import useful_threads
from cvxadmm.parallel.shard import BlockLoader, image
from cvxadmm.plugin.solving import prepare
from cvxadmm.verify.remote import ReducedReport


def begun(problem, method, **options):
    run = new_run(problem, method, read_options(method, options), None, Memory())
    run.begin()
    return run


def with_slacks():
    g = np.random.default_rng(0).standard_normal
    x, z = cp.Variable(5), cp.Variable(3, nonneg=True)
    cost = cp.norm1(g((6, 5)) @ x - g(6)) + cp.sum_squares(z) + 3
    return prepare(cp.Problem(cp.Minimize(cost), [g((4, 5)) @ x + g((4, 3)) @ z <= g(4)]), {})[0]


@pytest.mark.parametrize("method", ["split-admm", "consensus-admm"])
@pytest.mark.parametrize("name", ["nonsmooth", "badly_scaled", "linear", "slacks"])
def test_the_reduced_tests_are_the_local_ones(name, method):
    run = begun(with_slacks() if name == "slacks" else case(name).problem, method, threads=3)
    for _ in range(7):
        run.method.step()
        reduced = ReducedReport(run.reduced, run.method.seen)
        local = run.certifier.measure(run.sharded.point(run.method.seen))
        for test in ("objective", "dual_residual", "primal_error", "dual_error", "gap_error"):
            assert getattr(reduced, test) == pytest.approx(getattr(local, test), rel=1e-7, abs=1e-7)
    assert local.error > 1
    run.close()


@pytest.mark.parametrize("name", CASES)
def test_units_do_not_depend_on_the_shards(name):
    runs = [begun(case(name).problem, "split-admm", threads=count) for count in (1, 2, 5)]
    for run in runs:
        np.testing.assert_allclose(run.sharded.row_units, runs[0].sharded.row_units, rtol=1e-9)
        run.close()


def test_independent_parts_get_their_own_units():
    def half(scale, rows):
        A = np.zeros((4, 3))
        A[rows] = [[1, 2, 3], [3, -1, 1]]
        return Block(scale * prox.Norm1(), A)

    blocks = [half(scale, rows) for scale, rows in ((1, [0, 1]), (1e6, [2, 3])) * 2]
    run = begun(BlockProblem(blocks, [1, 1, 1e-4, 1e-4]), "split-admm", threads=4)
    size, worth = run.sharded.row_units
    np.testing.assert_allclose(
        [size[2:] / size[:2], worth[2:] / worth[:2]], [[1e-4] * 2, [100] * 2]
    )
    run.close()


@pytest.mark.parametrize("method", PROVED)
def test_threads_give_the_serial_iterates_and_end_with_the_solve(method):
    problem = case("coupled").problem
    serial, threaded = (trajectory(problem, method, 30, threads=count) for count in (1, 3))
    np.testing.assert_allclose(threaded, serial, atol=1e-7)
    assert "3 threads" in problem.solve(method, threads=3).plan.route
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("cvxadmm")]


def test_threads_are_used_only_where_they_pay(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(4), raising=False)

    def blocks(count, rows, size):
        return [BlockLoader(0, Block(None, np.ones((rows, size)))).build(rows)] * count

    assert useful_threads(blocks(3, 20, 10)) == useful_threads(blocks(50_000, 20, 10)) == 1
    assert useful_threads(blocks(1, 2000, 1000)) == 1
    assert useful_threads(blocks(40, 1000, 200)) == 4


@pytest.mark.parametrize("nonzeros", [0, 3, 300])
def test_products_that_skip_zeros(nonzeros):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((400, 600)), np.zeros(600)
    x[rng.choice(600, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    blocks = [Block(None, share) for share in np.split(A, [297, 300], axis=1)]
    scaled = BlockProblem(blocks, 0).model.A.scaled(np.arange(400.0), np.arange(600.0))
    np.testing.assert_allclose(image(scaled, x), scaled.toarray() @ x, atol=1e-6)


def test_shards_forget_old_moves():
    run = begun(case("linear").problem, "split-admm", eps_abs=0, eps_rel=0)
    for _ in range(10):
        run.advance(every=False)
    assert len(run.sharded.executor.shards[0].moves) < 25
    run.close()


@pytest.mark.parametrize("method", ["sgs-admm", "prox-jacobi-admm"])
def test_deferred_blocks_solve_without_a_client(method):
    deferred, plain = (problem_for(method, d).solve(method) for d in (True, False))
    assert deferred.status == "optimal" and deferred.value == pytest.approx(plain.value, rel=1e-12)


def test_a_deferred_block_is_loaded_late_and_once():
    calls = []

    def load(number):
        calls.append(number)
        return wide_block(number)

    problem = BlockProblem([Block.deferred(load, k) for k in range(3)], np.ones(8))
    assert "load(2)" in str(problem) and "3 blocks" in repr(problem) and not calls
    problem.solve("split-admm")
    problem.solve("sgs-admm")
    assert calls == [0, 1, 2]


def test_a_loaded_block_pickles_without_its_data():
    block = Block.deferred(wide_block, 0, 100, 100)
    assert block.size == 100 and len(pickle.dumps(block)) < 500


def test_bad_deferred_blocks_are_named():
    def load(path):
        raise KeyError(path)

    problem = BlockProblem([wide_block(0), Block.deferred(load, "west.npy")], 1)
    with pytest.raises(KeyError, match=r"x2.*blocks\[1\].*west.npy"):
        problem.solve("split-admm")
    with pytest.raises(ValueError, match="b as a vector"):
        BlockProblem([Block.deferred(wide_block, 0)], 0)
    with pytest.raises(TypeError, match="load must be a function"):
        Block.deferred(wide_block(0))
