"""Why three blocks diverge, and the cures.

Lesson: on Chen, He, Ye and Yuan's example, one step of ADMM is a linear map with two eigenvalues
just outside the unit circle, so the iterates spiral outward whatever the penalty. A symmetric
sweep, a random order, back substitution or more sweeps each pull the eigenvalues inside.
"""

import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter

import cvxadmm

plt.style.use("cvxadmm.slides")
warnings.filterwarnings("ignore", "direct-admm diverged")
print(__doc__)

# Minimise 0 subject to Ax = 0, whose only solution is x = 0. Each entry is a block.
A = np.array([[1, 1, 1], [1, 1, 2], [1, 2, 2]])
x = cp.Variable(3, value=np.ones(3))
problem = cp.Problem(cp.Minimize(0), [A @ x == 0])

RUNS = {
    "symmetric sweep": ("sgs-admm", {}),
    "direct": ("direct-admm", {}),
    "random order": ("rp-admm", {}),
    "back substitution": ("gbs-admm", {"alpha": 0.9}),
    "ten sweeps": ("alm", {"inner": "sor", "sweeps": 10}),
}
STEPS = 300

matrices, paths = {}, {}
print(f"{'':19}{'method':13}{'radius, rho 1':>14}{'rho 100':>10}{'steps':>7}{'distance':>10}")
for label, (method, own) in RUNS.items():
    options = {"blocks": 3, "textbook": True, **own}
    matrices[label] = cvxadmm.iteration_matrix(problem, method, rho=1, **options)
    radii = [cvxadmm.spectral_radius(problem, method, rho=rho, **options) for rho in (1, 100)]
    steps = cvxadmm.iterate(problem, method, rho=1, max_iter=STEPS, eps_rel=1e-9, **options)
    paths[label] = path = np.array([[1, 1, 1, 0, 0, 0], *([*s.x[0], *s.y] for s in steps)])
    size = np.linalg.norm(path[-1])
    print(f"{label:19}{method:13}{radii[0]:14.4f}{radii[1]:10.4f}{len(path) - 1:7}{size:10.1e}")
print("The radius of the random order is that of its mean step.")

figure, (whole, close, errors) = plt.subplots(1, 3, figsize=(14, 5.3), width_ratios=[1, 0.62, 1.35])
figure.suptitle("ADMM can diverge with three blocks; four changes cure it")
for ax in (whole, close):
    cvxadmm.plot_eigenvalues(matrices, ax=ax)
    ax.grid(False)
    ax.get_legend().remove()
whole.set_title("Eigenvalues of one step")
figure.legend(
    *whole.get_legend_handles_labels(),
    loc="outside lower center",
    ncols=5,
    fontsize=11.5,
    handletextpad=0,
    columnspacing=1,
)
whole.indicate_inset((0.8, 0.05, 0.24, 0.39), edgecolor="black")
close.set(xlim=(0.8, 1.04), ylim=(0.05, 0.44), title="Close up", ylabel="")
worst = max(np.linalg.eigvals(matrices["direct"]), key=lambda value: (value.real, value.imag))
close.annotate("outside", (worst.real, worst.imag), (-12, 12), textcoords="offset points", c="C1")
for path in paths.values():
    errors.semilogy(np.linalg.norm(path, axis=1), linewidth=1.5)
errors.set(
    title="Distance to the solution", xlabel="iteration", ylabel="‖(x, y)‖", ylim=(1e-7, 1e5)
)
figure.savefig("three_blocks.png")

figure, panels = plt.subplots(1, 5, figsize=(12, 3.2), sharex=True, sharey=True)
trails = []
for ax, label in zip(panels, sorted(paths, key=lambda label: label != "direct"), strict=True):
    colour = f"C{list(paths).index(label)}"
    (trail,) = ax.plot([], [], "-o", color=colour, linewidth=1, markevery=[-1])
    ax.plot(0, 0, "k+")
    ax.set(title=label, xlim=(-6, 6), ylim=(-9, 9), xlabel="$x_1$")
    trails.append((trail, paths[label]))
panels[0].set_ylabel("multiplier $y_1$")


def draw(iteration):
    figure.suptitle(f"Iteration {iteration}")
    for trail, path in trails:
        trail.set_data(path[: iteration + 1, [0, 3]].T)


draw(0)
figure.canvas.draw()
figure.set_layout_engine("none")  # one layout serves every frame
animation = FuncAnimation(figure, draw, frames=range(0, 53, 2))
animation.save("three_blocks.gif", PillowWriter(fps=5), dpi=75)
