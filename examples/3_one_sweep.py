"""ADMM is one Gauss-Seidel sweep of the method of multipliers (after Cipolla and Gondzio).

Lesson: the method of multipliers solves a linear system with H + rho A'A at each step, and ADMM is
what is left when a single sweep stands in for that solve. A few more sweeps cure its divergence. A
large penalty speeds up exact steps but makes the system ill conditioned, so with a fixed count of
sweeps the best penalty is a moderate one. On the kernel QP, shuffling the sweeps helps a great
deal.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist

import cvxadmm

plt.style.use("cvxadmm.slides")
print(__doc__)
figure, ((counts, solvers), (rates, conditioning)) = plt.subplots(2, 2, figsize=(12, 8.4))
figure.suptitle("ADMM is the method of multipliers with one inner sweep")

# The three-block counterexample, with H = 0.05·I.
A, v = np.array([[1, 1, 1], [1, 1, 2], [1, 2, 2]]), cp.Variable(3)
three = cp.Problem(cp.Minimize(0.025 * cp.sum_squares(v)), [A @ v == 0])


def radius(rho, **inner):
    return cvxadmm.spectral_radius(three, "alm", blocks=3, rho=rho, **inner)


one_sweep = cvxadmm.iteration_matrix(three, "alm", blocks=3, inner="sor", sweeps=1)
direct = cvxadmm.iteration_matrix(three, "direct-admm", blocks=3)
print(f"One sweep and direct-admm have matrices {np.abs(one_sweep - direct).max():.0e} apart.\n")

sweeps = range(1, 13)
radii = [radius(1.0, inner="sor", sweeps=count) for count in sweeps]
print("sweeps  spectral radius")
for count in (1, 2, 3, 5, 10):
    print(f"{count:6}  {radii[count - 1]:15.4f}")
print(f" exact  {radius(1.0, inner='exact'):15.4f}\n")
counts.plot(sweeps, radii, "o-", color="#333333")
counts.annotate("ADMM", (1, radii[0]), (8, 4), textcoords="offset points")
counts.set(title="Three blocks, ρ = 1: two sweeps are enough", xlabel="sweeps per step")
counts.set(ylabel="spectral radius", ylim=(0.6, 1.08))

penalties = np.geomspace(0.003, 100, 50)
rates.semilogx(penalties, [radius(rho, inner="exact") for rho in penalties], label="exact")
for count in (1, 10, 50):
    radii = [radius(rho, inner="sor", sweeps=count) for rho in penalties]
    rates.semilogx(penalties, radii, label=f"{count} sweep" + "s" * (count > 1))
rates.set(title="Only exact steps always gain from a larger penalty", xlabel="ρ")
rates.set(ylabel="spectral radius", ylim=(0, 1.18))
rates.legend(loc="lower left")
for ax in (counts, rates):
    ax.axhspan(1, 1.2, color="#FBE9E0", zorder=0)
    ax.text(0.98, 0.93, "diverges", color="C1", ha="right", transform=ax.transAxes)

hessians = [0.05 * np.eye(3) + rho * A.T @ A for rho in penalties]
conditioning.loglog(penalties, np.linalg.cond(hessians), color="#333333")
conditioning.set(title="The inner system gets harder as ρ grows", xlabel="ρ")
conditioning.set_ylabel("condition number of H + ρAᵀA")

# A Gaussian kernel under Σx = 1, with each entry a block.
rng, n = np.random.default_rng(0), 100
points, g = rng.uniform(-1, 1, (n, 13)), rng.standard_normal(n)
H, x = np.exp(-cdist(points, points, "sqeuclidean") / 4), cp.Variable(n)
kernel = cp.Problem(cp.Minimize(cp.quad_form(x, H) / 2 + g @ x), [cp.sum(x) == 1])
conditions = np.block([[H, np.ones((n, 1))], [np.ones((1, n)), np.zeros((1, 1))]])
x_star = np.linalg.solve(conditions, np.append(-g, 1))[:n]

INNER = {
    "exact": {"inner": "exact"},
    "1 sweep (ADMM)": {"inner": "sor", "sweeps": 1},
    "10 sweeps": {"inner": "sor", "sweeps": 10},
    "10 shuffled sweeps": {"inner": "shuffled-sor", "sweeps": 10},
    "10 CG steps": {"inner": "cg", "sweeps": 10},
}
print(f"{'inner solver':20}multiplier steps to an error of 1e-8")
for label, inner in INNER.items():
    options = {"textbook": True, "blocks": n, "rho": 1.0, "eps_rel": 1e-12, "max_iter": 1000}
    steps = cvxadmm.iterate(kernel, "alm", **options, **inner)
    errors = np.array(
        [1, *(np.linalg.norm(s.x[0] - x_star) / np.linalg.norm(x_star) for s in steps)]
    )
    print(f"{label:20}{next(iter(np.flatnonzero(errors < 1e-8)), 'over 1000'):>16}")
    solvers.semilogy(errors[:61], label=label)
solvers.set(title="Inner solvers on a kernel QP with 100 blocks", xlabel="multiplier step")
solvers.set(ylabel="relative error in x", ylim=(1e-10, 3))
solvers.legend(loc="lower right")
figure.savefig("one_sweep.png")
