"""The faster ways of sgs-admm are really taken, and change nothing but the time."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxadmm
from cvxadmm.context.plan import Happening
from cvxadmm.methods.stalling import StallTest
from cvxadmm.routes import choice
from cvxadmm.routes.merged import Merged


def test_a_wide_lasso_is_solved_again_on_a_working_set(monkeypatch):
    rng, x, weight = np.random.default_rng(0), cp.Variable(2000), cp.Parameter(nonneg=True)
    A = rng.standard_normal((120, 2000))
    b = A[:, :8] @ rng.standard_normal(8)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x)))
    weight.value = 30.0
    problem.solve(method="sgs-admm")
    widths, step = set(), Merged.step
    monkeypatch.setattr(Merged, "step", lambda self: widths.add(self.graph.n) or step(self))
    weight.value = 27.0
    problem.solve(method="sgs-admm")
    assert problem.status == "optimal" and widths and max(widths) < 200
    assert "working set" in str(problem.solver_stats.extra_stats.plan)
    slopes, used = A.T @ (b - A @ x.value), x.value != 0
    np.testing.assert_allclose(slopes[used], 27 * np.sign(x.value[used]), rtol=1e-3)
    assert np.abs(slopes[~used]).max() <= 27 * (1 + 1e-3)


def sparse_program(seed=0):
    rng, x = np.random.default_rng(seed), cp.Variable(120)
    A = sp.random_array((40, 120), density=0.08, rng=rng, data_sampler=rng.standard_normal)
    return cp.Problem(cp.Minimize(rng.random(120) @ x), [A @ x == A @ rng.random(120), x >= 0])


def test_a_sweep_hands_over_once_it_has_cost_a_factorisation(monkeypatch):
    problem = sparse_program()
    value = problem.solve(solver="CLARABEL")
    monkeypatch.setattr(choice, "factors_may_fill_in", lambda P, K: True)
    monkeypatch.setattr(choice, "SWEEPS_BEFORE_PRICING", 0)
    monkeypatch.setattr(StallTest, "is_strike", lambda *_: False)

    def handed_over_at(factorisations):
        monkeypatch.setattr(choice, "FACTORISATIONS", factorisations)
        problem.solve(method="sgs-admm", warm_start=False, polish=False)
        plan = problem.solver_stats.extra_stats.plan
        (event,) = plan.events
        assert problem.value == pytest.approx(value, rel=1e-4) and plan.route == "merged"
        assert (event.kind, event.subject) == (Happening.HANDOVER, "sweep in place")
        assert "cost as much as factorising" in str(event)
        return event.iteration

    assert handed_over_at(3) < handed_over_at(60)


def test_the_compiled_halpern_loop_equals_the_plain_one(monkeypatch):
    """Both runs hold the same iterate at every check."""
    rng, n = np.random.default_rng(1), 900
    x = cp.Variable(n)
    rules = [cp.abs(cp.diff(x)) <= 0.3, x >= -1, x[::7] + x[1::7] == 0.1]
    problem = cp.Problem(cp.Minimize(cp.norm1(x - rng.standard_normal(n))), rules)
    used, compiled = [], Merged.halpern_steps

    def history(steps):
        monkeypatch.setattr(Merged, "halpern_steps", steps)
        result = cvxadmm.decompose(problem).solve(max_iter=60, polish=False)
        return np.concatenate([result.history["objective"], result.point.x, result.y])

    fast = history(lambda *given: used.append(compiled(*given)) or used[-1])
    assert used and all(used)
    np.testing.assert_allclose(fast, history(lambda *_: False), rtol=1e-7, atol=1e-7)
