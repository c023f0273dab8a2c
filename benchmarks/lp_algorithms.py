"""Ji and Qin's six algorithms on their random linear program, against HiGHS.

python benchmarks/lp_algorithms.py [--rows 600] [--columns 1000] [--blocks 2] [--textbook]
"""

import argparse
import warnings

import numpy as np
from scipy.optimize import linprog

from cvxadmm import Block, BlockProblem, prox


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=600)
    parser.add_argument("--columns", type=int, default=1000)
    parser.add_argument("--blocks", type=int, nargs="*", default=[2])
    parser.add_argument("--max-iter", type=int, default=50_000)
    parser.add_argument("--textbook", action="store_true")
    parser.add_argument("--precondition", action="store_true")
    args = parser.parse_args()

    rng = np.random.default_rng(0)
    A = rng.standard_normal((args.rows, args.columns))
    x, s = np.abs(rng.standard_normal((2, args.columns)))
    b, c = A @ x, A.T @ rng.standard_normal(args.rows) + s
    best = linprog(c, A_eq=A, b_eq=b, method="highs-ipm").fun
    problem = BlockProblem([Block(prox.Linear(c) + prox.NonNegative(), A)], b)

    print(f"optimum {best:.6f}")
    print(f"{'method':13} {'form':7} blocks {'status':10} iterations    error  seconds")
    runs = [("admm", None), ("barrier-admm", None)]
    runs += [(method, count) for count in args.blocks for method in ("direct-admm", "rp-admm")]
    shared = {name: getattr(args, name) for name in ("max_iter", "textbook", "precondition")}
    warnings.simplefilter("ignore", RuntimeWarning)  # the status shows a divergence
    for method, blocks in runs:
        for form in ("primal", "dual"):
            result = problem.solve(method, form=form, blocks=blocks, polish=False, **shared)
            print(
                f"{method:13} {form:7} {blocks or '':6} {result.status:10} {result.iterations:10} "
                f"{abs(result.value / best - 1):8.0e} {result.seconds:8.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
