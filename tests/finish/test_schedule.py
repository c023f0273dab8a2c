import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from finish_models import ELEMENTWISE, PRECISE, degenerate_lp, finish_notes, fit, solve

import cvxadmm
from cvxadmm import prox
from cvxadmm.finish.ramp_path import RampPath
from cvxadmm.finish.semismooth import SemismoothNewton
from cvxadmm.forms import graph
from cvxadmm.support.clock import TimeUp

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.mark.parametrize("loss", ELEMENTWISE)
def test_small_problems_get_sharp_values_and_duals(loss):
    problem = fit(ELEMENTWISE[loss], seed=1)
    optimum, x = problem.solve(**PRECISE), problem.variables()[0]
    point, duals = x.value, [rule.dual_value for rule in problem.constraints]
    assert solve(problem).status == "optimal"
    assert problem.value == pytest.approx(optimum, rel=1e-7)
    np.testing.assert_allclose(x.value, point, atol=1e-5)
    for rule, dual in zip(problem.constraints, duals, strict=True):
        np.testing.assert_allclose(rule.dual_value, dual, atol=1e-4)


@pytest.mark.parametrize("seed, decades", [(0, 0), (1, 0), (2, 12), (3, 12)])
@pytest.mark.parametrize("m, n", [(25, 60), (70, 150)])
def test_nine_digits_on_degenerate_lps_in_any_units(seed, decades, m, n):
    problem, optimum = degenerate_lp(seed, m, n, decades)
    assert solve(problem, eps_rel=1e-9).status == "optimal"
    assert problem.value == pytest.approx(optimum, rel=1e-8)
    assert not problem.variables()[0].value[m + 3 :].any()


def test_a_lasso_has_exact_zeros_and_meets_its_optimality_conditions():
    rng = np.random.default_rng(0)
    A, b, x = rng.standard_normal((60, 200)), rng.standard_normal(60), cp.Variable(200)
    problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - b) + 3 * cp.norm1(x)))
    assert solve(problem, polish=True, eps_rel=1e-9).plan.polished
    pull, used = A.T @ (b - A @ x.value), x.value != 0
    assert 0 < used.sum() <= 60 and np.abs(pull[~used]).max() < 3
    np.testing.assert_allclose(pull[used], 3 * np.sign(x.value[used]), rtol=1e-8)


def test_a_quadratic_with_no_constraint_is_finished():
    rng = np.random.default_rng(0)
    A, b, x = rng.standard_normal((9, 4)), rng.standard_normal(9), cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))
    result = solve(problem, polish=True, textbook=True, blocks=4, max_iter=1)
    assert result.status == "optimal" and result.plan.polished
    np.testing.assert_allclose(x.value, np.linalg.lstsq(A, b)[0], atol=1e-7)


def test_the_note_counts_the_steps_that_ran(monkeypatch):
    calls = []
    for kind, name in (
        (RampPath, "factor"),
        (SemismoothNewton, "step"),
        (SemismoothNewton, "jump"),
    ):
        method = getattr(kind, name)

        def counted(self, kind=kind, real=method):
            calls.append(kind)
            return real(self)

        monkeypatch.setattr(kind, name, counted)
    result = solve(degenerate_lp()[0])
    (note,) = finish_notes(result)
    assert result.plan.polished and f"after iteration {result.iterations} " in note
    interior, semismooth = calls.count(RampPath), calls.count(SemismoothNewton)
    steps = f"{interior} interior-point steps, then {semismooth} semismooth Newton steps"
    assert note.endswith(steps)


@pytest.mark.parametrize("options", [{"polish": False}, {"textbook": True}, {"method": "admm"}])
def test_it_runs_unasked_only_for_the_tuned_main_method(options):
    result = solve(degenerate_lp()[0], max_iter=100, **options)
    assert not result.plan.polished and not finish_notes(result)


@pytest.mark.parametrize("method", ["admm", "rp-admm", "prox-jacobi-admm"])
def test_any_method_can_ask_for_it(method):
    problem, optimum = degenerate_lp()
    result = solve(problem, method, polish=True, max_iter=7)
    assert result.status == "optimal" and result.plan.polished
    assert problem.value == pytest.approx(optimum, rel=1e-7)


def test_the_plan_says_when_it_cannot_run():
    opaque = prox.Custom(prox=lambda v, t: v / (1 + t), value=lambda x: 0.5 * x @ x)
    blocks = [cvxadmm.Block(opaque, np.eye(3)), cvxadmm.Block(prox.Norm1(), -np.eye(3))]
    result = cvxadmm.BlockProblem(blocks, np.arange(3.0)).solve(polish=True)
    assert result.status == "optimal" and not result.plan.polished
    assert any("no known cone form" in note for note in result.plan.notes)


def test_a_large_sweep_that_converges_is_never_ordered(monkeypatch):
    rng = np.random.default_rng(0)
    places = rng.integers(2000, size=120_000), np.arange(6000).repeat(20)
    A, x = sp.csc_array((rng.standard_normal(120_000), places)), cp.Variable(6000)
    b = A @ (rng.random(6000) < 0.02)
    monkeypatch.setattr(graph, "choose_system", lambda *_: pytest.fail("priced a factorisation"))
    result = solve(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.norm1(x))))
    assert result.status == "optimal" and not finish_notes(result)


def test_a_tolerance_below_rounding_is_not_called_met():
    problem, optimum = degenerate_lp()
    result = solve(problem, eps_rel=1e-19)
    assert result.status == "optimal_inaccurate" and "Rounding" in result.message
    assert problem.value == pytest.approx(optimum, rel=1e-10)


def test_a_time_limit_inside_it_is_a_user_limit(monkeypatch):
    def out_of_time(self):
        raise TimeUp

    monkeypatch.setattr(RampPath, "factor", out_of_time)
    result = solve(degenerate_lp()[0])
    assert result.status == "user_limit" and finish_notes(result) and not result.plan.polished


def test_runs_repeat_exactly():
    first, second = (solve(degenerate_lp()[0]) for _ in range(2))
    assert first.plan.notes == second.plan.notes
    np.testing.assert_array_equal(first.x[0], second.x[0])


@pytest.mark.parametrize("loose", [1e9, 1e20, 1e30])
def test_bounds_that_stand_for_infinity_change_nothing(loose):
    problem, optimum = degenerate_lp()
    x = problem.variables()[0]
    problem = cp.Problem(problem.objective, [*problem.constraints, x <= loose, cp.sum(x) <= loose])
    assert solve(problem).status == "optimal"
    assert problem.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("size, kind", [(40, np.array), (120, np.array), (120, sp.csr_array)])
def test_a_kernel_matrix_with_vanishing_tails(size, kind):
    rng, t, x = np.random.default_rng(0), np.arange(size), cp.Variable(size)
    blur = np.exp(-((t[:, None] - t) ** 2.0))
    b = blur @ (rng.random(size) < 0.1) + 0.01 * rng.standard_normal(size)
    problem = cp.Problem(cp.Minimize(cp.norm1(kind(blur) @ x - b) + 0.1 * cp.sum(x)), [x >= 0])
    optimum = problem.solve(**PRECISE)
    assert solve(problem).status == "optimal"
    assert problem.value == pytest.approx(optimum, rel=1e-5)


def test_right_hand_sides_that_are_rounded_zeros_set_no_scale():
    rng, x = np.random.default_rng(0), cp.Variable(30)
    A, noise = rng.standard_normal((8, 30)), 1e-16 * rng.standard_normal(8)
    problem = cp.Problem(cp.Maximize(rng.random(30) @ x), [A @ x == noise, x >= 0, x <= 1e4])
    optimum = problem.solve(**PRECISE)
    assert solve(problem).status == "optimal"
    assert problem.value == pytest.approx(optimum, rel=1e-6)


def test_a_long_chain_with_small_steps_and_rounded_zeros():
    steps, dt = 3000, 2e-4
    x, u = cp.Variable((steps + 1, 2)), cp.Variable(steps)
    noise = 2e-17 * np.random.default_rng(0).choice([-1, 0, 1], steps)
    rules = [x[0] == [15, 5], x[1:, 0] - x[:-1, 0] - dt * x[:-1, 1] == noise]
    rules.append(x[1:, 1] - x[:-1, 1] + dt * x[:-1, 0] - dt * u == noise)
    problem = cp.Problem(cp.Minimize(dt * (cp.sum_squares(x) + 3 * cp.sum_squares(u))), rules)
    optimum = problem.solve(**PRECISE)
    assert solve(problem).status == "optimal"
    assert problem.value == pytest.approx(optimum, rel=1e-4)


def test_rows_whose_terms_cancel_are_met_beside_their_own_bounds():
    t, x = np.linspace(0, 1, 1000), cp.Variable(1000)
    target = 5000 + 30 * np.sin(40 * t) + 10 * np.random.default_rng(0).standard_normal(1000)
    bend = 1000 * cp.diff(x, 2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * target @ x), [cp.abs(bend) <= 2])
    assert solve(problem).status == "optimal"
    assert np.abs(bend.value).max() <= 2.01
