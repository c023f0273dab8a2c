"""Each batch of cones' share FᵀWᵀWF of the Schur complement, by the cheapest formula."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxadmm.finish.cones.base import Cones
from cvxadmm.finish.cones.nonnegative import Orthant
from cvxadmm.finish.cones.nonsymmetric import NonsymmetricCones
from cvxadmm.finish.cones.second_order import SecondOrder
from cvxadmm.finish.cones.semidefinite import Semidefinite
from cvxadmm.linsolve.system import CALL, DENSE_MATRIX
from cvxadmm.support.arrays import Array, Indices, as_slice
from cvxadmm.support.clock import Tick

# Matrices up to this order are handled all at once, and larger ones one by one.
SMALL_ORDER = 10
# The cost of a multiply-add between two sparse matrices, and of one entry of WᵀW.
SPARSE_PAIR, KRONECKER_ENTRY = 5.0, 12.0
# Work arrays hold about this many numbers.
CHUNK = 500_000


def _square(rows: Indices, columns: Indices) -> tuple[Indices | slice, ...]:
    spans = as_slice(rows), as_slice(columns)
    return spans if any(isinstance(span, slice) for span in spans) else np.ix_(rows, columns)


def _dense(matrix: Array | sp.sparray) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


class SchurShare(ABC):
    """Some rows F, without the columns that they leave empty."""

    cost: float
    #: How many numbers it holds at once, apart from its result.
    room: float

    def __init__(self, F: sp.csr_array) -> None:
        self.columns = np.unique(F.indices).astype(np.intp)
        self.F = F[:, self.columns]

    @abstractmethod
    def matrix(self, tick: Tick) -> Array:
        """The share on `columns`, for the cones' present scaling."""

    def add_to(self, total: Array, tick: Tick) -> None:
        if self.columns.size:
            total[_square(self.columns, self.columns)] += self.matrix(tick)


class BatchedShare(SchurShare):
    """Many small cones, or second-order cones of any size, by products of whole matrices."""

    def __init__(self, cones: Cones, F: sp.csr_array) -> None:
        super().__init__(F)
        self.cones, (m, n) = cones, self.F.shape
        entries = np.diff(F.indptr[:: cones.width]).astype(float)
        touched = np.minimum(entries, n)
        spread = cones.width if isinstance(cones, Semidefinite) else 1
        sparse = SPARSE_PAIR * float((entries @ touched) + spread * F.nnz) + 150 * CALL
        dense = m * n * (4 + DENSE_MATRIX * (n + spread))
        self.is_dense = dense < sparse
        self.cost = min(dense, sparse) + 3.0 * n * n + KRONECKER_ENTRY * m * spread + 20 * CALL
        filled = m * n if self.is_dense else 2 * spread * float(touched.sum()) + 2 * F.nnz
        self.room = 3.0 * (filled + m * spread)

    @cached_property
    def _rows(self) -> Array | sp.csr_array:
        return self.F.toarray() if self.is_dense else self.F

    def _blockwise(self, blocks: Array) -> Array | sp.csr_array:
        """The block diagonal of these matrices, one for each cone, times F."""
        count, height, width = blocks.shape
        if self.is_dense:
            return (blocks @ self._rows.reshape(count, width, -1)).reshape(count * height, -1)
        return sp.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr() @ self.F

    def _weighted(self, weights: Array) -> Array:
        return _dense(self._rows.T @ (self._rows * weights[:, None]))

    def matrix(self, tick: Tick) -> Array:
        cones = self.cones
        if isinstance(cones, Orthant):
            return self._weighted(cones.factors**2)
        if isinstance(cones, SecondOrder):
            stretch = cones.stretch[:, None]
            along = self._blockwise(stretch[:, None] * cones.axis.reshape(-1, 1, cones.width))
            rest = self._weighted((stretch**2 * cones.signs).ravel())
            return 2 * _dense(along.T @ along) - rest
        if isinstance(cones, NonsymmetricCones):
            scaled = self._blockwise(cones.W)
            return _dense(scaled.T @ scaled)
        assert isinstance(cones, Semidefinite)
        blocks = cones.kronecker(cones.Q @ cones.Q.mT, slice(None), np.arange(cones.width))
        return _dense(self._rows.T @ self._blockwise(blocks))


class LargeMatrixShare(SchurShare):
    """One large semidefinite cone, whose share is ⟨F_a, G F_b G⟩ with G = QQᵀ.

    The columns with the fewest entries need G ⊗ G only where they have any. Each of the others is
    multiplied out. See Fujisawa, Kojima and Nakata, "Exploiting sparsity in primal-dual
    interior-point methods for semidefinite programming".
    """

    def __init__(self, cones: Semidefinite, which: int, F: sp.csr_array) -> None:
        super().__init__(F)
        self.cones, self.which, n = cones, which, self.columns.size
        transposed = self.F.T.tocsr()
        order = np.argsort(np.diff(transposed.indptr), kind="stable")
        ranked = transposed[order]
        # With the first k columns taken entry by entry, used[k] entries of the matrix are needed.
        firsts = np.sort(np.unique(ranked.indices, return_index=True)[1])
        used = np.searchsorted(firsts, ranked.indptr).astype(float)
        self.is_dense = 10 * F.nnz > n * cones.width
        product = 2 * DENSE_MATRIX * cones.order**3 + 10.0 * cones.order**2
        product += DENSE_MATRIX * n * cones.width if self.is_dense else F.nnz
        light = np.arange(n + 1)
        costs = KRONECKER_ENTRY * used**2 + ranked.indptr * (used + light) + (n - light) * product
        split = int(costs.argmin())
        self.cost = float(costs[split]) + 4.0 * n * n + 60 * CALL
        self.room = 2 * used[split] * split + self.is_dense * n * cones.width
        self.light, self.heavy = np.sort(order[:split]), np.sort(order[split:])
        self.entries = ranked.indices[firsts[: int(used[split])]]
        self.light_rows, self.transposed = transposed[self.light][:, self.entries], transposed

    @cached_property
    def _rows(self) -> Array | sp.csr_array:
        return self.transposed.toarray() if self.is_dense else self.transposed

    def matrix(self, tick: Tick) -> Array:
        cones, Q = self.cones, self.cones.Q[self.which]
        G, out = Q @ Q.T, np.empty((self.columns.size,) * 2)
        if self.light.size:
            half = np.empty((self.entries.size, self.light.size))
            for some in _chunks(self.entries.size, self.entries.size, tick):
                half[some] = (self.light_rows @ cones.kronecker(G, some, self.entries).T).T
            out[_square(self.light, self.light)] = self.light_rows @ half
        for some in _chunks(self.heavy.size, cones.order**2, tick):
            at = self.heavy[some]
            images = cones.pack(G @ cones.unpack(_dense(self._rows[at])) @ G)
            out[:, at] = block = self._rows @ images.reshape(at.size, -1).T
            out[at] = block.T
        return out


def _chunks(count: int, each: int, tick: Tick) -> Iterator[slice]:
    stride = max(1, CHUNK // (5 * each))
    for first in range(0, count, stride):
        tick()
        yield slice(first, first + stride)


def shares(cones: Cones, F: sp.csr_array, tick: Tick) -> Iterator[SchurShare]:
    """The shares of one batch of cones, whose rows are F."""
    if not isinstance(cones, Semidefinite) or cones.order <= SMALL_ORDER:
        yield BatchedShare(cones, F)
        return
    for k in range(cones.count):
        tick()
        yield LargeMatrixShare(cones, k, F[k * cones.width : (k + 1) * cones.width])
