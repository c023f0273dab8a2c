"""Time sgs-admm beside other solvers, print a table and draw speed.png.

    python benchmarks/speed.py [--only REGEX] [--seconds 30] [--seed 0]

A time is that of one whole `prob.solve` call at default settings, in a process of its own, after
compiled code has been loaded. A peer is stopped once it cannot be the fastest.
"""

import argparse
import multiprocessing
import re
import statistics
import time
import warnings
from typing import NamedTuple

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from models import MODELS

import cvxadmm  # noqa: F401

PEERS = ("SCS", "CLARABEL", "OSQP", "ECOS")
ACCURACY = 1e-4


class Timing(NamedTuple):
    seconds: float
    value: float
    violation: float
    #: For us: the route, and whether the Newton finish gave the answer.
    ran: str = ""


def violation(problem: cp.Problem) -> float:
    """The worst constraint's violation, relative to the size of its sides or to 1."""
    constraints = [*problem.constraints, *(c for v in problem.variables() for c in v.domain)]
    return max(
        (
            np.max(c.violation()) / max(1, *(np.abs(side.value).max() for side in c.args))
            for c in constraints
        ),
        default=0.0,
    )


def _solve(name: str, seed: int, options: dict, pipe) -> None:
    warnings.simplefilter("ignore")
    if "method" in options:
        MODELS[name](seed + 1).solve(**options)
    problem = MODELS[name](seed)
    pipe.send(None)
    start = time.perf_counter()
    try:
        problem.solve(**options)
    except cp.SolverError:
        return
    seconds = time.perf_counter() - start
    if problem.status == cp.OPTIMAL:
        plan = problem.solver_stats.extra_stats.plan if "method" in options else None
        ran = plan.route + ", finish" * plan.polished if plan else ""
        pipe.send(Timing(seconds, float(problem.objective.value), violation(problem), ran))


def timed(name: str, seed: int, limit: float, **options) -> Timing | None:
    """None unless the solve ends optimal within the limit."""
    ours, theirs = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.Process(target=_solve, args=(name, seed, options, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        return ours.recv() if ours.poll(limit) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def miss(ours: Timing, peer: Timing) -> float:
    """How far we are from feasible, or from the peer's value."""
    return max(abs(ours.value - peer.value) / max(1, abs(peer.value)), ours.violation)


def race(name: str, seed: int, limit: float) -> tuple[str, float] | None:
    """Print a row. Return what raced, and our speed-up: 0 if we are not accurate."""
    ours, peers = timed(name, seed, limit, method="sgs-admm"), {}
    for solver in PEERS:
        patience = min([limit, *(peer.seconds for peer in peers.values())])
        if peer := timed(name, seed, patience, solver=solver):
            peers[solver] = peer
    times = "".join(f"{peers[s].seconds:9.2f}" if s in peers else f"{'-':>9}" for s in PEERS)
    row = f"{name:31}{ours.seconds if ours else np.nan:8.3f}{times}"
    if not peers:
        print(f"{row}  no peer finished in {limit:g} s", flush=True)
        return None if ours else ("none", 0.0)
    error = min(miss(ours, peer) for peer in peers.values()) if ours else np.inf
    if ours and error > ACCURACY:  # the peers are inexact too, so ask one for more digits
        tight = timed(name, seed, 4 * limit, solver="SCS", eps_abs=1e-7, eps_rel=1e-7)
        error = miss(ours, tight) if tight else error
    fastest = min(peers, key=lambda solver: peers[solver].seconds)
    ratio = peers[fastest].seconds / ours.seconds if error <= ACCURACY else 0.0
    print(f"{row}{ratio:9.1f}{error:8.0e}  {ours.ran if ours else ''}", flush=True)
    return f"{fastest} ({ours.ran if ours else 'unsolved'})", ratio


def chart(results: dict[str, tuple[str, float]], path: str) -> None:
    names = sorted(results, key=lambda name: results[name][1])
    _, ax = plt.subplots(figsize=(9, 1.2 + 0.25 * len(names)), layout="constrained")
    bars = ax.barh([name.replace("_", " ") for name in names], [results[n][1] for n in names])
    labels = [f"{results[name][1]:.3g}× {results[name][0]}" for name in names]
    ax.bar_label(bars, labels, padding=3, fontsize=8)
    ax.set(
        xscale="log", xlabel="time of the fastest peer / our time (in brackets, the route that ran)"
    )
    ax.set_xlim(0.3, 40 * max(1, results[names[-1]][1]))
    ax.set_title("Default sgs-admm, with its routes and aids, beside CVXPY's solvers")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.margins(y=0.01)
    ax.spines[["top", "right"]].set_visible(False)
    plt.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", metavar="REGEX")
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print(f"{'seconds':31}{'ours':>8}", *(f"{s:>8}" for s in PEERS), "speed-up", "  error")
    names = [name for name in MODELS if re.search(args.only, name)]
    results = {name: result for name in names if (result := race(name, args.seed, args.seconds))}
    if ratios := [ratio for _, ratio in results.values()]:
        mean = statistics.geometric_mean(ratios) if all(ratios) else 0.0
        print(f"geometric mean {mean:.1f}, least {min(ratios):.1f}")
        chart(results, "speed.png")


if __name__ == "__main__":
    main()
