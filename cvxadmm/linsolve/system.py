"""The linear system at the heart of every quadratic update, and what it costs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import psutil

from cvxadmm.operators.stacked import Stacked
from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import Tick
from cvxadmm.support.machine import container_memory

# Costs are counted in multiply-adds of a sparse product. Beside one of those:
DENSE_VECTOR = 0.2  # one of a dense matrix-vector product
DENSE_MATRIX = 0.025  # one of a dense matrix-matrix product
CALL = 2000.0  # a call from Python


class System(ABC):
    """minimise ½xᵀ(P + diag dx)x − gᵀx + ½‖Kx − t‖²_ds, for fixed P and K."""

    ds: Array

    def __init__(self, P: Stacked, K: Stacked, tick: Tick) -> None:
        self.P, self.K, self.tick = P, K, tick

    @abstractmethod
    def factor(self, dx: Array, ds: Array) -> None:
        """Prepare for these positive weights, or raise `numpy.linalg.LinAlgError`."""

    @abstractmethod
    def solve(self, g: Array, t: Array) -> tuple[Array, Array, Array]:
        """x, the multiplier ds∘(Kx − t), and Kx."""

    def revalue(self, P: Stacked, K: Stacked) -> bool:
        """Become the system of these matrices, to be factorised next, if that saves work."""
        return False

    def with_rows(self, x: Array, t: Array) -> tuple[Array, Array, Array]:
        """What `solve` returns, given its x."""
        image = self.K.matvec(x)
        return x, self.ds * (image - t), image

    def inverse_times(self, matrix: Array) -> Array:
        """(P + diag dx + Kᵀ diag ds K)⁻¹ · matrix, for a system that serves inside another."""
        raise NotImplementedError


@cache
def memory_limit() -> float:
    """Bytes that one factorisation may take: a third of the machine's, or of the container's."""
    return min(psutil.virtual_memory().total, container_memory()) / 3


def fits(entries: float) -> bool:
    """Is there room for this many numbers?"""
    return 8 * entries <= memory_limit()


@dataclass(frozen=True)
class Candidate:
    """A system that has been priced but not built."""

    name: str
    factor_cost: float
    solve_cost: float
    bytes: float
    build: Callable[[], System]
    #: Is nothing factorised, so that each solve only improves on the last?
    is_iterative: bool = False
    #: Is one solve right to rounding, whatever the weights?
    is_exact: bool = True

    @property
    def fits(self) -> bool:
        return self.bytes <= memory_limit()

    @property
    def total(self) -> float:
        """The cost over a typical run, which changes its penalties a few times."""
        return 4 * self.factor_cost + 200 * self.solve_cost


def product_cost(matrix: Stacked) -> float:
    dense = matrix.cost - matrix.stored
    return matrix.stored + DENSE_VECTOR * dense + CALL * (1 + 2 * len(matrix.pieces))
