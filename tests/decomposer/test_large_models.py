"""Structure that large models need kept, tried on small ones."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxadmm.decomposer import Decomposition
from cvxadmm.decomposer.affine import evaluation
from cvxadmm.decomposer.assembly import boxes
from cvxadmm.decomposer.audit import Auditor
from cvxadmm.driver import slices
from cvxadmm.model import Point
from cvxadmm.operators import stacked
from cvxadmm.operators.sampled import SampledProduct
from cvxadmm.routes import choice, in_place
from cvxadmm.support import sharing
from cvxadmm.verify.claims import Doubt

rng = np.random.default_rng(0)


def rows_of(expression, X):
    """The model of `expression == 0`, whose rows are checked against CVXPY's value."""
    decomposition = Decomposition.of(cp.Problem(cp.Minimize(0), [expression == 0]))
    model, x = decomposition.model, rng.normal(size=decomposition.model.size)
    assert model.size == decomposition.own_size  # no intermediate entries
    X.value = decomposition.values(x)[X.id]
    value = expression.value.ravel(order="F")
    expected = np.append(value.real, value.imag) if np.iscomplexobj(value) else value
    np.testing.assert_allclose(model.A.matvec(x) - model.b, expected, atol=1e-9)
    return model.A


def test_entries_of_a_two_sided_product_are_not_expanded():
    V, W, X = rng.normal(size=(60, 20)), rng.normal(size=(15, 60)), cp.Variable((20, 15))
    diagonal = cp.diag(V @ (X + 1) @ W)
    for expression in (diagonal, 2 * diagonal[::2], (V @ X @ W)[[3, 5] * 9, range(18)]):
        (piece,) = rows_of(expression, X).pieces
        operator = piece.operator
        assert isinstance(operator, SampledProduct)
        matrix, (m, n) = operator.toarray(), operator.shape
        x, y = rng.random(n), rng.random(m)
        np.testing.assert_allclose(operator.rmatvec(y), y @ matrix)
        np.testing.assert_allclose(operator.T.toarray() @ y, operator.T.matvec(y))
        np.testing.assert_allclose(operator.squared_matvec(x), matrix**2 @ x)
        np.testing.assert_allclose(operator.squared_rmatvec(y), y @ matrix**2)


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_a_chain_of_products_is_multiplied_from_its_thin_end(imaginary):
    A, B = rng.normal(size=(2, 60, 60)) + imaginary * rng.normal(size=(2, 60, 60))
    g, v = cp.Variable(6, complex=bool(imaginary)), rng.normal(size=60)
    middle, S = cp.kron(np.eye(10), cp.diag(g)), sp.random_array((60, 60), density=0.1, rng=0)
    left_first = v @ (A @ (middle @ B))
    for chain in (A @ middle @ B @ v, A @ middle @ S @ v, left_first, A @ (middle @ B) @ v):
        rows_of(chain, g)


def test_constants_that_cancel_in_a_chain_leave_no_coefficient():
    X, B = cp.Variable((10, 10)), np.tile([0.1, 0.2, -0.3] * 3, (10, 1))
    assert rows_of(X @ B @ np.ones(9), X).is_zero


@pytest.mark.parametrize("crossed", [False, True])
def test_long_bounds_read_in_place_give_the_same_box_and_duals(monkeypatch, crossed):
    x, top = cp.Variable(30), np.where(rng.random(30) < 0.2, np.inf, rng.random(30))
    rules = [x[5:] >= 0, 2 * x <= top, x[::2] <= 0.25 - crossed, -3 * x[5:20] <= 0]
    problem = cp.Problem(cp.Minimize(cp.sum(x)), rules)
    stacked = Decomposition.of(problem)
    monkeypatch.setattr(boxes, "LONG_FORM", 1)
    in_place = Decomposition.of(problem)
    assert isinstance(in_place._bound_duals, boxes.RowBox) != crossed
    (one,), (other,) = stacked.model.terms, in_place.model.terms
    np.testing.assert_array_equal(one.index, other.index)
    np.testing.assert_array_equal(one.function.table, other.function.table)
    size, height = stacked.model.size, stacked.model.b.size
    point = Point(rng.normal(size=size), np.zeros(height), rng.normal(size=size))
    np.testing.assert_equal(stacked.duals(point), in_place.duals(point))


def test_independent_entries_are_solved_in_slices(monkeypatch):
    monkeypatch.setattr(slices, "SLICE", 10)
    x, c = cp.Variable(95), rng.normal(size=95)
    cost, lower, upper = c @ x + cp.sum_squares(x[40:]) + 3, x >= 0, x[:70] <= 1
    problem = cp.Problem(cp.Minimize(cost), [lower, upper])
    problem.solve(method="sgs-admm")
    best = np.append(c[:40] < 0, np.clip(-c[40:] / 2, 0, [1] * 30 + [np.inf] * 25))
    np.testing.assert_allclose(x.value, best, atol=1e-6)
    slope = c + 2 * best * (np.arange(95) >= 40)
    np.testing.assert_allclose(lower.dual_value, np.maximum(slope, 0), atol=1e-6)
    assert problem.value == pytest.approx(cost.value)
    assert "10 independent slices" in str(problem.solver_stats.extra_stats.plan)
    assert cp.Problem(cp.Minimize(c @ x), [lower]).solve(method="sgs-admm") == -np.inf


@pytest.fixture
def all_is_huge(monkeypatch):
    for module, name in [
        (sharing, "LONG"),
        (stacked, "MOST_KEPT"),
        (in_place, "HUGE"),
        (evaluation, "PASSING"),
    ]:
        monkeypatch.setattr(module, name, 1000)
    monkeypatch.setattr(choice, "factors_may_fill_in", lambda P, K: True)


def inpainting(*more):
    U, seen = cp.Variable((40, 40)), np.random.default_rng(0).random((40, 40)) < 0.3
    picture = np.kron([[0.0, 1.0], [3.0, 2.0]], np.ones((20, 20)))
    rules = [U[seen] == picture[seen], *(rule(U) for rule in more)]
    return cp.Problem(cp.Minimize(cp.tv(U, U.T)), rules)


def test_saving_memory_changes_no_answer(all_is_huge):
    problem = inpainting()
    expected = problem.solve(solver="CLARABEL")
    assert problem.solve(method="sgs-admm") == pytest.approx(expected, rel=1e-4)
    assert problem.status == "optimal"
    with pytest.warns(UserWarning, match="max_iter"):
        problem.solve(method="sgs-admm", max_iter=15, warm_start=False)
    assert problem.solver_stats.extra_stats.plan.route == "sweep in place"
    assert problem.status == "user_limit" and problem.value < 2 * expected


def test_a_huge_run_that_stalls_still_finds_its_certificate(all_is_huge):
    problem = inpainting(lambda U: U[1:] + U[:-1] <= 5)
    problem.solve(method="sgs-admm")
    assert problem.status == "infeasible"


def test_a_huge_run_goes_on_after_a_doubt(all_is_huge, monkeypatch):
    doubts, audit = [Doubt(3.0, "not yet")], Auditor.__call__
    monkeypatch.setattr(Auditor, "__call__", lambda *a: doubts.pop() if doubts else audit(*a))
    problem = inpainting()
    value = problem.solve(method="sgs-admm", eps=1e-2)
    assert problem.status == "optimal" and not doubts
    assert problem.solver_stats.extra_stats.plan.route == "sweep in place"
    assert value == pytest.approx(problem.solve(solver="CLARABEL"), rel=5e-3)
