"""Random models: the DCP verdict against CVXPY's, and values and duals against Clarabel's."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from conic_reference import assert_solves

from cvxadmm.decomposer import Decomposition
from cvxadmm.decomposer.affine.analysis import AFFINE, CONCAVE, CONVEX, DcpAnalysis
from cvxadmm.decomposer.affine.walk import LINEAR_ATOMS

pytestmark = pytest.mark.filterwarnings("ignore")


def one_of(rng, options):
    return options[rng.integers(len(options))]


def any_expression(rng, leaves, depth):
    """An expression of three entries, built with no regard for the DCP rules."""
    if not depth:
        return one_of(rng, leaves)
    e = any_expression(rng, leaves, depth - 1)

    def other():
        return any_expression(rng, leaves, rng.integers(depth))

    def matrix():
        return one_of(rng, [np.abs, np.negative, lambda M: -np.abs(M)])(rng.normal(size=(3, 3)))

    steps = [
        lambda: -e,
        lambda: e + other(),
        lambda: one_of(rng, [2, -2, 0]) * e,
        lambda: e / one_of(rng, [2, -2]),
        lambda: cp.multiply(e, other()),
        lambda: e / other(),
        lambda: matrix() @ e,
        lambda: e @ matrix(),
        lambda: cp.hstack([e, other()])[::2],
        lambda: cp.cumsum(e),
        lambda: cp.convolve(matrix()[0], e)[:3],
        lambda: cp.power(e, one_of(rng, [0, 1, 2, 3, 0.5, -1])),
        lambda: one_of(rng, [cp.abs, cp.exp, cp.log, cp.entr, cp.pos, cp.huber])(e),
        lambda: one_of(rng, [cp.maximum, cp.minimum])(e, other()),
        lambda: one_of(rng, [cp.norm, cp.sum, cp.min, cp.sum_squares])(e) * np.ones(3),
        lambda: cp.QuadForm(e, (M := matrix()) @ M.T * one_of(rng, [1, -1, 0])) * np.ones(3),
        lambda: cp.QuadForm(e, (M := matrix()) + M.T) * np.ones(3),
    ]
    return one_of(rng, steps)()


def test_curvature_and_variables_are_cvxpys():
    rng, seen = np.random.default_rng(0), set()
    leaves = [cp.Variable(3), cp.Variable(3, nonneg=True), cp.Variable(3, nonpos=True)]
    leaves += [cp.Parameter(3), cp.Parameter(3, nonneg=True), cp.Constant([-1.0, -2, -3])]
    for _ in range(1500):
        expression, survey = (
            any_expression(rng, leaves, rng.integers(1, 4)),
            DcpAnalysis(LINEAR_ATOMS),
        )
        expected = CONVEX * bool(expression.is_convex()) | CONCAVE * bool(expression.is_concave())
        assert survey(expression) & AFFINE == expected, str(expression)
        assert list(survey.variables) == [variable.id for variable in expression.variables()]
        assert len(survey.parameters) == len(expression.parameters())
        seen.add(expected)
    assert len(seen) == 4


# Each row holds spellings of one convex function.
SPELLINGS = [
    [cp.norm1, lambda e: cp.sum(cp.abs(e)), lambda e: cp.sum(cp.maximum(e, -e))],
    [cp.sum_squares, lambda e: cp.norm(e) ** 2, lambda e: cp.quad_form(e, np.eye(e.size))],
    [cp.norm, lambda e: cp.norm(cp.abs(e)), lambda e: cp.norm(cp.vstack([e]), "fro")],
    [cp.norm_inf, lambda e: cp.max(cp.abs(e)), lambda e: cp.max(cp.hstack([e, -e]))],
    [lambda e: cp.sum(cp.pos(e)), lambda e: cp.norm1(cp.neg(-e)), lambda e: sum(cp.pos(e))],
    [cp.max, lambda e: -cp.min(-e), lambda e: cp.sum_largest(e, 1)],
    [cp.tv, lambda e: cp.norm1(cp.diff(e)), lambda e: cp.sum(cp.abs(e[:-1] - e[1:]))],
    [lambda e: cp.sum(cp.huber(e)), lambda e: np.ones(e.size) @ cp.huber(-e)],
    [lambda e: cp.sum(cp.logistic(e)), lambda e: cp.sum(cp.log_sum_exp(cp.vstack([e, 0 * e]), 0))],
    [lambda e: -cp.sum(cp.entr(e + 1)), lambda e: cp.sum(cp.rel_entr(e + 1, 1))],
    [lambda e: cp.sum_squares(cp.pos(e)), lambda e: cp.sum(cp.square(cp.maximum(0, e)))],
    [lambda e: cp.pnorm(e, 3), lambda e: cp.pnorm(-e, 3, approx=False)],
]


def random_model(seed, spelling=0, cost=1.0, row=1.0, unit=1.0):
    """A strictly feasible, strongly convex model. The other arguments leave its solution alone."""
    rng, style = np.random.default_rng(seed), np.random.default_rng(spelling)
    attributes = [{}, {}, dict(bounds=[-0.6 / unit, 0.7 / unit])]
    variables = [cp.Variable(4, **one_of(rng, attributes)) for _ in range(2)]
    x, z = unit * variables[0], unit * variables[1]

    def affine():
        A, shift = rng.normal(size=(3, 4)), 0.3 * rng.uniform(-1, 1, 4)
        forms = [x, z[::-1], -2 * x + shift, cp.multiply(1 + shift, z), x - z, A @ x + z[0]]
        return one_of(rng, [*forms, sp.csr_array(A) @ z - shift[:3], cp.hstack([x[:2], z[1:]])])

    def convex():
        spellings = one_of(rng, SPELLINGS)
        return rng.uniform(0.3, 2) * (one_of(style, spellings) if spelling else spellings[0])(
            affine()
        )

    for variable in variables:
        variable.value = np.zeros(4)
    terms = [cp.sum_squares(v - 2 * rng.normal(size=4)) for v in (x, z)]
    terms += [convex() for _ in range(rng.integers(4))]
    constraints = []
    for _ in range(rng.integers(1, 4)):
        kind, e, f = rng.integers(5), affine(), convex()
        left = [e[:2], e, cp.abs(e), f, f + cp.sum(e)][kind]
        gap = row * (left - left.value - (rng.uniform(0.1, 1) if kind else 0))
        constraints.append(gap <= 0 if kind else gap == 0)
    for variable in variables:
        variable.value = None
    if spelling:
        terms = [terms[k] for k in style.permutation(len(terms))]
        return cp.Problem(cp.Maximize(-cost * sum(terms)), constraints[::-1]), (x, z)
    return cp.Problem(cp.Minimize(cost * sum(terms)), constraints), (x, z)


@pytest.mark.parametrize("seed", range(40))
def test_the_model_has_clarabels_values_and_duals(seed):
    assert_solves(random_model(seed, spelling=seed % 3)[0])


def sgs_admm(problem):
    return problem.solve(method="sgs-admm", max_iter=20_000)


@pytest.mark.parametrize("seed", range(100, 115))
def test_the_solver_has_clarabels_values_and_duals(seed):
    assert_solves(random_model(seed)[0], sgs_admm, tolerance=1e-4)


@pytest.mark.parametrize("seed", range(200, 212))
def test_scale_order_and_spelling_change_nothing(seed):
    problem, (x, z) = random_model(seed)
    best = problem.solve(solver=cp.CLARABEL)
    point = np.r_[x.value, z.value]
    factor = [1e-6, 1e8, 1e3][seed % 3]
    for change in (dict(spelling=seed), dict(cost=factor), dict(row=factor), dict(unit=1 / factor)):
        problem, (x, z) = random_model(seed, **change)
        value = sgs_admm(problem) / change.get("cost", 1) * (-1 if "spelling" in change else 1)
        assert problem.status == cp.OPTIMAL, change
        assert value == pytest.approx(best, rel=2e-4), change
        assert np.allclose(np.r_[x.value, z.value], point, atol=1e-2), change


def test_a_loop_gives_the_model_that_vectors_do():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(3, 3)), cp.Variable((3, 30))
    cost = sum(cp.sum_squares(x[:, t]) + 2 * cp.norm(x[:, t]) for t in range(30))
    rules = [x[:, t + 1] == A @ x[:, t] for t in range(29)]
    looped = Decomposition.of(cp.Problem(cp.Minimize(cost), rules)).model
    cost = cp.sum_squares(x) + 2 * cp.sum(cp.norm(x, 2, axis=0))
    whole = Decomposition.of(cp.Problem(cp.Minimize(cost), [x[:, 1:] == A @ x[:, :-1]])).model
    assert len(looped.terms) == 1 and np.array_equal(looped.A.toarray(), whole.A.toarray())
    point = rng.normal(size=90)
    assert looped.objective(point) == pytest.approx(whole.objective(point))
