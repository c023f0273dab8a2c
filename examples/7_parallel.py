"""Parallel methods on the exchange problem and basis pursuit, and the lasso by consensus.

Lesson: updating every block at once diverges unless something damps it. Proximal terms and a
correction step both do so at little cost, while variable splitting is slower, and far slower when
linearised. With noise, the error in the signal levels off at a floor. Consensus ADMM converges
linearly on the lasso, at a rate that depends on the penalty.
"""

import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxadmm
from cvxadmm import Block, BlockProblem, prox

plt.style.use("cvxadmm.slides")
warnings.filterwarnings("ignore", "jacobi-admm diverged")
print(__doc__)
rng = np.random.default_rng(0)
figure, panels = plt.subplots(2, 2, figsize=(12, 8.4))
figure.suptitle("Updating every block at once")
COLOURS = {"prox-jacobi-admm": "C0", "jacobi-admm": "C1", "corrected-jacobi-admm": "C2"}
COLOURS |= {"split-admm": "C3"}
print(f"{'problem':30}{'method':23}{'iterations':>10}{'last error':>12}")


def race(ax, title, problem, methods, error, iterations, **style):
    for method, own in methods.items():
        options = {"textbook": True, "eps_rel": 1e-14, "max_iter": iterations, **own}
        errors = [error(step) for step in cvxadmm.iterate(problem, method, **options)]
        print(f"{title:30}{method:23}{len(errors):10}{errors[-1]:12.1e}")
        ax.semilogy(
            range(1, len(errors) + 1),
            errors,
            **(style or {"color": COLOURS[method], "label": method}),
        )
    ax.set(title=title, xlabel="iteration")


def distance_to(truth, blocks=slice(None)):
    return lambda step: (
        np.linalg.norm(np.concatenate(step.x[blocks]) - truth) / np.linalg.norm(truth)
    )


# Exchange: 40 agents trade 50 goods at costs ½‖C_i x_i − d_i‖², and the trades must sum to zero.
trades = rng.standard_normal((40, 50))
trades -= trades.mean(axis=0)
costs = rng.standard_normal((40, 40, 50))
agents = [
    Block(prox.LeastSquares(C, C @ x), np.eye(50)) for C, x in zip(costs, trades, strict=True)
]
methods = {
    "jacobi-admm": {"rho": 0.01},
    "prox-jacobi-admm": {"rho": 0.01},
    "corrected-jacobi-admm": {"rho": 0.01},
    "split-admm": {"rho": 1.0},
}
exchange = BlockProblem(agents, 0)
race(panels[0, 0], "Exchange, 40 agents", exchange, methods, lambda s: s.primal_residual, 200)
panels[0, 0].set(ylabel="imbalance ‖Σ xᵢ‖", ylim=(1e-13, 1e4))

# Basis pursuit: minimise ‖x‖₁ subject to Ax = b, for a signal with 20 nonzeros in 400.
A, signal = rng.standard_normal((120, 400)), np.zeros(400)
signal[rng.choice(400, 20, replace=False)] = rng.standard_normal(20)
for ax, noise in zip(panels[1], (0.0, 1e-3), strict=True):
    b = A @ signal + noise * rng.standard_normal(120)
    rho = 10 / np.abs(b).sum()
    methods = {
        "prox-jacobi-admm": {"rho": rho, "blocks": 40, "proximal": "linear"},
        "corrected-jacobi-admm": {"rho": rho, "blocks": 400},  # scalars, so that updates are exact
        "split-admm": {"rho": rho, "blocks": 40, "proximal": "linear"},
    }
    title = f"Basis pursuit, noise {noise:g}" if noise else "Basis pursuit, no noise"
    race(ax, title, BlockProblem([Block(prox.Norm1(), A)], b), methods, distance_to(signal), 300)
    ax.set(ylabel="relative error in the signal", ylim=(1e-10, 3))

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
for rho, colour in ((1, "C5"), (10, "C6"), (100, "C4")):
    methods = {"consensus-admm": {"rho": rho, "warm_start": False}}
    title = f"Lasso, rho = {rho}"
    race(panels[0, 1], title, lasso, methods, error, 50, c=colour, label=f"ρ = {rho}")
panels[0, 1].set(title="Lasso by consensus, five agents", ylabel="relative distance from OSQP's x")

for ax in (*panels[0], panels[1, 1]):
    ax.legend(loc="lower left")
figure.savefig("parallel.png", dpi=95)
