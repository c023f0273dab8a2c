"""Substitute away variables that a row sets equal to another, as in consensus problems."""

from dataclasses import replace

import numpy as np

from cvxadmm.model import Model
from cvxadmm.operators import Stacked
from cvxadmm.scaling.slacks import Slacks
from cvxadmm.support.arrays import Array


class Copies:
    """x[columns] = factors · x[sources] + offset[columns], each from a row of two entries.

    A copy has no term and is in no other row, so its row's multiplier follows from its gradient.
    Only copies under dense pieces are worth the trouble: a sparse factorisation finds the rest.
    """

    def __init__(self, model: Model, slacks: Slacks) -> None:
        A, n = model.A, model.size
        self.rows = self.columns = np.zeros(0, np.intp)
        pieces = [*model.P.pieces, *model.C.pieces]
        if not pieces or not A.data.size:
            return
        spare = np.zeros(n, bool)
        for piece in pieces:
            spare[piece.column_slice] = True
        spare &= (A.column_counts() == 1) & ~model.has_term
        pairs = (A.row_counts() == 2) & (np.diff(A.indptr) == 2)
        # A slack may be the source, but then it is a slack no more; leave such rows alone.
        pairs[slacks.rows] = False
        first = A.indptr[:-1][pairs]
        own = np.where(spare[A.indices[first]], first, first + 1)
        other = 2 * first + 1 - own
        found = spare[A.indices[own]]
        own, other = own[found], other[found]
        source = np.arange(n)
        source[A.indices[own]] = A.indices[other]
        if any(np.unique(source[p.columns]).size < p.columns.size for p in pieces):
            return  # a piece cannot hold one column twice
        self.rows, self.columns, self.sources = A.entry_rows[own], A.indices[own], A.indices[other]
        self.coefficients, self.source = A.data[own], source
        self.factor, self.offset = np.ones(n), np.zeros(n)
        self.factor[self.columns] = -A.data[other] / self.coefficients
        self.offset[self.columns] = model.b[self.rows] / self.coefficients

    def substitute(self, matrix: Stacked) -> Stacked:
        """The matrix with each copy's column added into its source's."""
        scaled = matrix.scaled(right=self.factor)
        entries = (scaled.data, scaled.entry_rows, self.source[scaled.indices])
        pieces = [replace(piece, columns=self.source[piece.columns]) for piece in scaled.pieces]
        return Stacked.assemble(matrix.shape, [entries], pieces)

    def gather(self, gradient: Array) -> Array:
        """The chain rule: a gradient with each copy's entry added into its source's."""
        return np.bincount(self.source, self.factor * gradient, gradient.size).astype(float)

    def fill(self, x: Array) -> None:
        """Set the copies from their sources."""
        columns = self.columns
        x[columns] = self.factor[columns] * x[self.sources] + self.offset[columns]
