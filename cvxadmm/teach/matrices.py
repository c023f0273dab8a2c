"""The matrix of a method's step on an equality-constrained quadratic problem."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from scipy.linalg import matrix_balance

from cvxadmm.blocks import BlockProblem
from cvxadmm.context.setup import Setup
from cvxadmm.driver import read_options
from cvxadmm.driver.table import METHODS
from cvxadmm.linsolve.system import fits
from cvxadmm.methods.base import Algorithm
from cvxadmm.plugin.solving import prepare
from cvxadmm.support.arrays import Array, Indices

#: A random method's mean is exact if so many block updates cover every order, or if the orders are
#: as few as those of six blocks. Otherwise it is sampled: time against accuracy.
MOST_UPDATES, FEW_ORDERS = 400_000, 720
SAMPLES = (20, 2000)
#: A step that misses linearity by this share, and a singular value below that one, are rounding.
NONLINEAR, SINGULAR = 1e-7, 1e-12


class _FixedOrders:
    """Stands in for a method's `random`, so that every column sees the same orders."""

    def __init__(self) -> None:
        self.sizes: list[int] = []
        self.orders: Iterator[Indices] | None = None

    def permutation(self, items: int | Sequence[int]) -> Indices:
        listed = np.asarray(items) if np.ndim(items) else np.arange(items)  # type: ignore[arg-type]
        if self.orders is None:
            self.sizes.append(len(listed))
            return listed
        return listed[next(self.orders, np.arange(len(listed)))]

    def __getattr__(self, name: str) -> NoReturn:
        raise ValueError(f"The mean step is over random.permutation alone, not random.{name}.")


def _begin(problem: cp.Problem | BlockProblem, method: str, given: dict[str, Any]) -> Algorithm:
    """The textbook method on the problem without its constant terms, so that the step is linear."""
    if not given.get("textbook", True):
        raise ValueError("An iteration matrix is that of the textbook step; leave textbook out.")
    read_options(method, given)
    blocks, given, _ = prepare(problem, given)
    if "adaptive" in METHODS[method].options:
        given = {"adaptive": False, **given}  # only fixed proximal terms give a fixed map
    model, options = blocks.model, read_options(method, {**given, "textbook": True})
    if model.terms:
        raise ValueError(
            "A step is linear only for a quadratic objective and equality constraints, but this "
            f"problem has the term {model.terms[0].function!r}. cvxadmm.iterate runs any problem."
        )
    model = replace(model, b=0 * model.b, d=0 * model.d, q=0 * model.q)
    return METHODS[method].begin(Setup(model, options))


def _draws(sizes: list[int], columns: int, seed: int) -> list[tuple[Indices, ...]]:
    """The permutations that one step may draw: all of them if they are few, else a sample."""
    affordable = MOST_UPDATES // max(columns * sum(sizes), 1)
    if math.prod(math.factorial(min(size, 20)) for size in sizes) <= max(affordable, FEW_ORDERS):
        each = ([np.array(p, np.intp) for p in itertools.permutations(range(n))] for n in sizes)
        return list(itertools.product(*each))
    random, count = np.random.default_rng(seed), min(max(affordable, SAMPLES[0]), SAMPLES[1])
    return [tuple(random.permutation(size) for size in sizes) for _ in range(count)]


def _mean_matrix(run: Algorithm) -> Array:
    fixed, size = _FixedOrders(), run.state.size
    if not fits(5 * size * size):
        raise ValueError(f"The iteration matrix would be {size:,}×{size:,}, which does not fit.")
    run.random = fixed  # type: ignore[assignment]  # a method that draws nothing ignores it
    probe = np.random.default_rng(0).standard_normal(size)
    run.state = probe.copy()
    run.step()
    first = run.state

    def image(state: Array, orders: tuple[Indices, ...]) -> Array:
        fixed.orders, run.state = iter(orders), state.copy()
        run.step()
        return run.state

    def matrix(orders: tuple[Indices, ...]) -> Array:
        return np.array([image(column, orders) for column in np.eye(size)]).reshape(size, size).T

    plain = matrix(())
    if not np.linalg.norm(plain @ probe - first) <= NONLINEAR * (1 + np.linalg.norm(plain)):
        raise ValueError(
            f"With these options the step of {run.name} is not a fixed linear map, so it has no "
            "iteration matrix. An inner tolerance, conjugate gradients and adaptive steps all "
            "depend on the iterate."
        )
    if not fixed.sizes:
        return plain
    draws = _draws(fixed.sizes, size, run.setup.options.seed)
    return sum(map(matrix, draws), np.zeros((size, size))) / len(draws)


def iteration_matrix(
    problem: cp.Problem | BlockProblem, method: str = "sgs-admm", **options: object
) -> Array:
    """M, where one textbook step takes the error w − w* to M(w − w*).

    w is the blocks' entries, then the multiplier, then whatever else the method keeps. M comes from
    running the step on each unit vector. For a random method it is the mean over the orders: over
    all of them if they are few (always, up to six blocks), else over a sample drawn with `seed`.
    """
    run = _begin(problem, method, options)
    try:
        return _mean_matrix(run)
    finally:
        run.close()


def moving_eigenvalues(matrix: Array) -> np.ndarray:
    """The eigenvalues of M on the quotient by its fixed vectors.

    Dependent rows or columns make the solution one of many, and each direction among the solutions
    has the eigenvalue 1. Those say nothing about convergence. A drift, where 1 is defective, stays.
    """
    if not matrix.size:
        return np.zeros(0, complex)
    # Balancing M − I, whose diagonal is left out, keeps the units of x and y from mattering.
    change = matrix_balance(matrix - np.eye(len(matrix)), permute=False)[0]
    _, values, directions = np.linalg.svd(change)
    moving = directions[values > SINGULAR * max(values[0], 1.0)]
    return 1 + np.linalg.eigvals(moving @ change @ moving.T)


def spectral_radius(
    problem: cp.Problem | BlockProblem, method: str = "sgs-admm", **options: object
) -> float:
    """The factor by which the textbook step shrinks the distance to the solutions, in the long run.

    Above 1 the method diverges from almost every start. It is the largest modulus among the
    eigenvalues of `iteration_matrix`, without the 1s that come from having many solutions.
    """
    values = moving_eigenvalues(iteration_matrix(problem, method, **options))
    return float(np.abs(values).max(initial=0.0))
