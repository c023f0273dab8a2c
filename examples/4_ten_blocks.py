"""Xu, Xu and Ye's ten-block problem under the three cures.

Lesson: the penalty matters more than the cure. At rho = 4 none is close after 3,000 block updates.
At rho = 0.01 the random order is the fastest for its work: the symmetric sweep takes about as many
iterations, but each is 19 updates, not 10. Back substitution, the only one of these that is proved
for nonsmooth blocks, is the slowest there, above all with a short correction alpha.
"""

import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxadmm
from cvxadmm.support.canvas import METHOD_COLOURS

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
UPDATES, DRAWS = 3000, 3


def run(method, rho, **own):
    """The history of a textbook run, as far as the same number of block updates for each."""
    options = {"textbook": True, "blocks": "variables", "warm_start": False, "eps_rel": 1e-12}
    each = 19 if method == "sgs-admm" else 10
    problem.solve(method=method, rho=rho, max_iter=UPDATES // each, **options, **own)
    return problem.solver_stats.extra_stats.history


TITLES = {
    4: ("ten_blocks_large_penalty.png", "At the paper's ρ = 4, no cure gets close"),
    0.01: ("ten_blocks.png", "At ρ = 0.01, the random order does most with its work"),
}
errors = {}
print(f"{'rho':>5}  {'textbook run':30}{'iterations':>10}{'updates':>9}{'objective error':>17}")
for rho, (name, title) in TITLES.items():
    figure, ax = plt.subplots(figsize=(9, 5))
    for label, (method, own) in CURES.items():
        for seed in range(DRAWS if method == "rp-admm" else 1):
            history = run(method, rho, seed=seed, **own)
            updates, error = history["block_updates"], abs(history["objective"] - optimum)
            errors.setdefault((rho, label), []).append(error[-1])
            print(f"{rho:5}  {label:30}{error.size:10}{updates[-1]:9.0f}{error[-1]:17.1e}")
            style, shown = "--" if own.get("alpha") == 0.2 else "-", f"{label} ({method})"
            shown += f", {DRAWS} draws" * (method == "rp-admm")
            ax.semilogy(
                updates, error, style, c=METHOD_COLOURS[method], label=None if seed else shown
            )
    figure.suptitle(title)
    ax.set(title="Textbook runs on ten blocks", ylim=(1e-11 if rho < 1 else 1e-4, 10))
    ax.set(xlabel="block updates", ylabel="error in the objective")
    ax.legend(loc="lower left")
    figure.savefig(name)

print("\nWith scaling and an adaptive penalty, all three reach the optimum untuned:")
options = {"blocks": "variables", "accelerate": False, "polish": False, "warm_start": False}
comparison = cvxadmm.compare(problem, ["sgs-admm", "rp-admm", "gbs-admm"], **options)
print(comparison)
assert comparison.agree

problem.solve(method="sgs-admm", blocks="auto", polish=False, warm_start=False)
chosen = problem.solver_stats.extra_stats
print(f"\nLeft to choose its own blocks, sgs-admm takes {chosen.iterations} iterations, of this:")
print(chosen.plan)
