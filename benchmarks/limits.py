"""How near the machine's limits sgs-admm runs: python benchmarks/limits.py [section ...]"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import cvxpy as cp
import numpy as np
from models import MODELS, expander, measurements, spikes
from threadpoolctl import threadpool_limits

import cvxadmm
from cvxadmm.context.setup import Setup
from cvxadmm.forms.graph import Graph
from cvxadmm.updates.scalar_sweep import ScalarSweep

QUICKSTART = Path(__file__).parents[1] / "examples" / "quickstart.py"


def seconds(work: Callable, repeats: int = 1) -> float:
    """The least of a few timings."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def iteration_seconds(problem: cp.Problem, first: int = 10, last: int = 60, **options) -> float:
    """The median time of an iteration, checks included."""
    problem.solve(
        method="sgs-admm", eps_rel=1e-15, max_iter=last, polish=False, warm_start=False, **options
    )
    history = problem.solver_stats.extra_stats.history
    late = history["iteration"] >= first
    return float(np.median(np.diff(history["seconds"][late]) / np.diff(history["iteration"][late])))


def peak_bytes(work: Callable) -> int:
    """The most that NumPy and Python hold at once, beyond what they held before."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def lasso(m: int, n: int, weight) -> tuple[cp.Problem, np.ndarray, float]:
    A, b = measurements(np.random.default_rng(0), m, n, n // 30)
    x, most = cp.Variable(n), np.abs(b @ A).max()
    cost = cp.sum_squares(A @ x - b) / 2 + (weight * most) * cp.norm1(x)
    return cp.Problem(cp.Minimize(cost)), A, most


def recovery(n: int) -> cp.Problem:
    rng = np.random.default_rng(0)
    A, x = expander(rng, n // 4, n, 10), cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == A @ spikes(rng, n, n // 40)])


def loop(terms: int) -> cp.Problem:
    targets, x = np.random.default_rng(0).normal(size=terms), cp.Variable(terms)
    cost = sum(cp.huber(x[i] - t) + cp.abs(x[i] - x[i - 1]) for i, t in enumerate(targets))
    return cp.Problem(cp.Minimize(cost))


def iterations() -> None:
    problem, A, _ = lasso(1000, 3000, 0.05)
    square, x, y = A @ A.T, np.ones(3000), np.ones(1000)
    with threadpool_limits(1):
        ratios = [  # in turns, since the cache is shared and its speed drifts
            40
            * iteration_seconds(problem, rho=1.0)  # a penalty asks for ADMM
            / seconds(lambda: [(A @ x, square @ y, y @ A) for _ in range(40)])
            for _ in range(9)
        ]
    print(f"dense iteration / its three matrix products: {np.median(ratios):.2f}")
    for name in ("sparse_recovery_split", "flow_in_minus_out"):
        graph = Graph(Setup(cvxadmm.decompose(MODELS[name](0)).model))
        n, K = graph.n, graph.K.tosparse().tocsc()
        sweep = ScalarSweep(graph.P, graph.K, np.ones(n))
        sweep.weigh(np.ones(n), np.ones(graph.m))
        rng = np.random.default_rng(0)
        table = np.tile([-1e3, 1e3], (n, 1))  # every entry moves
        data = table, rng.normal(size=n), rng.normal(size=graph.m), np.zeros(n), np.zeros(n)
        ours = seconds(lambda: sweep.run(sweep.everything, *data, np.zeros(graph.m)), 20)  # noqa: B023
        bare = seconds(lambda: [K @ (K.T @ data[2]) for _ in range(2)], 20)  # noqa: B023
        print(
            f"symmetric sweep / four sparse products, {K.nnz / n:.0f} a column: {ours / bare:.2f}"
        )


def path() -> None:
    weights, weight = np.geomspace(0.5, 0.02, 15), cp.Parameter(nonneg=True)
    problem = lasso(1000, 3000, weight)[0]
    lasso(1000, 3000, 0.1)[0].solve(method="sgs-admm")
    warm = fresh = miss = 0.0
    for weight.value in weights:
        warm += seconds(lambda: problem.solve(method="sgs-admm"))
    for weight.value in weights:
        other = lasso(1000, 3000, weight.value)[0]
        fresh += seconds(lambda: other.solve(method="sgs-admm"))  # noqa: B023
        miss = max(miss, abs(problem.solve(method="sgs-admm") / other.value - 1))
    print(f"15-point lasso path: {warm:.2f} s, {fresh / warm:.1f} times faster than fresh solves")
    print(f"  largest relative difference in value: {miss:.0e}")


def startup() -> None:
    with tempfile.TemporaryDirectory() as cache:

        def run(*arguments: str) -> None:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run(
                [sys.executable, *arguments], env=environment, capture_output=True, check=True
            )

        first = seconds(lambda: run(str(QUICKSTART)))
        extra = seconds(lambda: run(str(QUICKSTART)), 3) - seconds(
            lambda: run("-c", "import cvxpy"), 3
        )
    print(f"quickstart: {first:.1f} s the first time; later, {extra:.2f} s more than import cvxpy")


def memory() -> None:
    lasso(100, 300, 0.05)[0].solve(method="sgs-admm")
    problem, A, _ = lasso(3000, 10_000, 0.05)
    extra = peak_bytes(lambda: problem.solve(method="sgs-admm"))
    print(
        f"3000x10,000 lasso: {problem.status}, extra memory {extra / A.nbytes:.2f} times its data"
    )


def growth() -> None:
    for name, build, size in (("nonzeros", recovery, 20_000), ("terms", loop, 1000)):
        build(size).solve(method="sgs-admm")
        figures = []
        for n in (size, 10 * size):
            problems = [build(n) for _ in range(3)]
            decomposing = min(seconds(lambda: cvxadmm.decompose(p)) for p in problems)  # noqa: B023
            held = peak_bytes(lambda: problems[0].solve(method="sgs-admm"))  # noqa: B023
            figures.append((decomposing, min(map(iteration_seconds, problems)), held))
        ratios = np.divide(figures[1], figures[0])
        print(
            f"ten times the {name}:",
            "decomposition x{:.1f}, iteration x{:.1f}, memory x{:.1f}".format(*ratios),
        )


def million() -> None:
    problem = recovery(1_000_000)
    spent = seconds(lambda: problem.solve(method="sgs-admm"))
    stats = problem.solver_stats
    print(
        f"a million variables: {problem.status} in {spent:.0f} s and {stats.num_iters} iterations"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for section in (iterations, path, startup, memory, growth, million):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section()
