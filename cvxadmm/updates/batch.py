"""Many small blocks, with their Hessians written out, updated without a Python call for each."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxadmm.forms.partition import BlockData, owners
from cvxadmm.forms.terms import table_of
from cvxadmm.linsolve.hessians import DenseHessian
from cvxadmm.linsolve.system import fits
from cvxadmm.model import Model
from cvxadmm.operators import Stacked
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.support.arrays import Array, Indices, Mask, dot
from cvxadmm.support.clock import Tick
from cvxadmm.updates.batch_loops import ACTIVE_SET, LINEAR_SOLVE, PROX_STEP, update_in_turn
from cvxadmm.updates.block import WORDS, BlockUpdate
from cvxadmm.updates.minimisers import FLAT, ActiveSet, ProxStep

# With more entries, or more numbers in its columns, a block gains more from BLAS than it loses to
# Python's calls.
LARGEST, MOST_NONZEROS = 64, 10_000
# Fewer blocks would not repay compiling the loop.
FEWEST = 8
# The clock is read after this many operations, counting a block as the cube of its size.
BETWEEN_TICKS = 1e8


def small_blocks(model: Model) -> Mask:
    """The parts that a batch can take: small, with written matrices and only `Piecewise` terms."""
    owner, count = owners(model.parts, model.size), len(model.parts)
    in_column = np.zeros(model.size)
    for matrix in (model.A, model.C, model.P):
        in_column += matrix.column_counts()
        for piece in matrix.pieces:
            if piece.operator.nonzeros == np.inf:
                in_column[piece.column_slice] = np.inf
    sizes, nonzeros = np.bincount(owner, minlength=count), np.bincount(owner, in_column, count)
    small = (sizes > 0) & (sizes <= LARGEST) & (nonzeros <= MOST_NONZEROS)
    for term in model.terms:
        if not (isinstance(term.function, Piecewise) and term.function._built_in):
            small[owner[term.index]] = False
    written = sizes[small].sum() * sizes[small].max(initial=0)
    return small & fits(5 * written + 8 * nonzeros[small].sum())


def is_worth_batching(chosen: Mask) -> bool:
    return bool(np.count_nonzero(chosen) >= FEWEST)


def _block_diagonal(matrices: Sequence[Stacked]) -> sp.csr_array:
    placed, m, n = [], 0, 0
    for matrix in matrices:
        height, width = matrix.shape
        placed.append((matrix, np.arange(m, m + height), np.arange(n, n + width)))
        m, n = m + height, n + width
    return Stacked.combine((m, n), placed).flattened().tosparse()


class Batch:
    """The `BlockUpdate`s of some parts of a model, made by one compiled loop.

    The blocks' square matrices are held one below another, padded to the width of the largest.
    With `K`, the blocks see each other's moves through K and the model's P: Gauss-Seidel's order.
    """

    def __init__(
        self,
        model: Model,
        numbers: Sequence[int],
        blocks: Sequence[BlockData],
        tick: Tick,
        K: Stacked | None = None,
    ) -> None:
        self.numbers, self.tick = numbers, tick
        self.entries = np.concatenate([model.parts[number].index for number in numbers])
        self.sizes, n = np.array([block.size for block in blocks]), self.entries.size
        self.starts, self.widest = np.append(0, self.sizes.cumsum()), int(self.sizes.max())
        #: Where each entry's block starts, and the entry's place in it.
        self.first = self.starts[:-1].repeat(self.sizes)
        self.place = np.arange(n) - self.first
        self.table = table_of(model.terms, model.size)[self.entries]
        self.has_terms = np.array([bool(block.terms) for block in blocks])
        self.A = _block_diagonal([block.A for block in blocks])
        P, C = _block_diagonal([b.P for b in blocks]), _block_diagonal([b.C for b in blocks])
        self.H = self._padded(P + C.T @ C)
        self.columns = self.cross = Stacked((n, 0)).compressed
        if K is not None:
            self.columns = K.T.take(self.entries).flattened().compressed
            self.cross = model.P.take(self.entries).flattened().compressed

    def _padded(self, block_diagonal: sp.sparray) -> Array:
        out, entries = np.zeros((self.entries.size, self.widest)), block_diagonal.tocoo()
        out[entries.row, self.place[entries.col]] = entries.data
        return out

    def _square(self, k: int) -> tuple[slice, slice]:
        """Where block k is in a padded matrix."""
        return slice(self.starts[k], self.starts[k + 1]), slice(self.sizes[k])

    def _product(self, padded: Array, change: Array) -> Array:
        partners = self.first[:, None] + np.arange(self.widest)
        return np.einsum("ij,ij->i", padded, change.take(partners, mode="clip"))

    def tune(self, updates: Sequence[BlockUpdate]) -> None:
        """Write out each block's G + P and its Hessian, and forget the last answers."""
        n, diagonal = self.entries.size, (np.arange(self.entries.size), self.place)
        self.accuracy, relaxation = updates[0].accuracy, updates[0].relaxation
        penalty = np.concatenate([0 * u.penalty if u.kind in WORDS else u.penalty for u in updates])
        weights = np.array([update.weight for update in updates]).repeat(self.sizes)
        self.metric = self._padded(self.A.T @ (sp.diags_array(penalty) @ self.A))
        self.metric[diagonal] += weights * np.concatenate([update.shape for update in updates])
        for k, update in enumerate(updates):
            if update.kind in ("gradient", "matrix"):
                square = self._square(k)
                self.metric[square] = relaxation * update.hessian.dense().array - self.H[square]
        self.hessians = (self.H + self.metric) / relaxation
        main, unit = self.hessians[diagonal], np.concatenate([update.unit for update in updates])
        self.curvature = np.where(main > 0, main, FLAT * unit)
        crossed = np.count_nonzero(self.hessians, axis=1) > (main != 0)
        coupled = np.logical_or.reduceat(crossed, self.starts[:-1])
        self.ways = np.select([~coupled, self.has_terms], [PROX_STEP, ACTIVE_SET], LINEAR_SOLVE)
        #: The face that each block has factorised, its factor or inverse, and its last answer.
        self.memory = np.full(n, np.nan), np.zeros((n, self.widest)), np.full(n, np.nan)
        for k, (update, way) in enumerate(zip(updates, self.ways.tolist(), strict=True)):
            if way == LINEAR_SOLVE:
                square = self._square(k)
                solver = DenseHessian(self.hessians[square]).solver(self.tick)
                self.memory[1][square] = solver.solve(np.eye(self.sizes[k]))
                update.batched_as = solver.description
            else:
                update.batched_as = (ActiveSet if way == ACTIVE_SET else ProxStep).description

    def sweep(
        self, order: Indices, linear: Array, weight: Array, pull: Array, x: Array, u: Array
    ) -> int:
        """Update these blocks of the batch in turn, in x and u, keeping `pull` = weight∘Kx + c.

        Each one's gradient is linear + Px + Kᵀ·pull. Returns the number of inner iterations.
        """
        layout = self.ways, self.starts, self.entries
        data = self.hessians, self.curvature, self.table
        fixed = layout, data, self.memory, self.accuracy, self.columns, self.cross
        stride, rounds = int(BETWEEN_TICKS / self.widest**3), 0
        for start in range(0, order.size, stride):
            chunk = order[start : start + stride]
            rounds += update_in_turn(chunk, *fixed, linear, weight, pull, x, u)
            self.tick()
        return rounds

    def move(self, gradient: Array, x: Array, u: Array) -> int:
        """The same for all blocks from one gradient, in a batch that has no K: Jacobi's order."""
        return self.sweep(np.arange(self.sizes.size), gradient, np.zeros(0), np.zeros(0), x, u)

    def product(self, change: Array) -> Array:
        """Each block's Hessian times its share of a change of x, over `entries`."""
        return self._product(self.hessians, change[self.entries])

    def distance(self, change: Array) -> float:
        """Σ ‖change_i‖² in G_i + P_i."""
        own = change[self.entries]
        return dot(own, self._product(self.metric, own))
