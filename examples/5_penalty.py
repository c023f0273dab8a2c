"""Choosing the penalty, on Deng's elastic net at half its size.

Lesson: no step is slower than Deng's bound, but the bound is a worst case. Once the zeros of the
solution have been found the iteration is much faster, and the penalty that is best in practice is
larger than the one that is best for the bound. Linearising an update saves its factorisation, and
costs iterations.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxadmm
from cvxadmm.support.canvas import METHOD_COLOURS

plt.style.use("cvxadmm.slides")
print(__doc__)

# Minimise ‖z‖₁ + f(x) subject to x = z, with f(x) = α‖x‖² + ‖Ax − b‖²/2μ and orthonormal rows in A.
rng, m, n, alpha, mu = np.random.default_rng(0), 125, 500, 0.1, 0.01
A = np.linalg.qr(rng.standard_normal((n, m)))[0].T
b = A[:, :12] @ rng.standard_normal(12) + 1e-3 * rng.standard_normal(m)
z, x = cp.Variable(n, name="z"), cp.Variable(n, name="x")
f = alpha * cp.sum_squares(x) + cp.sum_squares(A @ x - b) / (2 * mu)
problem = cp.Problem(cp.Minimize(cp.norm1(z) + f), [x - z == 0])
curvatures = 2 * alpha, 2 * alpha + 1 / mu

problem.solve(method="sgs-admm", polish=True, eps_rel=1e-11)  # only to know the solution
x_star, y_star = x.value, problem.constraints[0].dual_value


def errors(rho, **options):
    """ρ‖x − x*‖² + ‖y − y*‖²/ρ, which is what the bound is about, until it has fallen by 1e-10."""
    found = [rho * x_star @ x_star + y_star @ y_star / rho]
    options |= {"textbook": True, "blocks": "variables", "warm_start": False, "eps_rel": 1e-12}
    for step in cvxadmm.iterate(problem, "admm", rho=rho, max_iter=3000, **options):
        found.append(rho * np.sum((step.x[1] - x_star) ** 2) + np.sum((step.y - y_star) ** 2) / rho)
        if found[-1] < 1e-10 * found[0]:
            break
    return np.array(found) / found[0]


best = cvxadmm.best_penalty(*curvatures)
penalties = [2, best, 10, 20, 50, 100, 300]
exact = {rho: errors(rho) for rho in penalties}
linearised = {rho: errors(rho, proximal=[None, "gradient"]) for rho in penalties}
bounds = np.array([cvxadmm.linear_rate(rho, *curvatures) for rho in penalties])
worst = np.array([(e[1:] / e[:-1]).max() for e in exact.values()])
mean = np.array([e[-1] ** (1 / (e.size - 1)) for e in exact.values()])

print(f"{'':8}{'rate per iteration':^30}{'iterations':^20}")
print(f"{'rho':>8}{'bound':>10}{'worst':>10}{'mean':>10}{'exact':>8}{'linearised':>12}")
for k, rho in enumerate(penalties):
    counts = f"{exact[rho].size - 1:8}{linearised[rho].size - 1:12}"
    print(f"{rho:8.3g}{bounds[k]:10.4f}{worst[k]:10.4f}{mean[k]:10.4f}{counts}")
assert (worst <= bounds).all()

colour = METHOD_COLOURS["admm"]
figure, (run, rates) = plt.subplots(1, 2, figsize=(12, 4.6))
figure.suptitle("Deng's bound on the rate holds, and ADMM usually beats it")
bound = cvxadmm.linear_rate(100, *curvatures)
run.semilogy(exact[100], color=colour, label="measured")
run.semilogy(bound ** np.arange(exact[100].size), ":", c="black", label=f"bound, {bound:.3f}ᵏ")
run.set(title="Textbook admm, at ρ = 100", xlabel="iteration k", ylabel="squared error")
run.legend(loc="lower left")

rates.semilogx(penalties, bounds, ":", color="black", label="bound")
rates.semilogx(penalties, worst, "s--", color=colour, label="worst step")
rates.semilogx(penalties, mean, "o-", color=colour, label="mean step")
rates.set(title="The rate at each penalty", xlabel="ρ", ylabel="factor per iteration")
rates.axvline(best, color="#999999", linewidth=1)
rates.text(best / 1.1, 0.62, "best for\nthe bound", ha="right", color="#666666", fontsize=10)
rates.legend(loc="lower right", handlelength=1.5)
rates.set_ylim(0.58, 1.01)
figure.savefig("penalty.png")

figure, work = plt.subplots(figsize=(8, 4.6))
figure.suptitle("A linearised update is cheaper, but needs more iterations")
for label, runs, style in (("exact", exact, "o-"), ("one gradient step", linearised, "s--")):
    work.semilogx(penalties, [e.size - 1 for e in runs.values()], style, color=colour, label=label)
work.set(title="Textbook admm on the elastic net", xlabel="ρ", ylabel="iterations to 1e-10")
work.set_ylim(bottom=0)
work.legend(title="update of x")
figure.savefig("penalty_linearised.png")
