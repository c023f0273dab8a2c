"""`Problem.solve(method=...)`: what it writes, what it keeps, and what it refuses."""

import gc
import pickle
import weakref

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from conic_reference import needs_1_9

import cvxadmm
from cvxadmm import driver
from cvxadmm.decomposer.affine.analysis import MAX_DEPTH
from cvxadmm.plugin import solving as plugin

rng = np.random.default_rng(0)
A, b = rng.standard_normal((70, 40)), rng.standard_normal(70)


def solve(problem, *arguments, **options):
    return problem.solve(*arguments, method="sgs-admm", **options)


def lasso(weight=1.0, data=A, target=b):
    x = cp.Variable(40, name="x")
    cost = cp.sum_squares(data @ x - target) + weight * cp.norm1(x)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, x >= -0.1]), x


@pytest.fixture
def runs(monkeypatch):
    """The model, guess and memory of every run."""
    seen, run = [], driver.run

    def spy(problem, method, options, guess, memory, began, audit):
        seen.append((problem.model, guess, memory))
        return run(problem, method, options, guess, memory, began, audit)

    monkeypatch.setattr(driver, "run", spy)
    return seen


def test_results_are_written_as_by_a_native_solver():
    (ours, x), (theirs, y) = lasso(), lasso()
    assert solve(ours) == pytest.approx(theirs.solve(solver=cp.CLARABEL), rel=1e-4)
    assert ours.status == cp.OPTIMAL and ours.value == ours.objective.value
    assert np.allclose(x.value, y.value, atol=1e-3)
    for mine, other in zip(ours.constraints, theirs.constraints, strict=True):
        assert np.allclose(mine.dual_value, other.dual_value, atol=2e-2)
    stats = ours.solver_stats
    assert stats.solver_name == "sgs-admm" and stats.num_iters == stats.extra_stats.iterations
    assert isinstance(stats.extra_stats, cvxadmm.Result) and ours.compilation_time > 0


@pytest.mark.parametrize(("sense", "sign"), [(cp.Minimize, 1), (cp.Maximize, -1)])
def test_no_solution_clears_the_variables(sense, sign):
    x = cp.Variable(2, value=[1, 1])
    problem = cp.Problem(sense(x[0]), [x >= 1, x <= 0])
    assert solve(problem) == sign * np.inf and problem.status == cp.INFEASIBLE and x.value is None
    problem = cp.Problem(sense(x[0]), [x[1] >= 1])
    assert solve(problem) == -sign * np.inf and problem.status == cp.UNBOUNDED
    assert problem.constraints[0].dual_value is None


def test_a_limit_warns_and_gives_the_last_point():
    problem, x = lasso()
    with pytest.warns(UserWarning, match="inaccurate"):
        solve(problem, max_iter=1, polish=False)
    assert problem.status == cp.USER_LIMIT and x.value is not None


def test_problems_without_variables():
    assert solve(cp.Problem(cp.Maximize(3), [cp.Constant(1) <= 2])) == 3
    assert solve(cp.Problem(cp.Minimize(3), [cp.Constant(3) <= 2])) == np.inf


@needs_1_9
def test_a_variable_with_no_entries():
    empty = cp.Variable(0)
    assert solve(cp.Problem(cp.Minimize(cp.sum(empty)), [empty >= 0])) == 0
    assert empty.value.shape == (0,)


def test_a_constraint_listed_twice_gets_its_whole_multiplier():
    x = cp.Variable()
    bound, tie = x >= 1, 2 * x == 2
    solve(cp.Problem(cp.Minimize(3 * x), [bound, bound]))
    solve(cp.Problem(cp.Minimize(3 * x), [tie, tie]))
    assert (bound.dual_value, tie.dual_value) == pytest.approx((3, -1.5), rel=1e-3)


@pytest.mark.parametrize(
    "convert",
    [
        lambda M: M.astype(np.float32),
        lambda M: M.astype(np.int16),
        lambda M: cp.Constant(pd.DataFrame(M)),
        lambda M: cp.Parameter(M.shape, value=sp.csc_array(M)),
        *(sp.bsr_array, sp.coo_matrix, sp.csr_array, sp.dok_array, sp.lil_matrix),
    ],
)
def test_containers_and_types(convert):
    whole = np.round(A)
    expected = cvxadmm.decompose(lasso(data=whole)[0]).model
    model = cvxadmm.decompose(lasso(data=convert(whole), target=pd.Series(b))[0]).model
    assert np.array_equal(model.C.toarray(), expected.C.toarray())
    assert np.array_equal(model.d, expected.d)


def test_a_singular_and_slightly_asymmetric_covariance():
    covariance, x = np.cov(A[:, :20]) + 1e-12 * rng.standard_normal((70, 70)), cp.Variable(70)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, covariance) + b @ x), [cp.abs(x) <= 1])
    P = cvxadmm.decompose(problem).model.P.toarray()
    assert np.array_equal(P, P.T) and np.allclose(P, 2 * covariance)


def test_a_resolve_reuses_what_has_not_changed(runs):
    weight, data = cp.Parameter(nonneg=True, value=1.0), cp.Parameter(A.shape, value=A.copy())
    problem, _ = lasso(weight, data)
    solve(problem)
    solve(problem)
    assert runs[1][0] is runs[0][0] and runs[1][1] is None and runs[1][2] is runs[0][2]
    weight.value = 5.0
    assert solve(problem) == pytest.approx(lasso(5.0)[0].solve(solver=cp.CLARABEL), rel=1e-4)
    matrices = [model.C.pieces[0].operator.matrix for model, _, _ in runs]
    assert matrices[2] is matrices[0] and runs[2][1] is None
    data.value[0] *= 3  # in place
    expected = lasso(5.0, data.value)[0].solve(solver=cp.CLARABEL)
    assert solve(problem) == pytest.approx(expected, rel=1e-4)
    assert np.array_equal(matrices[0], A)


@needs_1_9
def test_parameters_outside_the_arguments_are_followed():
    p, x = cp.Parameter(nonneg=True), cp.Variable()
    y = cp.Variable(bounds=[p, None])
    problem = cp.Problem(cp.Minimize(cp.huber(x, p) + y + cp.exp(p)), [x >= 9])
    for p.value in (1.0, 2.0):
        expected = p.value * (18 - p.value) + p.value + np.exp(p.value)
        assert solve(problem) == pytest.approx(expected, rel=1e-4)


def test_a_value_is_a_first_guess(runs):
    problem, x = lasso()
    solve(problem)
    x.value = np.ones(40)
    solve(problem)
    solve(problem, warm_start=False)
    assert runs[0][1] is None and np.array_equal(runs[1][1], np.ones(40))
    assert runs[2][1] is None and runs[2][2] is not runs[1][2]


def test_a_solved_problem_pickles_and_is_freed():
    problem, _ = lasso()
    value = solve(problem)
    assert solve(pickle.loads(pickle.dumps(problem))) == pytest.approx(value, rel=1e-4)
    alive = weakref.ref(problem)
    del problem
    gc.collect()
    assert alive() is None


def test_decompose_and_prepare_write_nothing():
    problem, x = lasso()
    z = cp.Variable(2, value=[1, 2])
    problem = cp.Problem(problem.objective, [*problem.constraints, z >= 0])
    blocks, options, guess = plugin.prepare(problem, dict(blocks=[[z], [x]], ignore_dpp=True))
    assert list(options) == ["blocks"] and [list(k) for k in options["blocks"]][0] == [40, 41]
    assert np.isnan(guess[:40]).all() and list(guess[40:]) == [1, 2]
    assert x.value is None and problem.status is None
    assert plugin.prepare(blocks, {})[0] is blocks


x, z = cp.Variable(2, name="x"), cp.Variable(name="z")


@pytest.mark.parametrize(
    ("cost", "constraint", "error", "words"),
    [
        (cp.norm(x) + cp.sqrt(z), z >= 0, cp.DCPError, r"objective.*power\(z, 0.5\) is concave"),
        (cp.abs(z * z + 1), z >= 0, cp.DCPError, r"\(z \* z\) is of unknown"),
        (z, cp.norm1(x) >= 1, cp.DCPError, r"Constraint 1.*norm1\(x\) is convex.*be concave"),
        (z, cp.exp(z) == 1, cp.DCPError, r"exp\(z\) is convex.*be affine"),
        (z, z >= cp.Parameter(name="floor"), cp.error.ParameterError, "floor"),
        (z, z >= cp.Variable(integer=True, name="k"), cp.SolverError, "k is integer"),
        (z, cp.FiniteSet(z, [1, 2]), cp.SolverError, "FiniteSet"),
        (z, x >= [1, np.nan], ValueError, "NaN"),
        (z, sp.csr_array([[1, np.nan]]) @ x >= 0, ValueError, "NaN"),
        (np.nan * cp.abs(z), z >= 0, ValueError, "NaN"),
        (z, np.array([1, np.inf]) @ x >= 0, ValueError, "infinite"),
        (z, cp.convolve([1, np.inf], x) >= 0, ValueError, "infinite"),
        (z, np.full((2, 1, 2), np.inf) @ x[:, None] >= 0, ValueError, "infinite"),
        (z, z == np.inf, ValueError, "constraint 1.*infinite"),
        (cp.abs(z - np.inf), z >= 0, ValueError, "objective.*infinite"),
    ],
)
def test_bad_problems_are_named_and_change_nothing(cost, constraint, error, words):
    first = cp.sum(x) + z == 1
    solve(cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.square(z)), [first]))
    before = x.value.copy(), first.dual_value
    with pytest.raises(error, match=words):
        solve(cp.Problem(cp.Minimize(cost), [first, constraint]))
    assert np.array_equal(x.value, before[0]) and first.dual_value == before[1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *((({name: True}), name) for name in ("qcp", "nlp", "requires_grad")),
        (dict(maxiter=5), "Did you mean 'max_iter'"),
        (dict(check=3), "check"),
        (dict(blocks=[[x]]), "leaves out z"),
        (dict(blocks=[[x, z], [x]]), "x twice"),
        (dict(blocks=[[x, z, cp.Variable(name="w")]]), "w but it is not in the problem"),
        (dict(blocks=[[x[0]], [z]]), "whole CVXPY variables"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        solve(cp.Problem(cp.Minimize(cp.sum_squares(x - z))), **options)


def test_generic_keywords_pass_and_positional_ones_do_not():
    problem = cp.Problem(cp.Minimize(cp.square(z - 1)))
    solve(problem, solver=None, gp=False, ignore_dpp=True, canon_backend="SCIPY", bibtex=False)
    assert z.value == pytest.approx(1)
    with pytest.raises(TypeError, match="keyword"):
        solve(problem, "SCS")


@pytest.mark.filterwarnings("ignore")
def test_nesting_up_to_the_limit():
    def nested(repeats):
        e = z
        for _ in range(repeats):
            e = 0.99 * e + 1
        return cp.Problem(cp.Minimize(0), [e == 0])

    solve(nested(MAX_DEPTH // 2))
    assert z.value == pytest.approx(100 - 100 / 0.99 ** (MAX_DEPTH // 2), rel=1e-4)
    with pytest.raises(ValueError, match=f"limit is {MAX_DEPTH}"):
        solve(nested(MAX_DEPTH // 2 + 5))


def _entropy_fit(x):
    A, b = np.array([[-1.18, 1.4, -0.93], [-0.94, 2.87, -0.6]]), np.array([1.369, -0.664])
    return cp.Problem(
        cp.Minimize(cp.sum_squares(A @ x - b) - cp.sum(cp.entr(x))), [x <= 2, x >= -1]
    )


def _corner_of_a_domain(x):
    constraints = [cp.sum(cp.sqrt(x)) >= -1, cp.sum(cp.entr(x)) >= -5, x <= 2]
    return cp.Problem(cp.Minimize(cp.max(x) + 1), constraints)


@pytest.mark.parametrize("model", [_entropy_fit, _corner_of_a_domain])
@pytest.mark.parametrize("units", [[3e6, 5e-5, 5e-4], [1e-6, 1e8, 1], [1e7, 1e-3, 1e4]])
def test_the_units_of_single_entries_do_not_change_the_answer(model, units):
    expected = model(cp.Variable(3)).solve(solver=cp.CLARABEL)
    problem = model(cp.multiply(units, cp.Variable(3)))
    problem.solve(method="sgs-admm")
    assert problem.status == cp.OPTIMAL
    assert problem.objective.value == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("check", [False, True])
def test_warnings_point_at_the_line_that_solves(check):
    problem = cp.Problem(cp.Minimize(cp.norm1(x - 3) + cp.exp(z)), [cp.norm(x) <= z])
    with pytest.warns(UserWarning) as caught:
        problem.solve(method="sgs-admm", max_iter=1, check=check)
    assert [warning.filename for warning in caught] == [__file__] * (1 + check)
