"""ADMM is one Gauss-Seidel sweep of the method of multipliers (after Cipolla and Gondzio).

Lesson: the method of multipliers solves a linear system with H + rho A'A at each step, and ADMM is
what is left when a single sweep stands in for that solve. A few more sweeps cure its divergence. A
large penalty speeds up exact steps but makes the system ill conditioned, so with a fixed count of
sweeps the best penalty is a moderate one. On the kernel QP, for equal work, it is shuffling
the sweeps that helps, not taking more of them.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist

import cvxadmm
from cvxadmm.support.canvas import METHOD_COLOURS

plt.style.use("cvxadmm.slides")
print(__doc__)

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
ALM, DIRECT, SHUFFLED = (METHOD_COLOURS[method] for method in ("alm", "direct-admm", "rp-admm"))


def mark_divergence(ax):
    ax.axhspan(1, 1.2, color="#EEEEEE", zorder=0)
    ax.text(0.98, 0.93, "diverges", color="#555555", ha="right", transform=ax.transAxes)


figure, ax = plt.subplots(figsize=(8, 4.6))
figure.suptitle("A second sweep cures ADMM's divergence")
ax.plot(sweeps, radii, "o-", color=ALM, label="a step of alm")
ax.plot(sweeps, radii ** (1 / np.array(sweeps)), "s--", color=ALM, label="the same, for each sweep")
ax.plot(1, radii[0], "o", color=DIRECT, markersize=11, label="direct-admm")
ax.set(title="Three blocks with H = 0.05·I, ρ = 1", xlabel="sweeps in a multiplier step")
ax.set(ylabel="spectral radius", ylim=(0.6, 1.08))
ax.legend(loc="lower left")
mark_divergence(ax)
figure.savefig("one_sweep.png")

figure, (rates, conditioning) = plt.subplots(1, 2, figsize=(12, 4.6))
figure.suptitle("With a fixed count of sweeps, the best penalty is a moderate one")
penalties = np.geomspace(0.003, 100, 40)
for count, style in ((1, "-"), (10, ":"), (50, "--")):
    radii = [radius(rho, inner="sor", sweeps=count) for rho in penalties]
    label, colour = (f"alm, {count} sweeps", ALM) if count > 1 else ("direct-admm", DIRECT)
    rates.semilogx(penalties, radii, style, color=colour, label=label)
exact = [radius(rho, inner="exact") for rho in penalties]
rates.semilogx(penalties, exact, color=ALM, label="alm, exact")
rates.set(title="The rate of a multiplier step, whatever it costs", xlabel="ρ")
rates.set(ylabel="spectral radius", ylim=(0, 1.18))
rates.legend(loc="lower left")
mark_divergence(rates)
hessians = [0.05 * np.eye(3) + rho * A.T @ A for rho in penalties]
conditioning.loglog(penalties, np.linalg.cond(hessians), color="#555555")
conditioning.set(title="The inner system gets harder as ρ grows", xlabel="ρ")
conditioning.set_ylabel("condition number of H + ρAᵀA")
figure.savefig("one_sweep_penalty.png")

# A Gaussian kernel under Σx = 1, with each entry a block.
rng, n = np.random.default_rng(0), 100
points, g = rng.uniform(-1, 1, (n, 13)), rng.standard_normal(n)
H, x = np.exp(-cdist(points, points, "sqeuclidean") / 4), cp.Variable(n)
kernel = cp.Problem(cp.Minimize(cp.quad_form(x, H) / 2 + g @ x), [cp.sum(x) == 1])
conditions = np.block([[H, np.ones((n, 1))], [np.ones((1, n)), np.zeros((1, 1))]])
x_star = np.linalg.solve(conditions, np.append(-g, 1))[:n]

# A sweep and a step of conjugate gradients each pass once over H + ρAᵀA.
INNER = {
    "1 sweep (direct-admm)": ("sor", 1, DIRECT, "-"),
    "10 sweeps": ("sor", 10, ALM, ":"),
    "1 shuffled sweep (rp-admm)": ("shuffled-sor", 1, SHUFFLED, "-"),
    "10 shuffled sweeps": ("shuffled-sor", 10, ALM, "--"),
    "10 CG steps": ("cg", 10, ALM, "-"),
}
PASSES, last = 400, {}
figure, ax = plt.subplots(figsize=(9, 5))
figure.suptitle("For equal work, shuffling helps and more sweeps do not")
print(f"{'textbook alm':28}{'multiplier steps':>17}{f'error after {PASSES} passes':>25}")
for label, (inner, count, colour, style) in INNER.items():
    options = {"textbook": True, "blocks": n, "rho": 1.0, "eps_rel": 1e-12, "inner": inner}
    steps = cvxadmm.iterate(kernel, "alm", sweeps=count, max_iter=PASSES // count, **options)
    errors = [1, *(np.linalg.norm(s.x[0] - x_star) / np.linalg.norm(x_star) for s in steps)]
    last[label] = errors[-1]
    print(f"{label:28}{len(errors) - 1:17}{errors[-1]:25.1e}")
    ax.semilogy(count * np.arange(len(errors)), errors, style, color=colour, label=label)
ax.set(title="Textbook alm on one kernel QP with 100 blocks, ρ = 1", ylim=(1e-10, 3))
ax.set(xlabel="passes over the matrix: sweeps or CG steps", ylabel="relative error in x")
ax.legend(loc="center right", bbox_to_anchor=(1, 0.6))
figure.savefig("one_sweep_kernel.png")
