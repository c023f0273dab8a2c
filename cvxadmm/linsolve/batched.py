"""A block-diagonal Hessian with dense blocks, inverted once and applied a batch at a time."""

import numpy as np

from cvxadmm.linsolve.normal import Normal
from cvxadmm.linsolve.system import System
from cvxadmm.operators.interruptible import definite_inverse
from cvxadmm.operators.stacked import Stacked
from cvxadmm.support.arrays import Array, Indices
from cvxadmm.support.clock import Tick

# Smaller blocks are inverted a batch at a time, since a call for each would cost more.
LEAST_ALONE = 16


def row_labels(matrix: Stacked, labels: Indices) -> Indices:
    """Each row's block: −1 if it couples blocks, and 0 if it is empty."""
    first, last = matrix.row_spans(labels)
    return np.where(first >= last, last.clip(0), -1)


def _invert(blocks: Array, tick: Tick) -> None:
    """Overwrite each symmetric positive definite block with its inverse."""
    if blocks.shape[1] < LEAST_ALONE:
        blocks[:] = np.linalg.inv(blocks)
        return
    for block in blocks:
        if (inverse := definite_inverse(block, tick)) is None:
            raise np.linalg.LinAlgError("A block is not positive definite.")
        block[:] = inverse
        tick()


class BatchedSystem(System):
    """No entry of P and no row of K joins two labels. Blocks of one size form a batch."""

    def __init__(self, P: Stacked, K: Stacked, tick: Tick, labels: Indices) -> None:
        super().__init__(P, K, tick)
        sizes = np.bincount(labels)
        order = np.lexsort((labels, sizes[labels]))
        self.batches = [order[sizes[labels[order]] == s].reshape(-1, s) for s in np.unique(sizes)]
        # Entry (i, j) of the Hessian lies at row_start[i] + place[j] of one flat array.
        self.place, self.row_start = np.empty((2, labels.size), np.intp)
        widths = sizes[labels[order]]
        self.row_start[order] = np.cumsum(widths) - widths
        for batch in self.batches:
            self.place[batch] = np.arange(batch.shape[1])
        self.fixed = np.zeros(widths.sum())
        self.fixed[self.row_start[P.entry_rows] + self.place[P.indices]] = P.data
        for piece in P.pieces:
            self._add(self.fixed, piece.rows, piece.columns, piece.toarray())

        on_piece, self.normals = np.zeros(K.shape[0], bool), []
        for piece in K.pieces:
            on_piece[piece.row_slice] = True
        owner = row_labels(K, labels)
        for label in np.unique(owner[on_piece]):
            rows = np.flatnonzero(on_piece & (owner == label))
            columns = np.flatnonzero(labels == label)
            self.normals.append((rows, columns, Normal(K.take(rows, columns), tick)))
        self.sparse_rows = np.flatnonzero(~on_piece)
        self.sparse = K.take(self.sparse_rows)

    def _add(self, flat: Array, rows: Indices, columns: Indices, block: Array) -> None:
        flat[self.row_start[rows, None] + self.place[columns]] += block

    def factor(self, dx: Array, ds: Array) -> None:
        self.ds, flat = ds, self.fixed.copy()
        flat[self.row_start + self.place] += dx
        for rows, columns, normal in self.normals:
            self._add(flat, columns, columns, normal(ds[rows]))
        if not self.sparse.is_zero:
            root = self.sparse.scaled(np.sqrt(ds[self.sparse_rows])).tosparse()
            product = (root.T @ root).tocoo()
            flat[self.row_start[product.row] + self.place[product.col]] += product.data
        self.inverses = []
        for batch in self.batches:
            (count, size), start = batch.shape, self.row_start[batch[0, 0]]
            self.inverses.append(flat[start : start + count * size**2].reshape(count, size, size))
            _invert(self.inverses[-1], self.tick)

    def inverse_times(self, matrix: Array) -> Array:
        out = np.empty(matrix.shape)
        for batch, inverse in zip(self.batches, self.inverses, strict=True):
            out[batch] = inverse @ matrix[batch]
        return out

    def solve(self, g: Array, t: Array) -> tuple[Array, Array, Array]:
        x = self.inverse_times((g + self.K.rmatvec(self.ds * t))[:, None])[:, 0]
        return self.with_rows(x, t)
