import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from cvxadmm import Block, BlockProblem, prox
from cvxadmm.context.memory import Memory
from cvxadmm.driver import read_options, run
from cvxadmm.operators import interruptible
from cvxadmm.support import clock
from cvxadmm.support.arrays import compiled
from cvxadmm.support.clock import Clock, TimeUp, interruptibly
from cvxadmm.support.loop_cache import LoopCache


def test_a_long_call_is_abandoned_at_the_limit():
    release = threading.Event()
    with pytest.raises(TimeUp):
        interruptibly(release.wait, Clock(0.05).tick)
    release.set()


def test_its_result_or_error_comes_back():
    assert interruptibly(lambda: 3, Clock().tick) == 3
    with pytest.raises(ZeroDivisionError):
        interruptibly(lambda: 1 / 0, Clock().tick)


def test_long_work_is_not_begun_once_the_time_is_up():
    begun = []
    with pytest.raises(TimeUp):
        interruptibly(lambda: begun.append(True), Clock(1e-9).tick)
    assert not begun


def test_long_work_is_done_even_if_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert interruptibly(lambda: 3, Clock().tick) == 3


def test_the_process_ends_cleanly_after_abandoning_blas():
    code = """
import itertools, numpy as np
from cvxadmm.support.clock import interruptibly
A, ticks = np.ones((1500, 1500)), itertools.count()
try:
    interruptibly(lambda: [(A @ A).size for _ in range(8)], lambda: 1 / (next(ticks) - 1))
except ZeroDivisionError:
    print("abandoned")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout.strip()) == (0, "abandoned")


def dense_set_ups():
    g, n = np.random.default_rng(0).standard_normal, 200
    R, free = g((20, n)), Block(None, g((n, n)))
    halves = [Block(prox.Norm1(), g((5, n // 2))) for _ in range(2)]
    coupled = BlockProblem(halves, g(5), R.T @ R)
    square = BlockProblem([free, Block(prox.Norm1(), np.eye(n))], g(n))
    wide = BlockProblem([Block(None, g((50, n))), Block(prox.Norm1(), np.eye(50))], g(50))
    fitted = BlockProblem([Block(prox.LeastSquares(g((2 * n, n)), g(2 * n)), g((5, n)))], g(5))
    program = BlockProblem([Block(prox.Box(0, np.inf), g((30, n)))], g(30))
    return [
        (program, "admm", {"form": "primal", "precondition": True}),
        (program, "barrier-admm", {"form": "dual", "precondition": True}),
        (coupled, "gbs-admm", {}),
        (coupled, "prox-jacobi-admm", {}),
        (coupled, "consensus-admm", {}),
        (square, "direct-admm", {}),
        (wide, "direct-admm", {}),
        (fitted, "dual-ascent", {}),
    ]


@pytest.mark.parametrize(("problem", "method", "options"), dense_set_ups())
def test_the_limit_reaches_each_dense_factorisation(problem, method, options, monkeypatch):
    """The first factorisation outlasts the limit, which must end the solve all the same."""
    release, clock, stuck = threading.Event(), Clock(), []

    def endless(*args, **options):
        stuck.append(True)
        clock.limit = 1e-9
        assert release.wait(10)

    monkeypatch.setattr("cvxadmm.support.clock.LONG_WORK", 0)
    monkeypatch.setattr(interruptible, "LONG_WORK", 0)
    monkeypatch.setattr(interruptible, "_on_upper_triangle", endless)
    monkeypatch.setattr(np.linalg, "eigh", endless)
    monkeypatch.setattr(np.linalg, "svd", endless)
    try:
        result = run(problem, method, read_options(method, options), memory=Memory(clock))
    finally:
        release.set()
    assert len(stuck) == 1 and result.status == "user_limit" and "time_limit" in result.message


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("threshold", [0, 1e9])
def test_an_inverse_is_the_same_in_a_thread(order, threshold, monkeypatch):
    monkeypatch.setattr(interruptible, "LONG_WORK", threshold)
    R = np.random.default_rng(0).standard_normal((50, 40))
    matrix = np.array(R.T @ R, order=order)
    inverse = interruptible.definite_inverse(matrix, Clock().tick)
    np.testing.assert_allclose(inverse @ matrix, np.eye(40), atol=1e-10)
    assert interruptible.definite_inverse(matrix - 20 * np.eye(40), Clock().tick) is None


def test_compiling_is_kept_off_the_limit(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(clock, "_compilations", [])
    with clock.compiling():  # an earlier one earns nothing
        now[0] += 50
    timer = Clock(2.0)
    with clock.compiling():
        now[0] += 5
        with clock.compiling():  # nor does one count twice
            now[0] += 5
        timer.tick()
    now[0] += 1.9
    timer.tick()
    now[0] += 0.2
    with pytest.raises(TimeUp):
        timer.tick()


def test_a_loops_first_call_is_kept_off_the_limit(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(clock, "_compilations", [])
    monkeypatch.setattr(LoopCache, "load_overload", lambda *_: now.insert(0, now[0] + 100))
    monkeypatch.setattr(LoopCache, "save_overload", lambda *_: None)
    timer = Clock(1.0)
    assert compiled(lambda x: x + 1)(1) == 2 and timer.seconds == 100
    timer.tick()
