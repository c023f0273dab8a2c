"""Many small blocks: the cost of an iteration, and of the set-up, beside the merged route's.

    python benchmarks/many_blocks.py [--blocks 250 1000 4000] [--size 6] [--textbook]

Each block is a small least squares in a box, and all share one sum. An iteration's time is the mean
over a whole solve after its first check, so it includes the checks and every change of a penalty.
The set-up is all that comes before, less the iterations up to that check. Both leave out reading
the CVXPY model, which the methods share, and each is the least of the repeats.
"""

import argparse
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import cvxadmm

RUNS = {
    "merged route": ("sgs-admm", {}),
    'blocks="variables"': ("sgs-admm", {"blocks": "variables"}),
    "prox-jacobi-admm": ("prox-jacobi-admm", {}),
    "split-admm": ("split-admm", {}),
}


class Timing(NamedTuple):
    set_up: float
    iteration: float
    result: cvxadmm.Result


def model(count: int, size: int, seed: int = 0) -> cp.Problem:
    """minimise Σ ‖C_i x_i − d_i‖²  subject to  0 ≤ x_i ≤ 1 and Σ x_i = 0.3·count."""
    rng, blocks = np.random.default_rng(seed), [cp.Variable(size) for _ in range(count)]
    costs = [
        cp.sum_squares(rng.standard_normal((size + 2, size)) @ x - rng.standard_normal(size + 2))
        for x in blocks
    ]
    boxes = [bound for x in blocks for bound in (x >= 0, x <= 1)]
    return cp.Problem(cp.Minimize(cp.sum(costs)), [cp.sum(blocks) == 0.3 * count, *boxes])


def measure(blocks: cvxadmm.BlockProblem, method: str, options: dict) -> Timing:
    result = blocks.solve(method, max_iter=300, polish=False, warm_start=False, **options)
    seconds, counts = result.history["seconds"], result.history["iteration"]
    iteration = (seconds[-1] - seconds[0]) / (counts[-1] - counts[0])
    return Timing(seconds[0] - counts[0] * iteration, iteration, result)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, nargs="*", default=[250, 1000, 4000])
    parser.add_argument("--size", type=int, default=6)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--textbook", action="store_true", help="for all but the merged route")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # the status shows a run that reached its limit

    for method, options in RUNS.values():  # load the compiled loops
        model(20, args.size).solve(method=method, **options)
    print(
        f"blocks {'':18} {'status':10} iterations        value  ms each  to merged  "
        "set-up, s  µs a block"
    )
    for count in args.blocks:
        blocks, merged = cvxadmm.decompose(model(count, args.size)), None
        for name, (method, options) in RUNS.items():
            options = {**options, "textbook": args.textbook and merged is not None}
            timings = [measure(blocks, method, options) for _ in range(args.repeats)]
            set_up, iteration = min(t.set_up for t in timings), min(t.iteration for t in timings)
            result = timings[0].result
            merged = merged or iteration
            print(
                f"{count:6} {name:18} {result.status:10} {result.iterations:10} "
                f"{result.value:12.4f} {1e3 * iteration:8.2f} {iteration / merged:10.1f} "
                f"{set_up:10.2f} {1e6 * set_up / count:11.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
