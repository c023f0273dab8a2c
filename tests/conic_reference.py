"""Solve a flat model with Clarabel, so that the decomposer is tested apart from the solver."""

from types import SimpleNamespace
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest

from cvxadmm import driver, prox
from cvxadmm.model import Point
from cvxadmm.plugin import solving as plugin

TIGHT = dict(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


OLD_CVXPY = cp.__version__.startswith("1.8.")
needs_1_9 = pytest.mark.skipif(OLD_CVXPY, reason="CVXPY 1.8 cannot express this")


def since_1_9(build):
    """What CVXPY 1.8 cannot express or solve, so that there is nothing to compare with."""
    if OLD_CVXPY:
        pytest.skip("CVXPY 1.8 cannot express this")
    return build()


def _piecewise(f, x):
    table = f.rows(x.size)
    cost, rules = 0, []
    for side, sign in enumerate((-1, 1)):
        bound, kink, slope, softness = table[:, side::2].T
        if (at := np.flatnonzero(np.isfinite(bound))).size:
            rules.append(sign * (x[at] - bound[at]) <= 0)
        # A ramp is the cheapest split of the excess into a straight and a curved part.
        if (at := np.flatnonzero(slope > 0)).size:
            straight, curved = cp.Variable(at.size, nonneg=True), cp.Variable(at.size)
            has_straight, has_curved = np.isfinite(slope[at]), softness[at] > 0
            parts = cp.multiply(1.0 * has_straight, straight) + cp.multiply(
                1.0 * has_curved, curved
            )
            rules.append(sign * (x[at] - kink[at]) <= parts)
            cost += np.where(has_straight, slope[at], 1.0) @ straight
            cost += (0.5 / np.where(has_curved, softness[at], 1.0)) @ cp.square(curved)
    return cost, rules


def _matrix(f, x):
    X, rules = cp.reshape(x, f.shape, order="F"), []
    if isinstance(f, prox.NuclearNorm | prox.SpectralNorm):
        return cp.norm(X, "nuc" if isinstance(f, prox.NuclearNorm) else 2), []
    if f.symmetric and f.order > 1:
        rules.append(cp.upper_tri(X - X.T) == 0)
    S = (X + X.T) / 2
    if isinstance(f, prox.SemidefiniteCone):
        return 0, [*rules, S >> 0]
    return (cp.lambda_max(S) if isinstance(f, prox.LambdaMax) else -cp.log_det(S)), rules


def _group(f, x, parameter):
    if hasattr(f, "shape"):
        return _matrix(f, x)
    sets = {
        prox.Norm2Ball: lambda: cp.norm(x) <= parameter,
        prox.Norm1Ball: lambda: cp.norm1(x) <= parameter,
        prox.SecondOrderCone: lambda: cp.norm(x[1:]) <= x[0],
        prox.ExponentialCone: lambda: cp.ExpCone(x[0], x[1], x[2]),
        prox.PowerCone: lambda: cp.PowCone3D(x[0], x[1], x[2], parameter),
    }
    if type(f) in sets:
        return 0, [sets[type(f)]()]
    values = {
        prox.Norm2: cp.norm,
        prox.NormInf: cp.norm_inf,
        prox.Max: cp.max,
        prox.LogSumExp: cp.log_sum_exp,
        prox.TotalVariation: cp.tv,
        prox.SumLargest: lambda x: cp.sum_largest(x, min(f.k, x.size)),
        prox.RelativeEntropy: lambda x: cp.rel_entr(x[0], x[1]),
        prox.KLDivergence: lambda x: cp.kl_div(x[0], x[1]),
    }
    return values[type(f)](x), []


def as_cvxpy(f, x):
    """A function of a CVXPY vector, as a cost and constraints."""
    if isinstance(f, prox.Shifted):
        return as_cvxpy(f.f, cp.multiply(f.scale * np.ones(x.size), x) + f.shift * np.ones(x.size))
    if isinstance(f, prox.Piecewise):
        return _piecewise(f, x)
    if isinstance(f, prox.Power):
        p, weight = f.exponent, f.parameter * np.ones(x.size)
        powers = cp.power(cp.abs(x) if f.finite else x, p, approx=False)
        return (-weight if 0 < p < 1 else weight) @ powers, [] if f.finite else [x >= 0]
    elementwise = {
        prox.Exp: cp.exp,
        prox.Logistic: cp.logistic,
        prox.NegLog: lambda x: -cp.log(x),
        prox.NegEntropy: lambda x: -cp.entr(x),
    }
    if type(f) in elementwise:
        return (f.parameter * np.ones(x.size)) @ elementwise[type(f)](x), []
    cost, rules = 0, []
    groups = f.as_rows(np.arange(x.size))
    for group, parameter in zip(groups, f.parameter * np.ones(len(groups)), strict=True):
        value, more = _group(f, x[group], parameter)
        cost, rules = cost + parameter * value, rules + more
    return cost, rules


def solve_model(model):
    """What the driver would return, from Clarabel."""
    n, m = model.size, model.b.size
    x = cp.Variable(n + 1)[:n] if n else None
    cost, rules, ties = model.constant, [], []
    rows = model.A.tosparse() @ x == model.b if m and n else None
    if n:
        cost += model.q @ x + 0.5 * cp.quad_form(x, cp.psd_wrap(model.P.tosparse()))
    if model.d.size:
        cost += 0.5 * cp.sum_squares(model.C.tosparse() @ x - model.d)
    for term in model.terms:
        copy = cp.Variable(term.index.size)
        value, more = as_cvxpy(term.function, copy)
        cost, rules = cost + value, rules + more
        ties.append(x[term.index] == copy)
    problem = cp.Problem(cp.Minimize(cost), [*rules, *ties, *([] if rows is None else [rows])])
    try:
        problem.solve(**TIGHT)
    except cp.SolverError:
        problem.solve(solver=cp.CLARABEL)
    status = problem.status.removesuffix("_inaccurate")
    point, u = np.zeros(n) if x is None or x.value is None else x.value.copy(), np.zeros(n)
    y = np.zeros(m) if rows is None or rows.dual_value is None else rows.dual_value
    for term, tie in zip(model.terms, ties, strict=True):
        if tie.dual_value is not None:
            u[term.index] = tie.dual_value
        if status == cp.OPTIMAL:
            # Land exactly on the kinks and in the domain, as a prox step does.
            step = 1e-6 if isinstance(term.function, prox.Piecewise) else 1e-12
            point[term.index] = term.function.prox(point[term.index] + step * u[term.index], step)
    value = problem.value
    return SimpleNamespace(status=status, value=value, iterations=1, point=Point(point, y, u))


def run(problem, *_):
    """Stands in for `driver.run`."""
    return solve_model(problem.model)


def solve_decomposed(problem):
    """Decompose a problem, solve its model with Clarabel, and write the solution back."""
    with mock.patch.object(driver, "run", run):
        return plugin.solve(problem, "sgs-admm")


def lagrangian_term(constraint):
    """A constraint's term in the Lagrangian, once its dual is seen to lie in the dual cone."""
    dual, kind = constraint.dual_value, type(constraint).__name__

    def inner(y, expression):
        product = cp.sum(cp.multiply(np.conj(np.reshape(y, expression.shape)), expression))
        return cp.real(product) if product.is_complex() else product

    if kind in ("Equality", "Zero"):
        assert np.shape(dual) == constraint.shape
        return inner(dual, constraint.expr)
    if kind in ("Inequality", "NonPos", "NonNeg"):
        assert np.shape(dual) == constraint.shape
        assert np.min(dual) >= -1e-7 * (1 + np.max(dual))
        return inner(np.maximum(dual, 0), constraint.expr * (-1 if kind == "NonNeg" else 1))
    if kind == "PSD":
        assert np.linalg.eigvalsh(dual).min() >= -1e-6
        return -inner(dual, constraint.args[0])
    return -sum(inner(y, argument) for y, argument in zip(dual, constraint.args, strict=True))


def assert_solves(problem, solve=solve_decomposed, tolerance=2e-5, duals=True):
    """The value is Clarabel's, the point is feasible, and the duals close the duality gap."""
    expected = cp.Problem(problem.objective, problem.constraints).solve(solver=cp.CLARABEL)
    assert np.isfinite(expected)
    for leaf in problem.variables() + [y for c in problem.constraints for y in c.dual_variables]:
        leaf.save_value(None)
    slack = tolerance * (1 + abs(expected))
    value = solve(problem)
    assert problem.status == cp.OPTIMAL
    assert abs(value - expected) <= slack
    for constraint in problem.constraints:
        if type(constraint).__name__ in ("Equality", "Inequality", "PSD") and constraint.size:
            assert np.max(constraint.violation()) <= 10 * tolerance
    if duals and problem.constraints:
        sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
        lagrangian = sign * problem.objective.expr + sum(map(lagrangian_term, problem.constraints))
        bound = cp.Problem(cp.Minimize(lagrangian)).solve(solver=cp.CLARABEL)
        assert abs(bound - sign * expected) <= 5 * slack
