import cvxpy as cp
import numpy as np
import pytest
from finish_models import PRECISE, fit, solve

import cvxadmm
from cvxadmm import prox
from cvxadmm.prox.wrappers import Shifted

LOSSES = {
    "inf-norm": cp.norm_inf,
    "max": lambda e: 3 * cp.max(-2 * e),
    "largest": lambda e: cp.sum_largest(e, 4),
    "variation": cp.tv,
    "max by column": lambda e: cp.sum(cp.max(cp.reshape(e, (5, 6), order="F"), axis=0)),
    "max by row": lambda e: cp.sum(cp.max(cp.reshape(e, (5, 6), order="F"), axis=1)),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_polyhedral_losses_are_finished(loss):
    problem = fit(LOSSES[loss])
    optimum = problem.solve(**PRECISE)
    result = solve(problem, eps_rel=1e-9, max_iter=20, polish=True)
    assert result.status == "optimal" and result.plan.polished
    assert problem.value == pytest.approx(optimum, rel=1e-8)


@pytest.mark.parametrize(
    "f, rule",
    [
        (prox.Simplex([1.0, 2.0], width=6), lambda z, r: [z >= 0, cp.sum(z) == r]),
        (prox.Norm1Ball([1.0, 2.0], width=6), lambda z, r: [cp.norm1(z) <= r]),
    ],
)
def test_shifted_sets_in_groups_are_finished(f, rule):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((20, 12)), 3 * rng.standard_normal(20)
    shift, scale = 0.1 * rng.standard_normal(12), np.repeat([2.0, -0.5], 6)
    x = cp.Variable(12)
    z = cp.multiply(scale, x) + shift
    reference = cp.Problem(cp.Minimize(cp.norm1(A @ x - b)), rule(z[:6], 1) + rule(z[6:], 2))
    blocks = [cvxadmm.Block(Shifted(f, shift, scale), A), cvxadmm.Block(prox.Norm1(), -np.eye(20))]
    result = cvxadmm.BlockProblem(blocks, b).solve(eps_rel=1e-9, max_iter=20, polish=True)
    assert result.status == "optimal" and result.plan.polished
    assert result.value == pytest.approx(reference.solve(**PRECISE), rel=1e-8)
    np.testing.assert_allclose(result.x[0], x.value, atol=1e-6)


def test_an_ill_conditioned_minimax_fit_matches_one_in_a_good_basis():
    t = np.linspace(0, 1, 200)
    x = cp.Variable(12)
    good, bad = (
        cp.Problem(cp.Minimize(cp.norm_inf(basis @ x - np.abs(t - 0.4))))
        for basis in (np.polynomial.chebyshev.chebvander(2 * t - 1, 11), np.vander(t, 12))
    )
    assert solve(bad).status == "optimal"
    assert bad.value == pytest.approx(good.solve(**PRECISE), rel=1e-4)
