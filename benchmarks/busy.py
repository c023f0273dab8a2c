"""What the default threads gain alone, and cost when every core has a solve of its own.

python benchmarks/busy.py [--only REGEX]
"""

import argparse
import multiprocessing
import re
import statistics
import time
from functools import partial

import cvxpy as cp
import numpy as np
from models import MODELS

from cvxadmm.support.machine import cores

DENSE = "lasso_col|pursuit|lp_with|svm|huber|multitask|quantile|huge"
REPEATS = 3


def huge_lasso(seed: int, n: int = 4000) -> cp.Problem:
    """Large enough to get threads by default."""
    rng, x = np.random.default_rng(seed), cp.Variable(n)
    A, used = rng.standard_normal((3 * n // 2, n)), 3 * n // 8
    b = A[:, :used] @ rng.standard_normal(used)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 100 * cp.norm1(x)))


def huge_thin_fit(seed: int) -> cp.Problem:
    """As large, but each product does little with each row."""
    rng, x = np.random.default_rng(seed), cp.Variable(40)
    A = rng.standard_normal((500_000, 40))
    b = A @ rng.standard_normal(40) + rng.standard_t(2, len(A))
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(A @ x - b))))


MODELS = MODELS | {"huge_lasso": huge_lasso, "huge_thin_fit": huge_thin_fit}
MODELS["barely_huge_lasso"] = partial(huge_lasso, n=1550)


def _solve(names: list[str], together, times) -> None:
    for name in names:
        MODELS[name](0).solve(method="sgs-admm")
        for threads in [None, 1] * REPEATS:
            problem = MODELS[name](0)
            together.wait()
            start = time.perf_counter()
            problem.solve(method="sgs-admm", threads=threads)
            times.put((name, threads, time.perf_counter() - start))


def ratios(names: list[str], count: int) -> dict[str, float]:
    """The median time at default threads over that at threads=1, in so many processes at once."""
    context = multiprocessing.get_context("spawn")
    shared = names, context.Barrier(count), context.Queue()
    processes = [context.Process(target=_solve, args=shared) for _ in range(count)]
    for process in processes:
        process.start()
    found = [shared[2].get() for _ in range(2 * REPEATS * count * len(names))]
    for process in processes:
        process.join()

    def median(name: str, threads: int | None) -> float:
        return statistics.median(row[2] for row in found if row[:2] == (name, threads))

    return {name: median(name, None) / median(name, 1) for name in names}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default=DENSE, metavar="REGEX")
    names = [name for name in MODELS if re.search(parser.parse_args().only, name)]
    alone, busy = ratios(names, 1), ratios(names, cores())
    print(f"{'default / threads=1':31}{'alone':>7}{'busy':>7}")
    for name in names:
        print(f"{name:31}{alone[name]:7.2f}{busy[name]:7.2f}")
    means = (statistics.geometric_mean(column.values()) for column in (alone, busy))
    print("{:31}{:7.2f}{:7.2f}".format("geometric mean", *means))


if __name__ == "__main__":
    main()
