"""Parallel methods on the exchange problem and basis pursuit, and the lasso by consensus.

Lesson: updating every block at once diverges unless something damps it. Proximal terms, a
correction step and variable splitting all do, though the correction's speed varies widely from draw
to draw. Splitting is far slower when linearised. With noise, the error in the signal levels off at
a floor. Consensus ADMM converges linearly on the lasso, at a rate that depends on the penalty.
"""

import warnings
from operator import attrgetter

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxadmm
from cvxadmm import Block, BlockProblem, prox
from cvxadmm.support.canvas import METHOD_COLOURS

plt.style.use("cvxadmm.slides")
warnings.filterwarnings("ignore", "jacobi-admm diverged")
print(__doc__)
rng = np.random.default_rng(0)
print(f"{'textbook runs':30}{'method':23}{'iterations':>10}{'last error':>12}")
last = {}


def race(ax, name, problem, method, error, label, style="-", **options):
    steps = cvxadmm.iterate(problem, method, textbook=True, eps_rel=1e-14, **options)
    errors = [error(step) for step in steps]
    last.setdefault((name, method), []).append(errors[-1])
    print(f"{name:30}{method:23}{len(errors):10}{errors[-1]:12.1e}")
    iterations = range(1, len(errors) + 1)
    ax.semilogy(iterations, errors, style, color=METHOD_COLOURS[method], linewidth=1.5, label=label)
    ax.set_xlabel("textbook iteration")


def distance_to(truth, blocks=slice(None)):
    return lambda step: (
        np.linalg.norm(np.concatenate(step.x[blocks]) - truth) / np.linalg.norm(truth)
    )


# Exchange: 40 agents trade 50 goods at costs ½‖C_i x_i − d_i‖², and the trades must sum to zero.
PENALTIES = {"jacobi-admm": 0.01, "prox-jacobi-admm": 0.01, "corrected-jacobi-admm": 0.01}
PENALTIES["split-admm"] = 1
figure, ax = plt.subplots(figsize=(9, 5))
for draw, random in enumerate([rng, *rng.spawn(2)]):
    trades = random.standard_normal((40, 50))
    trades -= trades.mean(axis=0)
    pairs = zip(random.standard_normal((40, 40, 50)), trades, strict=True)
    exchange = BlockProblem([Block(prox.LeastSquares(C, C @ x), np.eye(50)) for C, x in pairs], 0)
    for method, rho in PENALTIES.items():
        label, imbalance = None if draw else f"{method}, ρ = {rho}", attrgetter("primal_residual")
        race(ax, "Exchange", exchange, method, imbalance, label, rho=rho, max_iter=200)
figure.suptitle("Updating every block at once diverges, unless it is damped")
ax.set(title="Exchange among 40 agents, three draws", ylabel="imbalance ‖Σ xᵢ‖", ylim=(1e-13, 1e4))
ax.legend(loc="upper right")
figure.savefig("parallel_exchange.png")

# Basis pursuit: minimise ‖x‖₁ subject to Ax = b, for a signal with 20 nonzeros in 400.
A, signal = rng.standard_normal((120, 400)), np.zeros(400)
signal[rng.choice(400, 20, replace=False)] = rng.standard_normal(20)
LINEARISED = {"blocks": 40, "proximal": "linear"}
METHODS = {
    "prox-jacobi-admm": ("40 linearised blocks", LINEARISED),
    "corrected-jacobi-admm": ("400 exact scalar blocks", {"blocks": 400}),
    "split-admm": ("40 linearised blocks", LINEARISED),
}
figure, panels = plt.subplots(1, 2, figsize=(12, 4.6), sharey=True)
for ax, noise in zip(panels, (0.0, 1e-3), strict=True):
    b = A @ signal + noise * rng.standard_normal(120)
    name, pursuit = f"Basis pursuit, noise {noise:g}", BlockProblem([Block(prox.Norm1(), A)], b)
    for method, (blocks, own) in METHODS.items():
        options = {"rho": 10 / np.abs(b).sum(), "max_iter": 300, **own}
        race(ax, name, pursuit, method, distance_to(signal), f"{method}, {blocks}", **options)
    ax.set(title=f"{name}, one draw", ylim=(1e-10, 3))
figure.suptitle("The Jacobi methods recover the signal, down to the noise; splitting lags")
panels[0].set_ylabel("relative error in the signal")
panels[1].legend(loc="lower left")
figure.savefig("parallel_basis_pursuit.png")

# The lasso, with its rows held by five agents whose copies must agree with z.
data = rng.standard_normal((5, 120, 100)) / 120**0.5
targets = data @ (rng.standard_normal(100) * (rng.random(100) < 0.5))
targets += 0.03 * rng.standard_normal(targets.shape)
z, copies = cp.Variable(100, name="z"), [cp.Variable(100) for _ in data]
whole = cp.norm1(z) + 5 * cp.sum_squares(np.vstack(data) @ z - targets.ravel())
cp.Problem(cp.Minimize(whole)).solve(solver="OSQP", eps_abs=1e-10, eps_rel=1e-10)
fits = [5 * cp.sum_squares(C @ x - d) for C, x, d in zip(data, copies, targets, strict=True)]
lasso = cp.Problem(cp.Minimize(cp.norm1(z) + sum(fits)), [x == z for x in copies])
error = distance_to(z.value, slice(1))
figure, ax = plt.subplots(figsize=(8, 4.6))
for rho, style in ((1, "--"), (10, "-"), (100, ":")):
    options = {"rho": rho, "warm_start": False, "max_iter": 50}
    race(ax, f"Lasso, rho = {rho}", lasso, "consensus-admm", error, f"ρ = {rho}", style, **options)
figure.suptitle("Consensus converges linearly, at a rate that ρ sets")
ax.set(title="consensus-admm on a lasso over five agents", ylabel="relative distance from OSQP's x")
ax.legend(loc="lower left")
figure.savefig("parallel_consensus.png")
