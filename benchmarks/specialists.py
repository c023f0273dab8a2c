"""Time sgs-admm on plain CVXPY models beside the solvers that are written for one of them.

    pip install ".[bench]"
    python benchmarks/specialists.py [--only REGEX] [--seed 0]

Our time is that of a whole `prob.solve` call at default settings. A specialist starts from arrays,
and gets the loosest tolerance at which its answer is as good as ours to 1e-4. Each time is the
least of three, so compiled code has been loaded. A ratio above 1 means that we are faster.
"""

import argparse
import re
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import celer
import cvxpy as cp
import numpy as np
import ot
import piqp
import scipy.sparse as sp
import skglm
from models import expander, labelled, measurements, spikes
from scipy.optimize import Bounds, minimize
from sklearn import covariance, linear_model, svm
from speed import ACCURACY, violation

import cvxadmm  # noqa: F401

TOLERANCES = 10.0 ** -np.arange(1, 9)
REPEATS = 3


class Race(NamedTuple):
    """A problem in one variable, and for each specialist a map from a tolerance to its value."""

    problem: cp.Problem
    specialists: dict[str, Callable[[float], np.ndarray]]


def penalised_fit(A, b, weight: float) -> Race:
    x = cp.Variable(A.shape[1])
    by_columns = np.asfortranarray(A) if isinstance(A, np.ndarray) else sp.csc_matrix(A)
    if sp.issparse(A):  # the specialists take only 32-bit indices
        by_columns.indices = by_columns.indices.astype(np.int32)
        by_columns.indptr = by_columns.indptr.astype(np.int32)

    def fitted(kind, tolerance):
        model = kind(alpha=weight / b.size, fit_intercept=False, tol=tolerance)
        return model.fit(by_columns, b).coef_

    kinds = {"skglm": skglm.Lasso, "celer": celer.Lasso, "scikit-learn": linear_model.Lasso}
    cost = cp.sum_squares(b - A @ x) / 2 + weight * cp.norm(x, 1)
    return Race(cp.Problem(cp.Minimize(cost)), {k: partial(fitted, v) for k, v in kinds.items()})


def lasso(rng):
    return penalised_fit(*measurements(rng, 1000, 3000, 100), 0.15)


def wide_lasso(rng):
    return penalised_fit(*measurements(rng, 500, 40_000, 40), 0.12)


def correlated_lasso(rng):
    A = rng.normal(size=(400, 4000))
    for j in range(1, 4000):
        A[:, j] = 0.9 * A[:, j - 1] + 0.44 * A[:, j]
    return penalised_fit(A / 20, rng.normal(A @ spikes(rng, 4000, 30), 1) / 20, 0.05)


def sparse_lasso(rng):
    A = expander(rng, 4000, 16_000, 20)
    return penalised_fit(A, rng.normal(A @ spikes(rng, 16_000, 400), 0.03), 0.1)


def multitask_lasso(rng):
    A, W = rng.normal(scale=300**-0.5, size=(300, 5000)), cp.Variable((5000, 10))
    B, by_columns = rng.normal(A[:, :25] @ rng.normal(size=(25, 10)), 0.05), np.asfortranarray(A)

    def fitted(tolerance):
        model = skglm.MultiTaskLasso(0.4 / 300, fit_intercept=False, tol=tolerance)
        return model.fit(by_columns, B).coef_.T

    cost = cp.sum_squares(A @ W - B) / 2 + 0.4 * cp.mixed_norm(W, 2, 1)
    return Race(cp.Problem(cp.Minimize(cost)), {"skglm": fitted})


def sparse_logistic(rng):
    (X, labels), w = labelled(rng, 3000, 400), cp.Variable(400)
    by_columns = np.asfortranarray(X)

    def fitted(tolerance):
        model = skglm.SparseLogisticRegression(15 / 3000, fit_intercept=False, tol=tolerance)
        return model.fit(by_columns, labels).coef_[0]

    cost = cp.sum(cp.logistic(cp.multiply(-labels, X @ w))) + 15 * cp.norm(w, 1)
    return Race(cp.Problem(cp.Minimize(cost)), {"skglm": fitted})


def support_vectors(rng, m=3000, n=400):
    (X, labels), w = labelled(rng, m, n), cp.Variable(n)
    price = 50 / m

    def fitted(tolerance):
        model = svm.LinearSVC(C=price, loss="hinge", fit_intercept=False, tol=tolerance)
        return model.set_params(max_iter=10**5).fit(X, labels).coef_[0]

    cost = cp.sum_squares(w) / 2 + price * cp.sum(cp.pos(1 - cp.multiply(labels, X @ w)))
    return Race(cp.Problem(cp.Minimize(cost)), {"liblinear": fitted})


def tall_support_vectors(rng):
    return support_vectors(rng, 20_000, 100)


def quasi_newton(cost_and_slope, size: int, bounds: Bounds | None, tolerance: float):
    start = np.zeros(size)
    return minimize(cost_and_slope, start, (), "L-BFGS-B", True, bounds=bounds, tol=tolerance).x


def huber_fit(rng):
    A, x = rng.normal(size=(5000, 300)), cp.Variable(300)
    b = A @ rng.normal(size=300) + rng.standard_t(1.5, 5000)

    def cost_and_slope(point):
        clipped = (misfit := A @ point - b).clip(-1, 1)
        return 2 * clipped @ misfit - clipped @ clipped, 2 * clipped @ A

    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(b - A @ x))))
    return Race(problem, {"L-BFGS-B": partial(quasi_newton, cost_and_slope, 300, None)})


def nonnegative_fit(rng):
    (A, b), x = measurements(rng, 2000, 700, 200), cp.Variable(700)

    def cost_and_slope(point):
        return (misfit := A @ point - b) @ misfit, 2 * misfit @ A

    problem = cp.Problem(cp.Minimize(cp.sum_squares(b - A @ x)), [x >= 0])
    return Race(problem, {"L-BFGS-B": partial(quasi_newton, cost_and_slope, 700, Bounds(0))})


def graphical_lasso(rng):
    links = spikes(rng, 300 * 300, 450).reshape(300, 300)
    S = np.cov(np.linalg.inv(np.eye(300) + 0.3 * links) @ rng.normal(size=(300, 2000)))
    precision, weights = cp.Variable((300, 300), symmetric=True), 0.05 * (1 - np.eye(300))
    cost = cp.sum(cp.multiply(S, precision) + cp.multiply(weights, cp.abs(precision)))

    def fitted(tolerance):
        return covariance.graphical_lasso(S, 0.05, tol=tolerance, max_iter=30)[1]

    return Race(cp.Problem(cp.Minimize(cost - cp.log_det(precision))), {"scikit-learn": fitted})


def interior_point(kind, data: tuple, limits: dict, tolerance: float) -> np.ndarray:
    solver = kind()
    for name in ("abs", "rel", "duality_gap_abs", "duality_gap_rel"):
        setattr(solver.settings, f"eps_{name}", tolerance)
    solver.setup(*data, **limits)
    solver.solve()
    return solver.result.x


def dense_lp(rng):
    A, x = np.asfortranarray(rng.normal(size=(600, 1000))), cp.Variable(1000, nonneg=True)
    b, c = A @ rng.exponential(size=1000), rng.normal(size=600) @ A + rng.exponential(size=1000)
    data = np.zeros((1000, 1000), order="F"), c, A, b
    solve = partial(interior_point, piqp.DenseSolver, data, {"x_l": np.zeros(1000)})
    return Race(cp.Problem(cp.Minimize(c @ x), [A @ x == b]), {"PIQP": solve})


def control(rng):
    """z holds each step's input and then the state that it leads to."""
    drift, push = np.linalg.qr(rng.normal(size=(20, 20)))[0], rng.normal(size=(20, 8))
    own, last = np.c_[push, -np.eye(20)], np.c_[np.zeros((20, 8)), 0.98 * drift]
    A = sp.csc_matrix(sp.kron(sp.eye(300), own) + sp.kron(sp.eye(300, k=-1), last))
    A.eliminate_zeros()
    b, z = np.pad(10 * rng.normal(size=20), (0, 5980)), cp.Variable(8400)
    is_input = np.arange(8400) % 28 < 8
    weights, limit = np.where(is_input, 0.1, 1.0), np.where(is_input, 0.3, np.inf)
    data = sp.csc_matrix(sp.diags(2 * weights)), np.zeros(8400), A, b
    solve = partial(interior_point, piqp.SparseSolver, data, {"x_l": -limit, "x_u": limit})
    rules = [A @ z == b, cp.abs(z[is_input]) <= 0.3]
    return Race(cp.Problem(cp.Minimize(weights @ cp.square(z)), rules), {"PIQP": solve})


def transport(rng, blur=0.0):
    sources, sinks = rng.random((2, 400, 2))
    distances = np.square(sources[:, None] - sinks).sum(axis=2)
    masses = rng.uniform(1, 2, (2, 400))
    supply, demand = 400 * masses / masses.sum(axis=1, keepdims=True)
    plan, ones = cp.Variable((400, 400), nonneg=True), np.ones(400)
    cost = cp.sum(cp.multiply(distances, plan))

    def shipped(tolerance):
        if blur:
            return ot.sinkhorn(supply, demand, distances, blur, stopThr=tolerance)
        return ot.emd(supply, demand, distances)

    objective = cp.Minimize(cost - blur * cp.sum(cp.entr(plan)) if blur else cost)
    rules = [plan @ ones == supply, ones @ plan == demand]
    return Race(cp.Problem(objective, rules), {"POT": shipped})


def entropic_transport(rng):
    return transport(rng, 0.02)


RACES = [
    *(lasso, wide_lasso, correlated_lasso, sparse_lasso, multitask_lasso, sparse_logistic),
    *(support_vectors, tall_support_vectors, huber_fit, nonnegative_fit, graphical_lasso),
    *(dense_lp, control, transport, entropic_transport),
]


def seconds_of(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def our_time(build: Callable[..., Race], seed: int) -> tuple[float, Race]:
    """The least time over fresh copies of the problem, and the last copy, solved."""
    times = []
    for _ in range(REPEATS):
        race = build(np.random.default_rng(seed))
        times.append(seconds_of(partial(race.problem.solve, method="sgs-admm")))
    if race.problem.status != cp.OPTIMAL or violation(race.problem) > ACCURACY:
        raise SystemExit(f"sgs-admm did not solve {build.__name__}.")
    return min(times), race


def specialist_time(problem: cp.Problem, solve: Callable, ours: float) -> float:
    """At the loosest tolerance that matches our value; infinite if none does."""
    (variable,), margin = problem.variables(), ACCURACY * max(1.0, abs(ours))
    for tolerance in TOLERANCES:
        variable.save_value(np.array(solve(tolerance)))
        if violation(problem) <= ACCURACY and problem.objective.value <= ours + margin:
            return min(seconds_of(partial(solve, tolerance)) for _ in range(REPEATS))
    return np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", metavar="REGEX")
    parser.add_argument("--seed", type=int, default=0)
    arguments, ratios = parser.parse_args(), []
    warnings.simplefilter("ignore")
    print("| Model | Route | Seconds | Fastest specialist | Ratio |\n|---|---|--:|--:|--:|")
    for build in (race for race in RACES if re.search(arguments.only, race.__name__)):
        ours, (problem, specialists) = our_time(build, arguments.seed)
        route, value = problem.solver_stats.extra_stats.plan.route, problem.value
        theirs, name = min((specialist_time(problem, f, value), k) for k, f in specialists.items())
        ratios += [theirs / ours] * (theirs < np.inf)
        cells = f"`{build.__name__}`", route, f"{ours:.3f}", f"{theirs:.3f} ({name})"
        print("|", " | ".join(cells), f"| {theirs / ours:.2f} |", flush=True)
    mean = statistics.geometric_mean(ratios)
    print(f"\nGeometric mean of {len(ratios)} ratios: {mean:.2f}. Least: {min(ratios):.2f}.")


if __name__ == "__main__":
    main()
