"""Find the entries that one row determines: they appear in no other row and in no cross term."""

from dataclasses import dataclass

import numpy as np

from cvxadmm.model import Model
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.support.arrays import Array, Indices, Mask
from cvxadmm.support.sharing import shared


@dataclass(frozen=True, eq=False)
class Slacks:
    """A[rows[k], columns[k]] = coefficients[k], with the rows increasing."""

    rows: Indices
    columns: Indices
    coefficients: Array

    def only(self, keep: Mask) -> "Slacks":
        rows, columns = shared(self.rows[keep]), shared(self.columns[keep])
        return Slacks(rows, columns, shared(self.coefficients[keep]))

    def others(self, size: int) -> Mask:
        """Marks the entries that are not slacks."""
        free = np.ones(size, bool)
        free[self.columns] = False
        return free


def find_slacks(model: Model) -> Slacks:
    """At most one slack a row, the last on offer. A term's group is taken whole or not at all."""
    A, P = model.A, model.P
    eligible = A.column_counts() == 1
    if not model.C.is_zero:
        eligible &= model.C.column_counts() == 0
    eligible[P.indices[P.indices != P.entry_rows]] = False
    for piece in P.pieces:
        eligible[piece.column_slice] = False

    values, rows, columns = A.entries()
    offers, last = np.flatnonzero(eligible[columns]), np.full(A.shape[0], -1)
    np.maximum.at(last, rows[offers], columns[offers])
    chosen = offers[columns[offers] == last[rows[offers]]]
    chosen = chosen[np.argsort(rows[chosen], kind="stable")]
    slacks = Slacks(rows[chosen], columns[chosen], values[chosen])

    taken = ~slacks.others(model.size)
    for term in model.terms:
        inside = taken[term.entries]
        if not isinstance(term.function, Piecewise) and inside.any() and not inside.all():
            groups = term.function.groups(term.index.size)
            taken[term.index[np.bincount(groups, ~inside)[groups] > 0]] = False
    return slacks.only(taken[slacks.columns])
