"""Gondzio, "Alternating Direction Method of Multipliers (ADMM)", lecture slides.

The lasso is: minimise ½‖Ax − b‖² + τ‖z‖₁ subject to x − z = 0. The slides give its iteration and a
bound of order 1/t for the averages of the iterates. They have no data, so ours are Gaussian.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from reporting import EXACTLY, begin, row, section, spread

import cvxadmm
from cvxadmm.support.canvas import METHOD_COLOURS

args = begin(__doc__, draws=10)
m, n, STEPS, PENALTIES = 200, 50, 100 if args.quick else 1000, (0.1, 1.0, 10.0)


def soft_threshold(u, level):
    return np.maximum(u - level, 0) - np.maximum(-u - level, 0)


def by_hand(A, b, tau, rho):
    """The three lines of the slides. Each iterate is (x, z, y)."""
    inverse, z, y = np.linalg.inv(A.T @ A + rho * np.eye(n)), np.zeros(n), np.zeros(n)
    while True:
        x = inverse @ (A.T @ b + rho * z - y)
        z = soft_threshold(x + y / rho, tau / rho)
        y = y + rho * (x - z)
        yield x, z, y


def experiment(seed, rho):
    """How far admm is from the slides; the averages' two errors; and the two bounds."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) / m**0.5
    b = A[:, :10] @ rng.standard_normal(10) + 0.05 * rng.standard_normal(m)
    tau, x, z = 0.1 * abs(A.T @ b).max(), cp.Variable(n), cp.Variable(n)
    lasso = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + tau * cp.norm1(z)), [x - z == 0])
    steps = cvxadmm.iterate(lasso, "admm", blocks="variables", rho=rho, max_iter=STEPS, **EXACTLY)
    ours = np.array([(*step.x, step.y) for step in steps])
    slides = np.array(
        [next_one for _, next_one in zip(ours, by_hand(A, b, tau, rho), strict=False)]
    )
    # A run that has converged to rounding stops, and would only repeat its last iterate.
    path = ours[np.arange(STEPS).clip(max=len(ours) - 1)]

    optimum = lasso.solve(solver="OSQP", eps_abs=1e-12, eps_rel=1e-12)
    gamma = 2.001 * np.linalg.norm(lasso.constraints[0].dual_value)
    t = np.arange(1, STEPS + 1)
    mean_x, mean_z, _ = (path.cumsum(axis=0) / t[:, None, None]).transpose(1, 0, 2)
    values = ((mean_x @ A.T - b) ** 2).sum(axis=1) / 2 + tau * abs(mean_z).sum(axis=1)
    errors = np.array([values - optimum, np.linalg.norm(mean_x - mean_z, axis=1)])
    constant = rho * z.value @ z.value + gamma**2 / rho
    last = np.linalg.norm(ours[:, 0] - ours[:, 1], axis=1)
    return (
        abs(ours - slides).max(),
        errors,
        np.array([constant / 2 / t, constant / gamma / t]),
        last,
    )


runs = {rho: [experiment(seed, rho) for seed in range(args.draws)] for rho in PENALTIES}
apart, errors, bounds, lasts = zip(*(run for each in runs.values() for run in each), strict=True)
errors, bounds = np.array(errors), np.array(bounds)

section(f"The lasso, {m}×{n}, at ρ = 0.1, 1 and 10, for {STEPS} iterations")
found = f"at most {max(apart):.0e} apart"
row("admm is solve, soft threshold, ascend", "the same x, z, y", found, max(apart) < 1e-9)
for k, name in enumerate(("objective's error", "‖x − z‖")):
    worst = (errors[:, k] / bounds[:, k]).max(axis=1)
    row(f"averages: {name} / bound", "at most 1", spread(worst, ".2f"), worst.max() <= 1)
slopes = np.log(errors[:, 1, -1] / errors[:, 1, STEPS // 2 - 1]) / np.log(2)
row(
    "averages: order of ‖x − z‖ in t", "−1", spread(slopes, ".2f"), abs(np.median(slopes) + 1) < 0.1
)
row("last iterate's ‖x − z‖", "", spread([last[-1] for last in lasts], ".0e"))

plt.style.use("cvxadmm.slides")
_, errors, bounds, last = runs[1.0][0]
figure, ax = plt.subplots(figsize=(8, 4.8))
t, colour = np.arange(1, STEPS + 1), METHOD_COLOURS["admm"]
ax.loglog(t, bounds[1], "k:", label="the bound")
ax.loglog(t, errors[1], "--", color=colour, label="average of the iterates")
ax.loglog(t[: last.size], last, color=colour, label="last iterate")
ax.set(xlabel="iterations t", ylabel="‖x − z‖", ylim=(1e-8, None))
ax.set_title("Textbook admm on one lasso, ρ = 1")
ax.legend(loc="lower left")
figure.suptitle("The average falls as 1/t; the iterate falls faster")
figure.savefig("gondzio_bound.png")
