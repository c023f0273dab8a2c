"""What CVXPY and its users do that a decomposer could trip over."""

import gc
import pickle
import time
import tracemalloc
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import cvxadmm
from cvxadmm import Block, BlockProblem, prox
from cvxadmm.decomposer.affine import size_limit


def peak_memory(problem):
    tracemalloc.start()
    try:
        cvxadmm.decompose(problem)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("first_id", range(1, 12, 2))
def test_ids_from_another_process_do_not_collide_with_ours(first_id, monkeypatch):
    monkeypatch.setattr(ID_COUNTER, "count", first_id)
    x, y = cp.Variable(2), cp.Variable(2)
    cost = cp.norm(cp.abs(x - 3) + cp.square(y)) + cp.sum_squares(y - 1)
    problem = cp.Problem(cp.Minimize(cost), [cp.exp(x) + cp.pos(y) <= 4])
    sent, value = pickle.dumps(problem), problem.solve(solver="CLARABEL")
    monkeypatch.setattr(ID_COUNTER, "count", 1)
    assert pickle.loads(sent).solve(method="sgs-admm") == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize(
    "tail",
    [
        lambda x: cp.cvar(x, 0.6),
        lambda x: cp.sum_largest(x, 2) / 2,
        lambda x: -cp.sum_smallest(-x, 3) / 3,
        lambda x: cp.sum_largest(x, 9) / 5,
    ],
)
def test_a_limit_on_the_mean_of_a_tail_can_be_solved_again(tail):
    x, level = cp.Variable(5), cp.Parameter()
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [tail(x) <= level])
    for level.value in (2.0, -1.0, 3.0):
        assert problem.solve(method="sgs-admm") == pytest.approx(5 * level.value, rel=1e-4)


@pytest.mark.parametrize("penalty", [cp.norm1, cp.norm2, cp.sum_squares, cp.log_sum_exp])
def test_a_weight_that_rounding_took_below_zero_is_zero(penalty):
    x, weight = cp.Variable(3), cp.Parameter(nonneg=True, value=-3e-17)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - 2) + weight * penalty(x)), [x <= 1])
    assert problem.solve(method="sgs-admm") == pytest.approx(3.0, rel=1e-4)


def test_a_problem_is_freed_although_its_callback_refers_to_it():
    holder, x = {}, cp.Variable()
    target = cp.CallbackParam(lambda holder=holder: float(len(holder)))
    holder["problem"] = cp.Problem(cp.Minimize(cp.abs(x - target)))
    holder["problem"].solve(method="sgs-admm")
    assert x.value == pytest.approx(1.0)
    problem = weakref.ref(holder["problem"])
    del holder, target
    gc.collect()
    assert problem() is None


@pytest.mark.parametrize("singular", [False, True])
def test_a_sparse_ellipsoid_stays_sparse(singular):
    n, x = 3000, cp.Variable(3000)
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    P = sp.csr_array(D.T @ D + (0 if singular else 1) * sp.eye_array(n))
    problem = cp.Problem(cp.Maximize(x[0] - x[1]), [cp.quad_form(x, cp.psd_wrap(P)) <= 1])
    model = cvxadmm.decompose(problem).model
    assert model.A.cost < 20 * n
    cost = np.r_[1.0, -1.0, np.zeros(n - 2)]
    value = 1.0 if singular else np.sqrt(cost @ sp.linalg.spsolve(sp.csc_array(P), cost))
    assert problem.solve(method="sgs-admm") == pytest.approx(value, rel=1e-3)


def test_a_long_convolution_is_not_written_out():
    rng, x = np.random.default_rng(0), cp.Variable(2000)
    taps, truth = np.r_[30.0, rng.standard_normal(999) / 3], rng.random(2000)
    misfit = cp.convolve(taps, x) - np.convolve(taps, truth)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(misfit)), [x >= 0])
    cvxadmm.decompose(problem)
    assert peak_memory(problem) < 8 * taps.size * x.size / 4
    problem.solve(method="sgs-admm")
    np.testing.assert_allclose(x.value, truth, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_a_state_that_is_used_twice_in_each_step_does_not_double():
    paid, debt = cp.Variable((12, 300)), np.full(300, 100.0)
    for t in range(12):
        debt = debt + 0.02 * debt - paid[t]
    problem = cp.Problem(cp.Minimize(cp.max(paid)), [debt <= 0])
    annuity = 100 * 0.02 / (1 - 1.02**-12)
    assert problem.solve(method="sgs-admm") == pytest.approx(annuity, rel=1e-4)
    assert peak_memory(problem) < 8 * 300 * 2**12


def test_what_cannot_fit_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(size_limit, "memory_limit", lambda: 1e6)
    X = cp.Variable((20, 20), name="X")
    problem = cp.Problem(cp.Minimize(cp.norm1(cp.kron(np.ones((40, 40)), X) - 1)))
    with pytest.raises(ValueError, match=r"(?s)X.*would need about .* GB"):
        problem.solve(method="sgs-admm")
    assert problem.status is None and X.value is None


def test_the_time_limit_is_heeded_while_decomposing():
    x = cp.Variable(300)
    rules = [cp.exp(x[k]) + cp.abs(x[k - 1]) <= 2 for k in range(300)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), rules)
    with pytest.warns(UserWarning, match="while reading the problem"):
        problem.solve(method="sgs-admm", time_limit=1e-9)
    assert problem.status == "user_limit" and problem.solver_stats.num_iters == 0


def test_the_time_limit_is_heeded_between_deferred_loads():
    loaded = []

    def load(number):
        loaded.append(number)
        time.sleep(0.2)
        return Block(prox.Norm1(), np.eye(2))

    problem = BlockProblem([Block.deferred(load, k) for k in range(9)], np.ones(2))
    assert problem.solve(time_limit=0.1).status == "user_limit" and len(loaded) <= 1


@pytest.mark.parametrize("atom", [cp.max, cp.min, lambda e: -cp.sum_largest(e, 2)])
def test_the_size_of_a_curved_expression_that_is_always_zero(atom):
    x = cp.Variable(3)
    size = cp.abs(atom(np.zeros((3, 3)) @ x))
    problem = cp.Problem(cp.Minimize(size + cp.sum_squares(x - 1) + 2), [size <= x[0]])
    assert problem.solve(method="sgs-admm") == pytest.approx(2.0)
