"""Sparse LDLᵀ of quasi-definite matrices whose pattern stays the same between factorisations.

Such a matrix, [[P + D, Kᵀ], [K, −E]], has an LDLᵀ in every order of its rows (Vanderbei,
"Symmetric quasidefinite matrices"). So the order is chosen once, for sparsity alone.
Small matrices go to qdldl, which needs no compiling; the rest go to `supernodal`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxadmm.linsolve.ldl.elimination import Integers, Tree, elimination_tree, envelope_counts
from cvxadmm.linsolve.ldl.ordering import (
    adjacency,
    banded_order,
    breadth_first_order,
    minimum_degree_order,
)
from cvxadmm.linsolve.ldl.panels import PANEL, FactorArrays, lay_out, solve_in_place
from cvxadmm.linsolve.ldl.supernodal import LOST, NOT_FINITE, Supernodal, at, settle_pivot
from cvxadmm.support.arrays import Array, Indices, compiled
from cvxadmm.support.clock import Tick, no_tick

__all__ = ["LDL", "Fill", "Pattern", "solve_in_place"]

TINY = 300  # up to this size, even a full L is cheap
SMALL = 2000  # up to this size, compiling our own loops takes longer than qdldl does
# qdldl shows its ordering only by factorising, so it is asked only if this many multiply-adds do.
WORTH_A_TRIAL = 3e7
# Beyond this many, BLAS is several times faster than qdldl. The second is where laying out the
# panels begins to pay, if there will be dozens of factorisations.
WORTH_BLAS, WORTH_BLAS_IF_OFTEN = 1e6, 1e5


@dataclass(frozen=True)
class Fill:
    """Entries of L below its diagonal, and a factorisation's cost in sparse multiply-adds."""

    entries: float
    operations: float


def _multiply_adds(counts: Indices) -> float:
    return float(np.square(counts, dtype=float).sum()) / 2


def _fill_of(counts: Indices) -> Fill:
    """A column of c entries costs c²/2 multiply-adds, which BLAS does faster the longer it is."""
    c = counts.astype(float)
    per_entry = 4 + np.minimum(c / 2, 4 + c / 45)
    return Fill(float(c.sum()), float((c * per_entry).sum()) + 25.0 * c.size)


class Pattern:
    """The strictly upper entries of a symmetric matrix, as triplets without repeats."""

    def __init__(self, size: int, values: Array, rows: Indices, columns: Indices) -> None:
        if not len(values) == len(rows) == len(columns):
            raise ValueError("A pattern needs as many rows and columns as it has values.")
        self.size = int(size)
        self.values = np.asarray(values, dtype=float)
        self.rows, self.columns = np.asarray(rows, np.intp), np.asarray(columns, np.intp)
        if self.rows.size and not (
            self.rows.min() >= 0 and self.columns.max() < size and (self.rows < self.columns).all()
        ):
            raise ValueError(f"A pattern's entries must lie above the diagonal of {size}×{size}.")
        self._spare: _Small | None = None
        self._tree: Tree | None = None

    def bound(self) -> Fill:
        """A quick upper estimate: the fill in a simple order, which `fill()` seldom exceeds."""
        return _fill_of(self._rough_counts)

    def fill(self, tick: Tick = no_tick) -> Fill:
        """The fill in the order that `LDL` uses. Only for a small matrix is L ever formed."""
        return _fill_of(self._trial[1] if self._trial else self.tree(tick).counts)

    def tree(self, tick: Tick) -> Tree:
        """The elimination tree in the order that `LDL` uses."""
        if self._tree is None:
            order = self._trial[0] if self._trial else minimum_degree_order(self._graph, tick)
            self._tree = elimination_tree(self.rows, self.columns, order)
        return self._tree

    def small_solver(self, most: float) -> "_Small | None":
        """A qdldl solver for the caller alone, if it needs at most so many multiply-adds."""
        if not self._trial or _multiply_adds(self._trial[1]) > most:
            return None
        solver, self._spare = self._spare or _Small(self), None
        return solver

    @cached_property
    def _graph(self) -> sp.csr_array:
        return adjacency(self.size, self.rows, self.columns)

    @cached_property
    def _rough_counts(self) -> Indices:
        if self.size <= TINY:
            return np.arange(self.size)
        if self.size <= SMALL:
            return envelope_counts(self.rows, self.columns, banded_order(self._graph))
        return elimination_tree(self.rows, self.columns, breadth_first_order(self._graph)).counts

    @cached_property
    def _trial(self) -> tuple[Indices, Indices] | None:
        """qdldl's order and column counts, if they are sure to be cheap to find."""
        if not 0 < self.size <= SMALL:
            return None
        if self.size**3 / 6 > WORTH_A_TRIAL and _multiply_adds(self._rough_counts) > WORTH_A_TRIAL:
            return None
        self._spare = _Small(self)
        return self._spare.order, np.diff(self._spare.lower.indptr)


@compiled
def _refactor(
    diagonal: Array, entries: Array, slots: Indices, order: Integers, starts: Integers,
    rows: Integers, values: Array, inverse: Array,
) -> int:  # fmt: skip
    """Fill in L and 1/D. Returns the pivots replaced, or −1 if one is zero or not finite."""
    pivots, terms, replaced = np.empty(order.size), np.empty(order.size), 0
    for j in range(order.size):
        pivots[j] = terms[j] = diagonal[order[j]]
    for k in range(values.size):
        values[k] = 0.0
    for k in range(slots.size):
        values[at(slots[k])] = entries[k]
    for j in range(order.size):
        replaced += settle_pivot(j, pivots, terms, inverse)
        if not (abs(pivots[j]) < np.inf and abs(inverse[j]) < np.inf):
            return -1
        end = at(starts[j + 1])
        for k in range(at(starts[j]), end):
            i, multiplier = rows[k], values[k] * inverse[j]
            pivots[i] -= multiplier * values[k]
            terms[i] += np.copysign(multiplier * values[k], terms[i])
            slot, below = at(starts[i]), k + at(1)
            while below < end:  # the rest of column j lies within column i
                while rows[slot] != rows[below]:
                    slot += at(1)
                values[slot] -= multiplier * values[below]
                slot, below = slot + at(1), below + at(1)
            values[k] = multiplier
    return replaced


class _Small:
    """A factorisation by qdldl or, once `compile` has been called, by `_refactor` in its order."""

    def __init__(self, pattern: Pattern) -> None:
        size, steps = pattern.size, np.arange(pattern.size)
        columns = np.concatenate([pattern.columns, steps]).astype(np.uint16)
        entries = np.argsort(columns, kind="stable")  # each column ends with its diagonal
        rows = np.concatenate([pattern.rows, steps], dtype=np.int32)[entries]
        starts = np.zeros(size + 1, np.int32)
        starts[1:] = np.cumsum(np.bincount(columns))
        self._diagonal = starts[1:] - 1
        # qdldl must factorise something to begin with: the identity, which cannot fail.
        identity = np.zeros(rows.size)
        identity[self._diagonal] = 1.0
        self._upper = sp.csc_matrix((identity, rows, starts), shape=(size, size))
        self.solver = qdldl.Solver(self._upper, upper=True)
        self.lower, self._pivots, order = self.solver.factors()
        self.order = order.astype(np.intp)
        self._entries = entries
        #: Where each of the pattern's entries lies in L, once the loops are compiled ones.
        self._slots: Indices | None = None
        self.assign(pattern.values)

    def assign(self, values: Array) -> None:
        """Take these entries above the diagonal, in the pattern's order."""
        self._values = values
        if self._slots is None:
            self._upper.data = np.concatenate([values, np.zeros(self.order.size)])[self._entries]

    def compile(self, pattern: Pattern) -> None:
        """Spare later factorisations qdldl's overhead, which is most of their cost."""
        if self._slots is None:
            self._arrays, size, place = self.arrays(), pattern.size, np.argsort(self.order)
            ends = place[pattern.rows], place[pattern.columns]
            keys = np.arange(size).repeat(np.diff(self.lower.indptr)) * size + self.lower.indices
            self._slots = keys.searchsorted(np.minimum(*ends) * size + np.maximum(*ends))

    def solve(self, rhs: Array) -> Array:
        if self._slots is None:
            return self.solver.solve(rhs)
        solution = rhs.copy()
        solve_in_place(*self._arrays, solution, np.empty(rhs.size))
        return solution

    def factor(self, diagonal: Array) -> int | None:
        """Returns the pivots replaced, or None if qdldl, which cannot do that, has lost one."""
        if self._slots is not None:
            order, starts, panels, rows, values, inverse = self._arrays
            values, inverse = np.empty(values.size), np.empty(inverse.size)
            self._arrays = order, starts, panels, rows, values, inverse
            replaced = _refactor(
                diagonal, self._values, self._slots, order, starts, rows, values, inverse
            )
            if replaced < 0:
                raise np.linalg.LinAlgError(NOT_FINITE)
            return replaced
        self._upper.data[self._diagonal] = diagonal
        self.solver.update(self._upper, upper=True)
        self.lower, self._pivots, _ = self.solver.factors()
        wanted = diagonal[self.order]
        signed = self._pivots * np.copysign(1.0, wanted)
        return 0 if (signed > LOST * np.abs(wanted)).all() and signed.max() < np.inf else None

    def arrays(self) -> FactorArrays:
        if self._slots is not None:
            return self._arrays
        order, starts, rows = (
            index.astype(np.uint32) for index in (self.order, self.lower.indptr, self.lower.indices)
        )
        return order, starts, np.empty(0, PANEL), rows, self.lower.data, 1 / self._pivots


class LDL:
    """M = LDLᵀ after a permutation, for M with the pattern's entries and any diagonal.

    `tick` is called often during long work, and may raise to stop it. `often` says that there
    will be dozens of factorisations.
    """

    def __init__(self, pattern: Pattern, tick: Tick = no_tick, often: bool = False) -> None:
        fill = pattern.fill(tick)
        self.entries, self.operations = int(fill.entries), fill.operations
        self.replaced = 0
        self._pattern, self._values, self._tick = pattern, pattern.values, tick
        most = WORTH_BLAS_IF_OFTEN if often else WORTH_BLAS
        self._factors = pattern.small_solver(most) or self._supernodal()
        self._ready = False
        if often:
            self.compile()

    def compile(self) -> None:
        """Expect many more factorisations, so that compiling a loop for them is worth it."""
        if isinstance(self._factors, _Small):
            self._factors.compile(self._pattern)

    def revalue(self, pattern: Pattern) -> bool:
        """Take new values and keep the order, if the matrix is small and no entry has moved."""
        old = self._pattern
        same = np.array_equal(old.rows, pattern.rows) and np.array_equal(
            old.columns, pattern.columns
        )
        if not (same and old.size == pattern.size and isinstance(self._factors, _Small)):
            return False
        self._factors.assign(pattern.values)
        self._pattern, self._values, self._ready = pattern, pattern.values, False
        return True

    def _supernodal(self) -> Supernodal:
        pattern = self._pattern
        tree = pattern.tree(self._tick)
        self._tick()
        return Supernodal(lay_out(tree, self._values, pattern.rows, pattern.columns))

    def factor(self, diagonal: Array, values: Array | None = None) -> None:
        """Factorise with this diagonal, whose signs are those that the pivots must have.

        `values` replace the pattern's own, from this factorisation on.

        A pivot that comes out with the wrong sign, or as mere rounding error, is replaced by one of
        the right sign, and `replaced` counts them. The factors are then those of a matrix with
        another diagonal, so the caller should refine its solutions against the true one.
        """
        self._ready = False
        diagonal = self._vector(diagonal)
        if not np.isfinite(diagonal).all():
            raise np.linalg.LinAlgError("The diagonal to factorise holds NaN or an infinity.")
        if values is not None:
            self._values = values
            self._factors.assign(values)
        replaced = self._factors.factor(diagonal) if isinstance(self._factors, _Small) else None
        if replaced is None:
            if isinstance(self._factors, _Small):
                self._factors = self._supernodal()
            replaced = self._factors.factor(diagonal, self._tick)
        self.replaced = replaced
        self._ready = True

    def solve(self, rhs: Array) -> Array:
        """M⁻¹ rhs."""
        factors, rhs = self._factored(), self._vector(rhs)
        if isinstance(factors, _Small):
            return factors.solve(rhs)
        solution = rhs.copy()
        solve_in_place(*factors.arrays(), solution, np.empty_like(solution))
        return solution

    def solve_many(self, matrix: Array) -> Array:
        """M⁻¹ matrix."""
        solutions = np.empty(matrix.shape, order="F")
        for k in range(matrix.shape[1]):
            self._tick()
            solutions[:, k] = self.solve(matrix[:, k])
        return solutions

    def arrays(self) -> FactorArrays:
        """The factors, for `solve_in_place(*arrays, rhs, work)`. Ask again after each `factor`.

        Their types are the same for every matrix, so that a loop over them compiles only once.
        """
        return self._factored().arrays()

    def _factored(self) -> _Small | Supernodal:
        if not self._ready:
            raise np.linalg.LinAlgError("There are no factors: `factor` has not run to its end.")
        return self._factors

    def _vector(self, values: Array) -> Array:
        vector = np.ascontiguousarray(values, dtype=float)
        if vector.shape != (self._pattern.size,):
            raise ValueError(f"Expected {self._pattern.size} values, not shape {vector.shape}.")
        return vector
