import os
import signal
import threading
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import cvxadmm
from cvxadmm.reference import running
from cvxadmm.support import clock

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals")


@pytest.fixture(autouse=True)
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def model():
    A, x = np.random.default_rng(0).standard_normal((30, 20)), cp.Variable(20)
    return cp.Problem(cp.Minimize(cp.norm1(A @ x - 1) + cp.norm1(x))), x


def ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.parametrize("solver", ["OSQP", "SCS"])
def test_ctrl_c_stops_a_solver_that_takes_the_signal(solver, monkeypatch):
    endless = {"eps_abs": 1e-300, "eps_rel": 0.0}
    endless |= {"max_iter": 10**7} if solver == "OSQP" else {"max_iters": 10**5}
    monkeypatch.setitem(running.ACCURATE, solver, endless)
    solve, timer = SolvingChain.solve_via_data, threading.Timer(0.3, ctrl_c)
    monkeypatch.setattr(SolvingChain, "solve_via_data", lambda *args: timer.start() or solve(*args))
    problem, x = model()
    try:
        with pytest.raises(KeyboardInterrupt):
            problem.solve(method="sgs-admm", check=solver)
    finally:
        timer.cancel()
        clock._wait_for_abandoned_calls()
    assert problem.status == "optimal" and x.value is not None


@pytest.mark.parametrize(
    ("solver", "answer"),
    [
        ("OSQP", SimpleNamespace(info=SimpleNamespace(status_val=10))),
        ("SCS", {"info": {"status_val": -5}}),
        ("ECOS", {"info": {"exitFlag": -4}}),
    ],
)
def test_a_status_that_stands_for_ctrl_c_is_not_a_row(solver, answer, monkeypatch):
    monkeypatch.setattr(SolvingChain, "solve_via_data", lambda *args: answer)
    with pytest.raises(KeyboardInterrupt):
        cvxadmm.compare(model()[0], references=[solver])


def test_ctrl_c_does_not_wait_for_a_solver_that_ignores_it(monkeypatch):
    release, finished = threading.Event(), []

    def deaf(*args):
        ctrl_c()
        finished.append(release.wait(30))

    monkeypatch.setattr(SolvingChain, "solve_via_data", deaf)
    problem, x = model()
    with pytest.raises(KeyboardInterrupt):
        cvxadmm.compare(problem, references=["CLARABEL"])
    assert not finished and x.value is None
    release.set()
