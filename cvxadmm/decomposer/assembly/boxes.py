"""Many bounds on single entries, read where they lie.

Stacking rows and searching them, as `intervals` does, takes thirty numbers for each. This gives the
same box and the same multipliers with three.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cvxadmm.decomposer.affine.maps import AffineMap
from cvxadmm.prox import Piecewise, Term
from cvxadmm.prox.piecewise import FREE, LOWER, UPPER
from cvxadmm.support.arrays import Array, Indices, Mask, as_slice, compiled

RowNumbers = NDArray[np.int32]

#: Shorter forms than this, on average, are quicker stacked than read one by one.
LONG_FORM = 20_000


@compiled
def _tighten(
    values: Array, columns: Indices, offset: Array, first: int, bounds: Array, setters: RowNumbers
) -> bool:
    """Move the bounds in to the rows' ends, and note the row. False if a row is not a bound."""
    for k in range(columns.size):
        if values[k] == 0.0 or not offset[k] < np.inf:
            return False
        j, end, side = columns[k], 0.0 - offset[k] / values[k], int(values[k] > 0.0)
        if (end < bounds[1, j]) if side else (end > bounds[0, j]):
            bounds[side, j], setters[side, j] = end, first + k
    return True


@compiled
def _share(
    values: Array, columns: Indices, first: int, setters: RowNumbers, u: Array, multipliers: Array
) -> None:
    for k in range(columns.size):
        if setters[int(values[k] > 0.0), columns[k]] == first + k:
            multipliers[first + k] = max(u[columns[k]] / values[k], 0.0)


@dataclass(frozen=True, eq=False)
class RowBox:
    """The term that some rows ≤ 0 make. Called like a `BoundDuals`, it gives their multipliers."""

    term: Term
    #: Each form's coefficients and entries.
    rows: list[tuple[Array, Indices]]
    #: The row that sets each entry's lower and upper bound, or −1.
    setters: RowNumbers

    def __call__(self, x: Array | None, u: Array) -> Array:
        multipliers, first = np.zeros(sum(columns.size for _, columns in self.rows)), 0
        for values, columns in self.rows:
            _share(values, columns, first, self.setters, u, multipliers)
            first += columns.size
        return multipliers


def find_box(forms: Sequence[AffineMap], taken: Mask) -> RowBox | None:
    """The box, if the forms are long, bound only entries that are not taken, and never cross."""
    count = sum(form.size for form in forms)
    if not LONG_FORM * len(forms) < count < 2**31 or not all(form.selection for form in forms):
        return None
    bounds, setters = np.empty((2, taken.size)), np.full((2, taken.size), -1, np.int32)
    bounds[0], bounds[1], first = -np.inf, np.inf, 0
    for form in forms:
        if not _tighten(form.values, form.columns, form.offset, first, bounds, setters):
            return None
        first += form.size
    used = (setters >= 0).any(axis=0)
    if not used.any() or (used & taken).any() or (bounds[0] > bounds[1]).any():
        return None
    columns = np.flatnonzero(used)
    lower, upper = bounds[:, as_slice(columns)]
    if (lower == lower[0]).all() and (upper == upper[0]).all():
        lower, upper = lower[:1], upper[:1]
    if lower.max() == np.inf or upper.min() == -np.inf:
        return None
    table = np.zeros((lower.size, len(FREE)))
    table[:, LOWER], table[:, UPPER] = lower, upper
    term = Term(Piecewise.from_table(table), columns)
    return RowBox(term, [(form.values, form.columns) for form in forms], setters)
