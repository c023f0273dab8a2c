"""Small models solved again and again, beside CVXPY's cached path: python benchmarks/resolves.py

Each figure is the median time of a `Problem.solve` after the first. The peer is the fastest of
Clarabel, OSQP and SCS whose values agree with Clarabel's. The solvers take turns at every step, so
that a change in the machine's load falls on all alike.
"""

import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np
from numpy.random import Generator

import cvxadmm  # noqa: F401

STEPS = 60
#: Values agree if they are this close, relatively. The peers' defaults are looser than ours.
OUR_ACCURACY, PEER_ACCURACY = 1e-4, 1e-3

#: Yields the same problem for ever, each time with the Parameters of the next step.
Loop = Callable[[Generator], Iterator[cp.Problem]]


def steering(rng: Generator) -> Iterator[cp.Problem]:
    """Bring a chain of masses to rest with limited forces, from a state that is disturbed."""
    masses, horizon, tick = 4, 25, 0.2
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    one = np.eye(masses)
    A = np.block([[one + tick**2 * springs, tick * one], [tick * springs, one]])
    B = np.vstack([tick**2 * one, tick * one])[:, ::2]
    now = cp.Parameter(2 * masses, value=rng.normal(size=2 * masses))
    states, forces = cp.Variable((horizon + 1, 2 * masses)), cp.Variable((horizon, 2))
    rules = [states[0] == now, cp.abs(forces) <= 0.5]
    rules += [states[t + 1] == A @ states[t] + B @ forces[t] for t in range(horizon)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(states) + cp.sum_squares(forces)), rules)
    while True:
        yield problem
        now.value = 0.95 * A @ now.value + 0.2 * rng.normal(size=2 * masses)


def rebalancing(rng: Generator) -> Iterator[cp.Problem]:
    """Trade a long-only portfolio, as forecasts and factor exposures drift."""
    n, k = 150, 10
    forecast, before = cp.Parameter(n, value=0.1 * rng.normal(size=n)), cp.Parameter(n)
    exposure, w = cp.Parameter((k, n), value=0.3 * rng.normal(size=(k, n))), cp.Variable(n)
    risk = cp.sum_squares(exposure @ w) + 0.5 * cp.sum_squares(w)
    utility = forecast @ w - 3 * risk - 0.01 * cp.norm1(w - before)
    problem = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, w >= 0, w <= 0.1])
    while True:
        before.value = rng.dirichlet(np.ones(n))
        yield problem
        forecast.value = 0.95 * forecast.value + 0.03 * rng.normal(size=n)
        exposure.value = exposure.value + 0.005 * rng.normal(size=(k, n))


def noise_level(rng: Generator) -> Iterator[cp.Problem]:
    """The sparsest explanation of some data, for a rising allowance of misfit."""
    A = rng.normal(size=(30, 60))
    b = A[:, :5].sum(axis=1) + 0.3 * rng.normal(size=30)
    x, allowance = cp.Variable(60), cp.Parameter(nonneg=True, value=1.0)
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm(A @ x - b) <= allowance])
    while True:
        yield problem
        allowance.value *= 1.02


def dispatch(rng: Generator) -> Iterator[cp.Problem]:
    """Meet a day's demand from plants that ramp slowly, as the day rolls on. A linear program."""
    plants, hours = 5, 24
    output, demand = cp.Variable((plants, hours), bounds=[0, 2]), cp.Parameter(hours)
    rules = [cp.sum(output, axis=0) >= demand, cp.abs(cp.diff(output, axis=1)) <= 0.4]
    problem = cp.Problem(cp.Minimize(cp.sum(rng.uniform(1, 3, plants) @ output)), rules)
    clock = np.arange(hours)
    while True:
        demand.value = 5 + 2 * np.sin(clock / 4) + 0.2 * rng.normal(size=hours)
        yield problem
        clock = clock + 1


def safety_filter(rng: Generator) -> Iterator[cp.Problem]:
    """The nearest command that keeps to a few linear limits."""
    command, wanted = cp.Variable(6), cp.Parameter(6)
    limits = [rng.normal(size=(12, 6)) @ command <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(command - wanted)), limits)
    while True:
        wanted.value = 2 * rng.normal(size=6)
        yield problem


def race(loop: Loop, seed: int) -> float:
    """The best peer's time over ours, or 0 if our values are off."""
    ways = {name: {"solver": name} for name in ("CLARABEL", "OSQP", "SCS")}
    ways["ours"] = {"method": "sgs-admm"}
    runs = {name: loop(np.random.default_rng(seed)) for name in ways}
    records: dict[str, list[tuple[float, float]]] = {name: [] for name in ways}
    for _ in range(STEPS):
        for name in list(records):
            problem, start = next(runs[name]), time.perf_counter()
            try:
                value = problem.solve(warm_start=True, **ways[name])
            except cp.SolverError:
                del records[name]
            else:
                records[name].append((time.perf_counter() - start, value))
    truth, seconds = [value for _, value in records["CLARABEL"]], {}
    for name, record in records.items():
        times, values = zip(*record, strict=True)
        if np.allclose(values, truth, OUR_ACCURACY if name == "ours" else PEER_ACCURACY, 1e-5):
            seconds[name] = statistics.median(times[1:])
    ours = seconds.pop("ours", np.inf)
    peer = min(seconds, key=seconds.__getitem__)
    ratio = seconds[peer] / ours
    theirs = f"{peer:8} {1e3 * seconds[peer]:6.2f} ms"
    print(f"{loop.__name__:14} {1e3 * ours:6.2f} ms  {theirs}  {ratio:.2f}x")
    return ratio


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seed = int(sys.argv[1]) if len(sys.argv) > 1 else 0
    ratios = [
        race(loop, seed) for loop in (steering, rebalancing, noise_level, dispatch, safety_filter)
    ]
    print(f"geometric mean {np.prod(ratios) ** (1 / len(ratios)):.2f}x, least {min(ratios):.2f}x")
