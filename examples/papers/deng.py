"""Deng, "Generalizations of the Alternating Direction Method of Multipliers for Large-Scale and
Distributed Optimization".

The problems have his sizes and settings, or a fifth of the sizes with --quick, when his numbers
need not hold. §5.4.3 needs 150 GB; benchmarks/distributed_basis_pursuit.py runs it smaller.
"""

from functools import partial

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from reporting import EXACTLY, begin, row, section, spread

import cvxadmm
from cvxadmm import Block, BlockProblem, prox
from cvxadmm.support.canvas import METHOD_COLOURS

args = begin(__doc__, draws=10)
SHRINK = 5 if args.quick else 1


def draws(experiment):
    """Each of an experiment's results, over the seeds."""
    results = [experiment(np.random.default_rng(seed)) for seed in range(args.draws)]
    return [np.array(each) for each in zip(*results, strict=True)]


def sparse_signal(rng, size, nonzeros):
    signal = np.zeros(size)
    signal[rng.choice(size, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    return signal


def path(problem, method, **options):
    """All of x, and y, with a row for each iteration."""
    steps = list(cvxadmm.iterate(problem, method, **EXACTLY, **options))
    return np.array([np.concatenate(s.x) for s in steps]), np.array([s.y for s in steps])


def squares(rows):
    return (rows**2).sum(axis=1)


# ---- The rate o(1/k), on problems with no strong convexity.
LONG = 200 if args.quick else 1500


def step_lengths(rng):
    """‖uᵏ − uᵏ⁺¹‖², in the norm of each theorem, with ρ = 1."""
    A, b = rng.standard_normal((60, 20)), rng.standard_normal(60)
    deviations = BlockProblem([Block(None, A), Block(prox.Norm1(), -np.eye(60))], b)
    dx, dy = (np.diff(v, axis=0) for v in path(deviations, "admm", rho=1, max_iter=LONG + 1))
    classic = squares(dx[:, 20:]) + squares(dy)

    pursuit = BlockProblem([Block(prox.Norm1(), A.T)], A.T @ sparse_signal(rng, 60, 15))
    t = 1.01 * 4 * max(np.linalg.norm(part, 2) for part in np.split(A, 4)) ** 2  # meets (5.47)
    terms = {"proximal": "linear", "proximal_weight": t, "adaptive": False, "blocks": 4}
    iterates = path(pursuit, "prox-jacobi-admm", rho=1, max_iter=LONG + 1, **terms)
    dx, dy = (np.diff(v, axis=0) for v in iterates)
    jacobi = t * squares(dx) - squares(dx @ A) + squares(dy)
    return [np.pad(lengths, (0, LONG - lengths.size)) for lengths in (classic, jacobi)]


plt.style.use("cvxadmm.slides")
figure, panels = plt.subplots(1, 2, figsize=(11, 4.4))
THEOREMS = {"admm": "3.3, least absolute deviations", "prox-jacobi-admm": "5.5, basis pursuit"}
k = np.arange(1, LONG + 1)
for ax, method, lengths in zip(panels, THEOREMS, draws(step_lengths), strict=True):
    section(f"Theorem {THEOREMS[method]}: {method} for {LONG} iterations")
    rises = int((np.diff(lengths) > 1e-12 * lengths[:, :1]).sum())
    row(f"{method}: ‖Δu‖² never rises", "monotone", f"{rises} rises", rises == 0)
    left = (k * lengths)[:, -1] / (k * lengths).max(axis=1)
    found = f"{spread(left, '.0e')} of its peak"
    row(f"{method}: k·‖Δu‖² tends to 0", "o(1/k)", found, np.median(left) < 0.5)
    ax.loglog(
        k, (k * lengths / lengths[:, :1]).T, color=METHOD_COLOURS[method], linewidth=1, alpha=0.7
    )
    ax.axhline(1, color="black", linestyle=":", label="exactly 1/k")
    ax.set(title=f"Textbook {method}, {args.draws} draws", xlabel="iteration k", ylim=(1e-6, 10))
    ax.set_ylabel("k·‖uᵏ − uᵏ⁺¹‖², from 1")
    ax.legend(loc="lower left")
figure.suptitle("The squared step falls faster than 1/k")
figure.savefig("deng_sublinear.png")


# ---- Linear rates.
def rates(problem, last, rho, iterations):
    """The factors by which admm shrinks ρ‖x − x*‖² + ‖y − y*‖²/ρ, where x is the block `last`."""
    options = {"blocks": "variables", "rho": rho, "warm_start": False}
    x, y = path(problem, "admm", max_iter=iterations, **options)
    problem.solve(method="sgs-admm", eps_rel=1e-12)
    x_star = np.concatenate([variable.value for variable in last])
    y_star = np.concatenate([constraint.dual_value for constraint in problem.constraints])
    errors = rho * squares(x[:, -x_star.size :] - x_star) + squares(y - y_star) / rho
    errors = errors[errors > 1e-16 * errors[0]]
    return errors[1:] / errors[:-1]


def elastic_net(rng, deviation):
    m, n, alpha, mu = 250 // SHRINK, 1000 // SHRINK, 0.1, 0.01
    A = np.linalg.qr(rng.standard_normal((n, m)))[0].T
    b = A @ sparse_signal(rng, n, 25 // SHRINK) + deviation * rng.standard_normal(m)
    z, x = cp.Variable(n), cp.Variable(n)
    cost = cp.norm1(z) + alpha * cp.sum_squares(x) + cp.sum_squares(A @ x - b) / (2 * mu)
    factors = rates(cp.Problem(cp.Minimize(cost), [x - z == 0]), [x], 100, 200)
    values = np.linalg.svd(A[:, abs(z.value) > 1e-9], compute_uv=False)[[-1, 0]] ** 2
    return factors.max(), factors[-1], cvxadmm.linear_rate(100, *(2 * alpha + values / mu))


def report_rates(name, published, experiment, bound):
    """His noise is N(0, 1e-3·I), which as code may have been a standard deviation of 1e-3."""
    for reading, deviation in (("variance", 1e-3**0.5), ("deviation", 1e-3)):
        worst, late, estimate = draws(partial(experiment, deviation=deviation))
        print(f"  With noise of {reading} 1e-3:")
        label, close = (
            f"{name}, {reading}",
            estimate.min() - 0.02 < published < estimate.max() + 0.02,
        )
        row(f"{label}: slowest step", f"under {bound:.3g}", spread(worst), worst.max() < bound)
        row(f"{label}: his estimate", published, spread(estimate), close)
        row(
            f"{label}: late rate",
            "at most the estimate",
            spread(late),
            np.median(late - estimate) < 0.02,
        )


section("§4.4.1: elastic net, β = 100; the estimate is the bound on the solution's support")
bound = cvxadmm.linear_rate(100, 0.2, 100.2)
row("the bound (4.18)", 0.996, f"{bound:.4f}", round(bound, 3) == 0.996)
report_rates("elastic net", 0.817, elastic_net, bound)


def distributed_lasso(rng, deviation):
    m, n, mu = 600 // SHRINK, 500 // SHRINK, 0.1
    data = rng.standard_normal((5, m, n))
    data /= np.linalg.norm(data, axis=1, keepdims=True)
    targets = data @ sparse_signal(rng, n, n // 2) + deviation * rng.standard_normal((5, m))
    z, xs = cp.Variable(n), [cp.Variable(n) for _ in data]
    fits = [cp.sum_squares(A @ x - b) / (2 * mu) for A, x, b in zip(data, xs, targets, strict=True)]
    lasso = cp.Problem(cp.Minimize(cp.norm1(z) + sum(fits)), [x - z == 0 for x in xs])
    factors = rates(lasso, xs, 10, 50)
    values = np.linalg.svd(np.vstack(data)[:, abs(z.value) > 1e-9], compute_uv=False)[[-1, 0]] ** 2
    return factors.max(), factors[-1], cvxadmm.linear_rate(10, *(values / (5 * mu)))


section("§4.4.2: lasso over five agents, β = 10")
report_rates("lasso", 0.779, distributed_lasso, 1)

# ---- The parallel methods.
PARALLEL = ("prox-jacobi-admm", "corrected-jacobi-admm", "split-admm")


def exchange(rng):
    n, p = 100 // SHRINK, 80 // SHRINK
    trades = rng.standard_normal((n, n))
    trades[-1] = -trades[:-1].sum(axis=0)
    pairs = zip(rng.standard_normal((n, p, n)), trades, strict=True)
    problem = BlockProblem([Block(prox.LeastSquares(C, C @ x), np.eye(n)) for C, x in pairs], 0)
    runs = zip(PARALLEL, (0.01, 0.01, 1.0), strict=True)
    results = [problem.solve(method, rho=rho, max_iter=200, **EXACTLY) for method, rho in runs]
    return [np.linalg.norm(sum(result.x)) for result in results]


section("§5.4.1: exchange, ‖Σ x_i‖ after 200 iterations")
residuals = draws(exchange)
for method, values in zip(PARALLEL, residuals, strict=True):
    row(method, "a curve", spread(values, ".0e"))
wins = int((np.argmin(residuals, axis=0) == 0).sum())
found = f"in {wins} of {args.draws} draws"
row(
    "exchange: prox-Jacobi is fastest",
    "on average",
    found,
    np.mean(residuals, axis=1).argmin() == 0,
)


def basis_pursuit(rng):
    m, n = 300 // SHRINK, 1000 // SHRINK
    A, signal = rng.standard_normal((m, n)), sparse_signal(rng, n, 60 // SHRINK)
    problem, found = BlockProblem([Block(prox.Norm1(), A)], A @ signal), []
    linear, rho = {"blocks": n // 10, "proximal": "linear"}, 10 / abs(problem.b).sum()
    for method, own in zip(PARALLEL, (linear, {"blocks": n}, linear), strict=True):
        for step in cvxadmm.iterate(problem, method, rho=rho, max_iter=LIMIT, **own, **EXACTLY):
            error = np.linalg.norm(step.x[0] - signal) / np.linalg.norm(signal)
            if error < 1e-4:
                break
        found += [step.iteration, error]
    return found


LIMIT = 300 if args.quick else 500
section(f"§5.4.2: basis pursuit with no noise, iterations to an error of 1e-4, at most {LIMIT}")
proximal, _, corrected, _, split, left = draws(basis_pursuit)
row("prox-jacobi-admm", "a curve", spread(proximal))
ratio = np.median(corrected) / np.median(proximal)
row("corrected Jacobi is as fast", "very close", spread(corrected), 2 / 3 < ratio < 1.5)
found = f"{spread(split)}, error {np.median(left):.0e}"
row("split-admm is far slower", "far slower", found, np.median(split) > 1.5 * np.median(proximal))
