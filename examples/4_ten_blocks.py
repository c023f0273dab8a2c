"""Xu, Xu and Ye's ten-block problem under the three cures.

Lesson: both the penalty and the cure matter. At rho = 4 none is close after 300 iterations; at rho
= 0.01 the symmetric sweep and the random order have nine digits. Back substitution, the only one of
these textbook iterations that is proved for nonsmooth blocks, is the slowest, above all with a
short correction alpha. With the default scaling and adaptive penalty, all three reach the optimum
untuned.
"""

import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxadmm

plt.style.use("cvxadmm.slides")
warnings.filterwarnings("ignore", "Solution may be inaccurate")
print(__doc__)

# Minimise Σ x_iᵀΘ_i x_i + ‖x_i‖₁ subject to Σ A_i x_i = 1. The ten rows have rank two.
xs = {i: cp.Variable(2, name=f"x{i}") for i in range(1, 11)}
cost = sum(cp.quad_form(x, np.array([[5 + i, 1], [1, 5 + i]])) + cp.norm1(x) for i, x in xs.items())
rows = sum((np.arange(1, 21).reshape(10, 2) + i) @ x for i, x in xs.items())
problem = cp.Problem(cp.Minimize(cost), [rows == 1])
optimum = problem.solve(solver="OSQP", eps_abs=1e-12, eps_rel=1e-12)

CURES = {
    "symmetric sweep": ("sgs-admm", {}),
    "random order": ("rp-admm", {}),
    "back substitution, alpha 0.2": ("gbs-admm", {"alpha": 0.2}),
    "back substitution, alpha 0.9": ("gbs-admm", {"alpha": 0.9}),
}
figure, panels = plt.subplots(2, 2, figsize=(12, 8), sharex=True, sharey="row")
figure.suptitle("Ten blocks: both the penalty and the cure matter")
print(f"{'rho':>5}  {'cure':30}{'iterations':>10}{'residual':>10}{'objective':>12}")
for rho, (top, bottom) in zip((4, 0.01), panels.T, strict=True):
    for label, (method, own) in CURES.items():
        options = {"textbook": True, "warm_start": False, "eps_rel": 1e-9, "max_iter": 300}
        problem.solve(method=method, rho=rho, **options, **own)
        history = problem.solver_stats.extra_stats.history
        steps, residual = history["iteration"], history["primal_residual"]
        print(f"{rho:5}  {label:30}{steps[-1]:10}{residual[-1]:10.1e}{problem.value:12.7f}")
        top.semilogy(steps, residual, label=label, linewidth=1.5)
        bottom.semilogy(steps, abs(history["objective"] - optimum), linewidth=1.5)
    top.set_title(f"ρ = {rho}")
    bottom.set_xlabel("iteration")
panels[0, 0].set_ylabel("‖Ax − b‖")
panels[1, 0].set_ylabel("error in the objective")
panels[0, 0].legend(loc="lower left")
figure.savefig("ten_blocks.png")

print("\nAt the default settings (the rows are dependent, so the duals are not unique):")
comparison = cvxadmm.compare(problem, ["sgs-admm", "rp-admm", "gbs-admm"], polish=False)
print(comparison)
assert comparison.agree
