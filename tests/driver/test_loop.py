"""Limits, callbacks, warm starts, interrupts and concurrency."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxadmm
from cvxadmm.context.setup import Setup
from cvxadmm.model import Point
from cvxadmm.operators import gram
from cvxadmm.support import clock
from cvxadmm.verify.optimality import Certifier

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")


def linear_program(seed=0, m=40, n=90):
    rng, x = np.random.default_rng(seed), cp.Variable(n)
    A = rng.normal(size=(m, n))
    cost = rng.normal(size=m) @ A + rng.random(n)
    return cp.Problem(cp.Minimize(cost @ x), [A @ x == A @ rng.random(n), x >= 0]), x


def lasso(weight, m, n):
    rng, x = np.random.default_rng(0), cp.Variable(n)
    A = rng.normal(size=(m, n)) / m**0.5
    b = A[:, :8] @ rng.normal(size=8) + 0.02 * rng.normal(size=m)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + weight * cp.norm1(x))), x, A, b


def solved(problem, **options):
    problem.solve(method="sgs-admm", **options)
    return problem.solver_stats.extra_stats


def test_max_iter_gives_the_last_point():
    problem, x = linear_program()
    result = solved(problem, max_iter=3)
    assert (problem.status, result.iterations) == (cp.USER_LIMIT, 3)
    assert np.array_equal(x.value, result.x[0]) and result.history["iteration"][-1] == 3


@pytest.mark.parametrize("allowed", [0, 2, 12])
def test_the_time_limit_ends_a_run_wherever_it_is(monkeypatch, allowed):
    readings = itertools.count(1)
    monkeypatch.setattr(clock.Clock, "seconds", property(lambda self: next(readings)))
    problem, x = linear_program(m=150, n=300)
    assert solved(problem, time_limit=allowed + 0.5).status == cp.USER_LIMIT
    assert np.isfinite(x.value).all()
    assert solved(problem).value == pytest.approx(problem.solve(solver=cp.HIGHS), rel=1e-4)


def test_the_callback_sees_each_iterate_and_can_stop():
    problem, _ = linear_program()
    seen = []
    result = solved(problem, callback=lambda it: seen.append(it) or it.iteration == 7)
    assert [it.iteration for it in seen] == list(range(1, 8)) and result.status == cp.USER_LIMIT
    model = cvxadmm.decompose(problem)
    residual = model.blocks[0].A @ seen[2].x[0] - model.b
    assert seen[2].primal_residual == pytest.approx(np.linalg.norm(residual))


def test_an_interrupt_leaves_the_problem_solvable():
    def interrupt(iterate):
        if iterate.iteration == 12:
            raise KeyboardInterrupt

    problem, x = linear_program()
    with pytest.raises(KeyboardInterrupt):
        solved(problem, callback=interrupt)
    assert x.value is None
    assert solved(problem).value == pytest.approx(problem.solve(solver=cp.HIGHS), rel=1e-6)


def test_runs_repeat_exactly_in_threads_too():
    def run(seed):
        return solved(linear_program(seed, 60, 150)[0]).x[0]

    alone = [run(seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(alone, list(pool.map(run, range(4))))


def test_a_solved_problem_pickles():
    problem, _ = linear_program()
    value = solved(problem).value
    assert solved(pickle.loads(pickle.dumps(problem))).value == pytest.approx(value)


def test_verbose_prints_the_plan_and_the_iterations(capsys):
    solved(linear_program()[0], verbose=True)
    log = capsys.readouterr().out
    assert "sgs-admm: merged" in log and "primal res" in log and "status: optimal" in log


@pytest.mark.parametrize("m, n", [(300, 100), (200, 1200)])
def test_a_path_reuses_its_work_and_stays_optimal(monkeypatch, m, n):
    weight, sizes, form = cp.Parameter(nonneg=True), [], gram.weighted_gram
    problem, x, A, b = lasso(weight, m, n)

    def counted(matrix, *rest):
        sizes.append(matrix.size)
        return form(matrix, *rest)

    weight.value = 1.2
    solved(problem)
    for module in (gram, cvxadmm.forms.graph):
        monkeypatch.setattr(module, "weighted_gram", counted)
    for weight.value in (1.0, 0.8, 0.6, 0.45, 0.3):
        assert solved(problem, polish=False).status == cp.OPTIMAL
        slope, used = 2 * (b - A @ x.value) @ A / weight.value, x.value != 0
        assert np.abs(slope).max() < 1.001
        np.testing.assert_allclose(slope[used], np.sign(x.value[used]), atol=1e-3)
    assert A.size not in sizes


def test_a_working_set_grows_or_gives_way_when_the_solution_moves_far():
    target = cp.Parameter(200)
    rng, x = np.random.default_rng(1), cp.Variable(1200)
    A = rng.normal(size=(200, 1200))
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == target])
    for start in (0, 1, 600):
        truth = np.zeros(1200)
        truth[start : start + 6] = 1
        target.value = A @ truth
        assert solved(problem).status == cp.OPTIMAL
        np.testing.assert_allclose(x.value, truth, atol=1e-3)


def test_warm_start_uses_the_values_and_false_starts_afresh():
    problem, x, *_ = lasso(0.1, 60, 100)
    cold = solved(problem, max_iter=1)
    assert np.array_equal(solved(problem, max_iter=1, warm_start=False).x[0], cold.x[0])
    best = problem.solve(solver=cp.CLARABEL)
    assert solved(problem, max_iter=1, warm_start=True).value - best < 0.5 * (cold.value - best)


@pytest.mark.parametrize("spoil", ["x", "y", "u"])
def test_the_certifier_rejects_a_spoiled_solution(spoil):
    problem, _ = linear_program()
    point = solved(problem).point
    certifier = Certifier(Setup(cvxadmm.decompose(problem).model))
    assert certifier.measure(point).optimal
    parts = dict(x=point.x, y=point.y, u=point.u)
    parts[spoil] = 1.001 * parts[spoil]
    assert not certifier.measure(Point(**parts)).optimal


def test_options_are_checked_by_name_and_value():
    problem, _ = linear_program()
    with pytest.raises(ValueError, match="Did you mean 'max_iter'"):
        solved(problem, maxiter=5)
    for options in (dict(rho=0), dict(eps_rel=-1), dict(max_iter=2.5), dict(step=np.nan)):
        with pytest.raises(ValueError, match=f"Option '{next(iter(options))}' must be"):
            solved(problem, **options)
