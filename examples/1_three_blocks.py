"""Why three blocks diverge, and the cures.

Lesson: on Chen, He, Ye and Yuan's example, one step of ADMM is a linear map with two eigenvalues
just outside the unit circle, so the iterates spiral outward whatever the penalty. A symmetric
sweep, a random order, back substitution or more sweeps each pull the eigenvalues inside. Ten
sweeps gain the most in a step, but that step is 30 block updates: for equal work they are no faster
than a random order.
"""

import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter

import cvxadmm
from cvxadmm.support.canvas import METHOD_COLOURS

plt.style.use("cvxadmm.slides")
warnings.filterwarnings("ignore", "direct-admm diverged")
print(__doc__)

# Minimise 0 subject to Ax = 0, whose only solution is x = 0. Each entry is a block.
A = np.array([[1, 1, 1], [1, 1, 2], [1, 2, 2]])
x = cp.Variable(3, value=np.ones(3))
problem = cp.Problem(cp.Minimize(0), [A @ x == 0])

RUNS = {
    "direct-admm": ("direct", {}),
    "sgs-admm": ("symmetric sweep", {}),
    "rp-admm": ("random order", {}),
    "gbs-admm": ("back substitution", {"alpha": 0.9}),
    "alm": ("ten sweeps", {"inner": "sor", "sweeps": 10}),
}
UPDATES = 1500

matrices, paths, work = {}, {}, {}
print(f"{'':32}{'radius of a step':>18}{'block updates':>15}{'distance after':>16}")
print(f"{'textbook runs':32}{'rho 1':>9}{'rho 100':>9}{'in a step':>15}{f'{UPDATES} updates':>16}")
for method, (label, own) in RUNS.items():
    options = {"blocks": 3, "textbook": True, **own}
    matrices[method] = cvxadmm.iteration_matrix(problem, method, rho=1, **options)
    radii = [cvxadmm.spectral_radius(problem, method, rho=rho, **options) for rho in (1, 100)]
    one_step = cvxadmm.decompose(problem).solve(method, max_iter=1, **options)
    work[method] = each = int(one_step.history["block_updates"][-1])
    options |= {"rho": 1, "max_iter": UPDATES // each, "eps_rel": 1e-9, "warm_start": True}
    steps = cvxadmm.iterate(problem, method, **options)
    paths[method] = path = np.array([[1, 1, 1, 0, 0, 0], *([*s.x[0], *s.y] for s in steps)])
    size = np.linalg.norm(path[-1])
    print(f"{label:19}{method:13}{radii[0]:9.4f}{radii[1]:9.4f}{each:15}{size:16.1e}")
print("The radius of the random order is that of its mean step, and its distance is of one draw.")
print("Back substitution also corrects two blocks in each step, which is not counted.")

figure, (whole, close) = plt.subplots(1, 2, figsize=(12, 5.2), width_ratios=[1, 0.62])
figure.suptitle("Only direct ADMM has eigenvalues outside the unit circle")
for ax in (whole, close):
    cvxadmm.plot_eigenvalues(matrices, ax=ax)
    ax.grid(False)
    ax.get_legend().remove()
handles, texts = whole.get_legend_handles_labels()
texts = [f"{RUNS[m][0]}, {work[m]} updates\n{text}" for m, text in zip(RUNS, texts, strict=True)]
figure.legend(handles, texts, loc="outside right center", labelspacing=1.2)
whole.set_title("One textbook step, on three blocks")
whole.indicate_inset((0.8, 0.05, 0.24, 0.39), edgecolor="black")
close.set(xlim=(0.8, 1.04), ylim=(0.05, 0.44), title="Close up", ylabel="")
figure.savefig("three_blocks.png")

figure, ax = plt.subplots(figsize=(9, 5))
figure.suptitle("For equal work, ten sweeps are no better than a random order")
for method, path in paths.items():
    updates, label = work[method] * np.arange(len(path)), f"{RUNS[method][0]} ({method})"
    ax.semilogy(updates, np.linalg.norm(path, axis=1), color=METHOD_COLOURS[method], label=label)
ax.set(title="Textbook runs, ρ = 1", xlabel="block updates", ylabel="distance ‖(x, y)‖")
ax.legend(loc="upper left")
figure.savefig("three_blocks_work.png")

figure, panels = plt.subplots(1, 5, figsize=(12, 3.2), sharex=True, sharey=True)
trails = {}
for ax, (method, (label, _)) in zip(panels, RUNS.items(), strict=True):
    (trails[method],) = ax.plot(
        [], [], "-o", color=METHOD_COLOURS[method], linewidth=1, markevery=[-1]
    )
    ax.plot(0, 0, "k+")
    ax.set(
        title=label, xlim=(-6, 6), ylim=(-9, 9), xlabel="x₁", xticks=[-5, 0, 5], yticks=[-5, 0, 5]
    )
panels[0].set_ylabel("multiplier y₁")


def draw(updates):
    figure.suptitle(f"Only direct ADMM spirals outward: after {updates} block updates")
    for method, trail in trails.items():
        trail.set_data(paths[method][: updates // work[method] + 1, [0, 3]].T)


draw(0)
figure.canvas.draw()
figure.set_layout_engine("none")  # one layout serves every frame
animation = FuncAnimation(figure, draw, frames=range(0, 181, 15))
animation.save("three_blocks.gif", PillowWriter(fps=2), dpi=75)
