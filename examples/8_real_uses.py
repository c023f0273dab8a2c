"""Robust PCA, image denoising, a portfolio and control, each checked against a reference solver.

Lesson: write the model as you would for any solver. cvxadmm finds the blocks and their proximal
operators, `check=` confirms the answer, and after a Parameter changes the last solve is the start
of the next. At its defaults sgs-admm picks a route and may finish by Newton's method, so these
counts are not those of the symmetric sweep. The plan says what ran.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxadmm  # noqa: F401  (registers the methods)

plt.style.use("cvxadmm.slides")
print(__doc__)
rng = np.random.default_rng(0)
figure = plt.figure(figsize=(14, 8))
figure.suptitle("Default sgs-admm agrees with a reference solver on four models")
(first, second), (third, fourth) = figure.subfigures(2, 2, height_ratios=[1, 1.3])
print(
    f"{'model':12}{'objective':>12}{'iterations':>12}  {'reference':10}{'difference':>11}  what ran"
)
ran = {}


def solve(name, problem, check=True):
    problem.solve(method="sgs-admm", check=check)
    comparison = problem.solver_stats.extra_stats.comparison
    ours, plan = comparison["sgs-admm"], problem.solver_stats.extra_stats.plan
    ran[name] = f"route: {plan.route}; aids: {', '.join(plan.aids) or 'none'}"
    found = f"{name:12}{ours.objective:12.6g}{ours.iterations:12}"
    print(f"{found}  {comparison.baseline:10}{ours.objective_error:11.1e}  {ran[name]}")
    assert comparison.agree


def show(place, title, images, **colours):
    place.suptitle(title, fontsize=13, fontweight="normal")
    for ax, (label, image) in zip(place.subplots(1, 3), images.items(), strict=True):
        ax.imshow(image, interpolation="nearest", **colours)
        ax.set_title(label)
        ax.set_axis_off()


# Robust PCA: split a matrix into one of low rank and a few gross errors.
t = np.linspace(0, 1, 36)
M = np.outer(np.sin(7 * t), np.cos(5 * t)) + np.outer(1 - 2 * t, np.sin(11 * t))
M += rng.choice([-2, 0, 2], M.shape, p=[0.03, 0.94, 0.03])
L, S = cp.Variable(M.shape), cp.Variable(M.shape)
pca = cp.Problem(cp.Minimize(cp.normNuc(L) + cp.sum(cp.abs(S)) / 6), [L + S == M])
solve("robust PCA", pca, check="SCS")
rank = np.linalg.matrix_rank(L.value, tol=1e-2)
images = {"observed": M, f"= rank {rank}": L.value, "+ sparse": S.value}
show(first, f"Robust PCA\n{ran['robust PCA']}", images, cmap="RdBu_r", vmin=-2, vmax=2)

# Denoising by total variation, which keeps edges sharp.
i, j = np.mgrid[:64, :64]
clean = (
    0.15 + 0.4 * ((abs(i - 24) < 15) & (abs(j - 23) < 15)) + 0.4 * (np.hypot(i - 39, j - 40) < 17)
)
noisy, U = clean + 0.15 * rng.standard_normal(clean.shape), cp.Variable(clean.shape)
solve("denoising", cp.Problem(cp.Minimize(cp.sum_squares(U - noisy) + 0.35 * cp.tv(U))))
images = {"original": clean, "noisy": noisy, "restored": U.value}
show(second, f"Total variation denoising\n{ran['denoising']}", images, cmap="gray", vmin=0, vmax=1)

# A long-only portfolio under a factor model of risk, along its efficient frontier.
factors, own = 0.06 * rng.standard_normal((100, 5)) + 0.03, rng.uniform(0.05, 0.25, 100)
risks = np.hypot(np.linalg.norm(factors, axis=1), own)
returns = 0.3 * risks + 0.02 * rng.standard_normal(100)
w, aversion = cp.Variable(100, nonneg=True), cp.Parameter(nonneg=True, value=5.0)
variance = cp.sum_squares(factors.T @ w) + cp.sum_squares(cp.multiply(own, w))
portfolio = cp.Problem(cp.Maximize(returns @ w - aversion * variance), [cp.sum(w) == 1])
solve("portfolio", portfolio)
frontier = []
for aversion.value in np.geomspace(0.05, 300, 30):
    portfolio.solve(method="sgs-admm")
    frontier.append((variance.value**0.5, returns @ w.value))
third.suptitle(f"Portfolio\n{ran['portfolio']}", fontsize=13, fontweight="normal")
ax = third.subplots()
ax.plot(*100 * np.array(frontier).T, label="efficient frontier")
ax.scatter(100 * risks, 100 * returns, 14, "#999999", label="single assets")
ax.set(xlabel="risk (standard deviation, %)", ylabel="expected return (%)")
ax.legend(loc="lower right")

# Model predictive control of a cart: plan 30 steps, take one, and plan again from the new state.
dt, horizon = 0.1, 30
A, B = np.array([[1, dt], [0, 1]]), np.array([[dt**2 / 2], [dt]])
state = cp.Parameter(2, value=[4.0, 0.0])
X, force = cp.Variable((2, horizon + 1)), cp.Variable((1, horizon))
limits = [X[:, 0] == state, X[:, 1:] == A @ X[:, :-1] + B @ force, cp.abs(force) <= 1, X[1] >= -1.2]
cost = cp.sum_squares(X[0]) + 0.3 * cp.sum_squares(X[1]) + 0.1 * cp.sum_squares(force)
control = cp.Problem(cp.Minimize(cost), limits)
solve("control", control)
trip = []
for _ in range(70):
    control.solve(method="sgs-admm")
    trip.append([*state.value, force.value[0, 0]])
    state.value = A @ state.value + B @ force.value[:, 0]
fourth.suptitle(f"Control with a Parameter\n{ran['control']}", fontsize=13, fontweight="normal")
ax = fourth.subplots()
ax.plot(
    dt * np.arange(70), trip, label=["position", "velocity (at least −1.2)", "force (within ±1)"]
)
ax.set_xlabel("time (s)")
ax.legend()
figure.savefig("real_uses.png")
