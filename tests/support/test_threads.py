"""Solves that overlap leave the process's settings as they were."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cvxadmm
from cvxadmm.decomposer import Decomposition
from cvxadmm.decomposer.affine.constants import Constants
from cvxadmm.driver import solving
from cvxadmm.prox import data
from cvxadmm.support import blas, machine
from cvxadmm.support.quiet import quietly


def overlap(context, look):
    """This thread enters first and leaves first. What it sees alone, with the other, and after."""
    with ThreadPoolExecutor(1) as other:
        here, there = ExitStack(), ExitStack()
        here.enter_context(context())
        seen = [look()]
        other.submit(lambda: there.enter_context(context())).result()
        here.close()
        seen.append(other.submit(look).result())
        other.submit(there.close).result()
        return [*seen, look(), other.submit(look).result()]


def counts():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_the_last_solve_gives_back_the_blas_threads():
    with threadpool_limits(3, "blas"):
        assert overlap(lambda: blas.limited(1), counts) == [1, 1, 3, 3]


@pytest.mark.parametrize("free", [1, 2])
def test_a_huge_matrix_gets_the_free_cores(monkeypatch, free):
    monkeypatch.setattr(solving, "THREADED_ENTRIES", 100)
    monkeypatch.setattr(solving, "free_cores", lambda: free)
    x, during = cp.Variable(60), set()
    misfit = np.random.default_rng(0).normal(size=(70, 60)) @ x - 1
    with threadpool_limits(3, "blas"):
        cp.Problem(cp.Minimize(cp.norm1(misfit))).solve(
            method="sgs-admm", eps=0.1, callback=lambda _: during.add(counts())
        )
    assert during == {free}


@pytest.mark.parametrize(("load", "free"), [("2/90", 4), ("4/90", 2), ("30/90", 1), ("0/0", 1)])
def test_only_other_processes_take_cores(monkeypatch, tmp_path, load, free):
    monkeypatch.setattr(machine, "cores", lambda: 4)
    assert machine.free_cores(tmp_path) == 1
    (tmp_path / "loadavg").write_text(f"0.1 0.2 0.3 {load} 77")
    for task, state in enumerate("RSR"):
        (folder := tmp_path / "self" / "task" / str(task)).mkdir(parents=True)
        (folder / "stat").write_text(f"{task} (a) R (b) {state} 1 2")
    assert machine.free_cores(tmp_path) == free


def test_all_that_surrounds_the_iterations_has_one_thread(monkeypatch):
    seen, during = {}, set()

    def spy(owner, name):
        work = getattr(owner, name)

        def spied(*arguments, **keywords):
            seen[name] = max(seen.get(name, 0), counts())
            return work(*arguments, **keywords)

        monkeypatch.setattr(owner, name, spied)

    spy(Constants, "matrix")
    spy(Decomposition, "duals")
    spy(data, "as_operator")
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [np.ones((1, 2)) @ x == 1])
    with threadpool_limits(3, "blas"):
        cvxadmm.decompose(problem)
        cvxadmm.BlockProblem([cvxadmm.Block(cvxadmm.prox.Norm2(), np.eye(2))], 1.0)
        problem.solve(method="sgs-admm", threads=2, callback=lambda _: during.add(counts()))
        assert (seen, during, counts()) == ({"matrix": 1, "duals": 1, "as_operator": 1}, {2}, 3)


@pytest.mark.parametrize("scope", [threading.local, SimpleNamespace])
def test_a_library_may_count_by_thread_or_by_process(scope):
    state = scope()
    library = SimpleNamespace(
        filepath="",
        get_num_threads=lambda: getattr(state, "count", 8),
        set_num_threads=lambda count: setattr(state, "count", count),
    )
    pool = blas._Pool(library)

    @contextmanager
    def held():
        hold = pool.take(1)
        yield
        pool.give_back(hold)

    for _ in range(2):
        assert overlap(held, pool.get) == [1, 1, 8, 8]
    with held():
        pool.set(5)
    assert pool.get() == 5


def is_heard():
    try:
        warnings.warn("anything", RuntimeWarning, stacklevel=1)
    except RuntimeWarning:
        return True
    return False


@pytest.mark.filterwarnings("error")
def test_quiet_spells_may_overlap():
    before = list(warnings.filters)
    assert overlap(quietly, is_heard) == [False, False, True, True]
    assert warnings.filters == before


@pytest.mark.filterwarnings("error")
def test_a_comparison_silences_only_itself_and_keeps_a_filter_added_meanwhile():
    heard = []

    def listen(_):
        with ThreadPoolExecutor(1) as other:
            heard.append((is_heard(), other.submit(is_heard).result()))
            other.submit(warnings.simplefilter, "once", BytesWarning).result()

    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [x[0] + 2 * x[1] == 1])
    cvxadmm.compare(problem, callback=listen, max_iter=1)
    assert heard == [(False, True)] and warnings.filters[0][::2] == ("once", BytesWarning, 0)
