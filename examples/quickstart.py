"""Solve a lasso with sgs-admm, and show the blocks and the plan."""

import cvxpy as cp
import numpy as np

import cvxadmm

rng = np.random.default_rng(0)
A = rng.standard_normal((300, 1000))
b = A[:, :10].sum(axis=1) + 0.1 * rng.standard_normal(300)

x = cp.Variable(1000, name="x")
prob = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 20 * cp.norm1(x)))
prob.solve(method="sgs-admm")

print(cvxadmm.decompose(prob), prob.solver_stats.extra_stats.plan, sep="\n\n")
print(f"\n{prob.status}: value {prob.value:.4f}, {np.count_nonzero(x.value)} nonzeros")
