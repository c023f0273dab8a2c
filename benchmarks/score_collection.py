"""Count the problems in a folder that sgs-admm solves, with the Newton finish and without it.

python benchmarks/score_collection.py FOLDER [FOLDER ...] [--seconds 10] [--only REGEX]

problem_files.py gives the files' layouts. A problem is solved if its status is right, and its
objective and each row are within 1e-4, relative. A false status, or a miss of 1e-2, is wrong.
"""

import argparse
import re
import time
import warnings
from collections import Counter
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from problem_files import read

import cvxadmm  # noqa: F401  (it registers the method)

SOLVED, WRONG = 1e-4, 1e-2
SETTINGS = {"with the finish": {}, "polish=False": {"polish": False}}


def _terms(side: cp.Expression) -> np.ndarray:
    """The size of the terms that an affine expression adds up, entry by entry."""
    squares = np.square(side.value).ravel(order="F")
    for x, slopes in side.grad.items():
        squares = squares + x.value**2 @ sp.csr_array(slopes, shape=(x.size, side.size)).power(2)
    return np.sqrt(squares)


def _outside(rule: cp.Constraint, slack: np.ndarray) -> np.ndarray:
    """Which of the rule's rows or cones are violated, even with each entry helped by `slack`?"""
    if not isinstance(rule, cp.ExpCone | cp.PowCone3D):
        return np.ravel(rule.violation()) > slack
    x, y, z = (side.value for side in rule.args)
    with np.errstate(all="ignore"):
        if isinstance(rule, cp.ExpCone):
            room = (y + slack) * np.log((z + slack) / (y + slack)) - x
            return ~((room >= -slack) & (y > -slack))
        alpha = rule.alpha.value
        return ~((x + slack) ** alpha * (y + slack) ** (1 - alpha) + slack >= np.abs(z))


def is_within(problem: cp.Problem, optimum: float, tolerance: float) -> bool:
    """Are the objective, and each row or cone beside its own terms or 1, this accurate?"""
    for rule in problem.constraints:
        count = 1 if isinstance(rule, cp.PSD) else max(side.size for side in rule.args)
        count = rule.args[0].size if isinstance(rule, cp.SOC) else count
        if _outside(rule, np.full(count, tolerance)).any():  # the terms take long to find
            sizes = np.ones(count)
            for side in rule.args:
                sizes = np.maximum(sizes, _terms(side).reshape(min(count, side.size), -1).max(1))
            if _outside(rule, tolerance * sizes).any():
                return False
    return abs(problem.objective.value - optimum) <= tolerance * max(1.0, abs(optimum))


def verdict(problem: cp.Problem, optimum: float) -> str:
    expected = {np.inf: cp.INFEASIBLE, -np.inf: cp.UNBOUNDED}.get(optimum, cp.OPTIMAL)
    if problem.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        return "unsolved"
    if problem.status != expected:
        return "wrong"
    if expected != cp.OPTIMAL or is_within(problem, optimum, SOLVED):
        return "solved"
    return "unsolved" if is_within(problem, optimum, WRONG) else "wrong"


def score(paths: list[Path], seconds: float) -> dict[str, Counter[str]]:
    """Print a line for each problem, and count the verdicts under each setting."""
    tallies: dict[str, Counter[str]] = {name: Counter() for name in SETTINGS}
    for path in paths:
        line = f"{path.stem:28}"
        for name, options in SETTINGS.items():
            problem, optimum = read(path)
            began = time.perf_counter()
            problem.solve(method="sgs-admm", time_limit=seconds, **options)
            spent, outcome = time.perf_counter() - began, verdict(problem, optimum)
            tallies[name][outcome] += 1
            line += f"{outcome:9}{spent:7.2f} s   "
        print(line.rstrip(), flush=True)
    return tallies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", metavar="FOLDER")
    parser.add_argument("--seconds", type=float, default=10.0, help="the limit for each solve")
    parser.add_argument("--only", default="", metavar="REGEX", help="which files, by name")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # the verdict shows a limit
    for folder in args.folders:
        paths = [path for path in sorted(folder.glob("*.npz")) if re.search(args.only, path.stem)]
        if not paths:
            parser.error(f"{folder} holds no matching .npz file")
        smallest = min(paths, key=lambda path: path.stat().st_size)
        read(smallest)[0].solve(method="sgs-admm", polish=True, max_iter=50)  # loads compiled code
        print(f"{folder.name:28}" + "".join(f"{name:21}" for name in SETTINGS).rstrip())
        for name, tally in score(paths, args.seconds).items():
            print(f"{name}: {tally['solved']} of {len(paths)} solved, {tally['wrong']} wrong")


if __name__ == "__main__":
    main()
