"""From dual ascent to the method of multipliers to ADMM.

Lesson: dual ascent updates the blocks apart, but needs strong convexity and a short step. The
method of multipliers converges for every penalty, and faster as it grows, but must minimise over
all blocks at once. ADMM converges for every penalty and still takes one block at a time; the price
is that the penalty can now be too large as well as too small.
"""

import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxadmm
from cvxadmm.support.canvas import METHOD_COLOURS

plt.style.use("cvxadmm.slides")
warnings.filterwarnings("ignore", "dual-ascent diverged")
print(__doc__)

rng = np.random.default_rng(0)
A, B, b = rng.standard_normal((8, 12)) / 3, rng.standard_normal((8, 10)) / 3, rng.standard_normal(8)
x, z = cp.Variable(12, name="x"), cp.Variable(10, name="z")
link = A @ x + B @ z == b
problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 + cp.sum_squares(z) / 2), [link])

# The dual function is a concave quadratic with the Hessian −S, so its maximiser is known.
S = A @ A.T + B @ B.T
y_star, longest = -np.linalg.solve(S, b), 2 / np.linalg.norm(S, 2)
METHODS = {"dual ascent": "dual-ascent", "method of multipliers": "alm", "ADMM": "admm"}
STEP = {"dual-ascent": "x and z apart", "alm": "x and z together", "admm": "x, then z"}


def errors(method, rho):
    options = {"textbook": True, "blocks": "variables", "warm_start": False, "eps_rel": 1e-13}
    steps = cvxadmm.iterate(problem, method, rho=rho, max_iter=60, **options)
    return np.array([1.0, *(np.linalg.norm(s.y - y_star) / np.linalg.norm(y_star) for s in steps)])


figure, (short, long, rates) = plt.subplots(1, 3, figsize=(13, 4.8))
figure.suptitle("With the penalty in the Lagrangian, every ρ converges")
sparse = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 + cp.norm1(z)), [link])
with_norm = cvxadmm.compare(sparse, list(METHODS.values()), textbook=True, blocks="variables")
penalties = np.geomspace(0.02, 100, 60)

print(f"{'textbook runs':23}{'error, 60 steps at most':>24}")
print(f"{'':23}{'rho = 0.3':>12}{'rho = 2':>12}   with norm1(z)")
for (label, method), style in zip(METHODS.items(), ["-", "-", "--"], strict=True):
    curves = [errors(method, rho) for rho in (0.3, 2.0)]
    print(f"{label:23}{curves[0][-1]:12.1e}{curves[1][-1]:12.1e}   {with_norm[method].status}")
    short.semilogy(curves[0], style, color=METHOD_COLOURS[method], label=f"{label}: {STEP[method]}")
    long.semilogy(curves[1], style, color=METHOD_COLOURS[method])
    radii = [cvxadmm.spectral_radius(problem, method, rho=rho) for rho in penalties]
    rates.semilogx(penalties, radii, style, color=METHOD_COLOURS[method])
print(f"\nDual ascent needs rho < {longest:.2f} here. With norm1(z):\n{with_norm.rows[0].note}")

for ax, title in ((short, "ρ = 0.3: all three converge"), (long, "ρ = 2: dual ascent diverges")):
    ax.set(title=title, xlabel="textbook iteration", ylabel="‖y − y*‖ / ‖y*‖", ylim=(1e-10, 1e3))
figure.legend(loc="outside lower center", ncols=3, fontsize=12)
rates.axhspan(1, 1.3, color="#EEEEEE", zorder=0)
rates.text(3, 1.13, "diverges", color="#555555")
rates.set(title="The rate at every penalty", xlabel="ρ", ylabel="spectral radius", ylim=(0, 1.3))
figure.savefig("dual_ascent_to_admm.png")
