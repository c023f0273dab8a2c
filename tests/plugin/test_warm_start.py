"""Methods that are run in turn do not start from each other's answers."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxadmm
from cvxadmm.plugin import warm_start

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
A = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]])


def model():
    x, t = cp.Variable(3), cp.Variable()
    return cp.Problem(cp.Minimize(cp.norm1(x) + (t - 1) ** 2), [A @ x + t == [1, 2, 4]]), x


def run(problem, method="admm", **options):
    problem.solve(method=method, **options)
    return problem.solver_stats.extra_stats


def test_the_counterexample_diverges_after_another_method_has_solved_it():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(0), [A @ x == [1, 2, 4]])
    assert run(problem, "sgs-admm").status == "optimal"
    with pytest.warns(RuntimeWarning, match="diverged"):
        assert run(problem, "direct-admm", blocks=3, textbook=True).status == "user_limit"


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    ("before", "options"),
    [
        ({"method": "sgs-admm"}, {}),
        ({"solver": "CLARABEL"}, {}),
        ({"method": "admm"}, {"textbook": True}),
    ],
)
def test_a_run_is_cold_unless_asked(before, options, shared):
    fresh, (first, _) = run(model()[0], max_iter=3, **options), model()
    is_ours = "method" in before  # another solver's values are known only by their own problem
    second = cp.Problem(first.objective, first.constraints) if shared and is_ours else first
    first.solve(**before)
    cold = run(second, max_iter=3, **options)
    assert cold.plan.warm_start is None and np.array_equal(cold.x[0], fresh.x[0])
    first.solve(**before)
    warm = run(second, max_iter=3, warm_start=True, **options)
    assert warm.plan.warm_start and "warm start" in str(warm.plan)
    assert not np.array_equal(warm.x[0], fresh.x[0])


def test_the_same_method_goes_on_from_its_solution():
    problem, _ = model()
    first, second = run(problem), run(problem)
    assert (first.plan.warm_start, second.plan.warm_start) == (None, "solution")
    assert second.iterations < first.iterations


@pytest.mark.parametrize("how", ["set", "set again", "edited"])
def test_values_that_the_user_gave_are_a_start(how):
    problem, x = model()
    run(problem, "sgs-admm")
    if how == "edited":
        x.value[0] = 7.0
    else:
        earlier = x.value
        run(problem, "alm")
        x.value = earlier if how == "set again" else np.ones(3)
    assert run(problem, textbook=True, max_iter=1).plan.warm_start == "values"


@pytest.mark.parametrize("attribute", [{"diag": True}, {"sparsity": ([0, 1], [1, 0])}])
def test_a_sparse_variable_is_no_exception(attribute):
    S = cp.Variable((2, 2), **attribute)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(S - 2)))
    starts = [run(problem, method).plan.warm_start for method in ("alm", "alm", "admm")]
    assert starts == [None, "solution", None]


def test_stepping_through_a_solved_problem_starts_cold():
    problem, _ = model()
    fresh = next(cvxadmm.iterate(problem, "admm"))
    run(problem, "sgs-admm")
    assert np.array_equal(next(cvxadmm.iterate(problem, "admm")).x[0], fresh.x[0])


def test_notes_on_values_go_with_the_values():
    problem, _ = model()
    run(problem)
    count = len(warm_start._LEFT)
    for _ in range(5):
        run(problem)
    assert len(warm_start._LEFT) <= count


def test_a_textbook_run_with_one_block_warns():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1) + cp.norm1(x)))
    for method in ("sgs-admm", "direct-admm", "jacobi-admm", "admm"):
        with pytest.warns(UserWarning, match='only one block.*blocks="terms"'):
            run(problem, method, textbook=True)
    assert "only one block" in cvxadmm.compare(problem, references=[], textbook=True).rows[0].note
    with warnings.catch_warnings(action="error"):
        run(problem, "sgs-admm")
        run(problem, "alm", textbook=True)
        run(problem, "sgs-admm", textbook=True, blocks="terms")
