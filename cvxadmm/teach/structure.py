"""Where a matrix of any size or kind has entries, on a small grid."""

import numpy as np
import scipy.sparse as sp

from cvxadmm.operators import Dense, Piece, Stacked
from cvxadmm.support.arrays import Indices, Mask

#: Entries of a dense piece that are looked at in one go: memory against speed.
CHUNK = 1_000_000
#: An entry of a product below this share of the largest is rounding, and is not drawn.
FFT_NOISE = 1e-12


def _mark_dense(grid: Mask, matrix: np.ndarray, rows: Indices, columns: Indices) -> None:
    shape = (columns.size, grid.shape[1])
    gather = sp.csr_array((np.ones(columns.size), (np.arange(columns.size), columns)), shape=shape)
    height = max(CHUNK // columns.size, 1)
    for start in range(0, rows.size, height):
        i, j = np.nonzero((matrix[start : start + height] != 0) @ gather)
        grid[rows[start + i], j] = True


def _mark_by_products(grid: Mask, piece: Piece, rows: Indices, columns: Indices) -> None:
    """One product for each column of cells, with random weights so that nothing cancels."""
    weights = np.random.default_rng(0).uniform(1, 2, columns.size)
    for cell in np.unique(columns):
        image = np.abs(piece.operator.matvec(weights * (columns == cell)))
        grid[rows[image > FFT_NOISE * image.max(initial=0.0)], cell] = True


def occupied(matrix: Stacked, row_cells: Indices, column_cells: Indices) -> Mask:
    """Which cells hold a nonzero, given each row's cell and each column's. Nothing is expanded."""
    grid = np.zeros((row_cells.max(initial=-1) + 1, column_cells.max(initial=-1) + 1), bool)
    grid[row_cells[matrix.entry_rows], column_cells[matrix.indices]] = True
    for piece in matrix.pieces:
        rows, columns = row_cells[piece.rows], column_cells[piece.columns]
        if not rows.size or not columns.size:
            continue
        if isinstance(piece.operator, Dense):
            _mark_dense(grid, piece.operator.matrix, rows, columns)
        else:
            _mark_by_products(grid, piece, rows, columns)
    return grid
